"""What a noise is the sum of, as its parts declare it. `covariance.py` evaluates that.

Shapes: B societies, n points.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.placement import Placeable
from samsara_torch.model.priors import PriorSpec

PLAIN, SIGNAL, SOURCES, SPREAD = None, "signal", "sources", "spread"
"""What may scale a term at each point: nothing, the square root of the model, the envelope of its
sources, or the changes of spread. See `law.signal_of`."""
Block = tuple[Any, Any, Any, Any]
"""a, b, c, w [B] of the covariance exp(-c t) (a cos(w t) + b sin(w t) / w) at a lag t. The last is
None where it is always zero (Foreman-Mackey et al. 2017)."""


@dataclass(frozen=True, kw_only=True)
class Term(Placeable):
    label: str
    """For the report."""
    arguments: Mapping[str, str | float] = field(default_factory=dict)
    """Each is a number, or the name of a global parameter."""
    scaled_by: str | None = PLAIN
    """For white noise and processes."""
    background: bool = False
    """Whether a process is shown as a part of the background."""

    @property
    def names(self) -> list[str]:
        return [given for given in self.arguments.values() if isinstance(given, str)]

    def values(self, shared: Mapping[str, Tensor], zero: Tensor) -> dict[str, Tensor]:
        """Its arguments [B], given the globals and `zero` [B]."""
        return {
            key: shared[given] if isinstance(given, str) else zero + given
            for key, given in self.arguments.items()
        }


@dataclass(frozen=True, kw_only=True)
class White(Term):
    """Independent noise, whose variance is `amplitude` squared times a `column` [n] or []."""

    column: Tensor


@dataclass(frozen=True, kw_only=True)
class Process(Term):
    """A stationary Gaussian process, whose covariance is the sum of `blocks(**arguments)`."""

    blocks: Callable[..., Sequence[Block]]


@dataclass(frozen=True, kw_only=True)
class Dense(Term):
    """A covariance that is `kernel(lags [n, n], **arguments [B, 1, 1])`, or else `matrix`."""

    kernel: Callable[..., Tensor] | None = None
    matrix: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Outliers(Term):
    name: str
    size: tuple[float, float]
    count: CountPrior


@dataclass(frozen=True, kw_only=True)
class Changes(Term):
    name: str
    position: tuple[float, float]
    factor: float
    count: CountPrior


@dataclass(frozen=True, kw_only=True)
class Clipping(Term):
    low: float
    high: float


@dataclass(frozen=True)
class NoisePart:
    """A `sigma` for a likelihood. Gaussian ones add up with `+`, and with known errors."""

    sigma: Any = None
    """Its standard deviation, as numbers or a function of globals, if that says all."""
    priors: Mapping[str, PriorSpec] = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    """Empty if it is not Gaussian."""
    shape: Tensor | None = None
    """Sigma up to one factor, if the noise is Gaussian and that is all that is unknown."""
    groups: np.ndarray | None = None
    law: Callable[..., Any] | None = None
    """Makes the `Law` of noise that is not a sum of `terms`."""
    count: float | None = None
    """What one count adds to the data, if they are counts."""

    __array_ufunc__ = None  # or NumPy would add it to each of some errors in turn

    def __add__(self, other: "NoisePart | ArrayLike") -> "NoisePart":
        other = other if isinstance(other, NoisePart) else known(other)
        if not (self.terms and other.terms):
            raise ConfigError(
                "Only Gaussian noise adds up. For long tails add parts.outliers(...), and for "
                "counts parts.shot_noise(...)."
            )
        if repeated := sorted({*self.priors} & {*other.priors}):
            raise ConfigError(f"Two parts of the noise bring {repeated}. Give one another name=.")
        groups = self.groups if other.groups is None else other.groups
        priors = {**self.priors, **other.priors}
        return NoisePart(None, priors, self.terms + other.terms, groups=groups)

    def __radd__(self, other: ArrayLike) -> "NoisePart":
        return known(other) + self


def known(errors: ArrayLike) -> NoisePart:
    values = checked_errors(errors)
    term = White(label="white noise", arguments={"amplitude": 1.0}, column=values.square())
    return NoisePart(values, terms=(term,))


def checked_errors(errors: ArrayLike) -> Tensor:
    values = as_data(errors, "errors")
    if values.ndim > 1 or not (values > 0).all():
        raise DataError(
            "errors must be positive, and one number or one for each point. Correct or remove the "
            f"points where they are not; the smallest is {float(values.min()):g}."
        )
    return values


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool | str) or np.ndim(value) or not 0 < (value or 0) < math.inf:
        raise ConfigError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def part_of(kind: type[Term], name: str, given: Mapping[str, Any], /, **fields: Any) -> NoisePart:
    """A part of one term. Each `given` argument is a number, or the prior of `NAME_ARGUMENT`."""
    fixed = {key: positive(key, x) for key, x in given.items() if isinstance(x, Real)}
    priors = {f"{name}_{key}": x for key, x in given.items() if key not in fixed}
    arguments = {key: fixed.get(key, f"{name}_{key}") for key in given}
    return NoisePart(None, priors, (kind(arguments=arguments, **fields),))  # type: ignore[arg-type]
