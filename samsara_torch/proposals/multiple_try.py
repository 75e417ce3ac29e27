"""Multiple-try births.

They draw fresh numbers to decide on a jump, and no such number may enter the total rate. So they
are Metropolis-Hastings moves that tick at a constant rate, and are given as mutations.
"""

import math

import torch

from samsara_torch.model.society import Edit, select, take
from samsara_torch.model.state import State, Trial
from samsara_torch.proposals.base import (
    Birth,
    Move,
    Mutation,
    Proposal,
    WarmupSamples,
    categorical,
)
from samsara_torch.proposals.births import PriorBirth


class MultipleTryBirth(Mutation):
    """Offer one of several newcomers, by their fit, or the matching death (Liu et al. 2000).

    Args:
        tries: How many newcomers are drawn.
        birth: Where they come from; the prior by default. Its density must not depend on the other
            individuals.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(self, tries: int = 8, birth: Birth | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.tries, self.birth = tries, birth or PriorBirth()

    def setup(self) -> None:
        self.require(not self.species.count.fixed, "its count is fixed")
        self.require(not self.species.simplex, "it does not draw weights")
        self.require_whole("tries", self.tries)
        self.birth = self.birth.bind(self.model, self.species)
        self.require(
            self.birth.independent or isinstance(self.birth, PriorBirth),
            "its birth density must not depend on the other individuals",
        )

    def parts(self) -> list[Move]:
        return [self, *self.birth.parts()]

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        self.birth.adapt(samples, state)

    def propose(self, state: State) -> Proposal:
        society, name = state.society, self.species.name
        population = society[name]
        born = society.rand() < 0.5
        valid = torch.where(born, population.count < population.slots, population.count > 0)
        slot = select(born, population.vacancy(), population.pick())
        own = take(population.values, slot)
        # In a death the victim stands in for the first try, and the others take its slot in turn.
        draws = [self.birth.sample(society)[:, None] for _ in range(self.tries)]
        values = torch.cat([select(born, draws[0], own), *draws[1:]], 1)
        alive = torch.ones_like(slot, dtype=torch.bool)
        trials = [
            Trial(self.model, state, Edit(name, slot, v, alive), valid) for v in values.split(1, 1)
        ]
        ratios = torch.stack([trial.log_ratio for trial in trials], 1)
        logs = torch.where(
            ratios == -math.inf, ratios, ratios - self.birth.log_prob(values, society)
        )
        log_mean = logs.logsumexp(1) - math.log(self.tries)
        index = categorical(logs.softmax(1).nan_to_num(1.0).cumsum(1), society.rand(1))
        edit = Edit(name, slot, select(born, take(values, index), own), born[:, None])
        log_ratio = torch.where(born, log_mean - take(ratios, index)[:, 0], -log_mean)
        return Proposal(edit, log_ratio.masked_fill(log_mean == -math.inf, -math.inf), valid)
