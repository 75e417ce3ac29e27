"""Quantiles and resampling of weighted draws."""

import numpy as np
from numpy.typing import ArrayLike

# Numbers held at a time by routines that work through a large array in pieces.
PIECE = 2**20


def checked_weights(weights: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return `weights` as float64, having checked that they are usable and of this shape."""
    weights = np.asarray(weights, dtype=np.float64)
    if weights.shape != shape:
        raise ValueError(f"expected weights of shape {shape}, got {weights.shape}")
    if weights.size and not (weights.min() >= 0 and weights.max() < np.inf):
        raise ValueError("weights must be finite and not negative")
    return weights


def checked_series(x: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Return `x` [chains, draws, ...] and `weights` [chains, draws] as finite float64 arrays.

    A draw of weight zero may hold anything, such as a log-posterior of minus infinity.
    """
    x = np.asarray(x, dtype=np.float64)
    if x.ndim < 2:
        raise ValueError(f"expected an array of shape [chains, draws], got {x.shape}")
    weights = np.ones(x.shape[:2]) if weights is None else checked_weights(weights, x.shape[:2])
    if not np.isfinite(x).all():
        x = x.copy()
        x[weights == 0] = 0.0
        if not np.isfinite(x).all():
            raise ValueError("a draw with positive weight is NaN or infinite")
    return x, weights


def weighted_quantile(values: ArrayLike, weights: ArrayLike, q: ArrayLike) -> np.ndarray:
    """Quantiles [len(q), ...] along axis 0 of `values` [n, ...] with `weights` [n].

    Each is the smallest value whose cumulative weight reaches `q`. Interpolating instead would let
    a far draw of negligible weight pull the answer. NaN entries are left out, and a column of
    nothing else gives NaN.
    """
    values = np.asarray(values)
    weights = checked_weights(weights, values.shape[:1])
    levels = np.atleast_1d(np.asarray(q, dtype=np.float64))
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"quantiles must lie between 0 and 1, got {levels}")
    kept = np.flatnonzero(weights)
    if not kept.size:
        raise ValueError("quantiles need a draw with positive weight")
    weights = weights[kept]
    columns = values.reshape(len(values), -1)
    result = np.empty((len(levels), columns.shape[1]))
    step = max(1, PIECE // len(kept))
    for start in range(0, columns.shape[1], step):
        piece = np.ascontiguousarray(columns[kept, start : start + step].T, dtype=np.float64)
        order = np.argsort(piece, axis=1)
        piece = np.take_along_axis(piece, order, axis=1)
        cumulative = np.cumsum(np.where(np.isnan(piece), 0.0, weights[order]), axis=1)
        for row, level in enumerate(levels):
            index = np.argmax(cumulative >= level * cumulative[:, -1:], axis=1)
            result[row, start : start + step] = piece[np.arange(len(piece)), index]
    return result.reshape(len(levels), *values.shape[1:])


def cut_open(values: np.ndarray, weights: np.ndarray, period: tuple[float, float]) -> np.ndarray:
    """Periodic `values` [n] on a line, cut opposite their mean direction, where they are thinnest.

    A peak on the period's edge then stays in one piece, which may lie whole periods outside it.
    """
    low, length = period[0], period[1] - period[0]
    direction = weights @ np.exp(2j * np.pi * (values - low) / length)
    centre = low + length * np.angle(direction) / (2 * np.pi)
    return values - length * np.rint((values - centre) / length)


def unwrapped(values: np.ndarray, weights: np.ndarray, period: tuple[float, float]) -> np.ndarray:
    """As `cut_open`, with the median inside the period."""
    low, length = period[0], period[1] - period[0]
    values = cut_open(values, weights, period)
    return values - length * ((weighted_quantile(values, weights, 0.5)[0] - low) // length)
