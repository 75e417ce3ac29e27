"""A residual's match with every chirping sinusoid on a grid, by FFT."""

import math
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.model.placement import Placeable
from samsara_torch.model.state import State

_MOST_CELLS = 2**22
"""Bounds the memory of one chain's periodogram to 32 MiB."""
_OVERSAMPLING, _CHIRP_STEP = 3, 1.5
"""Cells per 1 / span of frequency, and their height in 1 / span^2: both lose a few % of the SNR."""
_GRID_CYCLES = 0.1
"""Uneven samples move to a grid whose step is this share of the shortest period."""


class ChirpGrid(Placeable):
    """Cells in chirp and in frequency at mid-time, where the two are nearly independent.

    `band` bounds the frequency at x = `epoch`.
    """

    def __init__(
        self,
        likelihood: SignalLikelihood,
        band: tuple[float, float],
        chirps: tuple[float, float] = (0, 0),
        epoch: float = 0.0,
    ) -> None:
        self.likelihood = likelihood
        self.x = x = likelihood.x - epoch
        start, span = float(x.min()), float(x.max() - x.min())
        self.middle = start + span / 2
        (low, high), (first, last) = band, chirps
        low, high = max(0.0, low + first * self.middle), high + last * self.middle

        # Uneven samples are moved to the nearest point of a fine grid: close enough for a proposal.
        step = span / (len(x) - 1)
        if (x.sort().values.diff() - step).abs().max() > 1e-3 * step:
            step = max(min(step, _GRID_CYCLES / high), 8 * span / _MOST_CELLS)
        self.grid = ((x - start) / step).round().long()
        self.length = next_fast_len(int(_OVERSAMPLING * span / step) + _OVERSAMPLING)
        self.width = 1 / (self.length * step)
        self.first_bin = round(low / self.width)
        self.bins = min(round(high / self.width) - self.first_bin + 1, _MOST_CELLS)
        self.rows = max(
            1, min(math.ceil((last - first) * span**2 / _CHIRP_STEP), _MOST_CELLS // self.bins)
        )
        self.first_chirp, self.chirp_width = first, (last - first) / self.rows
        bins = torch.arange(self.bins, device=x.device) + self.first_bin
        self.frequencies, self.aliases = bins.double() * self.width, bins % self.length
        self.chirps = (
            first + (torch.arange(self.rows, device=x.device).double() + 0.5) * self.chirp_width
        )
        self.recentre = torch.exp(2j * math.pi * self.frequencies * (span / 2))
        self.power = likelihood.noise.sine_power(self.frequencies).clamp(min=1e-300)

    @cached_property
    def _unchirp(self) -> Tensor:
        """[rows, n] what takes each row's chirp out of the data."""
        turn = torch.exp(-1j * math.pi * self.chirps[:, None] * (self.x - self.middle) ** 2)
        return turn.to(torch.complex64)

    def scan(self, state: State) -> tuple[Tensor, Tensor]:
        """Each chain's complex matched-filter SNR [C, cells], and its noise level [C]."""
        cache, noise = state.cache, self.likelihood.noise
        precision = geometry.precision(cache)
        level = (precision * noise.used).sum(1) / noise.used.sum()
        series = (
            noise.weigh(cache["residual"] * precision)
            .reshape(len(level), -1, len(self.grid))
            .sum(1)
        )
        series = (series / (level[:, None] * self.power.mean()).sqrt()).to(torch.complex64)
        gridded = series.new_zeros((len(level), self.rows, self.length))
        gridded.index_add_(2, self.grid, series[:, None] * self._unchirp)
        spectrum = torch.fft.fft(gridded).index_select(2, self.aliases)
        factor = self.recentre * (self.power.mean() / self.power).sqrt()
        return spectrum.mul_(factor.to(series.dtype)).flatten(1), level.sqrt()
