"""The climb from a society to the nearest peak of the posterior, with all its parameters free.

Derivatives are finite differences, so any likelihood will do, in NumPy or with steps too. Shapes:
B societies, R of them still climbing, D parameters in the coordinates z of `space.py`, m data.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.optimiser import Damping, Problem, Progress, Quadratic, maximise
from samsara_torch.model.society import Society, take
from samsara_torch.modes.discrete import DiscreteColumns
from samsara_torch.modes.landscape import Landscape
from samsara_torch.modes.space import Layout, by_counts

_WORK = 150_000
"""Evaluations times data that the derivatives of one climb may cost. It limits the iterations."""
_FEWEST_ITERATIONS = 8
"""Allowed however costly they are. Most climbs need no more."""
_MULTIPLES = (0, 0.05, 0.3, 1, 4, 30, 1000)
"""Of the last best damping, which are tried at once."""
_FIRST_STEPS = 4
"""Steps that try dampings over their whole range and are not corrected. Most climbs end here."""
_CORRECTIONS = 2
"""Of each later step, for the curvature of a valley."""
_MARQUARDT = 3
"""The last trial adds this multiple of the metric's diagonal: a short step at any scaling."""
_LONGEST_STEP = 2.0
"""In z, where the prior is 2 or 3 wide."""
_START_AT_BOUND = 7.0
"""The |z| given to a parameter that starts on a bound, where z is infinite."""
_LARGEST_Z = 25.0
"""A climb goes no nearer to a bound than this, so that rounding does not put it there."""
_LEAST_PRECISION = 0.1
"""In z, so that no mode is wider than the prior."""
_RESIDUAL_STEP = 1e-7
"""In z, for the first derivatives of a residual."""
_PRIOR_STEP = 1e-3
"""In z, for the first and second derivatives of the prior."""
_FIRST_WIDTH = 0.03
"""A mode's assumed width in z, until differences have measured it."""
_PROBE = 0.7
"""The step of differences without a residual, in the mode's widths, so as to span any roughness."""
_GROWTH = 3
"""The factor by which such a width may grow in one iteration."""
_WALL = 10
"""The fall in nats that is assumed where a probe leaves the prior's support."""


@dataclass
class Peaks:
    """B societies of one `layout`, each at a peak."""

    layout: Layout
    z: Tensor  # [B, D]
    height: Tensor  # [B] log posterior density of z
    precision: Tensor  # [B, D, D]

    @property
    def log_mass(self) -> Tensor:
        """Laplace's estimate [B], over all the orders of the individuals."""
        orders = sum(math.lgamma(count + 1) for count in self.layout.counts)
        volume = self.layout.size / 2 * math.log(2 * math.pi) - half_log_det(
            cholesky(self.precision)
        )
        return (self.height + volume + orders).nan_to_num(-math.inf, -math.inf, -math.inf)


def climb(landscape: Landscape, society: Society) -> list[tuple[Tensor, Peaks]]:
    """Rows of `society` with the same counts, and their peaks. All must be `climbable`."""
    kind = _WithResidual if landscape.has_residual(society) else _WithDifferences
    groups = []
    for counts, rows in by_counts(society).items():
        layout = Layout(landscape.spaces, counts)
        z = layout.vectors(society.rows(rows)).nan_to_num(0, _START_AT_BOUND, -_START_AT_BOUND)
        groups.append((rows, kind(landscape, layout, z).peaks()))
    return groups


class _SeveralDampings(Damping):
    """Levenberg's dampings, tried together since a batch costs little more than one point.

    The first `wide` iterations try the whole range, and later ones multiples of the last best.
    """

    def __init__(self, wide: float) -> None:
        super().__init__(1.0)
        self.wide = wide

    def ridges(self, iteration: int, rows: Tensor, metric: Tensor) -> Tensor:
        if iteration < self.wide:
            powers = torch.linspace(0, 1, len(_MULTIPLES), dtype=metric.dtype, device=rows.device)
            self.tried = (1 + metric.amax((1, 2)))[:, None] ** powers - 1
        else:
            self.tried = self.level[rows, None] * metric.new_tensor(_MULTIPLES)
        diagonal = metric.diagonal(dim1=1, dim2=2)[:, None]
        uniform = self.tried[..., None].expand(-1, -1, metric.shape[1])
        return torch.cat([uniform, _MARQUARDT * diagonal], 1)

    def update(self, rows: Tensor, best: Tensor, improved: Tensor) -> Tensor:
        best = best.clamp(max=len(_MULTIPLES) - 1)
        self.level[rows] = take(self.tried, best[:, None])[:, 0].clamp(min=1)
        return torch.ones_like(improved)


class _Ascent(Problem):
    """From `start` [B, D]. `precision` [B, D, D] is each row's latest metric."""

    has_residual: bool
    most_iterations: int

    def __init__(self, landscape: Landscape, layout: Layout, start: Tensor) -> None:
        self.landscape, self.layout = landscape, layout
        self.discrete = DiscreteColumns(layout, coarse_only=not self.has_residual)
        self.start = self.discrete.centred(start)
        self.precision = torch.full_like(start, _FIRST_WIDTH**-2).diag_embed()
        self.axes = torch.eye(layout.size, dtype=start.dtype, device=start.device)

    def peaks(self) -> Peaks:
        size = self.layout.size
        evaluations = max(1, size if self.has_residual else size**2)
        affordable = _WORK // (self.landscape.data_size * evaluations)
        iterations = min(self.most_iterations, max(_FEWEST_ITERATIONS, affordable)) if size else 0
        damping = _SeveralDampings(_FIRST_STEPS if self.has_residual else math.inf)
        z, height = maximise(self, self.start, iterations, damping, _CORRECTIONS)
        precision = self.discrete.widened(
            z, self.precision, lambda near: self.landscape.heights(self.layout, near)
        )
        return Peaks(self.layout, z, height, precision)

    def objective(self, rows: Tensor, points: Tensor) -> Tensor:
        return self.landscape.heights(self.layout, points)

    def moved(self, points: Tensor, steps: Tensor) -> Tensor:
        new = points + steps / (steps.abs().amax(2, keepdim=True) / _LONGEST_STEP).clamp(min=1)
        return new.where((new.abs() < _LARGEST_Z) | (new.abs() < points.abs()), points)

    def unfinished(self, progress: Progress) -> Tensor:
        return progress.gain > self.tolerance


