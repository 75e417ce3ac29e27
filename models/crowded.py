"""Many narrow, partly overlapping lines in a complex spectrum: a toy of the LISA global fit."""

import math

import numpy as np
import torch
from torch import Tensor

from samsara_torch import GeometricCount, LocalSignalLikelihood, Model, Society, Species, Template

BINS_PER_SOURCE = 2**18 / 1000
"""The density of the sources: a thousand of them in 2^18 bins."""
WINDOW = 48
"""Bins that one line covers, beyond which it is negligible."""


def line(
    f: Tensor, log_amplitude: Tensor, frequency: Tensor, width: Tensor, phase: Tensor
) -> Tensor:
    """A Gaussian line; frequencies are counted in bins."""
    profile = (log_amplitude - 0.5 * ((f - frequency) / width) ** 2).exp()
    return torch.complex(profile * phase.cos(), profile * phase.sin())


def spectrum_model(values: np.ndarray) -> Model:
    """Unit noise per bin, so that the lines' SNRs run from 4.5 to 125."""
    bins = len(values)
    parameters = {
        "log_amplitude": (math.log(1.7), math.log(30)),
        "frequency": (0, bins - 1),
        "width": (2, 5),
        "phase": (0, 2 * math.pi),
    }
    species = Species(
        "line", parameters, GeometricCount(bins / BINS_PER_SOURCE), periodic=["phase"]
    )
    templates = {
        "line": Template(line, amplitude="log_amplitude", phase="phase", location="frequency")
    }
    return Model(species, LocalSignalLikelihood(np.arange(bins), values, templates, 1.0, WINDOW))


def inject(sources: int = 1000, seed: int = 0) -> tuple[np.ndarray, Society]:
    """A spectrum with sources from the prior, always at the same density, and those sources."""
    model = spectrum_model(np.zeros(round(sources * BINS_PER_SOURCE), dtype=complex))
    return model.simulate(model.draw(1, {"line": sources}, seed=2 * seed), seed=2 * seed + 1)


def build(sources: int = 1000, seed: int = 0) -> Model:
    return spectrum_model(inject(sources, seed)[0])
