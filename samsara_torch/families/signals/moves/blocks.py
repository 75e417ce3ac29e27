"""The blocks of the compiled walk, and how often warm-up has each of them visited.

The axis is `chart.axis`, the shape coordinate whose prior spans the most resolutions, such as a
frequency. It is cut into cells. A block is a run of cells, and one begins at every cell, so each
source is near the middle of some block. If templates touch all the data, a last block covers the
whole axis, for sources that are far apart and yet alike, such as aliases.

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
"""Per block [B]: mean `visits` per event, `steps` per visit, the share of `plain` steps (births or
deaths with no refit), the `usual` count, and about the mean count at times when it is `unusual`."""

CELLS = 4
"""Cells in a block."""
_CELL = 2.0
"""A cell's width in resolutions, so some block reaches three beyond a source on each side."""
_MOST_CELLS = 2**19
"""Beyond this the cells widen, since each block takes memory."""
_ALONE = 0.6
"""Visits per source. A single visit renews a secure, isolated one."""
_DOUBT = 8.0
"""Visits per unit of variance in a block's count, up to a variance of 1."""
_LAG = 100.0
"""Visits per unit of the count's variance between chains, which delays convergence."""
_BLEND = 1.5
"""Extra visits per source that has a close neighbour."""
_CLOSE = 0.8
"""The separation, in resolutions, that earns half of `_BLEND`."""
_FAINT = 1.0
"""Visits per faint source that the grid expects."""
_UNLIKELY = 0.1
"""Caps the faint sources expected in a block. Likelier ones are seen in warm-up."""
_WHOLE = 1.0
"""Visits to the whole axis in an event, for jumps between aliases."""
_SHORT = 1000
"""Beyond this data length, visits to the whole axis fall as 1 / length^2: that block is never
compressed, so its steps cost whole templates."""
_LEAKY = 0.02
"""If a source's squared matches with distant ones add up to this, as in uneven sampling, the
whole axis gets as many visits as all other blocks."""
_COMPARED = 2**22
"""The template values from which leakage is measured, to bound its cost."""
_STEPS = (10, 24, 3)
"""Steps in a visit for a lone source; for a doubtful or blended one, which needs more tries; and
for a faint one, which is only offered birth and death."""
_PLAIN = 0.95
"""The share of plain steps, which are cheap, in a visit for a faint source."""
_MEMORY = 0.5
"""A block keeps at least this share of its last round's visits."""


