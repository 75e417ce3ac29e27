"""One generation of every chain, with no branch on a tensor's value and no host sync.

The rates form a table [C, R]. Its first columns are mutation lanes; then each species of varying
count has one column for birth and one per slot for death.

Which mutation kernel a lane runs is set by the generation number, the same for all chains, so a
step pays for one kernel only. This is exact: every kernel leaves the posterior invariant and the
lane's rate does not depend on the kernel, so every step leaves p * (total rate) invariant.
"""

import math
from bisect import bisect
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from samsara_torch.engine.clocks import ByRate
from samsara_torch.engine.rates import FixedBirth
from samsara_torch.model.society import Edit, Society, put, select, take
from samsara_torch.model.sparse import idle
from samsara_torch.model.species import MixtureSpecies
from samsara_torch.model.state import State, Trial
from samsara_torch.moves.base import Kernel, Proposal
from samsara_torch.moves.plan import Plan

_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass
class Chains:
    """Everything that a step reads and writes."""

    state: State
    log_births: dict[str, Tensor]  # [C, S] log h of each individual, where h is independent
    clock: dict[str, Tensor]
    lag: Tensor  # [C] generations that each chain is ahead of this step; negative if stalled
    failed: Tensor  # [C] stopped on a NaN or +inf, in the society that gave it
    tally: Tensor  # [C, 2 * (1 + labels)] rejections and acceptances; label 0 is "no event"


@dataclass
class Removal:
    """log(1 / A) for each individual of one species, in parts, each broadcasting to [C, S]."""

    removable: Tensor
    log_birth: Tensor
    other: Tensor  # prior, Jacobian, weight density and 1 / N
    likelihood: Tensor

    def without_birth(self, beta: Tensor) -> Tensor:
        return torch.addcmul(self.other, self.likelihood, beta[:, None])


@dataclass
class Record:
    """The state that a step left, with its weight."""

    active: Tensor  # [C] false where the chain sat this step out
    society: Society
    weight: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    removals: dict[str, Removal]


@dataclass
class _Outcome:
    """A step's bookkeeping while its events are applied, species by species."""

    state: State
    log_births: dict[str, Tensor]
    log_uniform: Tensor  # [C] one draw serves all accept steps, as a chain has one event
    label: Tensor
    accepted: Tensor
    failed: Tensor


