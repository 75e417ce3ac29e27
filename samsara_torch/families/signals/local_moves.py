"""Moves for many local signals: births where the residual matches, and mutations in parallel."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.families.signals.local import LocalSignalLikelihood, add_windows, windows
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Harvest, Kernel, categorical, log_normal
from samsara_torch.proposals.births import PriorBlend

_NEEDS_LOCAL = "it needs a template in a LocalSignalLikelihood"
_SHAPES = 24
"""Drawn from the prior and slid along the data; a local template has few shapes."""
_SCATTER = 0.35
"""Of a newcomer about the best shape, in widths: about the posterior's at an SNR of 3."""
_STRETCH = 4
"""In windows. Three individuals in four then lie wholly inside a stretch."""


def is_local(model: Model, species: Species) -> bool:
    return (
        isinstance(model.likelihood, LocalSignalLikelihood)
        and species.name in model.likelihood.by_name
    )


def scan(model: Model, species: Species, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slide a few shapes from the prior along `residual` [m].

    For each data point, returns the best newcomer [n, P] located there, its match with the
    residual, and its own SNR [n].
    """
    assert isinstance(model.likelihood, LocalSignalLikelihood)
    term, x = model.likelihood.by_name[species.name], model.likelihood.x
    shapes = model.draw(_SHAPES, dict.fromkeys(model.species, 1))[species.name].values
    shapes[..., term.location] = x[len(x) // 2]
    filters = term.noise.numbers(term.raw(list(shapes.unbind(2)), {}))[:, 0]
    norms, before = filters.norm(dim=1), term.points // 2 * term.stride
    filters = (filters / norms[:, None]).nan_to_num(0, 0, 0).float()[:, None]
    padded = torch.nn.functional.pad(residual.float(), (before, term.width - before - term.stride))
    top, best = torch.nn.functional.conv1d(padded[None], filters, stride=term.stride).T.max(1)
    match = top.to(x.dtype)
    values, snr = shapes[best, 0], norms[best] * term.noise.scale[:: term.stride]
    values[:, term.location] = x
    chart = model.chart(species.name)
    if not chart.linear:
        return values.clamp(*species.limits), match, snr
    column = chart.linear[0]
    unit = snr / chart.gain.forward(values[:, column])
    values[:, column] = chart.gain.inverse((match.clamp(min=1) / unit).nan_to_num(1, 1, 1))
    values = values.clamp(*species.limits)
    return values, match, unit * chart.gain.forward(values[:, column])


class ScanBirth(PriorBlend):
    """Newcomers where a template matches the residual, from a table frozen after warm-up.

    Args:
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        super().setup()
        self.require(is_local(self.model, self.species), _NEEDS_LOCAL)
        assert isinstance(self.model.likelihood, LocalSignalLikelihood)
        self.independent = not self.species.prior.conditional
        x, self.column = (
            self.model.likelihood.x,
            self.model.likelihood.by_name[self.species.name].location,
        )
        self.edges = torch.cat([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        self.shape = torch.arange(len(self.species.names)) != self.column
        self.reach = self.model.likelihood.window // 8
        self.widths = _SCATTER * chart_of(self.model, self.species).widths

    def adapt(self, harvest: Harvest | None, state: State) -> None:
        views = geometry.stripped(self.model, self.species, state, 1)
        if found := geometry.pooled(self._table(*view) for view in views):
            shares, u = found
            level = (shares / self.edges.diff()).log()
            self.tuned = {"cumulative": shares.cumsum(0), "level": level, "centre": u.float()}

    def _table(self, state: State, log_odds: float) -> tuple[Tensor, Tensor]:
        """Each data point's share [n] of births, and its best newcomer's coordinates [n, P]."""
        values, match, snr = scan(self.model, self.species, state.cache["residual"][0])
        prior = self.species.prior.log_prob(values[None], state.society)[0]
        u = self.species.coordinates.forward(values)
        volume = (2 * self.widths[self.shape]).log().sum() + self.edges.diff().log()
        volume = volume + self.species.coordinates.log_jacobian(u * self.shape)
        logs = log_odds + prior + volume + snr * (match - snr / 2)
        return geometry.birth_shares(logs[None], self.reach), u

    def sample(self, society: Society) -> Tensor:
        if not self.tuned:
            return self.species.prior.sample(society)
        coordinates, point = (
            self.species.coordinates,
            categorical(self.tuned["cumulative"], society.rand()),
        )
        step = coordinates.direct(self.widths * society.randn(self.widths.shape[0]))
        location = torch.lerp(self.edges[point], self.edges[point + 1], society.rand())
        theta = coordinates.inverse(self.tuned["centre"][point] + step)
        return self.blend_sample(torch.where(self.shape, theta, location[:, None]), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        if not self.tuned:
            return self.species.prior.log_prob(theta, society)
        coordinates = self.species.coordinates
        found = torch.searchsorted(self.edges, theta[..., self.column].contiguous()) - 1
        point, u = found.clamp(0, self.edges.shape[0] - 2), coordinates.forward(theta)
        logs = log_normal(coordinates.shortest(u - self.tuned["centre"][point]), self.widths)
        own = (logs * self.shape).sum(-1) - coordinates.log_jacobian(u * self.shape)
        own = torch.where(found == point, own + self.tuned["level"][point], -math.inf)
        return self.blend_log_prob(own, theta, society)


class LocalSweep(FisherMutation, Kernel):
    """`steps` Fisher mutations of many individuals at once, whose windows cannot meet.

    The data are cut into stretches at a random offset. In each, one individual is chosen among
    those that lie wholly inside, and may not leave, so all are conditionally independent.

    Args:
        steps: How many steps one event makes in each stretch.
        rate: How often it is tried, relative to the other moves.
    """

    follows_beta = True

    def __init__(self, steps: int = 16, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.steps = steps

    def setup(self) -> None:
        self.require(is_local(self.model, self.species), _NEEDS_LOCAL)
        self.require(self.model.joint_prior is None, "a joint prior couples all individuals")
        self.require_whole("steps", self.steps)
        super().setup()

    def apply(self, state: State, active: Tensor) -> Tensor:
        likelihood, society, name = self.model.likelihood, state.society, self.species.name
        assert isinstance(likelihood, LocalSignalLikelihood)
        term, population, starts = (
            likelihood.by_name[name],
            society[name],
            state.cache[f"start/{name}"],
        )
        length = _STRETCH * term.width
        offset = (society.rand(1) * length).long()

        def stretch(shifted: Tensor) -> Tensor:
            """The stretch that holds a window; 0 for one that crosses a boundary."""
            return torch.where(shifted % length <= length - term.width, shifted // length + 1, 0)

        own = stretch(starts + offset) * population.alive
        priority = society.rand(population.slots)
        top = society.new_zeros(likelihood.white.shape[0] // length + 3).scatter_reduce(
            1, own, priority, "amax"
        )
        chosen = ((own > 0) & (priority == top.gather(1, own)) & active[:, None]).flatten()
        cells = needed(chosen)
        chain, chosen = cells // population.slots, chosen[cells]
        origins, beta = chain * likelihood.white.shape[0], state.beta[chain]
        removed = state.cache[term.key].flatten(0, 1)[cells] * chosen[:, None]
        rest = add_windows(
            state.cache["residual"].clone(), origins + starts.flatten()[cells], removed
        )

        def log_target(theta: Tensor) -> Tensor:
            each = term(theta[:, None], {})[:, 0]
            residual = windows(rest, origins + term.start(theta), term.width)
            return beta * torch.linalg.vecdot(each, residual.add_(each, alpha=-0.5))

        def log_prior(theta: Tensor) -> Tensor:
            everyone = population.values.flatten(0, 1).index_copy(0, cells, theta)
            return self.species.prior.log_prob(
                everyone.view_as(population.values), society
            ).flatten()[cells]

        theta = population.values.flatten(0, 1)[cells]
        current = log_target(theta) + log_prior(theta)
        for _ in range(self.steps):
            normal = society.randn(population.slots, theta.shape[1] + 1).flatten(0, 1)[cells]
            new, log_ratio = self.step(theta, beta, normal)
            prior = log_prior(new)
            new = torch.where(prior[:, None] > -math.inf, new, theta)
            proposed = log_target(new) + prior
            stays = stretch(term.start(new) + offset[chain, 0]) == own.flatten()[cells]
            luck = society.rand(population.slots).flatten()[cells].log()
            accepted = chosen & stays & (luck < proposed - current + log_ratio)
            theta, current = (
                torch.where(accepted[:, None], new, theta),
                torch.where(accepted, proposed, current),
            )
        return (
            population.values.flatten(0, 1).index_copy(0, cells, theta).view_as(population.values)
        )
