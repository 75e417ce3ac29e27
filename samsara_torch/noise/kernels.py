"""Ready-made correlated noise. Each argument is a number, or the prior of a global parameter."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import DataError
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.priors import PriorSpec
from samsara_torch.noise.terms import SOURCES, Block, Dense, NoisePart, Process, part_of

Given = PriorSpec | float

_TURN = 2 * math.pi
_HARMONICS = 3
"""Of `rotation`. Spots seldom put power beyond the third, and each costs as much as the first."""
_ROUNDING = 1e-9
"""A given covariance may be this far, relative to its largest entry, from a valid one."""


def _gaussian_poles() -> list[tuple[float, float, float, float]]:
    """The blocks of a kernel near exp(-t^2 / 2), whose inverse spectrum ends at the 8th power.

    See Hartikainen & Sarkka (2010).
    """
    inverse = np.zeros(9)
    inverse[::2] = [0.5**k / math.factorial(k) for k in range(5)]
    spectrum = np.polynomial.Polynomial(inverse)
    poles = [z for z in spectrum.roots().astype(complex) if z.real > 0 and z.imag > 0]
    residues = [1j / spectrum.deriv()(z) for z in poles]
    total = sum(r.real for r in residues)
    return [
        (r.real / total, -r.imag * z.real / total, z.imag, z.real)
        for r, z in zip(residues, poles, strict=True)
    ]


_GAUSSIAN = _gaussian_poles()


def _exponential(amplitude: Tensor, timescale: Tensor) -> Sequence[Block]:
    return [(amplitude.square(), 0 * amplitude, 1 / timescale, None)]


def _damped(variance: Tensor, decay: Tensor, frequency: Tensor | None) -> Block:
    """An oscillator driven by white noise, or with no `frequency` a critically damped one."""
    return variance, variance * decay, decay, frequency


def _matern(amplitude: Tensor, timescale: Tensor) -> Sequence[Block]:
    return [_damped(amplitude.square(), math.sqrt(3) / timescale, None)]


def _smooth(amplitude: Tensor, timescale: Tensor) -> Sequence[Block]:
    variance, rate = amplitude.square(), 1 / timescale
    return [(a * variance, b * variance * rate, c * rate, w * rate) for a, b, c, w in _GAUSSIAN]


def _oscillator(amplitude: Tensor, period: Tensor, quality: Tensor) -> Sequence[Block]:
    natural, damping = _TURN / period, 0.5 / quality
    frequency = natural * (1 - damping.square()).clamp(min=0).sqrt()
    return [_damped(amplitude.square(), natural * damping, frequency)]


def _rotation(amplitude: Tensor, period: Tensor, turns: Tensor, ratio: Tensor) -> Sequence[Block]:
    powers = [ratio ** (2 * k) for k in range(_HARMONICS)]
    unit, decay = amplitude.square() / sum(powers), 1 / (turns * period)
    return [_damped(unit * power, decay, _TURN * k / period) for k, power in enumerate(powers, 1)]


def _quasi_periodic(
    lags: Tensor, amplitude: Tensor, period: Tensor, lifetime: Tensor, smoothness: Tensor
) -> Tensor:
    squares = (lags / lifetime).square() + ((math.pi * lags / period).sin() / smoothness).square()
    return amplitude.square() * (-squares / 2).exp()


def red_noise(amplitude: Given, timescale: Given, name: str = "red") -> NoisePart:
    """Noise whose correlation falls as exp(-lag / `timescale`): AR(1), or a damped random walk.

    Args:
        amplitude: Its standard deviation.
        timescale: In the unit of x.
        name: A prior becomes the global parameter `NAME_ARGUMENT`.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "timescale": timescale}
    return part_of(Process, name, given, label="red noise", blocks=_exponential)


