"""Metropolis steps of all of a society's signals, one after another, from one batch of templates.

Step k changes the signal by d_k, and the log-likelihood by <d_k, r> - <d_k, d_k> / 2, less
<d_k, d_j> for each earlier step j that was accepted. So the steps' products decide them all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, homes
from samsara_torch.families.signals.events import Sweep, Swept
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import can_skip, idle, needed
from samsara_torch.model.society import GLOBALS, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import WarmupSamples

_LONG = 1000
"""Templates of more numbers than this go chain by chain on the CPU, to stay in its cache."""
_AFRESH, _EARNING = (0.1, 0.7), 2.0
"""The range of the share of fresh draws, which is so many times their acceptance."""
_WORTH = 4.0
"""If fresh draws renewed every individual in each sweep, sweeps could be 1 + this times rarer."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` cannot be swept, if there is a reason."""
    return entangled(model, species) or geometry.needs_gaussian(model)


def entangled(model: Model, species: Species) -> str | None:
    """Why its individuals cannot step one by one through the residual, whatever the noise."""
    if isinstance(model.likelihood, LocalSignalLikelihood):
        return "its template is local; use mutation=local_sweep"
    if species.name == GLOBALS or any(t.stochastic for t in geometry.terms_of(model, species)):
        return "it is not a population of signals; use mutation=fisher"
    if model.joint_prior is not None:
        return "a joint prior couples all individuals"
    return None


class Steps(NamedTuple):
    """A step for each slot, [C, S, ...], and the `order` [C, K] in which the slots take them."""

    values: Tensor
    possible: Tensor
    wanted: Tensor  # the gain in log-likelihood at which it is accepted
    log_prior_ratio: Tensor
    order: Tensor


