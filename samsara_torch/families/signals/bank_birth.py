"""Births of any template where it matches the residual.

The density is a Gaussian mixture that grows through warm-up. It gains components where a newcomer
would be likelier than the mixture allows for (Raftery & Bao 2010), and importance sampling then
weighs and reshapes them all. That misses a source which fits only once the others have made room,
so the `readings` that chains have held get a share too. So does a `haze`, for the many that
are too faint for a component. Shapes: V residuals, G components, n points, P parameters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import bank, geometry, haze, peaks, readings
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.chart import OVERLAP
from samsara_torch.model.society import Society, select
from samsara_torch.model.state import State
from samsara_torch.proposals import density
from samsara_torch.proposals.base import WarmupSamples, categorical
from samsara_torch.proposals.births import PriorBlend

_CHAINS, _SCANNED = 8, 4
"""Chains whose residuals weigh the components, and how many residuals meet the whole bank."""
_ADDED, _UNCOVERED = 24, math.log(10)
"""Components added from each set of candidates, where the odds exceed the density so many times."""
_COMPONENTS, _COST_EACH = (64, 256), 100
"""The range of the most that are kept, and the template's cost that pays for one."""
_DRAWS_EACH, _EFFORT = 40, 3 * 10**8
"""Draws that weigh a component, and a limit on all draws times the template's cost."""
_LIGHTEST, _FLATTER = 1e-4, 0.8
"""The least share that is kept, and the power of the estimated masses that sets the shares."""
_CROWDED = 1.5
"""Without a loud source, all its aliases look sure. A residual's weight falls with this power of
the sources that it expects, so that such a one does not take over."""
_WIDER = 1.2
"""Than a peak's Fisher matrix or its draws say: a faint source's posterior has broad shoulders."""
_INERTIA = 3
"""A component's present shape counts as so many draws per parameter."""
_HELD, _ALWAYS = 0.65, 0.3
"""The readings' share of the Gaussians, and what is left of its own to one that is always there:
a chain that has replaced it by a rival needs it to come back."""
_HAZE = 0.3
"""The haze's share of the births."""
_LOT = 2**18
"""Numbers computed at a time, to stay in the cache."""


class _Mixture(NamedTuple):
    mass: Tensor  # [G]; NaN until it has been weighed
    mean: Tensor  # [G, P] in the chart
    covariance: Tensor  # [G, P, P]

    def density(self, power: float) -> density.Density:
        shares = (self.mass / self.mass.nansum()).nan_to_num(1 / len(self.mass)) ** power
        return density.gaussians(shares, self.mean, _WIDER**2 * self.covariance)


Views = list[tuple[State, float]]


