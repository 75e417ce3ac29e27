"""Trans-dimensional Bayesian sampling by continuous-time birth-death-mutation MCMC."""

from pathlib import Path

from samsara_torch import _imports as _imports
from samsara_torch import moves, parts
from samsara_torch._version import __version__
from samsara_torch.catalog.sources import build_catalog
from samsara_torch.entry.api import check, sample
from samsara_torch.entry.loading import load
from samsara_torch.errors import ForwardFailure, SamsaraError
from samsara_torch.families.mixtures.likelihood import GaussianMixture, MixtureLikelihood
from samsara_torch.families.mixtures.robust import robust_mixture
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.families.mixtures.wishart import NormalInverseWishart
from samsara_torch.families.mixtures.within import within_clusters
from samsara_torch.families.partitions.forward import ForwardLikelihood
from samsara_torch.families.partitions.layers import Layers
from samsara_torch.families.partitions.likelihood import FieldLikelihood
from samsara_torch.families.partitions.voronoi import Voronoi
from samsara_torch.families.signals.model.correlated import NoiseModel
from samsara_torch.families.signals.model.likelihood import SignalLikelihood
from samsara_torch.families.signals.model.local import LocalSignalLikelihood
from samsara_torch.families.signals.model.templates import NumpyTemplate, Template
from samsara_torch.inputs.distributions import IsotropicAngle, LogUniform, Normal, TruncatedNormal
from samsara_torch.model.counts import CountPrior, FlatCount, GeometricCount, PoissonCount
from samsara_torch.model.family import Doubts, Family
from samsara_torch.model.likelihood import (
    Cache,
    Curve,
    FunctionLikelihood,
    IndependentLikelihood,
    Likelihood,
    NumpyLikelihood,
)
from samsara_torch.model.model import Model
from samsara_torch.model.priors import Prior
from samsara_torch.model.society import Edit, Population, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.report import plots
from samsara_torch.results.result import Result
from samsara_torch.tables import Table, read_table

# A wheel holds conf/ and models/ inside the package; a checkout holds them beside it.
if not (Path(__file__).parent / "conf").is_dir():
    __path__.append(str(Path(__file__).resolve().parents[1]))

__all__ = [
    "Cache",
    "CountPrior",
    "Curve",
    "Doubts",
    "Edit",
    "Family",
    "FieldLikelihood",
    "FlatCount",
    "ForwardFailure",
    "ForwardLikelihood",
    "FunctionLikelihood",
    "GaussianMixture",
    "GeometricCount",
    "IndependentLikelihood",
    "IsotropicAngle",
    "Layers",
    "Likelihood",
    "LocalSignalLikelihood",
    "LogUniform",
    "MixtureLikelihood",
    "MixtureSpecies",
    "Model",
    "NoiseModel",
    "Normal",
    "NormalInverseWishart",
    "NumpyLikelihood",
    "NumpyTemplate",
    "PoissonCount",
    "Population",
    "Prior",
    "Result",
    "SamsaraError",
    "SignalLikelihood",
    "Society",
    "Species",
    "State",
    "Table",
    "Template",
    "TruncatedNormal",
    "Voronoi",
    "__version__",
    "build_catalog",
    "check",
    "load",
    "moves",
    "parts",
    "plots",
    "read_table",
    "robust_mixture",
    "sample",
    "within_clusters",
]
