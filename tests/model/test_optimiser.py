"""The batched Levenberg-Marquardt loop, on fits whose answers are known."""

import math
import time

import pytest
import torch

from samsara_torch.model.deadline import until
from samsara_torch.model.optimiser import Problem, Quadratic, maximise

X = torch.linspace(0, 3, 40, dtype=torch.float64)
TRUTH = torch.tensor([[50.0, 1.0], [200.0, 0.3], [80.0, 4.0]], dtype=torch.float64)


def decay(points):
    return points[..., :1] * (-points[..., 1:] * X).exp()


class Decays(Problem):
    """Each row has its own data, and a rate that may not exceed `fastest`."""

    tolerance = 1e-12

    def __init__(self, fastest=math.inf):
        self.data, self.fastest, self.linearised = decay(TRUTH), fastest, []

    def objective(self, rows, points):
        value = -(self.data[rows, None] - decay(points)).square().sum(2) / 2
        return value.where(points[..., 1] <= self.fastest, math.nan)

    def linearise(self, rows, points, value):
        self.linearised.append(rows.tolist())
        model = decay(points)
        jacobian = torch.stack([model / points[:, :1], -X * model], 1)
        gradient = (jacobian @ (self.data[rows] - model)[..., None])[..., 0]
        return Quadratic(gradient, jacobian @ jacobian.mT)


def test_each_row_reaches_its_own_peak_and_drops_out_there():
    start, problem = torch.cat([TRUTH[:1], TRUTH.new_tensor([[1, 5], [500, 0.1]])]), Decays()
    given = start.clone()
    points, value = maximise(problem, start, 100)
    torch.testing.assert_close(points, TRUTH, rtol=1e-6, atol=0)
    assert value.min() > -1e-10 and start.equal(given)
    assert problem.linearised[:2] == [[0, 1, 2], [1, 2]] and len(problem.linearised) < 100


def test_a_forbidden_point_is_never_taken_and_a_forbidden_start_is_left():
    start, problem = TRUTH.new_tensor([[10, 1.5], [10, 3], [10, 1.5]]), Decays(fastest=2)
    points, value = maximise(problem, start, 100)
    torch.testing.assert_close(points[0], TRUTH[0], rtol=1e-6, atol=0)
    assert points[1].equal(start[1]) and value[1] == -math.inf
    assert points[2, 1] <= 2 and value[2] > problem.objective(torch.arange(3), start[:, None])[2]


@pytest.mark.parametrize("iterations, deadline", [(0, math.inf), (100, -1)])
def test_without_iterations_or_time_the_start_is_returned(iterations, deadline):
    with until(time.monotonic() + deadline):
        points, value = maximise(Decays(), 2 * TRUTH, iterations)
    assert points.equal(2 * TRUTH) and value.isfinite().all()
