"""One generation of every chain, with no branch on a tensor's value and no host sync.

The rates form a table [C, R]: a tick at a constant rate, then a death rate for each slot of each
species whose count varies. The `Schedule` picks one move for the generation. Under a mutation, the
tick applies it. Under a birth, the tick is a birth and that species' deaths take effect. Any other
death that fires changes nothing.

Each step is thus a jump of a process that leaves the posterior p invariant, and the total rate is
the same function of the state in all of them. So every step leaves p * (total rate) invariant.
Under constant rates the table is the tick alone, and a birth's tick offers a birth or a death.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from samsara_torch.engine.birth_death import BirthDeath
from samsara_torch.engine.chains import Chains, Record, Removal
from samsara_torch.engine.clocks import ByRate
from samsara_torch.engine.rates import FixedBirth
from samsara_torch.engine.schedule import Schedule
from samsara_torch.model.society import Society, select
from samsara_torch.model.state import State
from samsara_torch.proposals.accept import refreshed
from samsara_torch.proposals.base import Mutation
from samsara_torch.proposals.plan import Plan
from samsara_torch.proposals.wrappers import has_empty_slots


class Evolver:
    """Advances chains by one event each. `ladder` is the number of temperatures of each."""

    def __init__(self, plan: Plan, rule: FixedBirth, clock: ByRate, ladder: int = 1) -> None:
        self.model, self.births, self.moves = plan.model, plan.births, plan.moves
        self.rule, self.clock, self.ladder = rule, clock, ladder
        self.schedule = Schedule(plan, clock.takes_turns, rule.tabled)
        # The rows of the tally: the moves, births first, and then the deaths.
        self.labels = [(name, "birth") for name in self.births]
        self.labels += [(move.species.name, move.label) for move in plan.mutations]
        self.labels += [(name, "death") for name in self.births]
        self.birth_deaths = {
            name: BirthDeath(birth, rule, (i, len(self.moves) + i))
            for i, (name, birth) in enumerate(self.births.items())
        }

    def begin(
        self, society: Society, beta: Tensor, clock: dict[str, Tensor], tuning: bool = False
    ) -> Chains:
        """Chains ready for a block of steps, with every cache computed afresh."""
        chains = self._chains(State.of(self.model, society, beta), clock)
        for name in self.births if tuning and not self.rule.tabled else ():
            chains.offers[name] = society.new_zeros(society[name].slots) - math.inf
        return chains

    def _chains(self, state: State, clock: dict[str, Tensor]) -> Chains:
        for process in self.birth_deaths.values():
            process.newcomers.forget()
        society, tabled = state.society, self.rule.tabled
        log_births = {
            name: birth.log_prob_members(society)
            for name, birth in self.births.items()
            if birth.independent and tabled
        }
        lag = torch.zeros_like(state.beta, dtype=torch.long)
        tally = lag.new_zeros((len(self.labels), 2))
        growing = {name: society.rand() < 0.5 for name in self.births if not tabled}
        return Chains(state, log_births, clock, lag, lag > 0, tally, growing)

    def survey(self, chains: Chains) -> tuple[State, dict[str, Removal]]:
        """The refreshed state, and what removing each individual would do if the rates need it."""
        state, likelihood = chains.state, self.model.likelihood
        if not self.rule.tabled:
            return refreshed(self.model, state), {}
        state = replace(state, cache=likelihood.refresh(state.society, state.cache))
        return state, {name: x.removal(chains, state) for name, x in self.birth_deaths.items()}

    def log_rates(self, state: State, removals: dict[str, Removal]) -> Tensor:
        """The table of log rates, [C, R]."""
        ticks = self.schedule.log_ticks
        columns = [ticks.expand(state.beta.shape[0], -1)]
        for name, removal in removals.items():
            death = self.rule.log_death(removal.without_birth(state.beta) + removal.log_birth)
            death = death + ticks[self.schedule.lane_of[name]]
            columns.append(torch.where(removal.removable, death, -math.inf))
        return torch.cat(columns, 1)

    def _lanes(self, society: Society) -> Tensor:
        """The lane of each column of the rate table, [R]."""
        ticks = torch.arange(len(self.schedule.lanes), device=society.device)
        if not (self.clock.takes_turns and self.rule.tabled):
            return ticks
        lane_of = self.schedule.lane_of
        deaths = [ticks.new_full((society[name].slots,), lane_of[name]) for name in self.births]
        return torch.cat([ticks, *deaths])

    def ready(self, chains: Chains) -> Tensor:
        """The chains [C] that take part in this step.

        One whose slots are full stalls before it draws its event, until the tensors have grown.
        The other temperatures of its ladder wait for it.
        """
        ready = (chains.lag == 0) & ~chains.failed
        ready = ready & has_empty_slots(self.model, chains.state.society)
        if self.ladder > 1:
            ready = ready.reshape(self.ladder, -1).all(0).repeat(self.ladder)
        return ready

    def step(
        self, chains: Chains, scheduled: tuple[int, ...], tuning: Tensor | None = None
    ) -> tuple[Chains, Record]:
        """One generation, which uses `chains` up. `scheduled` is what the `Schedule` gives.

        In warm-up, `tuning` [C] marks the chains that mutations learn from.
        """
        state, removals = self.survey(chains)
        society, total = state.society, state.cache["total"]
        tick = self.clock.tick(self.log_rates(state, removals), self._lanes(society), chains.clock)
        ready = self.ready(chains)
        active = ready & (tick.log_total + total).isfinite()
        for name, offered in chains.offers.items():
            removals[name] = Removal.of(society[name].alive, offered)
        record = Record(active, society, tick.weight, state.log_prior, total, removals)
        chains = Chains(
            state,
            dict(chains.log_births),
            {key: select(active, new, chains.clock[key]) for key, new in tick.memory.items()},
            chains.lag + active - 1,
            chains.failed | (ready ^ active),
            chains.tally,
            dict(chains.growing),
            dict(chains.offers),
        )
        column = torch.where(active, tick.column, -1)
        for lane, index in enumerate(scheduled):
            if index < len(self.births) and self.rule.tabled:
                names = list(self.births)
                first = len(scheduled) + sum(society[name].slots for name in names[:index])
                self.birth_deaths[names[index]].by_rate(chains, column == lane, column - first)
            else:
                self._apply(chains, index, column == lane, tuning)
        # A chain stops at the society that broke the model, for the error to show.
        sound = (chains.state.log_prior + chains.state.cache["total"]).isfinite()
        chains.failed = chains.failed | (active & ~sound)
        return chains, record

    def walk(self, state: State, active: Tensor, order: list[int]) -> State:
        """The state after one event of each move in `order`, at constant rates.

        No chain stalls, so the likelihood must rule out any count that fills the slots.
        """
        chains = self._chains(state, {})
        for index in order:
            self._apply(chains, index, active, None)
        return chains.state

    def _apply(self, chains: Chains, index: int, active: Tensor, tuning: Tensor | None) -> None:
        """One event of a move that needs no death rates, in the `active` chains [C]."""
        move, old = self.moves[index], chains.state.society
        if not isinstance(move, Mutation):
            self.birth_deaths[move.species.name].offer(chains, active)
            return
        chains.state, tried, accepted = move.step(chains.state, active, tuning)
        chains.count(index, tried, accepted)
        for process in self.birth_deaths.values():
            process.follow(chains, old)
