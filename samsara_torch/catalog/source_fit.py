"""The model behind the catalogue: sources that occur at most once per draw, over Poisson clutter.

The individuals of all draws are `Pooled`. A source is a `Fit`: an inclusion
probability and a Gaussian with heavy tails (a Student t), so that a skewed or curved posterior
keeps its outlying draws and a stray individual cannot inflate its width.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

UNLABELLED = -1
DEGREES_OF_FREEDOM = 8.0
"""Of a source's Student t: tails heavy enough for a skewed posterior."""
# A source sees nothing beyond this many widths, which keeps its cost independent of the others.
REACH = 12.0
# Finite odds let a source that has always been present be absent from a draw.
MAX_PROBABILITY = 0.999
# Quantiles that bound the clutter's bins: too coarse to follow a peak, and finer at the ends so
# that empty range beyond the clutter does not dilute them.
CLUTTER_CUTS = (0.002, 0.02, 0.06, *np.linspace(0.14, 0.86, 9), 0.94, 0.98, 0.998)


@dataclass(frozen=True)
class Fit:
    """One source: `mean` [P], marginal `width` [P], and `whiten` [P, P] for offsets."""

    probability: float
    mean: Floats
    width: Floats
    whiten: Floats
    log_peak: float

    def log_odds(self, distance2: Floats) -> Floats:
        """Log of inclusion odds times density, at squared whitened distances [n]."""
        p = min(self.probability, MAX_PROBABILITY)
        power = 0.5 * (DEGREES_OF_FREEDOM + len(self.mean))
        falloff = power * np.log1p(distance2 / DEGREES_OF_FREEDOM)
        return math.log(p / (1 - p)) + self.log_peak - falloff


class Pooled:
    """The individuals of all draws.

    `points` [N, P] span a range of 1 on each axis, and lie in [0, 1] on the `periodic` [P] ones.
    `draw` [N] is ascending and indexes `weights` [draws], which are positive and sum to 1.
    """

    def __init__(self, points: Floats, draw: Ints, weights: Floats, periodic: Bools) -> None:
        self.points = points
        self.draw = draw
        self.weights = weights
        self.periodic = np.flatnonzero(periodic)
        self.mass = weights[draw]
        self.dim = points.shape[1]
        self.effective_draws = 1.0 / float(weights @ weights)
        # Fewer members than this say nothing about a covariance; very short runs get what they can.
        self.min_members = min(2 * self.dim + 4, math.ceil(0.6 * len(weights)))
        # An individual that outlives a draw unchanged recurs in the next, under the same identity.
        ranked = np.lexsort(points.T)
        self.identity = np.zeros(len(points), dtype=np.intp)
        self.identity[ranked[1:]] = np.cumsum(np.diff(points[ranked], axis=0).any(axis=1))
        self.order = np.argsort(points.T, axis=1, kind="stable")
        self.sorted = np.take_along_axis(np.ascontiguousarray(points.T), self.order, axis=1)

    def offsets(self, index: Ints, centre: Floats) -> Floats:
        """Shortest displacements [n, P] of the individuals `index` [n] from `centre` [P]."""
        offsets = self.points.take(index, axis=0) - centre
        for axis in self.periodic:
            offsets[:, axis] -= np.rint(offsets[:, axis])
        return offsets

    def per_draw(self, index: Ints, amounts: Floats | None = None) -> Floats:
        """Sum [draws] of `amounts` [n] over the individuals `index` [n]; by default their count."""
        total = np.bincount(self.draw[index], amounts, minlength=len(self.weights))
        return total.astype(np.float64, copy=False)

    def near(self, fit: Fit, allowed: Bools | None = None) -> tuple[Ints, Floats]:
        """Individuals [n] within reach of `fit` and `allowed` [N], and their squared distances."""
        # Only the slab along the most selective axis is examined.
        slab = self.order[0]
        for axis in range(self.dim):
            low = fit.mean[axis] - REACH * fit.width[axis]
            high = fit.mean[axis] + REACH * fit.width[axis]
            wraps = (low < 0 or high >= 1) and axis in self.periodic
            if wraps and high - low >= 1:
                continue
            start, stop = self.sorted[axis].searchsorted(
                (low % 1, high % 1) if wraps else (low, high)
            )
            order = self.order[axis]
            if (stop - start + wraps * len(order)) < len(slab):
                slab = np.concatenate([order[start:], order[:stop]]) if wraps else order[start:stop]
        if allowed is not None:
            slab = slab[allowed[slab]]
        white = self.offsets(slab, fit.mean) @ fit.whiten
        distance2 = np.einsum("np,np->n", white, white)
        inside = distance2 < REACH**2
        return slab[inside], distance2[inside]

    def fit(self, index: Ints, mass: Floats, probability: float) -> Fit:
        """The weighted Gaussian fit to the individuals `index` [n] with `mass` [n]."""
        share = mass / mass.sum()
        # Offsets from a member keep their precision however narrow the source is.
        centre = self.points[index[share.argmax()]].copy()
        for axis in self.periodic:
            angle = 2 * np.pi * self.points[index, axis]
            centre[axis] = math.atan2(share @ np.sin(angle), share @ np.cos(angle)) / (2 * np.pi)
        offsets = self.offsets(index, centre)
        shift = share @ offsets
        offsets -= shift
        mean = centre + shift
        mean[self.periodic] %= 1.0
        covariance = (offsets.T * share) @ offsets
        floor = np.where(mean == 0, 1e-13, 1e-13 * np.abs(mean))
        floor[self.periodic] = 1e-13
        width = np.maximum(np.sqrt(covariance.diagonal()), np.maximum(floor, 1e-100))
        # Shrinking the correlations keeps a fit to few or repeated points invertible.
        shrink = min(1.0, (self.dim * float(share @ share)) ** 3 + 1e-10)
        correlation = (1 - shrink) * covariance / np.outer(width, width)
        np.fill_diagonal(correlation, 1.0)
        # A handful of points can be far narrower than their source by chance.
        width *= 1 + 30 * float(share @ share) ** 2
        factor = np.linalg.cholesky(correlation)
        log_peak = (
            math.lgamma(0.5 * (DEGREES_OF_FREEDOM + self.dim))
            - math.lgamma(0.5 * DEGREES_OF_FREEDOM)
            - 0.5 * self.dim * math.log(DEGREES_OF_FREEDOM * math.pi)
            - float(np.log(width * factor.diagonal()).sum())
        )
        return Fit(probability, mean, width, (np.linalg.inv(factor) / width).T, log_peak)


