"""Birth proposals and mutations, and the classes to build your own on."""

from samsara_torch.families.mixtures.births import NIWBetaBirth
from samsara_torch.families.mixtures.gibbs import BlockedGibbs, CollapsedGibbs
from samsara_torch.families.mixtures.recount import Recount
from samsara_torch.families.mixtures.regroup import Regroup
from samsara_torch.families.mixtures.telescope import Telescope
from samsara_torch.families.partitions.births import CellBirth
from samsara_torch.families.partitions.cell_sweep import CellSweep
from samsara_torch.families.partitions.layer_draw import LayerDraw
from samsara_torch.families.partitions.sweeps import ValueDraw
from samsara_torch.families.signals.moves.block_jump import BlockJump
from samsara_torch.families.signals.moves.fisher import FisherMutation
from samsara_torch.families.signals.moves.sweep import FisherSweep
from samsara_torch.noise.walk import NoiseWalk
from samsara_torch.proposals.accept import metropolis, stop_at_nan
from samsara_torch.proposals.base import (
    Birth,
    Kernel,
    Metropolis,
    Mutation,
    Outcome,
    Proposal,
    WarmupSamples,
)
from samsara_torch.proposals.births import (
    DistributionBirth,
    GaussianBirth,
    MitosisBirth,
    PriorBirth,
)
from samsara_torch.proposals.defaults import AutoBirth, AutoMutation
from samsara_torch.proposals.discrete import DiscreteStep
from samsara_torch.proposals.external import ExternalSampler, Zeus
from samsara_torch.proposals.learned import LearnedBirth
from samsara_torch.proposals.mode_jump import ModeJump
from samsara_torch.proposals.mutations import (
    DifferentialEvolution,
    GaussianMutation,
    MitosisMutation,
    PriorMutation,
    WeightExchange,
)
from samsara_torch.proposals.neighbours import NeighbourStep
from samsara_torch.proposals.split import SplitMerge
from samsara_torch.proposals.step_size import adapt_step_size
from samsara_torch.proposals.wrappers import Repeat, Surrogate

__all__ = [
    "AutoBirth",
    "AutoMutation",
    "Birth",
    "BlockJump",
    "BlockedGibbs",
    "CellBirth",
    "CellSweep",
    "CollapsedGibbs",
    "DifferentialEvolution",
    "DiscreteStep",
    "DistributionBirth",
    "ExternalSampler",
    "FisherMutation",
    "FisherSweep",
    "GaussianBirth",
    "GaussianMutation",
    "WarmupSamples",
    "Kernel",
    "LayerDraw",
    "LearnedBirth",
    "Metropolis",
    "MitosisBirth",
    "MitosisMutation",
    "ModeJump",
    "Mutation",
    "NIWBetaBirth",
    "NeighbourStep",
    "NoiseWalk",
    "PriorBirth",
    "PriorMutation",
    "Proposal",
    "Recount",
    "Regroup",
    "SplitMerge",
    "Telescope",
    "ValueDraw",
    "WeightExchange",
    "Zeus",
    "Outcome",
    "Repeat",
    "Surrogate",
    "adapt_step_size",
    "metropolis",
    "stop_at_nan",
]
