"""Training the emulator on the calls that warm-up has made, a little after each block."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from samsara_torch.model.model import Model
from samsara_torch.model.placement import mapped
from samsara_torch.model.society import Society
from samsara_torch.proposals import emulator

_BATCH = 256
"""Calls in a step of training. With fewer, the step's fixed cost would be most of its cost."""
_LEARNING_RATE = 0.01
"""The largest size of a step. The network is small, and time is short."""
_RAMP = 50
"""Steps over which the learning rate rises, while the optimiser's moments are still noisy."""
_COOLING = 1000
"""Steps after which it falls as one over the square root of their number, to let the fit settle."""
_MOMENTUM = 0.05
"""The share of each new gradient in the running mean: Adam's 1 - beta_1."""
_MEMORY = 0.01
"""Its share in the running second moments: Adam's 1 - beta_2."""
_AVERAGING = 0.02
"""The share of the latest weights in the network that is used, which averages their noise out."""
_REFRESH = 20
"""Steps between eigendecompositions, which would otherwise take most of the time."""
_NATS = 8
"""Further below the chains' level than this, only the logarithm of the distance is fitted."""
_BASE_WEIGHT = 0.3
"""A call is trained on in proportion to this plus its error in nats, so that none is left out."""
_LARGEST_ERROR = 3.0
"""Larger errors count as this one, so that a few outliers do not take all the training."""
_CHUNK = 2048
"""Societies that are emulated at a time, to stay in the processor's cache."""


def begin(model: Model, societies: Society) -> dict[str, Any]:
    """A network that knows only the scales of `societies`, and what training keeps of it."""
    found = emulator.features(model, societies)
    weights = emulator.untrained(found)
    return {
        "scale": emulator.scales(found, societies),
        "network": weights,
        "latest": weights,
        "moments": {name: _blank(x) for name, x in weights.items()},
        "steps": 0,
    }


def _blank(weight: Tensor) -> dict[str, Tensor]:
    left, right = (weight.new_zeros(size, size) for size in weight.shape)
    return {"mean": 0 * weight, "square": 0 * weight, "left": left, "right": right}


def uncertainty(model: Model, fit: dict[str, Any], societies: Society) -> Tensor:
    """How far [n] the latest weights are from their running mean: far where calls are few."""
    found = emulator.features(model, societies)
    mean, latest = (
        emulator.emulate(emulator.layers(fit[key]), fit["scale"], found, societies)
        for key in ("network", "latest")
    )
    return (latest - mean - (latest - mean).median()).abs()


def train(
    model: Model, fit: dict[str, Any], societies: Society, target: Tensor, steps: int
) -> tuple[dict[str, Any], Tensor]:
    """`fit` after `steps` more steps towards `target` [n], and each call's weight [n] in them.

    Calls that are fitted badly count for more: a chain sticks where the emulator is too low,
    however rare that is. `fit` itself is left as it was.
    """
    every, target = emulator.features(model, societies), _squashed(target.float())

    def errors(weights: emulator.Weights, scale: dict[str, Tensor], rows: Tensor) -> Tensor:
        found = {name: x.index_select(0, rows) for name, x in every.items()}
        guess = emulator.emulate(emulator.layers(weights), scale, found, societies.rows(rows))
        return _squashed(guess) - target[rows]

    chunks = torch.arange(len(target), device=target.device).split(_CHUNK)
    before = torch.cat([errors(fit["network"], fit["scale"], rows) for rows in chunks])
    worth = _BASE_WEIGHT + before.abs().nan_to_num(0).clamp(max=_LARGEST_ERROR)
    batches = torch.multinomial(worth, steps * _BATCH, replacement=True)
    with torch.inference_mode(False), torch.enable_grad():
        fit = mapped(fit, torch.clone)
        latest = fit["latest"]
        for rows in batches.clone().split(_BATCH):
            weights = {name: x.detach().requires_grad_() for name, x in latest.items()}
            error = errors(weights, fit["scale"], rows)
            loss = huber_loss(error, torch.zeros_like(error))
            gradients = torch.autograd.grad(loss, list(weights.values()))
            norm = torch.stack([g.norm() for g in gradients]).norm().clamp(min=1)
            fit["steps"] = step = fit["steps"] + 1
            rate = _LEARNING_RATE * min(1, step / _RAMP, (_COOLING / step) ** 0.5)
            for name, gradient in zip(weights, gradients, strict=True):
                bounded = (gradient / norm).nan_to_num()
                latest[name].sub_(_direction(fit["moments"][name], bounded, step), alpha=rate)
                fit["network"][name].lerp_(latest[name], _AVERAGING)
    return fit, worth


def _squashed(x: Tensor) -> Tensor:
    return _NATS * (x / _NATS).asinh()


def _direction(moments: dict[str, Tensor], gradient: Tensor, step: int) -> Tensor:
    """Adam's step, in the eigenvectors of the gradient's rows and columns (Vyas et al. 2024).

    It gets further than Adam does in half of the steps.
    """
    moments["mean"].lerp_(gradient, _MOMENTUM)
    moments["left"].addmm_(gradient, gradient.T, beta=1 - _MEMORY)
    moments["right"].addmm_(gradient.T, gradient, beta=1 - _MEMORY)
    if step % _REFRESH == 1 or step < 5:
        for side in ("left", "right"):
            moments[f"{side} axes"] = torch.linalg.eigh(moments[side].double())[1].float()
    left, right = moments["left axes"], moments["right axes"]
    moments["square"].lerp_((left.T @ gradient @ right).square(), _MEMORY)
    size = (moments["square"] / (1 - (1 - _MEMORY) ** step)).sqrt_().add_(1e-8)
    turned = left.T @ moments["mean"] @ right / size
    return left @ turned @ right.T / (1 - (1 - _MOMENTUM) ** step)
