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
)
from samsara_torch.errors import DataError
from samsara_torch.families.mixtures import screening
from samsara_torch.families.mixtures.noise import SHARE, NoisyMixture
from samsara_torch.families.mixtures.points import listed
from samsara_torch.families.mixtures.within import within_clusters
from samsara_torch.models import measurements

# The paper's three components.
WEIGHTS = (0.1, 0.6, 0.3)
MEANS = (2.0, 3.0, 0.0)
SIGMAS = (0.05, 1.0, 0.4)
_KAPPA = 0.2
"""The paper's."""
_FEW_COLUMNS = 4
"""Up to here the paper's prior is kept. Its scale costs a component 50 nats, and 1,200 in 20."""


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
            return _robust(mix, points, labels, notes)
    likelihood = GaussianMixture("mix", points, tuple(labels))
    return Model(mix(points), likelihood, about={"notes": notes or None})


def _robust(
    mix: Callable[..., MixtureSpecies], points: np.ndarray, labels: list[str], notes: list[str]
) -> Model:
    """The mixture of `points` [n, M], with what their codes, rounding and outliers call for."""
    coded = np.column_stack([screening.codes(column) for column in points.T])
    if (gone := coded.any(1)).any():
        notes.append(
            f"Left out {gone.sum()} of {len(points)} rows for values that are taken to stand for "
            f"missing data: {listed(points[coded])}. model.robust=false keeps them."
        )
        if len(points := points[~gone]) <= len(labels):
            raise DataError(f"{notes[-1]} Too few remain; choose columns with data.columns.")
    steps = np.array([screening.rounding_step(column) for column in points.T])
    notes += [
        f"{label!r} is taken as rounded to {step:.3g}, which adds about {step**2 / 6:.2g} to each "
        "component's variance."
        for label, step in zip(labels, steps, strict=True)
        if step
    ]
    likelihood = GaussianMixture("mix", points, tuple(labels), steps)
    suspects = screening.suspects(screening.dequantised(points, steps))
    if suspects.any() and np.ptp(points[~suspects], axis=0).all():  # the rest must set a scale
        likelihood, points = NoisyMixture(likelihood, suspects), points[~suspects]
        notes.append(
            f"{suspects.sum()} of {len(suspects)} points lie apart and do not scale the prior. Any "
            f"point may be an outlier, with the probability {SHARE}; the weights share the rest."
        )
    if many := len(labels) > _FEW_COLUMNS:
        notes.append("The prior is fitted to the spread within the clusters of a rough partition.")
    species = mix(points, steps=steps) if many else mix(points)
    return Model(species, likelihood, about={"notes": notes or None})
