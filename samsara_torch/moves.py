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
from samsara_torch.families.signals.band_turnover import BandTurnover
from samsara_torch.families.signals.bank_birth import BankBirth
from samsara_torch.families.signals.faint_turnover import FaintTurnover
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.families.signals.joint import JointSweep
from samsara_torch.families.signals.langevin import LangevinMutation
from samsara_torch.families.signals.local_moves import LocalSweep, ScanBirth
from samsara_torch.families.signals.local_turnover import LocalTurnover
from samsara_torch.families.signals.periodogram import PeriodogramBirth
from samsara_torch.families.signals.pool import BirthPool
from samsara_torch.families.signals.redraw import BlendRedraw
from samsara_torch.families.signals.refit import Refit
from samsara_torch.families.signals.span_moves import SpanRedraw, SpanTurnover
from samsara_torch.families.signals.sweep import FisherSweep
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
    "BandTurnover",
    "BankBirth",
    "Birth",
    "BirthPool",
    "BlendRedraw",
    "BlockedGibbs",
    "CellBirth",
    "CellSweep",
    "CollapsedGibbs",
    "DifferentialEvolution",
    "DiscreteStep",
    "DistributionBirth",
    "ExternalSampler",
    "FaintTurnover",
    "FisherMutation",
    "FisherSweep",
    "GaussianBirth",
    "GaussianMutation",
    "WarmupSamples",
    "JointSweep",
    "Kernel",
    "LangevinMutation",
    "LayerDraw",
    "LearnedBirth",
    "LocalSweep",
    "LocalTurnover",
    "Metropolis",
    "MitosisBirth",
    "MitosisMutation",
    "ModeJump",
    "Mutation",
    "NIWBetaBirth",
    "NeighbourStep",
    "PeriodogramBirth",
    "PriorBirth",
    "PriorMutation",
    "Proposal",
    "Recount",
    "Refit",
    "Regroup",
    "ScanBirth",
    "SpanRedraw",
    "SpanTurnover",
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
