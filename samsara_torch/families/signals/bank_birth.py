"""Births of any template where it matches the residual."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import bank, geometry, peaks
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.society import Society, take
from samsara_torch.model.state import State
from samsara_torch.proposals import density
from samsara_torch.proposals.base import Harvest
from samsara_torch.proposals.births import PriorBlend

_CHAINS, _PEAKS, _KEPT = 3, 24, 64
"""Chains whose residuals are scanned, peaks fitted in each, and peaks kept of them all."""
_WIDER = 1.3
"""Than a peak's Fisher matrix says: a faint source's posterior has broad shoulders."""


class BankBirth(PriorBlend):
    """Newcomers at the peaks of the residual's match with a bank of templates.

    Each peak is fitted, and gets a Gaussian. They are frozen after warm-up.
    """

    def setup(self) -> None:
        super().setup()
        reason = bank.obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.chart = chart_of(self.model, self.species)
        self.independent = not self.species.prior.conditional

    def adapt(self, harvest: Harvest | None, state: State) -> None:
        views = geometry.stripped(self.model, self.species, state, _CHAINS)
        found = [self._peaks(*view) for view in views]
        share, mean, covariance = (torch.cat(parts) for parts in zip(*found, strict=True))
        # Most peaks show in several residuals; the first copy takes the share of the others.
        share, order = share.nan_to_num(0).sort(descending=True, stable=True)
        mean, covariance = mean[order], covariance[order]
        offsets = self.chart.coordinates.shortest(mean[:, None] - mean)
        same = (offsets.square() < covariance.diagonal(dim1=1, dim2=2)).all(2)
        share = torch.zeros_like(share).index_add(0, same.to(torch.uint8).argmax(1), share)
        share, kept = share.topk(min(_KEPT, int((share > 0).sum())))
        self.tuned = density.gaussians(share, mean[kept], covariance[kept]) if len(kept) else {}

    def _peaks(self, state: State, log_odds: float) -> tuple[Tensor, Tensor, Tensor]:
        """Shares [J] of the births, means [J, P] and covariances [J, P, P], from one chain."""
        chart, term = self.chart, geometry.terms_of(self.model, self.species)[0]
        values, gain = peaks.shortlist(self.model, self.species, state)
        picks, found = peaks.distinct(chart, values, gain, _PEAKS)
        values, gain, fisher = peaks.fitted(
            term, chart, state, 0 * picks[0], take(values, picks)[0]
        )
        factor = cholesky(fisher + torch.ones_like(values).diag_embed())
        prior = self.species.prior.log_prob(values[None], state.society)[0]
        logs = log_odds + prior + peaks.log_volume(chart, values, fisher) + gain
        logs = logs.where(found[0], -math.inf)
        covariance = (
            torch.cholesky_inverse(factor.nan_to_num(1.0)) * chart.spread * chart.spread[:, None]
        )
        return geometry.birth_shares(logs[None], 0), chart.forward(values), _WIDER**2 * covariance

    def sample(self, society: Society) -> Tensor:
        if not self.tuned:
            return self.species.prior.sample(society)
        normal = society.randn(len(self.species.names))
        u = density.draw(self.tuned, society.rand(), normal, self.chart.coordinates)
        return self.blend_sample(self.chart.inverse(u), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        if not self.tuned:
            return self.species.prior.log_prob(theta, society)
        own = density.log_density_at(self.tuned, self.chart.forward(theta), self.chart.coordinates)
        return self.blend_log_prob(own - self.chart.log_stretch(theta).sum(-1), theta, society)
