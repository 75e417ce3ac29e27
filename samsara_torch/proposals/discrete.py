"""The move for integers and categories, and the defaults for parameters that are not one real."""

import torch
from torch import Tensor

from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.model.switches import Switches
from samsara_torch.proposals.base import Metropolis, Mutation
from samsara_torch.proposals.mutations import DifferentialEvolution

_DISCRETE_RATE, _VECTOR_RATE = 0.5, 1.0


class DiscreteStep(Metropolis):
    """Give one integer or category of an individual another value, and keep all else.

    A category takes any other. An integer takes a step that is short more often than long.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_discrete = True
    seldom_accepted, useful = True, 0.1  # rightly so, where the data settle the value

    def setup(self) -> None:
        self.require(self.species.coordinates.any_discrete, "it has no integer or category")
        self.switches = Switches(self.species)

    def candidate(self, theta: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        return self.switches.drawn(theta), torch.zeros_like(theta[:, 0])


def for_kinds(species: Species, shaped: bool) -> list[Mutation]:
    """What the default mutations gain. They are `shaped` if they follow correlations already."""
    moves: list[Mutation] = []
    if species.coordinates.any_discrete:
        moves.append(DiscreteStep(_DISCRETE_RATE))
    kinds = map(kind_of, species.names)
    if not shaped and any(kind.shape and not kind.step for kind in kinds):
        moves.append(DifferentialEvolution(_VECTOR_RATE))
    return moves
