"""Priors whose parameters `torch.distributions` rounded to float32 before we saw them."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from samsara_torch.errors import ConfigError
from samsara_torch.model.placement import mapped
from samsara_torch.model.randomness import seeded

_DRAWS = 1024
"""From the prior, at which the effect of rounding on the density is measured."""
_VISIBLE = 0.03
"""A mean change in the log density. For a normal it is a shift of 0.04 standard deviations, about
the Monte Carlo error of a run."""
_GROSS = 0.3
"""Up to this change, a round number such as 1e6, which is likely to be exact, is only cautioned."""
_SURE_DIGITS = 6
"""Float32 tells apart all decimals of this length."""
_LARGEST_DENOMINATOR = 12
"""Of the fractions of pi that a bound is recognised as: every multiple of 15 degrees."""
_MOST_PI = 8
"""The largest multiple of pi that is recognised. Beyond it, matches would be accidents."""


def restored(factor: Distribution) -> Distribution:
    """A fixed `Uniform` with the bounds that were written, such as 0.1 or 2 pi. Others as given."""
    if type(factor) is not Uniform or factor.batch_shape:
        return factor
    ends = [
        _written(float(x)) if x.dtype == torch.float32 else float(x)
        for x in (factor.low, factor.high)
    ]
    low, high = torch.tensor(ends, dtype=torch.float64)
    return Uniform(low, high, validate_args=False)


def _written(value: float) -> float:
    if not math.isfinite(value):
        return value
    turns = Fraction(value / math.pi).limit_denominator(_LARGEST_DENOMINATOR)
    angle = turns.numerator * math.pi / turns.denominator if abs(turns) <= _MOST_PI else 0.0
    return next((x for x in (_short(value), angle) if float(np.float32(x)) == value), value)


def _short(value: float) -> float:
    return float(f"{value:.{_SURE_DIGITS}g}")


def _widened(x: Tensor, nudged: Tensor | None = None, by: Tensor | float = 0.0) -> Tensor:
    """`x` in float64 on the CPU, plus `by` if it is the tensor to be `nudged`."""
    wide = x.detach().to("cpu", torch.float64 if x.is_floating_point() else None)
    return wide + by if x is nudged else wide


def cautions(name: str, factor: Distribution) -> list[str]:
    """Refuse the prior of `name` if rounding can have moved it visibly, or else caution."""
    rounded: dict[int, Tensor] = {}

    def noted(x: Tensor) -> Tensor:
        if x.is_floating_point() and x.dtype != torch.float64:
            rounded[id(x)] = x
        return _widened(x)

    wide, found = mapped(factor, noted), []
    if not rounded:
        return []
    with seeded(0):
        points = wide.sample(torch.Size([max(1, _DRAWS // wide.batch_shape.numel())]))
    logs = wide.log_prob(points)
    for x in rounded.values():
        exact, size = _widened(x), x.detach().abs().cpu()
        half = (size.nextafter(size + math.inf) - size).double().nan_to_num(0, 0) / 2
        nudged = mapped(factor, partial(_widened, nudged=x, by=half))
        change = (nudged.log_prob(points) - logs).abs().nan_to_num(1).clamp(max=1)
        effect = float(change[logs.isfinite()].mean().nan_to_num(0))
        if exact.isinf().any() and not points.isfinite().any():
            effect = 1.0  # it overflowed
        if effect < _VISIBLE:
            continue
        value, error = float(exact.flatten()[half.argmax()]), float(half.max())
        text = (
            f"The prior of {name!r} holds {value:.12g} in {str(x.dtype).removeprefix('torch.')}, "
            f"to which torch rounds Python numbers, so it may be off by {error:.2g}: a visible "
            "part of the prior's width. Use samsara_torch.Normal, a pair (low, high) or a SciPy "
            "distribution, or write torch.tensor(number, dtype=torch.float64)."
        )
        is_round = value == _short(value) or (value.is_integer() and error < 0.5)
        if effect > _GROSS or not is_round:
            raise ConfigError(text)
        found.append(text)
    return found[:1]
