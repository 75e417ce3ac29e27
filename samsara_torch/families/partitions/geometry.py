"""Which cells give a field its value at each point, for every society of a batch at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.model.skipping import can_skip

FAR = 1e30
"""The distance of an empty slot. It is finite, so that products with zero are not NaN."""
_PIECE = 2**17
"""Distances computed at a time on the CPU, so that they stay in its cache."""
_MOST_MOVED = 4
"""If more cells per society have moved, it is quicker to assign all the points afresh."""
_MOST_AFFECTED = 0.25
"""Likewise if a larger share of the points is affected."""


@dataclass
class Cells:
    """The cells of each society. Those in slots that are not `alive` mean nothing."""

    place: Tensor  # [B, N, D]
    values: Tensor  # [B, N, F]
    alive: Tensor  # [B, N]

    def rows(self, index: Tensor | slice) -> "Cells":
        return Cells(self.place[index], self.values[index], self.alive[index])


@dataclass
class Cover:
    """The field at each of G points is a sum over T cells of their `weight` times their values."""

    index: Tensor  # [B, T, G]
    weight: Tensor | None = None  # [B, T, G]; None for one cell, of weight one
    reach: Tensor | None = None  # [B, G] the squared distance to that cell, less a constant

    def field(self, values: Tensor) -> Tensor:
        """[B, G, F] from the cells' `values` [B, N, F]."""
        # Torch is several times slower along a short last axis.
        columns = [column.gather(1, self.index.flatten(1)) for column in values.unbind(2)]
        terms = torch.stack(columns, 2) if len(columns) > 1 else columns[0][..., None]
        if self.weight is None:
            return terms
        return (terms.unflatten(1, self.index.shape[1:]) * self.weight[..., None]).sum(1)


def squared_norm(x: Tensor) -> Tensor:
    """Over the last axis, which is short."""
    first, *others = x.square().unbind(-1)
    return sum(others, first)


def _lifted(cells: Cells) -> Tensor:
    """[B, N, D + 1], whose product with (x, 1) is the squared distance from x, less x squared."""
    norm = torch.where(cells.alive, squared_norm(cells.place), FAR)
    return torch.cat([-2 * cells.place, norm[..., None]], 2)


def _padded(points: Tensor) -> Tensor:
    return torch.cat([points, torch.ones_like(points[..., :1])], -1)


def nearest(cells: Cells, points: Tensor, depth: int = 1) -> tuple[Tensor, Tensor]:
    """The `depth` cells [B, depth, G] nearest to `points` [G, D] or [B, G, D], and their reach.

    Coordinates should be centred, or the distances lose their digits.
    """
    lifted, x = _lifted(cells).mT, _padded(points).expand(len(cells.alive), -1, -1)
    step = max(1, _PIECE // (x.shape[1] * lifted.shape[2])) if can_skip(x) else len(x)
    found = []
    for some, sites in zip(x.split(step), lifted.split(step), strict=True):
        scores = some @ sites
        ranked = [scores.min(2)]
        for _ in range(1, depth):
            ranked.append(scores.scatter_(2, ranked[-1].indices[..., None], math.inf).min(2))
        found.append([torch.stack(column, 1) for column in zip(*ranked, strict=True)])
    reach, index = (torch.cat(column) for column in zip(*found, strict=True))
    return index, reach


def covering(cells: Cells, points: Tensor) -> Cover:
    index, reach = nearest(cells, points)
    return Cover(index, None, reach[:, 0])


def renewed(cells: Cells, points: Tensor, old: Cover, moved: Tensor) -> Cover:
    """The cover of `points` [G, D] by the nearest cells, given that before some `moved` [B, N].

    On the CPU, only the points that those cells held, or now reach, are looked at again.
    """
    assert old.reach is not None
    if not can_skip(moved) or int(moved.sum()) > _MOST_MOVED * len(moved):
        return covering(cells, points)
    lifted, x = _lifted(cells), _padded(points)
    rows, slots = moved.nonzero().unbind(1)
    held = old.index[:, 0].index_select(0, rows) == slots[:, None]
    reached = lifted[rows, slots] @ x.T < old.reach.index_select(0, rows)
    which, point = (held | reached).nonzero().unbind(1)
    if len(point) > _MOST_AFFECTED * old.reach.numel():
        return covering(cells, points)
    row = rows.index_select(0, which)
    *parts, scores = (part.contiguous().index_select(0, row) for part in lifted.unbind(2))
    for part, coordinate in zip(parts, points.index_select(0, point).split(1, 1), strict=True):
        scores.addcmul_(part, coordinate)
    reach, index = scores.min(1)
    return Cover(
        old.index[:, 0].index_put((row, point), index)[:, None],
        None,
        old.reach.index_put((row, point), reach),
    )


@dataclass
class Line:
    """The cells on one axis in order of position, followed by the empty slots."""

    place: Tensor  # [B, N]; infinite in empty slots
    slot: Tensor  # [B, N]
    last: Tensor  # [B, 1] the rank of the last cell

    @classmethod
    def of(cls, cells: Cells) -> "Line":
        place, slot = torch.where(cells.alive, cells.place[..., 0], math.inf).sort(
            dim=1, stable=True
        )
        return cls(place, slot, (cells.alive.sum(1, keepdim=True) - 1).clamp(min=0))

    def rank(self, x: Tensor, edges: Tensor | None = None) -> Tensor:
        """How many of the `edges` [B, E], by default the cells, lie at or before `x` [B, G]."""
        edges = self.place if edges is None else edges
        return torch.searchsorted(edges.contiguous(), x.contiguous(), right=True)

    def within(self, rank: Tensor) -> Tensor:
        return rank.clamp(min=0).minimum(self.last)

    def single(self, rank: Tensor) -> Cover:
        return Cover(self.slot.gather(1, self.within(rank))[:, None])

    def flanks(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The ranks `left` and `right` [B, G], each replaced by the other if it is off the line."""
        first = torch.where(left < 0, right, left)
        return self.within(first), self.within(torch.where(right > self.last, left, right))

    def nearer(self, x: Tensor, left: Tensor, right: Tensor) -> Cover:
        """Whichever of the cells of the ranks `left` and `right` [B, G] is nearer to `x`."""
        left, right = self.flanks(left, right)
        middle = (self.place.gather(1, left) + self.place.gather(1, right)) / 2
        return self.single(torch.where(x < middle, left, right))

    def between(self, x: Tensor, left: Tensor, right: Tensor) -> Cover:
        """The straight line between the cells of those ranks, which is level beyond the ends."""
        left, right = self.flanks(left, right)
        start = self.place.gather(1, left)
        share = (
            ((x - start) / (self.place.gather(1, right) - start)).nan_to_num(0, 0, 0).clamp(0, 1)
        )
        index = torch.stack([self.slot.gather(1, left), self.slot.gather(1, right)], 1)
        return Cover(index, torch.stack([1 - share, share], 1))

    def ranks(self) -> Tensor:
        """The rank [B, N] of each slot."""
        return self.slot.argsort(1)
