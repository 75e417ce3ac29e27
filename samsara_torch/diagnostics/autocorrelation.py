"""The autocorrelation of a scalar, and the correlation length by its fifth zero."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from samsara_torch.diagnostics.weighted import PIECE, checked_series

_CROSSINGS = 5
"""The paper defines the correlation length by the fifth zero."""


def lagged_products(series: np.ndarray) -> np.ndarray:
    """Sums [draws] of `series[c, i] * series[c, i + lag]` over `series` [chains, draws]."""
    chains, draws = series.shape
    # Padding to twice the length stops the ends of a chain from wrapping on to each other.
    length = fft.next_fast_len(2 * draws, real=True)
    power = np.zeros(length // 2 + 1)
    step = max(1, PIECE // length)
    for start in range(0, chains, step):
        spectrum = fft.rfft(series[start : start + step], length)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    return fft.irfft(power, length)[:draws]


def autocorrelation(x: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
    """Autocorrelation [lags] of `x` [chains, draws], from lag 0 to `draws - 1`.

    Chains are averaged about their pooled mean, so chains that disagree never decorrelate. With
    `weights` [chains, draws] the series is `weights * (x - mean)`, whose correlations set the
    error of the weighted mean. Each lag is averaged over the pairs that it has, as in the paper,
    so the last lags are noisy. A constant gives `[1, 0, 0, ...]`.
    """
    x, weights = checked_series(x, weights)
    if x.ndim != 2:
        raise ValueError(f"expected an array of shape [chains, draws], got {x.shape}")
    draws = x.shape[1]
    lags = np.arange(max(1, draws))
    uncorrelated = (lags == 0).astype(np.float64)
    if not weights.any():
        return uncorrelated
    # Subtracting an actual draw first makes a constant exactly zero, which its mean would not.
    series = x - x.flat[weights.argmax()]
    series -= np.average(series, weights=weights)
    series *= weights
    if not series.any():
        return uncorrelated
    series /= np.abs(series).max()
    products = lagged_products(series)[: len(lags)] / (draws - lags)
    return products / products[0]


def correlation_length(acf: ArrayLike) -> int | None:
    """The first lag past the fifth change of sign of `acf` [lags], or None if it has fewer.

    The autocorrelation of a constant gives 1.
    """
    acf = np.asarray(acf, dtype=np.float64)
    if not acf[1:].any():
        return 1
    lags = np.flatnonzero(acf)
    positive = acf[lags] > 0
    crossings = lags[1:][positive[1:] != positive[:-1]]
    return int(crossings[_CROSSINGS - 1]) if len(crossings) >= _CROSSINGS else None
