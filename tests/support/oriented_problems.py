"""Small problems whose templates leave torch, or mix a few fixed series."""

import math
from functools import cache
from unittest import mock

import numpy as np
import torch
from signal_problems import NOISE, X, bump_species

import samsara_torch as st
from samsara_torch.families.signals.analysis import orientation

TURN = 2 * math.pi


def numpy_bump(x, amplitude, center, width):
    """It fails where it is tall and narrow, and returns only its window."""
    if np.ndim(center) == 0 and amplitude * 0.2 > width:
        return None
    first = np.floor(11 * np.asarray(center)).astype(int) - 3
    near = (first[..., None] + np.arange(8)) / 11 - np.asarray(center)[..., None]
    window = np.asarray(amplitude)[..., None] * np.exp(-0.5 * (near.T / width).T ** 2)
    return first, np.where(np.asarray(amplitude * 0.2 > width)[..., None], np.nan, window)


@cache
def numpy_bumps(batched=True, function=numpy_bump):
    data = 2.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0]
    templates = {"bump": st.NumpyTemplate(function, batched=batched)}
    return st.Model(bump_species(), st.SignalLikelihood(X, data, templates, sigma=1.0))


def polarised(x, log_amplitude, center, width, tilt, angle, phase):
    """A line of any elliptical polarisation, seen by two antennas that are not alike."""
    offset = (x - center) / width
    line = torch.polar((log_amplitude - offset**2 / 2).exp(), phase + offset)
    plus, cross, cos, sin = (1 + tilt**2) / 2, 1j * tilt, (2 * angle).cos(), (2 * angle).sin()
    first, second = plus * cos - cross * sin, plus * sin + cross * cos
    return line * torch.cat([first + 0.4 * offset * second, 0.7 * second + 0 * offset], 2)


def polarised_species(low, high, end, count):
    parameters = {
        "log_amplitude": (low, high),
        "center": (0, end),
        "width": (1.5, 3),
        "tilt": st.TruncatedNormal(0.3, 1, -1, 1),
        "angle": (0, math.pi),
        "phase": (0, TURN),
    }
    return st.Species("line", parameters, count, periodic=["angle", "phase"])


@cache
def polarised_lines():
    """Faint, and with coarse cells, which are cheap and make any error in their density plain."""
    x, species = np.arange(12.0), polarised_species(-1.5, 0.3, 11, st.PoissonCount(1.5, maximum=5))
    data = (NOISE[:2] + 1j * NOISE[2:]) / 2**0.5 + np.exp(1j * (x - 4) / 2 - (x - 4) ** 2 / 8)
    model = st.Model(species, st.SignalLikelihood(x, data, {"line": polarised}, sigma=1.3))
    with mock.patch.dict(orientation._SIDES, {2: 8}):
        model.chart("line")
    return model
