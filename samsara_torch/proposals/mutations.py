"""Metropolis-Hastings mutations that suit any likelihood."""

import math

import torch
from torch import Tensor

from samsara_torch.model.society import Edit, Society
from samsara_torch.model.state import State
from samsara_torch.proposals.base import (
    Metropolis,
    Mutation,
    PerParameter,
    Proposal,
    WarmupSamples,
    log_normal,
)
from samsara_torch.proposals.births import mitosis_width
from samsara_torch.proposals.step_size import adapt_step_size

_ACCEPTANCE = 0.44
"""The best acceptance rate for a step in one parameter (Gelman et al. 1996)."""
_FIRST_DIVISOR = 3
"""Before any tuning, a step is a third of the prior's width."""
_NARROWEST = 1e-12
"""The smallest step, in widths of the prior. A smaller one would be lost in rounding."""
_WIDEST = 3
"""The largest, which is as good as a fresh draw."""
_LOOSE = 3
"""A discrete parameter joins the steps of all parameters if its own step spans this many values."""
_ARCHIVE = 1024
"""Differences that differential evolution keeps: enough to vary, and small in a checkpoint."""
_MOST_NEIGHBOURS = 256
"""The most individuals among which the nearest is sought, which bounds the memory."""
_HOPS = 0.1
"""The share of differences that join any two individuals, and the share of steps that take a
difference unscaled. Both serve to hop between modes."""
_LOG_SCALE_RANGE = 3
"""The other steps are scaled by a log-uniform factor, since the best one is unknown."""
_LOG_SCALE_OFFSET = -2.7
"""With this offset, the factor runs from 0.09 to 1.35."""
_JITTER = 0.02
"""Relative noise on each step, which reaches the points that the differences do not span."""
_EXCHANGE_LOG_SIZE = -0.5
"""The mean log size of a step in the log ratio of two weights: a modest change."""
_EXCHANGE_LOG_SPREAD = 1.2
"""Its standard deviation, which is wide because weights are known unequally well."""


class PriorMutation(Metropolis):
    """Replace an individual by a draw from the prior.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_discrete = True

    def candidate(self, theta: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        new = self.species.prior.sample(society)
        logs = self.species.prior.log_prob(torch.stack([theta, new], 1), society)
        return new, logs[:, 0] - logs[:, 1]


class RandomWalk(Mutation):
    """A step that is symmetric in the species' proposal coordinates."""

    def walk(self, society: Society, step: Tensor, note: Tensor | None = None) -> Proposal:
        coordinates = self.species.coordinates
        current, theta = self.choose_one(society)
        new = coordinates.inverse(coordinates.forward(theta) + step)
        return self.moved(current, new, coordinates.log_jacobian(step), note)


