"""Fits of a template's shape alone, with its linear parameters projected out at each point.

This is variable projection (Golub & Pereyra 1973). It has none of the ridges that an orientation
brings. Shapes: R candidates, Q shape parameters, L series in a basis.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.society import Society, select
from samsara_torch.model.state import State

_NUDGE = 1e-3
"""A difference, in the chart's widths."""
_ITERATIONS, _ARRIVED = 12, 0.1
"""Of a fit, at most; it ends once it hopes for fewer nats."""
_HOPE, _BEHIND = 3.0, 12.0
"""A candidate is given up if so many times its hope would leave it so many nats behind the best."""
_RIDGE = 1e-10
"""Relative, under a Gram matrix, whose basis may be degenerate at some shapes."""


class Fits(NamedTuple):
    values: Tensor  # [R, P]
    gain: Tensor  # [R] in log-likelihood
    metric: Tensor  # [R, Q, Q] the precision of the shape, in widths of the prior

    @property
    def log_mass(self) -> Tensor:
        """[R], up to a constant."""
        return (self.gain - half_log_det(cholesky(self.metric))).nan_to_num(-math.inf)


def regular(gram: Tensor) -> Tensor:
    """The Cholesky factor of `gram` [..., L, L], even if that is singular."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    ridge = (_RIDGE * diagonal.amax(-1, keepdim=True)).clamp(min=1e-30)
    return cholesky(gram + ridge.expand_as(diagonal).diag_embed())


class Residual:
    """What one chain, `state`, leaves of the data once the individuals in `slots` are taken out.

    The linear parameters of those in the slots `free` give way to each candidate.
    """

    def __init__(
        self, chart: SignalChart, state: State, slots: list[int], free: list[int] | None = None
    ) -> None:
        assert chart.span is not None
        self.chart, self.span, self.society = chart, chart.span, state.society
        name, cache = chart.species.name, state.cache
        self.weight = geometry.precision(cache)[0].sqrt() if "variance" in cache else None
        held = cache[f"mean/{name}"][0, slots].sum(0) if slots else 0
        self.series = self._weighted(cache["residual"][0] + held)
        self.others = None  # [m, X] orthonormal
        if free:
            basis = self._basis(self.society[name].values[0, free]).flatten(0, 1)
            self.others = torch.linalg.qr(basis.T).Q

    def as_if(self, values: Tensor) -> "Residual":
        """A copy that holds the template of `values` [1, P], and nothing else."""
        return self.holding(
            self._weighted(self.span.term(values[None], self.society.globals)[0, 0])
        )

    def holding(self, series: Tensor) -> "Residual":
        """A copy with another `series` [m], in units of the noise."""
        twin = copy.copy(self)
        twin.series = series
        return twin

    def _weighted(self, series: Tensor) -> Tensor:
        return series if self.weight is None else series * self.weight

    def _basis(self, values: Tensor) -> Tensor:
        basis = self._weighted(self.span.basis(values[None], self.society.globals)[0])
        return basis if self.others is None else basis - basis @ self.others @ self.others.T

    def _projected(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bases [R, L, m], their Gram matrices, and the best templates [R, m] in them."""
        basis = self._basis(values)
        gram = basis @ basis.mT
        weights = torch.cholesky_solve((basis @ self.series)[..., None], regular(gram))
        return basis, gram, (weights.mT @ basis)[:, 0]

    def completed(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`values` [R, P] with the best linear parameters, and the gains [R] at their shapes."""
        basis, gram, best = self._projected(values)
        values = self.span.best(gram, basis @ self.series, values)
        return values.clamp(*self.chart.species.limits), best.square().sum(1) / 2

    def _allowed(self, new: Tensor, old: Tensor, society: Society) -> Tensor:
        inside = self.chart.species.supports(new.reshape(1, -1, new.shape[-1]), society)
        return new.where(inside.view(*new.shape[:-1], 1), old)

    def _look(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gains [R], the Jacobians [R, Q, m] in widths of the prior, and the misfits [R, m]."""
        chart = self.chart
        steps = (_NUDGE * chart.widths).diag_embed()[chart.shape]
        u, here = chart.forward(values)[:, None], values[:, None]
        up = self._allowed(chart.inverse(u + steps), here, self.society)
        blocked = (up == here).all(2, keepdim=True)
        near = self._allowed(chart.inverse(u - steps), here, self.society).where(blocked, up)
        basis, gram, best = self._projected(values)
        slopes = self._projected(near.flatten(0, 1))[2].unflatten(0, near.shape[:2]) - best[:, None]
        slopes -= torch.cholesky_solve(basis @ slopes.mT, regular(gram)).mT @ basis
        slopes *= (1 - 2 * blocked) * (chart.spread / chart.widths)[chart.shape, None] / _NUDGE
        return best.square().sum(1) / 2, slopes, self.series - best

    def fitted(self, values: Tensor, iterations: int = _ITERATIONS) -> Fits:
        """The peaks above `values` [R, P], by Levenberg and Marquardt's method."""
        chart, values = self.chart, values.clone()
        (low, high), shape = chart.species.limits, chart.shape
        gain, slopes, misfit = self._look(values)
        damping, ones = torch.full_like(gain, 1e-3), torch.ones_like(gain)
        for _ in range(iterations):
            push = (slopes @ misfit[..., None])[..., 0]
            pinned = ((values <= low)[:, shape] & (push < 0)) | (
                (values >= high)[:, shape] & (push > 0)
            )
            free = ~pinned | chart.coordinates.periodic[shape]
            factor, drift = geometry.newton(slopes[:, None], misfit, free, ones, damping)
            hoped = drift.square().sum(1) / 2
            hopeful = gain + _HOPE * hoped > gain.max() - _BEHIND
            if not len(rows := (hopeful & (hoped > _ARRIVED)).nonzero()[:, 0]):
                break
            step = torch.linalg.solve_triangular(factor.mT, drift[..., None], upper=True)[..., 0]
            u = chart.forward(values).index_add(1, shape, step * chart.spread[shape])
            new = self._allowed(chart.inverse(u).clamp(low, high), values, self.society)[rows]
            tried = self._look(new)
            better = tried[0] > gain[rows]
            for old, found in zip((values, gain, slopes, misfit), (new, *tried), strict=True):
                old[rows] = select(better, found, old[rows])
            damping[rows] = geometry.next_damping(damping[rows], better)
        metric = slopes @ slopes.mT + torch.ones_like(slopes[..., 0]).diag_embed()
        return Fits(self.completed(values)[0], gain, metric)
