"""One generation of every chain, with no branch on a tensor's value and no host sync.

The rates form a table [C, R]: a tick at a constant rate, then a death rate for each slot of each
species whose count varies. The generation number picks one move, the same for all chains, so a step
pays for that move alone. Under a mutation, the tick applies it. Under a birth, the tick is a birth
and that species' deaths take effect. Any other death that fires changes nothing.

Each step is thus a jump of a process that leaves the posterior p invariant, and the total rate is
the same function of the state in all of them. So every step leaves p * (total rate) invariant.
When species take turns, each has a tick and a schedule of its own: a lane.

Under constant rates the table is the tick alone, and under a birth it offers a birth or a death.
Births follow births until one is refused, and deaths likewise (Gagnon & Doucet 2021). Half of the
chains are growing at any state, as with a coin, but the count travels further.
"""

import math
from bisect import bisect
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from samsara_torch.engine.chains import Chains, Record, Removal
from samsara_torch.engine.clocks import ByRate
from samsara_torch.engine.newcomers import Newcomers
from samsara_torch.engine.rates import FixedBirth
from samsara_torch.model.likelihood import keeps_only_values
from samsara_torch.model.skipping import can_skip, idle, needed
from samsara_torch.model.society import Edit, Society, put, select, take
from samsara_torch.model.state import State, Trial
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.plan import Plan
from samsara_torch.proposals.wrappers import has_empty_slots

_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples spread the moves over the generations more evenly than any other number's."""
_REST = 0.04
"""The share of chains that sit out a step of births and deaths: parity is lost in 25 steps."""


@dataclass
class Turn:
    """A step's births and deaths of one species, tried and not yet decided."""

    trial: Trial
    born: Tensor  # [C]
    dies: Tensor  # [C]
    log_birth: Tensor  # [C, 1] log h of the newcomer
    log_weight: Tensor | float = 0.0  # [C] what its weight in a mixture adds to that


