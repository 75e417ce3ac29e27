"""Cells that hold the points nearest to their sites, on one, two or three axes."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.partitions.geometry import (
    FAR,
    Cells,
    Cover,
    Line,
    covering,
    nearest,
    renewed,
    squared_norm,
)
from samsara_torch.families.partitions.priors import FieldPrior
from samsara_torch.families.partitions.species import Partition
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.society import Society, take


class Voronoi(Partition):
    """Cells, each of which holds the points that are nearer to its site than to any other.

    Args:
        name: How the results refer to the cells.
        axes: One, two or three coordinates of a site, each with its bounds. They share a unit.
        fields: The prior of each value that a cell holds. It may be a function of the axes and of
            global parameters, or on one axis a table by position.
        count: The prior on the number of cells, which starts at one or more. None is the default
            of `Species`, from one up.
        linear: On one axis, whether the fields run straight from site to site.
    """

    fewest = 1

    def __init__(
        self,
        name: str,
        axes: Mapping[str, PriorSpec],
        fields: Mapping[str, FieldPrior],
        count: CountPrior | None,
        *,
        linear: bool = False,
    ) -> None:
        super().__init__(name, axes, fields, count, linear)
        if self.count.minimum < 1:
            raise ConfigError(
                f"{name!r} needs at least one cell. Give its count prior a minimum, as in "
                "FlatCount(1, 200) or PoissonCount(50, minimum=1)."
            )
        self.spatial = len(self.axes) > 1
        self.middle = (self.prior.low + self.prior.high) / 2

    def _centred(self, cells: Cells) -> Cells:
        return Cells(cells.place - self.middle.to(cells.place), cells.values, cells.alive)

    def _nearest(self, cells: Cells, points: Tensor, depth: int) -> tuple[Tensor, Tensor]:
        return nearest(self._centred(cells), points - self.middle.to(points), depth)

    def cover(self, cells: Cells, points: Tensor) -> Cover:
        if not self.spatial:
            return super().cover(cells, points)
        return covering(self._centred(cells), points - self.middle.to(points))

    def recover(self, cells: Cells, points: Tensor, old: Cover, moved: Tensor) -> Cover:
        if not self.spatial:
            return super().cover(cells, points)
        return renewed(self._centred(cells), points - self.middle, old, moved)

    def around(self, cells: Cells) -> Tensor:
        if not self.spatial:
            return super().around(cells)
        return take(cells.values, self._nearest(cells, cells.place, 2)[0][:, 1])

    def losses(self, cells: Cells, points: Tensor, cover: Cover) -> Tensor:
        if not self.spatial:
            return super().losses(cells, points, cover)
        first, second = self._nearest(cells, points, 2)[0].unbind(1)
        heir = torch.where(first == cover.index[:, 0], second, first)  # rounding may swap a tie
        return (take(cells.values, heir) - cover.field(cells.values))[:, None]

    def neighbours(self, cells: Cells, centre: Tensor, own: Tensor, size: int) -> Tensor:
        if not self.spatial:
            return super().neighbours(cells, centre, own, size)
        distance = torch.where(cells.alive, squared_norm(cells.place - centre), FAR)
        return distance.scatter(1, own, math.inf).topk(size, largest=False).indices

    def edges(self, line: Line) -> Tensor:
        return line.place if self.linear else super().edges(line)

    def boundaries(self, society: Society, points: Tensor, width: float) -> Tensor:
        if not self.spatial:
            return super().boundaries(society, points, width)
        cells = self.cells(society)
        index, reach = self._nearest(cells, points, 2)
        apart = (take(cells.place, index[:, 0]) - take(cells.place, index[:, 1])).norm(dim=2)
        # The difference of two squared distances gives that from the plane between the sites.
        return (reach[:, 1] - reach[:, 0] < width * apart).to(points.dtype) / width
