"""Mutations made of another: one that repeats it, and one that runs it on a cheaper likelihood."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from samsara_torch.model.likelihood import Likelihood
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals.accept import refreshed
from samsara_torch.proposals.base import Move, Mutation, Outcome, Proposal, WarmupSamples


def has_empty_slots(model: Model, society: Society) -> Tensor:
    """The chains [C] with an empty slot in every species whose count could still grow."""
    free = torch.ones(society.size, dtype=torch.bool, device=society.device)
    for name, species in model.species.items():
        population = society[name]
        if not species.count.fixed and population.slots != species.count.maximum:
            free = free & (population.count < population.slots)
    return free


class _Wrapper(Mutation):
    """Takes its flags from the `move` inside, and its rate too unless one is given."""

    def __init__(self, move: Mutation, rate: float | None) -> None:
        super().__init__(getattr(move, "rate", 1.0) if rate is None else rate)
        self.move = move

    def _bind_inside(self, model: Model) -> None:
        self.require(isinstance(self.move, Mutation), f"it wraps a Mutation, not {self.move!r}")
        move = copy.copy(self.move)
        move.automatic = self.automatic
        self.move = move = move.bind(model, self.species)
        self.traceable = move.traceable
        self.moves_weights, self.moves_discrete = move.moves_weights, move.moves_discrete
        self.seldom_accepted, self.useful = move.seldom_accepted, move.useful
        self.supplants = move.supplants

    def parts(self) -> list[Move]:
        return [self, *self.move.parts()]

    def demand(self, share: float) -> float:
        return self.move.demand(share)

    def room(self) -> dict[str, int]:
        return self.move.room()

    def is_thorough(self) -> bool:
        return self.move.is_thorough()


class Repeat(_Wrapper):
    """Several steps of a mutation as one event, with no death rates computed in between.

    Args:
        move: The mutation. Reports list the event under its name.
        times: The number of steps. With None, warm-up chooses: half the mean count, up to 8, where
            the run computes death rates, and 1 where it does not.
        rate: How often it is tried, relative to the other moves. By default, the rate of `move`.

    Example:
        >>> st.moves.Repeat(st.moves.GaussianMutation(), 5).label
        'GaussianMutation'
    """

    def __init__(self, move: Mutation, times: int | None = None, rate: float | None = None) -> None:
        super().__init__(move, rate)
        self.times = times

    @property
    def label(self) -> str:
        return self.move.label if isinstance(self.move, Mutation) else super().label

    def is_reversible(self) -> bool:
        return self.move.is_reversible()

    def setup(self) -> None:
        self._bind_inside(self.model)
        if self.times is not None:
            self.require_whole("times", self.times)
        self.tuned["times"] = self.times or 1

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        self.move.adapt(samples, state)

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        state, tried, accepted = self.move.step(state, active, tuning)
        for _ in range(self.tuned["times"] - 1):
            # A chain that met a NaN stays at the society at fault. One that filled its slots waits
            # for the sampler to give it more, since each step is promised an empty one.
            active = active & ~state.log_prior.isnan() & has_empty_slots(self.model, state.society)
            state = refreshed(self.model, state)
            state, more_tried, more_accepted = self.move.step(state, active, tuning)
            tried, accepted = tried.long() + more_tried, accepted.long() + more_accepted
        return Outcome(state, tried, accepted)


class Surrogate(_Wrapper):
    """Run a mutation on a cheap approximate likelihood, then accept or reject where it ends.

    This is delayed acceptance (Christen & Fox 2005); around a `Repeat`, it is the surrogate
    transition method (Liu 2001). The posterior stays exact however poor the approximation is. An
    event costs one evaluation of the real likelihood, and none if the chain did not move.

    Args:
        move: A reversible mutation: any that defines `propose` or `candidate`, or its `Repeat`.
        likelihood: The approximation, as a `Likelihood` or a torch function of a society. The
            move cannot enter or leave a region where it is zero.
        rate: How often it is tried, relative to the other moves. By default, the rate of `move`.
    """

    def __init__(
        self,
        move: Mutation,
        likelihood: Likelihood | Callable[[Society], Tensor],
        rate: float | None = None,
    ) -> None:
        super().__init__(move, rate)
        self.likelihood = likelihood

    @property
    def label(self) -> str:
        return f"Surrogate({self.move.label})" if isinstance(self.move, Mutation) else "Surrogate"

    def is_reversible(self) -> bool:
        return True

    def setup(self) -> None:
        given = self.likelihood
        self.require(callable(given), f"it needs a function or a Likelihood, not {given!r}")
        self.target = self.model.with_likelihood(given)
        self._bind_inside(self.target)
        self.require(
            self.move.is_reversible(),
            f"{self.move.label} does not satisfy detailed balance; wrap a move that defines "
            "`propose` or `candidate`",
        )
        self.traceable = self.traceable and self.target.likelihood.traceable

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        self.move.adapt(samples, State.of(self.target, state.society, state.beta))

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        start = refreshed(self.target, State.of(self.target, state.society, state.beta))
        before = start.log_posterior
        end = self.move.step(start, active & before.isfinite(), tuning).state
        # By detailed balance on the surrogate posterior p~, q(back) / q(forth) = p~(old) / p~(new).
        log_ratio = before - refreshed(self.target, end).log_posterior
        # A walk that fills the slots may have been cut short, which the way back would not be.
        log_ratio = log_ratio.masked_fill(~has_empty_slots(self.model, end.society), -math.inf)
        moved = _differ(state.society, end.society)
        return self.decide(state, Proposal(end.society, log_ratio, moved), active)


def _differ(old: Society, new: Society) -> Tensor:
    """The chains [C] in which any slot has changed."""
    changed = [
        (old[name].values != new[name].values).any(2) | (old[name].alive != new[name].alive)
        for name in old
    ]
    return torch.cat(changed, 1).any(1)
