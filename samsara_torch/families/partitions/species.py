"""A species whose individuals divide a space among them."""

import math
from collections.abc import Mapping

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.partitions.geometry import (
    FAR,
    Cells,
    Cover,
    Line,
)
from samsara_torch.families.partitions.priors import CellPrior, FieldPrior
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.society import Society, take
from samsara_torch.model.species import Species

_OUTSIDE = 0.1
"""A smaller share of points outside the bounds may be a margin, or rounding."""


class Partition(Species):
    """An individual is a position and one value of each field. These methods suit one axis."""

    prior: CellPrior
    ends: Mapping[str, PriorSpec] = {}
    """The priors of the global parameters that the partition needs, for `Model(globals=...)`."""

    def __init__(
        self,
        name: str,
        axes: Mapping[str, PriorSpec],
        fields: Mapping[str, FieldPrior],
        count: CountPrior | None,
        linear: bool,
    ) -> None:
        if not isinstance(axes, Mapping) or not 1 <= len(axes) <= 3:
            raise ConfigError(
                f"The axes of {name!r} are a mapping from one, two or three names to bounds, such "
                f"as {{'x': (0, 1), 'y': (0, 1)}}; got {axes!r}."
            )
        super().__init__(name, CellPrior(axes, fields), count)
        self.axes, self.fields, self.linear = tuple(axes), tuple(fields), linear
        if linear and len(axes) > 1:
            raise ConfigError(f"linear=True needs a single axis, and {name!r} has {list(axes)}.")

    def field(self, society: Society, points: ArrayLike | Tensor) -> dict[str, Tensor]:
        """Evaluate the fields anywhere.

        Args:
            society: A batch of B societies.
            points: Positions [G, D], which on one axis may be [G].

        Returns:
            Each field [B, G], by name.
        """
        x = points if isinstance(points, Tensor) else self.checked(points)
        x = x.to(society.device, society.dtype).reshape(-1, len(self.axes))
        cells = self.cells(society)
        return dict(
            zip(self.fields, self.cover(cells, x).field(cells.values).unbind(2), strict=True)
        )

    def checked(self, points: ArrayLike) -> Tensor:
        """A user's `points` as [G, D]."""
        x = as_data(points, "points")
        x = x[:, None] if x.ndim == 1 == len(self.axes) else x
        if x.ndim != 2 or x.shape[1] != len(self.axes) or not len(x) or x.is_complex():
            raise DataError(
                f"points has the shape {tuple(x.shape)}, and needs a row for each point with a "
                f"column for each of {list(self.axes)}. For a grid, stack its flattened "
                "coordinates: numpy.column_stack([x.ravel(), y.ravel()])."
            )
        return x

    def cautions_about(self, points: Tensor) -> list[str]:
        """A sentence if many of the `points` [G, D] lie where no cell can be."""
        outside = float(
            (points.clamp(self.prior.low, self.prior.high) != points).any(1).double().mean()
        )
        if outside < _OUTSIDE:
            return []
        bounds = dict(zip(self.axes, self.prior.box, strict=True))
        return [
            f"{outside:.0%} of the points lie outside the bounds of {self.name!r}, {bounds}, where "
            "the fields cannot change. Check the units and the order of the columns."
        ]

    def cells(self, society: Society) -> Cells:
        population, size = society[self.name], len(self.axes)
        return Cells(population.values[..., :size], population.values[..., size:], population.alive)

    def holding(self, society: Society, cells: Cells) -> Society:
        """`society` with these `cells`."""
        population = society[self.name]
        values = torch.cat([cells.place, cells.values], 2)[:, : population.slots]
        return society.replace(
            self.name, population.like(values, cells.alive[:, : population.slots])
        )

    def _joined(self, line: Line, x: Tensor, left: Tensor, right: Tensor) -> Cover:
        """The cover of `x` [B, G] by the cells on either side of it, given by rank."""
        return (line.between if self.linear else line.nearer)(x, left, right)

    def cover(self, cells: Cells, points: Tensor) -> Cover:
        """Of `points` [G, D] or [B, G, D]."""
        line, x = Line.of(cells), points[..., 0].expand(len(cells.alive), -1)
        rank = line.rank(x)
        return self._joined(line, x, rank - 1, rank)

    def recover(self, cells: Cells, points: Tensor, old: Cover, moved: Tensor) -> Cover:
        """`cover`, given what it was before some cells [B, N] were born, died or `moved`."""
        return self.cover(cells, points)

    def around(self, cells: Cells) -> Tensor:
        """The fields [B, N, F] at each cell's own position if that cell were gone."""
        line = Line.of(cells)
        rank = line.ranks()
        return self._joined(line, cells.place[..., 0], rank - 1, rank + 1).field(cells.values)

    def losses(self, cells: Cells, points: Tensor, cover: Cover) -> Tensor:
        """The change [B, T, G, F] in the fields if the cell `cover.index` [B, T, G] were gone."""
        if cover.weight is not None:
            jump = take(self.around(cells) - cells.values, cover.index.flatten(1))
            return jump.unflatten(1, cover.index.shape[1:]) * cover.weight[..., None]
        line, x = Line.of(cells), points[..., 0].expand(len(cells.alive), -1)
        rank = line.ranks().gather(1, cover.index[:, 0])
        heir = self._joined(line, x, rank - 1, rank + 1)
        return (heir.field(cells.values) - cover.field(cells.values))[:, None]

    def neighbours(self, cells: Cells, centre: Tensor, own: Tensor, size: int) -> Tensor:
        """The slots [B, size] of the cells around `centre` [B, 1, D], other than `own` [B, 1].

        They are distinct, so where there are too few cells some are empty.
        """
        key = torch.where(cells.alive, cells.place[..., 0], FAR).scatter(1, own, math.inf)
        place, order = key.sort(dim=1, stable=True)
        start = torch.searchsorted(place, centre[..., 0].contiguous()) - size // 2
        start = start.minimum((place < FAR).sum(1, keepdim=True) - size).clamp(min=0)
        return order.gather(1, start + torch.arange(size, device=start.device))

    def edges(self, line: Line) -> Tensor:
        """The boundaries [B, N - 1] in order, and then infinities. A line's kinks count as such."""
        return (line.place[:, 1:] + line.place[:, :-1]) / 2

    def boundaries(self, society: Society, points: Tensor, width: float) -> Tensor:
        """The boundary per unit of space [B, G] within `width` / 2 of `points` [G, D]."""
        line, x = Line.of(self.cells(society)), points[..., 0].expand(society.size, -1)
        edges = self.edges(line)
        found = line.rank(x + width / 2, edges) - line.rank(x - width / 2, edges)
        return found.to(x.dtype) / width


def partitions_of(species: Mapping[str, Species], likelihood: object) -> list[Partition]:
    found = [member for member in species.values() if isinstance(member, Partition)]
    if not found:
        raise ConfigError(
            f"{type(likelihood).__name__} needs a species that is a Voronoi or a Layers; the "
            f"model has {list(species)}."
        )
    names = [name for partition in found for name in partition.fields]
    if len(set(names)) < len(names):
        raise ConfigError(f"The partitions' fields need distinct names, and are {names}.")
    return found
