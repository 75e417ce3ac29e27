"""Metropolis steps of all of a society's signals, from one batch of templates.

Step k changes the signal by d_k, and the log-likelihood by <d_k, r> - <d_k, d_k> / 2, less
<d_k, d_j> for each earlier step j that was accepted. So inner products decide every step. In
random order the steps are reversible, and make one proposal.

Shapes: C chains, S slots, P parameters, R rows of K steps that share their data.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis import fitting
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.moves import surrogate
from samsara_torch.families.signals.moves.fisher import FisherMutation
from samsara_torch.model.skipping import idle
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Proposal, WarmupSamples


class FisherSweep(FisherMutation):
    """A Fisher step of every individual, as one event. The background shifts with each step.

    No death rate is computed in between, so a step costs little more than its template.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        surrogate.require_signal(self)
        super().setup()
        self.tuned["approximation"] = {}

    def demand(self, share: float) -> float:
        return 1.0  # it already does more where there are more individuals

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        assumed = surrogate.approximation(self.model, state, follow=True)
        self.tuned = self.tuned | {"approximation": assumed}
        super().adapt(samples, state)

    def _frame(self, state: State) -> Frame:
        return likelihood_of(self.model).frame(
            state, self.species.name, self.tuned["approximation"]
        )

    def information(self, state: State, chain: Tensor, values: Tensor) -> Tensor:
        return fitting.fisher(self.chart, self._frame(state).rows(chain, values), values)

    def propose(self, state: State) -> Proposal:
        society, species, frame = state.society, self.species, self._frame(state)
        population = society[species.name]
        old, normal = population.values, society.randn(population.slots, len(species.names) + 1)
        beta = state.beta[:, None].expand(old.shape[:2]).flatten()
        new, log_ratio = self.fisher_step(old.flatten(0, 1), beta, normal.flatten(0, 1))
        after, before = species.prior.log_prob(
            torch.cat([new.view_as(old), old], 1), society
        ).chunk(2, 1)
        tried = population.alive & state.among(population.count > 0)[:, None]
        log_ratio = log_ratio.view_as(tried) + after - before
        new = new.view_as(old).where((log_ratio > -math.inf)[..., None], old)

        chain, slots, live = frame.term.support.independent(
            old, new, tried & (log_ratio > -math.inf)
        )
        cells = chain[:, None], slots
        frame = frame.rows(chain, old[chain, slots[:, 0]])
        each, failed = frame.unwhitened(new[cells], live)
        change = frame.seen(each[:, :, None], new[cells])[:, :, 0] - frame.held(slots)
        change = change.where((live & ~failed)[..., None], 0)
        products = change @ torch.cat([change, frame.residual[:, None]], 1).mT
        wanted = (torch.rand_like(old[..., 0]).log() - log_ratio)[cells] / state.beta[chain, None]
        taken = _decide(products, live & ~failed, wanted)

        pull = products[..., -1] - (products[..., :-1] * taken[:, None]).sum(2) / 2
        gain = society.new_zeros().index_add_(0, chain, pull.where(taken, 0).sum(1))
        accepted = torch.zeros_like(tried).index_put_(cells, taken)
        values = new.where(accepted[..., None], old)
        shift = frame.shift((each - frame.cached[cells]).where(taken[..., None], 0).sum(1))
        moved = frame.shifted(
            society.replace(species.name, population.like(values, population.alive)), shift
        )
        # A step skipped for overlapping a neighbour's says nothing about its size.
        counted = torch.zeros_like(tried).index_put_(cells, live) | (
            tried & ~(log_ratio > -math.inf)
        )
        log_ratio = surrogate.log_ratio(species, state, moved, gain)
        return Proposal(moved, log_ratio, population.count > 0, (counted, accepted))

    def observe(self, note: tuple[Tensor, Tensor], tried: Tensor, accepted: Tensor) -> None:
        super().observe(None, *(x & tried[:, None] for x in note))


def _decide(products: Tensor, possible: Tensor, wanted: Tensor) -> Tensor:
    """Which steps [R, K] gain more than `wanted`, given their inner `products` [R, K, K + 1].

    The last column is with the residual. The first k decisions are final after k passes, and
    usually all are after two or three.
    """
    alone = products[..., -1] - products.diagonal(dim1=1, dim2=2) / 2
    earlier, taken = products[..., :-1].tril(-1), torch.zeros_like(possible)
    for _ in range(possible.shape[1]):
        gain = alone - (earlier * taken[:, None]).sum(2)
        before, taken = taken, possible & (gain > wanted)
        if idle(before != taken):
            break
    return taken
