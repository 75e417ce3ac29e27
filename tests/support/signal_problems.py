"""Small signal problems, faint enough for weighted draws from the prior to solve."""

import math
from functools import cache

import numpy as np
import torch
from torch.distributions import Gamma, LogNormal, Normal, Uniform

import samsara_torch as st
from samsara_torch import moves

X = np.linspace(0, 1, 12)
NOISE = np.random.default_rng(0).normal(size=(4, 12))


def bump(x, amplitude, center, width):
    return amplitude * (-0.5 * ((x - center) / width) ** 2).exp()


def wave(x, log_amplitude, log_frequency, chirp, phase):
    angle = 2 * math.pi * log_frequency.exp() * x + math.pi * chirp * x**2 + phase
    return log_amplitude.exp() * angle.cos()


def bump_species():
    parameters = {"amplitude": Gamma(3.0, 3.0), "center": (0, 1), "width": (0.1, 0.3)}
    return st.Species("bump", parameters, st.PoissonCount(1.5, maximum=5))


@cache
def bumps():
    data = 2.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0]
    templates = {"bump": st.Template(bump, amplitude="amplitude")}
    return st.Model(bump_species(), st.SignalLikelihood(X, data, templates, sigma=1.0))


@cache
def bumps_on_a_slope():
    """The background is not linear in its globals, one of which is in the noise too."""
    likelihood = st.SignalLikelihood(
        X,
        1 + 1.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0],
        {"bump": bump},
        sigma=lambda noise, decay: noise * (1 + 0.2 * decay),
        background=lambda x, level, decay: level * (-decay * x).exp(),
    )
    priors = {"level": Normal(0.8, 0.7), "decay": (0, 2), "noise": LogNormal(0.0, 0.3)}
    return st.Model(bump_species(), likelihood, globals=priors)


@cache
def waves():
    parameters = {
        "log_amplitude": (-1.5, 0.5),
        "log_frequency": (0, 1.2),
        "chirp": (0.1, 3),
        "phase": (0, 2 * math.pi),
    }
    species = st.Species("wave", parameters, st.PoissonCount(1.5, maximum=5), periodic=["phase"])
    template = st.Template(wave, "log_amplitude", "log_frequency", "chirp", "phase")
    x = 0.3 + X + 0.02 * NOISE[1]
    data = 1.2 * np.cos(2 * math.pi * 2.3 * x + 0.2) + NOISE[0]
    return st.Model(species, st.SignalLikelihood(x, data, {"wave": template}, sigma=1.0))


@cache
def lines():
    def line(x, amplitude, center, phase):
        return torch.polar(amplitude * (-0.5 * (x - center) ** 2).exp(), phase)

    parameters = {"amplitude": Gamma(4.0, 6.0), "center": (-1, 30), "phase": (0, 2 * math.pi)}
    species = st.Species("line", parameters, st.PoissonCount(2.5, maximum=8), periodic=["phase"])
    x = np.arange(30) + 0.2 * NOISE.ravel()[:30]
    data = NOISE.ravel()[:30] + 0.7j * NOISE.ravel()[-30:]
    templates = {"line": st.Template(line, amplitude="amplitude", phase="phase", location="center")}
    return st.Model(
        species, st.LocalSignalLikelihood(x, data, templates, np.linspace(1, 1.5, 30), 4)
    )


def _field(data, amplitudes, widths, count):
    def line(x, log_amplitude, center, width, phase):
        return torch.polar((log_amplitude - 0.5 * ((x - center) / width) ** 2).exp(), phase)

    parameters = {
        "log_amplitude": tuple(map(math.log, amplitudes)),
        "center": (0, len(data) - 1),
        "width": st.LogUniform(*widths),
        "phase": (0, 2 * math.pi),
    }
    species = st.Species("line", parameters, count, periodic=["phase"])
    template = st.Template(line, amplitude="log_amplitude", phase="phase", location="center")
    x = np.arange(len(data))
    return st.Model(species, st.LocalSignalLikelihood(x, data, {"line": template}, 1.0, 8))


def _spectrum(size, *lines):
    x, noise = np.arange(size), NOISE.ravel()[:size] + 1j * NOISE.ravel()[-size:]
    return 0.5 * noise + sum(height * np.exp(-0.5 * (x - at) ** 2) for height, at in lines)


@cache
def crowd(dense=False):
    """Lines with a floor on their amplitude and a width of any scale, in several blocks; or
    `dense`, with more of them in a block than it can set free."""
    if dense:
        return _field(_spectrum(10), (0.1, 0.3), (0.1, 1.2), st.PoissonCount(8, maximum=24))
    count = st.GeometricCount(1.5, maximum=6)
    return _field(_spectrum(22, (1.5j, 6.3)), (1 / 3, 1), (0.1, 1.2), count)


@cache
def loud_blend():
    """Too loud for weighted draws, so that the data pull a line when its neighbour changes."""
    data = _spectrum(10, (3j, 4.0), (2.5j, 5.2))
    return _field(data, (0.7, 6), (0.6, 1.4), st.PoissonCount(1.5, 1, 3))


