"""The broad part of the mixture proposal: a histogram of shapes that follows a matched filter.

Most faint sources are each too improbable to be seen in warm-up. Yet together they hold much of the
count's variance, and one that only the prior proposes is seldom born and then lives for very long.

The histogram is joint along the chart's long axes, with the longest as outer index. Along each
short axis it follows the prior. Shapes: D coordinates of a shape, T cells, n points.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from samsara_torch.families.signals.filters.base import MatchedFilter, typical
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.model.arithmetic import product
from samsara_torch.proposals.base import categorical

Grid = dict[str, Tensor]
"""`low`, `width`, `cells` and `stride` [D] lay out the cells. `odds` [T] is about the expected
number of faint sources in each, and `cumulative` [T + 1] adds those up. `within` [D, BINS + 1] is
the cumulative distribution inside a cell."""

BINS = 16
"""Histogram bins inside a cell, along each axis."""
_FINEST = 0.5
"""A cell's side in resolutions. At an SNR of 4, a source's posterior is about as wide."""
_MOST_CELLS = 2**19
"""More would take long to fill in each round of warm-up."""
_POINTS_PER_CELL = 3
"""The filter's templates per cell. With fewer, some cells would get none."""
_LISTED = 8
"""Only the best one in this many templates counts. The rest gain under about 2 nats."""
_OCCAM = 2.0
"""A faint source's Occam penalty, in nats per linear parameter."""
_PEAK = 0.6
"""The side, in resolutions, of a box as large as a faint source's posterior."""
_SATURATION = 1.5
"""Odds are divided by (1 + odds) to this power. Above 1, so that sure sources, which have their own
components, get less than doubtful ones."""
_FLOOR = 0.1
"""The share of the births that go where the prior puts them, or evenly, whatever the data."""
_LEAST_ODDS = 0.1
"""The floor under the summed odds of all the cells."""


class GridFitter:
    """Fits the grid. Its layout is fixed through warm-up."""

    def __init__(self, matched: MatchedFilter) -> None:
        self.matched, self.chart = matched, (chart := matched.chart)
        long = chart.lengths > 1
        long[chart.axis] = True
        low, high = chart.extent
        cells = ((high - low) / chart.shape_widths / _FINEST).where(long, 1)
        most = min(_MOST_CELLS, matched.size / _POINTS_PER_CELL)
        excess = max(1.0, float(product(cells)) / most) ** (1 / int(long.sum()))
        cells = (cells / excess).ceil().where(long, 1)
        others = cells.clone()
        others[chart.axis] = 1
        stride = others.cumprod(0) / others
        stride[chart.axis] = product(others)
        place = ((chart.shapes(chart.draws) - low) / (high - low) * BINS).clamp(0, BINS - 1).long()
        counts = torch.nn.functional.one_hot(place, BINS).to(low.dtype).mean(0) + _FLOOR / BINS
        within = torch.nn.functional.pad(counts.where(~long[:, None], 1).cumsum(1), (1, 0))
        self.layout = {
            "low": low,
            "width": (high - low) / cells,
            "cells": cells.long(),
            "stride": stride.long(),
            "within": within / within[:, -1:],
        }
        self.long, self.size = long, int(product(cells))

    @cached_property
    def prior(self) -> Tensor:
        """Each cell's share [T] of the prior, judged at its middle."""
        chart, layout, species = self.chart, self.layout, self.chart.species
        index = torch.arange(self.size, device=self.long.device)[:, None]
        middles = (
            layout["low"] + (index // layout["stride"] % layout["cells"] + 0.5) * layout["width"]
        )
        shapes = middles.where(self.long, chart.shapes(species.example))
        values = chart.with_shapes(species.example, shapes)
        logs = species.prior.log_prob(values[None], typical(self.matched.model))[0]
        logs = (logs + chart.log_shape_stretch(values)).nan_to_num(-math.inf, -math.inf, -math.inf)
        # A cell on the prior's edge may have its middle outside.
        return torch.lerp(
            logs.softmax(0).nan_to_num(0), 1 / (0 * index[:, 0] + self.size).to(logs), _FLOOR
        )

    def fitted(self, frame: Frame, log_rate: float, old: Grid | None) -> Grid:
        """The grid for the residuals of `frame`, if one more source has log prior odds `log_rate`.

        Its odds are averaged with `old`'s.
        """
        chart, layout, total = self.chart, self.layout, torch.zeros_like(self.prior)
        filled = (_PEAK * chart.shape_widths / layout["width"]).clamp(max=1).where(self.long, 1)
        level = log_rate + float(filled.log().sum()) - _OCCAM * chart.subspace.size
        for row in torch.arange(len(frame.chain), device=total.device)[:, None]:
            listed = max(min(self.matched.size, 4096), self.matched.size // _LISTED)
            values, gain = (
                x[0] for x in self.matched.best(frame.rows(row), min(listed, _MOST_CELLS))
            )
            cell, _, inside = _locate(layout, chart.shapes(values))
            gain = gain.where(inside, -math.inf).nan_to_num(-math.inf)
            logs = torch.full_like(total, -math.inf).scatter_reduce(0, cell, gain, "amax")
            logs = logs + level + self.prior.log()
            total += (logs - _SATURATION * torch.nn.functional.softplus(logs)).exp().nan_to_num(0)
        # Where the filter expects next to nothing, it still knows the likeliest places.
        shares = torch.lerp((total / total.sum()).nan_to_num(0), self.prior, _FLOOR)
        odds = shares * max(float(total.sum()) / len(frame.chain), _LEAST_ODDS)
        odds = (odds + old["odds"]) / 2 if old else odds
        return layout | {
            "odds": odds,
            "cumulative": torch.nn.functional.pad(odds.cumsum(0), (1, 0)),
        }


def _locate(grid: Grid, shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The cell [n] of `shapes` [n, D], their bins [n, D] in it, and whether [n] they have one."""
    place = (shapes - grid["low"]) / grid["width"]
    inside = ((place >= 0) & (place < grid["cells"])).all(1)
    bins = (place.where(inside[:, None], 0) * BINS).long()
    return (bins // BINS * grid["stride"]).sum(1), bins % BINS, inside


def log_density(grid: Grid, shapes: Tensor) -> Tensor:
    """The log density [n] at `shapes` [n, D]."""
    cell, bins, inside = _locate(grid, shapes)
    within = grid["within"].diff().gather(1, bins.T).T * BINS / grid["width"]
    logs = (grid["odds"][cell] / grid["cumulative"][-1]).log() + within.log().sum(1)
    return logs.where(inside, -math.inf)


def draw(grid: Grid, uniform: Tensor) -> Tensor:
    """Shapes [n, D] from `uniform` [n, 2 D + 1] numbers."""
    cell = categorical(grid["cumulative"][1:], uniform[:, 0].contiguous())[:, None]
    first, second = uniform[:, 1:].chunk(2, 1)
    bins = categorical(grid["within"][:, 1:].contiguous(), first.T.contiguous()).T
    place = cell // grid["stride"] % grid["cells"] + (bins + second) / BINS
    return grid["low"] + grid["width"] * place
