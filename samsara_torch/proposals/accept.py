"""The Metropolis-Hastings accept test, and the evaluation of a proposed society.

Shapes: C chains.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.likelihood import Cache, keeps_only_values
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import can_skip, idle, needed
from samsara_torch.model.society import Society, select
from samsara_torch.model.state import Fault, State


def metropolis(log_ratio: Tensor) -> Tensor:
    """The accept test: true with probability min(1, exp(`log_ratio`)), entry by entry.

    A ratio of -inf is never accepted, so use that where there is no proposal. A NaN is always
    accepted: rejecting it would cut a region out of the posterior in silence. The chain then holds
    the society at fault, and the run stops with an error that shows it. See `stop_at_nan`.

    Args:
        log_ratio: log [p(new) q(old | new)] - log [p(old) q(new | old)], of any shape.

    Returns:
        Where the proposal is accepted, in the same shape.
    """
    return ~(torch.rand_like(log_ratio).log() >= log_ratio)


def stop_at_nan(state: State, log_ratio: Tensor) -> State:
    """Mark the chains whose accept test met a NaN, so that the run stops after this event.

    A move that calls `metropolis` itself passes its new state through this. Otherwise a NaN that
    came from the proposal's density would leave no trace in the state.

    Args:
        state: The chains after the accept test.
        log_ratio: What `metropolis` was given, [C].

    Returns:
        `state`, with a log prior of NaN in those chains.
    """
    return replace(state, log_prior=state.log_prior.masked_fill(log_ratio.isnan(), math.nan))


def refreshed(model: Model, state: State) -> State:
    """`state`, with any work done that the likelihood had put off until the start of a step."""
    if keeps_only_values(model.likelihood):  # it puts off nothing but the death rates
        return state
    return replace(state, cache=model.likelihood.refresh_total(state.society, state.cache))


class SocietyTrial:
    """What replacing the whole society would do to the chains marked `active` [C].

    It has the attributes of a `Trial`, which does the same for an edit of a few slots. Only the
    chains that are `possible` [C], being active and inside the prior, cost an evaluation.
    """

    def __init__(self, model: Model, state: State, new: Society, active: Tensor) -> None:
        give_up_if_late()
        self.model, self.state, self.possible = model, state, active
        for name, species in model.species.items():
            self.possible = self.possible & species.admits(new[name].values, new[name].alive, new)
        self.society = new.where(self.possible, state.society)
        self.log_prior, self.total = state.log_prior, state.cache["total"]
        self.revised: Cache | None = None
        if not idle(self.possible):
            try:
                self._evaluate()
            except Exception as error:
                raise Fault(self.society) from error
        self.change = self.total - state.cache["total"]
        ratio = self.log_prior - state.log_prior + state.beta * self.change
        self.log_ratio = torch.where(self.possible, ratio, -math.inf)

    def _evaluate(self) -> None:
        old, likelihood = self.state, self.model.likelihood
        self.log_prior = self.model.log_prior(self.society)
        # The likelihood is never shown a society that the prior rules out.
        self.possible = self.possible & (self.log_prior != -math.inf)
        self.society = self.society.where(self.possible, old.society)
        if idle(self.possible):
            return
        self.revised = likelihood.revised(old.society, old.cache, self.society)
        if self.revised:
            self.total = self.revised["total"]
        else:
            rows = needed(self.possible)
            self.total = self.total.index_copy(0, rows, likelihood(self.society.rows(rows)))

    def commit(self, accepted: Tensor) -> State:
        """The state with the new society kept where `accepted` [C]."""
        old, likelihood = self.state, self.model.likelihood
        society, changed = self.society.where(accepted, old.society), self.revised
        if not changed and keeps_only_values(likelihood):
            changed = {"total": self.total, "stale": accepted}  # saves a second evaluation
        if changed:
            cache = old.cache | {k: _kept(accepted, x, old.cache[k]) for k, x in changed.items()}
        else:
            total = torch.where(accepted, self.total, old.cache["total"])
            cache = likelihood.adopt(society, old.cache, accepted) | {"total": total}
        log_prior = torch.where(accepted, self.log_prior, old.log_prior)
        return State(society, cache, log_prior, old.beta)


def _kept(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` [C, ...] where `accepted` [C], and else `old`. A large cache is not copied whole."""
    if new is old or idle(~accepted):
        return new
    if not can_skip(accepted) or new.ndim < 3:
        return select(accepted, new, old)
    rows = needed(~accepted)
    return new.index_copy_(0, rows, old.index_select(0, rows))
