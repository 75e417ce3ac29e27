"""Birth proposals and mutation kernels, and the classes to build your own on."""

from samsara_torch.moves.base import Birth, Kernel, Metropolis
from samsara_torch.moves.births import (
    DistributionBirth,
    GaussianBirth,
    MitosisBirth,
    NIWBetaBirth,
    PriorBirth,
)
from samsara_torch.moves.crowd import LocalSweep, ScanBirth
from samsara_torch.moves.external import ExternalSampler, Zeus
from samsara_torch.moves.fisher import FisherMutation, LangevinMutation
from samsara_torch.moves.gibbs import BlockedGibbs, CollapsedGibbs
from samsara_torch.moves.learned import LearnedBirth
from samsara_torch.moves.multiple_try import MultipleTryBirth
from samsara_torch.moves.mutations import (
    DifferentialEvolution,
    GaussianMutation,
    MitosisMutation,
    PriorMutation,
    WeightExchange,
)
from samsara_torch.moves.periodogram import PeriodogramBirth
from samsara_torch.moves.plan import AutoBirth, AutoMutation
from samsara_torch.moves.redraw import BlendRedraw
from samsara_torch.moves.split import SplitMerge
from samsara_torch.moves.sweep import FisherSweep

__all__ = [
    "AutoBirth",
    "AutoMutation",
    "Birth",
    "BlendRedraw",
    "BlockedGibbs",
    "CollapsedGibbs",
    "DifferentialEvolution",
    "DistributionBirth",
    "GaussianBirth",
    "GaussianMutation",
    "Kernel",
    "LearnedBirth",
    "Metropolis",
    "MitosisBirth",
    "MitosisMutation",
    "NIWBetaBirth",
    "PriorBirth",
    "PriorMutation",
    "WeightExchange",
    "ExternalSampler",
    "Zeus",
    "LocalSweep",
    "ScanBirth",
    "FisherMutation",
    "FisherSweep",
    "LangevinMutation",
    "MultipleTryBirth",
    "SplitMerge",
    "PeriodogramBirth",
]
