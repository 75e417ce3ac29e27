"""The priors and the noise of an experiment: from the data, unless an override gives them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from samsara_torch import CountPrior, FlatCount, LogUniform, PoissonCount, parts
from samsara_torch.errors import ConfigError
from samsara_torch.models.measurements import Measurements

Pair = Sequence[float | None] | None
"""The bounds of a prior. None, as a whole or for one end, takes them from the data."""
AUTO = "auto"
"""The noise of `noises.py`."""
T = TypeVar("T")


class Choices:
    """Notes each choice in the words that would override it."""

    def __init__(self, points: Measurements) -> None:
        self.points = points
        self.lines: list[tuple[str, str]] = []
        self.remedy: str | None = None

    def about(self, **more: Any) -> dict[str, Any]:
        """For `Model`."""
        width = max(len(override) for override, _ in self.lines)
        listed = [f"  {override:{width}}  {meaning}" for override, meaning in self.lines]
        heading = "Priors and choices, in the data's units. To change one, add it to the command:"
        return {
            **self.points.about,
            **more,
            "remedy": self.remedy,
            "notes": [*self.points.about["notes"], heading, *listed],
        }

    def note(self, key: str, value: object, meaning: str) -> None:
        self.lines.append((f"model.{key}={str(value).lower()}", meaning))

    def among(self, key: str, given: str, options: Mapping[str, T]) -> T:
        if not isinstance(given, str) or given not in options:
            raise ConfigError(f"model.{key}={given} will not do here. Use {', '.join(options)}.")
        self.note(key, given, f"or {', '.join(name for name in options if name != given)}")
        return options[given]

    def bounds(
        self, key: str, given: Pair, default: Sequence[float], meaning: str, least: float
    ) -> tuple[float, float]:
        try:
            pairs = zip([None, None] if given is None else given, default, strict=True)
            low, high = (float(otherwise if end is None else end) for end, otherwise in pairs)
        except (TypeError, ValueError):
            low = high = math.nan
        if not least < low < high < math.inf:
            floor = "" if least == -math.inf else "0 < " if least == 0 else "0 <= "
            raise ConfigError(
                f"model.{key}={given} will not do. Give [low,high] with {floor}low < high, or null "
                f"for either; the data suggest [{default[0]:.12g},{default[1]:.12g}]."
            )
        digits = 4 + max(0, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))))
        self.note(
            key, f"[{float(f'{low:.{digits}g}'):.15g},{float(f'{high:.{digits}g}'):.15g}]", meaning
        )
        return low, high

    def uniform(self, key: str, given: Pair, low: float, high: float, meaning: str = "") -> Any:
        return self.bounds(key, given, (low, high), f"uniform{meaning}", -math.inf)

    def scale(
        self, key: str, given: Pair, low: float, high: float, meaning: str = ""
    ) -> LogUniform:
        default = low, max(high, 4 * low)
        return LogUniform(*self.bounds(key, given, default, f"log-uniform{meaning}", 0))

    def count(self, given: Any) -> CountPrior:
        if isinstance(given, int | float) and not isinstance(given, bool):
            self.note("count", given, "the mean of a Poisson prior; [low,high] is a flat one")
            return PoissonCount(given)
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise ConfigError(
                f"model.count={given} will not do. Give the mean of a Poisson prior, or [low,high] "
                "for a flat one."
            )
        self.note("count", f"[{given[0]},{given[1]}]", "flat; one number is a Poisson prior's mean")
        return FlatCount(*given)

    def background(self, degree: int, knots: int | None, log: bool = False) -> Any:
        x, of = self.points.x, " of its logarithm" * log
        if knots is not None:
            self.note("knots", knots, f"of the background's cubic spline{of}")
            return parts.spline(x, knots, log=log)
        self.note("background", degree, f"the degree{of}; model.knots=N is a spline instead")
        return parts.polynomial(x, degree, log=log)

    def noise(self, kind: str, given: Pair, guess: float, options: Sequence[str]) -> Any:
        """A `sigma` of that `kind`, for noise of at least a tenth of the `guess`; None for auto."""
        points, errors = self.points, self.points.errors
        self.among("noise", kind, dict.fromkeys(options))
        if kind == AUTO:
            return None
        self.remedy = "Use model.noise=auto, which allows for correlated noise and outliers."
        if errors is None and kind in ("known", "jitter"):
            raise ConfigError(
                f"model.noise={kind} needs a column of errors. Use model.noise=level."
            )
        if kind in ("known", "poisson"):
            if given is not None:
                raise ConfigError(f"model.sigma has no effect with model.noise={kind}; drop one.")
            return errors if kind == "known" else parts.poisson(count_unit(points) or 1.0)
        if kind == "student":
            return parts.student_t(self.white(options[1], given, guess))
        return self.white(kind, given, guess)

    def level(self, given: Pair, guess: float) -> LogUniform:
        return self.scale("sigma", given, guess / 10, 2 * self.points.y.std(), ", of the noise")

    def white(self, kind: str, given: Pair, guess: float) -> Any:
        """Independent noise: any errors with `jitter` added, or else of an unknown `level`."""
        points, errors, most = self.points, self.points.errors, 2 * float(self.points.y.std())
        if errors is None:
            return parts.unknown_level(self.level(given, guess))
        if kind == "jitter":
            prior = self.bounds("sigma", given, (0, most), "uniform, of the jitter", -1e-300)
            return parts.jitter(errors, prior, points.groups)
        most /= float(np.median(errors))
        factor = self.scale("sigma", given, 0.1, max(10, most), ", of a factor on the errors")
        return parts.unknown_level(factor, errors, "error_factor")


def count_unit(points: Measurements) -> float | None:
    """The value of one count, if the data are whole numbers of something."""
    steps = np.diff(np.unique(np.r_[0, points.y]))
    counts = points.y / steps.min()
    if points.y.min() < 0 or counts.max() > 1e9:
        return None
    # The smallest step is known only as well as the file's digits, and the largest value better.
    unit = points.y.max() / counts.max().round()
    whole = np.abs(points.y / unit - (points.y / unit).round()).max() < 1e-3
    return (
        None if not whole else 1.0 if (points.y == points.y.round()).all() and unit < 1.5 else unit
    )


def looks_counted(points: Measurements) -> bool:
    """Whether the data have no errors, are whole numbers, and scatter as Poisson's do."""
    if points.errors is not None or (unit := count_unit(points)) is None:
        return False
    counts = points.y / unit
    near = np.convolve(counts, [1, 4, 1], "valid")  # the variance of a second difference
    ratios = np.diff(counts, 2)[near > 0] ** 2 / near[near > 0]
    usual = ratios[ratios < 12]  # but for the tops of narrow peaks
    return len(usual) > 0.8 * len(ratios) and 0.6 < float(usual.mean()) < 1.5