class GaussianMutation(RandomWalk):
    """A Gaussian step, taken in the log of a parameter whose prior covers the positive numbers.

    With `width=None` the widths are tuned in warm-up. Half the steps then move one parameter and
    half move all, each scaled by a random factor, since individuals differ in how well they are
    measured. A given `width` is used as it is, on all parameters.

    Args:
        width: The step's standard deviation, or None to tune it. One number, a list, or a mapping
            by parameter.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(self, width: PerParameter | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.width = width

    def setup(self) -> None:
        spread = self.species.spread
        self.axes = torch.arange(len(spread))
        given = self.width is not None
        self.tuned["width"] = (
            self.per_parameter("width", self.width or 0) if given else spread / _FIRST_DIVISOR
        )

    def propose(self, state: State) -> Proposal:
        society, size = state.society, self.axes.shape[0]
        normal = society.randn(size + 1)
        if self.width is not None:
            return self.walk(society, self.tuned["width"] * normal[:, 1:])
        axis = (society.rand(1) * (2 * size)).long()
        single = self.axes == axis
        width = (self.tuned["width"] * state.beta.rsqrt()[:, None]).minimum(
            _WIDEST * self.species.spread
        )
        factor = (single + (axis >= size) / math.sqrt(size)) * normal[:, :1].exp()
        if (coordinates := self.species.coordinates).any_discrete:
            # A value that the data pin down would spoil most steps of all the parameters.
            factor = factor * (single | (width >= _LOOSE * coordinates.cell))
        return self.walk(society, width * factor * normal[:, 1:], single)

    def observe(self, note: Tensor, tried: Tensor, accepted: Tensor) -> None:
        spread = self.species.spread
        self.tuned["width"] = adapt_step_size(
            self.tuned["width"],
            note & tried[:, None],
            note & accepted[:, None],
            _ACCEPTANCE,
            _NARROWEST * spread,
            _WIDEST * spread,
        )


class MitosisMutation(Metropolis):
    """Change each parameter by a Gaussian fraction of itself, or keep it.

    Args:
        strength: The standard deviation of that fraction. One number, a list, or a mapping by
            parameter.
        keep: The probability that a parameter stays as it is, given in the same way.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(
        self, strength: PerParameter = 0.1, keep: PerParameter = 0.5, rate: float = 1.0
    ) -> None:
        super().__init__(rate)
        self.strength, self.keep = strength, keep

    def setup(self) -> None:
        self.strengths = self.per_parameter("strength", self.strength)
        self.keeps = self.per_parameter("keep", self.keep, low=-1e-300, high=1)

    def candidate(self, theta: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        kept = torch.rand_like(theta) < self.keeps
        width = mitosis_width(self.strengths, theta)
        step = torch.where(kept, 0, width * torch.randn_like(theta))
        new = self.species.coordinates.wrap(theta + step)
        back = log_normal(step, mitosis_width(self.strengths, new))
        return new, torch.where(kept, 0, back - log_normal(step, width)).sum(1)


class DifferentialEvolution(RandomWalk):
    """A step along the difference of two individuals from warm-up (ter Braak & Vrugt 2008).

    The archive of differences is frozen, so chains stay independent. Most are between an
    individual and its nearest neighbour in another society, which is usually the same source and
    so follows its correlations; the rest join any two, and can hop between modes.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        self.tuned["steps"] = self.species.spread.diag() / _FIRST_DIVISOR

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        coordinates, size = self.species.coordinates, _ARCHIVE
        total = len(samples.values) if samples else 0
        if samples is None or total < 2:
            return
        u = coordinates.forward(coordinates.centred(self.species.free(samples.values)))
        # As many neighbours as one society has members: more would shrink the steps.
        neighbours = max(1, round(2 * float(samples.count.double().mean()) - 2))
        index = torch.randint(total, (size, 1 + min(neighbours, _MOST_NEIGHBOURS)), device=u.device)
        offsets = coordinates.shortest(u[index[:, 1:]] - u[index[:, :1]])
        distance = (offsets / self.species.spread).square().sum(2)
        nearest = distance.masked_fill(distance == 0, math.inf).argmin(1)
        nearest[: int(_HOPS * size)] = 0
        self.tuned["steps"] = offsets[torch.arange(size, device=u.device), nearest]

    def propose(self, state: State) -> Proposal:
        society, steps = state.society, self.tuned["steps"]
        u = society.rand(3)
        step = steps.index_select(0, (u[:, 0] * steps.shape[0]).long())
        scale = (_LOG_SCALE_RANGE * u[:, 1:2] + _LOG_SCALE_OFFSET).exp()
        scale = torch.where(u[:, 1:2] < _HOPS, 1.0, scale)
        step = step * (1 + _JITTER * torch.randn_like(step))
        return self.walk(society, torch.where(u[:, 2:] < 0.5, scale, -scale) * step)


class WeightExchange(Mutation):
    """Move weight between two components of a mixture: a random walk on the log of their ratio.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_weights = True

    def setup(self) -> None:
        self.require(self.species.simplex, "it needs individuals whose weights sum to one")

    def propose(self, state: State) -> Proposal:
        society, name = state.society, self.species.name
        pair = society.contents(name, society[name].pick_pair())
        weight, normal = pair.values[..., 0], society.randn(2)
        step = normal[:, 0] * (_EXCHANGE_LOG_SPREAD * normal[:, 1] + _EXCHANGE_LOG_SIZE).exp()
        shares = (weight.log() + torch.stack([step, -step], 1) / 2).softmax(1)
        new = shares * weight.sum(1, keepdim=True)
        values = torch.cat([new[..., None], pair.values[..., 1:]], 2)
        edit = Edit(name, pair.slots, values, pair.alive)
        return Proposal(edit, (new / weight).log().sum(1), society[name].count > 1)
