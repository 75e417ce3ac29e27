"""Splits, merges and regroupings of Gaussian components that follow the data."""

import math

import torch

from samsara_torch.families.mixtures.groups import (
    Groups,
    allocations,
    draw_members,
    has_groups,
)
from samsara_torch.families.mixtures.regrouper import Regrouper
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Edit
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal


class Regroup(Mutation):
    """Share the points of up to three components anew among one fewer, as many, or one more.

    Each point is allocated to a component, as an auxiliary variable. Call J the prior times the
    tempered likelihood of that allocation. `Regrouper` regroups the points of a few components with
    the parameters integrated out of J, and the new components and all weights are then drawn from
    their conditionals. Nothing is guessed in parameter space, so it also works in many columns.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted = True  # rightly so, once the clusters are resolved
    species: MixtureSpecies

    def setup(self) -> None:
        self.require(
            has_groups(self.model, self.species),
            "it needs a GaussianMixture likelihood and a NormalInverseWishart prior; "
            "use mutation=split_merge",
        )
        self.require(self.species.count.maximum != 1, "it never has more than one component")
        self.groups = Groups(self.model, self.species)
        self.regrouper = Regrouper(self.groups, self.species)

    def propose(self, state: State) -> Proposal:
        society, beta, name = state.society, state.beta, self.species.name
        population = society[name]
        odds, log_old = allocations(self.model, self.species, society, beta)
        member = draw_members(odds)[:, : population.slots]
        found = self.regrouper.propose(member, population.alive, beta)

        statistics = self.groups.statistics(found.member, beta)
        weight = self.species.draw_weights(found.alive, statistics[..., 0])
        kept = self.species.free(population.values)
        theta = torch.where(found.changed[..., None], self.groups.draw(statistics), kept)
        slots = torch.arange(population.slots, device=society.device).expand_as(found.alive)
        edit = Edit(name, slots, torch.cat([weight[..., None], theta], 2), found.alive)

        # The partitions' ratio holds all of J's, so the part that the evolver will add is taken
        # out. What remains is 1 at beta = 1 without a joint prior.
        rows = needed(found.log_ratio > -math.inf)
        new = society.edited(edit).rows(rows)
        log_new = allocations(self.model, self.species, new, beta[rows])[1]
        log_ratio = found.log_ratio + log_old - log_old.index_copy(0, rows, log_new)
        hopeful = (found.log_ratio > -math.inf) & log_ratio.isfinite()
        return Proposal(edit, torch.where(hopeful, log_ratio, -math.inf), found.valid)
