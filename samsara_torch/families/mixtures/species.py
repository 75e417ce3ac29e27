"""Mixture components: individuals whose weights sum to one."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.priors import Prior, PriorSpec
from samsara_torch.model.society import Population, Society
from samsara_torch.model.species import Species


class MixtureSpecies(Species):
    """Mixture components: a `weight`, which sums to one over the population, and `parameters`.

    Args:
        name: How the likelihood and the results refer to it.
        parameters: The priors of all but the weight, as for `Species`; or a `Prior` such as
            `NormalInverseWishart`.
        count: The prior on the number of components, which must exclude zero. By default it is
            that of `Species`, from one up.
        concentration: That of the weights' Dirichlet prior. A positive number, or "1/k" for one
            over the number of components.
        periodic: Parameters that wrap around at the bounds of their prior.
    """

    simplex = True
    fewest = 1

    def __init__(
        self,
        name: str,
        parameters: Prior | Mapping[str, PriorSpec],
        count: CountPrior | None = None,
        concentration: float | str = 1.0,
        periodic: Sequence[str] = (),
    ) -> None:
        super().__init__(name, parameters, count, periodic)
        if self.count.minimum < 1:
            raise ConfigError(f"The mixture {name!r} needs a count prior with minimum=1 or more.")
        if "weight" in self.names:
            raise ConfigError(f"The mixture {name!r} has its own 'weight'; drop or rename yours.")
        self.names = ("weight", *self.names)
        k = torch.arange(len(self.count_table), dtype=torch.float64).clamp(min=1)
        if concentration == "1/k":
            self.alpha = 1 / k
        elif isinstance(concentration, int | float) and 0 < concentration < math.inf:
            self.alpha = torch.full_like(k, concentration)
        else:
            raise ConfigError(
                f"concentration is a positive number or '1/k', not {concentration!r}."
            )
        # The Dirichlet's normalisation depends on the count alone, so it joins the count's table.
        self.count_table = self.count_table + (k * self.alpha).lgamma() - k * self.alpha.lgamma()

    def free(self, values: Tensor) -> Tensor:
        return values[..., 1:]

    def with_free(self, values: Tensor, theta: Tensor) -> Tensor:
        return torch.cat([values[..., :1], theta], -1)

    def supports(self, values: Tensor, society: Society) -> Tensor:
        return super().supports(values, society) & (values[..., 0] > 0)

    def draw_weights(self, alive: Tensor, members: Tensor | float = 0.0) -> Tensor:
        """Draw the weights from their Dirichlet distribution.

        Args:
            alive: Which slots are in use, [B, S].
            members: How many points each component holds, [B, S]. With none, the prior is drawn.

        Returns:
            Weights [B, S] that sum to one over the living.
        """
        alpha = self.alpha[alive.sum(1)][:, None].expand_as(alive) + members
        gamma = torch._standard_gamma(alpha)
        return torch.where(alive, gamma / (gamma * alive).sum(1, keepdim=True), 0.5)

    def draw(self, count: Tensor, slots: int, society: Society) -> Population:
        population = super().draw(count, slots, society)
        weight = self.draw_weights(population.alive)[..., None]
        return population.like(torch.cat([weight, population.values], 2), population.alive)

    def log_prior(self, society: Society) -> Tensor:
        population = society[self.name]
        logs = population.sum(population.values[..., 0].log())
        return super().log_prior(society) + (self.alpha[population.count] - 1) * logs

    def log_prior_removal(self, society: Society) -> Tensor:
        population = society[self.name]
        count = population.count[:, None]
        logs = population.values[..., 0].log()
        before = population.sum(logs)[:, None]
        after = before - logs - (count - 1) * population.weight_of_others().log()
        change = (self.alpha[count - 1] - 1) * after - (self.alpha[count] - 1) * before
        return super().log_prior_removal(society) + change
