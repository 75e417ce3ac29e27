"""Patches of long data that cannot affect one another, and how much attention each deserves.

An individual is *at* interval q of the data if x[q] < location <= x[q + 1]. A patch is a run of
`size` intervals, and patches that are open together are a whole window apart.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from samsara_torch.families.signals.local import LocalTerm
from samsara_torch.model.placement import Placeable

_CELLS, _PER_WINDOW = 5, 8
"""Cells in a patch, and in a window. Patches begin at the borders of cells."""
_CENTRING = (0.05, 0.5, 1.0, 0.5, 0.05)
"""The say that each cell of a patch has in whether it opens, so that sources sit in the middle."""
_FAVOUR, _SHUNNED = 0.6, 100
"""The power of a cell's need in those odds, below 1 so that a needy place does not shut its
neighbours out; and how much less often a patch opens if its border cuts through a source."""
_LOOKS = 20
"""The least that stands under a ratio, so that a few looks at a patch count for little."""


@dataclass
class Opened:
    """B candidates in ascending order, of which those that are `open` are far enough apart."""

    index: Tensor  # [B] among all patches
    first: Tensor  # [B] interval
    open: Tensor  # [B]


class Patches(Placeable):
    """All G patches of a `term`'s data. The outer intervals reach to any finite `limits` [2]."""

    def __init__(self, term: LocalTerm, limits: Tensor) -> None:
        self.edges, self.intervals = term.axis.clone(), len(term.axis) - 1
        ends = limits.where(limits.isfinite(), term.axis[[0, -1]])
        self.edges[0], self.edges[-1] = (
            ends[0].minimum(term.axis[0]),
            ends[1].maximum(term.axis[-1]),
        )
        self.cell = -(-term.points // _PER_WINDOW)
        # Over half a window, so that a window pushed in by the data's end reaches no further.
        self.size = min(_CELLS * self.cell, self.intervals)
        self.apart = self.size + term.points
        self.cells = max(_CELLS, -(-self.intervals // self.cell))
        self.number = self.cells - _CELLS + 1
        # One more cell, since the last patch is pushed in too.
        self.block = -(-self.apart // self.cell) + 1

    def interval(self, location: Tensor) -> Tensor:
        """Where each `location` is: -1 before the data, and `intervals` after them."""
        return torch.searchsorted(self.edges, location.contiguous()) - 1

    def by_cell(self, interval: Tensor, x: Tensor) -> Tensor:
        """The sum [cells] of `x` [n], given the `interval` [n] of each."""
        cell = (interval // self.cell).clamp(0, self.cells - 1)
        return x.new_zeros(self.cells).index_add_(0, cell, x)

    def by_half(self, location: Tensor) -> Tensor:
        """How many of `location` [n] are in each half of each cell, [2 cells]."""
        interval = self.interval(location).clamp(0, self.intervals - 1)
        low, high = self.edges[interval], self.edges[interval + 1]
        place = interval + ((location - low) / (high - low)).nan_to_num(0).clamp(0, 0.999)
        half = (2 * place / self.cell).long().clamp(max=2 * self.cells - 1)
        return location.new_zeros(2 * self.cells).index_add_(0, half, torch.ones_like(location))

    def quiet(self, occupancy: Tensor) -> Tensor:
        """A factor [G] on the odds of each patch, small if a source sits on one of its borders."""
        border = pad(occupancy[1:-1].view(-1, 2).sum(1), (1, 1))
        return 1 / (1 + _SHUNNED * (border[:-_CELLS] + border[_CELLS:]))

    def totals(self, x: Tensor) -> Tensor:
        """Each patch's sum [G] of `x` [cells]."""
        return x.unfold(0, _CELLS, 1).sum(1)

    def centred(self, counts: Tensor) -> Tensor:
        """For each cell, the ratio of the two `counts` [2, G] in the patches about it."""
        sums = pad(counts, (_CELLS // 2 + 1,) * 2).unfold(1, 3, 1).sum(2)
        return sums[0] / sums[1].clamp(min=_LOOKS)

    def attention(self, need: Tensor) -> tuple[Tensor, Tensor]:
        """The largest `need` [cells] well inside each patch, and its odds of opening, [G]."""
        weighted = need.pow(_FAVOUR).unfold(0, _CELLS, 1) * need.new_tensor(_CENTRING)
        inner = max_pool1d(need[None, 1:-1], _CELLS - 2, 1)[0]
        inner[0], inner[-1] = inner[0].maximum(need[0]), inner[-1].maximum(need[-1])
        odds = weighted.sum(1)
        odds[0], odds[-1] = (odds[i] + need[i] ** _FAVOUR for i in (0, -1))
        return inner, odds

    def open(self, odds: Tensor) -> Opened:
        """A race among the patches, by their `odds` [G], that looks at no society."""
        times = -torch.log1p(-torch.rand_like(odds)) / odds
        times = pad(times, (0, -self.number % self.block), value=torch.inf)
        time, index = times.view(-1, self.block).min(1)
        index = index + self.block * torch.arange(len(index), device=index.device)
        first = (index * self.cell).clamp(max=self.intervals - self.size)
        clash, later = first.diff() < self.apart, time.diff() > 0
        return Opened(index, first, ~(pad(clash & later, (1, 0)) | pad(clash & ~later, (0, 1))))

    def owners(self, opened: Opened, interval: Tensor) -> tuple[Tensor, Tensor]:
        """For each `interval`, the nearest open candidate before it, and whether that holds it."""
        first, index = opened.first.where(opened.open, -self.apart).cummax(0)
        at = (torch.searchsorted(first, interval, right=True) - 1).clamp(min=0)
        offset = interval - first[at]
        return index[at], (offset >= 0) & (offset < self.size)
