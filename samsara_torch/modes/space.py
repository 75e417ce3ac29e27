"""Coordinates z without bounds, in which a mode is most nearly a Gaussian.

Shapes: B societies, and D numbers for all the parameters of one.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import GLOBALS, Population, Society
from samsara_torch.model.species import Species


class Space(Placeable):
    """One species' parameters theta [..., P] as z [..., P], each about 1 wide under its prior.

    A bounded parameter becomes a logit, and a periodic one an angle, sheared as in its chart.
    """

    def __init__(self, model: Model, species: Species) -> None:
        self.species, coordinates = species, species.coordinates
        self.periodic = coordinates.periodic
        self.low, self.high = coordinates.forward(species.limits)
        self.floored = self.low.isfinite() & ~self.periodic & coordinates.continuous
        self.capped = self.high.isfinite() & ~self.periodic & coordinates.continuous
        self.open, self.closed = ~(self.floored | self.capped), self.floored & self.capped
        self.origin = species.centre.where(~self.periodic, 0)
        self.unit = species.spread.where(~self.periodic, coordinates.period / (2 * math.pi))
        self.unit = torch.where(self.closed, self.high - self.low, self.unit.where(self.open, 1))
        chart = model.chart(species.name) if species.periods and species.name != GLOBALS else None
        self.chart = chart if chart is not None and chart.sheared else None

    def forward(self, theta: Tensor) -> Tensor:
        u = self.species.coordinates.forward(theta)
        if self.chart is not None:
            u = self.chart.forward(theta).where(self.periodic, u)
        odds = (u - self.low).where(self.floored, 1) / (self.high - u).where(self.capped, 1)
        return ((u - self.origin) / self.unit).where(self.open, odds.log())

    def _proposal_coordinates(self, z: Tensor) -> Tensor:
        u = (self.low + z.exp()).where(self.floored, self.high - (-z).exp())
        u = torch.addcmul(self.low, self.unit, z.sigmoid()).where(self.closed, u)
        return torch.addcmul(self.origin, self.unit, z).where(self.open, u)

    def inverse(self, z: Tensor) -> Tensor:
        u = self._proposal_coordinates(z)
        theta = self.species.coordinates.inverse(u)
        if self.chart is None:
            return theta
        sheared = u.where(self.periodic, self.chart.forward(theta))
        return self.chart.inverse(sheared).where(self.periodic, theta)

    def log_stretch(self, z: Tensor) -> Tensor:
        """log |d theta / d z|, [...]."""
        logs = (logsigmoid(z) + logsigmoid(-z)).where(self.closed, z.where(self.floored, -z))
        logs = (logs.where(~self.open, 0) + self.unit.log()).sum(-1)
        if not self.species.coordinates.any_log:
            return logs
        return logs + self.species.coordinates.log_jacobian(self._proposal_coordinates(z))

    def shortest(self, offset: Tensor) -> Tensor:
        """`offset` [..., P], with angles taken the short way round."""
        if not self.species.coordinates.any_periodic:
            return offset
        return offset - self.periodic * (2 * math.pi * (offset / (2 * math.pi)).round())


def spaces_of(model: Model) -> dict[str, Space]:
    return {name: Space(model, species) for name, species in model.species.items()}


class Layout:
    """Societies with the given count of each species, as vectors z [B, D]."""

    def __init__(self, spaces: Mapping[str, Space], counts: tuple[int, ...]) -> None:
        self.spaces, self.counts = spaces, counts
        self.shapes = [(k, len(s.low)) for k, s in zip(counts, spaces.values(), strict=True)]
        self.size = sum(k * p for k, p in self.shapes)

    def split(self, z: Tensor) -> list[Tensor]:
        """Each species' part [..., K, P] of `z` [..., D]."""
        parts = z.split([k * p for k, p in self.shapes], -1)
        return [x.unflatten(-1, shape) for x, shape in zip(parts, self.shapes, strict=True)]

    def vectors(self, society: Society) -> Tensor:
        parts = [
            space.forward(society[name].values[society[name].alive]).view(society.size, k * p)
            for (name, space), (k, p) in zip(self.spaces.items(), self.shapes, strict=True)
        ]
        return torch.cat(parts, 1)

    def society(self, z: Tensor) -> Society:
        populations = {}
        for (name, space), part in zip(self.spaces.items(), self.split(z), strict=True):
            present = bool(part.shape[1])
            values = space.inverse(part) if present else space.species.example.repeat(len(z), 1, 1)
            alive = torch.full(values.shape[:2], present, device=z.device)
            populations[name] = Population(values, alive, space.species.names)
        return Society(populations)

    def log_stretch(self, z: Tensor) -> Tensor:
        pairs = zip(self.spaces.values(), self.split(z), strict=True)
        return torch.stack([space.log_stretch(part).sum(1) for space, part in pairs]).sum(0)


def by_counts(society: Society) -> dict[tuple[int, ...], Tensor]:
    """The rows of `society` that have each combination of counts."""
    counts = torch.stack([society[name].count for name in society], 1)
    kinds, kind = counts.unique(dim=0, return_inverse=True)
    return {tuple(k): (kind == i).nonzero()[:, 0] for i, k in enumerate(kinds.tolist())}
