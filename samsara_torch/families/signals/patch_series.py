"""The series that the sources of R patches are made of, and their overlaps.

A patch has m whitened numbers. Its series are L for each of K slots, one for each linear
coefficient; then the data; and then room for a step's subject, for the D slopes of its partner's
template along the shape, and for that partner. A *block* is the L series of one individual.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.local import Frames
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import select

_NUDGE = 0.01
"""Of a refit's reach: the step of the finite differences."""
_REACH, _WIDEST = 0.15, 0.5
"""A refit keeps within about the first of these in resolutions, and the second in prior widths."""


def individuals(chart: SignalChart, shapes: Tensor, coefficients: Tensor) -> Tensor:
    """Parameters [R, K, P] from `shapes` [R, K, D] and `coefficients` [R, K, L]."""
    u = shapes.new_zeros((*shapes.shape[:2], len(chart.widths)))
    return chart.with_coefficients(u.index_copy_(2, chart.shape, shapes), coefficients)


def reach(chart: SignalChart) -> Tensor:
    """How far [P] a refit may go."""
    return (_REACH * chart.resolution).minimum(_WIDEST * chart.spread)


class PatchSeries:
    """For `shapes` [R, K, D] that are `alive` [R, K], and `data` [R, m] at the power `beta` [R]."""

    def __init__(
        self,
        chart: SignalChart,
        frames: Frames,
        data: Tensor,
        beta: Tensor,
        shapes: Tensor,
        alive: Tensor,
    ) -> None:
        self.chart, self.frames, self.root = chart, frames, beta.sqrt()[:, None]
        (rows, slots, dimension), self.linear = shapes.shape, len(chart.linear)
        self.reach = reach(chart)[chart.shape]
        self.nudges = torch.nn.functional.pad(_NUDGE * self.reach.diag(), (0, 0, 1, 0))
        self.units = torch.eye(self.linear, dtype=data.dtype, device=data.device)
        self.data = slots * self.linear  # where each part begins
        self.subject = self.data + 1
        self.slopes = self.subject + self.linear
        self.partner = self.slopes + dimension
        self.index = torch.arange(self.partner + self.linear, device=data.device)
        self.homes = self.index[: self.data : self.linear].expand(rows, -1)
        self.series = data.new_zeros((rows, len(self.index), data.shape[1]))
        self.overlaps = data.new_zeros((rows, len(self.index), len(self.index)))
        self.series[:, self.data] = data
        cells = needed(alive.flatten())
        found = self._block(shapes.flatten(0, 1)[cells], cells // slots)
        self.series[:, : self.data].unflatten(1, (slots, -1))[cells // slots, cells % slots] = found
        self.measure(0, self.subject)

    def _templates(self, values: Tensor, row: Tensor) -> Tensor:
        """Those [n, X, m] of `values` [n, X, P] in patches `row` [n], all in the first's window."""
        values, frames = values.clamp(*self.chart.species.limits), self.frames.rows(row)
        return frames.embed(frames.term.together(values)[:, None], values[:, :1])[:, 0]

    def _block(self, shapes: Tensor, row: Tensor) -> Tensor:
        return self._templates(
            individuals(self.chart, shapes[:, None], self.units), row
        ).nan_to_num_(0, 0, 0)

    def put(self, first: int, shapes: Tensor, wanted: Tensor) -> None:
        """Write the blocks of `shapes` [R, D] from series `first` on, where `wanted` [R]."""
        if not idle(wanted):
            row = needed(wanted)
            self.series[:, first : first + self.linear].index_copy_(
                0, row, self._block(shapes[row], row)
            )

    def put_slopes(self, shapes: Tensor, coefficients: Tensor, wanted: Tensor) -> None:
        """Write those of a partner with `shapes` [R, 1, D] and `coefficients` [R, 1, L]."""
        if not idle(wanted):
            row = needed(wanted)
            found = self._templates(
                individuals(self.chart, shapes[row] + self.nudges, coefficients[row]), row
            )
            slopes = (found[:, 1:] - found[:, :1]).div_(_NUDGE).nan_to_num_(0, 0, 0)
            self.series[:, self.slopes : self.partner].index_copy_(0, row, slopes)

    def measure(self, first: int, end: int, others: int | None = None) -> None:
        """Find the overlaps of the series from `first` to `end` with those up to `others`."""
        others = others or end
        found = self.series[:, first:end] @ self.series[:, :others].mT
        self.overlaps[:, :others, first:end], self.overlaps[:, first:end, :others] = found.mT, found

    def among(self, blocks: Tensor, sloped: bool = False) -> Tensor:
        """The overlaps [R, F, F] of the `blocks` [R, K], any slopes, and last the data."""
        index = (blocks[..., None] + self.index[: self.linear]).flatten(1)
        more = [self.index[self.slopes : self.partner]] * sloped + [self.index[self.data, None]]
        index = torch.cat([index, *(x.expand(len(index), -1) for x in more)], 1)
        cells = (index[..., None] * len(self.index) + index[:, None]).flatten(1)
        return self.overlaps.flatten(1).gather(1, cells).unflatten(1, (index.shape[1], -1))

    def factor(self, overlaps: Tensor, alive: Tensor) -> Tensor:
        """The Cholesky factor of the coefficients' precision, over a row of their whitened mean.

        A unit Gaussian stands in for their prior, and is all that is left in slots not `alive`.
        """
        used = alive.repeat_interleave(self.linear, 1)
        scale = (
            torch.nn.functional.pad(used, (0, overlaps.shape[1] - self.data), value=True)
            * self.root
        )
        matrix = (overlaps * scale[:, None]).mul_(scale[..., None])
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        factor, info = torch.linalg.cholesky_ex(matrix)
        factor[:, -1, -2].masked_fill_(info != 0, math.nan)
        return factor

    def refit(self, blocks: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian of the partner's shift in `reach`es, whatever the coefficients are.

        It is the factor [R, D, D] of its precision, and its whitened mean [R, D].
        """
        factor = self.factor(self.among(blocks, sloped=True), alive)[:, self.data :, self.data : -1]
        return factor[:, :-1], factor[:, -1]

    def keep(self, slots: Tensor, changed: Tensor, overlaps: Tensor, accepted: Tensor) -> None:
        """Where `accepted` [R], take the `changed` [R, 2] of partner and subject into their
        `slots` [R, 2], and the `overlaps` that those give."""
        flat, size = self.series.flatten(0, 1), len(self.index)
        for i, first in enumerate((self.partner, self.subject)):
            row = needed(wanted := accepted & changed[:, i])
            home = slots[row, i] * self.linear
            to, source = (
                (row * size + x)[:, None] + self.index[: self.linear] for x in (home, first)
            )
            flat[to] = flat[select(wanted[row], source, to)]
        own = self.overlaps[:, : self.subject, : self.subject]
        own.copy_(select(accepted, overlaps, own))

    def fit(self, coefficients: Tensor) -> Tensor:
        """The log-likelihood [R] of the slots with `coefficients` [R, K, L], less a constant."""
        c, own = coefficients.flatten(1), self.overlaps[:, : self.subject, : self.data]
        return torch.linalg.vecdot(c, own[:, -1] - (c[:, None] @ own[:, :-1])[:, 0] / 2)
