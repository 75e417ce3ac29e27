"""The usual priors for components in one column, recognised in a model."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Gamma, InverseGamma, Normal

from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.families.mixtures.wishart import NormalInverseWishart
from samsara_torch.inputs import distributions
from samsara_torch.model.model import Model
from samsara_torch.model.priors import IndependentPrior
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species

NEEDS = (
    "it needs a GaussianMixture of one column, a fixed concentration, no joint prior, and either a "
    "NormalInverseWishart prior or a normal one on the mean and an inverse gamma one on the "
    "variance, whose rate is fixed or is the model's only global and has a gamma prior"
)
_PROBES = 64
"""Draws of the global, at all of which the variance's prior must have it as its rate."""


@dataclass(frozen=True)
class Hierarchy:
    """mean ~ N(centre, 1 / kappa) and 1 / variance ~ Gamma(shape, rate).

    If `rate` is None it is the global, which has the prior Gamma(*hyper), as in Richardson & Green
    (1997). If they are `tied`, the mean's variance is the component's over kappa.
    """

    centre: float
    kappa: float
    shape: float
    rate: float | None
    hyper: tuple[float, float] = (0.0, 0.0)
    tied: bool = False

    def rates(self, society: Society) -> Tensor:
        """[C, 1]"""
        return (
            society[GLOBALS].values[:, 0] if self.rate is None else society.new_zeros(1) + self.rate
        )

    def log_prior(self, mean: Tensor, variance: Tensor, rate: Tensor) -> Tensor:
        """That [C, K] of components, less what depends on neither them nor the `rate` [C, 1]."""
        ratio = rate / variance
        logs = (self.shape * ratio.log() - ratio).sub_(variance.log(), alpha=1 + self.tied / 2)
        squares = (mean - self.centre).square()
        return logs.sub_(squares / variance if self.tied else squares, alpha=self.kappa / 2)


def hierarchy_of(model: Model, species: Species) -> Hierarchy | None:
    likelihood, prior = model.likelihood, species.prior
    if not (
        type(likelihood) is GaussianMixture
        and likelihood.species == species.name
        and likelihood.layout.dimension == 1
        and type(species) is MixtureSpecies
        and bool((species.alpha == species.alpha[0]).all())
        and model.joint_prior is None
    ):
        return None
    if type(prior) is NormalInverseWishart:
        shape, rate = prior.nu / 2, float(prior.scale) / 2
        return Hierarchy(float(prior.mean), prior.kappa, shape, rate, tied=True)
    if type(prior) is not IndependentPrior:
        return None
    mean, variance = prior.factors
    if type(mean) not in (Normal, distributions.Normal):
        return None
    assert isinstance(mean, Normal)
    normal = float(mean.loc), float(mean.scale) ** -2
    if type(variance) is InverseGamma:
        return Hierarchy(*normal, float(variance.concentration), float(variance.rate))
    if set(model.species) != {GLOBALS, species.name} or len(model.species[GLOBALS].names) != 1:
        return None
    shared = model.species[GLOBALS].prior
    if type(shared) is not IndependentPrior or type(hyper := shared.factors[0]) is not Gamma:
        return None
    society = model.draw(_PROBES, dict.fromkeys(model.species, 1), seed=0)
    found, given = prior.factor(1, society), society[GLOBALS].values[:, 0]
    if type(found) is not InverseGamma or not torch.equal(found.rate.expand_as(given), given):
        return None
    if len(shapes := found.concentration.unique()) > 1:
        return None
    return Hierarchy(*normal, float(shapes), None, (float(hyper.concentration), float(hyper.rate)))