@cache
def orbits():
    """Tones as another user might write them: a distance, a period, degrees, and late times."""

    def orbit(x, distance, period, angle):
        return (2 * math.pi * x / period + angle.deg2rad()).sin() / distance

    parameters = {"distance": (0.7, 4), "period": (0.25, 1), "angle": (0, 360)}
    species = st.Species("orbit", parameters, st.PoissonCount(1.5, maximum=5), periodic=["angle"])
    x = 3 + X + 0.02 * NOISE[1]
    data = 1.2 * np.cos(2 * math.pi * 2.3 * x + 0.2) + NOISE[0]
    return st.Model(species, st.SignalLikelihood(x, data, {"orbit": orbit}, sigma=1.0))


@cache
def ring():
    """A bump at the seam of an angle that is part of its shape."""

    def bump_on_a_ring(x, amplitude, center):
        return amplitude * (3 * ((2 * math.pi * x - center).cos() - 1)).exp()

    parameters = {"amplitude": Gamma(3.0, 3.0), "center": (0, 2 * math.pi)}
    species = st.Species("bump", parameters, st.PoissonCount(1.5, maximum=5), periodic=["center"])
    data = 2 * np.exp(3 * (np.cos(2 * math.pi * X) - 1)) + NOISE[0]
    return st.Model(species, st.SignalLikelihood(X, data, {"bump": bump_on_a_ring}, sigma=1.0))


@cache
def capped():
    """The amplitudes' range moves with a global parameter, and often leaves out a typical one."""
    parameters = {"amplitude": lambda top: Uniform(0 * top, top), "center": (0, 1)}
    species = st.Species("bump", parameters | {"width": (0.1, 0.3)}, st.PoissonCount(1.5, 0, 5))
    data = 1.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0]
    likelihood = st.SignalLikelihood(X, data, {"bump": bump}, sigma=1.0)
    return st.Model(species, likelihood, globals={"top": (0.3, 2.5)})


def jumping(model, move=None):
    """The model with a `BlockJump`, beside births that are too rare to hide its bias."""
    name = [*model.species][-1]
    return model, moves.PriorBirth(rate=0.1), {name: move or moves.BlockJump()}


@cache
def bumps_with_outliers():
    """Student's noise, with a jitter for each of two groups."""
    data = 2.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0] + 6 * (np.arange(12) == 9)
    scale = st.parts.jitter(np.linspace(0.7, 1, 12), (0, 1), np.arange(12) % 2)
    likelihood = st.SignalLikelihood(X, data, {"bump": bump}, st.parts.student_t(scale, 3))
    return st.Model(bump_species(), likelihood)


@cache
def outliers_on_a_slope():
    data = 2.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0] + 6 * (np.arange(12) == 9)
    background = st.parts.polynomial(X, 1, Normal(0.0, 0.7))
    noise = st.parts.student_t(st.parts.unknown_level((0.6, 1.2)), 2)
    likelihood = st.SignalLikelihood(X, data, {"bump": bump}, noise, background=background)
    return st.Model(bump_species(), likelihood)


@cache
def counted_bumps():
    counts, level = [0, 1, 3, 2, 6, 4, 3, 0, 1, 0, 2, 1], Normal(0.0, 0.5)
    background = st.parts.polynomial(X, 1, level, log=True)
    likelihood = st.SignalLikelihood(
        X, counts, {"bump": bump}, st.parts.poisson(), background=background
    )
    return st.Model(bump_species(), likelihood)


@cache
def tones_on_a_trend():
    """The trend and two offsets are integrated out, under noise of an unknown level."""
    priors = {"amplitude": (0.2, 1.6), "frequency": (1, 3.3), "phase": (0, 2 * math.pi)}
    species = st.Species("tone", priors, st.PoissonCount(1.5, maximum=5), periodic=["phase"])
    x, groups = 50 + X + 0.02 * NOISE[1], np.arange(12) % 2
    likelihood = st.SignalLikelihood(
        x,
        1.2 * np.cos(2 * math.pi * 2.3 * x) + NOISE[0] + 3 * x + 5 * groups,
        {"tone": st.parts.sinusoid(50.3)},
        st.parts.unknown_level(LogNormal(0.0, 0.3), np.linspace(1, 1.5, 12)),
        background=st.parts.polynomial(x, 1) + st.parts.offsets(groups),
    )
    return st.Model(species, likelihood)


def lines_in_summed_noise():
    """Most parts of a noise at once, with both of its species."""
    parts, x, size = st.parts, np.arange(12.0), st.LogUniform(0.3, 2)
    y = np.random.default_rng(0).normal(size=12).clip(max=1)
    few = st.PoissonCount(0.7, maximum=2)
    varying = parts.unknown_level(size) + parts.red_noise(size, 2)
    noise = parts.changes(varying, (0, 11), 1, 0.3, 0.2, 2, few) + parts.outliers((1, 4), few)
    noise += parts.misfit(0.3, 1) + parts.clipped(high=1)
    line, flat = {"line": parts.gaussian()}, parts.polynomial(x, 0)
    species = st.Species("line", {"height": (0.5, 2), "center": (0, 11), "width": (1, 3)}, few)
    return st.Model(species, st.SignalLikelihood(x, y, line, noise, background=flat))
