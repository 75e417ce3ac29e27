"""Distributions that keep every digit: torch's own round Python numbers to float32.

An argument is a number, a date, an array for a vector, or in a function of globals a tensor.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.special import log_ndtr, ndtri

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.arrays import as_data, as_number

_LOG_ROOT = math.log(2 * math.pi) / 2
_FAR = -80.0
"""Below this log probability, which float32 can just hold, a normal's tail is inverted in logs."""
_NEWTON_STEPS = 2
"""From the tail's asymptotic form, these reach the last digit."""


def exact(owner: str, **arguments: Any) -> list[Tensor]:
    """`arguments` broadcast together: as float64, or like the first tensor of a batch."""
    tensors = [x for x in arguments.values() if isinstance(x, Tensor)]
    like = next((x for x in tensors if x.ndim and x.is_floating_point()), None)
    dtype = torch.float64 if like is None else like.dtype
    device = tensors[0].device if tensors else None
    return list(
        torch.broadcast_tensors(
            *(
                x.to(dtype)
                if isinstance(x, Tensor)
                else as_data(x, f"{owner}'s {name}").to(device, dtype)
                if _is_vector(x)
                # A fill, since a copy from the host would make a GPU wait.
                else torch.full((), _number(x, f"{owner}'s {name}"), dtype=dtype, device=device)
                for name, x in arguments.items()
            )
        )
    )


def _is_vector(value: Any) -> bool:
    return type(value) not in (int, float) and np.size(value) > 1


def _number(value: Any, name: str) -> float:
    return value if type(value) in (int, float) else as_number(value, name)


def _require(holds: Tensor, message: str) -> None:
    """Only fixed priors are checked. A function of globals runs inside the step."""
    if not holds.ndim and holds.is_cpu and not holds:
        raise ConfigError(message)


class Normal(torch.distributions.Normal):
    """A normal prior. Unlike torch's own, it keeps every digit of a Python number.

    Args:
        mean: A number or a date; an array for a vector; or in a function of globals, a tensor.
        sigma: The standard deviation, above 0. It broadcasts against `mean`.
    """

    def __init__(self, mean: Any, sigma: Any) -> None:
        loc, scale = exact("Normal", mean=mean, sigma=sigma)
        _require((loc + scale).isfinite() & (scale > 0), "Normal needs a finite mean, sigma > 0.")
        super().__init__(loc, scale, validate_args=False)


class Bounded(Distribution):
    """A distribution from `low` to `high`, drawn by inverting its cumulative probability."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        super().__init__(low.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, low = self._extended_shape(torch.Size(sample_shape)), self.low
        share = torch.rand(shape, dtype=low.dtype, device=low.device)
        return self.icdf(share.clamp_(min=torch.finfo(low.dtype).tiny)).clamp(low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.where(self.support.check(value), self._inside(value), -math.inf)

    def _inside(self, value: Tensor) -> Tensor:
        """The log density, wherever `value` is between the bounds."""
        raise NotImplementedError


class LogUniform(Bounded):
    """A prior that is uniform in the logarithm.

    Args:
        low: The lower bound, above 0. An array gives a vector.
        high: The upper bound, which is finite. It broadcasts against `low`.
    """

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(*exact("LogUniform", low=low, high=high))
        self.span = self.high.log() - self.low.log()
        _require(self.span.isfinite() & (self.span > 0), "LogUniform needs 0 < low < high < inf.")
        self.level = -self.span.log()

    def icdf(self, value: Tensor) -> Tensor:
        return self.low * (value * self.span).exp()

    def _inside(self, value: Tensor) -> Tensor:
        return self.level - value.log()


class TruncatedNormal(Bounded):
    """A normal prior, restricted to an interval. Arrays broadcast together, and give a vector.

    Args:
        mean: The mean before the restriction.
        sigma: The standard deviation before the restriction, above 0.
        low: The lower bound; none by default.
        high: The upper bound; none by default.
    """

    def __init__(self, mean: Any, sigma: Any, low: Any = -math.inf, high: Any = math.inf) -> None:
        self.loc, self.scale, *ends = exact(
            "TruncatedNormal", mean=mean, sigma=sigma, low=low, high=high
        )
        super().__init__(*ends)
        a, b = ((end - self.loc) / self.scale for end in ends)
        # Probabilities keep their digits only in the lower tail, so an upper one is mirrored.
        self.mirrored = a > -b
        self.below = log_ndtr(torch.where(self.mirrored, -b, a))
        upto = log_ndtr(torch.where(self.mirrored, -a, b))
        self.log_mass = upto + (-(self.below - upto).expm1()).log()
        self.level = -self.log_mass - self.scale.log() - _LOG_ROOT
        _require(self.level.isfinite(), "TruncatedNormal needs sigma > 0 and low < high.")

    def icdf(self, value: Tensor) -> Tensor:
        share = torch.where(self.mirrored, (-value).log1p(), value.log())
        logs = torch.logaddexp(self.below, self.log_mass + share)
        squares = -2 * logs.clamp(max=_FAR)
        far = -(squares - (2 * math.pi * squares).log()).sqrt()
        for _ in range(_NEWTON_STEPS):
            reached = log_ndtr(far)
            far = far - (reached - logs) * (reached + far.square() / 2 + _LOG_ROOT).exp()
        z = torch.where(logs < _FAR, far, ndtri(logs.exp()))
        return self.loc + self.scale * torch.where(self.mirrored, -z, z)

    def _inside(self, value: Tensor) -> Tensor:
        return self.level - ((value - self.loc) / self.scale).square() / 2


class IsotropicAngle(Bounded):
    """The prior of an isotropic direction's polar angle, in radians.

    Args:
        latitude: If false, the density is sin(angle) / 2 from 0 to pi, as for an inclination. If
            true, it is cos(angle) / 2 from -pi/2 to pi/2, as for a declination.
    """

    def __init__(self, *, latitude: bool = False) -> None:
        low = -math.pi / 2 if latitude else 0.0
        super().__init__(*exact("IsotropicAngle", low=low, high=low + math.pi))

    def icdf(self, value: Tensor) -> Tensor:
        return self.low + 2 * value.sqrt().asin()

    def _inside(self, value: Tensor) -> Tensor:
        return ((value - self.low).sin() / 2).log()
