"""The mixture proposal for the shapes of sources, which warm-up fits and then freezes.

It has a Student's t component for each source that chains have held, for each alias or side peak of
a loud one, and for each peak of the residual; and a `grid` for the rest.

Shapes: G components, D coordinates of a shape, n points, P parameters.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis import fitting
from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.filters import peaks
from samsara_torch.families.signals.filters.base import MatchedFilter
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.moves import grid
from samsara_torch.model.arithmetic import cholesky, half_log_det, solve_lower
from samsara_torch.model.society import select
from samsara_torch.proposals.base import categorical

Mixture = dict[str, Any]
"""The fields of `Components`, in order along the chart's longest axis, and:

    factor, inverse [G, D, D]   the covariance's Cholesky factor, and its inverse
    level [G]                   the log of each density at its mean
    weights [2, G]              of the components, in BIRTHS and in JUMPS
    grid                        see `grid.Grid`
"""

BIRTHS, JUMPS = 0, 1
"""Rows of `weights`. Births favour sources that come and go, and jumps those that stay."""
GRID_SHARES = (0.5, 0.15)
"""The grid's share of births and of jumps."""
FAINT = 40.0
"""A source with a smaller squared SNR may come and go."""
_FREEDOM = 6
"""Student's degrees of freedom, plus one if that makes the exponent whole. A faint source's
posterior has heavy tails."""
_RESIDUALS = 4
"""Chains whose residuals make up the grid."""
_RESIDUAL_NUMBERS = 2**21
"""Fewer chains are used if the filter would compare more templates than this."""
_SEEDS = 256
"""Individuals of a round that may seed a component, beyond two societies' worth."""
_SEED_NUMBERS = 2**23
"""Caps the numbers in the seeds' Jacobians, so long data get fewer."""
_OUTSIDE = 4.0
"""A seed needs this squared Mahalanobis distance per coordinate from every component."""
_SAME = 1.0
"""As `_OUTSIDE`, for a fitted peak."""
_NEAREST = 8
"""The components on each side, along `chart.axis`, that a point is compared with."""
_PEAKS = 24
"""Peaks of the residual fitted in each round."""
_RIVALS = 8
"""Aliases and side peaks fitted per loud source."""
_CLOSE = 0.5
"""The share of the best peak's gain that an alias needs."""
_SURVEYED = 32
"""Loud sources whose aliases are sought in one round."""
_LIGHTEST = 5e-4
"""A component is dropped once its mean count is below this."""
_MOST = 256
"""Components that are kept, beyond a few for each individual of a society."""
_ITERATIONS = 3
"""EM iterations. A proposal need not be optimal."""
_INERTIA = 6
"""In EM the old component counts as this many points per coordinate, as draws are correlated."""
_FLATTER = 0.7
"""The power of a component's mass in its weight, so that light modes are tried too."""
_SURE = 0.15
"""A source that is always there keeps this share of its weight in births."""


class Components(NamedTuple):
    mass: Tensor  # [G] the mean number of individuals in each
    mean: Tensor  # [G, D]
    covariance: Tensor  # [G, D, D]

    def rows(self, index: Tensor) -> "Components":
        return Components(*(x[index] for x in self))


def freedom(dimension: int) -> int:
    return _FREEDOM + dimension % 2


def draw(mixture: Mixture, chart: SignalChart, weights: Tensor, share: Tensor) -> Tensor:
    """Shapes [n, D], by the components' `weights` [n, G] and the grid's `share` [n].

    One that would go more than half-way round an angle is NaN.
    """
    size = len(chart.shape)
    uniform = share.new_empty((len(share), 2 * size + 3)).uniform_()
    broad = grid.draw(mixture["grid"], uniform[:, 2:])
    if not weights.shape[1]:
        return broad
    index = categorical(weights.cumsum(1), uniform[:, :1].contiguous())[:, 0]
    normal = share.new_empty((len(share), size + freedom(size))).normal_()
    white = normal[:, :size] * normal[:, size:].square().mean(1, keepdim=True).rsqrt()
    step = chart.shape_coordinates.direct((mixture["factor"][index] * white[:, None]).sum(2))
    near = chart.shape_coordinates.wrap(mixture["mean"][index] + step)
    return select(uniform[:, 1] < share, broad, near)


def log_density(
    mixture: Mixture, chart: SignalChart, weights: Tensor, share: Tensor, shapes: Tensor
) -> Tensor:
    """The log density [n] of `draw` at `shapes` [n, D]."""
    broad, size = grid.log_density(mixture["grid"], shapes), shapes.shape[1]
    if not weights.shape[1]:
        return broad
    offsets = chart.shape_coordinates.shortest(shapes[:, None] - mixture["mean"])
    squares = torch.einsum("gij,ngj->ngi", mixture["inverse"], offsets).square().sum(2)
    logs = mixture["level"] - (freedom(size) + size) / 2 * (squares / freedom(size)).log1p()
    own = (logs + (weights / weights.sum(1, keepdim=True)).log()).logsumexp(1)
    return torch.logaddexp(own + (-share).log1p(), broad + share.log())


