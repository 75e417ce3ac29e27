"""Jumps between the ways in which a blend of signals can be resolved."""

import itertools
import math

import torch
from torch import Tensor

from samsara_torch.families.signals import blends, geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.model.arithmetic import cholesky, exp_, half_log_det, product, solve_lower
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import can_skip, idle, needed
from samsara_torch.model.society import Edit, Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical

_REMEMBERED = 2500
"""Individuals kept from each round of warm-up, about."""
_SPREAD = 4 * 0.5**2
"""Clouds are Student's t with 4 degrees of freedom, half as wide as the posterior around them."""
_PRIOR_DRAWS, _WIDER = 256, 1.1
"""The stand-in for an amplitude's prior is fitted to so many draws, and widened so much."""
_MOST_DEMAND = 3.0
"""However many blends there are, redraws get at most this many times their rate."""
_URGENCY = 0.6
"""The odds of visiting a region that holds an extra individual: those of a mild blend."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why blends of `species` cannot be redrawn, if there is a reason."""
    terms = geometry.terms_of(model, species)
    if not terms or not model.chart(species.name).linear:
        return "it needs a Template that has an amplitude"
    if any(term.stochastic for term in terms):
        return "it adds to the noise"
    if species.count.maximum == 1:
        return "it never has two individuals"
    chart = chart_of(model, species)
    if chart.span is not None:
        return "it has more linear parameters than amplitude and phase; use mutation=span_redraw"
    if not len(chart.shape) or any(chart.periods.values()):
        return "it needs parameters besides its amplitude and phase, none of them periodic"
    return None


