"""A residual's match with every chirping sinusoid on a grid, by FFT."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.filters.base import MatchedFilter, typical
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.model.coordinates import Warp
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species

_MOST_CELLS = 2**22
"""Cells in one periodogram, which then take 32 MiB."""
_MOST_TRANSFORMED = 2**24
"""Points in its FFTs, which cover all frequencies however narrow the prior is: 128 MiB."""
_OVERSAMPLING = 3
"""Cells per 1 / duration of frequency, which loses a few per cent of the SNR."""
_CHIRP_STEP = 1.5
"""The chirp step in 1 / duration^2, which loses about as much."""
_GRID_CYCLES = 0.1
"""Uneven samples move to a grid whose step is this share of the shortest period."""
_PROBES = 8
"""Individuals from the prior that show whether a template is a sinusoid."""
_NUDGE = 0.1
"""The step, in resolutions, that measures the slope of a probe's phase."""
_COHERENT = 0.7
"""The least match with a pure sinusoid. Peaks are then fitted with the real template."""


class Tones(NamedTuple):
    """The sinusoids that a species' templates are close to."""

    frequencies: tuple[float, float]  # their range at x = epoch
    chirps: tuple[float, float]
    epoch: float
    amplitudes: bool  # whether the species' amplitude is that of the sinusoid
    individuals: Callable[[Tensor, Tensor], Tensor]  # [n, P] from frequencies and chirps [n]


def _is_series(model: Model) -> bool:
    likelihood = likelihood_of(model)
    return (
        likelihood.x.ndim == 1 and len(likelihood.x.unique()) > 1 and not likelihood.noise.complex
    )


def declared(model: Model, species: Species) -> Tones | None:
    """The tones of a `Template` that names an amplitude, a frequency and a phase."""
    template = likelihood_of(model).signal_term(species.name).template
    named = template.frequency and len(chart_of(model, species).linear) == 2
    if not (named and _is_series(model) and species.limits.isfinite().all()):
        return None
    roles = [name for name in (template.frequency, template.chirp) if name]

    def bounds(name: str) -> tuple[float, float]:
        low, high = Warp.named(name).forward(species.limits[:, species.names.index(name)]).tolist()
        return low, high

    def individuals(*given: Tensor) -> Tensor:
        values = species.example.repeat(len(given[0]), 1)
        for name, value in zip(roles, given, strict=False):
            values[:, species.names.index(name)] = Warp.named(name).inverse(value)
        return values

    chirps = bounds(template.chirp) if template.chirp else (0.0, 0.0)
    return Tones(bounds(roles[0]), chirps, template.epoch, True, individuals)


def detected(model: Model, species: Species) -> Tones | None:
    """The tones of a template whose `chart.axis` turns out to be a frequency."""
    likelihood, chart = likelihood_of(model), chart_of(model, species)
    if len(chart.linear) < 2 or not _is_series(model) or len(likelihood.noise.shape) > 1:
        return None
    x, axis, usual = likelihood.x, chart.axis, typical(model)
    shapes = chart.shapes(chart.draws[:_PROBES]).repeat(2, 1, 1)
    shapes[1, :, axis] += (step := _NUDGE * chart.shape_widths[axis])
    units = chart.subspace.units(chart.with_shapes(species.example, shapes)).flatten(0, 2)[None]
    units = units.where(species.supports(units, usual)[..., None], species.example)
    raw = likelihood.signal_term(species.name).raw(list(units.unbind(2)), usual.globals)[0]
    here, there = torch.complex(raw[0::2], raw[1::2]).chunk(2)
    turned, centred = (there * here.conj()).angle(), x - x.mean()
    scale = float((turned @ centred / centred.square().sum()).median() / (2 * math.pi * step))
    pure = torch.exp(-2j * math.pi * scale * shapes[0, :, axis, None] * centred)
    if not ((here * pure).sum(1).abs() / here.norm(dim=1)).median() > _COHERENT * len(x) ** 0.5:
        return None
    # The coordinate and the template's phase may each have either sign.
    scale = math.copysign(scale, float(shapes[0, :, axis].median()))
    low, high = sorted((scale * chart.extent[:, axis]).tolist())

    def individuals(frequency: Tensor, _: Tensor) -> Tensor:
        shapes = chart.shapes(species.example).repeat(len(frequency), 1)
        shapes[:, axis] = frequency / scale
        return chart.with_shapes(species.example, shapes)

    return Tones((low, high), (0.0, 0.0), 0.0, False, individuals)