class MixtureFitter:
    def __init__(self, matched: MatchedFilter) -> None:
        self.matched, self.chart, self.grid = matched, matched.chart, grid.GridFitter(matched)

    def fitted(self, old: Mixture | None, frame: Frame, values: Tensor, societies: int) -> Mixture:
        """The next mixture, given the cold chains' `frame`, best first, and the individuals
        `values` [n, P] of a number of `societies`."""
        chart, shapes = self.chart, self.chart.shapes(values)
        known = Components(shapes[:0, 0], shapes[:0], shapes[:0].diag_embed())
        known = Components(*(old[key] for key in Components._fields)) if old else known
        count, rows = round(len(values) / societies), torch.arange(len(frame.chain)).to(frame.chain)
        some = frame.rows(rows[: min(_RESIDUALS, 1 + _RESIDUAL_NUMBERS // self.matched.size)])
        power = some.power()
        some, loud = some.without(power < FAINT), int((power >= FAINT).sum(1).min())
        log_rate = self._log_rate(loud)
        broad = self.grid.fitted(some, log_rate, old and old["grid"])
        known = self._with_rivals(known, frame)
        found = peaks.find(self.matched, some.rows(rows[:1]), _PEAKS, least=len(chart.shape) + 2)
        mass = (found.log_mass + log_rate).sigmoid()
        known = self._joined(known, self._at(found.values, found.covariance, mass), _SAME)
        known = self._with_seeds(known, frame, values, 2 * count, 1 / societies)
        if len(values) and len(known.mass):
            known = self._refitted(known, shapes, societies, broad)
        heaviest = known.mass.topk(min(_MOST + 4 * count, int((known.mass > _LIGHTEST).sum())))
        return self._frozen(self._sorted(known.rows(heaviest.indices))) | {"grid": broad}

    def _log_rate(self, count: int) -> float:
        """The log prior odds of one more source beside `count` of them."""
        table = self.chart.species.count_table
        count = min(max(count, self.chart.species.count.minimum - 1), len(table) - 2)
        odds = (table[count + 1] - table[count]).nan_to_num(-math.inf, 0, -math.inf)
        return math.log(count + 1) + float(odds)

    def _at(self, values: Tensor, covariance: Tensor, mass: Tensor) -> Components:
        """Components at `values` [n, P], with `covariance` [n, P, P] in the chart."""
        shape = self.chart.shape
        return Components(mass, self.chart.shapes(values), covariance[:, shape][:, :, shape])

    def _sorted(self, known: Components) -> Components:
        return known.rows(known.mean[:, self.chart.axis].argsort(stable=True))

    def _nearby(self, known: Components, shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The J components [n, J] next to `shapes` [n, D], the offsets [n, J, D] from them, and
        the squared Mahalanobis distances [n, J]."""
        along, size = (
            known.mean[:, self.chart.axis].contiguous(),
            min(2 * _NEAREST, len(known.mass)),
        )
        first = torch.searchsorted(along, shapes[:, self.chart.axis].contiguous()) - _NEAREST
        index = first.clamp(0, len(along) - size)[:, None] + torch.arange(size, device=first.device)
        offsets = self.chart.shape_coordinates.shortest(shapes[:, None] - known.mean[index])
        inverse = _inverse(cholesky(known.covariance))
        squares = (inverse[index] * offsets[:, :, None]).sum(3).square().sum(2)
        return index, offsets, squares.nan_to_num(math.inf)

    def _beyond(self, known: Components, shapes: Tensor, distance: float) -> Tensor:
        """Whether [n] `shapes` [n, D] are beyond a mean squared `distance` of every component."""
        squares = self._nearby(known, shapes)[2]
        return (squares > distance * shapes.shape[1]).all(1)

    def _joined(self, known: Components, new: Components, distance: float) -> Components:
        """`known` plus the `new` components beyond `distance` of the rest; the heavier win."""
        sound = (new.mass > _LIGHTEST) & cholesky(new.covariance).isfinite().flatten(1).all(1)
        new = self._sorted(new.rows(sound & self._beyond(known, new.mean, distance)))
        index, _, squares = self._nearby(new, new.mean)
        rank = new.mass.argsort(stable=True).argsort()
        repeats = (squares <= distance * new.mean.shape[1]) & (rank[index] > rank[:, None])
        return self._sorted(
            Components(*map(torch.cat, zip(known, new.rows(~repeats.any(1)), strict=True)))
        )

    def _with_seeds(
        self, known: Components, frame: Frame, values: Tensor, least: int, mass: float
    ) -> Components:
        """Add components at some uncovered `values` [n, P], each as wide as a lone source."""
        values = values[self._beyond(known, self.chart.shapes(values), _OUTSIDE)]
        number = min(_SEEDS, _SEED_NUMBERS // (frame.term.width * values.shape[1]))
        values = values[torch.randperm(len(values), device=values.device)[: least + number]]
        if not len(values):
            return known
        own = frame.rows(torch.zeros_like(values[:, 0], dtype=torch.long), values)
        masses = mass * (1 + torch.rand_like(values[:, 0])) + _LIGHTEST
        seeds = self._at(values, fitting.laplace(self.chart, own, values)[0], masses)
        return self._joined(known, seeds, _OUTSIDE)

    def _with_rivals(self, known: Components, frame: Frame) -> Components:
        """Add the peaks that appear when a loud source of the best chain is removed."""
        population = frame.society[frame.term.name]
        best = frame.rows(torch.zeros_like(frame.chain[:1]))
        power, values = best.power()[0], population.values[frame.chain[0]]
        new = (power > FAINT) & self._beyond(known, self.chart.shapes(values), _OUTSIDE)
        if not (frame.term.support.whole and new.any()):
            return known
        slots = power.where(new, 0).topk(min(_SURVEYED, int(new.sum()))).indices
        each = best.rows(0 * slots)
        each = each.adding(each.held(slots[:, None])[:, 0])
        found = peaks.find(self.matched, each, _RIVALS, share=_CLOSE)
        top = power.new_full((len(slots),), -math.inf).scatter_reduce(
            0, found.row, found.log_mass, "amax"
        )
        mass = (found.log_mass - top[found.row]).exp().nan_to_num(0)
        return self._joined(known, self._at(found.values, found.covariance, mass), _SAME)

    def _refitted(
        self, known: Components, shapes: Tensor, societies: int, broad: grid.Grid
    ) -> Components:
        """`known` after EM, in which the grid takes the scattered, short-lived sources."""
        index, offsets, _ = self._nearby(known, shapes)
        size, (mass, shift, covariance) = (
            shapes.shape[1],
            (known.mass, 0 * known.mean, known.covariance),
        )
        rest = (grid.log_density(broad, shapes) + broad["cumulative"][-1].log()).nan_to_num(
            neginf=-1e30
        )

        def summed(x: Tensor) -> Tensor:
            return x.new_zeros((len(mass), *x.shape[2:])).index_add_(
                0, index.flatten(), x.flatten(0, 1)
            )

        for _ in range(_ITERATIONS):
            factor = cholesky(covariance)
            white = (_inverse(factor)[index] * (offsets - shift[index])[:, :, None]).sum(3)
            level = (
                (mass + _LIGHTEST).log() - half_log_det(factor) - size / 2 * math.log(2 * math.pi)
            )
            logs = (level[index] - white.square().sum(2) / 2).nan_to_num(-math.inf)
            belongs = torch.cat([logs, rest[:, None]], 1).softmax(1)[:, :-1]
            weighted, number = belongs[..., None] * offsets, summed(belongs)
            total = number[:, None] + _INERTIA * size
            shift, mass = summed(weighted) / total, number / societies
            second = (
                summed(weighted[..., None] * offsets[:, :, None])
                + _INERTIA * size * known.covariance
            )
            covariance = second / total[..., None] - shift[:, None] * shift[..., None]
            sound = cholesky(covariance).isfinite().flatten(1).all(1)
            covariance = select(sound, covariance, known.covariance)
        # A rare mode is remembered for some rounds after its last visit.
        mean = self.chart.shape_coordinates.wrap(known.mean + shift)
        return Components(mass.maximum(known.mass / 2), mean, covariance)

    def _frozen(self, known: Components) -> Mixture:
        size, factor = known.mean.shape[1], cholesky(known.covariance)
        level = math.lgamma((freedom(size) + size) / 2) - math.lgamma(freedom(size) / 2)
        level -= size / 2 * math.log(freedom(size) * math.pi)
        # One source may have several components.
        along = (known.mean / self.chart.shape_widths)[:, self.chart.axis].contiguous()
        totals = torch.nn.functional.pad(known.mass.cumsum(0), (1, 0))
        near = (
            totals[torch.searchsorted(along, along + 1)]
            - totals[torch.searchsorted(along, along - 1)]
        )
        weight = known.mass**_FLATTER
        found = known._asdict() | {"factor": factor, "inverse": _inverse(factor)}
        found["level"] = level - half_log_det(factor)
        found["weights"] = torch.stack([weight * (1 - near).clamp(min=_SURE), weight])
        return {key: x.contiguous() for key, x in found.items()}  # as a checkpoint gives them back


def _inverse(factor: Tensor) -> Tensor:
    return solve_lower(factor, torch.ones_like(factor[..., 0]).diag_embed())
