"""How many planets are in a star's radial velocities?"""

import math
import re
from typing import Any

import numpy as np
import torch
from scipy import constants
from torch.distributions import Beta

from samsara_torch import Model, SignalLikelihood, Species, Table, parts
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.models import measurements, units
from samsara_torch.models.choices import AUTO, Choices, Pair
from samsara_torch.models.noises import Noises
from samsara_torch.models.roles import INSTRUMENTS

GM_SUN = 1.3271244e20
"""The IAU's nominal value, in m^3/s^2."""
GM_EARTH = 3.986004e14
"""Likewise."""
_FINEST_ERROR = 0.05
"""In m/s. No spectrograph does better, so smaller errors are in km/s."""
_LEAST_SCATTER = 0.3
"""In m/s. The same for the velocities themselves, where they have no errors."""
_LONGEST_SURVEY = 40_000
"""In days. A longer span is in hours or seconds."""


def simulated() -> measurements.Measurements:
    random = np.random.default_rng(0)
    t, errors = np.sort(random.uniform(0, 400, 70)), random.uniform(1.5, 2.5, 70)
    instruments, orbit = np.where(t < 170, "old", "new"), parts.keplerian(200).function
    y = np.where(t < 170, -6.0, 3.0) + random.normal(0, np.hypot(errors, 1))
    for elements in [(11.4, 9, 0.1, 1, 2), (87, 14, 0.4, 4, 0.5)]:
        y += orbit(torch.from_numpy(t), *torch.tensor(elements, dtype=torch.float64)).numpy()
    names = "time (d)", "velocity (m/s)"
    return measurements.example(
        t, y, names, errors=errors, groups=instruments, x_unit="d", y_unit="m/s"
    )


def physical(star_mass: float, time_unit: str = "d", velocity_unit: str = "m/s") -> dict[str, Any]:
    """Masses in Earth's and distances in au, for a planet far lighter than its star."""
    if isinstance(star_mass, bool | str) or not 0 < star_mass < math.inf:
        raise ConfigError(f"model.star_mass={star_mass} will not do. Give it in solar masses.")
    star = GM_SUN * star_mass
    seconds, metres_per_second = units.ratio(time_unit, "s"), units.ratio(velocity_unit, "m/s")

    def radius(period: np.ndarray) -> np.ndarray:
        return np.cbrt(star * (period * seconds / (2 * math.pi)) ** 2)

    def mass(period: np.ndarray, amplitude: np.ndarray, eccentricity: np.ndarray) -> np.ndarray:
        speed = amplitude * metres_per_second
        return speed * np.sqrt(star * radius(period) * (1 - eccentricity**2)) / GM_EARTH

    return {"minimum_mass": mass, "semi_major_axis": lambda period: radius(period) / constants.au}


def unit_of(
    choices: Choices, what: str, given: str | None, stated: str | None, usual: str, doubt: str
) -> str:
    """The unit of `what`. If none is known and there is no `doubt`, it is the `usual` one."""
    key, unit = f"{what}_unit", stated if given is None else str(given)
    options = "d, h, min, s or yr" if what == "time" else "m/s, km/s or cm/s"
    if unit is None and doubt:
        raise DataError(
            f"The {what} states no unit, and {doubt}. The masses depend on it, so set "
            f"model.{key} to {options}, or put the unit in the column's name."
        )
    if unit is not None and units.ratio(unit, usual) is None:
        raise (DataError if given is None else ConfigError)(
            f"{unit!r} is not a unit of {what}. Check data.columns, or set model.{key} to "
            f"{options}."
        )
    size = units.ratio(unit or usual, usual)
    spelt = next((u for u in re.split(", | or ", options) if units.ratio(u, usual) == size), unit)
    origin = "assumed, since the data state none" if unit is None else "of the data"
    choices.note(key, spelt, f"{origin}; for minimum_mass and semi_major_axis")
    return unit or usual