def matern(
    amplitude: Given, timescale: Given, name: str = "matern", *, background: bool = False
) -> NoisePart:
    """The Matérn-3/2 kernel, (1 + u) exp(-u) with u = sqrt(3) lag / `timescale`.

    Args:
        amplitude, timescale, name: As for `red_noise`.
        background: Whether plots and predictions count it as a part of the background.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "timescale": timescale}
    label = "a drift" if background else "slowly varying noise"
    return part_of(Process, name, given, label=label, blocks=_matern, background=background)


def smooth(
    amplitude: Given, timescale: Given, name: str = "smooth", *, background: bool = False
) -> NoisePart:
    """A very smooth process: within 0.03 of the kernel exp(-(lag / `timescale`)^2 / 2).

    Args:
        amplitude, timescale, name, background: As for `matern`.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "timescale": timescale}
    label = "a smooth background" if background else "smoothed noise"
    return part_of(Process, name, given, label=label, blocks=_smooth, background=background)


def oscillator(
    amplitude: Given, period: Given, quality: Given, name: str = "oscillator"
) -> NoisePart:
    """A damped oscillator driven by white noise: celerite's `SHOTerm`.

    Args:
        amplitude, name: As for `red_noise`.
        period: That without damping.
        quality: The quality factor, from 0.5. It stays coherent for about `quality` / pi turns.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "period": period, "quality": quality}
    return part_of(Process, name, given, label="a damped oscillation", blocks=_oscillator)


def rotation(
    amplitude: Given, period: Given, turns: Given, ratio: Given, name: str = "rotation"
) -> NoisePart:
    """A pattern that repeats and slowly changes: damped oscillators at three harmonics.

    It suits a spotted star or a season. Keep `turns` small, or a true period can pass for it.

    Args:
        amplitude, name: As for `red_noise`.
        period: Of the pattern.
        turns: The periods in which its coherence falls by e.
        ratio: Each harmonic's amplitude over the one before.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "period": period, "turns": turns, "ratio": ratio}
    return part_of(Process, name, given, label="a recurring pattern", blocks=_rotation)


def misfit(amplitude: Given, timescale: Given, name: str = "misfit") -> NoisePart:
    """An error in the sources' shapes: a `matern` process that is scaled by them.

    No formula is exact for a loud source, and without this its error turns into more sources.
    A source scales it by the geometric mean of its signal there and of its top, which gives weight
    to the wings, where a formula is worst.

    Args:
        amplitude: As a share of a source's height.
        timescale, name: As for `red_noise`.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "timescale": timescale}
    label = "an error in the shapes"
    return part_of(Process, name, given, label=label, blocks=_matern, scaled_by=SOURCES)


def quasi_periodic(
    amplitude: Given, period: Given, lifetime: Given, smoothness: Given, name: str = "activity"
) -> NoisePart:
    """The kernel exp(-[(lag / `lifetime`)^2 + (sin(pi lag / `period`) / `smoothness`)^2] / 2).

    Its cost grows as the cube of the number of points. `rotation` is much like it, at linear cost.

    Args:
        amplitude, name: As for `red_noise`.
        period, lifetime: In the unit of x.
        smoothness: A smaller one gives more harmonics.

    Returns:
        A part of a `sigma`.
    """
    given = {"amplitude": amplitude, "period": period}
    given |= {"lifetime": lifetime, "smoothness": smoothness}
    return part_of(Dense, name, given, label="quasi-periodic noise", kernel=_quasi_periodic)


def covariance(matrix: ArrayLike) -> NoisePart:
    """Gaussian noise of a known covariance. Its cost grows as the cube of the number of points.

    Args:
        matrix: Symmetric and positive semi-definite, [n, n].

    Returns:
        A part of a `sigma`.
    """
    given = as_data(matrix, "The covariance")
    slack = _ROUNDING * float(given.abs().max())
    if given.shape != 2 * given.shape[:1] or (given - given.T).abs().max() > slack:
        raise DataError(f"A covariance is a symmetric matrix; this has shape {tuple(given.shape)}.")
    if (least := float(torch.linalg.eigvalsh(given)[0])) < -len(given) * slack:
        raise DataError(f"The covariance has the negative eigenvalue {least:.3g}. Correct it.")
    return NoisePart(terms=(Dense(label="the given covariance", matrix=given),))