class BankBirth(PriorBlend):
    """Newcomers at the peaks of the residual's match with a bank of templates.

    Warm-up fits a mixture of Gaussians to those peaks, and then freezes it.

    Args:
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        super().setup()
        reason = bank.obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.chart = chart_of(self.model, self.species)
        self.term = geometry.terms_of(self.model, self.species)[0]
        self.independent = not self.species.prior.conditional

    def scans(self) -> bool:
        return peaks.banked(self.model, self.species)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        views = list(geometry.stripped(self.model, self.species, state, _CHAINS))
        none = state.beta.new_zeros((0, len(self.species.names)))
        mixture = _Mixture(*self.tuned.get("mixture", (none[:, 0], none, none.diag_embed())))
        for view in views[:_SCANNED]:
            values = peaks.shortlist(self.model, self.species, view[0])[0][0]
            mixture = self._extended(mixture, [view], values, fit=True)
        thin = self.tuned.get("haze", {})
        if peaks.banked(self.model, self.species):
            quiet = views[1::2]  # without the faint individuals alone
            thin = haze.fitted(self.model, self.species, [v for v, _ in quiet[:_SCANNED]], thin)
            if thin and samples is not None:
                mixture = self._extended(mixture, quiet, self._hazy(thin), fit=True)
        held = _Mixture(*self.tuned.get("held", (none[:, 0], none, none.diag_embed())))
        if samples is not None and (size := self._affordable(len(samples.values))):
            some = torch.randperm(len(samples.values), device=none.device)[: size // 4]
            mixture = self._extended(mixture, views, samples.values[some])
            held = self._held(held, samples, samples.values[some], views[0][0])
        mixture, draws = self._weighed(mixture, views)
        mixture = self._weighed(self._extended(mixture, views, draws), views)[0]
        self.tuned = {"mixture": list(mixture), "held": list(held), "haze": thin}
        self.tuned |= self._gaussians(mixture, held)

    def _gaussians(self, mixture: _Mixture, held: _Mixture) -> density.Density:
        if not len(mixture.mass) + len(held.mass):
            return {}
        absent = (1 - self._near(held) @ held.mass).clamp(min=_ALWAYS)
        own, others = mixture.mass**_FLATTER, held.mass**_FLATTER * absent
        shares = torch.cat([(1 - _HELD) * own / own.sum(), _HELD * others / others.sum()])
        covariance = torch.cat([_WIDER**2 * mixture.covariance, held.covariance])
        return density.gaussians(shares, torch.cat([mixture.mean, held.mean]), covariance)

    def _hazy(self, thin: haze.Haze) -> Tensor:
        """Individuals [n, P] from the haze, as many as can be afforded."""
        number = self._affordable(min(len(thin["shares"]), _DRAWS_EACH * _COMPONENTS[1]))
        normal = torch.randn_like(thin["low"].expand(number, -1))
        return self.chart.inverse(haze.draw(thin, torch.rand_like(normal[:, 0]), normal))

    def _held(
        self, old: _Mixture, samples: WarmupSamples, values: Tensor, state: State
    ) -> _Mixture:
        """The readings of `samples`, with new ones at some of its `values` [n, P]."""
        outside = readings.unexplained(self.chart, list(old), values)
        merit = torch.rand_like(values[:, 0]).where(outside, -math.inf)
        seeds = self._components(values, merit, state)
        if not len(old.mass) + len(seeds.mass):
            return old
        return _Mixture(*readings.fitted(self.chart, list(old), *seeds[1:], samples))

    def _near(self, mixture: _Mixture) -> Tensor:
        """[G, G] 1 for components of the same peak."""
        places = self.chart.places(self.chart.inverse(mixture.mean))
        return (torch.cdist(places, places) < OVERLAP).to(places.dtype)

    def _affordable(self, draws: int) -> int:
        return min(draws, max(_DRAWS_EACH * _ADDED, _EFFORT // self.chart.cost))

    def _log_odds(self, views: Views, values: Tensor) -> Tensor:
        """The log odds [V, n] of one more individual at `values` [n, P], per volume of chart."""
        society = views[0][0].society
        prior = self.species.prior.log_prob(values[None], society)[0]
        values = values.where(prior[:, None] > -math.inf, self.species.example)
        weight = torch.cat([geometry.precision(state.cache) for state, _ in views])
        pull = torch.cat([state.cache["residual"] for state, _ in views]) * weight
        gains = []
        for lot in values.split(max(1, _LOT // weight.shape[1])):
            each = self.term(lot[None], society.globals)[0]
            gains.append(pull @ each.T - weight @ each.square().T / 2)
        logs = torch.cat(gains, 1) + prior + self.chart.log_stretch(values).sum(1)
        logs = logs + logs.new_tensor([odds for _, odds in views])[:, None]
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _extended(
        self, mixture: _Mixture, views: Views, values: Tensor, fit: bool = False
    ) -> _Mixture:
        """With components at the worst covered of `values` [n, P], or at the peaks above those."""
        chart, state = self.chart, views[0][0]
        if not len(values):
            return mixture
        odds = self._log_odds(views, values).logsumexp(0) - math.log(len(views))
        covered = self.species.prior.log_prob(values[None], state.society)[0]
        covered = covered + chart.log_stretch(values).sum(1) + math.log(self.prior_share)
        if len(mixture.mass):
            own = density.log_density_at(
                mixture.density(_FLATTER), chart.forward(values), chart.coordinates
            )
            covered = covered.logaddexp(own)
        merit = (odds - covered).where(odds - covered > _UNCOVERED, -math.inf)
        new = self._components(values, merit, state, fit)
        return _Mixture(*map(torch.cat, zip(mixture, new, strict=True)))

    def _components(
        self, values: Tensor, merit: Tensor, state: State, fit: bool = False
    ) -> _Mixture:
        """At the distinct `values` [n, P] of most `merit` [n], as wide as their posteriors."""
        chart = self.chart
        picks, found = peaks.distinct(chart, values[None], merit[None], _ADDED)
        if not len(picks := picks[found]):
            return _Mixture(merit[:0], values[:0], values[:0].diag_embed())
        values, _, fisher = peaks.fitted(self.term, chart, state, 0 * picks, values[picks], fit)
        factor = cholesky(fisher + torch.ones_like(values).diag_embed()).nan_to_num(1.0)
        covariance = torch.cholesky_inverse(factor) * chart.spread * chart.spread[:, None]
        return _Mixture(values[:, 0] * math.nan, chart.forward(values), covariance)

    def _weighed(self, mixture: _Mixture, views: Views) -> tuple[_Mixture, Tensor]:
        """The heaviest components, each moved towards its weighted draws; and the best draws."""
        chart, (total, size) = self.chart, mixture.mean.shape
        if not total:
            return mixture, mixture.mean
        table, number = mixture.density(0.5), self._affordable(_DRAWS_EACH * max(total, _ADDED))
        uniform = (torch.arange(number, device=mixture.mean.device) + 0.5) / number
        index = categorical(table["cumulative"], uniform.to(mixture.mean.dtype))
        u = density.draw(
            table,
            uniform.to(mixture.mean.dtype),
            torch.randn_like(mixture.mean[index]),
            chart.coordinates,
        )
        values, offsets = chart.inverse(u), (u - mixture.mean[index]).nan_to_num(0, 0, 0)
        logs = self._log_odds(views, values) - density.log_density_at(table, u, chart.coordinates)
        logs = logs - math.log(number)
        logs = logs.nan_to_num(-math.inf, -math.inf, -math.inf).T

        def summed(x: Tensor) -> Tensor:
            return x.new_zeros((total, *x.shape[1:])).index_add_(0, index, x)

        peak = (self._near(mixture) @ summed(logs.clamp(max=geometry.SUREST).exp())).log()
        weight = geometry.tempered_odds(logs.clamp(max=geometry.SUREST), peak[index]).exp()
        weight = (weight / weight.sum(0).clamp(min=1).pow(_CROWDED)).mean(1)
        mass = summed(weight)
        weight = (weight / mass[index]).nan_to_num(0)
        draws = (mass > 0) / summed(weight.square()).clamp(min=1 / number)
        weighted = (weight * draws[index])[:, None] * offsets
        moments = [draws, summed(weighted), summed(weighted[:, None] * offsets[..., None])]
        mean, covariance = density.pulled(
            mixture.mean, mixture.covariance, moments, _INERTIA * size
        )
        mass = (mass + mixture.mass.where(~mixture.mass.isnan(), mass)) / 2

        most = min(max(_COMPONENTS[0], chart.cost // _COST_EACH), _COMPONENTS[1])
        sound = (mass > _LIGHTEST * mass.sum()) & cholesky(covariance).isfinite().flatten(1).all(1)
        kept = mass.where(sound, 0).topk(min(most, int(sound.sum()))).indices
        mean = chart.coordinates.wrap(mean)
        best = logs.logsumexp(1).topk(number // 8).indices
        return _Mixture(mass[kept], mean[kept], covariance[kept]), values[
            best[logs[best, 0] > -math.inf]
        ]

    def sample(self, society: Society) -> Tensor:
        if "mean" not in self.tuned:
            return self.species.prior.sample(society)
        normal = society.randn(len(self.species.names))
        u = density.draw(self.tuned, society.rand(), normal, self.chart.coordinates)
        if thin := self.tuned["haze"]:
            u = select(society.rand() < _HAZE, haze.draw(thin, society.rand(), normal), u)
        return self.blend_sample(self.chart.inverse(u), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        if "mean" not in self.tuned:
            return self.species.prior.log_prob(theta, society)
        u = self.chart.forward(theta)
        own = density.log_density_at(self.tuned, u, self.chart.coordinates)
        if thin := self.tuned["haze"]:
            own = (own + math.log1p(-_HAZE)).logaddexp(haze.log_density(thin, u) + math.log(_HAZE))
        return self.blend_log_prob(own - self.chart.log_stretch(theta).sum(-1), theta, society)