@dataclass(frozen=True)
class Clutter:
    """Individuals of no source: their mean number per draw, and log intensity [N] at each point."""

    rate: float
    log_intensity: Floats


def fit_clutter(pooled: Pooled, free: Bools, *, flat: bool = False) -> Clutter:
    """Fit a product of coarse histograms to the individuals `free` [N]."""
    rate = max(float(pooled.mass[free].sum()), 1e-3)
    log_intensity = np.full(len(free), math.log(rate))
    # Histograms of a sparse remainder would take the shape of the sources still in it.
    detail = 0.0 if flat else min((rate - 1) / 3, 0.95)
    for axis in range(pooled.dim if detail > 0 else 0):
        order, values = pooled.order[axis], pooled.sorted[axis]
        below = np.cumsum((pooled.mass * free)[order]) / rate
        cuts = values[below.searchsorted(CLUTTER_CUTS)]
        edges = np.unique(cuts)
        if len(edges) < 4:
            continue
        bins = edges.searchsorted(values, side="right")
        mass = np.bincount(bins, np.diff(below, prepend=0.0), len(edges) + 1)
        density = np.pad(mass[1:-1] / np.diff(edges), 1, mode="edge")[bins]
        # The outer bins carry on a little beyond the last cuts. Otherwise a sharp edge of the
        # clutter would stand out against nothing, and pass for a source.
        density[(values < 2 * edges[0] - edges[3]) | (values > 2 * edges[-1] - edges[-4])] = 0
        log_intensity[order] += np.log(detail * density + 1 - detail)
    return Clutter(rate, log_intensity)


@dataclass(frozen=True)
class Match:
    """A fit set against the individuals `index` [n] that it can reach.

    `membership` [n] is the chance that each is the source and not clutter. `gain` is the mean log
    likelihood ratio per draw of the source against clutter alone.
    """

    fit: Fit
    index: Ints
    distance2: Floats
    membership: Floats
    gain: float


def match(pooled: Pooled, fit: Fit, allowed: Bools, clutter: Clutter, *, new: bool) -> Match:
    """Weigh the individuals `allowed` [N]. A `new` source is still counted in `clutter`."""
    index, distance2 = pooled.near(fit, allowed)
    p = min(fit.probability, MAX_PROBABILITY)
    left = max(1 - p / clutter.rate, 1e-3) if new else 1.0
    log_ratio = fit.log_odds(distance2) - clutter.log_intensity[index] - math.log(left)
    ratio = np.exp(np.minimum(log_ratio, 600.0))
    total = 1 + pooled.per_draw(index, ratio)
    gain = float(pooled.weights @ np.log(total)) + math.log(1 - p)
    gain += clutter.rate * (math.log(left) + 1 - left)
    return Match(fit, index, distance2, ratio / total[pooled.draw[index]], gain)


def refit(pooled: Pooled, matched: Match) -> Fit | None:
    """One step of expectation-maximisation, or None if too few members are left.

    Fractional membership matters here. Fitting only the best individual of each draw would pick
    the clutter nearest the centre, and so make a compact, ever-present source out of nothing.
    """
    if matched.membership.sum() < 0.5 * pooled.min_members:
        return None
    keep = matched.membership > 1e-3
    index = matched.index[keep]
    mass = pooled.mass[index] * matched.membership[keep]
    if mass.sum() < 1e-6:
        return None
    return pooled.fit(index, mass / (DEGREES_OF_FREEDOM + matched.distance2[keep]), mass.sum())
