"""Births that leave the field much as it was."""

import math

import torch
from torch import Tensor

from samsara_torch.families.partitions.species import Partition
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals.base import WarmupSamples, log_normal
from samsara_torch.proposals.births import PriorBlend

_NARROW = 0.25
"""Half of the births use this fraction of the usual difference between neighbouring cells. Where
the data are good, only a cell that changes the field very little can be born."""
_FLOOR = 1e-4
"""The least width of that proposal, in widths of the prior."""


class CellBirth(PriorBlend):
    """A position from the prior, with values near those that the fields already have there.

    How near is learned in warm-up, from the jumps between cells.

    Args:
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    species: Partition

    def __init__(self, prior_share: float = 0.2, rate: float = 1.0) -> None:
        super().__init__(prior_share, rate)

    def setup(self) -> None:
        super().setup()
        self.require(isinstance(self.species, Partition), "it needs a Voronoi or Layers")
        self.widest = torch.stack([field.width for field in self.species.prior.fields])
        self.tuned["width"] = self.widest / 2

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        population, cells = state.society[self.species.name], self.species.cells(state.society)
        jumps = (cells.values - self.species.around(cells))[:, : population.slots]
        jumps = jumps[population.removable(self.species.count.minimum)].abs()
        if len(jumps):
            self.tuned["width"] = jumps.median(0).values.clamp(_FLOOR * self.widest, self.widest)

    def _fields(self, place: Tensor, society: Society) -> Tensor:
        """[C, K, F] at `place` [C, K, D]."""
        cells = self.species.cells(society)
        return self.species.cover(cells, place).field(cells.values)

    def sample(self, society: Society) -> Tensor:
        prior, width = self.species.prior, self.tuned["width"]
        place = prior.sites.sample(society)
        width = torch.where(society.rand(1) < 0.5, width, _NARROW * width)
        near = self._fields(place[:, None], society)[:, 0] + width * society.randn(width.shape[1])
        return self.blend_sample(torch.cat([place, near], 1), society)

    def _density(self, theta: Tensor, fields: Tensor, society: Society) -> Tensor:
        axes, width = len(self.species.axes), self.tuned["width"]
        offset = theta[..., axes:] - fields
        wide, narrow = (log_normal(offset, scale * width).sum(2) for scale in (1, _NARROW))
        own = torch.logaddexp(wide, narrow) - math.log(2)
        own = own + self.species.prior.sites.log_prob(theta[..., :axes], society)
        return self.blend_log_prob(own, theta, society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        fields = self._fields(theta[..., : len(self.species.axes)], society)
        return self._density(theta, fields, society)

    def log_prob_members(self, society: Society) -> Tensor:
        theta = self.members(society)
        fields = self.species.around(self.species.cells(society))[:, : theta.shape[1]]
        return self._density(theta, fields, society)
