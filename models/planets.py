"""How many planets are in a star's radial velocities?"""

import math
from typing import Any

import numpy as np
import torch
from scipy import constants
from torch.distributions import Beta

from samsara_torch import Model, SignalLikelihood, Species, Table, parts
from samsara_torch.errors import ConfigError
from samsara_torch.models import measurements
from samsara_torch.models.choices import Choices, Pair

GM_SUN, GM_EARTH = 1.3271244e20, 3.986004e14
"""The IAU's nominal values, in SI units."""


def simulated() -> measurements.Measurements:
    random = np.random.default_rng(0)
    t, errors = np.sort(random.uniform(0, 400, 70)), random.uniform(1.5, 2.5, 70)
    instruments, orbit = np.where(t < 170, "old", "new"), parts.keplerian(200).function
    y = np.where(t < 170, -6.0, 3.0) + random.normal(0, np.hypot(errors, 1))
    for elements in [(11.4, 9, 0.1, 1, 2), (87, 14, 0.4, 4, 0.5)]:
        y += orbit(torch.from_numpy(t), *torch.tensor(elements, dtype=torch.float64)).numpy()
    names = "time (d)", "velocity (m/s)"
    return measurements.example(t, y, names, errors=errors, groups=instruments)


def physical(star_mass: float) -> dict[str, Any]:
    """For times in days, velocities in m/s, and a planet far lighter than its star."""
    if isinstance(star_mass, bool | str) or not 0 < star_mass < math.inf:
        raise ConfigError(f"model.star_mass={star_mass} will not do. Give it in solar masses.")
    star = GM_SUN * star_mass

    def radius(period: np.ndarray) -> np.ndarray:
        return np.cbrt(star * (period * constants.day / (2 * math.pi)) ** 2)

    def mass(period: np.ndarray, amplitude: np.ndarray, eccentricity: np.ndarray) -> np.ndarray:
        return amplitude * np.sqrt(star * radius(period) * (1 - eccentricity**2)) / GM_EARTH

    return {"minimum_mass": mass, "semi_major_axis": lambda period: radius(period) / constants.au}


def eccentricities(choices: Choices, given: Pair) -> Any:
    """By default close to Kipping's (2013) fit to the known orbits, but finite at zero."""
    if given is None:
        choices.note("eccentricity", "null", "Beta(1, 3); [low,high] is uniform")
        return Beta(*torch.tensor([1.0, 3.0], dtype=torch.float64))
    ends = choices.bounds("eccentricity", given, (0, 0.95), "uniform", -1e-300)
    if ends[1] >= 1:
        raise ConfigError("model.eccentricity must stay below 1.")
    return ends


def build(
    data: Table | None = None,
    range: Pair = None,
    count: Any = 1,
    period: Pair = None,
    amplitude: Pair = None,
    eccentricity: Pair = None,
    background: int = 1,
    knots: int | None = None,
    noise: str | None = None,
    sigma: Pair = None,
    star_mass: float = 1,
) -> Model:
    points = simulated() if data is None else measurements.read(data, ("time", "velocity"), True)
    points = points.finished("Planets", range)
    t, groups, choices = points.x, points.groups, Choices(points)
    # The instruments' zero points may differ by far more than any planet moves the star.
    offsets = np.zeros_like(t)
    for label in set(groups) if groups is not None else ():
        offsets[groups == label] = np.median(points.y[groups == label])
    y, points.y = points.y, points.y - offsets
    scatter = points.noise() / 3 if points.errors is None else float(np.median(points.errors))
    least = scatter * min(0.5, 10 / math.sqrt(len(t)))
    priors = {
        "period": choices.scale("period", period, points.shortest_period(0.5, 5000), points.span),
        "amplitude": choices.scale("amplitude", amplitude, least, float(np.ptp(points.y))),
    }
    angles = dict.fromkeys(("omega", "anomaly"), (0, 2 * math.pi))
    planets = Species(
        "planet",
        {**priors, "eccentricity": eccentricities(choices, eccentricity), **angles},
        choices.count(count),
        periodic=list(angles),
    )
    noise = noise or ("level" if points.errors is None else "jitter")
    trend, epoch = choices.background(background, knots), float(t[0] + points.span / 2)
    likelihood = SignalLikelihood(
        t,
        y,
        {"planet": parts.keplerian(epoch)},
        choices.noise(noise, sigma, scatter, ("jitter", "level", "known", "student")),
        background=trend if groups is None else parts.offsets(groups) + trend,
    )
    choices.note("star_mass", star_mass, "in solar masses")
    about = choices.about(leading=["period", "amplitude", "eccentricity"])
    about["notes"] += [
        f"anomaly is the mean anomaly at the time {epoch:.15g}.",
        "minimum_mass is in Earth masses and semi_major_axis in au, if the file has days and m/s.",
    ]
    return Model(planets, likelihood, derived={"planet": physical(star_mass)}, about=about)
