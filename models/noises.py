"""The experiments' default noise: every ordinary explanation, with priors that include none of it.

The posterior weighs them against each other and against sources. `docs/experiments.md` lists them.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from samsara_torch import LogUniform, parts
from samsara_torch.models.choices import Choices, Pair, count_unit, looks_counted

_LEAST_OUTLIER = 3.0
"""In units of the noise. A smaller one is no outlier."""
_FEWEST_TURNS = 0.5
"""For which a recurring pattern stays coherent. With fewer it is red noise."""
_SPOT_TURNS = 3.0
"""The most for a star's spots. With more, a planet could pass for them."""
_RATIO = 0.1, 1.2
"""Of each of its harmonics to the one before. Two spots can make the second the loudest."""
_QUALITY = 0.5, 10.0
"""Of a damped oscillation: from none at all to one that lasts three turns."""
_MISFIT = 0.015, 0.05
"""The error of a line's shape, as a share of its height. A larger one is a blend. If it
could vanish, a faint companion would fit a wrong shape better than it does."""
_NOISIEST = 0.3
"""The most shot noise at the top of the tallest line, as a share of its height."""
_WIGGLES = 0.2, 0.6
"""The length over which that error changes, in widths of the tallest line."""
_LEAST_BEND = 4.0
"""In units of the noise over the range of x."""
_BENDS = 10
"""The steepest slopes cross the range of y in that of x divided by this."""
_BACKGROUND = 10
"""A spectrum's background bends over no less than its range divided by this."""
_SMOOTHED = 3.0
"""A spectrum's correlated noise is at most this many times the usual scatter about its baseline."""
_PARTS = 20
"""Stretches whose medians make a baseline."""
_NEAR = 9
"""The variance of a count is guessed from the mean of this many points about it."""
_PILED_UP = 3
"""A highest or lowest value is a limit if it occurs this many times as often as those beside it."""
_MOST_CLIPPED = 0.25
"""A value that a larger share of the points have is a baseline, and no limit."""


