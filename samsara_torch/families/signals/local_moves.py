"""Moves for many local signals: births where the residual matches, and mutations in parallel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.events import Sweep, Swept
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.families.signals.local import (
    Arrivals,
    Frames,
    LocalSignalLikelihood,
    local_likelihood,
    windows,
)
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import can_skip, needed
from samsara_torch.model.society import Society, select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Kernel, WarmupSamples, categorical, log_normal
from samsara_torch.proposals.births import PriorBlend

NEEDS_LOCAL = "it needs a template in a LocalSignalLikelihood"
_SHAPES = 24
"""Drawn from the prior and slid along the data; a local template has few shapes."""
_SCATTER = 0.35
"""Of a newcomer about the best shape, in widths: about the posterior's at an SNR of 3."""
_STRETCH = 4
"""In windows. Three individuals in four then lie wholly inside a stretch."""
_CLIMBS = 2
"""Newton steps from a draw to its source's peak, about which fresh draws are made."""
_FREEDOM = 4
"""Of the Student's t that they come from. A Gaussian leaves a faint source stuck in its tails."""
_BATCH = 1024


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
        self.require(is_local(self.model, self.species), NEEDS_LOCAL)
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

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        views = geometry.stripped(self.model, self.species, state, 1)
        found = geometry.pooled(self._table(*view) for view in views)
        if found and found[0].sum() > 0:
            claims, u = found
            level = (claims / claims.sum() / self.edges.diff()).log()
            self.tuned = {"cumulative": claims.cumsum(0), "level": level, "centre": u.float()}

    def claims(self) -> Tensor:
        """For each data point [n], roughly the probability of a doubtful source there."""
        return (self.tuned["level"].exp() * self.edges.diff()).nan_to_num(0) * self.tuned[
            "cumulative"
        ][-1]

    def _table(self, state: State, log_odds: float) -> tuple[Tensor, Tensor]:
        """Each data point's claim [n] on births, and its best newcomer's coordinates [n, P]."""
        values, match, snr = scan(self.model, self.species, state.cache["residual"][0])
        prior = self.species.prior.log_prob(values[None], state.society)[0]
        u = self.species.coordinates.forward(values)
        volume = (2 * self.widths[self.shape]).log().sum() + self.edges.diff().log()
        volume = volume + self.species.coordinates.log_jacobian(u * self.shape)
        logs = log_odds + prior + volume + snr * (match - snr / 2)
        return geometry.log_birth_claims(logs[None], self.reach).exp(), u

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