class Evolver:
    """Advances chains by one event each. `ladder` chains stall together (see `Ladder`)."""

    def __init__(self, plan: Plan, rule: FixedBirth, clock: ByRate, ladder: int = 1) -> None:
        self.model, self.births, self.mutations = plan.model, plan.births, plan.mutations
        self.rule, self.clock, self.ladder = rule, clock, ladder
        names = list(self.model.species)
        owners = [
            names.index(move.species.name) if clock.takes_turns else 0 for move in self.mutations
        ]
        self.lanes = [
            [i for i, o in enumerate(owners) if o == lane] for lane in sorted(set(owners))
        ]
        self.set_rates([move.rate for move in plan.moves])
        self.labels = [(move.species.name, move.label) for move in self.mutations]
        for name in self.births:
            self.labels += [(name, "birth"), (name, "death")]

    def set_rates(self, rates: list[float]) -> None:
        """The rate of each birth and then each mutation. It may change in warm-up only."""
        self.rates, births = rates, len(self.births)
        self._log_births = dict(zip(self.births, map(math.log, rates[:births]), strict=True))
        self._ends = [list(accumulate(rates[births + i] for i in lane)) for lane in self.lanes]
        like = next(iter(self.model.species.values())).spread
        self._log_lanes = like.new_tensor([ends[-1] for ends in self._ends]).log()

    def schedule(self, generation: int) -> tuple[int, ...]:
        """The mutation that each lane runs at `generation`, in proportion to their rates."""
        phase = generation * _GOLDEN % 1
        return tuple(
            lane[bisect(ends[:-1], phase * ends[-1])]
            for lane, ends in zip(self.lanes, self._ends, strict=True)
        )

    def begin(self, society: Society, beta: Tensor, clock: dict[str, Tensor]) -> Chains:
        """Chains ready for a block of steps, with every cache computed afresh."""
        log_births = {
            name: birth.log_prob_members(society)
            for name, birth in self.births.items()
            if birth.independent
        }
        lag = torch.zeros_like(beta, dtype=torch.long)
        tally = lag.new_zeros((len(beta), 2 * (1 + len(self.labels))))
        return Chains(State.of(self.model, society, beta), log_births, clock, lag, lag > 0, tally)

    def survey(self, chains: Chains) -> tuple[State, dict[str, Removal]]:
        """The refreshed state, and what removing each individual would do."""
        society, likelihood = chains.state.society, self.model.likelihood
        state = replace(chains.state, cache=likelihood.refresh(society, chains.state.cache))
        removals = {}
        for name, birth in self.births.items():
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
        """What a mixture adds to log h: the weight's density over the birth's Jacobian."""
        birth = self.births[name]
        assert isinstance(birth.species, MixtureSpecies)
        return birth.log_prob_weight(log_rest, count) - birth.species.log_jacobian(log_rest, count)

    def log_rates(self, state: State, removals: dict[str, Removal]) -> Tensor:
        """The table of log rates, [C, R]."""
        columns = [self._log_lanes.expand(state.beta.shape[0], -1)]
        for name, removal in removals.items():
            log_rate, maximum = self._log_births[name], self.model.species[name].count.maximum
            born = torch.full_like(state.beta, log_rate)
            if maximum is not None:
                born = born.masked_fill(state.society[name].count >= maximum, -math.inf)
            death = self.rule.log_death(removal.without_birth(state.beta) + removal.log_birth)
            columns += [born[:, None], torch.where(removal.removable, death + log_rate, -math.inf)]
        return torch.cat(columns, 1)

    def _owners(self, society: Society) -> Tensor:
        """The species of each column of the rate table, [R]."""
        owners = [torch.arange(len(self.lanes), device=self._log_lanes.device)]
        if self.clock.takes_turns:
            for index, name in enumerate(self.model.species):
                if name in self.births:
                    owners.append(owners[0].new_full((1 + society[name].slots,), index))
        return torch.cat(owners)

    def ready(self, chains: Chains) -> Tensor:
        """Chains [C] that take part in this step.

        One whose slots are full stalls before it draws its event, until the tensors have grown.
        """
        ready = (chains.lag == 0) & ~chains.failed
        for name, birth in self.births.items():
            population = chains.state.society[name]
            if population.slots != birth.species.count.maximum:
                ready = ready & (population.count < population.slots)
        if self.ladder > 1:
            ready = ready.reshape(self.ladder, -1).all(0).repeat(self.ladder)
        return ready

    def step(
        self, chains: Chains, scheduled: tuple[int, ...], tuning: Tensor | None = None
    ) -> tuple[Chains, Record]:
        """One generation. In warm-up, `tuning` [C] marks the chains that mutations learn from."""
        state, removals = self.survey(chains)
        society, total = state.society, state.cache["total"]
        tick = self.clock.tick(self.log_rates(state, removals), self._owners(society), chains.clock)
        ready = self.ready(chains)
        active = ready & (tick.log_total + total).isfinite()
        record = Record(active, society, tick.weight, state.log_prior, total, removals)
        column = torch.where(active, tick.column, -1)
        outcome = _Outcome(
            state,
            dict(chains.log_births),
            torch.rand_like(total).log(),
            torch.zeros_like(column),
            torch.zeros_like(active),
            chains.failed | (ready & ~active),
        )

        # Proposals are made before anything is committed, as commits may reuse the cache's memory.
        waiting: dict[int, tuple[Proposal, Tensor]] = {}
        for lane, index in enumerate(scheduled):
            if not isinstance(self.mutations[index], Kernel):
                proposal = self.mutations[index].propose(state)
                waiting[index] = proposal, (column == lane) & proposal.valid
                outcome.label = outcome.label.masked_fill(waiting[index][1], 1 + index)
        notes = [(index, proposal.note, tried) for index, (proposal, tried) in waiting.items()]

        offset = len(self.lanes)
        for name in self.births:
            # A birth, a death and a mutation of one slot share one likelihood evaluation.
            rider = None
            for index, (proposal, _) in list(waiting.items()):
                if proposal.edit.species == name and proposal.edit.slots.shape[1] == 1:
                    rider = waiting.pop(index)
            self._turn_over(outcome, name, column - offset, rider)
            offset += 1 + society[name].slots
        for proposal, tried in waiting.values():
            trial = Trial(self.model, outcome.state, proposal.edit, tried)
            self._settle(outcome, trial, trial.log_ratio + proposal.log_ratio)
        for lane, index in enumerate(scheduled):
            if isinstance(self.mutations[index], Kernel):
                self._run_kernel(outcome, index, column == lane)

        for index, note, tried in notes:
            if tuning is not None and note is not None:
                self.mutations[index].observe(
                    note, tried & tuning, tried & tuning & outcome.accepted
                )
        code = (2 * outcome.label + outcome.accepted)[:, None]
        chains = Chains(
            outcome.state,
            outcome.log_births,
            {key: select(active, new, chains.clock[key]) for key, new in tick.memory.items()},
            chains.lag + active - 1,
            outcome.failed,
            chains.tally.scatter_add(1, code, active.long()[:, None]),
        )
        return chains, record

    def newcomer(self, name: str, society: Society) -> Tensor:
        """A draw [C, 1, P] from the birth density."""
        birth = self.births[name]
        theta = birth.sample(society)
        if birth.species.simplex:
            theta = torch.cat([birth.sample_odds(society)[:, None], theta], 1)
        return theta[:, None]

    def _turn_over(
        self, outcome: _Outcome, name: str, column: Tensor, rider: tuple[Proposal, Tensor] | None
    ) -> None:
        """Apply the births (`column` 0) and deaths (1 + slot) of one species."""
        society, birth = outcome.state.society, self.births[name]
        population = society[name]
        born, dies = column == 0, (column > 0) & (column <= population.slots)
        if rider is None and idle(born | dies):
            return
        slot = torch.where(dies[:, None], column[:, None] - 1, population.vacancy())
        values = take(population.values, slot)
        if not idle(born):
            values = select(born, self.newcomer(name, society), values)
        edit, active = Edit(name, slot, values, born[:, None]), born | dies
        if rider is not None:
            edit, active = rider[0].edit.where(rider[1], edit), active | rider[1]
        trial = Trial(self.model, outcome.state, edit, active)

        log_birth = birth.log_prob(birth.species.free(trial.edit.values), society)
        log_a = trial.log_ratio + population.count.to(log_birth.dtype).log1p() - log_birth[:, 0]
        if birth.species.simplex:
            log_rest = -trial.edit.values[:, 0, 0].log1p()
            log_a = log_a - self._log_weight(name, log_rest, population.count)
        log_accept = torch.where(born, self.rule.log_keep(log_a), 0)
        if rider is not None:
            log_accept = torch.where(rider[1], trial.log_ratio + rider[0].log_ratio, log_accept)
        label = 1 + self.labels.index((name, "birth"))
        outcome.label = torch.where(born | dies, dies + label, outcome.label)
        self._settle(outcome, trial, log_accept, log_birth)

    def _settle(
        self, outcome: _Outcome, trial: Trial, log_accept: Tensor, log_birth: Tensor | None = None
    ) -> None:
        """Keep a trial with probability exp(`log_accept`)."""
        broken = trial.possible & (log_accept.isnan() | (trial.log_ratio == math.inf))
        accepted = (trial.possible & (outcome.log_uniform < log_accept)) | broken
        if idle(accepted):
            return
        name = trial.edit.species
        if name in outcome.log_births:
            birth, old = self.births[name], outcome.log_births[name]
            if log_birth is None:
                log_birth = birth.log_prob(birth.species.free(trial.edit.values), trial.society)
            outcome.log_births[name] = put(old, trial.edit.slots, log_birth, accepted)
        outcome.state = trial.commit(accepted)
        outcome.accepted = outcome.accepted | accepted
        outcome.failed = outcome.failed | broken

    def _run_kernel(self, outcome: _Outcome, index: int, chosen: Tensor) -> None:
        kernel, state = self.mutations[index], outcome.state
        assert isinstance(kernel, Kernel)
        name = kernel.species.name
        population = state.society[name]
        chosen = chosen & (population.count > 0)
        if idle(chosen):
            return
        changed = (chosen[:, None] & population.alive)[..., None]
        values = torch.where(changed, kernel.apply(state, chosen), population.values)
        society = state.society.replace(name, population.like(values, population.alive))
        cache = self.model.likelihood.adopt(society, state.cache, chosen)
        outcome.state = State(society, cache, self.model.log_prior(society), state.beta)
        if name in outcome.log_births:
            outcome.log_births[name] = self.births[name].log_prob_members(society)
        outcome.label = outcome.label.masked_fill(chosen, 1 + index)
        outcome.accepted = outcome.accepted | chosen
