"""How many peaks are in a spectrum, on a smooth background?"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import erfcx

from samsara_torch import Model, SignalLikelihood, Species, Table, Template, parts
from samsara_torch.models import measurements
from samsara_torch.models.choices import Choices, Pair, looks_counted

GAUSSIAN = math.sqrt(math.pi / math.log(16))
"""A Gaussian line's area, over its height times its full width at half maximum."""
LORENTZIAN = math.pi / 2
"""The same for a Lorentzian."""


def voigt_area(height: np.ndarray, width: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    gaussian = np.sqrt((1 - 0.5346 * fraction) ** 2 - (0.4654 * fraction) ** 2)
    return (
        GAUSSIAN * height * width * gaussian / erfcx(math.sqrt(math.log(2)) * fraction / gaussian)
    )


SHAPES: dict[str, Any] = {
    "gaussian": (parts.gaussian, lambda height, width: GAUSSIAN * height * width),
    "lorentzian": (parts.lorentzian, lambda height, width: LORENTZIAN * height * width),
    "pseudo_voigt": (
        parts.pseudo_voigt,
        lambda height, width, fraction: (
            height * width * (GAUSSIAN + fraction * (LORENTZIAN - GAUSSIAN))
        ),
    ),
    "voigt": (parts.voigt, voigt_area),
}


def simulated() -> measurements.Measurements:
    x = np.linspace(400, 700, 240)
    y = 8 - x / 100 + np.random.default_rng(0).normal(0, 0.25, x.size)
    for height, center, width in [(4, 470, 12), (2, 580, 25), (1.6, 606, 14)]:
        y += height * np.exp(-math.log(16) * ((x - center) / width) ** 2)
    return measurements.example(x, y, ("wavelength (nm)", "intensity"))


def downward(template: Template) -> Template:
    def dip(x: Any, height: Any, center: Any, width: Any, fraction: Any = None) -> Any:
        return -template.function(x, height, center, width, *[fraction] * (fraction is not None))

    return replace(template, function=dip)


def build(
    data: Table | None = None,
    range: Pair = None,
    shape: str = "gaussian",
    dips: bool = False,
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
    make, area = choices.among("shape", shape, SHAPES)
    choices.note("dips", dips, "whether the peaks point down")
    scatter = points.noise() if points.errors is None else float(np.median(points.errors))
    least = scatter * min(1, 20 / math.sqrt(len(x)))  # much lower peaks would be counted unseen
    priors = {
        "center": choices.uniform("center", center, x[0], x[-1]),
        "height": choices.scale("height", height, least, 2 * float(np.ptp(y))),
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
    peaks = Species("peak", priors, choices.count(count))
    noise = noise or ("poisson" if looks_counted(points) else "level")
    likelihood = SignalLikelihood(
        x,
        y,
        {"peak": downward(make()) if dips else make()},
        choices.noise(noise, sigma, scatter, ("level", "known", "jitter", "student", "poisson")),
        background=choices.background(background, knots, log=noise == "poisson"),
    )
    about = choices.about(on_x=["center"], leading=["center", "height", "width", "area"])
    return Model(peaks, likelihood, derived={"peak": {"area": area}}, about=about)
