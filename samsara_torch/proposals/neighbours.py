"""Joint steps of neighbouring individuals, for a likelihood whose shape is unknown."""

import math

import torch

from samsara_torch.model.society import Edit, take
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal

_SMALLEST = -2.0
"""A step's size is log-uniform, from 10 to this power of the prior's width. It is not tuned."""
_LARGEST = -0.3
"""Up to half the prior's width. Larger steps would nearly always change the order."""
_ALTERNATING = 0.8
"""The share of steps with alternating signs, since neighbours more often trade than move alike."""
_ALONG = 0.75
"""The share of steps that are made in the parameter that sorts the row, such as a position."""


class NeighbourStep(Mutation):
    """Move up to `longest` neighbours in a row in one parameter, by turns up and down, or alike.

    The row is consecutive in one parameter, chosen at random. Neighbours often trade in this way:
    overlapping peaks share an amplitude, and the sites of cells keep the boundaries between them.

    Args:
        longest: The largest number of individuals in a row.
        rate: How often it is tried, relative to the other moves.
    """

    useful = 0.1

    def __init__(self, longest: int = 6, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.longest = longest

    def setup(self) -> None:
        self.require_whole("longest", self.longest)
        self.require(self.species.count.maximum != 1, "it never has two individuals")
        self.axes = torch.arange(len(self.species.spread))

    def propose(self, state: State) -> Proposal:
        society, name, coordinates = state.society, self.species.name, self.species.coordinates
        population, uniform = society[name], society.rand(7)
        sorting, moving = ((uniform[:, i, None] * self.axes.shape[0]).long() for i in (0, 1))
        moving = sorting.where(uniform[:, 2:3] < _ALONG, moving)

        def order(theta: torch.Tensor) -> torch.Tensor:
            key = theta.take_along_dim(sorting[..., None], 2)[..., 0]
            return key.masked_fill(~population.alive, math.inf).argsort(1)

        members, size = self.members(society), min(self.longest, population.slots)
        slots, rank = order(members), torch.arange(size, device=moving.device)
        # A row may overhang either end, so that those at the ends take part as often as the rest.
        length = 2 + (uniform[:, 3:4] * (self.longest - 1)).long()
        first = (uniform[:, 4:5] * (population.count[:, None] + length - 3)).long() - length + 2
        last, first = (first + length).minimum(population.count[:, None]), first.clamp(min=0)
        row = first + rank
        current = society.contents(name, take(slots, row % population.slots))
        sign = (1 - 2 * (rank % 2) * (uniform[:, 5:6] < _ALTERNATING)) * (row < last)
        stride = society.randn(1) * 10 ** (_SMALLEST + uniform[:, 6:] * (_LARGEST - _SMALLEST))
        step = (sign * stride)[..., None] * ((self.axes == moving) * self.species.spread)[:, None]
        theta = self.species.free(current.values)
        new = coordinates.inverse(coordinates.forward(theta) + step).where(step != 0, theta)
        proposal = self.moved(current, new, coordinates.log_jacobian(step).sum(1))
        assert isinstance(proposal.edit, Edit)
        # The way back picks the same row only if the order stands.
        after = order(self.members(society.edited(proposal.edit)))
        ranks = torch.arange(population.slots, device=moving.device)
        kept = ((after == slots) | (ranks >= population.count[:, None])).all(1)
        return Proposal(
            proposal.edit, proposal.log_ratio.where(kept, -math.inf), population.count > 1
        )
