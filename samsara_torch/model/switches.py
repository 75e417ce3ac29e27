"""Other values for an individual's discrete parameters, for the moves and the searches."""

import math

import torch
from torch import Tensor

from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.placement import Placeable
from samsara_torch.model.species import Species

_FEW = 6
"""A parameter with at most this many values is treated as unordered: any value may follow."""
_REACH = 4
"""The longest step of an integer, in widths of its prior."""
_NEAREST = (1, -1, 2, -2, 3)
"""The steps that a search tries. They reach all of `_FEW` values."""


class Switches(Placeable):
    """For a species with D discrete `columns`. A step past one end comes in at the other."""

    def __init__(self, species: Species) -> None:
        coordinates, names = species.coordinates, species.prior.names
        self.coordinates = coordinates
        self.columns = [i for i, name in enumerate(names) if kind_of(name).step]
        self.sizes = [
            (high - low) / kind_of(name).step if kind_of(name).step else 0
            for name, (low, high) in zip(names, species.prior.bounds, strict=True)
        ]
        like = species.spread
        self.axes = torch.eye(len(names), dtype=like.dtype, device=like.device)[self.columns]
        self.size = like.new_tensor(self.sizes)
        self.ends = self.size.isfinite() & ~coordinates.continuous
        labelled = like.new_tensor([bool(kind_of(name).labels) for name in names]) > 0
        self.unordered = labelled | (self.size <= _FEW)
        self.reach = (_REACH * species.spread / coordinates.cell.clamp(min=1)).clamp(min=2)

    def stepped(self, theta: Tensor, steps: Tensor) -> Tensor:
        """`theta` [..., P] moved by whole `steps` [..., P], to the middle of each cell."""
        coordinates = self.coordinates
        new = coordinates.centred(theta) + steps * coordinates.cell
        around = coordinates.low + (new - coordinates.low) % (coordinates.high - coordinates.low)
        return around.where(self.ends, new)

    def drawn(self, theta: Tensor) -> Tensor:
        """`theta` [C, P] with another value in one column. The way back is as likely."""
        uniform = torch.rand_like(theta[:, :1].expand(-1, 3))
        axis = self.axes.index_select(0, (uniform[:, 0] * len(self.columns)).long())
        length = torch.where(
            self.unordered,
            1 + uniform[:, 1:2] * (self.size - 1),
            (1 + self.reach) ** uniform[:, 1:2].square(),
        ).floor()
        steps = axis * length.where(uniform[:, 2:] < 0.5, -length)
        return self.stepped(theta, steps) + (torch.rand_like(theta) - 0.5) * self.coordinates.cell

    def nearest(self, theta: Tensor) -> list[Tensor]:
        """Copies of `theta` [..., P], each with one column at one of the values next to its own."""
        return [
            self.stepped(theta, step * axis)
            for column, axis in zip(self.columns, self.axes, strict=True)
            for step in _NEAREST[: math.floor(min(self.sizes[column], _FEW) - 0.5)]
        ]
