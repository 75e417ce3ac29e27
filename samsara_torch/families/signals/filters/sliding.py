"""A bank of bases that slide along the data, for templates that have an orientation.

If one parameter only moves a template along the data, as a frequency does in a spectrum, one basis
serves all its values. So the bank covers just the other shape parameters, and grows until it
recovers draws from the prior. Shapes: n bases of L series, cut to W numbers; T shifts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.families.signals.filters.base import MatchedFilter, orthonormal
from samsara_torch.model.deadline import overdue
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species

_PROBES = 8
"""Draws from the prior that show whether a template slides."""
_TESTS = 48
"""Draws that show whether the bank is dense enough."""
_ALIKE = 0.95
"""A template slides if, once shifted, it has this share of its power in the true basis."""
_HALVINGS = 4
"""The most halvings of a range in which the template does not slide."""
_RECOVERED = 0.75
"""A test draw is recovered if some basis holds this share of its power."""
_MOSTLY = 0.9
"""The bank stops growing once it recovers this share of the tests."""
_CHUNK = 256
"""Bases made and matched at a time."""
_MOST_BASES = 2**15
"""Bases in the bank: each costs template calls."""
_MOST_NUMBERS = 2**27
"""Numbers in the bank: 512 MiB."""
_TAIL = 0.002
"""The share of the templates' mean power that is cut off at each end."""


@dataclass
class _Stretch:
    """A part of the sliding coordinate's range, within which templates keep their form."""

    low: float
    high: float
    slope: float  # data points per unit of the coordinate; 0 if nothing slides
    first: int = 0  # the window, in data points, of a template in the middle
    points: int = 0

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


