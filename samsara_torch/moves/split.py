"""Splits and merges: Metropolis-Hastings moves that change the count, given as mutations."""

import math

import torch
from torch import Tensor

from samsara_torch.model.coordinates import Coordinates
from samsara_torch.model.mixture import GaussianMixture
from samsara_torch.model.society import Edit, Society, select
from samsara_torch.model.state import State
from samsara_torch.model.templates import is_log, natural
from samsara_torch.moves import geometry
from samsara_torch.moves.base import Mutation, Proposal, log_normal


class SplitMerge(Mutation):
    """Split one individual in two, or merge one with its nearest neighbour.

    The `amplitude` parameter is shared out, and the amplitude-weighted mean of the others is
    kept; Gaussian components keep their joint mean and covariance. `amplitude` defaults to a
    mixture's weight, or to the template's amplitude.
    """

    def __init__(self, amplitude: str | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.amplitude = amplitude

    def setup(self) -> None:
        species, likelihood = self.species, self.model.likelihood
        template = geometry.template_of(self.model, species)
        self.require(not species.count.fixed, "its count is fixed")
        known = "weight" if species.simplex else template.amplitude if template else None
        self.shared = self.amplitude or known or ""
        self.require(
            self.shared in (["weight"] if species.simplex else species.names),
            f"name the parameter that adds up, among {list(species.names)}, as its amplitude",
        )
        self.column = species.names.index(self.shared)
        self.is_shared = torch.arange(len(species.names)) == self.column
        self.others = ~species.free(self.is_shared)
        self.require(bool(self.others.any()), "neighbours need a parameter besides the amplitude")
        self.widths = geometry.resolution(self.model, species)
        self.apart = torch.where(self.others, self.widths, math.inf)
        self.scales = torch.tensor([0.03, 0.1, 0.3, 1.0], dtype=torch.float64)
        self.coordinates, self.layout = species.coordinates, None
        if isinstance(likelihood, GaussianMixture) and likelihood.species == species.name:
            size = len(species.prior.names)
            self.coordinates = Coordinates([(-math.inf, math.inf)] * size, [False] * size)
            self.layout, self.scales = likelihood.layout, self.scales.new_tensor([0.4, 1.0])

    def _widths(self, centre: Tensor) -> Tensor:
        """The scale [C, P] of the offset between the two halves of `centre` [C, P]."""
        if self.layout is None:
            return self.widths.expand_as(centre)
        sigma = self.layout.unpack(centre)[1].diagonal(dim1=1, dim2=2).sqrt()
        return self.layout.pack(1.3 * sigma, 0.6 * sigma[:, :, None] * sigma[:, None])

    def _between(self, offset: Tensor, shares: Tensor) -> Tensor | float:
        """The covariance that two Gaussians have by being apart. Taking it out is a shear."""
        if self.layout is None:
            return 0.0
        apart = self.layout.unpack(offset)[0]
        return shares.prod(1, keepdim=True) * self.layout.pack(
            0 * apart, apart[:, :, None] * apart[:, None]
        )

    def _individuals(self, amplitude: Tensor, u: Tensor) -> Tensor:
        """Values [C, K, P] from `amplitude` [C, K] and coordinates `u` [C, K, P]."""
        stored = (amplitude.log() if is_log(self.shared) else amplitude)[..., None]
        theta = self.coordinates.inverse(u)
        return torch.where(self.is_shared, stored, self.species.with_free(stored, theta))

    def _nearest(self, society: Society, slots: Tensor) -> Tensor:
        apart = geometry.distances(self.species, society, slots, self.apart)
        return apart.scatter(2, slots[..., None], math.inf).argmin(2)

    def propose(self, state: State) -> Proposal:
        society, species, coordinates = state.society, self.species, self.coordinates
        population, uniform = society[species.name], society.rand(3)
        split, first = uniform[:, 0] < 0.5, population.pick()
        second = select(split, population.vacancy(), self._nearest(society, first))
        current = society.contents(species.name, torch.cat([first, second], 1))
        amplitude = natural(self.shared, current.values[..., self.column])
        u = coordinates.forward(species.free(current.values))

        # Both directions are one map: (whole, centre, shares, offset) <-> the pair.
        scale = self.scales[(uniform[:, 1:2] * self.scales.shape[0]).long()]
        drawn = coordinates.direct(scale * self._widths(u[:, 0]) * torch.randn_like(u[:, 0]))
        offset = select(split, drawn, coordinates.shortest(u[:, 0] - u[:, 1])) * self.others
        whole = torch.where(split, amplitude[:, 0], amplitude.sum(1))
        shares = select(
            split, torch.stack([uniform[:, 2], 1 - uniform[:, 2]], 1), amplitude / whole[:, None]
        )
        between = self._between(offset, shares)
        centre = select(split, u[:, 0], u[:, 0] - shares[:, 1:] * offset + between)
        arms = torch.stack([shares[:, 1], -shares[:, 0]], 1)[..., None]
        pair = (centre - between)[:, None] + arms * offset[:, None]
        merged = torch.cat(
            [self._individuals(whole[:, None], centre[:, None]), current.values[:, 1:]], 1
        )
        values = select(split, self._individuals(whole[:, None] * shares, pair), merged)
        alive = torch.stack([torch.ones_like(split), split], 1)
        edit = Edit(species.name, current.slots, values, alive)

        log_jacobian = -shares.log().sum(1) if is_log(self.shared) else whole.abs().log()
        log_jacobian = log_jacobian + coordinates.log_jacobian((pair.sum(1) - centre) * self.others)
        logs = log_normal(offset[:, None], self.scales[:, None] * self._widths(centre)[:, None])
        log_offset = (logs * self.others).sum(2).logsumexp(1) - math.log(self.scales.shape[0])
        # A split picks one of `smaller` individuals and reaches the pair in two ways. A merge
        # picks one of `smaller + 1`, which cancels the number of labellings, and gets to the pair
        # from each of its members whose nearest neighbour is the other.
        smaller = (population.count + split - 1).to(whole.dtype)
        nearest = self._nearest(society.edited(edit.where(split, current)), current.slots)
        ways = (nearest == current.slots.flip(1)).sum(1)
        log_split = (ways * smaller / 2).log() + log_jacobian - log_offset
        room = ~split | (population.count < population.slots)
        valid = room & (smaller > 0) & (shares > 0).all(1)
        return Proposal(edit, torch.where(split, log_split, -log_split), valid)
