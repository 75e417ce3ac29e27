"""Levenberg-Marquardt maximisation of many independent problems at once.

A `Problem` says what is maximised and a `Damping` how cautious the steps are. Rows drop out as they
finish, so later iterations cost only as much as the rows that still need them.

Shapes: B rows in all, R of them unfinished, D free coordinates, n trial steps per row. A point may
have any shape, written `...`, since only `Problem.moved` interprets it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.deadline import overdue
from samsara_torch.model.society import select

_AFTER_SUCCESS = 0.1
"""The factor on the damping after a step that improved the objective."""
_AFTER_FAILURE = 30.0
"""The factor after one that did not. It is the larger change, so that few steps are wasted."""
_LEAST_AFTER_FAILURE = 1e-5
"""After many successes the damping is tiny, and would take several failures to matter again."""
_HOPELESS = 1e4
"""A row gives up once its damping is beyond this, where steps are too short to help."""


@dataclass
class Quadratic:
    """Near a point, objective(point + s) = objective(point) + gradient s - s metric s / 2.

    The metric must be positive definite. A coordinate with no gradient, and no off-diagonal
    entries in the metric, stays where it is.
    """

    gradient: Tensor  # [R, D]
    metric: Tensor  # [R, D, D]
    correction: Callable[[Tensor], Tensor] | None = None
    """Given trial points [R, n, ...], what to add to the gradient [R, n, D] for the part of their
    residual that the linear model missed. Solving again bends the step along a curved valley."""


class Progress(NamedTuple):
    """What one iteration did to the unfinished rows. Each is [R]."""

    rows: Tensor
    value: Tensor  # the objective now
    gain: Tensor  # of the best trial step; not positive if it was refused
    predicted: Tensor  # the gain that the quadratic model promised for that step


class Problem(ABC):
    """What `maximise` needs to know. `rows` [R] says which of the B rows the points belong to."""

    tolerance = 0.05
    """A row has finished when a step promises to gain less than this."""

    @abstractmethod
    def objective(self, rows: Tensor, points: Tensor) -> Tensor:
        """The values [R, n] at `points` [R, n, ...]; -inf or NaN where a point is not allowed."""

    @abstractmethod
    def linearise(self, rows: Tensor, points: Tensor, value: Tensor) -> Quadratic:
        """The quadratic model about `points` [R, ...], whose objective is `value` [R]."""

    def moved(self, points: Tensor, steps: Tensor) -> Tensor:
        """`points` [R, 1, ...] after `steps` [R, n, D], as [R, n, ...]. Bounds are applied here."""
        return points + steps.unflatten(2, points.shape[2:])

    def unfinished(self, progress: Progress) -> Tensor:
        """Which rows [R] go on to another iteration."""
        return progress.predicted > self.tolerance


class Damping:
    """Marquardt's rule: one trial step, damped in proportion to the metric's diagonal.

    It keeps each row's damping, so one object serves one call of `maximise`.
    """

    def __init__(self, initial: float = 1e-3) -> None:
        self.initial = initial

    def begin(self, value: Tensor) -> None:
        """Start afresh, for rows whose objective is `value` [B]."""
        self.level = torch.full_like(value, self.initial)

    def ridges(self, iteration: int, rows: Tensor, metric: Tensor) -> Tensor:
        """What each trial step adds to the diagonal of `metric` [R, D, D], as [R, n, D]."""
        return (self.level[rows, None] * metric.diagonal(dim1=1, dim2=2))[:, None]

    def update(self, rows: Tensor, best: Tensor, improved: Tensor) -> Tensor:
        """Learn which trial was `best` [R] and whether it `improved` [R]; say which rows go on."""
        level = self.level[rows]
        raised = (level * _AFTER_FAILURE).clamp(min=_LEAST_AFTER_FAILURE)
        self.level[rows] = torch.where(improved, level * _AFTER_SUCCESS, raised)
        return self.level[rows] < _HOPELESS


def maximise(
    problem: Problem,
    start: Tensor,
    iterations: int,
    damping: Damping | None = None,
    corrections: int = 0,
) -> tuple[Tensor, Tensor]:
    """The best points [B, ...] reached from `start` [B, ...], and the objective [B] at them.

    No row ever gets worse, and one that starts at -inf stays there. The loop ends early at the
    run's deadline. Each step is solved again `corrections` times, if its `Quadratic` can correct.
    """
    points, rows = start.clone(), torch.arange(len(start), device=start.device)
    value = _objective(problem, rows, points[:, None])[:, 0]
    rows, damping = rows[value > -math.inf], damping or Damping()
    damping.begin(value)
    for iteration in range(iterations):
        if not len(rows) or overdue():
            break
        here = points[rows]
        quadratic = problem.linearise(rows, here, value[rows])
        ridges = damping.ridges(iteration, rows, quadratic.metric)
        trials, predicted = _trial_steps(problem, here, quadratic, ridges, corrections)
        found, best = _objective(problem, rows, trials).max(1)
        chosen = torch.arange(len(rows), device=rows.device), best
        gain = found - value[rows]
        points[rows] = select(gain > 0, trials[chosen], here)
        value[rows] = found.maximum(value[rows])
        hopeful = damping.update(rows, best, gain > 0)
        progress = Progress(rows, value[rows], gain, predicted[chosen])
        rows = rows[hopeful & problem.unfinished(progress)]
    return points, value


def _objective(problem: Problem, rows: Tensor, points: Tensor) -> Tensor:
    return problem.objective(rows, points).nan_to_num(-math.inf, -math.inf, -math.inf)


def _trial_steps(
    problem: Problem, here: Tensor, quadratic: Quadratic, ridges: Tensor, corrections: int
) -> tuple[Tensor, Tensor]:
    """The points [R, n, ...] that damped Newton steps reach, and their predicted gains [R, n]."""
    factor = cholesky(quadratic.metric[:, None] + ridges.diag_embed())
    gradient = quadratic.gradient[:, None].expand_as(ridges)

    def solved(right: Tensor) -> Tensor:
        return torch.cholesky_solve(right[..., None], factor)[..., 0].nan_to_num(0, 0, 0)

    steps = solved(gradient)
    trials = problem.moved(here[:, None], steps)
    if quadratic.correction is not None:
        for _ in range(corrections):
            trials = problem.moved(here[:, None], solved(gradient + quadratic.correction(trials)))
    return trials, torch.linalg.vecdot(gradient, steps) / 2
