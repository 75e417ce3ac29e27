"""Least-squares fits of individuals, and the Gaussian approximation about a fit.

Shapes: R rows, K individuals, P parameters, W whitened numbers.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.optimiser import Problem, Quadratic, maximise
from samsara_torch.native import threads

T = TypeVar("T")

_JACOBIAN_NUMBERS = 2**20
"""That one thread holds at a time: 8 MiB, which a processor's cache can keep."""
_FIRST_ROWS = 8
"""Enough to check a newly traced template on, and cheap beside a chunk."""


class ChartProblem(Problem):
    """Its points are individuals [K, P], which take steps in a `chart` and stay within bounds."""

    tolerance = 0.3
    """Sampling wanders by more than this."""

    def __init__(self, chart: SignalChart) -> None:
        self.chart = chart

    def quadratic(self, points: Tensor, jacobian: Tensor, misfit: Tensor) -> Quadratic:
        """Gauss and Newton's, from a `jacobian` [R, K, P, W] by the parameters, which is used up.

        Steps are in widths of the prior, and a Gaussian of that width keeps them short.
        """
        chart = self.chart
        jacobian, (low, high) = chart.in_spreads(points, jacobian), chart.species.limits
        push = torch.bmm(misfit[:, None], jacobian.flatten(1, 2).mT).view_as(points)
        pinned = ((points <= low) & (push < 0)) | ((points >= high) & (push > 0))
        free = (~pinned | chart.coordinates.periodic).flatten(1)
        flat = jacobian.flatten(1, 2)
        metric = (flat @ flat.mT) * (free[:, None] & free[..., None])
        return Quadratic(
            push.flatten(1) * free, metric + torch.ones_like(flat[..., 0]).diag_embed()
        )

    def moved(self, points: Tensor, steps: Tensor) -> Tensor:
        chart = self.chart
        u = chart.forward(points) + steps.unflatten(2, points.shape[2:]) * chart.spread
        return chart.inverse(u).clamp(*chart.species.limits)


class _Groups(ChartProblem):
    """In each row of a `frame`, the individuals that are `alive` [R, K] are to fit its residual."""

    def __init__(self, chart: SignalChart, frame: Frame, alive: Tensor) -> None:
        super().__init__(chart)
        self.frame, self.alive = frame, alive

    def objective(self, rows: Tensor, points: Tensor) -> Tensor:
        frame, values, alive = self.frame.rows(rows), points[:, 0], self.alive[rows]
        allowed = self.chart.species.supports(values, frame.shared) & frame.holds(values)
        values = values.where(allowed[..., None], self.chart.species.example)
        signal = frame.templates(values, alive & allowed).sum(1)
        gain = torch.linalg.vecdot(signal, frame.residual - signal / 2)
        return gain.where((allowed | ~alive).all(1), -math.inf)[:, None]

    def linearise(self, rows: Tensor, points: Tensor, value: Tensor) -> Quadratic:
        frame = self.frame.rows(rows)
        each, jacobian = frame.linearised(points, self.alive[rows])
        return self.quadratic(points, jacobian, frame.residual - each.sum(1))


def fit(
    chart: SignalChart, frame: Frame, values: Tensor, alive: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """The `values` [R, K, P] fitted to each row's residual, and their gains [R] in log-likelihood.

    Only those that are `alive` [R, K] take part. A row that starts outside the prior has -inf.
    """

    def some(rows: Tensor) -> tuple[Tensor, Tensor]:
        return maximise(_Groups(chart, frame.rows(rows), alive[rows]), values[rows], iterations)

    parts = _in_chunks(some, frame, values)
    fitted, gain = (torch.cat(x) for x in zip(*parts, strict=True))
    return fitted.where(alive[..., None], values), gain


def fisher(chart: SignalChart, frame: Frame, values: Tensor) -> Tensor:
    """The Fisher matrices [R, P, P] of one individual `values` [R, P] a row, in prior widths."""

    def some(rows: Tensor) -> Tensor:
        own = values[rows, None]
        jacobian = frame.rows(rows).linearised(own, rows[:, None] >= 0)[1]
        jacobian = chart.in_spreads(own, jacobian)[:, 0]
        return jacobian @ jacobian.mT

    return torch.cat(_in_chunks(some, frame, values)).nan_to_num(0, 0, 0)


def laplace(chart: SignalChart, frame: Frame, values: Tensor) -> tuple[Tensor, Tensor]:
    """Laplace's approximation about each of `values` [R, P], if it were alone in its row.

    Returns the covariance [R, P, P] in the chart, and the log [R] of the prior's mass under it.
    """
    metric = fisher(chart, frame, values) + torch.ones_like(values).diag_embed()
    factor = cholesky(metric).nan_to_num(1.0)
    volume = (chart.log_stretch(values) + (math.sqrt(2 * math.pi) * chart.spread).log()).sum(1)
    prior = chart.species.prior.log_prob(values[:, None], frame.shared)[:, 0]
    covariance = torch.cholesky_inverse(factor) * chart.spread * chart.spread[:, None]
    return covariance, prior + volume - half_log_det(factor)


def _in_chunks(work: Callable[[Tensor], T], frame: Frame, values: Tensor) -> list[T]:
    """`work` on the rows of `values`, some at a time."""
    size = max(1, _JACOBIAN_NUMBERS // (math.prod(values.shape[1:]) * frame.residual.shape[1]))
    chunks = torch.arange(len(values), device=values.device).split(size)
    if (safe := frame.term.formula.fusable) and len(chunks) > 1:
        # A first call decides whether the template is compiled, so no race may choose its rows.
        rows = chunks[0][:_FIRST_ROWS]
        first = values[rows].reshape(len(rows), -1, values.shape[-1])
        frame.rows(rows).linearised(first, first[..., 0].isfinite())
    return threads.each(work, chunks, safe)
