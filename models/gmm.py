"""A Gaussian mixture with an unknown number of components, in any dimension."""

from collections.abc import Callable

import numpy as np

from samsara_torch import (
    CountPrior,
    GaussianMixture,
    MixtureSpecies,
    Model,
    NormalInverseWishart,
    Table,
    robust_mixture,
    within_clusters,
)
from samsara_torch.models import measurements

# The paper's three components.
WEIGHTS = (0.1, 0.6, 0.3)
MEANS = (2.0, 3.0, 0.0)
SIGMAS = (0.05, 1.0, 0.4)
_KAPPA = 0.2
"""The paper's."""


def simulate(size: int = 1000, seed: int = 0) -> np.ndarray:
    """Points from the paper's mixture."""
    random = np.random.default_rng(seed)
    labels = random.choice(len(WEIGHTS), size, p=WEIGHTS)
    return random.normal(np.take(MEANS, labels), np.take(SIGMAS, labels))


def components(
    points: np.ndarray,
    count: CountPrior,
    concentration: float | str = 1.0,
    kappa: float | None = None,
    nu: float | None = None,
    steps: np.ndarray | None = None,
) -> MixtureSpecies:
    """With the paper's prior; or, given the columns' rounding `steps`, one fitted to clusters."""
    if steps is None:
        prior = NormalInverseWishart.from_data(points, _KAPPA if kappa is None else kappa, nu)
    else:
        prior = within_clusters(points, steps, kappa, nu)
    return MixtureSpecies("mix", prior, count, concentration)


def build(
    mix: Callable[..., MixtureSpecies], data: Table | None = None, robust: bool = False
) -> Model:
    points, labels, notes = simulate(), ["x"], None
    if data is not None:
        data, notes = measurements.complete(data, data.names)
        points, labels = data.values, list(data.names)
        if robust:
            return robust_mixture(mix, points, labels, notes)
    likelihood = GaussianMixture("mix", points, tuple(labels))
    return Model(mix(points), likelihood, about={"notes": notes or None})
