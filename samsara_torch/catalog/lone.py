"""In a crowd most sources are always there and far from any other, and need no fit to be found."""

import numpy as np

from samsara_torch.catalog.source_fit import REACH, UNLABELLED, Bools, Floats, Ints

_CROWD = 100
"""Individuals per draw. With fewer, fitting every source is quick and this shortcut is skipped."""
_FEWEST_DRAWS = 50
"""Draws that are needed, and used, to measure each source's centre and width."""
_EXCEPTIONS = 0.01
"""The share of the draws in which a lone source may be missing, or have company."""
_QUARTILES = 1.349
"""The interquartile range of a Gaussian, in standard deviations."""


def lone_sources(points: Floats, draw: Ints, draws: int, periodic: Bools) -> Ints:
    """Labels [N] for those of `points` [N, P] that belong to such a source. `draw` [N] ascends.

    Every axis has a range of 1. The others are left `UNLABELLED`.
    """
    labels = np.full(len(draw), UNLABELLED, dtype=np.intp)
    bounds = draw.searchsorted(np.arange(draws + 1))
    if np.diff(bounds).min() < _CROWD or draws < _FEWEST_DRAWS or periodic.all():
        return labels
    spans = [slice(low, high) for low, high in zip(bounds, bounds[1:], strict=False)]
    few = spans[:: draws // _FEWEST_DRAWS]
    trials = [(_steady(x, few), x) for x in points.T[~periodic]]
    (centre, width), x = max(trials, key=lambda trial: len(trial[0][0]))
    index, nearest, second = _nearest(x, spans, centre)
    within = nearest < REACH * width
    lone = ((~within) | (second < REACH * width)).mean(0) <= _EXCEPTIONS
    index, within = index[:, lone], within[:, lone]
    labels[index[within]] = np.nonzero(within)[1]
    return labels


def _steady(x: Floats, spans: list[slice]) -> tuple[Floats, Floats]:
    """The centres and widths [K] along `x` [N] of what seems lone in the draws at `spans`."""
    index = _nearest(x, spans, np.sort(x[spans[0]]))[0]
    low, centre, high = np.quantile(x[index], [0.25, 0.5, 0.75], axis=0)
    width = (high - low) / _QUARTILES
    second = np.median(_nearest(x, spans, centre)[2], axis=0)
    # Neighbours' reaches must not meet, or one individual could get two labels.
    free = np.pad(np.diff(centre) > REACH * (width[1:] + width[:-1]), 1, constant_values=True)
    kept = (second > REACH * width) & (width > 0) & free[1:] & free[:-1]
    return centre[kept], width[kept]


def _nearest(x: Floats, spans: list[slice], centre: Floats) -> tuple[Ints, Floats, Floats]:
    """For each draw and `centre` [K]: the nearest individual, its distance, and the next one's."""
    found = []
    for span in spans:
        order = np.argsort(x[span])
        ranked = np.pad(x[span][order], 2, constant_values=(-np.inf, np.inf))
        above = ranked.searchsorted(centre)
        below_next, below, over, over_next = (
            np.abs(ranked[above + i] - centre) for i in range(-2, 2)
        )
        lower = below < over
        second = np.where(lower, np.minimum(below_next, over), np.minimum(below, over_next))
        found.append((span.start + order[above - 2 - lower], np.minimum(below, over), second))
    index, nearest, second = map(np.stack, zip(*found, strict=True))
    return index, nearest, second
