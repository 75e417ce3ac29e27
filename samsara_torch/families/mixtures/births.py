"""Births of a Gaussian component: the paper's, and one from the points of a noise component."""

import math

import torch
from torch import Tensor

from samsara_torch.families.mixtures.groups import Groups, quadratic
from samsara_torch.families.mixtures.noise import NoisyMixture
from samsara_torch.families.mixtures.wishart import NormalInverseWishart
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals.base import WarmupSamples, categorical
from samsara_torch.proposals.births import PriorBirth, PriorBlend

_LIKELY = 0.1
"""A point that is noise with this chance in warm-up joins the suspects, for the births."""
_NEAR = 1e4
"""Standard deviations of the bulk, beyond which a component's covariance drowns in rounding."""
_SEEDS = 64
"""At most this many points start groups, which bounds the cost of the density."""
_SIZES = (1, 4, 16, 64, 256)
"""Of those groups. One of them is near enough to a cluster's size for Gibbs to do the rest."""


class NIWBetaBirth(PriorBirth):
    """A Gaussian component from its Normal-Inverse-Wishart prior, with a Beta(1, k) weight.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        self.require(
            self.species.simplex and isinstance(self.species.prior, NormalInverseWishart),
            "it needs a MixtureSpecies with a NormalInverseWishart prior; use birth=prior",
        )
        super().setup()


class NoiseBirth(PriorBlend):
    """A component from its posterior given a group of the noise's points that are near each other.

    The other moves only regroup points that components hold already. Half of the newcomers are
    as light as one point, and the rest have the usual Beta(1, k) weight.
    """

    independent = True

    def setup(self) -> None:
        super().setup()
        assert isinstance(self.model.likelihood, NoisyMixture)
        self.likelihood, self.groups = self.model.likelihood, Groups(self.model, self.species)
        self.n = len(self.groups.points)
        self._gather(self.likelihood.suspects)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        self._gather(self.likelihood.suspects | (self.likelihood.chances(state.society) > _LIKELY))

    def _gather(self, chosen: Tensor) -> None:
        """Keep the sufficient statistics [G, F] of G groups of the `chosen` [n] points."""
        points = self.groups.points / self.groups.bulk.std(0)
        chosen = chosen & (points.abs().amax(1) < _NEAR)
        member = points.new_zeros(1, 0)  # with no point, the one group gives the prior
        if len(points := points[chosen]):
            ranks = torch.cdist(points[:: -(-len(points) // _SEEDS)], points).argsort(1).argsort(1)
            member = torch.cat([ranks < size for size in _SIZES]).to(points.dtype)
        statistics = member @ self.groups.features[chosen]
        evidence = self.groups.log_evidence(statistics[None])[0]
        # A group is tried about as often as it is a cluster, and not noise.
        as_noise = member @ (self.likelihood.log_noise[chosen] + math.log(max(1, len(points))))
        odds = evidence + (1 + member.sum(1)).lgamma() - as_noise
        shares = torch.nn.functional.logsigmoid(odds).log_softmax(0)
        self.tuned |= {"statistics": statistics, "evidence": evidence, "log_shares": shares}

    def sample(self, society: Society) -> Tensor:
        group = categorical(self.tuned["log_shares"].exp().cumsum(0), society.rand())
        return self.blend_sample(self.groups.draw(self.tuned["statistics"][group]), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        # By Bayes' theorem, which saves a factorisation for each group.
        mean, covariance = self.likelihood.layout.unpack(theta)
        factor = cholesky(covariance)
        level = half_log_det(factor) + mean.shape[-1] / 2 * math.log(2 * math.pi)
        statistics = self.tuned["statistics"]
        squares = quadratic(mean - self.groups.centre, factor) @ statistics.T
        fits = -squares / 2 - level[..., None] * statistics[:, 0] - self.tuned["evidence"]
        ratio = (fits + self.tuned["log_shares"]).logsumexp(2)
        own = (self.species.prior.log_prob(theta, society) + ratio).nan_to_num(*[-math.inf] * 3)
        return self.blend_log_prob(own, theta, society)

    def sample_odds(self, society: Society) -> Tensor:
        shape = society[self.species.name].count + self.n * (society.rand() < 0.5)
        return torch.expm1(-torch.log1p(-society.rand()) / shape)

    def log_prob_weight(self, log_rest: Tensor, count: Tensor) -> Tensor:
        light = super().log_prob_weight(log_rest, count + self.n)
        return torch.logaddexp(super().log_prob_weight(log_rest, count), light) - math.log(2)
