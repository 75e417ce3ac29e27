"""Splits and merges: Metropolis-Hastings moves that change the count, given as mutations."""

import math

import torch
from torch import Tensor

from samsara_torch.model.society import Edit, Society, select, take
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, categorical, log_normal

_FARTHEST = 8
"""In widths of the widest split: a merge from farther apart would never be accepted."""


class SplitMerge(Mutation):
    """Split one individual in two, or merge one with its nearest neighbour.

    The `amplitude` parameter is shared out, and the amplitude-weighted mean of the others is
    kept, in the coordinates of the species' chart.

    Args:
        amplitude: The parameter that is shared out. It defaults to the species' weight, or to the
            parameter that is found to add up. If none does, the shares only place the halves.
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted = True  # rightly so, once the individuals are resolved

    def __init__(self, amplitude: str | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.amplitude = amplitude

    def setup(self) -> None:
        species = self.species
        self.require(not species.count.fixed, "its count is fixed")
        self.chart = self.model.chart(species.name, self.amplitude)
        known = "weight" if species.simplex else self.chart.amplitude
        self.shared = self.amplitude or known or ""
        self.require(
            self.shared in (["weight"] if species.simplex else ["", *species.names]),
            f"name the parameter that adds up, among {list(species.names)}, as its amplitude",
        )
        self.is_shared = torch.tensor([name == self.shared for name in species.names])
        self.column = int(self.is_shared.int().argmax())
        self.others = ~species.free(self.is_shared)
        self.require(bool(self.chart.periods), "it needs a parameter besides amplitude and phase")
        self.splitting = self.chart.splitting()

    def demand(self, share: float) -> float:
        return 1.0  # a source that has split stays so until a merge is tried, however few there are

    def _log_stretch(self, values: Tensor) -> Tensor:
        """log |d parameters / d coordinates| [C] of `values` [C, K, P]."""
        logs = self.splitting.log_stretch(self.species.free(values))
        shared = self.chart.gain.log_stretch(values[..., self.column]) if self.shared else 0
        return (torch.where(self.others, logs, 0).sum(2) + shared).sum(1)

    def _individuals(self, amplitude: Tensor, u: Tensor) -> Tensor:
        """Values [C, K, P] from `amplitude` [C, K] and coordinates `u` [C, K, P]."""
        stored = self.chart.gain.inverse(amplitude)[..., None]
        theta = self.splitting.inverse(u)
        return torch.where(self.is_shared, stored, self.species.with_free(stored, theta))

    def _nearest(self, society: Society, slots: Tensor) -> Tensor:
        return self.chart.distances(society, slots).argmin(2)

    def propose(self, state: State) -> Proposal:
        society, species, coordinates = state.society, self.species, self.species.coordinates
        population, uniform = society[species.name], society.rand(4)
        split = uniform[:, 0] < 0.5
        # A merge favours individuals that have a close neighbour.
        merging = categorical(self.chart.closeness(society).cumsum(1), uniform[:, 3:])
        first = select(split, population.pick(), merging)
        second = select(split, population.vacancy(), self._nearest(society, first))
        current = society.contents(species.name, torch.cat([first, second], 1))
        amplitude = self.chart.gain.forward(current.values[..., self.column])
        scales = self.splitting.scales.shape[0]
        u = self.splitting.forward(species.free(current.values))

        # Both directions are one map: (whole, centre, shares, offset) <-> the pair.
        width = take(self.splitting.widths(u[:, 0]), (uniform[:, 1:2] * scales).long())[:, 0]
        drawn = coordinates.direct(width * torch.randn_like(width))
        offset = select(split, drawn, coordinates.shortest(u[:, 0] - u[:, 1])) * self.others
        whole = torch.where(split, amplitude[:, 0], amplitude.sum(1))
        # The arcsine distribution: a faint companion is a commoner split than two halves.
        angle = math.pi / 2 * uniform[:, 2]
        parts = torch.stack([angle.sin(), angle.cos()], 1).square()
        shares = select(split, parts, amplitude / whole[:, None]) if self.shared else parts
        between = self.splitting.between(offset, shares)
        centre = select(split, u[:, 0], u[:, 0] - shares[:, 1:] * offset + between)
        arms = torch.stack([shares[:, 1], -shares[:, 0]], 1)[..., None]
        pair = (centre - between)[:, None] + arms * offset[:, None]
        one = self._individuals(whole[:, None], centre[:, None])
        two = self._individuals(whole[:, None] * shares, pair)
        values = select(split, two, torch.cat([one, current.values[:, 1:]], 1))
        alive = torch.stack([torch.ones_like(split), split], 1)
        edit = Edit(species.name, current.slots, values, alive)

        log_jacobian = self._log_stretch(two) - self._log_stretch(one)
        if self.shared:  # otherwise both directions draw the shares alike
            log_jacobian = log_jacobian + (whole.abs() * math.pi).log() + shares.log().sum(1) / 2
        widths = self.splitting.widths(centre)
        logs = log_normal(offset[:, None], widths)
        log_offset = (logs * self.others).sum(2).logsumexp(1) - math.log(scales)
        # A split picks one of `smaller` individuals and reaches the pair in two ways, and the
        # larger population has `smaller + 1` times as many labellings. A merge gets to the pair
        # from each of its members whose nearest neighbour is the other.
        smaller = (population.count + split - 1).to(whole.dtype)
        larger = society.edited(edit.where(split, current))
        mutual, odds = (
            self._nearest(larger, current.slots) == current.slots.flip(1),
            self.chart.closeness(larger),
        )
        chance = (mutual * take(odds, current.slots)).sum(1) / odds.sum(1)
        log_split = (chance * smaller * (smaller + 1) / 2).log() + log_jacobian - log_offset
        room = ~split | (population.count < population.slots)
        valid = room & (smaller > 0) & (shares > 0).all(1)
        # A merge of individuals that no split would put so far apart is not worth a likelihood.
        near = ((offset / widths[:, -1]).abs() < _FARTHEST).all(1) & ~log_split.isnan()
        return Proposal(
            edit, torch.where(near, torch.where(split, log_split, -log_split), -math.inf), valid
        )
