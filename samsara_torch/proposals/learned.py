"""A birth proposal fitted in warm-up and then frozen."""

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import exp_
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals import density
from samsara_torch.proposals.base import WarmupSamples, categorical
from samsara_torch.proposals.births import PriorBlend

_FIT_POINTS = 3000
"""The most individuals fitted: enough for a dozen Gaussians in a few dimensions, and quick."""
_LIGHTNESS = 4.0 ** torch.arange(6, dtype=torch.float64)
"""The s of each Beta(1, s * k), for newcomers from a fair share of the weight to a thousandth."""
_MORTAL = 20
"""An individual counts in full if at least one offer of death in 20 would be accepted."""
_ITERATIONS = 20
"""Iterations of expectation-maximisation for the Betas' shares. They need not be optimal."""


class LearnedBirth(PriorBlend):
    """Newcomers where individuals came and went during warm-up; the prior until then.

    The density is a mixture of up to `components` Gaussians. In a mixture species the weight is
    learned too, as a mixture of Beta(1, s * k) over several s, since most newcomers are light.

    Args:
        components: The largest number of Gaussians.
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(self, components: int = 12, prior_share: float = 0.1, rate: float = 1.0) -> None:
        super().__init__(prior_share, rate)
        self.components = components

    def setup(self) -> None:
        super().setup()
        self.require_whole("components", self.components)
        self.independent = not self.species.prior.conditional
        self.lightness = _LIGHTNESS
        self.tuned["weight_shares"] = (self.lightness == 1).double()

    def sample(self, society: Society) -> Tensor:
        if "mean" not in self.tuned:
            return self.species.prior.sample(society)
        coordinates = self.species.coordinates
        normal = society.randn(len(self.species.prior.names))
        u = density.draw(self.tuned, society.rand(), normal, coordinates)
        return self.blend_sample(coordinates.inverse(u), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        if "mean" not in self.tuned:
            return self.species.prior.log_prob(theta, society)
        fitted = density.log_density(self.tuned, theta, self.species.coordinates)
        return self.blend_log_prob(fitted, theta, society)

    def sample_odds(self, society: Society) -> Tensor:
        index = categorical(self.tuned["weight_shares"].cumsum(0), society.rand())
        shape = self.lightness[index] * society[self.species.name].count
        return torch.expm1(-torch.log1p(-society.rand()) / shape)

    def log_prob_weight(self, log_rest: Tensor, count: Tensor) -> Tensor:
        logs = self._log_betas(log_rest, count) + self.tuned["weight_shares"].log()
        top = logs.amax(-1, keepdim=True)
        return exp_(logs - top).sum(-1).log() + top[..., 0]

    def _log_betas(self, log_rest: Tensor, count: Tensor) -> Tensor:
        return super().log_prob_weight(log_rest[..., None], count[..., None] * self.lightness)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        if samples is None:
            return
        theta, coordinates = self.species.free(samples.values), self.species.coordinates
        # An individual that lives long is seen many times, and is still one point.
        distinct, index = theta.unique(dim=0, return_inverse=True)

        def fit(weight: Tensor) -> density.Density | None:
            merged = weight.new_zeros(len(distinct)).index_add(0, index, weight)
            chosen = torch.randperm(len(distinct), device=theta.device)[:_FIT_POINTS]
            u = coordinates.forward(distinct[chosen])
            return density.fit(u, merged[chosen], self.components, coordinates, self.species.spread)

        everyone = fit(samples.weight)
        if everyone is None:
            return
        # A birth is of use only where a death can follow. Individuals that would not die even
        # under a density fitted to them are always there, and get no share.
        mortality = samples.log_removal + density.log_density(everyone, theta, coordinates)
        weight = samples.weight * (mortality + (_MORTAL * samples.count).log()).clamp(max=0).exp()
        self.tuned = {"weight_shares": self.tuned["weight_shares"], **(fit(weight) or {})}
        if self.species.simplex and "mean" in self.tuned:
            self.tuned["weight_shares"] = self._fit_weight_shares(samples, weight)

    def _fit_weight_shares(self, samples: WarmupSamples, weight: Tensor) -> Tensor:
        rest = (1 - samples.values[:, 0]).clamp(min=torch.finfo(weight.dtype).eps)
        logs = self._log_betas(rest.log(), (samples.count - 1).clamp(min=1))
        shares = torch.full_like(self.lightness, 1 / len(self.lightness))
        for _ in range(_ITERATIONS):
            shares = weight @ (logs + shares.log()).softmax(1) / weight.sum()
        return torch.lerp(shares, (self.lightness == 1).to(shares.dtype), self.prior_share)
