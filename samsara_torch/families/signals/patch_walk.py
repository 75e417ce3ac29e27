"""Reversible jumps in many small, separate problems at once, with the amplitudes integrated out.

Each of R rows is a patch of one chain: up to K individuals, and a frame of m whitened numbers that
they alone are to fit. A step changes the *shapes* (D coordinates) of at most two, and draws the L
linear coefficients of all from their Gaussian conditional. Its kind is drawn anew in each row, so
any number of steps is reversible too. The target takes the templates as linear in the coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.local import Frames
from samsara_torch.model.arithmetic import half_log_det
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import select, take
from samsara_torch.proposals.base import categorical, log_normal

STEP, STRETCH, JUMP, BIRTH, DEATH, SPLIT, MERGE = range(7)
SHARES = (0.16, 0.16, 0.04, 0.14, 0.14, 0.18, 0.18)
"""Of the kinds. Those that undo each other must have the same."""
_CHANGE = (0, 0, 0, 1, -1, 1, -1)
_LEAST = (1, 2, 1, 0, 1, 1, 2)
"""What each kind adds to the count, and how many individuals it needs."""
_RADII = (0.03, 1.5)
"""In widths: the halves of a split lie apart by a distance that is log-uniform between these."""
_STRETCHES = (0.05, 1.0)
"""The range of the spread of the log of the factor by which a pair is stretched."""
_SCATTER = 0.35
"""Of a newcomer about the shape that is expected at its place, in widths."""


@dataclass
class Nursery:
    """Where the newcomers of R patches go: to one of n intervals, near a shape that suits it."""

    chart: SignalChart
    edges: Tensor  # [R, n + 1]
    shares: Tensor  # [R, n]
    shapes: Tensor  # [R, n, D]

    def __post_init__(self) -> None:
        chart = self.chart
        self.along = chart.shape == chart.location
        self.column = list(chart.periods).index(chart.location or 0)
        self.logarithmic = chart.coordinates.logarithmic[chart.shape][self.column]
        self.widths = _SCATTER * chart.widths[chart.shape]
        self.levels = (self.shares / self.edges.diff()).log().nan_to_num(-math.inf, -math.inf)

    def draw(self, times: int) -> Tensor:
        """Shapes [R, times, D]."""
        uniform = torch.rand((2, len(self.edges), times), **_like(self.edges))
        at = categorical(self.shares.cumsum(1), uniform[0])
        x = torch.lerp(take(self.edges, at + 1), take(self.edges, at), uniform[1])
        centre = take(self.shapes, at)
        others = centre + self.widths * torch.randn_like(centre)
        return torch.where(self.along, x.log().where(self.logarithmic, x)[..., None], others)

    def log_prob(self, shapes: Tensor) -> tuple[Tensor, Tensor]:
        """The density [R, K] of `shapes` [R, K, D], and whether [R, K] they are in the patch."""
        u = shapes[..., self.column]
        found = torch.searchsorted(self.edges, u.exp().where(self.logarithmic, u)) - 1
        at = found.clamp(0, self.shares.shape[1] - 1)
        logs = log_normal(shapes - take(self.shapes, at), self.widths)
        logs = logs.masked_fill(self.along, 0).sum(2) + take(self.levels, at)
        return logs + u * self.logarithmic, found == at


class Group(NamedTuple):
    shapes: Tensor  # [R, K, D]
    alive: Tensor  # [R, K]
    values: Tensor  # [R, K, P]
    coefficients: Tensor  # [R, K, L]
    log_weight: Tensor  # [R] the target over the density with which the coefficients are drawn


class _Plans(NamedTuple):
    """The random part of T steps. Each maps a pair of shapes linearly, and adds an offset."""

    kind: Tensor  # [T, R]
    ranks: Tensor  # [T, R, 2] of the pair among the slots, which are shuffled with the living first
    matrix: Tensor  # [T, R, 2, 2]
    offset: Tensor  # [T, R, 2, D]
    log_ratio: Tensor  # [T, R] as far as it does not depend on the state


def _like(x: Tensor) -> dict:
    return {"dtype": x.dtype, "device": x.device}


class Kinds(Placeable):
    """Tables of the kinds of step. If the count is `fixed`, only those that keep it are drawn."""

    def __init__(self, fixed: bool) -> None:
        self.change, self.least = torch.tensor(_CHANGE), torch.tensor(_LEAST)
        shares = torch.tensor(SHARES, dtype=torch.float64)
        self.cumulative = (shares * ((self.change == 0) | (not fixed))).cumsum(0)


@dataclass
class PatchWalk:
    """The problems of R patches. `log_counts` [R, K + 1] multiplies the target, by the count."""

    chart: SignalChart
    kinds: Kinds
    frames: Frames
    data: Tensor  # [R, m]
    beta: Tensor  # [R]
    nursery: Nursery
    log_counts: Tensor
    log_prior: Callable[[Tensor], Tensor]  # of individuals [R, K, P]
    floor: Tensor  # [R, 1, 1] that drawn amplitudes are lifted above; see `_lifted`

    def run(self, values: Tensor, alive: Tensor, steps: int) -> tuple[Group, Tensor, Tensor]:
        """The groups after `steps` from `values` [R, K, P] that are `alive` [R, K].

        Also the gain [R] in log-likelihood that the linear model sees, and the steps accepted [R].
        """
        chart, (rows, size) = self.chart, alive.shape
        self.linear, self.widths = len(chart.linear), chart.widths[chart.shape]
        self.units = torch.eye(self.linear, **_like(values))
        counts = torch.arange(size + 1, **_like(values))
        # The order of the individuals does not count, and the Gaussians are normalised.
        self.by_count = self.log_counts - (counts + 1).lgamma()
        self.by_count = self.by_count + counts * self.linear * math.log(2 * math.pi) / 2
        # The data follow the series of the K slots, so that one product gives all overlaps.
        self.series = values.new_zeros((rows, size + 1, self.linear, self.data.shape[1]))
        self.series[:, size, 0] = self.data
        shapes = chart.forward(values).index_select(2, chart.shape)
        cells = needed(alive.flatten())
        row = cells // size
        self._write(cells + row, self._series(shapes.flatten(0, 1)[cells], row))
        coefficients = chart.coefficients(values)[0].where(alive[..., None], 0)
        drawn = self._lifted(coefficients, -1).where(alive[..., None], 0)
        log_weight = self._weight(self._factor(alive), values, drawn, coefficients, alive)
        log_weight = log_weight.where(self._inside(shapes, alive), math.nan)
        group, before = (
            Group(shapes, alive, values, coefficients, log_weight),
            self._fit(coefficients),
        )
        plans, accepted = self._plans(steps, size), torch.zeros_like(self.beta, dtype=torch.long)
        for plan in zip(*plans, strict=True):
            group, kept = self._step(group, _Plans(*plan))
            accepted += kept
        return group, self._fit(group.coefficients) - before, accepted

    def _plans(self, steps: int, size: int) -> _Plans:
        rows, dimension = len(self.beta), len(self.widths)
        uniform = torch.rand((4, steps, rows), **_like(self.data))
        normal = torch.randn((steps, rows, dimension + 1), **_like(self.data))
        kind = categorical(self.kinds.cumulative, uniform[0].flatten()).view(steps, rows)
        step, stretch, split, merge = (kind == k for k in (STEP, STRETCH, SPLIT, MERGE))
        drawn, shaped = (kind == JUMP) | (kind == BIRTH), normal[..., 1:] * self.widths
        # The point of a pair that stays is its first member half of the time.
        share = (2 * uniform[1] - 1).clamp(min=0)
        # The loudest source that the data could hold is placed to one part in its SNR.
        excess = self.data.square().sum(1) - self.data.shape[1]
        finest = (self.beta * excess).clamp(min=4).rsqrt()
        stride = finest * (0.5 / finest).clamp(min=3) ** uniform[2]
        radius = _RADII[0] * (_RADII[1] / _RADII[0]) ** uniform[2]
        apart = shaped * (radius / normal[..., 1:].norm(dim=2))[..., None]
        log_factor = normal[..., 0] * _STRETCHES[0] * (_STRETCHES[1] / _STRETCHES[0]) ** uniform[3]
        pull = (1 - log_factor.exp()) * stretch
        upper, lower = share * (pull + merge), (1 - share) * pull + split
        matrix = torch.stack([1 - upper, upper, lower, (1 - lower) * ~drawn], 2)
        newcomers = self.nursery.draw(steps)
        second = shaped * (stride * step)[..., None] + newcomers.transpose(0, 1) * drawn[..., None]
        second = second + apart * ((1 - share) * split)[..., None]
        offset = torch.stack([apart * (-share * split)[..., None], second], 2)
        log_ratio = dimension * log_factor * stretch - self._log_apart(radius) * split
        log_ratio = log_ratio - self.nursery.log_prob(newcomers)[0].T.where(drawn, 0)
        grows = self.kinds.change[kind] > 0
        ranks = torch.stack([(~grows).long(), grows * (size - 1)], 2)
        return _Plans(kind, ranks, matrix.unflatten(2, (2, 2)), offset, log_ratio)

    def _log_apart(self, radius: Tensor) -> Tensor:
        """The density of an offset between the halves of a split that is `radius` widths long."""
        half, (low, high) = len(self.widths) / 2, _RADII
        sphere = math.log(2 * math.log(high / low)) + half * math.log(math.pi) - math.lgamma(half)
        logs = -2 * half * radius.log() - (self.widths.log().sum() + sphere)
        return logs.where(radius.clamp(low, high) == radius, -math.inf)

    def _step(self, old: Group, plan: _Plans) -> tuple[Group, Tensor]:
        kind, size = plan.kind, old.alive.shape[1]
        count, change = old.alive.sum(1), self.kinds.change[kind]
        valid = (count >= self.kinds.least[kind]) & (count + change <= size)
        order = (torch.rand_like(old.shapes[..., 0]) + old.alive).argsort(1, descending=True)
        slots = order.gather(1, plan.ranks)
        before = take(old.shapes, slots)
        after = (plan.matrix[..., None] * before[:, None]).sum(2) + plan.offset
        shapes = old.shapes.scatter(1, slots[..., None].expand_as(after), after)
        alive = old.alive.scatter(1, slots[:, 1:], (change >= 0)[:, None])
        log_back, inside = self.nursery.log_prob(torch.cat([before[:, 1:], after], 1))
        radius = ((before[:, 1] - before[:, 0]) / self.widths).norm(dim=1)
        log_ratio = plan.log_ratio + self._log_apart(radius).where(kind == MERGE, 0)
        log_ratio = log_ratio + log_back[:, 0].where((kind == DEATH) | (kind == JUMP), 0)
        living = alive.gather(1, slots)
        valid = valid & (inside[:, 1:] | ~living).all(1) & (log_ratio > -math.inf)
        valid = valid & self._inside(after, living)

        fresh = living & valid[:, None] & ((after != before).any(2) | ~old.alive.gather(1, slots))
        moved = needed(fresh.flatten())
        row = moved // 2
        cells = row * (size + 1) + slots.flatten()[moved]
        saved = self.series.flatten(0, 1).index_select(0, cells)
        found = self._series(after.flatten(0, 1)[moved], row)
        self._write(cells, found, saved, fresh.flatten()[moved])
        factor = self._factor(alive)
        drawn = self._draw(factor).view_as(old.coefficients)
        coefficients, drawn = self._lifted(drawn, 1) * alive[..., None], drawn * alive[..., None]
        values = self._individuals(shapes, coefficients)
        log_weight = self._weight(factor, values, drawn, coefficients, alive)
        luck = torch.rand_like(log_ratio).log()
        accepted = valid & (luck < log_weight - old.log_weight + log_ratio)
        undone = needed(~accepted[row])
        self._write(cells[undone], saved[undone], found[undone], ~accepted[row[undone]])
        new = Group(shapes, alive, values, coefficients, log_weight)
        return Group(*(select(accepted, a, b) for a, b in zip(new, old, strict=True))), accepted

    def _write(
        self, cells: Tensor, new: Tensor, old: Tensor | None = None, wanted: Tensor | None = None
    ) -> None:
        """Put `new` [n, L, m] in `cells` [n] of the series, or `old` where it is not `wanted`."""
        if old is not None and wanted is not None and not idle(~wanted):
            new = select(wanted, new, old)
        self.series.flatten(0, 1).index_copy_(0, cells, new)

    def _inside(self, shapes: Tensor, alive: Tensor) -> Tensor:
        """Whether [R] no angle among `shapes` [R, K, D] has to be wrapped: here they have ends."""
        if not any(self.chart.periods.values()):
            return torch.ones_like(alive[:, 0])
        coordinates, columns = self.chart.coordinates, self.chart.shape
        within = (shapes >= coordinates.low[columns]) & (shapes < coordinates.high[columns])
        return (within | ~coordinates.periodic[columns] | ~alive[..., None]).flatten(1).all(1)

    def _individuals(self, shapes: Tensor, coefficients: Tensor) -> Tensor:
        u = shapes.new_zeros((*shapes.shape[:2], len(self.chart.widths)))
        return self.chart.with_coefficients(
            u.index_copy_(2, self.chart.shape, shapes), coefficients
        )

    def _series(self, shapes: Tensor, row: Tensor) -> Tensor:
        """The templates [n, L, m] of `shapes` [n, D] with each coefficient in turn at 1."""
        values = self._individuals(shapes[:, None], self.units).clamp(*self.chart.species.limits)
        frames = self.frames.rows(row)
        return frames.embed(frames.term(values, {})[:, None], values[:, :1])[:, 0].nan_to_num_(
            0, 0, 0
        )

    def _factor(self, alive: Tensor) -> Tensor:
        """The Cholesky factor [R, F + 1, F + 1] of the F coefficients' precision, with a last row
        that holds their whitened mean. A unit Gaussian stands in for their prior."""
        series = self.series.flatten(1, 2)[:, : alive.shape[1] * self.linear + 1]
        used = torch.nn.functional.pad(alive.repeat_interleave(self.linear, 1), (0, 1), value=True)
        scale = used * self.beta.sqrt()[:, None]
        matrix = (series @ series.mT).mul_(scale[:, None]).mul_(scale[..., None])
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        factor, info = torch.linalg.cholesky_ex(matrix)
        factor[:, 0, 0].masked_fill_(info != 0, math.nan)
        return factor

    def _draw(self, factor: Tensor) -> Tensor:
        mean = factor[:, -1, :-1, None]
        upper = factor[:, :-1, :-1].mT
        return torch.linalg.solve_triangular(upper, mean + torch.randn_like(mean), upper=True)

    def _lifted(self, coefficients: Tensor, sign: int) -> Tensor:
        """With each amplitude's fourth power raised by the floor's, or for `sign` -1 lowered.

        A doubtful source is pressed against its prior's floor, where few Gaussian draws would land.
        """
        power = coefficients.square().sum(2, keepdim=True).square_()
        return coefficients * (1 + sign * self.floor**4 / power).clamp_(min=0).sqrt_().sqrt_()

    def _weight(
        self, factor: Tensor, values: Tensor, drawn: Tensor, coefficients: Tensor, alive: Tensor
    ) -> Tensor:
        """The target at `coefficients` [R, K, L] over their density, as `drawn` and then lifted."""
        chart, both = self.chart, torch.stack([drawn, coefficients], 1)
        lower, mean = factor[:, :-1, :-1], factor[:, -1:, :-1]
        before, after = both.square().sum(3).unbind(1)
        logs = self.log_prior(values) + chart.log_linear(values) + after / 2
        logs = logs + (4 - self.linear) / 2 * (before / after).log()
        if chart.coordinates.any_log:
            logs = logs + chart.log_stretch(values).index_select(2, chart.shape).sum(2)
        misses = (both.flatten(2) @ lower - mean).square().sum(2)
        fit = (mean.square().sum((1, 2)) + misses[:, 0] - misses[:, 1]) / 2 - half_log_det(lower)
        by_count = take(self.by_count, alive.sum(1, keepdim=True))[:, 0]
        return logs.where(alive, 0).sum(1) + fit + by_count

    def _fit(self, coefficients: Tensor) -> Tensor:
        """The log-likelihood [R] of the linear model, less a constant."""
        signal = (coefficients.flatten(1)[:, None] @ self.series[:, :-1].flatten(1, 2))[:, 0]
        return torch.linalg.vecdot(signal, self.data - signal / 2)
