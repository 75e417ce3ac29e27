"""A Gaussian mixture with what its points' codes, rounding, outliers and columns call for."""

from collections.abc import Callable, Sequence

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.families.mixtures import screening
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.noise import SHARE, NoisyMixture
from samsara_torch.families.mixtures.points import listed
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.model import Model

_FEW_COLUMNS = 4
"""Up to here the paper's prior is kept. Its scale costs a component 50 nats, and 1,200 in 20."""


def robust_mixture(
    mix: Callable[..., MixtureSpecies],
    points: np.ndarray,
    labels: Sequence[str],
    notes: Sequence[str] = (),
) -> Model:
    """The model of `+experiment=gmm`, which allows for untidy data.

    Args:
        mix: Makes the species "mix" from the points that may set a scale. In over four columns it
            also gets the columns' rounding, as `steps`, for `within_clusters`.
        points: The data, [n, M].
        labels: The names of the columns.
        notes: For the report. What was found in the data is added to them.

    Returns:
        The model.
    """
    notes = list(notes)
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