class Periodogram(MatchedFilter):
    """Cells in chirp and in frequency at mid-time, where the two are nearly independent."""

    def __init__(self, model: Model, species: Species, tones: Tones) -> None:
        super().__init__(model, species)
        self.tones, x = tones, self.likelihood.x - tones.epoch
        start, duration = float(x.min()), float(x.max() - x.min())
        self.middle = start + duration / 2
        (low, high), (first, last) = tones.frequencies, tones.chirps
        low, high = max(0.0, low + first * self.middle), high + last * self.middle

        # Uneven samples are moved to the nearest point of a fine grid: close enough for a proposal.
        step = duration / (len(x) - 1)
        if (x.sort().values.diff() - step).abs().max() > 1e-3 * step:
            step = max(min(step, _GRID_CYCLES / high), 8 * duration / _MOST_CELLS)
        self.grid = ((x - start) / step).round().long()
        self.length = next_fast_len(int(_OVERSAMPLING * duration / step) + _OVERSAMPLING)
        width = 1 / (self.length * step)
        lowest = round(low / width)
        needed = round(high / width) - lowest + 1
        bins = torch.arange(min(needed, _MOST_CELLS), device=x.device)
        self.frequencies, self.aliases = (
            (bins + lowest).double() * width,
            (bins + lowest) % self.length,
        )
        wanted = max(1, math.ceil((last - first) * duration**2 / _CHIRP_STEP))
        rows = max(1, min(wanted, _MOST_CELLS // len(bins), _MOST_TRANSFORMED // self.length))
        self.chirps = first + (torch.arange(rows).to(x) + 0.5) * (last - first) / rows
        self.size = rows * len(bins)
        self.coverage = self.size / (wanted * needed)
        turn = torch.exp(-1j * math.pi * self.chirps[:, None] * (x - self.middle) ** 2)
        self.unchirp = turn.to(torch.complex64)
        norms = self.likelihood.noise.sine_power(self.frequencies).clamp(min=1e-300).sqrt()
        self.usual_norm = norms.mean()  # taken out first, to stay within single precision
        self.correction = (self.usual_norm / norms).float()
        self.unit_norms = (abs(self.chart.subspace.unit) * norms).float()
        if self.coloured:
            self.match_probes(
                tones.individuals(self.frequencies.clamp(min=width), 0 * self.frequencies + last)
            )

    def _best(self, series: Tensor, relative: Tensor, number: int) -> tuple[Tensor, Tensor]:
        weighed = self.likelihood.noise.weigh(series[None]).reshape(-1, len(self.grid)).sum(0)
        gridded = self.unchirp.new_zeros((len(self.chirps), self.length))
        gridded.index_add_(1, self.grid, (weighed / self.usual_norm).float() * self.unchirp)
        spectrum = torch.fft.fft(gridded).index_select(1, self.aliases)
        snr, norms = spectrum.real.square().add_(spectrum.imag.square()), self.norms_of(relative)
        snr = snr.sqrt_().mul_(self.correction / norms)
        if self.tones.amplitudes:
            gain = self.chart.subspace.gain(snr[..., None], self.unit_norms * norms)
        else:
            gain = snr.square() / 2
        gain, cell = gain.flatten().topk(number)
        chirp = self.chirps[cell // len(self.frequencies)]
        frequency = self.frequencies[cell % len(self.frequencies)] - chirp * self.middle
        return self.tones.individuals(frequency, chirp), gain.to(series.dtype)
