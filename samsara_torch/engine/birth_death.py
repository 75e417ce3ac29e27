"""The births and deaths of one species, under each rule for the rates.

h is the birth density, and A is the ratio that `rates.py` defines. Shapes: C chains, S slots.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.engine.chains import Chains, Removal
from samsara_torch.engine.newcomers import Newcomers
from samsara_torch.engine.rates import FixedBirth
from samsara_torch.model.skipping import can_skip, idle, needed
from samsara_torch.model.society import Edit, Society, put, select, take
from samsara_torch.model.state import State, Trial
from samsara_torch.proposals.base import Birth

_RESTING = 0.04
"""The share of chains that sit out a step of births and deaths. If every such event changed the
count by one, its parity would follow the schedule in all chains alike, and no diagnostic could see
the bias. This share makes a chain forget its parity in about 25 steps."""


@dataclass
class Attempt:
    """A birth in some chains and a death in others, evaluated but not yet accepted."""

    trial: Trial
    born: Tensor  # [C]
    dies: Tensor  # [C]
    log_birth: Tensor  # [C, 1] log h of the newcomer
    log_weight: Tensor | float = 0.0  # [C] what its weight in a mixture adds to that


class BirthDeath:
    """Changes the count of the species of `birth`. `rows` are its two rows in `Chains.tally`."""

    def __init__(self, birth: Birth, rule: FixedBirth, rows: tuple[int, int]) -> None:
        self.birth, self.rule, self.rows = birth, rule, rows
        self.model, self.species, self.name = birth.model, birth.species, birth.species.name
        self.newcomers = Newcomers(birth)

    def removal(self, chains: Chains, state: State) -> Removal:
        """What removing each individual would do, for the table of death rates."""
        society, birth, name = state.society, self.birth, self.name
        population = society[name]
        count = population.count[:, None]
        removable = population.removable(self.species.count.minimum)
        other = self.model.log_prior_removal(society, name, removable)
        other = other - count.to(other.dtype).log()
        if self.species.simplex:
            other = other + self._log_weight(population.weight_of_others().log(), count - 1)
        return Removal(
            removable,
            chains.log_births[name] if birth.independent else birth.log_prob_members(society),
            other,
            self.model.likelihood.leave_one_out(society, state.cache, name, removable),
        )

    def by_rate(self, chains: Chains, born: Tensor, victim: Tensor) -> None:
        """Under a table of rates: a birth where `born` [C], and a death in each `victim` [C].

        A `victim` that is not one of this species' slots means that no death fired.
        """
        population = chains.state.society[self.name]
        dies = (victim >= 0) & (victim < population.slots)
        attempt = self._attempt(chains.state, born, dies, victim[:, None])
        log_a = attempt.trial.log_ratio + population.count.to(attempt.log_birth.dtype).log1p()
        log_a = log_a - attempt.log_birth[:, 0] - attempt.log_weight
        self._decide(chains, attempt, torch.where(attempt.born, self.rule.log_keep(log_a), 0))

    def offer(self, chains: Chains, active: Tensor) -> None:
        """Under constant rates: offer the `active` chains [C] a birth or a random death.

        Births follow births until one is refused, and deaths likewise (Gagnon & Doucet 2021). Half
        of the chains are growing at any state, as with a coin, but the count travels further. In
        warm-up it notes in `chains.offers` what is needed to learn a birth density.
        """
        society, species, name = chains.state.society, self.species, self.name
        population, growing = society[name], chains.growing[name]
        victim = population.pick()
        dies = active & ~growing & (population.count > species.count.minimum)
        attempt = self._attempt(chains.state, active & growing, dies, victim)
        trial, born = attempt.trial, attempt.born
        log_death = self.birth.log_prob(species.free(trial.current.values), trial.society)
        removal = trial.log_ratio
        if species.simplex:
            log_rest = take(population.weight_of_others(), victim)[:, 0].log()
            removal = removal + self._log_weight(log_rest, population.count - 1)
        arrival = trial.log_ratio - attempt.log_weight
        log_ratio = torch.where(born, arrival - attempt.log_birth[:, 0], removal + log_death[:, 0])
        accepted = self._decide(chains, attempt, log_ratio)
        chains.growing[name] = growing ^ (active & ~accepted)
        if name in chains.offers:
            found = torch.where(born, -arrival, removal) - (population.count + born).log()
            known = torch.where(born, accepted, trial.possible)
            chains.offers[name] = put(chains.offers[name], trial.edit.slots, found[:, None], known)

    def follow(self, chains: Chains, old: Society) -> None:
        """Update the cached log h of the individuals that a mutation has changed since `old`."""
        new, birth, name = chains.state.society, self.birth, self.name
        if name not in chains.log_births or new[name] is old[name]:
            return
        logs = chains.log_births[name]
        if not can_skip(logs):
            chains.log_births[name] = birth.log_prob_members(new)
            return
        theta = birth.members(new)
        moved = (theta != birth.members(old)).any(2) | ~old[name].alive
        cells = needed((moved & new[name].alive).flatten())
        found = birth.log_prob(theta.flatten(0, 1)[cells, None], new.rows(cells // logs.shape[1]))
        chains.log_births[name] = logs.flatten().index_copy(0, cells, found[:, 0]).view_as(logs)

    def _attempt(self, state: State, born: Tensor, dies: Tensor, victim: Tensor) -> Attempt:
        """Evaluate a newcomer where `born` [C], and the loss of `victim` [C, 1] where `dies`."""
        society, species, name = state.society, self.species, self.name
        population = society[name]
        moving = society.rand() > _RESTING
        born, dies = born & moving, dies & moving
        if species.count.maximum is not None:
            born = born & (population.count < species.count.maximum)
        values, log_birth = self.newcomers.draw(society, born)
        current = society.contents(name, select(dies, victim, population.vacancy()))
        edit = Edit(name, current.slots, select(born, values, current.values), born[:, None])
        trial = Trial(self.model, state, edit, born | dies, current)
        attempt = Attempt(trial, born, dies, log_birth)
        if species.simplex:
            attempt.log_weight = self._log_weight(-values[:, 0, 0].log1p(), population.count)
        return attempt

    def _decide(self, chains: Chains, attempt: Attempt, log_ratio: Tensor) -> Tensor:
        """Keep `attempt` with probability exp(`log_ratio`), and say where [C] it was kept."""
        chains.state, accepted = self.birth.accept(attempt.trial, log_ratio)
        if self.name in chains.log_births and not idle(accepted):
            old, slots = chains.log_births[self.name], attempt.trial.edit.slots
            chains.log_births[self.name] = put(old, slots, attempt.log_birth, accepted)
        for row, tried in zip(self.rows, (attempt.born, attempt.dies), strict=True):
            chains.count(row, tried, tried & accepted)
        return accepted

    def _log_weight(self, log_rest: Tensor, count: Tensor) -> Tensor:
        """What a mixture's weight w adds to log h, given log(1 - w) and the others' `count`."""
        log_density = self.birth.log_prob_weight(log_rest, count)
        return log_density - self.species.log_jacobian(log_rest, count)