class _WithResidual(_Ascent):
    """Gauss-Newton steps with the Fisher matrix, at D + 1 evaluations each."""

    has_residual = True
    most_iterations = 120  # only a long curved valley takes them all
    _steps = 0

    def linearise(self, rows: Tensor, points: Tensor, value: Tensor) -> Quadratic:
        slope, curvature = self._prior_derivatives(points)
        here = points[:, None]
        nearby = torch.cat([here, here + _RESIDUAL_STEP * self.axes], 1)
        residual, variance = self.landscape.residuals(self.layout, nearby, here)
        weight = variance[:, :1].rsqrt()
        misfit = residual[:, :1] * weight  # [R, 1, m]
        by_mean = (residual[:, :1] - residual[:, 1:]) * weight / _RESIDUAL_STEP  # [R, D, m]
        by_noise = (variance[:, 1:] / variance[:, :1] - 1) / _RESIDUAL_STEP
        by_mean, by_noise = by_mean.nan_to_num_(0, 0, 0), by_noise.nan_to_num_(0, 0, 0)
        gradient = (by_mean @ misfit.mT + by_noise @ (misfit.square() - 1).mT / 2)[..., 0]
        metric = by_mean @ by_mean.mT + by_noise @ by_noise.mT / 2
        gradient, metric = self.discrete.holding(gradient + slope, metric + curvature.diag_embed())
        self.precision[rows] = metric

        def correction(trials: Tensor) -> Tensor:
            found = self.landscape.residuals(self.layout, trials, here)[0] * weight
            return (found - misfit + (trials - here) @ by_mean) @ by_mean.mT

        self._steps += 1
        return Quadratic(gradient, metric, correction if self._steps > _FIRST_STEPS else None)

    def _prior_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and the curvature [R, D] of the log prior of `z` [R, D], along each axis."""
        layout, axes = self.layout, self.axes
        around = (z[:, None] + _PRIOR_STEP * torch.cat([axes, -axes, 0 * axes[:1]])).flatten(0, 1)
        logs = self.landscape.log_prior(layout.society(around)) + layout.log_stretch(around)
        up, down, middle = logs.view(len(z), -1).split([layout.size, layout.size, 1], 1)
        slope = ((up - down) / (2 * _PRIOR_STEP)).nan_to_num(0, 0, 0)
        curvature = ((2 * middle - up - down) / _PRIOR_STEP**2).nan_to_num(0, 0, 0)
        # Where the data press against a bound, the slope of the logit's Jacobian sets the width.
        return slope, (curvature + slope.square().clamp(max=1)).clamp(min=_LEAST_PRECISION)


class _WithDifferences(_Ascent):
    """Newton steps with second differences of the density, at D (D + 1) evaluations each."""

    has_residual = False
    most_iterations = 20

    def linearise(self, rows: Tensor, points: Tensor, value: Tensor) -> Quadratic:
        self._before = self.precision[rows]
        size, axes, factor = self.layout.size, self.axes, cholesky(self._before)
        first, second = torch.tril_indices(size, size, -1, device=points.device)
        probes = _PROBE * torch.cat([axes, axes[first] + axes[second]])
        offsets = torch.linalg.solve_triangular(factor.mT, probes.T, upper=True).mT
        offsets = offsets.nan_to_num(0, 0, 0)
        found = self.objective(rows, points[:, None] + torch.cat([offsets, -offsets], 1))
        up, down = (found - value[:, None]).nan_to_num(neginf=-_WALL).chunk(2, 1)
        along = -(up + down) / _PROBE**2  # the curvature along each probe
        hessian = along[:, :size].diag_embed()
        hessian[:, first, second] = (along[:, size:] - along[:, first] - along[:, second]) / 2
        values, vectors = torch.linalg.eigh(hessian)
        root = factor @ vectors * values.abs().clamp(min=_GROWTH**-2).sqrt()[:, None]
        gradient = (factor @ ((up - down)[:, :size, None] / (2 * _PROBE)))[..., 0]
        gradient, metric = self.discrete.holding(gradient, root @ root.mT + _LEAST_PRECISION * axes)
        self.precision[rows] = metric
        return Quadratic(gradient, metric)

    def unfinished(self, progress: Progress) -> Tensor:
        """Also while the widths change: differences are only as good as the widths they used."""
        now, before = self.precision[progress.rows], self._before
        resized = (half_log_det(cholesky(now)) - half_log_det(cholesky(before))).abs() > 1
        # One axis may narrow as much as the others widen, and leave the volume as it was.
        narrowed = (now / before).diagonal(dim1=1, dim2=2).amax(1) > _GROWTH**2
        return super().unfinished(progress) | resized | narrowed
