"""Find new sources among unlabelled individuals, and tell them from clutter.

A label can be filled in every draw from clutter alone, so a high inclusion rate proves nothing.
What marks a source is that it comes alone: clutter dense enough to occupy a region in 90% of the
draws puts a second individual there in three quarters of those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from samsara_torch.catalog.source_fit import (
    Bools,
    Clutter,
    Fit,
    Floats,
    Ints,
    Match,
    Pooled,
    fit_clutter,
    match,
    refit,
)

MIN_PROBABILITY = 0.02
"""An entry with a smaller inclusion probability has too few draws to tell it from clutter."""
# Individuals per draw in a seed. Large seeds go first, so that a source is found in one piece.
SEED_MASSES = (0.8, 0.3, 0.1, 0.03)
MAX_STEPS = 25
"""Of expectation-maximisation, in growing one source from its seed."""
MAX_FAILURES = 4
"""Seeds in a row that may prove to be clutter. The seeds are ranked, so later ones would too."""
# A fit is no peak if its widths, as shares of their ranges, have a geometric mean above this.
BROAD = 0.08
# A parameter known to within this share of its range identifies a source.
LOCALISED = 0.01


@dataclass(frozen=True)
class Occupancy:
    """Statistics of the number of individuals per draw in the region that holds 95% of a source.

    `index` [n] lists them by draw; `crowding` is the chance of a second one, given a first.
    """

    index: Ints
    mean: float
    variance: float
    occupied: float
    crowding: float


def occupancy(pooled: Pooled, matched: Match) -> Occupancy:
    """Count the individuals around a fit, whether or not they are its members."""
    order = np.argsort(matched.distance2)
    held = np.cumsum((pooled.mass[matched.index] * matched.membership)[order])
    radius2 = matched.distance2[order[held.searchsorted(0.95 * held[-1])]]
    index = np.sort(matched.index[matched.distance2 <= radius2])
    count = pooled.per_draw(index)
    mean = float(pooled.weights @ count)
    occupied = float(pooled.weights @ (count > 0))
    crowding = float(pooled.weights @ (count > 1)) / occupied
    return Occupancy(index, mean, float(pooled.weights @ (count - mean) ** 2), occupied, crowding)


def _is_broad(fit: Fit) -> bool:
    return bool(np.log(fit.width).mean() > math.log(BROAD))


def is_source(pooled: Pooled, matched: Match, *, new: bool) -> bool:
    """Whether a fit describes a source and not a clump of clutter."""
    fit = matched.fit
    if fit.probability < MIN_PROBABILITY or not matched.membership.any():
        return False
    seen = occupancy(pooled, matched)
    if 0.7 < seen.mean < 4.5 and seen.variance < 0.2:
        # A nearly constant count: one persistent source, or a few that overlap.
        return True
    # Repeats of one individual are one piece of evidence, however tight a clump they make.
    members = matched.index[matched.membership > 0.5]
    distinct = len(np.unique(pooled.identity[members]))
    if distinct < pooled.min_members:
        return fit.probability > 0.2 and seen.crowding < 0.02
    independent_draws = pooled.effective_draws * distinct / len(members)
    if _is_broad(fit):
        # Sparse Poisson clutter has a crowding of half its occupancy.
        return seen.crowding < 0.25 * seen.occupied
    if fit.probability > 0.5 and seen.mean < 4.5:
        # A source with company: the count varies less, or is 0 less often, than a Poisson count.
        noise = seen.mean * math.sqrt(2 / independent_draws)
        if seen.mean - seen.variance > max(0.5, 4 * noise):
            return True
        empty = math.exp(-seen.mean)
        if 1 - seen.occupied < 0.5 * empty and empty * independent_draws > 50:
            return True
    if seen.crowding > 0.5 or fit.probability < 0.2 * seen.mean:
        return False
    # A peak must stand out, by more than its free parameters would gain on a chance clump.
    chance = (10 + (pooled.dim + 1) * (pooled.dim + 2)) / independent_draws
    return not new or matched.gain > max(0.5 * fit.probability, chance)


def _seeds(pooled: Pooled, free: Bools, mass: float) -> list[Ints]:
    """Runs of `mass` individuals per draw that are dense along one axis, sharpest first.

    Comparing a run's extent with that of its neighbours needs no scale, and finds a source that
    is narrow in one parameter only, which a search for near neighbours would miss.
    """
    scored: list[tuple[float, Ints]] = []
    for order, values in zip(pooled.order, pooled.sorted, strict=True):
        keep = free[order]
        order, values = order[keep], values[keep]
        above = np.cumsum(pooled.mass[order])
        below = above - pooled.mass[order]
        last = np.maximum(
            above.searchsorted(below + mass), np.arange(len(order)) + pooled.min_members - 1
        )
        last = last[last < len(order)]
        if not len(last):
            continue
        extent = values[last] - values[: len(last)]
        # The tightest run among those that start in each stretch of `mass`.
        bounds = np.flatnonzero(np.diff(below[: len(last)] // mass, prepend=-1, append=np.inf))
        first = np.array(
            [a + extent[a:b].argmin() for a, b in zip(bounds, bounds[1:], strict=False)]
        )
        last, extent = last[first], extent[first]
        size = last - first + 1
        padded = np.concatenate([[values[0] - 1], values, [values[-1] + 1]])
        left = values[first] - padded[np.maximum(first - 2 * size + 1, 0)]
        right = padded[np.minimum(last + 2 * size + 1, len(order) + 1)] - values[last]
        contrast = np.log(np.minimum(left, right) / 2 + 1e-300) - np.log(extent + 1e-300)
        # Persistent sources can lie shoulder to shoulder, so the largest seeds need no contrast.
        wanted = (contrast > 4.5 / np.sqrt(size)) | (mass == SEED_MASSES[0])
        scored += [(contrast[i], order[first[i] : last[i] + 1]) for i in np.flatnonzero(wanted)]
    return [index for _, index in sorted(scored, key=lambda seed: -seed[0])]


def _grow(pooled: Pooled, seed: Ints, free: Bools, clutter: Clutter) -> Match | None:
    """Fit one source to the individuals `free` [N], starting from those in `seed` [n]."""
    mass = pooled.mass[seed]
    fit: Fit | None = pooled.fit(seed, mass, min(float(mass.sum()), 0.95))
    matched, gain = None, -math.inf
    for step in range(MAX_STEPS):
        if fit is None:
            return None
        matched = match(pooled, fit, free, clutter, new=True)
        hopeless = step >= 3 and matched.gain - gain < 0.05 and _is_broad(fit)
        if hopeless or abs(matched.gain - gain) < 0.01 * fit.probability:
            break
        gain = matched.gain
        fit = refit(pooled, matched)
    return matched


def _best_cut(values: Floats, mass: Floats) -> tuple[float, Bools]:
    """The two-way cut of `values` [n]: the share of variance it explains, and its lower side."""
    order = np.argsort(values)
    share = mass[order] / mass.sum()
    centred = values[order] - share @ values[order]
    below = np.cumsum(share)[:-1]
    between = np.cumsum(share * centred)[:-1] ** 2 / np.maximum(below * (1 - below), 1e-12)
    best = between.argmax()
    return between[best] / (share @ centred**2 + 1e-300), values <= values[order[best]]


def _cut_between_neighbours(pooled: Pooled, fit: Fit, seen: Occupancy) -> Bools | None:
    """One side [n] of a cut through `seen.index` between sources that occur together."""
    index = seen.index
    offsets = pooled.offsets(index, fit.mean)
    white = offsets @ fit.whiten
    # Individuals of the same draw differ most along the line that joins their sources.
    gaps = np.diff(white, axis=0)[np.diff(pooled.draw[index]) == 0]
    joining = white @ np.linalg.eigh(gaps.T @ gaps)[1][:, -1]
    cuts = [_best_cut(values, pooled.mass[index]) for values in (joining, *offsets.T)]
    explained, lower = max(cuts, key=lambda cut: cut[0])
    # A cut explains 64% of a Gaussian's variance and 75% of a flat density's.
    if explained < 0.8:
        if seen.mean < 1.3 or seen.variance > min(0.3 * seen.mean, 0.6):
            return None
        lower = cuts[0][1]
    one, other = pooled.per_draw(index[lower]) > 0, pooled.per_draw(index[~lower]) > 0
    # Sides that exclude each other may be two modes of one source.
    independent = (pooled.weights @ one) * (pooled.weights @ other)
    return lower if pooled.weights @ (one & other) > 0.4 * independent else None


def _cut_at_void(pooled: Pooled, fit: Fit, index: Ints) -> Bools | None:
    """One side [n] of an empty stretch that parts the individuals `index` [n] on some axis."""
    spare = 2 * pooled.min_members
    if len(index) <= 4 * spare:
        return None
    for values, width in zip(pooled.offsets(index, fit.mean).T, fit.width, strict=True):
        inner = np.sort(values)[spare:-spare]
        widest = np.diff(inner).argmax()
        if inner[widest + 1] - inner[widest] > 0.5 * width:
            return values <= inner[widest]
    return None


def _one_of_several(pooled: Pooled, matched: Match) -> Ints | None:
    """If a fit covers several sources, the individuals [n] on the heavier side of a cut."""
    if not matched.membership.any():
        return None
    fit, seen = matched.fit, occupancy(pooled, matched)
    side = _cut_between_neighbours(pooled, fit, seen) if seen.crowding > 0.02 else None
    if side is None and fit.width.min() > LOCALISED:
        # Clumps that have no parameter in common are distinct even if they never occur together.
        side = _cut_at_void(pooled, fit, seen.index)
    if side is None:
        return None
    mass = pooled.mass[seen.index]
    return seen.index[side if 2 * mass[side].sum() > mass.sum() else ~side]


def _isolate(pooled: Pooled, seed: Ints, free: Bools, clutter: Clutter) -> Match | None:
    """Grow `seed` [n] into a source, halving it while it covers several. None if it is clutter."""
    matched = _grow(pooled, seed, free, clutter)
    while matched is not None and (side := _one_of_several(pooled, matched)) is not None:
        allowed = np.zeros_like(free)
        allowed[side] = True
        matched = _grow(pooled, side, allowed, clutter)
    if matched is None:
        return None
    # Judged among all free individuals: a cut must not hide the crowd around a piece of clutter.
    judged = match(pooled, matched.fit, free, clutter, new=True)
    return matched if is_source(pooled, judged, new=True) else None


def _claim(pooled: Pooled, matched: Match) -> Ints:
    """The nearest individual of each draw in which the source is more likely present than not."""
    index = matched.index[np.argsort(matched.distance2, kind="stable")]
    draws, first = np.unique(pooled.draw[index], return_index=True)
    return index[first[pooled.per_draw(matched.index, matched.membership)[draws] > 0.5]]


def find_sources(pooled: Pooled, free: Bools) -> list[Fit]:
    """Sources among the individuals `free` [N], taken one at a time."""
    free = free.copy()
    fits: list[Fit] = []

    def attempt(seed: Ints, clutter: Clutter) -> bool:
        matched = _isolate(pooled, seed, free, clutter)
        if matched is None or not len(members := _claim(pooled, matched)):
            return False
        fits.append(matched.fit)
        free[members] = False
        return True

    for mass in SEED_MASSES:
        clutter = fit_clutter(pooled, free, flat=mass == SEED_MASSES[0] and bool(free.all()))
        failures = 0
        for seed in _seeds(pooled, free, mass):
            if free[seed].mean() > 0.75:
                failures = 0 if attempt(seed[free[seed]], clutter) else failures + 1
            if failures > MAX_FAILURES + len(fits) // 20:
                break
        if mass == SEED_MASSES[0] and MIN_PROBABILITY < pooled.mass[free].sum() < 4.5:
            # A source as wide as the prior is dense nowhere: it is what the others leave over.
            attempt(np.flatnonzero(free), fit_clutter(pooled, free, flat=True))
    return fits