class BlendRedraw(Mutation):
    """Replace all the individuals of a blend at once, possibly by one more or one fewer.

    Overlapping signals can trade parameters along narrow, curved ridges, and can have separate
    modes. Warm-up maps these (see `blends`). A proposal draws new places near a configuration that
    any chain held, then the amplitudes and phases from their Gaussian given those places.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    compilable = False  # its tables change shape with what warm-up finds

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        assert isinstance(self.model.likelihood, SignalLikelihood)
        self.likelihood, self.chart = self.model.likelihood, chart_of(self.model, self.species)
        # A Gaussian stands in for the prior of the coefficients, which may be narrow.
        draws = self.chart.coefficients(self.model.individuals(self.species.name, _PRIOR_DRAWS))[0]
        alone = len(self.chart.linear) == 1
        self.precision = 1 / float(_WIDER * draws.std()) ** 2 if alone else 1.0
        self.pull = self.precision * float(draws.mean()) if alone else 0.0
        self.basis = torch.eye(len(self.chart.linear), dtype=torch.float64)
        self.orders = [
            torch.tensor(list(itertools.permutations(range(size))))
            for size in range(1, blends.LARGEST + 1)
        ]

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        if samples is None or not len(samples.values):
            return
        # Some of every round is remembered, so that a rare mode once found stays within reach.
        societies, label = samples.society.unique(return_inverse=True)
        rank = torch.randperm(len(societies), device=label.device)[label]
        kept = rank <= _REMEMBERED * len(societies) // len(rank)
        values = torch.cat([self.tuned.get("values", samples.values[:0]), samples.values])
        society = torch.cat([self.tuned.get("society", label[:0]), samples.society])
        remembered = torch.cat([kept.new_ones(len(society) - len(kept)), kept])
        atlas = blends.survey(self.likelihood, self.chart, values, society, state)
        self.tuned = {**atlas, "values": values[remembered], "society": society[remembered]}

    def demand(self, share: float) -> float:
        return min(_MOST_DEMAND, float(self.tuned["need"].sum())) if "need" in self.tuned else 0.0

    def propose(self, state: State) -> Proposal:
        society, name = state.society, self.species.name
        population, atlas = society[name], self.tuned
        size = atlas["mean"].shape[1] // len(self.chart.shape) if "mean" in atlas else 0
        if not size:
            nothing = society.contents(name, population.pick())
            return Proposal(nothing, society.new_zeros(), population.count < 0)
        places = self.chart.places(population.values)
        occupancy = blends.occupancy(atlas, self.chart, places, population.alive)
        chances = self._chance(occupancy)
        region = categorical(chances.cumsum(1), society.rand(1))[:, 0]
        inside = self._inside(places, region) & population.alive
        # The blend's members come first, then empty slots, then others, which stay as they are.
        size = min(size, population.slots)
        slots = (2 * inside + ~population.alive).topk(size).indices
        current, rank = society.contents(name, slots), torch.arange(size, device=slots.device)
        before, count = take(inside, slots), inside.sum(1)
        new, new_count = self._draw_places(society, region, size)
        after, others = rank < new_count[:, None], current.alive & ~before
        # A chain is only ever sure of one empty slot.
        valid = (count > 0) & (count.maximum(new_count) <= size) & ((new_count - count).abs() <= 1)
        valid = valid & (~after | (self._inside(new, region) & ~others)).all(1)
        both = torch.stack([take(places, slots), new], 1)
        counts = torch.stack([count, new_count], 1) * valid[:, None]
        logs = self._log_places(both.flatten(0, 1), counts.flatten(), region.repeat_interleave(2))
        back, forth = logs.view(-1, 2).unbind(1)
        possible = valid & (back > -math.inf)
        if self.likelihood.terms_of(name)[0].opaque:  # no call is made for an idle chain
            possible = state.among(possible)
            before, after = before & possible[:, None], after & possible[:, None]
            if not possible.any():
                return Proposal(current, society.new_zeros() - math.inf, valid)

        rows = needed(possible)
        used = int((before | after)[rows].sum(1).max()) if can_skip(rows) else size
        part = Edit(name, *(x[rows, :used] for x in (slots, current.values, before)))
        drawn, log_linear = self._refit(
            state, rows, part, both[rows, :, :used], after[rows, :used], region[rows]
        )
        values = current.values[:, :used].index_copy(0, rows, drawn)
        values = torch.where(after[:, :used, None], values, current.values[:, :used])
        edit = Edit(name, slots[:, :used], values, (after | others)[:, :used])
        # The posterior of a set of individuals is that of a list times the number of its orders.
        total = population.count.to(back.dtype)
        labels = (total + new_count - count + 1).lgamma() - (total + 1).lgamma()
        arriving = blends.occupancy(atlas, self.chart, new, after)
        leaving = blends.occupancy(atlas, self.chart, both[:, 0], before)
        chances = self._chance(occupancy + arriving - leaving) / chances
        log_ratio = back - forth + labels + take(chances, region[:, None])[:, 0].log()
        log_ratio = log_ratio.index_add(0, rows, log_linear)
        possible = possible & ~log_ratio.isnan()
        return Proposal(edit, torch.where(possible, log_ratio, -math.inf), valid)

    def _chance(self, occupancy: Tensor) -> Tensor:
        """Of visiting each region, [C, G]: more while it holds an unusual extra individual."""
        odds = self.tuned["need"] + _URGENCY * (occupancy > self.tuned["usual"])
        return odds / odds.sum(1, keepdim=True)

    def _inside(self, places: Tensor, region: Tensor) -> Tensor:
        """Whether [C, K] `places` [C, K, Q] lie in each chain's `region` [C]."""
        apart = (places.mT - self.tuned["place"][region, :, None]).contiguous().square_().sum(1)
        return apart < self.tuned["radius"][region, None].square()

    def _draw_places(self, society: Society, region: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """Places [C, K, Q] near one of the region's configurations, and how many [C] count."""
        atlas, uniform = self.tuned, society.rand(3)
        entry = atlas["entries"][region, (uniform[:, 0] * atlas["size"][region]).long()]
        chi_square = -2 * (-uniform[:, 1:]).log1p().sum(1, keepdim=True)
        normal = society.randn(atlas["mean"].shape[1]) * (_SPREAD / chi_square).sqrt()
        whiten = atlas["whiten"][entry]
        step = torch.linalg.solve_triangular(whiten, normal[..., None], upper=True)[..., 0]
        places = atlas["mean"][entry] + step
        return places.unflatten(1, (-1, len(self.chart.shape)))[:, :size], atlas["count"][entry]

    def _log_places(self, places: Tensor, count: Tensor, region: Tensor) -> Tensor:
        """Log density [B] of the set of the first `count` [B] of `places` [B, K, Q].

        It leaves out the number of the region's clouds, which is the same both ways.
        """
        atlas, total = self.tuned, torch.full_like(places[:, 0, 0], -math.inf)
        for n, orders in enumerate(self.orders[: places.shape[1]], 1):
            if idle(count == n):
                continue
            rows, size = needed(count == n), n * places.shape[2]
            lists = places[rows][:, orders].flatten(2).mT
            entries = atlas["entries"].index_select(0, region[rows])
            if can_skip(rows):
                entries = entries[:, : int(atlas["size"][region[rows]].max())]
            whiten = atlas["whiten"][:, :size, :size][entries]
            offsets = lists[:, None] - atlas["mean"][:, :size, None][entries]
            squares = (whiten @ offsets).square_().sum(2)  # [rows, M, orders]
            clouds = exp_(squares.div_(_SPREAD).log1p_().mul_(-2 - size / 2)).sum(2)
            fitting = (atlas["count"][entries] == n) & (entries >= 0)
            volumes = product(whiten.diagonal(dim1=2, dim2=3)) * fitting
            level = math.lgamma(2 + size / 2) - size / 2 * math.log(math.pi * _SPREAD)
            found = total.index_copy(0, rows, (clouds * volumes).sum(1).log() + level)
            total = torch.where(count == n, found, total)
        return total

    def _refit(
        self, state: State, rows: Tensor, old: Edit, places: Tensor, after: Tensor, region: Tensor
    ) -> tuple[Tensor, Tensor]:
        """New values [R, K, P], and their part of the log ratio [R].

        `old` holds the blends of the chains `rows` [R], and `places` [R, 2, K, Q] their places and
        the new ones, of which those marked `after` [R, K] count.
        """
        centre, present = self.tuned["centre"][region], torch.stack([old.alive, after], 1)
        free = present.repeat_interleave(len(self.basis), 2)
        residual, weight = self._without(state, rows, old, centre)
        basis, allowed = self._templates(state.society.rows(rows), places, free, old, centre)
        weighted = basis if weight is None else basis * weight[:, None, None]
        beta = state.beta[rows, None, None, None]
        gram = torch.where(free[..., None] & free[:, :, None], beta * (weighted @ basis.mT), 0)
        factor = cholesky(
            gram + torch.full_like(gram[..., 0], self.precision).where(free, 1).diag_embed()
        )
        match = (residual @ weighted.flatten(1, 2).mT).view_as(free)
        pull = solve_lower(
            factor, torch.where(free, beta[..., 0] * match + self.pull, 0)[..., None]
        )

        forth = torch.randn_like(pull[:, 1]) * free[:, 1, :, None]
        drawn = torch.linalg.solve_triangular(factor[:, 1].mT, pull[:, 1] + forth, upper=True)
        new = self._values(places[:, 1], drawn.view(*after.shape, -1))
        coefficients, log_volume = self._coefficients(torch.stack([old.values, new], 1))
        former = torch.where(free[:, 0], coefficients[:, 0].flatten(1), 0)
        back = factor[:, 0].mT @ former[..., None] - pull[:, 0]
        log_volume = log_volume + len(self.basis) / 2 * math.log(2 * math.pi)
        logs = half_log_det(factor) - torch.where(present, log_volume, 0).sum(2)
        log_ratio = logs[:, 0] - logs[:, 1] + (forth.square() - back.square()).sum((1, 2)) / 2
        return new, torch.where(allowed, log_ratio, -math.inf)

    def _without(
        self, state: State, rows: Tensor, old: Edit, centre: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The residual [R, 1, m] of the chains `rows` without their blends, and its weights."""
        likelihood, name = self.likelihood, self.species.name
        cells = rows[:, None] * state.society[name].slots + old.slots
        held = state.cache[f"mean/{name}"].flatten(0, 1).index_select(0, cells.flatten())
        held = likelihood.aligned(name, held.view(*cells.shape, 1, -1), old.values, centre)[:, :, 0]
        residual, weight = likelihood.surroundings(name, state.cache, rows, centre)
        return torch.baddbmm(residual[:, None], old.alive[:, None].to(held.dtype), held), weight

    def _templates(
        self, society: Society, places: Tensor, free: Tensor, old: Edit, centre: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Templates [R, 2, K L, m] at a unit of each coefficient that is `free` [R, 2, K L].

        Also whether [R] the prior allows all of them; no other is evaluated.
        """
        name = self.species.name
        units = self._values(places[:, :, :, None], self.basis).flatten(1, 3)
        supported, free = self.species.supports(units, society), free.flatten(1)
        allowed = (supported | ~free).all(1)
        units = torch.where(supported[..., None], units, old.values[:, :1])
        term = self.likelihood.terms_of(name)[0]
        wanted = needed(used := (free & allowed[:, None]).flatten())
        shared = {key: society.globals[key][wanted // units.shape[1]] for key in term.shared}
        found = term.living(units.flatten(0, 1)[wanted, None], shared, used[wanted, None])[0]
        basis = found.new_zeros((free.numel(), *found.shape[1:])).index_copy_(0, wanted, found)
        basis = self.likelihood.aligned(name, basis.unflatten(0, free.shape), units, centre)
        return basis.view(len(free), 2, -1, basis.shape[-1]), allowed

    def _values(self, places: Tensor, coefficients: Tensor) -> Tensor:
        """Individuals [..., P] from `places` [..., Q] and linear `coefficients` [..., L]."""
        chart = self.chart
        u = places.new_ones((*places.shape[:-1], len(chart.widths)))
        u = u.index_copy(-1, chart.shape, places * chart.widths[chart.shape])
        return chart.with_coefficients(u, coefficients)

    def _coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients [..., L] of `theta`, and log |d theta / d (places, coefficients)|."""
        chart = self.chart
        logs = (chart.log_stretch(theta) + chart.widths.log()).index_select(-1, chart.shape).sum(-1)
        coefficients, linear = chart.coefficients(theta)
        return coefficients, logs + linear
