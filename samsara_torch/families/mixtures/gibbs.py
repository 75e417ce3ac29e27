"""Gibbs mutations for Gaussian mixtures with conjugate priors, in any dimension."""

import torch
from torch import Tensor

from samsara_torch.families.mixtures.groups import Groups, has_groups
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.noise import CLEAN, NoisyMixture
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Population, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Kernel, categorical


def is_conjugate(model: Model, species: Species) -> bool:
    return has_groups(model, species) and model.joint_prior is None


class BlockedGibbs(Kernel):
    """Allocate the points to components, then draw all weights, means and covariances.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_weights = follows_beta = True
    species: MixtureSpecies

    def setup(self) -> None:
        self.require(
            is_conjugate(self.model, self.species),
            "it needs a GaussianMixture likelihood, a NormalInverseWishart prior and no joint "
            "prior; use mutation=gaussian",
        )
        assert isinstance(self.model.likelihood, GaussianMixture)
        self.likelihood, self.groups = self.model.likelihood, Groups(self.model, self.species)
        self.points, self.features = self.groups.points, self.groups.features

    def allocate(self, population: Population, society: Society, rows: Tensor) -> Tensor:
        """Draw each point's component. Returns [C, S, n]: 1 from that slot on, 0 before it."""
        cumulative = self.likelihood.shares(population, society, rows)[0].cumsum_(1)
        threshold = torch.rand_like(cumulative[:, :1]) * cumulative[:, -1:]
        return cumulative.gt_(threshold)[:, : population.slots]

    def statistics(self, running: Tensor, population: Population) -> Tensor:
        """Sufficient statistics [C, S, F] of the allocation `running` [C, S, n]."""
        running = (self.features.T @ running.mT).mT
        return running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))

    def apply(self, state: State, active: Tensor) -> Tensor:
        population = state.society[self.species.name]
        statistics = state.society.new_zeros(population.slots, self.features.shape[1])
        for rows, part, slots in self.likelihood.groups(state.society, needed(active)):
            running = self.allocate(part, state.society, rows)
            statistics.index_put_((rows[:, None], slots), self.statistics(running, part))
        # Kernels run at beta = 1, or at 0 in the harness, where the points must count for nothing.
        statistics = statistics * state.beta[:, None, None]
        weight = self.species.draw_weights(population.alive, statistics[..., 0])
        return torch.cat([weight[..., None], self.groups.draw(statistics)], 2)


class CollapsedGibbs(BlockedGibbs):
    """As `BlockedGibbs`, but first reallocate points with all parameters integrated out.

    Args:
        points: How many points each mutation revisits, chosen at random, one after the other.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(self, points: int = 16, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.visits = points

    def setup(self) -> None:
        super().setup()
        self.require_whole("points", self.visits)

    def statistics(self, running: Tensor, population: Population) -> Tensor:
        member = running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))  # [C, S, n]
        statistics = member @ self.features
        alpha = self.species.alpha[population.count][:, None]
        slots = torch.arange(population.slots, device=member.device)
        for _ in range(min(self.visits, self.points.shape[0])):
            u = torch.rand_like(statistics[:, 0, :2])
            point = (u[:, 0] * self.points.shape[0]).long()
            column = point[:, None, None].expand(-1, population.slots, 1)
            features = self.features[point][:, None]
            held = member.gather(2, column)
            statistics = statistics - held * features
            joined, apart = map(self.groups.log_evidence, (statistics + features, statistics))
            logs = (alpha + statistics[..., 0]).log() + joined - apart
            odds = logs.masked_fill(~population.alive, -torch.inf).softmax(1)
            chosen = (slots == categorical(odds.cumsum(1), u[:, 1:]))[..., None]
            chosen = chosen * held.sum(1, keepdim=True)  # a point of the noise stays there
            statistics = statistics + chosen * features
            member = member.scatter(2, column, chosen)
        return statistics


class NoiseGibbs(Kernel):
    """Decide which points are noise, then draw the noise's share from its Beta conditional."""

    follows_beta = True

    def demand(self, share: float) -> float:
        return 1.0  # warm-up would starve it, since one draw settles the share

    def apply(self, state: State, active: Tensor) -> Tensor:
        likelihood, society = self.model.likelihood, state.society
        assert isinstance(likelihood, NoisyMixture)
        wild = society.new_zeros()
        for rows, part, _ in likelihood.groups(society, needed(active)):
            shares = likelihood.shares(part, society, rows)[0]
            chance = shares[:, -1] / shares.sum(1)
            wild.index_copy_(0, rows, torch.rand_like(chance).lt_(chance).sum(1))
        tame = len(likelihood.log_noise) - wild
        mass = torch._standard_gamma(
            torch.stack([1 + state.beta * wild, CLEAN + state.beta * tame])
        )
        return (mass[0] / mass.sum(0))[:, None, None]
