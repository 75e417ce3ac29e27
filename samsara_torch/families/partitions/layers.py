"""Change points on one axis, and the layers between them."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.partitions.geometry import (
    Cells,
    Cover,
    Line,
)
from samsara_torch.families.partitions.priors import FieldPrior
from samsara_torch.families.partitions.species import Partition
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.society import GLOBALS, Society


class Layers(Partition):
    """Change points on one axis. Each holds the values from its position to the next one's.

    The values before the first are the global parameters `first_FIELD`, so the model needs
    `globals=layers.ends`.

    Args:
        name: How the results refer to the change points.
        axis: The name of a change point's position, and its bounds: `{"depth": (0, 50)}`.
        fields: As for `Voronoi`. A prior that varies is taken at the start of the layer.
        count: The prior on the number of change points, which is one less than that of layers.
        linear: Whether the fields run straight from each point to the next, from `first_FIELD`
            at the lower bound to `last_FIELD` at the upper.

    Example:
        >>> layers = st.Layers("change", {"depth": (0, 50)}, {"speed": (2, 7)}, st.PoissonCount(3))
        >>> list(layers.ends)
        ['first_speed']
    """

    def __init__(
        self,
        name: str,
        axis: Mapping[str, PriorSpec],
        fields: Mapping[str, FieldPrior],
        count: CountPrior | None = None,
        *,
        linear: bool = False,
    ) -> None:
        super().__init__(name, axis, fields, count, linear)
        if len(self.axes) > 1:
            raise ConfigError(f"Layers lie along one axis, not {list(axis)}. Use Voronoi.")
        places = dict(zip(("first", "last")[: 1 + linear], self.prior.box[0], strict=False))
        self.ends = {
            f"{end}_{field.name}": field.at(position)
            for end, position in places.items()
            for field in self.prior.fields
        }
        self.end_places = torch.tensor([[x] for x in places.values()], dtype=torch.float64)

    def connect(self, society: Society) -> None:
        if missing := [name for name in self.ends if name not in society.globals]:
            raise ConfigError(
                f"The layers {self.name!r} need the global parameters {missing}. Give the model "
                "globals=layers.ends, or globals={**layers.ends, ...} with others."
            )
        super().connect(society)

    def cells(self, society: Society) -> Cells:
        own, shared = super().cells(society), society.globals
        values = torch.stack([shared[name] for name in self.ends], 1)
        place = self.end_places.to(values).expand(society.size, -1, -1)
        return Cells(
            torch.cat([own.place, place], 1),
            torch.cat([own.values, values.unflatten(1, (-1, len(self.fields)))], 1),
            torch.nn.functional.pad(own.alive, (0, len(self.end_places)), value=True),
        )

    def holding(self, society: Society, cells: Cells) -> Society:
        ends = cells.values[:, society[self.name].slots :].flatten(1).unbind(1)
        shared = society.globals | dict(zip(self.ends, ends, strict=True))
        values, old = torch.stack(list(shared.values()), 1)[:, None], society[GLOBALS]
        return super().holding(society, cells).replace(GLOBALS, old.like(values, old.alive))

    def _joined(self, line: Line, x: Tensor, left: Tensor, right: Tensor) -> Cover:
        return line.between(x, left, right) if self.linear else line.single(left)

    def edges(self, line: Line) -> Tensor:
        inner = line.place[:, 1:]
        last = torch.arange(1, line.place.shape[1], device=inner.device) == line.last
        return inner.masked_fill(last, math.inf) if self.linear else inner
