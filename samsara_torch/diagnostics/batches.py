"""Weighted means, their Monte Carlo errors and convergence statistics, from a stream of draws.

A chain is kept as a bounded number of batches of weighted sums. When they are full, neighbours
merge and the batch length doubles, so neither memory nor the cost of an update grows with the run.
"""

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from samsara_torch.diagnostics.estimators import (
    Estimate,
    Window,
    estimate_from_sums,
    group_of,
    scale_reduction,
)
from samsara_torch.diagnostics.weighted import checked_series, checked_weights

_COUNT_GROUPS = 64
"""Chains are pooled in at most this many groups, which bounds the memory of a histogram."""
# A draw this much heavier than the reference draw takes its place.
_HEAVIER = 1e3


class _Batches:
    """Sums [batches, columns, rows] over consecutive stretches of draws; the last may be short."""

    def __init__(self, columns: int, rows: int, batches: int | None = None) -> None:
        # Many chains make up for a coarser view of each.
        self.sums = np.zeros((batches or (128 if rows <= 32 else 64), columns, rows))
        self.draws = 0
        self.length = 1

    @property
    def filled(self) -> np.ndarray:
        return self.sums[: -(-self.draws // self.length)]

    def extend(self, draws: int) -> Iterator[tuple[np.ndarray, slice]]:
        """Make room for a block; yield each batch that it touches and the draws that go there."""
        first = self.draws
        self._grow(first + draws)
        start = 0
        while start < draws:
            batch = (first + start) // self.length
            stop = min(draws, (batch + 1) * self.length - first)
            yield self.sums[batch], slice(start, stop)
            start = stop

    def restore(self, filled: np.ndarray, draws: int) -> None:
        self._grow(draws)
        self.sums[: len(filled)] = filled

    def _grow(self, draws: int) -> None:
        half = len(self.sums) // 2
        while draws > len(self.sums) * self.length:
            if self.draws:
                self.sums[:half] = self.sums[::2] + self.sums[1::2]
                self.sums[half:] = 0.0
            self.length *= 2
        self.draws = draws


class BatchSums:
    """Streaming estimates of several scalars from weighted chains."""

    def __init__(self, chains: int, quantities: int, batches: int | None = None) -> None:
        if chains < 1 or quantities < 0:
            raise ValueError(f"cannot follow {quantities} quantities in {chains} chains")
        self.chains = chains
        self.quantities = quantities
        # Columns: the weight, each weighted deviation, each weighted squared deviation.
        self._batches = _Batches(1 + 2 * quantities, chains, batches)
        self._reference = np.zeros(quantities)
        self._reference_weight = 0.0

    @property
    def draws(self) -> int:
        """Draws added so far, per chain."""
        return self._batches.draws

    def add(self, x: ArrayLike, weights: ArrayLike) -> None:
        """Append `x` [chains, draws, quantities] with `weights` [chains, draws]."""
        x, weights = checked_series(x, weights)
        draws = x.shape[1]
        if x.shape != (self.chains, draws, self.quantities):
            raise ValueError(
                f"expected shape [{self.chains}, draws, {self.quantities}], got {x.shape}"
            )
        if not draws:
            return
        heaviest = np.unravel_index(weights.argmax(), weights.shape)
        if weights[heaviest] > _HEAVIER * self._reference_weight:
            self._recentre(x[heaviest], float(weights[heaviest]))
        # Tiling gives NumPy one long inner loop per chain instead of a short one per draw.
        deviations = (x.reshape(self.chains, -1) - np.tile(self._reference, draws)).reshape(x.shape)
        for batch, span in self._batches.extend(draws):
            weight, first, second = self._columns(batch)
            share, part = weights[:, span], deviations[:, span]
            weight += share.sum(axis=1)
            first += (share[:, None] @ part)[:, 0].T
            part *= part
            second += (share[:, None] @ part)[:, 0].T

    def estimates(self) -> list[Estimate]:
        """One estimate per quantity, from all draws so far."""
        weight, first, second = self._columns(self._batches.filled)
        return [
            estimate_from_sums(weight[:, 0].T, first[:, q].T, second[:, q].T, reference, self.draws)
            for q, reference in enumerate(self._reference)
        ]

    def rhats(self) -> tuple[np.ndarray, np.ndarray]:
        """Only the split R-hat and the standard deviation of each quantity, but all at once."""
        halves = np.array_split(self._batches.filled, 2)
        weight, first, second = self._columns(np.hstack([half.sum(axis=0) for half in halves]))
        mean, square = (x.sum(axis=1) / weight.sum() for x in (first, second))
        rhat = scale_reduction(weight[0], first, second, self.draws / 2)
        return rhat, np.sqrt((square - mean**2).clip(0))

    def state(self) -> dict[str, np.ndarray]:
        """A copy of everything that `from_state` needs to carry on exactly."""
        return {
            "sums": self._batches.filled.copy(),
            "draws": np.array(self.draws),
            "reference": self._reference.copy(),
            "reference_weight": np.array(self._reference_weight),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray], batches: int | None = None) -> Self:
        """Rebuild the sums that `state` was taken from, with the same number of `batches`."""
        sums = cls(state["sums"].shape[2], len(state["reference"]), batches)
        sums._batches.restore(state["sums"], int(state["draws"]))
        sums._reference[:] = state["reference"]
        sums._reference_weight = float(state["reference_weight"])
        return sums

    def _columns(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        edge = 1 + self.quantities
        return sums[..., :1, :], sums[..., 1:edge, :], sums[..., edge:, :]

    def _recentre(self, reference: np.ndarray, reference_weight: float) -> None:
        # A heavy draw is a typical one, so squares about it lose no digits. Being an actual draw,
        # it also leaves the sums of a constant exactly zero.
        weight, first, second = self._columns(self._batches.filled)
        shift = (self._reference - reference)[:, None]
        second += shift * (2 * first + shift * weight)
        first += shift * weight
        self._reference = reference.copy()
        self._reference_weight = reference_weight


class CountSums:
    """Streaming weighted histogram of a non-negative integer, with Monte Carlo errors.

    Only the counts that occur take memory, and chains are pooled in at most 64 groups.
    """

    def __init__(self, chains: int) -> None:
        if chains < 1:
            raise ValueError(f"cannot follow a count in {chains} chains")
        self.chains = chains
        groups = min(chains, _COUNT_GROUPS)
        self._group = group_of(chains, groups)
        self._counts = np.zeros(0, dtype=np.int64)
        self._batches = _Batches(0, groups)

    @property
    def draws(self) -> int:
        """Draws added so far, per chain."""
        return self._batches.draws

    def add(self, counts: ArrayLike, weights: ArrayLike) -> None:
        """Append integer `counts` [chains, draws] with `weights` [chains, draws]."""
        counts = np.asarray(counts)
        if counts.ndim != 2 or len(counts) != self.chains:
            raise ValueError(f"expected shape [{self.chains}, draws], got {counts.shape}")
        weights = checked_weights(weights, counts.shape)
        if not counts.size:
            return
        if counts.dtype.kind not in "iu" or counts.min() < 0:
            raise ValueError("counts must be integers and not negative")
        counts = counts.astype(np.int64, copy=False)
        self._make_columns(counts[weights > 0])
        groups = self._batches.sums.shape[2]
        cells = np.searchsorted(self._counts, counts) * groups + self._group[:, None]
        for batch, span in self._batches.extend(counts.shape[1]):
            # A count seen only with weight zero has no column, and may point past the last.
            sums = np.bincount(cells[:, span].ravel(), weights[:, span].ravel(), batch.size)
            batch += sums[: batch.size].reshape(batch.shape)

    def probabilities(self) -> dict[int, float]:
        """The probability of each count seen with positive weight, in ascending order of count."""
        totals = self._batches.filled.sum(axis=(0, 2))
        return dict(zip(self._counts.tolist(), (totals / totals.sum()).tolist(), strict=True))

    def errors(self) -> dict[int, float]:
        """The Monte Carlo standard error of each of `probabilities`."""
        sums = self._batches.filled
        weight = sums.sum(axis=1).T
        total = weight.sum()
        if len(self._counts) < 2:
            return dict.fromkeys(self._counts.tolist(), 0.0)
        window = Window(weight / total)
        errors = {}
        for column, (count, p) in enumerate(self.probabilities().items()):
            variance, _ = window.variance((sums[:, column].T - p * weight) / total)
            errors[count] = float(np.sqrt(min(variance, p * (1 - p))))
        return errors

    def log_ratio_error(self, a: int, b: int) -> float:
        """The Monte Carlo standard error of `log(p(a) / p(b))`; infinite if one was never seen."""
        if a not in self._counts or b not in self._counts:
            return np.inf
        if a == b:
            return 0.0
        sums = self._batches.filled
        top, bottom = (sums[:, np.searchsorted(self._counts, count)].T for count in (a, b))
        weight = sums.sum(axis=1).T
        variance, _ = Window(weight / weight.sum()).variance(
            top / top.sum() - bottom / bottom.sum()
        )
        return float(np.sqrt(variance))

    def state(self) -> dict[str, np.ndarray]:
        """A copy of everything that `from_state` needs to carry on exactly."""
        return {
            "sums": self._batches.filled.copy(),
            "draws": np.array(self.draws),
            "counts": self._counts.copy(),
            "chains": np.array(self.chains),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Self:
        """Rebuild the histogram that `state` was taken from."""
        sums = cls(int(state["chains"]))
        sums._make_columns(np.asarray(state["counts"]))
        sums._batches.restore(state["sums"], int(state["draws"]))
        return sums

    def _make_columns(self, counts: np.ndarray) -> None:
        new = np.unique(counts[~np.isin(counts, self._counts)])
        if new.size:
            places = np.searchsorted(self._counts, new)
            self._counts = np.insert(self._counts, places, new)
            self._batches.sums = np.insert(self._batches.sums, places, 0.0, axis=1)


def estimate(x: ArrayLike, weights: ArrayLike | None = None) -> Estimate:
    """The estimate from `x` [chains, draws] and `weights` [chains, draws], one draw to a batch."""
    x, weights = checked_series(x, weights)
    if x.ndim != 2:
        raise ValueError(f"expected an array of shape [chains, draws], got {x.shape}")
    reference = x.flat[weights.argmax()] if x.size else 0.0
    deviations = x - reference
    first = weights * deviations
    return estimate_from_sums(weights, first, first * deviations, reference, x.shape[1])