class Evolver:
    """Advances chains by one event each. `ladder` chains stall together (see `Ladder`)."""

    def __init__(self, plan: Plan, rule: FixedBirth, clock: ByRate, ladder: int = 1) -> None:
        self.model, self.births, self.moves = plan.model, plan.births, plan.moves
        self.rule, self.clock, self.ladder = rule, clock, ladder
        self._bare = keeps_only_values(self.model.likelihood)
        self.lane = {name: i * clock.takes_turns for i, name in enumerate(self.model.species)}
        self.lanes = [
            [i for i, move in enumerate(self.moves) if self.lane[move.species.name] == lane]
            for lane in sorted(set(self.lane.values()))
        ]
        self.set_rates([move.rate for move in self.moves])
        self.newcomers = {name: Newcomers(birth) for name, birth in self.births.items()}
        self.labels = [(name, "birth") for name in self.births]
        self.labels += [(move.species.name, move.label) for move in plan.mutations]
        self.labels += [(name, "death") for name in self.births]

    def set_rates(self, rates: list[float]) -> None:
        """The rate of each of `moves`. It may change in warm-up only."""
        self.rates = rates
        both_ways = 0 if self.rule.tabled else len(self.births)  # their ticks offer deaths too
        ticks = [rate * (1 + (i < both_ways)) for i, rate in enumerate(rates)]
        self._ends = [list(accumulate(ticks[i] for i in lane)) for lane in self.lanes]
        like = next(iter(self.model.species.values())).spread
        self._log_ticks = like.new_tensor([ends[-1] for ends in self._ends]).log()

    def schedule(self, generation: int) -> tuple[int, ...]:
        """The move that each lane runs at `generation`, in proportion to their rates."""
        phase = generation * _GOLDEN % 1
        return tuple(
            lane[bisect(ends[:-1], phase * ends[-1])]
            for lane, ends in zip(self.lanes, self._ends, strict=True)
        )

    def begin(self, society: Society, beta: Tensor, clock: dict[str, Tensor]) -> Chains:
        """Chains ready for a block of steps, with every cache computed afresh."""
        return self._chains(State.of(self.model, society, beta), clock)

    def _chains(self, state: State, clock: dict[str, Tensor]) -> Chains:
        society, beta = state.society, state.beta
        for newcomers in self.newcomers.values():
            newcomers.forget()
        log_births = {
            name: birth.log_prob_members(society)
            for name, birth in self.births.items()
            if birth.independent and self.rule.tabled
        }
        lag = torch.zeros_like(beta, dtype=torch.long)
        tally = lag.new_zeros((len(self.labels), 2))
        growing = {name: society.rand() < 0.5 for name in self.births if not self.rule.tabled}
        return Chains(state, log_births, clock, lag, lag > 0, tally, growing)

    def survey(self, chains: Chains) -> tuple[State, dict[str, Removal]]:
        """The refreshed state, and what removing each individual would do if the rates need it."""
        society, likelihood = chains.state.society, self.model.likelihood
        if self._bare and not self.rule.tabled:
            return chains.state, {}
        refresh = likelihood.refresh if self.rule.tabled else likelihood.refresh_total
        state = replace(chains.state, cache=refresh(society, chains.state.cache))
        removals = {}
        for name, birth in self.births.items() if self.rule.tabled else ():
            population, species = society[name], birth.species
            count = population.count[:, None]
            removable = population.removable(species.count.minimum)
            other = self.model.log_prior_removal(society, name, removable)
            other = other - count.to(other.dtype).log()
            if species.simplex:
                other = other + self._log_weight(
                    name, population.weight_of_others().log(), count - 1
                )
            removals[name] = Removal(
                removable,
                chains.log_births[name] if birth.independent else birth.log_prob_members(society),
                other,
                likelihood.leave_one_out(society, state.cache, name, removable),
            )
        return state, removals

    def _log_weight(self, name: str, log_rest: Tensor, count: Tensor) -> Tensor:
        """What a weight adds to log h: the weight's density over the birth's Jacobian."""
        birth = self.births[name]
        return birth.log_prob_weight(log_rest, count) - birth.species.log_jacobian(log_rest, count)

    def log_rates(self, state: State, removals: dict[str, Removal]) -> Tensor:
        """The table of log rates, [C, R]."""
        columns = [self._log_ticks.expand(state.beta.shape[0], -1)]
        for name, removal in removals.items():
            death = self.rule.log_death(removal.without_birth(state.beta) + removal.log_birth)
            death = death + self._log_ticks[self.lane[name]]
            columns.append(torch.where(removal.removable, death, -math.inf))
        return torch.cat(columns, 1)

    def _owners(self, society: Society) -> Tensor:
        """The lane of each column of the rate table, [R]."""
        ticks = torch.arange(len(self.lanes), device=self._log_ticks.device)
        if not (self.clock.takes_turns and self.rule.tabled):
            return ticks
        deaths = [ticks.new_full((society[n].slots,), self.lane[n]) for n in self.births]
        return torch.cat([ticks, *deaths])

    def ready(self, chains: Chains) -> Tensor:
        """Chains [C] that take part in this step.

        One whose slots are full stalls before it draws its event, until the tensors have grown.
        """
        ready = (chains.lag == 0) & ~chains.failed
        ready = ready & has_empty_slots(self.model, chains.state.society)
        if self.ladder > 1:
            ready = ready.reshape(self.ladder, -1).all(0).repeat(self.ladder)
        return ready

    def step(
        self, chains: Chains, scheduled: tuple[int, ...], tuning: Tensor | None = None
    ) -> tuple[Chains, Record]:
        """One generation, which uses `chains` up.

        In warm-up, `tuning` [C] marks the chains that mutations learn from.
        """
        state, removals = self.survey(chains)
        society, total = state.society, state.cache["total"]
        tick = self.clock.tick(self.log_rates(state, removals), self._owners(society), chains.clock)
        ready = self.ready(chains)
        active = ready & (tick.log_total + total).isfinite()
        for name, offered in chains.offers.items():
            nothing = offered.new_zeros(())
            removals[name] = Removal(society[name].alive, nothing, offered, nothing)
        record = Record(active, society, tick.weight, state.log_prior, total, removals)
        column = torch.where(active, tick.column, -1)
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
        for lane, index in enumerate(scheduled):
            move, ticked = self.moves[index], column == lane
            if isinstance(move, Birth) and not self.rule.tabled:
                self._offer(chains, index, ticked, tuning is not None)
            elif isinstance(move, Birth):
                before = sum(society[name].slots for name in list(self.births)[:index])
                self._turn_over(chains, index, ticked, column - (len(self.lanes) + before))
            else:
                self._mutate(chains, index, ticked, tuning)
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
            if isinstance(self.moves[index], Birth):
                self._offer(chains, index, active, False)
            else:
                self._mutate(chains, index, active, None)
        return chains.state

    def _turn_over(self, chains: Chains, index: int, born: Tensor, victim: Tensor) -> None:
        """Births of one species where `born` [C], and deaths where `victim` [C] is a slot of it."""
        population = chains.state.society[self.moves[index].species.name]
        dies = (victim >= 0) & (victim < population.slots)
        turn = self._turn(chains.state, index, born, dies, victim[:, None])
        log_a = turn.trial.log_ratio + population.count.to(turn.log_birth.dtype).log1p()
        log_a = log_a - turn.log_birth[:, 0] - turn.log_weight
        self._end_turn(chains, index, turn, torch.where(turn.born, self.rule.log_keep(log_a), 0))

    def _offer(self, chains: Chains, index: int, chosen: Tensor, noting: bool) -> None:
        """Offer the `chosen` chains [C] a birth, or the death of a random individual."""
        society, species = chains.state.society, self.moves[index].species
        name, population = species.name, society[species.name]
        growing, victim = chains.growing[name], population.pick()
        dies = chosen & ~growing & (population.count > species.count.minimum)
        turn = self._turn(chains.state, index, chosen & growing, dies, victim)
        trial, born = turn.trial, turn.born
        log_death = self.births[name].log_prob(species.free(trial.current.values), trial.society)
        removal = trial.log_ratio
        if species.simplex:
            log_rest = take(population.weight_of_others(), victim)[:, 0].log()
            removal = removal + self._log_weight(name, log_rest, population.count - 1)
        arrival = trial.log_ratio - turn.log_weight
        log_accept = torch.where(born, arrival - turn.log_birth[:, 0], removal + log_death[:, 0])
        accepted = self._end_turn(chains, index, turn, log_accept)
        chains.growing[name] = growing ^ (chosen & ~accepted)
        if noting:
            found = torch.where(born, -arrival, removal) - (population.count + born).log()
            old = chains.offers.get(name, society.new_zeros(population.slots) - math.inf)
            known = torch.where(born, accepted, trial.possible)
            chains.offers[name] = put(old, trial.edit.slots, found[:, None], known)

    def _turn(self, state: State, index: int, born: Tensor, dies: Tensor, victim: Tensor) -> Turn:
        """Try a newcomer where `born` [C], and the loss of `victim` [C, 1] where `dies` [C]."""
        society, species = state.society, self.moves[index].species
        name, population = species.name, society[species.name]
        # If every event changed the count by one, its parity would follow the schedule, in step in
        # all chains, and no diagnostic could see the bias. So a few chains sit each turn out.
        moving = society.rand() > _REST
        born, dies = born & moving, dies & moving
        if species.count.maximum is not None:
            born = born & (population.count < species.count.maximum)
        values, log_birth = self.newcomers[name].draw(society, born)
        current = society.contents(name, select(dies, victim, population.vacancy()))
        edit = Edit(name, current.slots, select(born, values, current.values), born[:, None])
        turn = Turn(Trial(self.model, state, edit, born | dies, current), born, dies, log_birth)
        if species.simplex:
            turn.log_weight = self._log_weight(name, -values[:, 0, 0].log1p(), population.count)
        return turn

    def _end_turn(self, chains: Chains, index: int, turn: Turn, log_accept: Tensor) -> Tensor:
        birth, edit = self.moves[index], turn.trial.edit
        chains.state, accepted = birth.accept(turn.trial, log_accept)
        if edit.species in chains.log_births and not idle(accepted):
            old = chains.log_births[edit.species]
            chains.log_births[edit.species] = put(old, edit.slots, turn.log_birth, accepted)
        _count(chains, index, turn.born, turn.born & accepted)
        _count(chains, len(self.moves) + index, turn.dies, turn.dies & accepted)
        return accepted

    def _mutate(self, chains: Chains, index: int, chosen: Tensor, tuning: Tensor | None) -> None:
        move, old = self.moves[index], chains.state.society
        assert isinstance(move, Mutation)
        chains.state, tried, accepted = move.step(chains.state, chosen, tuning)
        new = chains.state.society
        for name, logs in list(chains.log_births.items()):
            if new[name] is not old[name]:
                chains.log_births[name] = _revised(self.births[name], old, logs, new)
        _count(chains, index, tried, accepted)


def _revised(birth: Birth, old: Society, logs: Tensor, new: Society) -> Tensor:
    """log h [C, S] of the individuals in `new`, given the `logs` of those in `old`."""
    if not can_skip(logs):
        return birth.log_prob_members(new)
    name, theta = birth.species.name, birth.members(new)
    moved = (theta != birth.members(old)).any(2) | ~old[name].alive
    cells = needed((moved & new[name].alive).flatten())
    found = birth.log_prob(theta.flatten(0, 1)[cells, None], new.rows(cells // logs.shape[1]))
    return logs.flatten().index_copy(0, cells, found[:, 0]).view_as(logs)


def _count(chains: Chains, label: int, tried: Tensor, accepted: Tensor) -> None:
    chains.tally[label].add_(torch.stack([tried, accepted]).flatten(1).sum(1))
