"""Reversible jumps in many small, separate problems at once, with the amplitudes integrated out.

Each of R rows is a patch of one chain, with up to K individuals. A step changes the shape of one,
lets a neighbour make up for that by a draw about its Gauss-Newton step, and draws the L linear
coefficients of all from their Gaussian conditional. Its kind is drawn anew in each row, so any
number of steps is reversible too. The target takes the templates as linear in the coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.local import Frames
from samsara_torch.families.signals.patch_pairs import Library
from samsara_torch.families.signals.patch_series import PatchSeries, individuals
from samsara_torch.families.signals.patch_source import Walker
from samsara_torch.families.signals.patch_steps import (
    DEATH,
    JUMP,
    MERGE,
    PAIR_DEATH,
    PAIR_JUMP,
    Nursery,
    PatchStep,
    Planner,
)
from samsara_torch.model.arithmetic import half_log_det
from samsara_torch.model.society import select, take


class Group(NamedTuple):
    shapes: Tensor  # [R, K, D]
    alive: Tensor  # [R, K]
    values: Tensor  # [R, K, P]
    coefficients: Tensor  # [R, K, L]
    log_weight: Tensor  # [R] the target over the density with which the coefficients are drawn


def _log_refit(lower: Tensor, white: Tensor) -> Tensor:
    """The density [R] of a shift that is `white` [R, D] from its mean; see `PatchSeries.refit`."""
    return half_log_det(lower) - white.square().sum(1) / 2


@dataclass
class PatchWalk:
    """The problems of R patches, each with a frame of m numbers that it alone is to fit."""

    chart: SignalChart
    planner: Planner
    frames: Frames
    data: Tensor  # [R, m]
    beta: Tensor  # [R]
    nursery: Nursery
    library: Library
    log_counts: Tensor  # [R, K + 1] multiplies the target, by the count
    log_prior: Callable[[Tensor], Tensor]  # of individuals [R, K, P]
    floor: Tensor  # [R, 1, 1] that drawn amplitudes are lifted above; see `_lifted`
    usual: Tensor  # [R] the count, which decides how often each kind of step is tried
    # For each step, the subject's shape [R, D] and whether [R] it was born or died.
    turns: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def run(self, values: Tensor, alive: Tensor, steps: int) -> tuple[Tensor, ...]:
        """The `values` [R, K, P], and which are `alive` [R, K], after `steps`.

        Also the gain [R] in log-likelihood that the linear model sees, and the steps accepted [R].
        """
        chart, size = self.chart, alive.shape[1]
        counts = torch.arange(size + 1, dtype=values.dtype, device=values.device)
        # The order of the individuals does not count, and the Gaussians are normalised.
        self.by_count = self.log_counts - (counts + 1).lgamma()
        self.by_count = self.by_count + counts * len(chart.linear) * math.log(2 * math.pi) / 2
        shapes = chart.forward(values).index_select(2, chart.shape)
        self.series = series = PatchSeries(chart, self.frames, self.data, self.beta, shapes, alive)
        coefficients = chart.coefficients(values)[0].where(alive[..., None], 0)
        drawn = self._lifted(coefficients, -1).where(alive[..., None], 0)
        factor = series.factor(series.among(series.homes), alive)
        log_weight = self._weight(factor, values, drawn, coefficients, alive)
        log_weight = log_weight.where(self._unwrapped(shapes, alive), math.nan)
        group, before = (
            Group(shapes, alive, values, coefficients, log_weight),
            series.fit(coefficients),
        )
        # The loudest source that the data could hold is placed to one part in its SNR.
        finest = (self.beta * (self.data.square().sum(1) - self.data.shape[1])).clamp(min=4).rsqrt()
        accepted = torch.zeros_like(self.beta, dtype=torch.long)
        for plan in self.planner.plans(steps, size, self.nursery, self.library, finest, self.usual):
            group, kept = self._step(group, plan)
            accepted += kept
        return group.values, group.alive, series.fit(group.coefficients) - before, accepted

    def run_in_c(
        self, walker: Walker, values: Tensor, alive: Tensor, steps: Tensor, noting: bool
    ) -> tuple[Tensor, ...]:
        """As `run`, with `steps` [R] for each. Only if it is `noting` are there `turns`."""
        chart, term, nursery, library = self.chart, self.frames.term, self.nursery, self.library
        values, alive, gain = values.clone(), alive.clone(), torch.zeros_like(self.beta)
        accepted = torch.zeros_like(self.usual)
        longest = int(steps.max()) if noting else 0
        turns = values.new_full((len(values), longest, len(chart.shape)), math.nan)
        walker(
            rows=len(values),
            steps=steps,
            m=self.frames.size,
            points=term.points,
            intervals=nursery.shares.shape[1],
            column=nursery.column,
            logarithmic=nursery.logarithmic,
            longest=longest,
            axis=term.axis,
            scale=term.noise.scale,
            origin=self.frames.origin,
            usual=self.usual,
            data=self.data,
            beta=self.beta,
            floor=self.floor,
            log_counts=self.log_counts,
            edges=nursery.edges,
            shares=nursery.shares,
            suited=nursery.shapes,
            pairs=library.shapes,
            begin=library.begin,
            held=library.held,
            listed=library.size,
            shapes=chart.forward(values).index_select(2, chart.shape),
            coefficients=chart.coefficients(values)[0],
            values=values,
            alive=alive,
            gain=gain,
            turns=turns,
            accepted=accepted,
        )
        self.turns = list(zip(turns.unbind(1), turns[..., 0].isfinite().unbind(1), strict=True))
        return values, alive, gain, accepted

    def _step(self, old: Group, plan: PatchStep) -> tuple[Group, Tensor]:
        series, count = self.series, old.alive.sum(1)
        valid = (count >= plan.least) & (count + plan.change <= old.alive.shape[1])
        order = (torch.rand_like(old.shapes[..., 0]) + old.alive).argsort(1, descending=True)
        slots = order.gather(1, plan.ranks)
        partner, before = slots[:, :1], take(old.shapes, slots)
        after = (plan.matrix[..., None] * before[:, None]).sum(2) + plan.offset
        stays = old.alive.gather(1, partner)[:, 0].where(plan.change.abs() < 2, plan.change > 0)
        living = torch.stack([stays, plan.change >= 0], 1)
        alive, living = old.alive.scatter(1, slots, living), living & valid[:, None]

        series.put(series.subject, after[:, 1], living[:, 1])
        refit = plan.refit & living[:, 0]
        series.put_slopes(before[:, :1], take(old.coefficients, partner), refit)
        series.measure(series.subject, series.partner)
        blocks = series.homes.scatter(1, slots[:, 1:], series.subject)
        lower, mean = series.refit(blocks, alive)
        noise = torch.randn_like(mean)
        shift = torch.linalg.solve_triangular(lower.mT, (mean + noise)[..., None], upper=True).mT
        log_forth = _log_refit(lower, noise)
        after[:, :1] += (shift * series.reach).where(refit[:, None, None], 0)

        log_ratio, inside = self._log_ratio(plan, before, after, refit)
        valid &= (
            (inside | ~living).all(1) & (log_ratio > -math.inf) & self._unwrapped(after, living)
        )
        changed = living & (after != before).any(2) & valid[:, None]
        changed[:, 1] = living[:, 1]
        series.put(series.partner, after[:, 0], changed[:, 0])
        series.measure(series.partner, len(series.index))
        place = torch.where(changed[:, :1], series.partner, series.homes.gather(1, partner))
        overlaps = series.among(blocks.scatter(1, partner, place))
        shapes = old.shapes.scatter(1, slots[..., None].expand_as(after), after)
        new = self._drawn(shapes, alive, series.factor(overlaps, alive))

        valid &= new.log_weight > -math.inf
        series.put_slopes(after[:, :1], take(new.coefficients, partner), refit & valid)
        series.measure(series.slopes, series.partner, len(series.index))
        lower, mean = series.refit(series.homes.scatter(1, partner, place), old.alive)
        log_back = _log_refit(lower, (shift @ lower)[:, 0] + mean)
        log_ratio = log_ratio + (log_back - log_forth).where(refit, 0)
        luck = torch.rand_like(log_ratio).log()
        accepted = valid & (luck < new.log_weight - old.log_weight + log_ratio)
        series.keep(slots, changed, overlaps, accepted)
        self.turns.append((after[:, 1], accepted & (plan.change != 0)))
        return Group(*(select(accepted, a, b) for a, b in zip(new, old, strict=True))), accepted

    def _log_ratio(
        self, plan: PatchStep, before: Tensor, after: Tensor, refit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """That [R] of the pair's shapes [R, 2, D], but for a refit; and which [R, 2] stay in."""
        log_back, inside = self.nursery.log_prob(torch.cat([before[:, 1:], after], 1))
        # A split that is followed by a refit places the subject by where the partner was before.
        origin = select(refit, after[:, 0], before[:, 0])
        radius = ((before[:, 1] - origin) / self.planner.widths).norm(dim=1)
        log_ratio = plan.log_ratio + self.planner.log_apart(radius).where(plan.kind == MERGE, 0)
        both = plan.kind == PAIR_DEATH
        log_ratio = log_ratio + self.planner.log_paired(before[:, 1] - origin).where(both, 0)
        log_ratio = log_ratio + self.library.log_ratio(before, after, plan.kind == PAIR_JUMP)
        undrawn = (plan.kind == DEATH) | (plan.kind == JUMP) | both
        return log_ratio + log_back[:, 0].where(undrawn, 0), inside[:, 1:]

    def _unwrapped(self, shapes: Tensor, alive: Tensor) -> Tensor:
        """Whether [R] no angle among `shapes` [R, K, D] has to be wrapped: here they have ends."""
        if not any(self.chart.periods.values()):
            return torch.ones_like(alive[:, 0])
        coordinates, columns = self.chart.coordinates, self.chart.shape
        within = (shapes >= coordinates.low[columns]) & (shapes < coordinates.high[columns])
        return (within | ~coordinates.periodic[columns] | ~alive[..., None]).flatten(1).all(1)

    def _drawn(self, shapes: Tensor, alive: Tensor, factor: Tensor) -> Group:
        """The group with new coefficients, given their `PatchSeries.factor`."""
        mean, upper = factor[:, -1, :-1, None], factor[:, :-1, :-1].mT
        drawn = torch.linalg.solve_triangular(upper, mean + torch.randn_like(mean), upper=True)
        drawn = drawn.reshape(*alive.shape, -1)
        coefficients, drawn = self._lifted(drawn, 1) * alive[..., None], drawn * alive[..., None]
        values = individuals(self.chart, shapes, coefficients)
        log_weight = self._weight(factor, values, drawn, coefficients, alive)
        return Group(shapes, alive, values, coefficients, log_weight)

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
        logs = logs + (4 - len(chart.linear)) / 2 * (before / after).log()
        if chart.coordinates.any_log:
            logs = logs + chart.log_stretch(values).index_select(2, chart.shape).sum(2)
        misses = (both.flatten(2) @ lower - mean).square().sum(2)
        fit = (mean.square().sum((1, 2)) + misses[:, 0] - misses[:, 1]) / 2 - half_log_det(lower)
        by_count = take(self.by_count, alive.sum(1, keepdim=True))[:, 0]
        return logs.where(alive, 0).sum(1) + fit + by_count
