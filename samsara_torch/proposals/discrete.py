"""The move for integers and categories."""

import torch
from torch import Tensor

from samsara_torch.model.society import Society
from samsara_torch.model.switches import Switches
from samsara_torch.proposals.base import Metropolis


class DiscreteStep(Metropolis):
    """Give one integer or category of an individual another value, and keep all else.

    A category takes any other. An integer takes a step that is short more often than long.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_discrete = True
    seldom_accepted = True  # rightly so, where the data settle the value
    useful = 0.1

    def setup(self) -> None:
        self.require(self.species.coordinates.any_discrete, "it has no integer or category")
        self.switches = Switches(self.species)

    def candidate(self, theta: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        return self.switches.drawn(theta), torch.zeros_like(theta[:, 0])