def velocity_doubt(points: measurements.Measurements) -> str:
    """Why the velocities of some instrument cannot be in m/s, if they cannot."""
    groups = np.zeros(len(points.y)) if points.groups is None else points.groups
    for label in sorted(set(groups)):
        own = groups == label
        whose = "its" if len(set(groups)) == 1 else f"instrument {label}'s"
        if points.errors is not None and (error := np.median(points.errors[own])) < _FINEST_ERROR:
            return f"{whose} errors of {error:.2g} are too small for m/s"
    if points.errors is None and (scatter := points.y.std()) < _LEAST_SCATTER:
        return f"its scatter of {scatter:.2g} is too small for m/s"
    return ""


def eccentricities(choices: Choices, given: Pair) -> Any:
    """By default close to Kipping's (2013) fit to the known orbits, but finite at zero."""
    if given is None:
        choices.note("eccentricity", "null", "Beta(1, 3); [low,high] is uniform")
        return Beta(*torch.tensor([1.0, 3.0], dtype=torch.float64))
    ends = choices.bounds("eccentricity", given, (0, 0.95), "uniform", -1e-300)
    if ends[1] >= 1:
        raise ConfigError("model.eccentricity must stay below 1.")
    return ends


def activity(points: measurements.Measurements) -> dict[str, np.ndarray]:
    """The indicators that vary, each about its instrument's median, which also fills its gaps."""
    groups, found = np.zeros(len(points.x)) if points.groups is None else points.groups, {}
    for name, values in points.indicators.items():
        centred = np.zeros_like(values)
        for label in set(groups):
            if (own := (groups == label) & np.isfinite(values)).any():
                centred[own] = values[own] - np.median(values[own])
        if centred.any():
            found[name] = centred / centred.std()
    return found


def build(
    data: Table | None = None,
    range: Pair = None,
    count: Any = 1,
    period: Pair = None,
    amplitude: Pair = None,
    eccentricity: Pair = None,
    background: int = 1,
    knots: int | None = None,
    noise: str = AUTO,
    sigma: Pair = None,
    indicators: bool = True,
    star_mass: float = 1,
    time_unit: str | None = None,
    velocity_unit: str | None = None,
) -> Model:
    points = (
        simulated() if data is None else measurements.read(data, ("time", "velocity"), INSTRUMENTS)
    )
    if time_unit is not None and "dates" not in points.about:
        points.may_be_days = units.ratio(str(time_unit), "d") == 1
    points = points.finished("Planets", range)
    t, groups, choices = points.x, points.groups, Choices(points)
    y, points.y = points.y, points.without_offsets()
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
    spread = choices.noise(
        noise or AUTO, sigma, scatter, (AUTO, "jitter", "level", "known", "student")
    )
    if spread is None:
        spread = Noises(choices, sigma, scatter).for_planets(2 * float(np.median(points.gaps)))
    trend, epoch = choices.background(background, knots), float(t[0] + points.span / 2)
    if indicators and (columns := activity(points)):
        choices.note("indicators", True, f"the velocities may follow {', '.join(columns)}")
        trend = parts.regressors(columns) + trend
    likelihood = SignalLikelihood(
        t,
        y,
        {"planet": parts.keplerian(epoch)},
        spread,
        background=trend if groups is None else parts.offsets(groups) + trend,
    )
    choices.note("star_mass", star_mass, "in solar masses")
    doubt = f"its span of {points.span:.3g} is too long for days from one origin"
    doubt = doubt if points.span > _LONGEST_SURVEY else ""
    derived = physical(
        star_mass,
        unit_of(choices, "time", time_unit, points.x_unit, "d", doubt),
        unit_of(choices, "velocity", velocity_unit, points.y_unit, "m/s", velocity_doubt(points)),
    )
    about = choices.about(leading=["period", "amplitude", "eccentricity"])
    about["notes"] += [
        f"anomaly is the mean anomaly at the time {epoch:.15g}.",
        "period and amplitude are in the data's units, minimum_mass in Earth masses and "
        "semi_major_axis in au.",
    ]
    return Model(planets, likelihood, derived={"planet": derived}, about=about)
