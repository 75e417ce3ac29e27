"""Birth proposals that need no training."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from samsara_torch.inputs.kinds import grouped
from samsara_torch.model.priors import PriorSpec, as_prior
from samsara_torch.model.society import Society, select, take
from samsara_torch.model.state import State
from samsara_torch.proposals.base import (
    Birth,
    Move,
    PerParameter,
    WarmupSamples,
    categorical,
    log_normal,
)


class PriorBirth(Birth):
    """Newcomers from the species' prior.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        self.source = self.species.prior
        self.independent = not self.source.conditional

    def sample(self, society: Society) -> Tensor:
        return self.source.sample(society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        return self.source.log_prob(theta, society)

    def log_prob_members(self, society: Society) -> Tensor:
        return self.log_prob(self.members(society), society)


class PriorBlend(Birth):
    """A density of the subclass's own, with a share of births from the prior.

    The prior's share reaches what the density misses. Where h is zero nothing is born or dies.
    """

    def __init__(self, prior_share: float = 0.1, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.prior_share = prior_share

    def setup(self) -> None:
        self.require(
            isinstance(self.prior_share, int | float) and 0 < self.prior_share < 1,
            f"prior_share must be above 0 and below 1, not {self.prior_share!r}",
        )

    def log_prob_members(self, society: Society) -> Tensor:
        """For a density that ignores the other individuals; any other must override this."""
        return self.log_prob(self.members(society), society)

    def blend_sample(self, own: Tensor, society: Society) -> Tensor:
        from_prior = society.rand() < self.prior_share
        return select(from_prior, self.species.prior.sample(society), own)

    def blend_log_prob(self, own: Tensor, theta: Tensor, society: Society) -> Tensor:
        prior = self.species.prior.log_prob(theta, society) + math.log(self.prior_share)
        return torch.logaddexp(prior, own + math.log1p(-self.prior_share))


class DistributionBirth(PriorBlend):
    """Newcomers from fixed distributions, one per parameter, written like a species' priors.

    Args:
        parameters: A distribution for every parameter of the species, by name. None may depend on
            global parameters.
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(
        self, parameters: Mapping[str, PriorSpec], prior_share: float = 0.1, rate: float = 1.0
    ) -> None:
        super().__init__(prior_share, rate)
        self.parameters = parameters

    def setup(self) -> None:
        super().setup()
        names = grouped(self.species.prior.names)
        self.require(set(self.parameters) == set(names), f"it needs exactly {list(names)}")
        self.source = as_prior({name: self.parameters[name] for name in names})
        self.require(not self.source.conditional, "its distributions must be fixed")
        for name, (kind, _) in grouped(self.source.names).items():
            own = names[name][0]
            self.require(
                kind.shape == own.shape and (not kind.worded or kind.labels == own.labels),
                f"its distribution of {name!r} must have the prior's shape, and labels in order",
            )
        self.independent = not self.species.prior.conditional

    def sample(self, society: Society) -> Tensor:
        return self.blend_sample(self.source.sample(society), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        return self.blend_log_prob(self.source.log_prob(theta, society), theta, society)


class OffspringBirth(PriorBlend):
    """A Gaussian step from a uniformly chosen parent; from the prior if there is none.

    The density is the mixture over every possible parent.
    """

    def width(self, parent: Tensor) -> Tensor:
        """Standard deviations that broadcast against `parent` [..., P]."""
        raise NotImplementedError

    def sample(self, society: Society) -> Tensor:
        population, coordinates = society[self.species.name], self.species.coordinates
        parent = take(self.members(society), population.pick())[:, 0]
        child = parent + coordinates.direct(self.width(parent) * torch.randn_like(parent))
        born = self.blend_sample(coordinates.wrap(child), society)
        return select(population.count > 0, born, self.species.prior.sample(society))

    def _log_prob(self, theta: Tensor, parents: Tensor, society: Society) -> Tensor:
        """As `log_prob`, where `parents` [C, K or 1, S] marks who may have borne each theta."""
        members = self.members(society)[:, None]
        offsets = self.species.coordinates.shortest(theta[:, :, None] - members)
        logs = torch.where(parents, log_normal(offsets, self.width(members)).sum(-1), -math.inf)
        number = parents.sum(2)
        own = logs.logsumexp(2) - number.clamp(min=1).to(logs.dtype).log()
        prior = self.species.prior.log_prob(theta, society)
        return torch.where(number > 0, self.blend_log_prob(own, theta, society), prior)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        return self._log_prob(theta, society[self.species.name].alive[:, None], society)

    def log_prob_members(self, society: Society) -> Tensor:
        return self._log_prob(self.members(society), society[self.species.name].others(), society)


class GaussianBirth(OffspringBirth):
    """A parent, chosen at random, displaced by a Gaussian of fixed width.

    Args:
        width: The step's standard deviation; by default a fifth of the prior's. One number, a list,
            or a mapping by parameter.
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(
        self, width: PerParameter | None = None, prior_share: float = 0.3, rate: float = 1.0
    ) -> None:
        super().__init__(prior_share, rate)
        self.given = width

    def setup(self) -> None:
        super().setup()
        if self.given is None:
            draws = self.species.free(self.model.individuals(self.species.name, 1024))
            self.widths = (draws.quantile(0.84, 0) - draws.quantile(0.16, 0)) / 10
        else:
            self.widths = self.per_parameter("width", self.given)

    def width(self, parent: Tensor) -> Tensor:
        return self.widths


class MitosisBirth(OffspringBirth):
    """A parent with each parameter changed by a Gaussian fraction `strength` of itself.

    Every parameter changes: an exact copy of a coordinate has no density, and no death undoes it.

    Args:
        strength: The standard deviation of that fraction. One number, a list, or a mapping by
            parameter.
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(
        self, strength: PerParameter = 0.2, prior_share: float = 0.3, rate: float = 1.0
    ) -> None:
        super().__init__(prior_share, rate)
        self.strength = strength

    def setup(self) -> None:
        super().setup()
        self.strengths = self.per_parameter("strength", self.strength)

    def width(self, parent: Tensor) -> Tensor:
        return mitosis_width(self.strengths, parent)


def mitosis_width(strength: Tensor, parent: Tensor) -> Tensor:
    return (strength * parent.abs()).clamp(min=torch.finfo(parent.dtype).tiny)


class MixedBirth(Birth):
    """One birth density that mixes several, in proportion to their rates."""

    def __init__(self, births: Sequence[Birth]) -> None:
        super().__init__(sum(birth.rate for birth in births))
        self.births = list(births)
        self.automatic = all(birth.automatic for birth in births)

    def setup(self) -> None:
        self.births = [birth.bind(self.model, self.species) for birth in self.births]
        self.independent = all(birth.independent for birth in self.births)
        self.traceable = all(birth.traceable for birth in self.births)
        shares = torch.tensor(
            [birth.rate / self.rate for birth in self.births], dtype=torch.float64
        )
        self.cumulative, self.log_shares = shares.cumsum(0), shares.log()

    @property
    def label(self) -> str:
        return "+".join(birth.label for birth in self.births)

    def parts(self) -> list[Move]:
        return [part for birth in self.births for part in birth.parts()]

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        for birth in self.births:
            birth.adapt(samples, state)

    def sample(self, society: Society) -> Tensor:
        draws = torch.stack([birth.sample(society) for birth in self.births], 1)
        return take(draws, categorical(self.cumulative, society.rand(1)))[:, 0]

    def _mix(self, logs: list[Tensor]) -> Tensor:
        return (torch.stack(logs, -1) + self.log_shares).logsumexp(-1)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        return self._mix([birth.log_prob(theta, society) for birth in self.births])

    def log_prob_members(self, society: Society) -> Tensor:
        return self._mix([birth.log_prob_members(society) for birth in self.births])
