"""Pairs of neighbours that chains have held in warm-up, to which a pair in a patch can jump.

A blend can have far-apart readings, such as two narrow lines, or a broad one less a narrow one.
Shapes: M pairs in all, R patches with J each, D coordinates of a shape.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.patches import Patches
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Society, take

Pairs = dict[str, Tensor]
"""Their `shapes` [M, 2, D], the ascending `interval` [M] of their middles, and their `age` [M]."""

_CHAINS, _ROUNDS = 8, 4
"""Pairs come from so many chains, and are kept for so many rounds."""
JITTERS = (0.02, 0.06, 0.18, 0.54)
"""In resolutions: a jump lands so far from a pair. The last can reach a reading that none held."""


def none(patches: Patches, chart: SignalChart) -> Pairs:
    """But for one beyond the data, so that there is always something to look up."""
    beyond = torch.tensor([patches.intervals + 1])
    shapes = chart.species.centre[chart.shape].expand(1, 2, -1)
    return {"shapes": shapes, "interval": beyond, "age": -(2**30) + 0 * beyond}


def gathered(old: Pairs, patches: Patches, chart: SignalChart, society: Society) -> Pairs:
    """With those of `society` that would fit in half a patch, and without the oldest."""
    population = society[chart.species.name]
    values, alive = population.values[:_CHAINS], population.alive[:_CHAINS]
    order = values[..., chart.location].where(alive, math.inf).argsort(1)
    values, alive = take(values, order), take(alive, order)
    interval = patches.interval(values[..., chart.location])
    shapes = chart.forward(values).index_select(2, chart.shape)
    close = alive[:, 1:] & (interval.diff() <= patches.size // 2)
    middle = ((interval[:, 1:] + interval[:, :-1]) // 2)[close]
    shapes = torch.stack([shapes[:, :-1][close], shapes[:, 1:][close]], 1)
    new, kept = {"shapes": shapes, "interval": middle, "age": 0 * middle}, old["age"] < _ROUNDS
    both = {key: torch.cat([new[key], old[key][kept]]) for key in new}
    order = both["interval"].argsort(stable=True)
    return {key: x[order] + (key == "age") for key, x in both.items()}


def jitters(chart: SignalChart) -> Tensor:
    """The widths [J, D] with which a jump may land about a pair."""
    widths = torch.stack([x * chart.resolution for x in JITTERS]).minimum(chart.spread)
    return widths.index_select(1, chart.shape)


class Library:
    """The pairs of the patches that run from the intervals `first` [R] to `end` [R]."""

    def __init__(self, pairs: Pairs, chart: SignalChart, first: Tensor, end: Tensor) -> None:
        self.shapes, self.begin = pairs["shapes"], torch.searchsorted(pairs["interval"], first)
        self.held = torch.searchsorted(pairs["interval"], end) - self.begin
        self.size = self.held.clamp(1, _CHAINS * _ROUNDS)  # of more, some at even steps
        self.jitters = jitters(chart)

    def _pairs(self, rows: Tensor, ranks: Tensor) -> Tensor:
        """Those [..., 2, D] that have `ranks` in the patches `rows`."""
        index = self.begin[rows] + ranks * self.held[rows] // self.size[rows]
        return self.shapes[index.clamp(max=len(self.shapes) - 1)]

    def draw(self, times: int) -> Tensor:
        """Shapes [times, R, 2, D]."""
        uniform = self.shapes.new_empty((3, times, len(self.size))).uniform_()
        rows = torch.arange(len(self.size), device=uniform.device)
        pair = self._pairs(rows, (uniform[0] * self.size).long())
        pair = pair.where(uniform[1, ..., None, None] < 0.5, pair.flip(2))
        jitter = self.jitters[(uniform[2] * len(JITTERS)).long()]
        return pair + jitter[:, :, None] * torch.randn_like(pair)

    def log_ratio(self, before: Tensor, after: Tensor, wanted: Tensor) -> Tensor:
        """That [R] of jumps between shapes [R, 2, D] where they are `wanted` [R], and else 0."""
        rows = needed(wanted)
        ranks = torch.arange(_CHAINS * _ROUNDS, device=rows.device)
        pairs, ends = self._pairs(rows[:, None], ranks), torch.stack([before[rows], after[rows]])
        offsets = ends[:, :, None, None] - torch.stack([pairs, pairs.flip(2)], 2)
        logs = offsets.square().sum(4) @ (-0.5 / self.jitters.square()).T  # [2, n, J, 2, jitters]
        logs = (logs - 2 * self.jitters.log().sum(1)).flatten(3).logsumexp(3)
        back, forth = logs.masked_fill(ranks >= self.size[rows, None], -math.inf).logsumexp(2)
        found = torch.zeros_like(before[:, 0, 0]).index_copy_(0, rows, back - forth)
        return found.where(self.held > 0, -math.inf).where(wanted, 0)
