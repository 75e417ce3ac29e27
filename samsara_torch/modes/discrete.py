"""Discrete columns in a climb. The density is flat within each value's cell, so it has no slope.

Shapes: B societies, and D numbers for all the parameters of one.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from samsara_torch.modes.space import Layout

_UNIFORM = 12
"""The precision of a uniform distribution over a cell of width 1."""
_COARSE = 1 / 8
"""A cell's width in z. Finite differences as wide as the mode see finer cells as a continuum."""


class DiscreteColumns:
    """The discrete columns of `layout` that a climb holds fixed: all, or the `coarse_only`."""

    def __init__(self, layout: Layout, coarse_only: bool) -> None:
        self.layout, spaces = layout, layout.spaces.values()
        self.any = any(space.species.coordinates.any_discrete for space in spaces)
        if self.any:
            cells = (space.species.coordinates.cell / space.unit for space in spaces)
            self.cells = torch.cat([x.repeat(k) for x, k in zip(cells, layout.counts, strict=True)])
            self.held = self.cells > _COARSE * coarse_only
            self.any = bool(self.held.any())

    def centred(self, z: Tensor) -> Tensor:
        """`z` [B, D], in the middle of each cell."""
        if not self.any:
            return z
        parts = [
            space.forward(space.species.coordinates.centred(space.inverse(part))).flatten(1)
            for space, part in zip(self.layout.spaces.values(), self.layout.split(z), strict=True)
        ]
        return torch.cat(parts, 1).where(self.held, z)

    def holding(self, gradient: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """A gradient [B, D] and a precision [B, D, D] under which no step leaves a cell."""
        if not self.any:
            return gradient, metric
        return gradient * ~self.held, self._with(metric, _UNIFORM / self.cells.square())

    def widened(self, z: Tensor, precision: Tensor, heights: Callable[[Tensor], Tensor]) -> Tensor:
        """A peak's `precision` [B, D, D], widened to the next values if they fit nearly as well."""
        if not self.any:
            return precision
        steps = self.cells.diag()[self.held]
        found = heights(z[:, None] + torch.cat([0 * steps[:1], steps, -steps]))
        drop = torch.zeros_like(z)
        drop[:, self.held] = found[:, :1] - found[:, 1:].unflatten(1, (2, -1)).amax(1)
        curvature = (2 * drop).nan_to_num(math.inf).clamp(max=_UNIFORM) / self.cells.square()
        return self._with(precision, curvature.clamp(min=1))

    def _with(self, matrix: Tensor, diagonal: Tensor) -> Tensor:
        apart = matrix.masked_fill(self.held | self.held[:, None], 0)
        return apart + diagonal.where(self.held, 0).diag_embed()
