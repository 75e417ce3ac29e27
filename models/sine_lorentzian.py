"""The paper's overlapping signals: chirping sines and Lorentzians in white noise."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch import Model, SignalLikelihood, Society, Species, Table, Template
from samsara_torch.errors import ConfigError
from samsara_torch.models import measurements

# The paper's sampling times and noise.
TIMES = 500.0 * np.arange(6312)
SIGMA = math.sqrt(1e-45)


def chirping_sine(
    t: Tensor,
    log_amplitude: Tensor,
    log_frequency: Tensor,
    log_frequency_derivative: Tensor,
    phase: Tensor,
) -> Tensor:
    rate = torch.addcmul(
        2 * math.pi * log_frequency.exp(), math.pi * log_frequency_derivative.exp(), t
    )
    return log_amplitude.exp() * torch.addcmul(phase, rate, t).cos()


def lorentzian(t: Tensor, amplitude: Tensor, width: Tensor, center: Tensor) -> Tensor:
    offset = t - center
    return amplitude * width**2 / torch.addcmul(width**2, offset, offset)


TEMPLATES = {
    "sine": Template(
        chirping_sine,
        amplitude="log_amplitude",
        frequency="log_frequency",
        chirp="log_frequency_derivative",
        phase="phase",
    ),
    "lor": Template(lorentzian, amplitude="amplitude"),
}


def series_model(
    sine: Species,
    lor: Species,
    values: np.ndarray | None,
    times: np.ndarray = TIMES,
    notes: Sequence[str] = (),
) -> Model:
    likelihood = SignalLikelihood(times, values, TEMPLATES, SIGMA)
    return Model([sine, lor], likelihood, about={"notes": notes or None})


def inject(
    sine: Species,
    lor: Species,
    seed: int = 0,
    sines: int = 15,
    lorentzians: int = 5,
    noise: bool = True,
) -> tuple[np.ndarray, Society]:
    """Data with sources drawn from the prior, and those sources."""
    model = series_model(sine, lor, None)
    truth = model.draw(1, {"sine": sines, "lor": lorentzians}, seed=2 * seed)
    return model.simulate(truth, noise=noise, seed=2 * seed + 1)


def build(
    sine: Species,
    lor: Species,
    injection: Mapping[str, Any] | None = None,
    data: Table | None = None,
) -> Model:
    given = {key: value for key, value in (injection or {}).items() if value is not None}
    if data is None:
        return series_model(sine, lor, inject(sine, lor, **given)[0])
    if given:
        raise ConfigError("model.injection has no effect with data.path; drop one of them.")
    (times, values), notes = measurements.selected(data, {"time": "s", "value": None})
    return series_model(sine, lor, values, times, notes)
