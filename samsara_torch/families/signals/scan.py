"""A bank of bases that slide along the data, for templates that have a `Span`.

If one parameter only moves a template along the data, as a frequency does in a spectrum, one basis
serves all its values. So the bank covers just the other shape parameters, and grows until it
recovers draws from the prior. Shapes: n bases of L series, cut to W numbers; T shifts.
"""

import math
import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.families.signals import bank, geometry
from samsara_torch.families.signals.chart import SignalChart, chart_of
from samsara_torch.families.signals.span_fit import Residual, regular
from samsara_torch.model.arithmetic import solve_lower
from samsara_torch.model.deadline import overdue
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.species import Species

_PROBES, _TESTS = 8, 48
"""Draws from the prior that show whether a template slides, and whether the bank is dense."""
_ALIKE, _HALVINGS = 0.95, 4
"""A template that has slid keeps this share of its power in the true basis. Where it does not, the
range is halved, at most so many times."""
_RECOVERED, _MOSTLY = 0.75, 0.9
"""The bank is dense once it recovers this share of the power of this share of the tests."""
_LOT, _MOST_BASES, _MOST_NUMBERS = 256, 2**15, 2**27
"""Bases made and matched at a time, and limits on the whole bank."""
_TAIL = 0.002
"""The share of the templates' mean power that is cut off at each end."""
_SHORTLIST = 512
"""Among which distinct peaks are sought."""

_scans: "weakref.WeakKeyDictionary[SignalChart, Scan]" = weakref.WeakKeyDictionary()


def scan_of(model: Model, species: Species) -> "Scan":
    """The one that the search and the moves share. It is the same for every seed."""
    chart = chart_of(model, species)
    if chart not in _scans:
        with seeded(0, chart.spread.device):
            _scans[chart] = Scan(model, species)
    return _scans[chart]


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


