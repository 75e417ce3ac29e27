"""Give each individual of each draw the label of a source, or none.

The method is that of PETRA (Johnson et al. 2025, arXiv 2502.14818): fit each source, solve an
assignment problem in each draw, and repeat. Here draws are weighted, individuals may stay
unlabelled, and the number of sources is found by a search. Nearby entries that rarely occur
together are then joined into one source.
"""

from __future__ import annotations

import numpy as np
import scipy

from samsara_torch.catalog.lone import lone_sources
from samsara_torch.catalog.source_fit import (
    UNLABELLED,
    Bools,
    Clutter,
    Fit,
    Floats,
    Ints,
    Pooled,
    fit_clutter,
    match,
    refit,
)
from samsara_torch.catalog.source_search import find_sources, is_source

_EDGES = 1000
"""Edges given to the assignment solver at a time, since its cost grows faster than their number."""
MAX_SEARCHES = 6
"""Rounds of looking for new sources among the unlabelled. It ends sooner once none is found."""
MAX_ALTERNATIONS = 12
"""Of assigning and refitting after each search. It ends sooner once the labels settle."""
MODE_DISTANCE = 8.0
"""Entries that exclude each other are one source if within this many widths on every axis."""


def relabel(points: Floats, draw: Ints, weights: Floats, periodic: Bools) -> Ints:
    """Labels [N] of the individuals `points` [N, P]: a source's number, or `UNLABELLED`.

    `draw` [N] is ascending and indexes the positive `weights` [draws]. Axes marked `periodic` [P]
    are in turns. No label occurs twice in a draw; some numbers may be unused.
    """
    if not len(points):
        return np.empty(0, dtype=np.intp)
    points = np.where(periodic, points % 1.0, points)
    span = np.ptp(points, axis=0)
    varies = span > 1e-14 * np.abs(points).max(axis=0)
    if not varies.any():
        # Identical individuals: source k stands for "there are more than k".
        return np.arange(len(draw)) - draw.searchsorted(draw)
    points = (points / np.where(periodic | ~varies, 1.0, span))[:, varies]
    periodic = periodic[varies]
    labels = lone_sources(points, draw, len(weights), periodic)
    if (rest := labels == UNLABELLED).any():
        found = _fitted(points[rest], draw[rest], weights, periodic)
        labels[rest] = np.where(found == UNLABELLED, UNLABELLED, found + labels.max() + 1)
    return labels


def _fitted(points: Floats, draw: Ints, weights: Floats, periodic: Bools) -> Ints:
    """`relabel`, for `points` in the units of `Pooled`."""
    # Slots mean nothing, so not even a tie may be broken by them.
    order = np.lexsort((*points.T, draw))
    pooled = Pooled(points[order], draw, _fitting_weights(weights), periodic)
    fits: list[Fit] = []
    labels = np.full(len(draw), UNLABELLED, dtype=np.intp)
    for _ in range(MAX_SEARCHES):
        found = find_sources(pooled, labels == UNLABELLED)
        if not found:
            break
        before = len(fits)
        fits, labels = _alternate(pooled, fits + found)
        if len(fits) <= before:
            break
    return _join_modes(pooled, fits, labels)[np.argsort(order)]


def _fitting_weights(weights: Floats) -> Floats:
    """Normalised weights [draws], flattened if a few draws hold too much to fit a width from."""
    weights = np.maximum(weights / weights.max(), 1e-100)
    while weights.sum() ** 2 / (weights @ weights) < min(50, len(weights) / 2):
        weights = np.sqrt(weights)
    return weights / weights.sum()


def _alternate(pooled: Pooled, fits: list[Fit]) -> tuple[list[Fit], Ints]:
    """Alternate assignment and fits until the labels [N] settle, dropping what proves clutter."""
    everyone = np.ones(len(pooled.draw), dtype=bool)
    labels = _assign(pooled, fits, fit_clutter(pooled, everyone, flat=True))
    for _ in range(MAX_ALTERNATIONS):
        allowed = labels == UNLABELLED
        clutter = fit_clutter(pooled, allowed)
        kept = []
        for number, members in enumerate(group_by_label(labels, len(fits))):
            allowed[members] = True
            matched = match(pooled, fits[number], allowed, clutter, new=False)
            allowed[members] = False
            fit = refit(pooled, matched)
            if fit is not None and is_source(pooled, matched, new=False):
                kept.append(fit)
        previous, labels = labels, _assign(pooled, kept, clutter)
        settled = len(kept) == len(fits)
        fits = kept
        if settled:
            moved = labels != previous
            change = np.bincount(np.maximum(labels, previous)[moved], pooled.mass[moved], 1)
            if change.max() < 0.005:
                break
    return fits, labels


