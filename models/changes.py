"""How many times does a series change its level, its slope or its spread?"""

from typing import Any

import numpy as np

from samsara_torch import FieldLikelihood, Layers, Model, Normal, SignalLikelihood, Table, parts
from samsara_torch.errors import ConfigError
from samsara_torch.models import measurements
from samsara_torch.models.choices import AUTO, Choices, Pair
from samsara_torch.models.noises import Noises


def simulated() -> measurements.Measurements:
    x = np.arange(1.0, 151)
    y = np.select([x < 40, x < 95], [10, 13], 11) + np.random.default_rng(0).normal(size=x.size)
    return measurements.example(x, y, ("week", "output"))


def build(
    data: Table | None = None,
    range: Pair = None,
    shape: str | None = None,
    count: Any = 1,
    position: Pair = None,
    level: Pair = None,
    jump: Pair = None,
    noise: str | None = None,
    sigma: Pair = None,
) -> Model:
    points = (simulated() if data is None else measurements.read(data)).finished("Changes", range)
    x, y, choices = points.x, points.y, Choices(points)
    # Whoever asks for one part of the rigid model gets all of it.
    rigid = shape not in (None, "any") or level is not None or noise not in (None, AUTO)
    shape, noise = shape or ("steps" if rigid else "any"), noise or ("level" if rigid else AUTO)
    linear = choices.among("shape", shape, {"any": False, "steps": False, "slopes": True})
    if (shape == "any") != (noise == AUTO) or (level if shape == "any" else jump) is not None:
        raise ConfigError(
            "model.shape=any goes with model.noise=auto, and has model.jump for model.level. The "
            "rigid model.shape=steps and slopes go with the other kinds of noise."
        )
    if linear and position is not None:
        raise ConfigError("Slopes run between the ends of the data. Use model.range instead.")
    if position is not None and "dates" in points.about:
        position = [None if np.isinf(end) else end for end in points.ends(position, "position")]
    axis, number = choices.uniform("position", position, x[0], x[-1]), choices.count(count)
    scatter = points.noise() if points.errors is None else float(np.median(points.errors))
    part = choices.noise(noise, sigma, scatter, (AUTO, "level", "known", "jitter"))
    if part is None:
        part = Noises(choices, sigma, scatter).for_changes(axis, jump, number)
        leading = ["position", "kind", "jump", "bend", "spread"]
        about = choices.about(on_x=["position"], leading=leading, hidden=["noise_factor"])
        about["notes"].append(
            "A change has a jump in level, a bend in slope, and a factor on the noise's spread. "
            "Its level is the one just after it."
        )
        return Model(
            [], SignalLikelihood(x, y, {}, part, background=parts.polynomial(x, 0)), about=about
        )
    choices.remedy = (
        "Leave out model.shape, model.noise and model.level, for a more flexible model."
    )
    low, high = choices.bounds("level", level, (y.min(), y.max()), "normal, 95% between", -np.inf)
    levels = {"level": Normal((low + high) / 2, (high - low) / 4)}
    changes = Layers("change", {"position": axis}, levels, number, linear=linear)
    about = choices.about(on_x=["position"], leading=["position", "level"])
    about["notes"].append("A change's level is the one that follows it; first_level is the first.")
    return Model(changes, FieldLikelihood(x, y, part), globals=changes.ends, about=about)