class Blocks:
    """`edges` [B, 2] bound each block along the axis. The first `runs` are runs of cells."""

    def __init__(self, chart: SignalChart, numbers: int) -> None:
        """`numbers` is the length of a template."""
        self.chart, self.numbers = chart, numbers
        self.low, high = chart.extent[:, chart.axis].tolist()
        self.cell = max(
            _CELL * float(chart.shape_widths[chart.axis]), (high - self.low) / _MOST_CELLS
        )
        self.runs = max(1, math.ceil((high - self.low) / self.cell) - CELLS + 1)
        first = torch.arange(self.runs).to(chart.extent)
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
        """The schedule for a round's individuals `values` [n, P], given the `society` [n] of each.

        A society's index modulo the number of chains in `frame` is its chain.
        """
        chains = len(frame.chain)
        places, societies = self.chart.places(values), max(1, len(society.unique()))
        along = self.chart.shapes(values)[:, self.chart.axis].sub(self.low).div(self.cell)
        mean, variance = self._counts(along.floor().long(), society, societies)
        # The variance of the chains' mean counts, beyond that of independent draws.
        each = max(1.0, societies / chains)
        lag = self._counts(along.floor().long(), society % chains, chains)[1] / each**2
        lag = (lag - variance / each).clamp(min=0)
        centred = (along - CELLS / 2).round().long().clamp(0, self.runs - 1)
        count, crowding = len(values) / societies, _gaps(places, self.chart.axis, society) / _CLOSE
        own = self._summed(centred, torch.ones_like(along)) / societies
        blends = _BLEND * self._summed(centred, 1 / (1 + crowding**4)) / societies
        expected = grid["cumulative"][self.cell_ranges(grid)[: self.runs]].diff()[:, 0]
        expected = expected.clamp(max=_UNLIKELY)
        # Several blocks see a source come and go, and the one that is centred on it gets the work.
        doubt = _DOUBT * (variance - expected).clamp(0, 1) + _LAG * lag.clamp(max=1)
        doubt = doubt * own / mean.clamp(min=1 / societies)
        reasons = torch.stack([_ALONE * own, blends + doubt, _FAINT * expected], 1)
        visits = reasons.sum(1)
        steps, plain = reasons @ along.new_tensor(_STEPS) / visits, _PLAIN * reasons[:, 2] / visits
        unusual = (variance + expected).clamp(max=0.5) * (mean + 1)
        if len(self.edges) > self.runs:
            whole = _WHOLE + min(1.0, self._leakage(frame) / _LEAKY) * float(visits.sum())
            visits = pad(visits, (0, 1), value=whole * min(1.0, _SHORT / self.numbers) ** 2)
            steps, mean = pad(steps, (0, 1), value=_STEPS[1]), pad(mean, (0, 1), value=count)
            plain, unusual = pad(plain, (0, 1)), pad(unusual, (0, 1))
        visits = visits.maximum(_MEMORY * old["visits"]) if old else visits
        steps, usual = steps.round().long(), mean.round().long()
        return {
            "visits": visits,
            "steps": steps,
            "plain": plain,
            "usual": usual,
            "unusual": unusual,
        }

    def _leakage(self, frame: Frame) -> float:
        """The mean, over sources, of their summed squared matches with those of other blocks."""
        population = frame.society[frame.term.name]
        some = max(1, _COMPARED // (population.slots * self.numbers))
        frame = frame.rows(torch.arange(min(some, len(frame.chain))).to(frame.chain))
        slots = torch.arange(population.slots).to(frame.chain).expand(len(frame.chain), -1)
        along = self.chart.shapes(frame.members(slots))[..., self.chart.axis]
        far = (along[:, None] - along[..., None]).abs() > CELLS * self.cell / 2
        each = torch.nn.functional.normalize(frame.held(slots), dim=2)
        total = ((each @ each.mT).square() * far).sum()
        return float(total / population.count[frame.chain].sum().clamp(min=1))

    def _summed(self, run: Tensor, amount: Tensor) -> Tensor:
        """The total in each run, of each `amount` [n] in a `run` [n]."""
        return amount.new_zeros(self.runs).index_add_(0, run, amount)

    def _counts(self, cell: Tensor, society: Tensor, societies: int) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the count in each run, from each individual's `cell` [n]."""
        block = cell.clamp(0, self.runs + CELLS - 2)[:, None] - torch.arange(CELLS).to(cell)
        keys = (society[:, None] * self.runs + block)[(block >= 0) & (block < self.runs)]
        keys, counts = keys.unique(return_counts=True)
        mean, squares = (
            self._summed(keys % self.runs, counts.double() ** power) / societies for power in (1, 2)
        )
        return mean, (squares - mean.square()).clamp(min=0)


def _gaps(places: Tensor, axis: int, society: Tensor) -> Tensor:
    """The distance [n] along `axis` from `places` [n, D] to the nearest in the same `society`."""
    order = places[:, axis].argsort(stable=True)
    order = order[society[order].argsort(stable=True)]
    apart = places[order, axis].diff().where(society[order].diff() == 0, 10 * OVERLAP)
    apart = pad(apart, (1, 1), value=10 * OVERLAP)
    return torch.empty_like(places[:, 0]).index_copy_(
        0, order, apart[1:].minimum(apart[:-1])[: len(order)]
    )
