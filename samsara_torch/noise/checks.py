"""Posterior predictive checks of the noise. Shapes: B draws, C channels, n points.

At a draw from the posterior of a right model, the whitened residual is independent and standard
normal. So each statistic's chance under replicated data is known, and is averaged over the draws
(Gelman, Meng & Stern 1996).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from torch import Tensor

from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import Law

CHAINS = 8
"""Chains whose residuals are checked."""
_LEVEL = 1e-3
"""A check fails below this chance, so a right model fails one of the four in under 0.4% of runs."""
_LAGS = (1, 4, 16)
"""The correlations up to each of these lags are tested together (Ljung & Box 1978)."""
_SHORTEST = 8
"""Points in the shortest stretch whose scatter is tested. Fewer are a matter of outliers."""
_OPENING = "The model does not fit:"


class Check(NamedTuple):
    chance: float
    finding: str


_LACKING = {
    "level": "Give the noise an unknown level, as with parts.unknown_level or parts.jitter.",
    "outliers": "Add parts.outliers to the noise, or leave such points out.",
    "correlation": "Add correlated noise, such as parts.red_noise, or the missing pattern.",
}
"""What a user can do about each failed check, if the model lacks the part for it."""
_OTHERWISE = {
    "level": "Compare the noise's parameters with the bounds of their priors, and widen those.",
    "outliers": "Look at that point in the plot of the fit, and leave it out if it is a fault.",
    "correlation": (
        "The correlated noise in the model is not enough. Look at the residual's autocorrelation, "
        "and widen the sources' priors to cover that scale, or fit a shorter range."
    ),
    "stretch": "Give each point an error that fits it, or fit that stretch apart from the rest.",
}
"""And if it has that part."""


def autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    """Of `series` [B, C, n], at the lags from 1, [B, lags]."""
    power = np.abs(np.fft.rfft(series, 2 * series.shape[2])) ** 2
    sums = np.fft.irfft(power.sum(1))
    return sums[:, 1 : lags + 1] / sums[:, :1].clip(min=1e-300)


def in_order(white: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`white` [B, C n] as [B, C, n] in ascending `x` [n]."""
    # Points at one place may have been sorted by value, which is no correlation.
    mixed = np.random.default_rng(0).permutation(len(x))
    return white.reshape(len(white), -1, len(x))[..., mixed[np.argsort(x[mixed], kind="stable")]]


def _level(white: np.ndarray, size: int, either_way: bool) -> Check:
    squares = np.square(white).sum(1)
    above = float(stats.chi2.sf(squares, size).mean())
    chance = 2 * min(above, 1 - above) if either_way else above
    return Check(chance, f"its scatter is {math.sqrt(squares.mean() / size):.3g} times the noise's")


def _outliers(white: np.ndarray, size: int, scatter: float) -> Check:
    largest = np.abs(white).max(1)
    chance = -np.expm1(size * np.log1p(-2 * stats.norm.sf(largest / scatter).clip(max=0.499)))
    return Check(float(chance.mean()), f"it has a point at {largest.min():.1f} standard deviations")


def _correlation(series: np.ndarray, size: int) -> Check:
    lags = [lag for lag in _LAGS if lag <= max(1, series.shape[2] // 4)]
    found = autocorrelation(series, lags[-1])
    # Unlike 1 / n, this variance holds if some stretches are quieter than others.
    squares = np.square(series)
    total, fourth = squares.sum((1, 2))[:, None], np.square(squares).sum((1, 2))[:, None]
    variance = autocorrelation(squares, lags[-1]) * fourth / total.clip(min=1e-150) ** 2
    sums = (np.square(found) / variance.clip(min=0.1 / size)).cumsum(1)
    chance = len(lags) * min(float(stats.chi2.sf(sums[:, lag - 1], lag).mean()) for lag in lags)
    lag = int(np.abs(found.mean(0)).argmax())
    return Check(chance, f"points {lag + 1} apart have a correlation of {found[:, lag].mean():.2f}")


def _stretch(series: np.ndarray, x: np.ndarray) -> Check:
    sums, found = np.pad(np.square(series).sum(1).cumsum(1), ((0, 0), (1, 0))), Check(1, "")
    lengths = _SHORTEST * 2 ** np.arange(max(0, int(math.log2(len(x) / _SHORTEST))))
    for length in lengths.tolist():
        first, size = np.arange(0, len(x) - length + 1, length // 2), length * series.shape[1]
        squares = sums[:, first + length] - sums[:, first]
        worst = int(np.median(squares, 0).argmax())
        chance = float(stats.chi2.sf(squares[:, worst], size).mean()) * len(first) * len(lengths)
        ends, ratio = x[[first[worst], first[worst] + length - 1]], squares[:, worst].mean() / size
        text = (
            f"from {ends[0]:.7g} to {ends[1]:.7g} its scatter is {ratio**0.5:.2g} times the noise's"
        )
        found = min(found, Check(chance, text))
    return found


def misfits(
    white: Tensor,
    size: int,
    x: Tensor | None,
    law: Law | None,
    learned: bool,
    remedy: str | None = None,
) -> list[str]:
    """What is wrong with `white` [B, C n], if anything, and what helps.

    It has `size` degrees of freedom, and is zero where it is not in use. Any places `x` [n] tell
    which points are neighbours. `learned` noise has global parameters. The `remedy`
    is the model's own advice for a part that its noise lacks.
    """
    values = white.detach().cpu().numpy()
    has = {"level": learned, "outliers": False, "correlation": bool(law and law.correlated)}
    if isinstance(law, Covariance):
        has |= {"outliers": bool(law.spikes), "correlation": bool(law.processes or law.dense)}
    # So that a wrong level and an outlier each fail only their own check.
    scatter = max(1, float(np.median(np.abs(values))) / stats.norm.ppf(0.75))
    largest = scatter * stats.norm.isf(0.5 / (1 + values.shape[1]))
    tests: dict[str, Callable[[], Check]] = {
        "outliers": lambda: _outliers(values, size, scatter),
        # A learned noise is larger than the scatter only at a floor, which makes no claim false.
        "level": lambda: _level(values.clip(-largest, largest), size, not learned),
    }
    if x is not None:
        places = x.cpu().numpy()
        series = in_order(values, places)
        tests["correlation"] = lambda: _correlation(series, size)
        tests["stretch"] = lambda: _stretch(series, np.sort(places))
    found: list[str] = []
    for name, test in tests.items():
        # An outlier or a wrong level would fail the test of stretches too, and say no more.
        if (name != "stretch" or not found) and (check := test()).chance < _LEVEL:
            advice = _OTHERWISE[name] if has.get(name, True) else remedy or _LACKING[name]
            found.append(
                f"{_OPENING} in the residual, {check.finding}. Replicated data show that with a "
                f"chance {f'of {check.chance:.1g}' if check.chance > 1e-9 else 'below 1e-9'}, so "
                f"some entries may be false or too sure. {advice}"
            )
    return found
