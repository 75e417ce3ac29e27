"""A posterior's height and shape at many points at once, and the climb to the nearest peak.

Derivatives are finite differences, so any likelihood will do, in NumPy or with steps too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.deadline import give_up_if_late, overdue
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society, select, take
from samsara_torch.model.state import Fault
from samsara_torch.modes.space import Layout, by_counts, spaces_of
from samsara_torch.modes.terraces import Terraces

_NUMBERS = 2**18
"""Evaluated at a time, to stay in the cache."""
_LARGEST = {True: 40, False: 24}
"""Parameters in a society that can be climbed, with a residual and without, when each step costs
their square. Beyond that a single Gaussian is seldom a useful picture of a mode."""
_ITERATIONS = {True: 120, False: 20}
"""Likewise. Most climbs end after a few, and only a long curved valley takes them all."""
_EFFORT, _FEWEST = 150_000, 8
"""Iterations are also limited to so many evaluations times data, but never to fewer than this."""
_NEAR, _CORRECTIONS = (0, 0.05, 0.3, 1, 4, 30, 1000), 2
"""Levenberg's dampings are tried all at once: first over their whole range, and later at these
multiples of the last best. Such a step is corrected so many times with the same derivatives, which
bends it along a curved valley."""
_PLAIN = 4
"""Steps of the first kind: most climbs need no more."""
_ARRIVED = 0.05
"""A climb ends once a step gains fewer nats."""
_LONGEST_STEP, _START, _EDGE = 2.0, 7.0, 25.0
"""In z: one step, a start that was on a bound, and as near as a climb goes to one."""
_FLOOR = 0.1
"""Under a precision: no mode is wider than the prior, which is 2 or 3 wide in z."""
_TINY, _PRIOR_STEP = 1e-7, 1e-3
"""Differences in z, for a residual's derivatives and for the prior's."""
_FIRST_WIDTH, _PROBE, _GROWTH, _CLIFF = 0.03, 0.7, 3, 10
"""Without a residual: a mode's assumed width in z; the differences, in its latest widths, so that
they span any roughness; how much a width may grow per step; the nats that stand for a wall."""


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


@dataclass
class _Linear:
    """Near a point, the residual in units of the noise is `misfit` - offset @ `jacobian`."""

    misfit: Tensor  # [B, 1, m]
    jacobian: Tensor  # [B, D, m]
    weight: Tensor  # [B, 1, m] one over the noise's standard deviation


class Landscape:
    """`events` counts the societies that have been evaluated.

    Where calls are dear, `thrift` divides the searches, and the cost of the dearest climb.
    """

    def __init__(self, model: Model, thrift: int = 1) -> None:
        self.model, self.spaces, self.events, self.thrift = model, spaces_of(model), 0, thrift
        self._residual: bool | None = None

    def has_residual(self, society: Society) -> bool:
        if self._residual is None:
            self._residual = (
                self.model.family.whitened(self.model, society.rows(slice(1))) is not None
            )
        return self._residual

    def climbable(self, society: Society) -> Tensor:
        """Whether [B] each society is small enough."""
        sizes = [society[name].count * len(s.names) for name, s in self.model.species.items()]
        return torch.stack(sizes).sum(0) <= _LARGEST[self.has_residual(society)] / self.thrift**0.5

    def _lots(self, society: Society) -> Iterator[Society]:
        numbers = (self.model.likelihood.size or UNKNOWN_SIZE) * sum(
            society[n].slots for n in society
        )
        step = max(1, _NUMBERS // numbers)
        self.events += society.size
        return (society.rows(slice(i, i + step)) for i in range(0, society.size, step))

    def _log_prior(self, society: Society) -> Tensor:
        inside = [
            s.admits(society[n].values, society[n].alive, society)
            for n, s in self.model.species.items()
        ]
        logs = self.model.log_prior(society).nan_to_num(-math.inf, -math.inf, -math.inf)
        return logs.where(torch.stack(inside).all(0), -math.inf)

    def evaluate(self, society: Society) -> tuple[Tensor, Tensor]:
        """Log prior and log-likelihood [B], of which the second only where the first allows."""
        prior = self._log_prior(society)
        rows, total = (prior > -math.inf).nonzero()[:, 0], torch.full_like(prior, -math.inf)
        found = []
        for lot in self._lots(society.rows(rows)):
            give_up_if_late()
            try:
                found.append(self.model.likelihood(lot))
            except Exception as error:
                raise Fault(lot) from error
        if found:  # a NaN is reported if a chain ever meets it
            total[rows] = torch.cat(found).nan_to_num(-math.inf, -math.inf, -math.inf)
        return prior, total

    def heights(self, layout: Layout, z: Tensor) -> Tensor:
        """The log posterior density [B, n] of `z` [B, n, D]."""
        flat = z.flatten(0, 1)
        prior, total = self.evaluate(layout.society(flat))
        found = prior + total + layout.log_stretch(flat)
        return found.nan_to_num(-math.inf, -math.inf, -math.inf).view(z.shape[:2])

    def climb(self, society: Society) -> list[tuple[Tensor, Peaks]]:
        """Rows of `society` with the same counts, and their peaks. All must be `climbable`."""
        groups = []
        for counts, rows in by_counts(society).items():
            layout = Layout(self.spaces, counts)
            z = layout.vectors(society.rows(rows)).nan_to_num(0, _START, -_START)
            groups.append((rows, self._climb(layout, z, self.has_residual(society))))
        return groups

    def _climb(self, layout: Layout, z: Tensor, residual: bool) -> Peaks:
        terraces = Terraces(layout, coarse=not residual)
        z = terraces.centred(z)
        height = self.heights(layout, z[:, None])[:, 0]
        precision = torch.full_like(z, _FIRST_WIDTH**-2).diag_embed()
        rows = (height > -math.inf).nonzero()[:, 0]
        evaluations = max(1, layout.size) ** (1 if residual else 2)
        affordable = _EFFORT // ((self.model.likelihood.size or UNKNOWN_SIZE) * evaluations)
        iterations = min(_ITERATIONS[residual], max(_FEWEST, affordable))
        damping, near = torch.ones_like(height), z.new_tensor(_NEAR)
        powers = torch.linspace(0, 1, len(near), dtype=z.dtype, device=z.device)
        for iteration in range(iterations if layout.size else 0):
            if not len(rows) or overdue():
                break
            here, before, linear = z[rows], precision[rows], None
            if residual:
                gradient, metric, linear = self._fisher(layout, here)
            else:
                gradient, metric = self._differences(layout, here, height[rows], before)
            gradient, metric = terraces.holding(gradient, metric)
            dampings = damping[rows, None] * near
            if iteration < _PLAIN or not residual:
                dampings, linear = (1 + metric.amax((1, 2)))[:, None] ** powers - 1, None
            tried = self._steps(layout, here, gradient, metric, dampings, linear)
            best, pick = self.heights(layout, tried).max(1, keepdim=True)
            best, chosen = best[:, 0], take(tried, pick)[:, 0]
            gain = best - height[rows]
            z[rows], height[rows] = select(gain > 0, chosen, here), best.maximum(height[rows])
            precision[rows] = metric
            damping[rows] = take(dampings, pick.clamp(max=len(near) - 1))[:, 0].clamp(min=1)
            # Differences are only as good as the widths that they were taken at.
            reshaped = (half_log_det(cholesky(metric)) - half_log_det(cholesky(before))).abs() > 1
            # One axis may narrow as much as the others widen, and leave the volume as it was.
            reshaped |= (metric / before).diagonal(dim1=1, dim2=2).amax(1) > _GROWTH**2
            rows = rows[(gain > _ARRIVED) | (reshaped & (not residual))]
        precision = terraces.widened(z, precision, lambda near: self.heights(layout, near))
        return Peaks(layout, z, height, precision)

    def _steps(
        self,
        layout: Layout,
        z: Tensor,
        gradient: Tensor,
        metric: Tensor,
        dampings: Tensor,
        linear: _Linear | None,
    ) -> Tensor:
        """Points [B, n + 1, D] at the ends of Newton's steps from `z` with `dampings` [B, n].

        The last is a short step for any scaling of the coordinates, by Marquardt's damping.
        """
        diagonal = metric.diagonal(dim1=1, dim2=2)[:, None]
        ridges = torch.cat([dampings[..., None].expand(-1, -1, layout.size), 3 * diagonal], 1)
        factor, z = cholesky(metric[:, None] + ridges.diag_embed()), z[:, None]

        def reached(pull: Tensor) -> Tensor:
            steps = torch.cholesky_solve(pull[..., None], factor)[..., 0].nan_to_num(0, 0, 0)
            new = z + steps / (steps.abs().amax(2, keepdim=True) / _LONGEST_STEP).clamp(min=1)
            return new.where((new.abs() < _EDGE) | (new.abs() < z.abs()), z)

        tried = reached(gradient[:, None].expand_as(ridges))
        for _ in range(_CORRECTIONS if linear else 0):
            assert linear is not None
            misfit = self._residuals(layout, tried, z)[0] * linear.weight
            unforeseen = misfit - linear.misfit + (tried - z) @ linear.jacobian
            tried = reached(gradient[:, None] + unforeseen @ linear.jacobian.mT)
        return tried

    def _residuals(self, layout: Layout, z: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        """Residuals and variances [B, n, m] at `z` [B, n, D]; at `fallback` outside the prior."""
        society = layout.society(z.flatten(0, 1))
        if not (inside := self._log_prior(society) > -math.inf).all():
            society = society.where(inside, layout.society(fallback.expand_as(z).flatten(0, 1)))
        parts = filter(
            None, (self.model.family.whitened(self.model, x) for x in self._lots(society))
        )
        residual, variance = (
            torch.cat(x).unflatten(0, z.shape[:2]) for x in zip(*parts, strict=True)
        )
        return residual, variance

    def _fisher(self, layout: Layout, z: Tensor) -> tuple[Tensor, Tensor, _Linear]:
        """The gradient [B, D] and Fisher's precision [B, D, D], from the family's residual."""
        size = layout.size
        axes = torch.eye(size, dtype=z.dtype, device=z.device)
        around = (z[:, None] + _PRIOR_STEP * torch.cat([axes, -axes, 0 * axes[:1]])).flatten(0, 1)
        logs = (self._log_prior(layout.society(around)) + layout.log_stretch(around)).view(
            len(z), -1
        )
        up, down, middle = logs.split([size, size, 1], 1)
        slope = ((up - down) / (2 * _PRIOR_STEP)).nan_to_num(0, 0, 0)
        bend = ((2 * middle - up - down) / _PRIOR_STEP**2).nan_to_num(0, 0, 0)
        # Where the data press against a bound, the logit's own bend sets the width.
        bend = (bend + slope.square().clamp(max=1)).clamp(min=_FLOOR)

        points = torch.cat([z[:, None], z[:, None] + _TINY * axes], 1)
        residual, variance = self._residuals(layout, points, z[:, None])
        weight = variance[:, :1].rsqrt()
        misfit = residual[:, :1] * weight
        by_mean = ((residual[:, :1] - residual[:, 1:]) * weight / _TINY).nan_to_num_(0, 0, 0)
        by_noise = ((variance[:, 1:] / variance[:, :1] - 1) / _TINY).nan_to_num_(0, 0, 0)
        gradient = (by_mean @ misfit.mT + by_noise @ (misfit.square() - 1).mT / 2)[..., 0]
        metric = by_mean @ by_mean.mT + by_noise @ by_noise.mT / 2
        return gradient + slope, metric + bend.diag_embed(), _Linear(misfit, by_mean, weight)

    def _differences(
        self, layout: Layout, z: Tensor, height: Tensor, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A gradient [B, D] and precision [B, D, D], from differences as wide as `precision`'s."""
        size, factor = layout.size, cholesky(precision)
        axes = torch.eye(size, dtype=z.dtype, device=z.device)
        first, second = torch.tril_indices(size, size, -1, device=z.device)
        probes = _PROBE * torch.cat([axes, axes[first] + axes[second]])
        offsets = torch.linalg.solve_triangular(factor.mT, probes.T, upper=True).mT.nan_to_num(
            0, 0, 0
        )
        found = self.heights(layout, z[:, None] + torch.cat([offsets, -offsets], 1))
        up, down = (found - height[:, None]).nan_to_num(neginf=-_CLIFF).chunk(2, 1)
        bends = -(up + down) / _PROBE**2
        matrix = bends[:, :size].diag_embed()
        matrix[:, first, second] = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
        values, vectors = torch.linalg.eigh(matrix)
        root = factor @ vectors * values.abs().clamp(min=_GROWTH**-2).sqrt()[:, None]
        gradient = factor @ ((up - down)[:, :size, None] / (2 * _PROBE))
        return gradient[..., 0], root @ root.mT + _FLOOR * axes
