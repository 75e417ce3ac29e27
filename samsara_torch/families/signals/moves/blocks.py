"""The blocks of the compiled walk, and how often warm-up has each of them visited.

The chart's longest axis is cut into cells. A block is a run of cells, and one begins at every cell,
so each source is near the middle of some block. If templates touch all the data, a last block
covers the whole axis, for sources that are far apart and yet alike, such as aliases.

Shapes: B blocks, n individuals.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.moves.grid import Grid
from samsara_torch.model.chart import OVERLAP

Schedule = dict[str, Tensor]
"""Each [B]: the mean `visits` in an event, the `steps` in one, the share of those that are `plain`
births or deaths, and the `usual` count."""

CELLS = 4
"""In a block."""
_CELL = 2.0
"""In resolutions. A source then has a block that reaches three beyond it on each side."""
_MOST_CELLS = 2**19
"""Beyond this they grow, since each block takes memory."""
_ALONE = 0.6
"""Visits for each source. One that is sure and has no neighbour is renewed in a single visit."""
_DOUBT = 8.0
"""Visits for each unit of variance in a block's count, up to a variance of 1."""
_LAG = 100.0
"""And for each unit of it that lies between the chains, which is what holds a run up."""
_BLEND = 1.5
"""Visits for each source that has a close neighbour."""
_CLOSE = 0.8
"""In resolutions, the distance at which a source gets half of those."""
_FAINT = 1.0
"""Visits for each faint source that the grid expects."""
_UNLIKELY = 0.1
"""It is believed up to this many in a block. Likelier sources are seen in warm-up."""
_WHOLE = 1.0
"""Visits to the whole axis, on data of up to `_SHORT` numbers. On longer data there are fewer."""
_SHORT = 1000
_LEAKY = 0.02
"""If a source's squared matches with those of other blocks add up to this, as in uneven sampling,
the whole axis also gets as many visits as all the runs."""
_COMPARED = 2**22
"""The numbers in the templates from which that is measured."""
_STEPS = (10, 24, 3)
"""In a visit for a lone source; for a doubtful one, which may take several to find a way; and for
a faint one, which is only offered birth and death."""
_PLAIN = 0.95
"""The share of the last kind's steps that are plain."""
_MEMORY = 0.5
"""The share of its visits that a block keeps from one round to the next."""


