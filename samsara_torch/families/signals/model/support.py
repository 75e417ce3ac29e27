"""The support of a source: the part of the data that its template touches.

Shapes: C chains, S slots, K individuals, P parameters, R rows, A axes of the data. A window has w
whitened numbers, two for each point if the data are complex.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import can_skip, needed
from samsara_torch.model.society import take

_CLAIMS_PER_WINDOW = 4
"""Cells per window, along each axis, of the grid that detects overlapping sources."""


class Support(Placeable):
    """The support of a template that touches all the data: no two sources are independent."""

    whole = True
    """False if sources that are far enough apart share no data."""

    def exclusive(self, values: Tensor, priority: Tensor) -> Tensor:
        """Which [C, K] of `values` [C, K, P] can be refitted at once, each with its neighbours.

        The higher `priority` [C, K] wins, and -inf never does.
        """
        best = torch.zeros_like(priority, dtype=torch.bool)
        return best.scatter_(1, priority.argmax(1, keepdim=True), True) & (priority > -math.inf)

    def independent(self, old: Tensor, new: Tensor, tried: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sort the steps from `old` to `new` [C, S, P] that are `tried` [C, S] into rows.

        No two rows of a chain share any data, and the rows would be the same if any step were
        reversed. Returns each row's chain [R], its slots [R, K] in random order, and which [R, K]
        of those take part.
        """
        chain = needed(tried.any(1))
        tried = tried[chain]
        slots = (torch.rand_like(old[chain, :, 0]) + tried).argsort(1, descending=True)
        if can_skip(slots):
            slots = slots[:, : max(1, int(tried.sum(1).max()))]
        return chain, slots, take(tried, slots)


class Windows(Support):
    """A box of `window` [A] points about each source, in data on a grid with ascending `axes`.

    `columns` [A] are the parameters that locate a source, and a point has `stride` numbers.
    """

    whole = False

    def __init__(
        self, axes: Sequence[Tensor], window: Sequence[int], columns: Sequence[int], stride: int
    ) -> None:
        self.axes, self.window, self.columns = list(axes), tuple(window), list(columns)
        self.stride, self.shape = stride, tuple(len(axis) for axis in axes)
        self.sides, self.lengths = torch.tensor(self.window), torch.tensor(self.shape)

    def corner(self, values: Tensor) -> Tensor:
        """The first point [..., A] of the windows of `values` [..., P]."""
        return self.corner_at([values[..., column] for column in self.columns])

    def corner_at(self, location: Sequence[Tensor]) -> Tensor:
        """`corner`, from each coordinate [...] of the location."""
        found = [
            (torch.searchsorted(axis, x.detach().contiguous()) - side // 2).clamp(0, length - side)
            for axis, x, side, length in zip(
                self.axes, location, self.window, self.shape, strict=True
            )
        ]
        return torch.stack(found, -1)

    def indices(self, corner: Tensor, size: Sequence[int], stride: int) -> Tensor:
        """Where [..., w] the boxes of `size` points at `corner` [..., A] lie in flattened data.

        Those data have `stride` numbers at each point.
        """
        index = torch.zeros_like(corner[..., :1])
        for axis, (length, side) in enumerate(zip(self.shape, size, strict=True)):
            each = stride if axis == len(size) - 1 else 1
            along = each * corner[..., axis, None] + torch.arange(each * side, device=index.device)
            index = (index[..., None] * (each * length) + along[..., None, :]).flatten(-2)
        return index

    def numbers(self, corner: Tensor) -> Tensor:
        """Which whitened numbers [..., w] the windows at `corner` [..., A] hold."""
        return self.indices(corner, self.window, self.stride)

    def placed(self, pieces: Tensor, offset: Tensor, size: Sequence[int]) -> Tensor:
        """Windows `pieces` [..., X, w], laid at `offset` [..., A] in boxes of `size` points."""
        index, inside = torch.zeros_like(offset[..., :1]), offset[..., :1] == offset[..., :1]
        for axis, (own, side) in enumerate(zip(self.window, size, strict=True)):
            each = self.stride if axis == len(size) - 1 else 1
            along = torch.arange(each * side, device=index.device) - each * offset[..., axis, None]
            within = (along >= 0) & (along < each * own)
            index = (index[..., None] * (each * own) + along[..., None, :]).flatten(-2)
            inside = (inside[..., None] & within[..., None, :]).flatten(-2)
        index = index.where(inside, pieces.shape[-1])[..., None, :]
        padded = torch.nn.functional.pad(pieces, (0, 1))
        return padded.gather(-1, index.expand(*pieces.shape[:-1], -1))

    def exclusive(self, values: Tensor, priority: Tensor) -> Tensor:
        corner = self.corner(values)
        return self._winners(corner - self.sides, corner + 2 * self.sides, priority, 3)

    def independent(self, old: Tensor, new: Tensor, tried: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        before, after = self.corner(old), self.corner(new)
        tried = tried & ((after - before).abs() <= self.sides // 2).all(2)
        priority = torch.rand_like(old[..., 0]).where(tried, -math.inf)
        won = self._winners(before.minimum(after), before.maximum(after) + self.sides, priority, 2)
        cells = needed(won.flatten())
        return cells // old.shape[1], cells[:, None] % old.shape[1], won.flatten()[cells, None]

    def _winners(self, low: Tensor, high: Tensor, priority: Tensor, windows: int) -> Tensor:
        """The boxes [C, K] from `low` to `high` [C, K, A] that meet none of a higher priority.

        No box may be longer than `windows` windows.
        """
        cells, total = torch.zeros_like(low[..., :1]), 1
        for axis, (length, side) in enumerate(zip(self.shape, self.window, strict=True)):
            cell = -(-side // _CLAIMS_PER_WINDOW)
            first, last = (x[..., axis, None].clamp(0, length - 1) // cell for x in (low, high - 1))
            steps = torch.arange(windows * _CLAIMS_PER_WINDOW + 1, device=low.device)
            along, number = (first + steps).minimum(last), length // cell + 1
            cells = (cells[..., None] * number + along[..., None, :]).flatten(-2)
            total *= number
        rank = priority.argsort(1).argsort(1)  # so that no two tie
        claims = rank[..., None].expand_as(cells).flatten(1)
        top = rank.new_zeros((len(rank), total)).scatter_reduce(1, cells.flatten(1), claims, "amax")
        held = top.gather(1, cells.flatten(1)) == claims
        return held.view_as(cells).all(2) & (priority > -math.inf)
