"""Gibbs mutations for Gaussian mixtures with conjugate priors, in any dimension."""

import torch
from torch import Tensor

from samsara_torch.families.mixtures.groups import Groups, has_groups
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.arithmetic import cholesky, half_log_det, solve_lower
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Population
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

    def allocate(self, population: Population) -> Tensor:
        """Draw each point's component. Returns [C, S, n]: 1 from that slot on, 0 before it."""
        cumulative = self.likelihood.shares(population)[0].cumsum_(1)
        threshold = torch.rand_like(cumulative[:, :1]) * cumulative[:, -1:]
        return cumulative.gt_(threshold)

    def statistics(self, population: Population) -> Tensor:
        """Sufficient statistics [C, S, F] of a fresh allocation."""
        running = (self.features.T @ self.allocate(population).mT).mT
        return running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))

    def apply(self, state: State, active: Tensor) -> Tensor:
        population = state.society[self.species.name]
        statistics = state.society.new_zeros(population.slots, self.features.shape[1])
        for rows, part, slots in self.likelihood.groups(state.society, needed(active)):
            statistics.index_put_((rows[:, None], slots), self.statistics(part))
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

    def statistics(self, population: Population) -> Tensor:
        running = self.allocate(population)
        member = running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))  # [C, S, n]
        statistics = member @ self.features
        alpha = self.species.alpha[population.count][:, None]
        slots = torch.arange(population.slots, device=member.device)
        for _ in range(min(self.visits, self.points.shape[0])):
            u = torch.rand_like(statistics[:, 0, :2])
            point = (u[:, 0] * self.points.shape[0]).long()
            column = point[:, None, None].expand(-1, population.slots, 1)
            features = self.features[point][:, None]
            statistics = statistics - member.gather(2, column) * features
            logs = (alpha + statistics[..., 0]).log() + self._predictive(statistics, point)
            odds = logs.masked_fill(~population.alive, -torch.inf).softmax(1)
            chosen = (slots == categorical(odds.cumsum(1), u[:, 1:]))[..., None].to(member.dtype)
            statistics = statistics + chosen * features
            member = member.scatter(2, column, chosen)
        return statistics

    def _predictive(self, statistics: Tensor, point: Tensor) -> Tensor:
        """Log Student-t density [C, S] of each chain's `point`, up to a constant."""
        m = self.likelihood.layout.dimension
        mean, kappa, scale, nu = self.groups.posterior(statistics)
        factor, shrink = cholesky(scale), kappa / (kappa + 1)
        offset = (self.points[point][:, None] - mean)[..., None]
        distance = solve_lower(factor, offset).square().sum((2, 3))
        return (
            torch.lgamma((nu + 1) / 2)
            - torch.lgamma((nu + 1 - m) / 2)
            + m / 2 * shrink.log()
            - half_log_det(factor)
            - (nu + 1) / 2 * torch.log1p(shrink * distance)
        )
