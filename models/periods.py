"""How many periods are in a series, evenly sampled or not?"""

import math
from typing import Any

import numpy as np
from scipy import fft, optimize

from samsara_torch import LogUniform, Model, SignalLikelihood, Species, Table, parts
from samsara_torch.models import measurements
from samsara_torch.models.choices import AUTO, Choices, Pair
from samsara_torch.models.noises import Noises
from samsara_torch.models.roles import FILTERS

_FAINTEST = 3.0
"""The SNR of the smallest amplitude. Fainter tones would be counted without being seen."""
_MOST_TONES = 20
"""Tones that are subtracted for a first estimate of the noise."""
_LONGEST_GRID = 2**21
"""Frequencies in the periodogram that finds them, which bounds its cost."""


def simulated() -> measurements.Measurements:
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 200, 150))
    y = 12 + np.cos(2 * np.pi * t / 17.3) + 0.5 * np.sin(2 * np.pi * t / 5.2)
    return measurements.example(t, y + random.normal(0, 0.4, t.size), ("time (d)", "brightness"))


def scatter_without_tones(t: np.ndarray, y: np.ndarray, shortest: float) -> float:
    """The noise that is left once a trend and the plain tones are fitted, loudest first.

    Neighbouring points would overstate it wherever a tone is faster than the sampling.
    """
    t, shortest = (t - t[0]) / np.ptp(t), shortest / float(np.ptp(t))
    step = max(shortest / 8, 4 / _LONGEST_GRID)
    cells, size = np.round(t / step).astype(int), fft.next_fast_len(math.ceil(4 / step))
    basis = np.column_stack([np.ones_like(t), t])

    def without(columns: np.ndarray, series: np.ndarray) -> np.ndarray:
        return series - columns @ np.linalg.lstsq(columns, series, rcond=None)[0]

    def wave(frequency: float) -> np.ndarray:
        return np.column_stack(
            [np.cos(2 * np.pi * frequency * t), np.sin(2 * np.pi * frequency * t)]
        )

    left, width = without(basis, y), 1 / (size * step)
    while basis.shape[1] < min(2 * _MOST_TONES, len(t) // 3):
        power = np.abs(fft.rfft(np.bincount(cells, left), size))[: round(1 / shortest / width) + 1]
        peak = width * (1 + power[1:].argmax())
        best = optimize.minimize_scalar(
            lambda shift, peak=peak, left=left: np.sum(without(wave(peak + shift), left) ** 2),
            bounds=(-width, width),
            options={"xatol": 1e-5},
        )
        if (
            len(t) / 2 * math.log(np.sum(left**2) / (best.fun or 1e-300))
            < math.log(1 / shortest) + 6
        ):
            break
        basis = np.column_stack([basis, wave(peak + best.x)])
        left = without(basis, y)
    return max(math.sqrt(np.sum(left**2) / (len(t) - basis.shape[1])), 1e-6 * float(np.ptp(y)))


def build(
    data: Table | None = None,
    range: Pair = None,
    count: Any = 1,
    period: Pair = None,
    amplitude: Pair = None,
    background: int = 1,
    knots: int | None = None,
    noise: str = AUTO,
    sigma: Pair = None,
) -> Model:
    points = simulated() if data is None else measurements.read(data, ("time", "value"), FILTERS)
    points = points.finished("Periods", range)
    t, choices = points.x, Choices(points)
    y, points.y = points.y, points.without_offsets()
    periods = choices.scale("period", period, points.shortest_period(0.1, 50_000), points.span)
    shortest, longest = float(periods.low), float(periods.high)
    scatter = scatter_without_tones(t, points.y, min(shortest, points.span / 2))
    if noise == AUTO:  # red noise and outliers are in that scatter, and hide no faint tone
        scatter = min(scatter, points.noise())
    least = scatter * min(1, _FAINTEST * math.sqrt(2 / len(t)))
    priors = {
        "frequency": LogUniform(1 / longest, 1 / shortest),
        "amplitude": choices.scale("amplitude", amplitude, least, float(np.ptp(points.y))),
        "phase": (0, 2 * math.pi),
    }
    tones = Species("tone", priors, choices.count(count), periodic=["phase"])
    epoch = float(t[0] + points.span / 2)
    spread = choices.noise(
        noise, sigma, scatter, (AUTO, "level", "known", "jitter", "student", "poisson")
    )
    trend = choices.background(background, knots, log=noise == "poisson")
    likelihood = SignalLikelihood(
        t,
        y,
        {"tone": parts.sinusoid(epoch)},
        Noises(choices, sigma, scatter).for_periods() if spread is None else spread,
        background=trend if points.groups is None else parts.offsets(points.groups) + trend,
    )
    rate = 1 / step if (step := points.step()) else math.inf
    leading = ["period", "amplitude", "phase", "harmonics"]
    about = choices.about(leading=leading, harmonics={"tone": rate})
    about["notes"].append(f"A tone is amplitude * cos(2 pi (x - {epoch:.15g}) / period + phase).")
    derived = {"tone": {"period": lambda frequency: 1 / frequency}}
    return Model(tones, likelihood, derived=derived, about=about)