def fisher_steps(move: FisherMutation, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """For every slot: a candidate [C S, P], its log ratio, and the normal numbers behind it."""
    old = state.society[move.species.name].values
    normal = state.society.randn(old.shape[1], old.shape[2] + 1).flatten(0, 1)
    beta = state.beta[:, None].expand(old.shape[:2]).flatten()
    return *move.fisher_step(old.flatten(0, 1), beta, normal), normal


def steps(species: Species, state: State, tried: Tensor, new: Tensor, log_ratio: Tensor) -> Steps:
    """Those of the slots marked `tried` [C, S], to the candidates `new` [C S, P]."""
    society, prior, beta = state.society, species.prior, state.beta[:, None]
    old = society[species.name].values
    after, before = prior.log_prob(torch.cat([new.view_as(old), old], 1), society).chunk(2, 1)
    possible = tried & (after > -math.inf)
    log_ratio = log_ratio.view_as(tried) + after - before
    wanted = (torch.rand_like(log_ratio).log() - log_ratio) / beta
    # A step out of the prior is rejected wherever it comes, so those can all come last.
    order = (society.rand(old.shape[1]) + possible).argsort(1, descending=True)
    if can_skip(order):
        order = order[:, : max(1, int(possible.sum(1).max()))]
    values = new.view_as(old).where(possible[..., None], old)
    return Steps(values, possible, wanted, after - before, order)


class FisherSweep(FisherMutation, Sweep):
    """A Fisher step of every individual, in random order, as one event.

    No death rate is computed in between, so a step costs little more than its template. A source
    that warm-up has seen for long is often drawn afresh instead, from its spread there.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    compilable = False  # its loop would unroll once for each slot

    def setup(self) -> None:
        super().setup()
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        assert isinstance(self.model.likelihood, SignalLikelihood)
        self.likelihood = self.model.likelihood

    def demand(self, share: float) -> float:
        # The share is ignored, since it already does more where there are more individuals.
        return 1 / (1 + _WORTH * float(self.tuned.get("renewed", 0)))

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        super().adapt(samples, state)
        chart = self.chart
        # Twins and discrete values would each need a home of their own.
        plain = chart.twins is None and chart.span is None and not chart.coordinates.any_discrete
        if samples is None or not (plain and chart.periods):
            return
        tried, accepted, every = self.tuned.get("afresh", state.beta.new_zeros(3))
        self.tuned = self.tuned | {
            "homes": homes.fitted(chart, samples.values),
            "share": (_EARNING * (accepted + 1) / (tried + 1)).clamp(*_AFRESH),
            "renewed": accepted / (every + 1),
            "afresh": state.beta.new_zeros(3),
        }

    def _afresh(
        self, state: State, new: Tensor, log_ratio: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fresh draws in place of some of the steps to `new` [C S, P], and which [C S] are."""
        table, old = self.tuned["homes"], self.members(state.society)
        share = self.tuned["share"] * (state.beta == state.beta.max())
        share, old = share.repeat_interleave(old.shape[1]), old.flatten(0, 1)
        home = homes.home_of(table, self.chart, old)
        fresh = (torch.rand_like(share) < share) & (home >= 0)
        drawn, log_drawn = homes.draw(table, self.chart, old, home)
        new = select(fresh, drawn, new)
        arrival = homes.home_of(table, self.chart, new)
        # A step is tried less often from within a home than from outside.
        log_ratio = log_ratio + (-share * (arrival >= 0)).log1p() - (-share * (home >= 0)).log1p()
        return new, log_drawn.where(arrival == home, -math.inf).where(fresh, log_ratio), fresh

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        population = state.society[self.species.name]
        tried = population.alive & chosen[:, None]
        new, log_ratio, normal = fisher_steps(self, state)
        fresh = torch.zeros_like(tried.flatten())
        if self.tuned.get("homes"):
            new, log_ratio, fresh = self._afresh(state, new, log_ratio)
        drawn = steps(self.species, state, tried, new, log_ratio)
        ordered = (take(x, drawn.order) for x in (drawn.values, drawn.possible, drawn.wanted))
        taken = self._walk(state, drawn.order, *ordered)
        accepted = torch.zeros_like(tried).scatter(1, drawn.order, taken)
        if tuning is not None:
            both, fresh = torch.stack([tried, accepted]) & tuning[:, None], fresh.view_as(tried)
            self.observe(normal, *(both & ~fresh))
            if "afresh" in self.tuned:
                self.tuned["afresh"] = self.tuned["afresh"] + torch.cat(
                    [both & fresh, both[:1]]
                ).sum((1, 2))
        total, stale = self.likelihood.total(state.cache), state.cache["stale"] | taken.any(1)
        cache = {**state.cache, "total": total, "stale": stale}
        return Swept(
            drawn.values.where(accepted[..., None], population.values), tried, accepted, cache
        )

    def _walk(
        self, state: State, slots: Tensor, values: Tensor, possible: Tensor, wanted: Tensor
    ) -> Tensor:
        """Step `slots` [C, K] to `values` in turn, where `possible` and the gain is as `wanted`.

        Returns the steps taken [C, K], and puts them in the cached templates and residual.
        """
        cache, term = state.cache, self.likelihood.terms_of(self.species.name)[0]
        store, noise = cache[term.key].flatten(0, 1), self.likelihood.noise
        index = needed(possible.flatten())
        chain = index // slots.shape[1]
        cells = chain * cache[term.key].shape[1] + slots.flatten()[index]
        apart = can_skip(index) and store.shape[1] > _LONG
        lots = chain.unique_consecutive(return_counts=True)[1].tolist() if apart else [len(index)]
        residual = _single(cache["residual"][:, None], cache.get("variance"))
        products = residual.new_zeros((*possible.shape, possible.shape[1] + 1))
        losses = []
        if term.opaque:  # all in one batch, which a pool can share out
            values, failed = term.living(values, state.society.globals, possible)
            wanted = wanted.masked_fill(failed, math.inf)
        parts = (x.split(lots) for x in (values.flatten(0, 1)[index, None], cells, chain))
        for given, own, rows in zip(*parts, strict=True):
            losses.append(loss := store.index_select(0, own))
            if term.opaque:
                loss.sub_(given[:, 0])
            else:
                shared = {name: state.society.globals[name][rows] for name in term.shared}
                new = noise.numbers(term.raw(list(given.unbind(2)), shared))[:, 0]
                loss.addcmul_(new, noise.scale, value=-1)
            if apart:
                row, size = int(rows[0]), len(rows)
                lost = _single(loss, cache["variance"][row] if "variance" in cache else None)
                products[row, :size, :size] = lost @ lost.T
                products[row, :size, -1] = lost @ residual[row, 0]
            else:
                lost = loss.new_zeros((possible.numel(), loss.shape[1])).index_copy_(0, index, loss)
                lost = _single(lost.unflatten(0, possible.shape), cache.get("variance"))
                products = lost @ torch.cat([lost, residual], 1).mT
        taken = decide(products, possible, wanted)

        kept = taken.flatten()[index]
        if not idle(kept):
            pairs = zip(losses, kept.split(lots), strict=True)
            step = torch.cat([x.index_select(0, needed(k)) for x, k in pairs if not idle(k)]).neg_()
            cells, kept = cells[needed(kept)], kept[needed(kept)]
            each = store.index_select(0, cells).add_(step)
            self.likelihood.exchange(cache, term, cells[:, None], each[:, None], step, kept)
        return taken


def _single(series: Tensor, variance: Tensor | None) -> Tensor:
    """`series` [..., K, m] in units of the noise, given its `variance` [..., m], as float32.

    A step is a difference formed in float64 and of order 1, so its products are good to 1e-6.
    """
    return (series if variance is None else series * variance.rsqrt().unsqueeze(-2)).float()


def decide(products: Tensor, possible: Tensor, wanted: Tensor) -> Tensor:
    """The steps [C, K] that are taken, given `products` [C, K, K + 1] of what they remove.

    The last column is with the residual. The first k decisions are final after k passes, and
    usually all are after two or three.
    """
    alone = -products[..., -1] - products.diagonal(dim1=1, dim2=2) / 2
    earlier, taken = products[..., :-1].tril(-1), torch.zeros_like(possible)
    for _ in range(possible.shape[1]):
        gain = alone - (earlier * taken[:, None]).sum(2)
        # Written so that a NaN is kept, and stops the run at the next step.
        before, taken = taken, possible & ~(gain <= wanted)
        if idle(before != taken):
            break
    return taken
