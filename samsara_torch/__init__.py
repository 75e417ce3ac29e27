"""Trans-dimensional Bayesian sampling by continuous-time birth-death-mutation MCMC."""

from pathlib import Path

from samsara_torch._version import __version__
from samsara_torch.analysis import plots
from samsara_torch.analysis.result import Result, load
from samsara_torch.entry.api import check, sample
from samsara_torch.errors import SamsaraError
from samsara_torch.model.counts import CountPrior, FlatCount, GeometricCount, PoissonCount
from samsara_torch.model.likelihood import (
    Curve,
    FunctionLikelihood,
    IndependentLikelihood,
    Likelihood,
    NumpyLikelihood,
)
from samsara_torch.model.local import LocalSignalLikelihood
from samsara_torch.model.mixture import GaussianMixture, MixtureLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.priors import Prior
from samsara_torch.model.signals import SignalLikelihood
from samsara_torch.model.society import Population, Society
from samsara_torch.model.species import MixtureSpecies, Species
from samsara_torch.model.templates import Template
from samsara_torch.model.wishart import NormalInverseWishart
from samsara_torch.storage.tables import Table, read_table

# A wheel holds conf/ and models/ inside the package; a checkout holds them beside it.
if not (Path(__file__).parent / "conf").is_dir():
    __path__.append(str(Path(__file__).resolve().parents[1]))

__all__ = [
    "CountPrior",
    "Curve",
    "FlatCount",
    "FunctionLikelihood",
    "GaussianMixture",
    "GeometricCount",
    "IndependentLikelihood",
    "Likelihood",
    "LocalSignalLikelihood",
    "MixtureLikelihood",
    "MixtureSpecies",
    "Model",
    "NormalInverseWishart",
    "NumpyLikelihood",
    "PoissonCount",
    "Population",
    "Prior",
    "Result",
    "SamsaraError",
    "SignalLikelihood",
    "Society",
    "Species",
    "Table",
    "Template",
    "__version__",
    "check",
    "load",
    "plots",
    "read_table",
    "sample",
]
