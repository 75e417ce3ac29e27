"""Ready-made noise, for the `sigma` of a `SignalLikelihood`. Each brings its global parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.signals.model.laws import Law, PoissonLaw, StudentLaw
from samsara_torch.families.signals.model.noise import Noise
from samsara_torch.families.signals.parts.backgrounds import grouping, taking
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.priors import PriorSpec


@dataclass(frozen=True)
class NoisePart:
    sigma: Any
    """What a likelihood would be given for Gaussian noise: numbers, or a function of globals."""
    priors: Mapping[str, PriorSpec] = field(default_factory=dict)
    shape: Tensor | None = None
    """Sigma up to one factor, if the noise is Gaussian and that is all that is unknown."""
    groups: np.ndarray | None = None
    law: Callable[[Noise, Tensor], Law] | None = None
    """Given the fixed part of the whitening and the data, unless the noise is Gaussian."""
    count: float | None = None
    """What one count adds to the data, if they are counts."""


def unknown_level(
    prior: PriorSpec, errors: ArrayLike | None = None, name: str = "noise"
) -> NoisePart:
    """Gaussian noise of an unknown size.

    Args:
        prior: Of its standard deviation or, with `errors`, of the factor that multiplies them.
        errors: One for each point, if their ratios are known.
        name: Of that global parameter.

    Returns:
        A `sigma` for `SignalLikelihood`.
    """
    shape = _errors(1.0 if errors is None else errors)
    return NoisePart(taking([name], lambda values: values[0] * shape), {name: prior}, shape)


def jitter(errors: ArrayLike, prior: PriorSpec, groups: ArrayLike | None = None) -> NoisePart:
    """Gaussian noise whose variance is that of the errors plus an unknown one for each group.

    Args:
        errors: One for each point.
        prior: Of the global parameter `jitter`, or of each `jitter_GROUP`: a standard deviation.
        groups: A label for each point, such as its instrument.

    Returns:
        A `sigma` for `SignalLikelihood`.
    """
    variance = _errors(errors).square()
    labels, names, members = grouping("jitter", groups, variance.numel())
    if groups is not None and variance.ndim and len(members) != len(variance):
        raise DataError(f"There are {len(variance)} errors and {len(members)} group labels.")
    rows = members.T.contiguous()

    def sigma(values: list[Tensor]) -> Tensor:
        return (variance + torch.cat(values, -1).square() @ rows).sqrt()

    return NoisePart(taking(names, sigma), dict.fromkeys(names, prior), groups=labels)


def student_t(sigma: Any, freedom: float = 4.0) -> NoisePart:
    """Noise with long tails, in which an outlier has little pull and needs no source.

    Args:
        sigma: Its scale: anything that `SignalLikelihood` takes for Gaussian noise.
        freedom: The degrees of freedom. Fewer allow more outliers.

    Returns:
        A `sigma` for `SignalLikelihood`.
    """
    part = sigma if isinstance(sigma, NoisePart) else NoisePart(sigma)
    if part.law is not None:
        raise ConfigError(
            "student_t takes the scale of Gaussian noise, such as unknown_level(...)."
        )
    return replace(part, shape=None, law=partial(StudentLaw, _positive("freedom", freedom)))


def poisson(unit: float = 1.0) -> NoisePart:
    """Counts, whose mean is the sum of the background and the templates. It must not be negative.

    Args:
        unit: What one count adds to the data, if they have been scaled.

    Returns:
        A `sigma` for `SignalLikelihood`.
    """
    count = _positive("unit", unit)
    return NoisePart(1.0, law=partial(PoissonLaw, count), count=count)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool | str) or np.ndim(value) or not 0 < (value or 0) < math.inf:
        raise ConfigError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _errors(errors: ArrayLike) -> Tensor:
    values = as_data(errors, "errors")
    if values.ndim > 1 or not (values > 0).all():
        raise DataError(
            "errors must be positive, and one number or one for each point. Correct or remove the "
            f"points where they are not; the smallest is {float(values.min()):g}."
        )
    return values