def group_by_label(labels: Ints, count: int) -> list[Ints]:
    """For each of `count` sources, the ascending positions in `labels` [N] that carry it."""
    order = np.argsort(labels, kind="stable")
    bounds = labels[order].searchsorted(np.arange(count + 1))
    return [order[bounds[k] : bounds[k + 1]] for k in range(count)]


def _assign(pooled: Pooled, fits: list[Fit], clutter: Clutter) -> Ints:
    """The most probable labels [N], with each source used at most once per draw."""
    size = len(pooled.draw)
    labels = np.full(size, UNLABELLED, dtype=np.intp)
    if not fits:
        return labels
    edges = []
    for number, fit in enumerate(fits):
        index, distance2 = pooled.near(fit)
        gain = fit.log_odds(distance2) - clutter.log_intensity[index]
        index, gain = index[gain > 0], gain[gain > 0]
        best = np.zeros(len(pooled.weights))
        np.maximum.at(best, pooled.draw[index], gain)
        edges.append((index, np.full(len(index), number), gain, gain == best[pooled.draw[index]]))
    index, source, gain, favourite = (np.concatenate(part) for part in zip(*edges, strict=True))
    labels[index[favourite]] = source[favourite]

    # Giving every source its favourite is optimal unless two want the same individual or one has
    # two favourites. Only the groups of sources linked to such a dispute need a solver.
    place = np.unique(pooled.draw[index] * len(fits) + source, return_inverse=True)[1] + size
    nodes = int(place.max(initial=size)) + 1
    wanted = np.bincount(np.concatenate([index[favourite], place[favourite]]), minlength=nodes)
    if wanted.max() <= 1:
        return labels
    links = np.ones(len(index), dtype=bool), (index, place)
    graph = scipy.sparse.coo_array(links, shape=(nodes, nodes))
    group = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    disputed = np.flatnonzero(np.isin(group[index], group[wanted > 1]))
    disputed = disputed[np.argsort(group[index[disputed]], kind="stable")]
    labels[index[disputed]] = UNLABELLED
    groups = group[index[disputed]]
    for part in np.split(disputed, np.unique(groups.searchsorted(groups[::_EDGES]))[1:]):
        won = part[_best_matching(index[part], place[part], gain[part])]
        labels[index[won]] = source[won]
    return labels


def _best_matching(left: Ints, right: Ints, gain: Floats) -> Bools:
    """The edges [n] from `left` to `right` that share no end and have the most `gain` in all."""
    rows, columns = (np.unique(ends, return_inverse=True)[1] for ends in (left, right))
    # Each row has a column of its own too, which stands for no partner.
    alone, width = np.arange(rows.max() + 1), columns.max() + 1
    cells = np.concatenate([rows, alone]), np.concatenate([columns, width + alone])
    costs = gain.max() + 1 - np.concatenate([gain, 0 * alone])
    matrix = scipy.sparse.csr_array((costs, tuple(x.astype(np.int32) for x in cells)))
    return scipy.sparse.csgraph.min_weight_full_bipartite_matching(matrix)[1][rows] == columns


def _join_modes(pooled: Pooled, fits: list[Fit], labels: Ints) -> Ints:
    """Labels [N] in which neighbours that exclude each other have become one source.

    A curved or many-peaked posterior can take several fits, each with part of the probability.
    """
    members = group_by_label(labels, len(fits))
    present = np.array([pooled.per_draw(index) > 0 for index in members])
    means, widths = np.array([f.mean for f in fits]), np.array([f.width for f in fits])
    remaining = sorted(range(len(fits)), key=lambda k: -fits[k].probability)
    while remaining:
        head = remaining.pop(0)
        modes = [head]
        for mode in modes:
            others = np.array(remaining, dtype=np.intp)
            gaps = means[others] - means[mode]
            gaps[:, pooled.periodic] -= np.rint(gaps[:, pooled.periodic])
            close = (np.abs(gaps) < MODE_DISTANCE * (widths[others] + widths[mode])).all(axis=1)
            for other in others[close]:
                expected = (pooled.weights @ present[head]) * (pooled.weights @ present[other])
                together = pooled.weights @ (present[head] & present[other])
                if together < 0.25 * expected and expected * pooled.effective_draws > 10:
                    index = members[other]
                    labels[index] = np.where(present[head, pooled.draw[index]], UNLABELLED, head)
                    present[head] |= present[other]
                    remaining.remove(other)
                    modes.append(other)
    return labels
