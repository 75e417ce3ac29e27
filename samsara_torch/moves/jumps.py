"""Metropolis-Hastings moves that change the count.

They draw fresh numbers to decide on a jump, and no such number may enter the total rate. So they
tick at a constant rate like any mutation, and are given as mutations.
"""

import math

import torch
from torch import Tensor

from samsara_torch.model.society import Edit, Society, select, take
from samsara_torch.model.state import State, Trial
from samsara_torch.model.templates import is_log, natural
from samsara_torch.moves import geometry
from samsara_torch.moves.base import (
    Birth,
    Harvest,
    Move,
    Mutation,
    Proposal,
    categorical,
    log_normal,
)
from samsara_torch.moves.births import PriorBirth

_FIXED = "its count is fixed"


class MultipleTryBirth(Mutation):
    """Offer the best of `tries` newcomers from `birth`, or the matching death (Liu et al. 2000)."""

    def __init__(self, tries: int = 8, birth: Birth | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.tries, self.birth = tries, birth or PriorBirth()

    def setup(self) -> None:
        self.require(not self.species.count.fixed, _FIXED)
        self.require(not self.species.simplex, "it does not draw mixture weights")
        self.require(
            isinstance(self.tries, int) and self.tries > 0,
            f"tries must be a positive whole number, not {self.tries!r}",
        )
        self.birth = self.birth.bind(self.model, self.species)
        self.require(
            self.birth.independent or isinstance(self.birth, PriorBirth),
            "its birth density must not depend on the other individuals",
        )

    def parts(self) -> list[Move]:
        return [self, *self.birth.parts()]

    def adapt(self, harvest: Harvest | None, state: State) -> None:
        self.birth.adapt(harvest, state)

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
        trials = [Trial(self.model, state, Edit(name, slot, v, alive), valid) for v in values.split(1, 1)]
        ratios = torch.stack([trial.log_ratio for trial in trials], 1)
        logs = torch.where(ratios == -math.inf, ratios, ratios - self.birth.log_prob(values, society))
        log_mean = logs.logsumexp(1) - math.log(self.tries)
        index = categorical(logs.softmax(1).nan_to_num(1.0).cumsum(1), society.rand(1))
        edit = Edit(name, slot, select(born, take(values, index), own), born[:, None])
        log_ratio = torch.where(born, log_mean - take(ratios, index)[:, 0], -log_mean)
        return Proposal(edit, log_ratio.masked_fill(log_mean == -math.inf, -math.inf), valid)


class SplitMerge(Mutation):
    """Split one individual in two, or merge one with its nearest neighbour.

    The `amplitude` parameter is shared out, and the amplitude-weighted mean of the others is
    kept. It defaults to a mixture's weight, or to the template's amplitude.
    """

    def __init__(self, amplitude: str | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.amplitude = amplitude

    def setup(self) -> None:
        species, template = self.species, geometry.template_of(self.model, self.species)
        self.require(not species.count.fixed, _FIXED)
        known = "weight" if species.simplex else template.amplitude if template else None
        self.shared = self.amplitude or known or ""
        self.require(
            self.shared in (["weight"] if species.simplex else species.names),
            f"name the parameter that adds up, among {list(species.names)}, as its amplitude",
        )
        self.column = species.names.index(self.shared)
        self.is_shared = torch.arange(len(species.names)) == self.column
        self.others = ~species.free(self.is_shared)
        self.widths = geometry.resolution(self.model, species)
        self.apart = torch.where(self.others, self.widths, math.inf)
        self.scales = torch.tensor([0.03, 0.1, 0.3, 1.0], dtype=torch.float64)

    def _individuals(self, amplitude: Tensor, u: Tensor) -> Tensor:
        """Values [C, K, P] from `amplitude` [C, K] and coordinates `u` [C, K, P]."""
        stored = (amplitude.log() if is_log(self.shared) else amplitude)[..., None]
        theta = self.species.coordinates.inverse(u)
        return torch.where(self.is_shared, stored, self.species.with_free(stored, theta))

    def _nearest(self, values: Tensor, alive: Tensor, slots: Tensor) -> Tensor:
        apart = geometry.distances(self.species, values, alive, slots, self.apart)
        return apart.scatter(2, slots[..., None], math.inf).argmin(2)

    def propose(self, state: State) -> Proposal:
        society, species, coordinates = state.society, self.species, self.species.coordinates
        population, uniform = society[species.name], society.rand(3)
        split, first = uniform[:, 0] < 0.5, population.pick()
        partner = self._nearest(population.values, population.alive, first)
        slots = torch.cat([first, select(split, population.vacancy(), partner)], 1)
        current = society.contents(species.name, slots)
        amplitude = natural(self.shared, current.values[..., self.column])
        u = coordinates.forward(species.free(current.values))

        # Both directions are one map: (whole, centre, share, offset) <-> the pair.
        scale = self.scales[(uniform[:, 1:2] * self.scales.shape[0]).long()]
        drawn = coordinates.direct(scale * self.widths * torch.randn_like(u[:, 0]))
        offset = select(split, drawn, coordinates.shortest(u[:, 0] - u[:, 1])) * self.others
        whole = torch.where(split, amplitude[:, 0], amplitude.sum(1))
        share = torch.where(split, uniform[:, 2], amplitude[:, 0] / whole)
        shares = torch.stack([share, 1 - share], 1)
        centre = select(split, u[:, 0], u[:, 0] - shares[:, 1:] * offset)
        pair = centre[:, None] + torch.stack([1 - share, -share], 1)[..., None] * offset[:, None]
        merged = torch.cat([self._individuals(whole[:, None], centre[:, None]), current.values[:, 1:]], 1)
        values = select(split, self._individuals(whole[:, None] * shares, pair), merged)
        edit = Edit(species.name, slots, values, torch.stack([split | True, split], 1))

        log_jacobian = -shares.log().sum(1) if is_log(self.shared) else whole.abs().log()
        log_jacobian = log_jacobian + coordinates.log_jacobian((pair.sum(1) - centre) * self.others)
        logs = (log_normal(offset[:, None], self.scales[:, None] * self.widths) * self.others).sum(2)
        log_offset = logs.logsumexp(1) - math.log(self.scales.shape[0])
        smaller = (population.count - 1 + split).to(whole.dtype)
        ways = self._ways_to_merge(society, edit.where(split, current))
        # A split picks one of `smaller` and reaches the pair in two ways; a merge picks one of
        # `smaller + 1`, which cancels the number of labellings.
        log_split = (ways * smaller / 2).log() + log_jacobian - log_offset
        room = torch.where(split, population.count < population.slots, True)
        valid = room & (smaller > 0) & (shares > 0).all(1)
        return Proposal(edit, torch.where(split, log_split, -log_split), valid)

    def _ways_to_merge(self, society: Society, pair: Edit) -> Tensor:
        """How many [C] of the two in `pair` have the other as their nearest neighbour."""
        population = society.edited(pair)[pair.species]
        nearest = self._nearest(population.values, population.alive, pair.slots)
        return (nearest == pair.slots.flip(1)).sum(1)
