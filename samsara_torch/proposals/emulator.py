"""A small neural network that approximates an expensive log-likelihood.

Each individual, seen with its neighbours along each parameter, adds a vector to a sum. The
log-likelihood is minus the squared length of that sum, after a correction that depends on it and on
the globals: the form of a misfit between data and a nearly linear forward model.
Shapes: B societies, S slots, P parameters, F features of an individual.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from samsara_torch.model.likelihood import Cache, Likelihood
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import GLOBALS, Edit, Population, Society
from samsara_torch.model.species import Species

Weights = dict[str, Tensor]
"""By layer: a matrix whose last column is the bias."""
Network = dict[str, tuple[Tensor, Tensor]]
"""The same, as each matrix and its bias."""
Features = dict[str, Tensor]
"""By species, [B, S, F]."""

_WIDTH = 48
"""The width of a hidden layer: small, so that a step on the emulator costs far less than a call."""
_SUMS = 12
"""The length of the vector that individuals add to, which plays the part of a whitened residual."""
_MOST_AXES = 6
"""With more parameters than this, neighbours along each would swamp an individual's own."""


def features(model: Model, society: Society) -> Features:
    """What the network sees, in float32. It does not depend on an individual's slot."""
    return {name: _describe(species, society[name]) for name, species in model.species.items()}


def _describe(species: Species, population: Population) -> Tensor:
    coordinates, theta = species.coordinates, population.values
    u = coordinates.forward(coordinates.centred(theta))
    own = ((u - species.centre) / species.spread).float()
    parts = [own]
    if coordinates.any_periodic:
        angle = (2 * math.pi * u / coordinates.period).float()
        parts = [angle.sin().where(coordinates.periodic, own), angle.cos()]
    if species.count.maximum != 1 and theta.shape[2] <= _MOST_AXES:
        # Discrete columns are sorted before rounding, so that slots never break a tie.
        order = theta.mT.masked_fill(~population.alive[:, None], math.inf).argsort(2)  # [B, P, S]
        last = torch.arange(1, population.slots + 1, device=u.device) >= population.count[:, None]
        # At either end of the order, an individual is its own neighbour.
        below = torch.cat([order[..., :1], order[..., :-1]], 2)
        above = order.where(last[:, None], order.roll(-1, 2))
        slots = torch.cat([order.scatter(2, order, x) for x in (below, above)], 1).mT
        size = torch.arange(len(own), device=u.device)[:, None, None] * population.slots
        beside = (
            own.flatten(0, 1).index_select(0, (slots + size).flatten()).view(*slots.shape[:2], -1)
        )
        alone = slots == torch.arange(population.slots, device=u.device)[:, None]
        parts += [beside - own.repeat(1, 1, slots.shape[2]), alone.float()]
    return torch.cat(parts, 2)


def scales(found: Features, society: Society) -> dict[str, Tensor]:
    """By species, the mean and the inverse spread [2, F] of the living individuals' features."""
    result = {}
    for name, x in found.items():
        living = x[society[name].alive]
        mean, spread = living.mean(0).nan_to_num(), living.std(0, correction=0)
        result[name] = torch.stack([mean, (1 / spread).where(spread > 1e-9, 1)])
    return result


def untrained(found: Features) -> Weights:
    like = next(iter(found.values()))

    def layer(inputs: int, outputs: int, gain: float = 1.0) -> Tensor:
        uniform = torch.rand(outputs, inputs + 1, dtype=like.dtype, device=like.device)
        return gain * (2 * uniform - 1) / math.sqrt(inputs)

    shared = found[GLOBALS].shape[2] if GLOBALS in found else 0
    weights = {"mix": layer(_SUMS + shared, _WIDTH), "out": layer(_WIDTH, _SUMS + 2, 0.1)}
    for name, x in found.items():
        if name == GLOBALS:
            weights |= {"shared": layer(shared, _WIDTH), "level": layer(_WIDTH, 2)}
        else:
            weights[f"{name}/1"] = layer(x.shape[2], _WIDTH)
            weights[f"{name}/2"] = layer(_WIDTH, _WIDTH)
            weights[f"{name}/3"] = layer(_WIDTH, _SUMS, 0.3)
    return weights


def layers(weights: Weights) -> Network:
    return {name: (x[:, :-1].contiguous(), x[:, -1].contiguous()) for name, x in weights.items()}


def emulate(
    network: Network, scale: Mapping[str, Tensor], found: Features, society: Society
) -> Tensor:
    """The log-likelihood [B], less the level that was taken off for training."""

    def layer(name: str, x: Tensor) -> Tensor:
        return linear(x, *network[name])

    def scaled(name: str, x: Tensor) -> Tensor:
        return (x - scale[name][0]) * scale[name][1]

    shared = scaled(GLOBALS, found[GLOBALS]) if GLOBALS in found else None
    total = society.new_zeros(_SUMS).float()
    for name in found:
        if name == GLOBALS:
            continue
        x, alive = found[name].flatten(0, 1), society[name].alive
        cells = needed(alive.flatten())
        living = scaled(name, x.index_select(0, cells))
        hidden = silu(layer(f"{name}/2", silu(layer(f"{name}/1", living))))
        each = x.new_zeros(len(x), _SUMS).index_copy(0, cells, layer(f"{name}/3", hidden))
        total = total + (alive[:, None].float() @ each.view(*alive.shape, _SUMS).nan_to_num())[:, 0]
    both = total if shared is None else torch.cat([total, shared[:, 0]], 1)
    out = layer("out", silu(layer("mix", both)))
    misfit = (total + out[:, 2:]).square().sum(1) / 2
    if shared is None:
        return 3 * out[:, 0] - misfit
    level = layer("level", silu(layer("shared", shared[:, 0])))
    return out[:, 0] + 3 * level[:, 0] - level[:, 1].exp() * misfit


class Emulated(Likelihood):
    """The network of `fit`, and zero beyond the counts in `most`."""

    def __init__(self, model: Model, fit: Mapping[str, Any], most: Mapping[str, int]) -> None:
        self.model, self.scale, self.most = model, fit["scale"], most
        self.layers = layers(fit["network"])

    def __call__(self, society: Society) -> Tensor:
        total = emulate(self.layers, self.scale, features(self.model, society), society)
        for name, most in self.most.items():
            total = total.masked_fill(society[name].count > most, -math.inf)
        return total.to(society.dtype).nan_to_num(-math.inf, -math.inf, -math.inf)

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        total = self(new)  # picking out the active rows would cost more than it saves
        return total - cache["total"], {"total": total}