class SlidingBank(MatchedFilter):
    def __init__(self, model: Model, species: Species) -> None:
        super().__init__(model, species)
        self.column = int(self.chart.shape[self.chart.axis])
        self.layout = self.likelihood.layout
        self.stretches = self._divided(*self._range(), 0)
        self.chunks: list[list[tuple[Tensor, Tensor]]] = []  # individuals and bases [n, L, W]
        self.shifts: list[Tensor] = []
        shares = [self._fill(stretch) for stretch in self.stretches]
        self.coverage = min(1.0, sum(shares) / len(shares) / _MOSTLY)
        self.size = _CHUNK * sum(
            len(chunks) * len(shifts)
            for chunks, shifts in zip(self.chunks, self.shifts, strict=True)
        )

    def _range(self) -> tuple[float, float]:
        """The sliding coordinate's extent, within the prior's bounds."""
        chart = self.chart
        low, high = chart.extent[:, chart.axis]
        if not chart.periods[self.column]:
            ends = chart.draws[:_TESTS].repeat(2, 1, 1)
            ends[..., self.column] = chart.species.limits[:, self.column, None]
            u = chart.forward(ends)[..., self.column]
            low, high = low.fmax(u.min()), high.fmin(u.max())
        return float(low), float(high)

    def _draw(self, size: int, at: Tensor | float) -> tuple[Tensor, dict[str, Tensor]]:
        """Individuals [size, 1, P] from the prior, `at` a sliding coordinate; and globals."""
        society = self.model.draw(size, dict.fromkeys(self.model.species, 1))
        return self._moved(society[self.term.name].values, at), society.globals

    def _moved(self, values: Tensor, at: Tensor | float) -> Tensor:
        """`values` [n, 1, P] with the sliding parameter alone changed, even in a sheared chart."""
        u, moved = self.chart.forward(values).clone(), values.clone()
        u[:, 0, self.column] = at
        moved[..., self.column] = self.chart.inverse(u)[..., self.column]
        return moved.clamp(*self.chart.species.limits)

    def _profile(self, series: Tensor) -> Tensor:
        """The share [B, points] of the power of `series` [B, m] at each point of the data."""
        power = series.square().unflatten(1, self.layout).sum((1, 3))
        return power / power.sum(1, keepdim=True)

    def _divided(self, low: float, high: float, depth: int) -> list[_Stretch]:
        middle, term = (low + high) / 2, self.term
        values, shared = self._draw(_PROBES, middle)
        here = term(values, shared)[:, 0]
        index = torch.arange(self.layout[1], dtype=here.dtype, device=here.device)
        start, distance, slope = self._profile(here) @ index, 0.3 * (high - low), 0.0
        for _ in range(2):  # the second time over whole points, where sampling has no effect
            there = term(self._moved(values, middle + distance), shared)[:, 0]
            slope = float((self._profile(there) @ index - start).nanmedian()) / distance
            if not abs(slope * distance) >= 1:
                return [_Stretch(low, high, 0)]
            distance = (points := round(slope * distance)) / slope
        kept = []
        for sign in (1, -1):
            moved = self._moved(values, middle + sign * distance)
            slid = here.unflatten(1, self.layout).roll(sign * points, 2).flatten(1)
            basis = orthonormal(self.basis(moved[:, 0], shared))
            kept.append((basis @ slid[..., None]).square().sum((1, 2)) / slid.square().sum(1))
        if torch.cat(kept).nanmedian() > _ALIKE:
            return [_Stretch(low, high, slope)]
        if depth == _HALVINGS:
            return [_Stretch(low, high, 0)]
        halves = (low, middle), (middle, high)
        return [x for half in halves for x in self._divided(*half, depth + 1)]

    def _fill(self, stretch: _Stretch) -> float:
        """Make the stretch's bases, and return the share of the tests that they recover."""
        chart = self.chart
        hop = max(1, int(abs(stretch.slope) * float(chart.widths[self.column])))

        def draw(size: int) -> tuple[Tensor, dict[str, Tensor]]:
            offsets = torch.rand(size, dtype=chart.spread.dtype, device=chart.spread.device) - 0.5
            length = hop / stretch.slope if stretch.slope else stretch.high - stretch.low
            return self._draw(size, stretch.middle + offsets * length)

        tests = self.term(*draw(_TESTS))[:, 0]
        below = self._profile(tests).nanmean(0).cumsum(0)
        stretch.first = min(int((below < _TAIL).sum()), len(below) - 1)
        stretch.points = max(1, int((below < 1 - _TAIL).sum()) + 1 - stretch.first)
        reach = int(abs(stretch.slope) * (stretch.high - stretch.low) / 2 / hop)
        self.shifts.append(hop * torch.arange(-reach, reach + 1, device=tests.device))
        near = self.shifts[-1][self.shifts[-1].abs() <= stretch.points // 8]
        tests = torch.nn.functional.normalize(tests, dim=1)
        windows = torch.stack([self._windows(test, stretch, near) for test in tests])
        best, seen = torch.zeros_like(windows[:, 0, 0]), tests.any(1)
        most = min(_MOST_BASES, _MOST_NUMBERS // windows.shape[2] // chart.subspace.size)
        self.chunks.append(chunks := [])
        while True:
            values, shared = draw(_CHUNK)
            basis = self.basis(values[:, 0], shared).unflatten(2, self.layout)
            basis = basis[:, :, :, stretch.first : stretch.first + stretch.points].flatten(2)
            chunks.append((values, orthonormal(basis).float()))
            best = best.maximum(
                _power(windows.flatten(0, 1), chunks[-1][1]).view(_TESTS, -1).amax(1)
            )
            share = float((best[seen] > _RECOVERED).double().mean().nan_to_num(1))
            if share >= _MOSTLY or len(chunks) * _CHUNK * len(self.stretches) >= most or overdue():
                return share

    def _windows(self, series: Tensor, stretch: _Stretch, shifts: Tensor) -> Tensor:
        """The parts [T, W] of `series` [m] that the bases meet at `shifts` [T]."""
        index = stretch.first + shifts[:, None] + torch.arange(stretch.points, device=shifts.device)
        inside = (index >= 0) & (index < self.layout[1])
        parts = series.float().view(self.layout)[:, index.where(inside, 0)] * inside[..., None]
        return parts.movedim(0, 1).flatten(1)

    def _best(self, series: Tensor, relative: Tensor, number: int) -> tuple[Tensor, Tensor]:
        gains, values, slides = [], [], []
        for stretch, shifts, chunks in zip(self.stretches, self.shifts, self.chunks, strict=True):
            windows, own = self._windows(series, stretch, shifts), torch.cat([x for x, _ in chunks])
            power = torch.cat([_power(windows, basis) for _, basis in chunks], 1)
            power, index = power.flatten().topk(min(number, power.numel()))
            gains.append(power / 2)
            values.append(own[index % len(own)])
            slides.append(shifts[index // len(own)].to(own.dtype) / (stretch.slope or 1))
        gain, index = torch.cat(gains).topk(number)
        best = torch.cat(values)[index]
        at = self.chart.forward(best)[:, 0, self.column] + torch.cat(slides)[index]
        return self._moved(best, at)[:, 0], gain


def _power(windows: Tensor, basis: Tensor) -> Tensor:
    """The power [T, n] of `windows` [T, W] in each orthonormal `basis` [n, L, W]."""
    products = (windows @ basis.movedim(1, 0).flatten(0, 1).T).square_()
    return products.unflatten(1, (basis.shape[1], -1)).sum(1)
