"""Ready-made noise that is independent from point to point."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.functions import taking
from samsara_torch.inputs.groups import grouping
from samsara_torch.model.counts import CountPrior, GeometricCount
from samsara_torch.model.priors import PriorSpec
from samsara_torch.noise.terms import (
    SIGNAL,
    Clipping,
    NoisePart,
    Outliers,
    Process,
    White,
    checked_errors,
    known,
    part_of,
    positive,
)

_USUAL_OUTLIERS = 1.0
"""The mean of their geometric prior. That is a Poisson count of an unknown rate, so each outlier
that is found makes the next one cheaper."""


def unknown_level(
    prior: PriorSpec, errors: ArrayLike | None = None, name: str = "noise"
) -> NoisePart:
    """Gaussian noise of an unknown size.

    Args:
        prior: Of its standard deviation or, with `errors`, of the factor that multiplies them.
        errors: One for each point, if their ratios are known.
        name: Of that global parameter.

    Returns:
        A `sigma` for a likelihood.
    """
    shape = checked_errors(1.0 if errors is None else errors)
    term = White(label="white noise", arguments={"amplitude": name}, column=shape.square())
    sigma = taking([name], lambda values: values[0] * shape)
    return NoisePart(sigma, {name: prior}, (term,), shape)


def jitter(errors: ArrayLike, prior: PriorSpec, groups: ArrayLike | None = None) -> NoisePart:
    """Gaussian noise whose variance is that of the errors plus an unknown one for each group.

    Args:
        errors: One for each point.
        prior: Of the global parameter `jitter`, or of each `jitter_GROUP`: a standard deviation.
        groups: A label for each point, such as its instrument.

    Returns:
        A `sigma` for a likelihood.
    """
    variance = checked_errors(errors).square()
    labels, names, members = grouping("jitter", groups, variance.numel())
    if groups is not None and variance.ndim and len(members) != len(variance):
        raise DataError(f"There are {len(variance)} errors and {len(members)} group labels.")
    rows = members.T.contiguous()

    def sigma(values: list[Tensor]) -> Tensor:
        return (variance + torch.cat(values, -1).square() @ rows).sqrt()

    terms = known(errors).terms + tuple(
        White(label="white noise", arguments={"amplitude": name}, column=row.squeeze(0))
        for name, row in zip(names, rows, strict=True)
    )
    return NoisePart(taking(names, sigma), dict.fromkeys(names, prior), terms, groups=labels)


def shot_noise(amplitude: PriorSpec | float, name: str = "shot") -> NoisePart:
    """Gaussian noise that grows with the signal: its variance is `amplitude` squared times that.

    The signal is the size of the sources plus any background that is not integrated out. Add some
    other noise, for where it is zero.

    Args:
        amplitude: A number or a prior. For counts it is 1.
        name: A prior becomes the global parameter `NAME_amplitude`.

    Returns:
        A part of a `sigma`.
    """
    column = torch.ones((), dtype=torch.float64)
    given = {"amplitude": amplitude}
    return part_of(White, name, given, label="shot noise", column=column, scaled_by=SIGNAL)


def outliers(
    size: tuple[float, float], count: CountPrior | None = None, name: str = "outlier"
) -> NoisePart:
    """An unknown number of single points that are far off, as a species of their own.

    Each adds Gaussian noise of standard deviation `size` to the point whose number, from 0, is the
    whole part of its `index`.

    Args:
        size: The bounds of its log-uniform prior, in the data's unit.
        count: The prior on their number; by default geometric, with a mean of 1.
        name: Of the species.

    Returns:
        A part of a `sigma`.
    """
    if np.shape(size) != (2,) or not positive("size", size[0]) < positive("size", size[1]):
        raise ConfigError(f"size must be (low, high) with 0 < low < high, not {size!r}.")
    count = count or GeometricCount(_USUAL_OUTLIERS)
    term = Outliers(label="outliers", name=name, size=(size[0], size[1]), count=count)
    return NoisePart(terms=(term,))


def clipped(low: float = -math.inf, high: float = math.inf) -> NoisePart:
    """Values that are cut off at a limit, as by a saturated detector.

    A value at or beyond a limit only says that the true one was so too. That is exact for
    independent noise. Under correlated noise each such point is judged alone, given the others.

    Args:
        low: The lower limit.
        high: The upper limit.

    Returns:
        A part of a `sigma`.
    """
    if not low < high:
        raise ConfigError(f"clipped needs low < high, not {low!r} and {high!r}.")
    return NoisePart(terms=(Clipping(label="clipped values", low=low, high=high),))


def scaled(noise: NoisePart, by: str) -> NoisePart:
    """`noise`, with each of its terms multiplied at each point `by` the signal or the spread."""
    if not noise.terms or not all(
        isinstance(t, White | Process) and not (t.scaled_by or t.background) for t in noise.terms
    ):
        raise ConfigError(
            f"Only white noise and processes of linear cost can follow the {by}. Add any "
            "background and the other parts of the noise afterwards."
        )
    terms = tuple(replace(term, scaled_by=by) for term in noise.terms)
    return NoisePart(None, noise.priors, terms, groups=noise.groups)
