"""Groups of points under a conjugate prior, with each group's parameters integrated out.

Shapes: B rows, K groups, n points, M columns, F sufficient statistics. A `member` [B, K, n] is 1
where a point is in a group and 0 elsewhere. Each point counts `beta` [B] times.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.mixtures.likelihood import GaussianMixture, MixtureLikelihood
from samsara_torch.families.mixtures.wishart import NormalInverseWishart
from samsara_torch.model.arithmetic import cholesky, exp_, half_log_det, solve_lower, sum_of_logs
from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species


def has_groups(model: Model, species: Species) -> bool:
    """Whether `species` are Gaussian components with a Normal-Inverse-Wishart prior."""
    return (
        isinstance(model.likelihood, GaussianMixture)
        and model.likelihood.species == species.name
        and type(species.prior) is NormalInverseWishart
    )


def draw_members(odds: Tensor) -> Tensor:
    """Put each point in a group, in proportion to `odds` [B, K, n]; in none if they are all 0."""
    cumulative = odds.cumsum(1)
    running = cumulative.gt_(torch.rand_like(cumulative[:, :1]) * cumulative[:, -1:])
    return running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))


def relative(logs: Tensor) -> tuple[Tensor, Tensor]:
    """exp(`logs`) [B, K, n] over each point's largest, and the log [B, 1, n] of that."""
    top = logs.amax(1, keepdim=True)
    return exp_(logs - top), top


def quadratic(mean: Tensor, factor: Tensor) -> Tensor:
    """What [B, K, F] turns features into squared Mahalanobis distances from `mean` [B, K, M]."""
    root = solve_lower(factor, torch.diag_embed(torch.ones_like(mean)))
    precision = root.mT @ root
    pull = (precision * mean[..., None, :]).sum(-1)
    return torch.cat([(pull * mean).sum(-1, keepdim=True), -2 * pull, precision.flatten(2)], 2)


def allocations(
    model: Model, species: Species, society: Society, beta: Tensor
) -> tuple[Tensor, Tensor]:
    """The odds [C, S, n] of each point's component, and the log [C] of J summed over them.

    J is the prior times the tempered likelihood of one allocation of the points to components.
    A noise component adds a last slot to the odds.
    """
    assert isinstance(model.likelihood, MixtureLikelihood)
    population = society[species.name]
    logs = model.likelihood.terms(population, society)
    odds, top = relative(logs.mul_(beta[:, None, None]))
    return odds, species.log_prior(society) + sum_of_logs(odds.sum(1)) + top.sum((1, 2))


class Groups(Placeable):
    """The closed forms of a species for which `has_groups` holds."""

    def __init__(self, model: Model, species: Species) -> None:
        likelihood, prior = model.likelihood, species.prior
        assert isinstance(likelihood, GaussianMixture) and isinstance(prior, NormalInverseWishart)
        self.prior, self.centre, self.points = prior, likelihood.centre, likelihood.centred.T
        self.bulk = likelihood.bulk - self.centre
        squares = (self.points[:, :, None] * self.points[:, None] + likelihood.blur.diag()).flatten(
            1
        )
        # [n, F]: summed over a group's points, these are its sufficient statistics.
        self.features = torch.cat([torch.ones_like(squares[:, :1]), self.points, squares], 1)
        self.axes = torch.arange(prior.layout.dimension).to(self.points)

    def statistics(self, member: Tensor, beta: Tensor) -> Tensor:
        """Sufficient statistics [B, K, F], the first of which is the number of points."""
        return member @ self.features * beta[:, None, None]

    def posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each group's conditional mean (less `centre`), kappa, scale and nu."""
        prior, m = self.prior, self.prior.layout.dimension
        number, start = statistics[..., 0], prior.mean - self.centre
        kappa = prior.kappa + number
        mean = (prior.kappa * start + statistics[..., 1 : 1 + m]) / kappa[..., None]
        scale = (
            prior.scale
            + prior.kappa * start[:, None] * start
            + statistics[..., 1 + m :].unflatten(-1, (m, m))
            - kappa[..., None, None] * mean[..., :, None] * mean[..., None, :]
        )
        return mean, kappa, scale, prior.nu + number

    def draw(self, statistics: Tensor) -> Tensor:
        """Each group's parameters [B, K, P], from their conditional."""
        mean, kappa, scale, nu = self.posterior(statistics)
        return self.prior.draw(mean + self.centre, kappa, scale, nu)

    def _log_volume(self, kappa: Tensor, nu: Tensor, half_det: Tensor) -> Tensor:
        """The log normalisation of a conditional, less the constants that `log_evidence` adds."""
        gammas = ((nu[..., None] - self.axes) / 2).lgamma().sum(-1)
        return gammas - len(self.axes) / 2 * (kappa.log() + nu * math.log(math.pi)) - nu * half_det

    def log_evidence(self, statistics: Tensor) -> Tensor:
        """The log marginal likelihood [B, K] of each group's points."""
        nothing = torch.zeros_like(statistics[:, :1])
        _, kappa, scale, nu = self.posterior(torch.cat([nothing, statistics], 1))
        volume = self._log_volume(kappa, nu, half_log_det(cholesky(scale)))
        return volume[:, 1:] - volume[:, :1]

    def held_out(self, member: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
        """Log odds [B, K, n] of each point's group, given where all the other points are.

        `alpha` [B] is the weights' concentration. A point is left out of its own group, which
        would otherwise fit it so well, in many columns, that it never left.
        """
        give_up_if_late()
        statistics = self.statistics(member, beta)
        mean, kappa, scale, nu = self.posterior(statistics)
        factor = cholesky(scale)
        distance = quadratic(mean, factor) @ self.features.T

        half_det, mass = half_log_det(factor), alpha[:, None] + statistics[..., 0]
        # A point is added to a group that it is not in, and taken from the one that it is in.
        step = torch.stack([beta, -beta])[..., None]  # [2, B, 1]
        level = self._log_volume(kappa + step, nu + step, half_det) + (mass + step).lgamma()
        level = step.sign() * (level - self._log_volume(kappa, nu, half_det) - mass.lgamma())
        slope, power = step * kappa / (kappa + step), -step.sign() * (nu + step) / 2
        # An empty group has nothing to take out, and its second entries may not be numbers.
        level, slope, power = (
            torch.addcmul(x[0], member, (x[1] - x[0]).nan_to_num(0, 0, 0))
            for x in (level[..., None], slope[..., None], power[..., None])
        )
        stretch = distance.mul_(slope).add_(1).clamp(min=torch.finfo(distance.dtype).eps)
        return torch.addcmul(level, power, stretch.log_())
