"""The paper's analytic target: a Poisson number of points from a mixture of three Gaussians."""

import math

import torch
from torch import Tensor

from samsara_torch import IndependentLikelihood, Model, Species

# The paper's target: a mixture of three Gaussians in the plane.
WEIGHTS = (8 / 18, 4 / 18, 6 / 18)
MEANS = ((-3.0, 0.0), (-1.5, -3.0), (0.0, 1.0))
COVARIANCES = (((0.2, 0.0), (0.0, 0.2)), ((1.3, 0.0), (0.0, 0.01)), ((1.0, 0.5), (0.5, 1.0)))


def log_density(theta_1: Tensor, theta_2: Tensor) -> Tensor:
    terms = []
    for weight, (m1, m2), ((a, b), (_, d)) in zip(WEIGHTS, MEANS, COVARIANCES, strict=True):
        x, y, det = theta_1 - m1, theta_2 - m2, a * d - b * b
        level = math.log(weight / (2 * math.pi * math.sqrt(det)))
        terms.append(level + x * (x * (-d / 2 / det) + y * (b / det)) - y * y * (a / 2 / det))
    return torch.stack(terms).logsumexp(0)


def build(point: Species) -> Model:
    """The mixture's density takes the place of the uniform prior inside the prior's box."""
    log_volume = sum(math.log(high - low) for low, high in point.prior.bounds)

    def term(theta_1: Tensor, theta_2: Tensor) -> Tensor:
        return log_density(theta_1, theta_2) + log_volume

    return Model(point, IndependentLikelihood({point.name: term}))
