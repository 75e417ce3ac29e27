"""What is looked for in a mixture's points before the run: codes, rounding and lone points."""

import re

import numpy as np
import torch

from samsara_torch.families.mixtures.points import FEWEST, far_out

_CODE_GAP = 6.0
"""A code lies this many median deviations of the distinct values from any other: 4 sigma."""
_NINES = re.compile(r"-?9[9.]{2,}")
"""The customary codes for a missing value, such as -999 and 99.99."""
_REFERENCES = 1000
"""The most points among which neighbours are sought. The cost is this times all the points."""
_NEIGHBOUR = 5
"""The neighbour whose distance is judged, so that a few outliers do not hide each other."""
_PER_NEIGHBOUR = 30
"""In few points a nearer one is judged, one for each this many, since a cluster may be as small."""
_NEIGHBOURHOOD = 0.1
"""The share of the points whose radius is the yardstick: it is about as wide as a cluster."""
_CLEAN = 0.8
"""The quantile of that radius which is used, so that up to a fifth of the points may be wild."""
_LONE = 2.0
"""In many columns, a lone point's neighbour is this many yardsticks away."""
_TAIL = 5.0
"""In M columns, this over M is added, since a Gaussian's tails are sparser in few."""
_PASSES = 3
"""Of setting lone points aside, which uncovers those that were their neighbours."""


def codes(column: np.ndarray) -> np.ndarray:
    """Marks [n] on the values of `column` [n] that repeat, and stand for missing data."""
    values, times = np.unique(column, return_counts=True)
    if len(values) < 3 or times.max() < 2:
        return np.zeros(len(column), dtype=bool)
    apart = _nearest(values) > _CODE_GAP * np.median(abs(values - np.median(values)))
    nines = np.array(
        [t > 1 and bool(_NINES.fullmatch(f"{x:g}")) for x, t in zip(values, times, strict=True)]
    )
    # Among a few distinct values, one that lies apart may well be a cluster.
    found = apart & (nines | (len(values) > FEWEST))
    found |= nines & (times > 2 * times[~nines].max(initial=0))
    return np.isin(column, values[found & (times > 1)])


def rounding_step(column: np.ndarray) -> float:
    """The grid that `column` [n] is rounded to; 0 unless most of its values are tied."""
    values, times = np.unique(column, return_counts=True)
    votes = np.where(np.arange(len(times)) == times.argmax(), 0, times)  # one spike is no grid
    if 2 * votes[times > 1].sum() <= votes.sum():
        return 0.0
    # Outliers need not be on the grid.
    used = times > 1 if (times > 1).sum() > 2 else times > 0
    return float(np.median(_nearest(values[used]).repeat(votes[used])))


def _nearest(values: np.ndarray) -> np.ndarray:
    """The distance from each of the ascending `values` to the nearest other."""
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])


def dequantised(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """`points` [n, M] spread over their cells of `steps` [M], so that ties have distances."""
    return points + steps * np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)


def suspects(points: np.ndarray) -> np.ndarray:
    """Marks [n] on the `points` [n, M] that are far out, or far from their neighbours.

    The second test is after Byers & Raftery (1998).
    """
    n, m = points.shape
    low, middle, high = np.quantile(points, [0.1, 0.5, 0.9], axis=0)
    if n < max(FEWEST, 2 * m) or (low == high).any():
        return np.zeros(n, dtype=bool)
    found = np.any([far_out(column, column) for column in points.T], 0)
    scaled = torch.from_numpy((points - middle) / (high - low))
    order = np.random.default_rng(0).permutation(n)
    for _ in range(_PASSES):
        some = scaled[order[~found[order]][:_REFERENCES]]
        if len(some) <= max(m + 1, _NEIGHBOUR):
            return np.zeros(n, dtype=bool)  # there is no bulk to stand out from
        rank = max(_NEIGHBOUR + 1, int(_NEIGHBOURHOOD * len(some)))
        radius = torch.cdist(some, some).kthvalue(rank).values.quantile(_CLEAN)
        reach = (_LONE + _TAIL / m) * radius
        near = [(torch.cdist(part, some) < reach).sum(1) for part in scaled.split(_REFERENCES)]
        lone = (torch.cat(near) <= min(_NEIGHBOUR, max(1, n // _PER_NEIGHBOUR))).numpy() & ~found
        if not lone.any():
            break
        found |= lone
    return found
