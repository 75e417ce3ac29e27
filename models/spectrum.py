"""How many peaks are in a spectrum, on a smooth background?"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import torch
from scipy.special import erfcx
from torch.distributions import Distribution, constraints

from samsara_torch import (
    LogUniform,
    Model,
    SignalLikelihood,
    Species,
    Table,
    Template,
    TruncatedNormal,
    parts,
)
from samsara_torch.models import measurements
from samsara_torch.models.choices import AUTO, Choices, Pair, count_unit, looks_counted
from samsara_torch.models.noises import Noises, clipping

GAUSSIAN = math.sqrt(math.pi / math.log(16))
"""A Gaussian line's area, over its height times its full width at half maximum."""
LORENTZIAN = math.pi / 2
"""The same for a Lorentzian."""


_ASYMMETRY = 0.3, 0.9
"""The width and the bound of its normal prior. Most lines are nearly symmetric."""
_ENOUGH_COUNTS = 20
"""From this median on, counts are close to Gaussian, and so can have correlated noise."""
_BEYOND_THE_LIMIT = 10
"""A line that is clipped may be this many times as high as the data's range."""


def gaussian_share(share: np.ndarray) -> np.ndarray:
    """Of a Voigt line's width, given the Lorentzian's (Olivero & Longbothum 1977)."""
    return np.sqrt(np.maximum((1 - 0.5346 * share) ** 2 - (0.4654 * share) ** 2, 0))


def lorentzian_share(fraction: np.ndarray) -> np.ndarray:
    """That of the Voigt line which a pseudo-Voigt resembles (Thompson, Cox & Hastings 1987)."""
    of_area = fraction * LORENTZIAN / (GAUSSIAN + fraction * (LORENTZIAN - GAUSSIAN))
    shares = np.linspace(0, 1, 1001)
    return np.interp(of_area, 1.36603 * shares - 0.47719 * shares**2 + 0.11116 * shares**3, shares)


def voigt_area(height: np.ndarray, width: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    gaussian = gaussian_share(fraction)
    return (
        GAUSSIAN * height * width * gaussian / erfcx(math.sqrt(math.log(2)) * fraction / gaussian)
    )


_MIXED: dict[str, Callable[..., np.ndarray]] = {
    "area": lambda height, width, fraction: (
        height * width * (GAUSSIAN + fraction * (LORENTZIAN - GAUSSIAN))
    ),
    "gaussian_width": lambda width, fraction: width * gaussian_share(lorentzian_share(fraction)),
    "lorentzian_width": lambda width, fraction: width * lorentzian_share(fraction),
}
_UNEVEN = 0.23594
"""The area that a skewed line gains, per unit of asymmetry times its fractions' difference."""


def skewed(function: Callable[..., np.ndarray], key: str) -> Callable[..., np.ndarray]:
    """A column of `_MIXED`, at the mean of a skewed line's fractions."""

    def column(
        height: Any, width: Any, asymmetry: Any, left_fraction: Any, right_fraction: Any
    ) -> Any:
        fraction = (left_fraction + right_fraction) / 2
        if key != "area":
            return function(width, fraction)
        uneven = _UNEVEN * asymmetry * (right_fraction - left_fraction)
        return function(height, width, fraction) + height * width * uneven

    return column


_VOIGT = {
    "area": voigt_area,
    "gaussian_width": lambda width, fraction: width * gaussian_share(fraction),
    "lorentzian_width": lambda width, fraction: width * fraction,
}
SHAPES: dict[str, Any] = {
    "skewed": (parts.skewed_line, {key: skewed(f, key) for key, f in _MIXED.items()}),
    "gaussian": (parts.gaussian, {"area": lambda height, width: GAUSSIAN * height * width}),
    "lorentzian": (parts.lorentzian, {"area": lambda height, width: LORENTZIAN * height * width}),
    "pseudo_voigt": (parts.pseudo_voigt, _MIXED),
    "voigt": (parts.voigt, _VOIGT),
}
"""Each one's template, and the columns that are derived for its catalogue."""


class EitherSign(Distribution):
    """The prior `size`, with either sign as likely."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, size: LogUniform) -> None:
        self.size = size
        super().__init__(validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(-self.size.high, self.size.high)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        size = self.size.sample(sample_shape)
        return size.where(torch.rand_like(size) < 0.5, -size)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self.size.log_prob(value.abs()) - math.log(2)


def simulated() -> measurements.Measurements:
    x = np.linspace(400, 700, 240)
    y = 8 - x / 100 + np.random.default_rng(0).normal(0, 0.25, x.size)
    for height, center, width in [(4, 470, 12), (2, 580, 25), (1.6, 606, 14)]:
        y += height * np.exp(-math.log(16) * ((x - center) / width) ** 2)
    return measurements.example(x, y, ("wavelength (nm)", "intensity"))


def downward(template: Template) -> Template:
    @wraps(template.function)
    def dip(*x: Any, **parameters: Any) -> Any:
        return -template.function(*x, **parameters)

    return replace(template, function=dip)


def build(
    data: Table | None = None,
    range: Pair = None,
    shape: str = "skewed",
    dips: bool | None = None,
    count: Any = 1,
    height: Pair = None,
    center: Pair = None,
    width: Pair = None,
    background: int = 3,
    knots: int | None = None,
    noise: str | None = None,
    sigma: Pair = None,
) -> Model:
    points = (simulated() if data is None else measurements.read(data)).finished("Peaks", range)
    x, y, choices = points.x, points.y, Choices(points)
    make, derived = choices.among("shape", shape, SHAPES)
    if noise is None:
        few = looks_counted(points) and np.median(y) < _ENOUGH_COUNTS * (count_unit(points) or 1)
        noise = "poisson" if few else AUTO
    # Rigid noise would let a dip and a peak that cancel pass for its own misfit.
    dips = False if dips is None and noise != AUTO else dips
    choices.note("dips", "null" if dips is None else dips, "true for dips alone, null for both")
    scatter = points.noise() if points.errors is None else float(np.median(points.errors))
    least = scatter * min(1, 20 / math.sqrt(len(x)))  # much lower peaks would be counted unseen
    clipped = noise == AUTO and np.isfinite(clipping(y)).any()
    heights = choices.scale(
        "height", height, least, (_BEYOND_THE_LIMIT if clipped else 2) * np.ptp(y)
    )
    priors = {
        "center": choices.uniform("center", center, x[0], x[-1]),
        "height": EitherSign(heights) if dips is None else heights,
        "width": choices.scale(
            "width",
            width,
            1.5 * float(np.median(points.gaps)),
            points.span / 4,
            ", in full at half height",
        ),
    }
    if "voigt" in shape:
        priors["fraction"] = (0, 1)
    if shape == "skewed":
        priors["asymmetry"] = TruncatedNormal(0, _ASYMMETRY[0], -_ASYMMETRY[1], _ASYMMETRY[1])
        priors |= {"left_fraction": (0, 1), "right_fraction": (0, 1)}
    peaks = Species("peak", priors, choices.count(count))
    spread = choices.noise(
        noise, sigma, scatter, (AUTO, "level", "known", "jitter", "student", "poisson")
    )
    likelihood = SignalLikelihood(
        x,
        y,
        {"peak": downward(make()) if dips else make()},
        Noises(choices, sigma, scatter).for_spectrum() if spread is None else spread,
        background=choices.background(background, knots, log=noise == "poisson"),
    )
    about = choices.about(on_x=["center"], leading=["center", "height", "width", "area"])
    return Model(peaks, likelihood, derived={"peak": derived}, about=about)