class Scan:
    """`coverage` is the share of the prior's templates that it recovers well."""

    def __init__(self, model: Model, species: Species) -> None:
        chart, noise = chart_of(model, species), geometry.likelihood_of(model).noise
        assert chart.span is not None
        self.span, self.column = chart.span, int(chart.shape[chart.axis])
        self.layout = (math.prod(noise.shape[:-1]), len(noise.axis), -1)
        self.stretches = self._divided(model, chart, *self._range(model, chart), 0)
        self.lots: list[list[tuple[Tensor, Tensor]]] = []  # individuals and their bases [n, L, W]
        self.shifts: list[Tensor] = []
        shares = [self._fill(model, chart, stretch) for stretch in self.stretches]
        self.coverage = min(1.0, sum(shares) / len(shares) / _MOSTLY)

    def _range(self, model: Model, chart: SignalChart) -> tuple[float, float]:
        """Of the sliding coordinate: that of a bank, within the prior's bounds."""
        low, high = (x[self.column] for x in bank.extent(model, chart.species)[:2])
        if not chart.periods[self.column]:
            ends = model.individuals(chart.species.name, _TESTS).repeat(2, 1, 1)
            ends[..., self.column] = chart.species.limits[:, self.column, None]
            u = chart.forward(ends)[..., self.column]
            low, high = low.fmax(u.min()), high.fmin(u.max())
        return float(low), float(high)

    def _draw(
        self, model: Model, chart: SignalChart, size: int, at: Tensor | float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Individuals [size, 1, P] from the prior, `at` a sliding coordinate; and globals."""
        society = model.draw(size, dict.fromkeys(model.species, 1))
        values = society[chart.species.name].values
        return self._moved(chart, values, at), society.globals

    def _moved(self, chart: SignalChart, values: Tensor, at: Tensor | float) -> Tensor:
        """`values` [n, 1, P] with the sliding parameter alone changed, whatever the shears."""
        u, moved = chart.forward(values).clone(), values.clone()
        u[:, 0, self.column] = at
        moved[..., self.column] = chart.inverse(u)[..., self.column]
        return moved.clamp(*chart.species.limits)

    def _profile(self, series: Tensor) -> Tensor:
        """The share [B, points] of the power of `series` [B, m] at each point of the data."""
        power = series.square().unflatten(1, self.layout).sum((1, 3))
        return power / power.sum(1, keepdim=True)

    def _divided(
        self, model: Model, chart: SignalChart, low: float, high: float, depth: int
    ) -> list[_Stretch]:
        middle, term = (low + high) / 2, self.span.term
        values, shared = self._draw(model, chart, _PROBES, middle)
        here = term(values, shared)[:, 0]
        index = torch.arange(self.layout[1], dtype=here.dtype, device=here.device)
        start, distance, slope = self._profile(here) @ index, 0.3 * (high - low), 0.0
        for _ in range(2):  # the second time over whole points, where sampling has no effect
            there = term(self._moved(chart, values, middle + distance), shared)[:, 0]
            slope = float((self._profile(there) @ index - start).nanmedian()) / distance
            if not abs(slope * distance) >= 1:
                return [_Stretch(low, high, 0)]
            distance = (points := round(slope * distance)) / slope
        kept = []
        for sign in (1, -1):
            moved = self._moved(chart, values, middle + sign * distance)
            slid = here.unflatten(1, self.layout).roll(sign * points, 2).flatten(1)
            basis = _orthonormal(self.span.basis(moved, shared)[:, 0])
            kept.append((basis @ slid[..., None]).square().sum((1, 2)) / slid.square().sum(1))
        if torch.cat(kept).nanmedian() > _ALIKE:
            return [_Stretch(low, high, slope)]
        if depth == _HALVINGS:
            return [_Stretch(low, high, 0)]
        halves = (low, middle), (middle, high)
        return [x for half in halves for x in self._divided(model, chart, *half, depth + 1)]

    def _fill(self, model: Model, chart: SignalChart, stretch: _Stretch) -> float:
        """Make the stretch's bases, and return the share of the tests that they recover."""
        hop = max(1, int(abs(stretch.slope) * float(chart.widths[self.column])))

        def draw(size: int) -> tuple[Tensor, dict[str, Tensor]]:
            offsets = torch.rand(size, dtype=chart.spread.dtype, device=chart.spread.device) - 0.5
            length = hop / stretch.slope if stretch.slope else stretch.high - stretch.low
            return self._draw(model, chart, size, stretch.middle + offsets * length)

        tests = self.span.term(*draw(_TESTS))[:, 0]
        below = self._profile(tests).nanmean(0).cumsum(0)
        stretch.first = min(int((below < _TAIL).sum()), len(below) - 1)
        stretch.points = max(1, int((below < 1 - _TAIL).sum()) + 1 - stretch.first)
        reach = int(abs(stretch.slope) * (stretch.high - stretch.low) / 2 / hop)
        self.shifts.append(hop * torch.arange(-reach, reach + 1, device=tests.device))
        near = self.shifts[-1][self.shifts[-1].abs() <= stretch.points // 8]
        tests = torch.nn.functional.normalize(tests, dim=1)
        windows = torch.stack([self._windows(test, stretch, near) for test in tests])
        best, seen = torch.zeros_like(windows[:, 0, 0]), tests.any(1)
        most = min(_MOST_BASES, _MOST_NUMBERS // windows.shape[2] // self.span.size)
        self.lots.append(lots := [])
        while True:
            values, shared = draw(_LOT)
            basis = self.span.basis(values, shared)[:, 0].unflatten(2, self.layout)
            basis = basis[:, :, :, stretch.first : stretch.first + stretch.points].flatten(2)
            lots.append((values, _orthonormal(basis).float()))
            best = best.maximum(_power(windows.flatten(0, 1), lots[-1][1]).view(_TESTS, -1).amax(1))
            share = float((best[seen] > _RECOVERED).double().mean().nan_to_num(1))
            if share >= _MOSTLY or len(lots) * _LOT * len(self.stretches) >= most or overdue():
                return share

    def _windows(self, series: Tensor, stretch: _Stretch, shifts: Tensor) -> Tensor:
        """The parts [T, W] of `series` [m] that the bases meet at `shifts` [T]."""
        index = stretch.first + shifts[:, None] + torch.arange(stretch.points, device=shifts.device)
        inside = (index >= 0) & (index < self.layout[1])
        parts = series.float().view(self.layout)[:, index.where(inside, 0)] * inside[..., None]
        return parts.movedim(0, 1).flatten(1)

    def gains(self, residual: Residual) -> tuple[Tensor, Tensor, Tensor]:
        """Every basis: its individual [n, P], what a shift adds to the sliding coordinate [n], and
        its gains [n, T]. The individual is at the middle shift, and one that is missing has -inf.
        """
        parts, most = [], max(map(len, self.shifts))
        for stretch, shifts, lots in zip(self.stretches, self.shifts, self.lots, strict=True):
            windows = self._windows(residual.series, stretch, shifts)
            step = float(shifts[1] - shifts[0]) / stretch.slope if len(shifts) > 1 else 0.0
            for values, basis in lots:
                ends = ((most - len(shifts)) // 2,) * 2
                gain = torch.nn.functional.pad(_power(windows, basis).T / 2, ends, value=-math.inf)
                parts.append((values[:, 0], torch.full_like(values[:, 0, 0], step), gain))
        values, steps, gains = (torch.cat(x) for x in zip(*parts, strict=True))
        return values, steps, gains

    def shortlist(self, residual: Residual, near: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Individuals [n, P] with the best shapes, of all or of those `near` [P]; their gains."""
        chart, found, gains, slides = residual.chart, [], [], []
        for stretch, shifts, lots in zip(self.stretches, self.shifts, self.lots, strict=True):
            if near is not None and stretch.slope:
                own = (chart.forward(near)[self.column] - stretch.middle) * stretch.slope
                shifts = shifts[(shifts - own).abs() <= stretch.points / 2]
            elif near is not None and len(self.stretches) > 1:
                apart = (chart.forward(near)[self.column] - stretch.middle).abs()
                shifts = shifts[: int(apart < 2 * (stretch.high - stretch.low))]
            windows = self._windows(residual.series, stretch, shifts)
            for values, basis in lots if len(shifts) else ():
                power = _power(windows, basis)
                # Each shift offers its best basis. With one shift, all the bases are offered.
                power, index = power.max(1, keepdim=True) if stretch.slope else power.sort(1)
                found.append(values[index.flatten()])
                gains.append(power.flatten() / 2)
                slides.append(shifts.repeat(index.shape[1]).to(values.dtype) / (stretch.slope or 1))
        if not found:
            return chart.species.example[None], chart.spread.new_zeros(1)
        gain, index = (every := torch.cat(gains)).topk(min(_SHORTLIST, len(every)))
        values = torch.cat(found)[index]
        at = chart.forward(values)[:, 0, self.column] + torch.cat(slides)[index]
        values = self._moved(chart, values, at)[:, 0]
        allowed = chart.species.supports(values[None], residual.society)[0]
        values = values.where(allowed[:, None], chart.species.example)
        return values, gain.to(values.dtype).where(allowed, 0)


def _orthonormal(basis: Tensor) -> Tensor:
    return solve_lower(regular(basis @ basis.mT), basis).nan_to_num_(0, 0, 0)


def _power(windows: Tensor, basis: Tensor) -> Tensor:
    """Of `windows` [T, W] in each orthonormal `basis` [n, L, W], [T, n]."""
    products = (windows @ basis.movedim(1, 0).flatten(0, 1).T).square_()
    return products.unflatten(1, (basis.shape[1], -1)).sum(1)