class Noises:
    """For data whose independent noise is at least a tenth of the `guess`."""

    def __init__(self, choices: Choices, sigma: Pair, guess: float) -> None:
        self.choices, self.points, self.sigma, self.guess = choices, choices.points, sigma, guess
        points = self.points
        self.step, self.range = float(np.quantile(points.gaps, 0.25)), float(np.ptp(points.y))
        self.faintest = guess / math.sqrt(len(points.x))

    def size(self, most: float | None = None, per: float = 1) -> LogUniform:
        """Half of it lies below what the data could show, so an explanation is as likely absent."""
        most = max(most or self.range, self.guess)
        return LogUniform(self.faintest**2 / most / per, most / per)

    def time(self, shortest: float, longest: float) -> LogUniform:
        return LogUniform(shortest, max(longest, 2 * shortest))

    def outliers(self) -> Any:
        least = _LEAST_OUTLIER * self.guess
        return parts.outliers((least, max(self.range, 4 * least)))

    def rounding(self) -> float:
        """Half the step between values. Without this floor, a run of ties would have no noise."""
        return min(float(np.diff(np.unique(self.points.y)).min()) / 2, 2 * self.guess)

    def counting_errors(self) -> np.ndarray:
        """Poisson's, from neighbouring points too, so that low counts do not get more weight."""
        unit = count_unit(self.points) or 1.0
        counts = self.points.y / unit
        near = np.convolve(np.pad(counts, _NEAR // 2, "reflect"), np.ones(_NEAR) / _NEAR, "valid")
        own = np.abs(counts - near) > 4 * np.sqrt(near + 1)  # a narrow peak, or a step
        return unit * np.sqrt(np.where(own, counts, near).clip(min=0.5))

    def baseline(self) -> np.ndarray:
        points = self.points
        pieces = np.array_split(np.arange(len(points.x)), min(_PARTS, len(points.x) // 4))
        at, medians = ([np.median(v[piece]) for piece in pieces] for v in (points.x, points.y))
        return np.interp(points.x, at, medians)

    def growing(self, power: float, name: str) -> Any:
        """White noise that goes as this `power` of the baseline's height above its lowest."""
        baseline = self.baseline()
        height = (baseline - baseline.min()) / self.range + 1e-12
        return parts.unknown_level(self.size(), height**power, name)

    def white(self, jitter: bool = False) -> Any:
        points, choices = self.points, self.choices
        if points.errors is not None:
            return choices.white("jitter" if jitter else "level", self.sigma, self.guess)
        prior = choices.level(self.sigma, self.guess)
        if points.groups is None:
            return parts.unknown_level(prior) + self.rounding()
        return parts.jitter(self.rounding(), prior, points.groups)

    def pattern(self, name: str, shortest: float, turns: float) -> Any:
        period = self.time(shortest, self.points.span / 3)
        return parts.rotation(self.size(), period, LogUniform(_FEWEST_TURNS, turns), _RATIO, name)

    def for_periods(self) -> Any:
        size, span = self.size(), self.points.span
        red = parts.red_noise(size, self.time(self.step, span))
        swing = parts.oscillator(size, self.time(2 * self.step, span), LogUniform(*_QUALITY))
        return self.white(self.points.groups is not None) + red + swing + self.outliers()

    def for_planets(self, shortest: float) -> Any:
        slow = parts.matern(self.size(), self.time(self.step, self.points.span / 4), "activity")
        return (
            self.white(jitter=True)
            + self.pattern("rotation", shortest, _SPOT_TURNS)
            + slow
            + self.outliers()
        )

    def for_spectrum(self) -> Any:
        points, stiffest = self.points, self.points.span / _BACKGROUND
        baseline = self.baseline()
        lines = np.abs(ndimage.median_filter(points.y, 3) - baseline)  # without spikes
        tallest, top = max(float(lines.max()), self.guess), lines.argmax()
        root = math.sqrt(tallest)
        runs = ndimage.label(lines >= lines[top] / 2)[0]
        width = float(np.ptp(points.x[runs == runs[top]])) + self.step
        if looks_counted(points):
            noise = parts.jitter(self.counting_errors(), self.choices.level(self.sigma, self.guess))
        elif points.errors is None:
            # Light is noisier where it is brighter, in the background as in the lines.
            noise = self.white() + self.growing(0.5, "background_noise")
            noise += parts.shot_noise(
                LogUniform(self.faintest / root, max(_NOISIEST * tallest, self.guess) / root)
            )
        else:
            noise = self.white()
        scatter = _SMOOTHED * 1.48 * float(np.median(np.abs(points.y - baseline)))
        noise += parts.smooth(self.size(scatter), self.time(self.step, stiffest), "smoothing")
        slow = self.time(stiffest, points.span)
        noise += parts.smooth(self.size(), slow, "background", background=True)
        noise += parts.misfit(
            LogUniform(*_MISFIT),
            LogUniform(*(share * width for share in _WIGGLES)),
        )
        if np.isfinite(limits := clipping(points.y)).any():
            noise += parts.clipped(*limits)
        return noise + self.outliers()

    def for_changes(self, position: tuple[float, float], jump: Pair, count: Any) -> Any:
        points, size, span = self.points, self.size(), self.points.span
        counted = looks_counted(points)
        if points.errors is None:
            floor = self.counting_errors() if counted else self.rounding()
            varying = parts.unknown_level(self.choices.level(self.sigma, self.guess))
            # What grows by a percentage also scatters by one, which is no change of spread.
            varying += self.growing(1, "relative_noise")
        else:
            floor, varying = None, self.white()
        varying += parts.red_noise(size, self.time(self.step, span))
        jumps = self.choices.scale(
            "jump", jump, min(self.guess, self.range / 4), self.range, ", of the usual jump"
        )
        # A change of slope moves the far end by several times the noise, or it would go unseen.
        least, most = _LEAST_BEND * self.guess, _BENDS * max(self.range, _LEAST_BEND * self.guess)
        bend, slope = LogUniform(least / span, most / span), self.size(most, per=span)
        noise = parts.changes(varying, position, jumps, bend, slope, count=count)
        noise += parts.matern(size, self.time(2 * self.step, span), "drift", background=True)
        noise += self.pattern("season", 2 * self.step, len(points.x)) + self.outliers()
        return noise if floor is None else noise + floor


def clipping(y: np.ndarray) -> tuple[float, float]:
    """The lowest and highest values, where the data pile up at them; or else infinite."""
    values, counts = np.unique(y, return_counts=True)

    def piled_up(counts: np.ndarray) -> bool:
        return bool(_PILED_UP * counts[1:4].max() <= counts[0] < _MOST_CLIPPED * len(y))

    low, high = piled_up(counts), piled_up(counts[::-1])
    return values[0] if low else -math.inf, values[-1] if high else math.inf
