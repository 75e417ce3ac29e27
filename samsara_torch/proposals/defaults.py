"""What `birth=auto` and `mutation=auto` mean: the family's moves, or else the general ones."""

from collections.abc import Sequence

from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.likelihood import FunctionLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.species import Species
from samsara_torch.proposals import mode_jump
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.discrete import DiscreteStep
from samsara_torch.proposals.learned import LearnedBirth
from samsara_torch.proposals.mutations import DifferentialEvolution, GaussianMutation
from samsara_torch.proposals.neighbours import NeighbourStep
from samsara_torch.proposals.split import SplitMerge
from samsara_torch.proposals.wrappers import Repeat

_HELPER_RATE = 0.5
"""The rate of a move that serves one special purpose beside the random walk, whose rate is 1."""
_JUMP_RATE = 0.3
"""The rate of jumps between modes, each of which costs several ordinary steps."""
_USEFUL_SPLITS = 0.003
"""The acceptance at which splits and merges keep their rate. They are rightly rare once the
individuals are resolved."""


class AutoBirth(Birth):
    """The default birth for each species.

    Args:
        rate: Multiplies the rate of each default birth.
    """

    def choose(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        return model.family.births(model, species, tempered) or [LearnedBirth()]


class AutoMutation(Mutation):
    """The default mutations for each species.

    Args:
        rate: Multiplies the rate of each default mutation.
    """

    def choose(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        own = model.family.mutations(model, species, tempered)
        moves = list(own or _general(model, species))
        if species.coordinates.any_discrete:
            moves.append(DiscreteStep(_HELPER_RATE))
        # The entries of a vector are often correlated. A family's moves follow that already.
        if not own and any(kind.shape and not kind.step for kind in map(kind_of, species.names)):
            moves.append(DifferentialEvolution())
        if species.name != GLOBALS and mode_jump.why_unsupported(model) is None:
            moves.append(mode_jump.ModeJump(_JUMP_RATE))
        return moves


def _general(model: Model, species: Species) -> list[Mutation]:
    if not isinstance(model.likelihood, FunctionLikelihood) or species.name == GLOBALS:
        return [GaussianMutation()]
    # Here a table of death rates costs one evaluation for each individual, so steps are repeated.
    moves: list[Mutation] = [Repeat(GaussianMutation())]
    if species.count.maximum != 1:
        moves.append(Repeat(NeighbourStep(rate=_HELPER_RATE)))
    if not species.count.fixed and model.chart(species.name).periods:
        moves.append(SplitMerge(rate=_HELPER_RATE))
        moves[-1].useful = _USEFUL_SPLITS
    return moves
