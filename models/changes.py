"""How many times does a series change its level, or its slope?"""

from typing import Any

import numpy as np

from samsara_torch import FieldLikelihood, Layers, Model, Normal, Table
from samsara_torch.errors import ConfigError
from samsara_torch.models import measurements
from samsara_torch.models.choices import Choices, Pair


def simulated() -> measurements.Measurements:
    x = np.arange(1.0, 151)
    y = np.select([x < 40, x < 95], [10, 13], 11) + np.random.default_rng(0).normal(size=x.size)
    return measurements.example(x, y, ("week", "output"))


def build(
    data: Table | None = None,
    range: Pair = None,
    shape: str = "steps",
    count: Any = 1,
    position: Pair = None,
    level: Pair = None,
    noise: str = "level",
    sigma: Pair = None,
) -> Model:
    points = (simulated() if data is None else measurements.read(data)).finished("Changes", range)
    x, y, choices = points.x, points.y, Choices(points)
    linear = choices.among("shape", shape, {"steps": False, "slopes": True})
    if linear and position is not None:
        raise ConfigError("Slopes run between the ends of the data. Use model.range instead.")
    if position is not None and "dates" in points.about:
        position = [None if np.isinf(end) else end for end in points.ends(position, "position")]
    axis = {"position": choices.uniform("position", position, x[0], x[-1])}
    low, high = choices.bounds("level", level, (y.min(), y.max()), "normal, 95% between", -np.inf)
    levels = {"level": Normal((low + high) / 2, (high - low) / 4)}
    changes = Layers("change", axis, levels, choices.count(count), linear=linear)
    scatter = points.noise() if points.errors is None else float(np.median(points.errors))
    part = choices.noise(noise, sigma, scatter, ("level", "known", "jitter"))
    spread, shared = (part, {}) if noise == "known" else (part.sigma, part.priors)
    about = choices.about(on_x=["position"], leading=["position", "level"])
    about["notes"].append("A change's level is the one that follows it; first_level is the first.")
    return Model(
        changes, FieldLikelihood(x, y, spread), globals={**changes.ends, **shared}, about=about
    )