class LocalSweep(FisherMutation, Sweep, Kernel):
    """`steps` mutations of many individuals at once, whose windows cannot meet.

    The data are cut into stretches at a random offset. In each, one individual is chosen among
    those that lie wholly inside, and may not leave, so all are conditionally independent. Draws
    about the nearest anchor take turns with Fisher steps.

    Args:
        steps: How many steps one event makes in each stretch.
        rate: How often it is tried, relative to the other moves.
    """

    follows_beta = True

    def __init__(self, steps: int = 16, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.steps = steps

    def setup(self) -> None:
        self.require(is_local(self.model, self.species), NEEDS_LOCAL)
        self.require(self.model.joint_prior is None, "a joint prior couples all individuals")
        self.require_whole("steps", self.steps)
        super().setup()
        self.term = local_likelihood(self.model).by_name[self.species.name]

    def anchors(self, state: State) -> tuple[Tensor, Tensor]:
        """Each individual's peak with all the others held, and the Fisher matrix there."""
        term, alive = self.term, state.society[self.species.name].alive[0]
        values = state.society[self.species.name].values[0, alive, None]
        frames = Frames.around(term, values[:, 0], 2)
        every, ones = alive[alive, None], torch.ones_like(values[:, 0, 0])
        misfit = windows(state.cache["residual"], frames.origin, frames.size)
        data = misfit + frames.signal(values, every)
        for _ in range(_CLIMBS):
            jacobian = term.linearised(values, {})[1]
            framed = frames.embed(jacobian, values)
            new = self.chart.newton_step(values, every, framed, misfit, ones, 0 * ones)[0]
            new = select(self.species.supports(new.transpose(0, 1), state.society)[0], new, values)
            after = data - frames.signal(new, every)
            better = after.square().sum(1) < misfit.square().sum(1)
            before, values = values, select(better, new, values)
            misfit = select(better, after, misfit)
        return values[:, 0], self.information(self.chart.in_spreads(before, jacobian)[:, 0], state)

    def _leap(self, theta: Tensor, beta: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        """As `step`, but about the anchor itself."""
        chart, u = self.chart, self.chart.forward(theta)
        anchor, (axes, widths) = self._nearest(u), self._shape(u, beta)
        scale = theta.new_empty((len(theta), _FREEDOM)).normal_().square().mean(1, keepdim=True)
        centre, forth = self.tuned["centre"].T[anchor], normal[:, 1:] * scale.rsqrt()
        offset = chart.coordinates.direct((axes * (widths * forth)[:, None]).sum(2) * chart.spread)
        new = chart.inverse(centre + offset)
        unit = chart.coordinates.shortest(u - centre) / chart.spread
        back = (axes * unit[..., None]).sum(1) / widths
        there, here = ((x.square().sum(1) / _FREEDOM).log1p() for x in (forth, back))
        logs = (chart.log_stretch(new) - chart.log_stretch(theta)).sum(1)
        logs = logs + (_FREEDOM + theta.shape[1]) / 2 * (there - here)
        return new, logs.where(self._nearest(chart.forward(new)) == anchor, -math.inf)

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        likelihood, society, term = local_likelihood(self.model), state.society, self.term
        population, starts = society[term.name], state.cache[f"start/{term.name}"]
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
        picked = ((own > 0) & (priority == top.gather(1, own)) & chosen[:, None]).flatten()
        cells = needed(picked)
        # In batches that stay in the processor's cache.
        parts = cells.split(_BATCH) if can_skip(cells) else [cells]
        shared, walked = society.without_individuals(), []
        for part in parts:
            chain, home = part // population.slots, own.flatten()[part]

            def stays(
                start: Tensor, shift: Tensor = offset[chain, 0], home: Tensor = home
            ) -> Tensor:
                return stretch(start + shift) == home

            walked.append(self._walk(state, shared.rows(chain), part, stays))
        theta, each, gain, accepted = (torch.cat(found) for found in zip(*walked, strict=True))
        picked = picked[cells]
        moved = picked & (accepted > 0)
        gains = society.new_zeros().index_add_(0, cells // population.slots, gain.where(moved, 0))
        arrivals = Arrivals(cells, moved, theta, each)
        society, cache = likelihood.turn_over(state, term.name, cells, moved, arrivals, gains)
        return Swept(population.values, picked * self.steps, accepted * picked, cache, society)

    def _walk(
        self, state: State, shared: Society, cells: Tensor, stays: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parameters, templates, gains in log-likelihood and steps accepted in `cells` [n]."""
        term, population = self.term, state.society[self.species.name]
        chain, theta = cells // population.slots, population.values.flatten(0, 1)[cells]
        beta, origins = state.beta[chain], chain * state.cache["residual"].shape[1]
        each, start = state.cache[term.key].flatten(0, 1)[cells], term.start(theta)
        own = torch.nn.functional.pad(each, (term.width, term.width))
        rows = (3 * torch.arange(len(cells), device=cells.device) + 1) * term.width

        def fit(each: Tensor, at: Tensor) -> Tensor:
            rest = windows(state.cache["residual"], origins + at, term.width)
            rest += windows(own, rows + (at - start).clamp(-term.width, term.width), term.width)
            return torch.linalg.vecdot(each, rest.add_(each, alpha=-0.5))

        prior = self.species.prior.log_prob(theta[:, None], shared)[:, 0]
        first = current = fit(each, start)
        times = torch.zeros_like(cells)
        for i in range(self.steps):
            propose = self.fisher_step if i % 2 else self._leap
            new, log_ratio = propose(theta, beta, shared.randn(theta.shape[1] + 1))
            new_prior = self.species.prior.log_prob(new[:, None], shared)[:, 0]
            new = select(new_prior > -math.inf, new, theta)
            new_each, at = term(new[:, None], {})[:, 0], term.start(new)
            proposed = fit(new_each, at)
            log_ratio = log_ratio + new_prior - prior + beta * (proposed - current)
            accepted = stays(at) & (shared.rand().log() < log_ratio)
            theta, each = select(accepted, new, theta), select(accepted, new_each, each)
            prior, current = new_prior.where(accepted, prior), proposed.where(accepted, current)
            times += accepted
        return theta, each, current - first, times