class Blocks:
    """`edges` [B, 2] bound each block along the axis. The first `runs` are runs of cells."""

    def __init__(self, chart: SignalChart, numbers: int) -> None:
        """A template has this many `numbers`."""
        self.chart, self.numbers = chart, numbers
        self.low, high = chart.extent[:, chart.axis].tolist()
        self.cell = max(
            _CELL * float(chart.shape_widths[chart.axis]), (high - self.low) / _MOST_CELLS
        )
        self.runs = max(1, math.ceil((high - self.low) / self.cell) - CELLS + 1)
        first = torch.arange(self.runs, dtype=torch.float64)
        self.edges = self.low + self.cell * torch.stack([first, first + CELLS], 1)
        self.edges[0, 0], self.edges[-1, 1] = -math.inf, math.inf
        if chart.whole and self.runs > 1:
            self.edges = torch.cat([self.edges, self.edges.new_tensor([[-math.inf, math.inf]])])

    def cell_ranges(self, grid: Grid) -> Tensor:
        """The range [B, 2] of the `grid`'s cells that each block meets."""
        axis = self.chart.axis
        place = (self.edges - grid["low"][axis]) / grid["width"][axis]
        first = place[:, 0].floor().clamp(0, grid["cells"][axis] - 1)
        last = place[:, 1].ceil().clamp(max=grid["cells"][axis]).maximum(first + 1)
        return torch.stack([first, last], 1).long() * grid["stride"][axis]

    def schedule(
        self, old: Schedule | None, grid: Grid, values: Tensor, society: Tensor, frame: Frame
    ) -> Schedule:
        """For the individuals `values` [n, P] of a round, given the `society` [n] of each.

        A society's number, modulo that of the chains in `frame`, is its chain's.
        """
        chains = len(frame.chain)
        places, societies = self.chart.places(values), max(1, len(society.unique()))
        along = self.chart.shapes(values)[:, self.chart.axis].sub(self.low).div(self.cell)
        mean, variance = self._counts(along.floor().long(), society, societies)
        # What the chains' mean counts differ by, beyond the scatter of independent draws.
        each = max(1.0, societies / chains)
        lag = self._counts(along.floor().long(), society % chains, chains)[1] / each**2
        lag = (lag - variance / each).clamp(min=0)
        centred = (along - CELLS / 2).round().long().clamp(0, self.runs - 1)
        count, crowding = len(values) / societies, _gaps(places, self.chart.axis, society) / _CLOSE
        own = centred.bincount(minlength=self.runs).to(along.dtype) / societies
        blends = _BLEND * centred.bincount(1 / (1 + crowding**4), self.runs) / societies
        expected = grid["cumulative"][self.cell_ranges(grid)[: self.runs]].diff()[:, 0]
        expected = expected.clamp(max=_UNLIKELY)
        # Several blocks see a source come and go, and the one that is centred on it gets the work.
        doubt = _DOUBT * (variance - expected).clamp(0, 1) + _LAG * lag.clamp(max=1)
        doubt = doubt * own / mean.clamp(min=1 / societies)
        reasons = torch.stack([_ALONE * own, blends + doubt, _FAINT * expected], 1)
        visits = reasons.sum(1)
        steps, plain = reasons @ along.new_tensor(_STEPS) / visits, _PLAIN * reasons[:, 2] / visits
        if len(self.edges) > self.runs:
            whole = _WHOLE + min(1.0, self._leakage(frame) / _LEAKY) * float(visits.sum())
            visits = pad(visits, (0, 1), value=whole * min(1.0, _SHORT / self.numbers) ** 2)
            steps, mean = pad(steps, (0, 1), value=_STEPS[1]), pad(mean, (0, 1), value=count)
            plain = pad(plain, (0, 1))
        visits = visits.maximum(_MEMORY * old["visits"]) if old else visits
        steps, usual = steps.round().long(), mean.round().long()
        return {"visits": visits, "steps": steps, "plain": plain, "usual": usual}

    def _leakage(self, frame: Frame) -> float:
        """The mean, over sources, of their summed squared matches with those of other blocks."""
        population = frame.society[frame.term.name]
        some = max(1, _COMPARED // (population.slots * self.numbers))
        frame = frame.rows(torch.arange(min(some, len(frame.chain))))
        slots = torch.arange(population.slots).expand(len(frame.chain), -1)
        along = self.chart.shapes(frame.members(slots))[..., self.chart.axis]
        far = (along[:, None] - along[..., None]).abs() > CELLS * self.cell / 2
        each = torch.nn.functional.normalize(frame.held(slots), dim=2)
        total = ((each @ each.mT).square() * far).sum()
        return float(total / population.count[frame.chain].sum().clamp(min=1))

    def _counts(self, cell: Tensor, society: Tensor, societies: int) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the count in each run, from each individual's `cell` [n]."""
        block = cell.clamp(0, self.runs + CELLS - 2)[:, None] - torch.arange(CELLS)
        keys = (society[:, None] * self.runs + block)[(block >= 0) & (block < self.runs)]
        keys, counts = keys.unique(return_counts=True)
        mean, squares = (
            (keys % self.runs).bincount(counts.double() ** power, self.runs) / societies
            for power in (1, 2)
        )
        return mean, (squares - mean.square()).clamp(min=0)


def _gaps(places: Tensor, axis: int, society: Tensor) -> Tensor:
    """The distance [n] along `axis` from each of `places` [n, D] to the next in its `society`."""
    order = places[:, axis].argsort(stable=True)
    order = order[society[order].argsort(stable=True)]
    apart = places[order, axis].diff().where(society[order].diff() == 0, 10 * OVERLAP)
    apart = pad(apart, (1, 1), value=10 * OVERLAP)
    return torch.empty_like(places[:, 0]).index_copy_(
        0, order, apart[1:].minimum(apart[:-1])[: len(order)]
    )
