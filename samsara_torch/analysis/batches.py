"""Weighted means, their Monte Carlo errors and convergence statistics, from a stream of draws.

A chain is kept as a bounded number of batches of weighted sums. When they are full, neighbours
merge and the batch length doubles, so neither memory nor the cost of an update grows with the run.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from samsara_torch.analysis.autocorrelation import lagged_products
from samsara_torch.analysis.weighted import checked_series, checked_weights

# As many groups as four split chains have halves, so the usual limit of 1.01 on R-hat asks for the
# usual 400 effective draws.
NESTED_GROUPS = 8
_COUNT_GROUPS = 64
# From this many chains on, their scatter alone gives a usable error for the drift.
_SCATTER_CHAINS = 8
# A variance below this share of the sums that it is the difference of is rounding error.
_ROUNDING = 1e-12
# A draw this much heavier than the reference draw takes its place.
_HEAVIER = 1e3


@dataclass(frozen=True)
class Estimate:
    """What the chains say about one scalar. No field is NaN; R-hats and drift may be infinite."""

    mean: float
    """Weighted mean over all chains."""
    sd: float
    """Weighted standard deviation over all chains."""
    error: float
    """Monte Carlo standard error of `mean`."""
    ess: float
    """Effective sample size, `(sd / error) ** 2`; for a constant, the draws of all chains."""
    rhat: float
    """Split R-hat, from the weighted mean and variance of each half of each chain."""
    nested_rhat: float
    """R-hat between `NESTED_GROUPS` groups of consecutive chains; with fewer chains, `rhat`."""
    drift: float
    """Mean of the second half minus that of the first, as a standard normal score."""
    constant: bool
    """Whether every draw with positive weight had the same value."""


class _Batches:
    """Sums [batches, columns, rows] over consecutive stretches of draws; the last may be short."""

    def __init__(self, columns: int, rows: int) -> None:
        # Many chains make up for a coarser view of each.
        self.sums = np.zeros((128 if rows <= 32 else 64, columns, rows))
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

    def __init__(self, chains: int, quantities: int) -> None:
        if chains < 1 or quantities < 0:
            raise ValueError(f"cannot follow {quantities} quantities in {chains} chains")
        self.chains = chains
        self.quantities = quantities
        # Columns: the weight, each weighted deviation, each weighted squared deviation.
        self._batches = _Batches(1 + 2 * quantities, chains)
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
            _estimate(weight[:, 0].T, first[:, q].T, second[:, q].T, reference, self.draws)
            for q, reference in enumerate(self._reference)
        ]

    def state(self) -> dict[str, np.ndarray]:
        """A copy of everything that `from_state` needs to carry on exactly."""
        return {
            "sums": self._batches.filled.copy(),
            "draws": np.array(self.draws),
            "reference": self._reference.copy(),
            "reference_weight": np.array(self._reference_weight),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Self:
        """Rebuild the sums that `state` was taken from."""
        sums = cls(state["sums"].shape[2], len(state["reference"]))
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
        self._group = _group_of(chains, groups)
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
        window = _Window(weight / total)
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
        variance, _ = _Window(weight / weight.sum()).variance(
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
    return _estimate(weights, first, first * deviations, reference, x.shape[1])


def scale_reduction(
    weight: np.ndarray, first: np.ndarray, second: np.ndarray, draws: float
) -> np.ndarray:
    """Gelman and Rubin's R-hat [...] between sequences of `draws` draws each.

    The arguments are each sequence's sums of `w` [sequences], `w * x` and `w * x**2`
    [..., sequences]. Every sequence with any weight counts equally: one that is stuck where
    waiting times are short is no less a sign of trouble.
    """
    used = weight > 0
    if used.sum() < 2:
        return np.ones(first.shape[:-1])
    means, squares = first[..., used] / weight[used], second[..., used] / weight[used]
    within = (squares - means**2).mean(axis=-1)
    between = means.var(axis=-1, ddof=1)
    noise = _ROUNDING * squares.mean(axis=-1)
    moving = within > noise
    ratio = (1 - 1 / max(draws, 2)) * (1 + between / np.where(moving, within, np.inf))
    return np.where(moving, np.sqrt(ratio), np.where(between > noise, np.inf, 1.0))


class _Window:
    """Variances of sums over batches that hold the shares `weight` [chains, batches] of a run."""

    def __init__(self, weight: np.ndarray) -> None:
        self._batches = np.count_nonzero(weight)
        # For each width of window, the share of all pairs of draws that it takes in.
        products = lagged_products(weight)
        self._covered = 2 * np.cumsum(_in_pairs(products)) - products[0]
        self._covered_alone = products[0]

    def variance(self, residuals: np.ndarray) -> tuple[float, float]:
        """The variance of the sum of `residuals` [chains, batches], and its degrees of freedom.

        This is Geyer's initial monotone sequence, on products taken about the pooled mean. Where
        chains are too short to decorrelate, the window takes in every lag and the result is
        exactly the scatter between chains. Stan's form tends to twice that.
        """
        products = lagged_products(residuals)
        pairs = _in_pairs(products)
        ended = np.flatnonzero(pairs[1:] <= 0)
        width = ended[0] + 1 if ended.size else len(pairs)
        total = 2 * np.minimum.accumulate(pairs[:width]).sum() - products[0]
        covered = self._covered[width - 1]
        # Noise can make a short series look perfectly antithetic; this is Stan's limit on that.
        least = products[0] / max(1.0, np.log10(self._batches))
        if total <= least or covered > 1 - _ROUNDING:
            total, covered = max(total, least), self._covered_alone
        if covered > 1 - _ROUNDING:
            return np.inf, 0.0
        # Residuals about an estimated mean lack the covered share of the variance (Bessel).
        return float(total / (1 - covered)), float(1 / covered - 1)


def _in_pairs(products: np.ndarray) -> np.ndarray:
    return np.add.reduceat(products, np.arange(0, len(products), 2))


def _group_of(chains: int, groups: int) -> np.ndarray:
    return np.arange(chains) * groups // chains


def _estimate(
    weight: np.ndarray, first: np.ndarray, second: np.ndarray, reference: float, draws: int
) -> Estimate:
    """The estimate from sums [chains, batches] of `w`, `w * d` and `w * d**2`.

    Here `d = x - reference`, and each chain has `draws` draws.
    """
    total = weight.sum()
    if total == 0:
        return Estimate(0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, True)
    weight, first, second = weight / total, first / total, second / total
    offset = first.sum()
    mean = float(reference + offset)
    variance = second.sum() - offset**2
    if variance <= 0:
        return Estimate(mean, 0.0, 0.0, float(len(weight) * draws), 1.0, 1.0, 0.0, True)
    # In units of the standard deviation, nothing below depends on the quantity's scale.
    sd = float(np.sqrt(variance))
    first /= sd
    second /= variance
    # The mean is a ratio of sums. To first order, its error is the sum of these residuals.
    relative, _ = _Window(weight).variance(first - offset / sd * weight)
    # A run is worth at least one draw. Batches that agree exactly still give a finite size.
    relative = min(relative, 1.0) if relative > _ROUNDING**2 else 1 / (len(weight) * draws)

    middle = weight.shape[1] // 2
    halves = [
        np.stack([sums[:, :middle].sum(axis=1), sums[:, middle:].sum(axis=1)])
        for sums in (weight, first, second)
    ]
    rhat = float(
        scale_reduction(halves[0].ravel(), halves[1].ravel(), halves[2].ravel(), draws / 2)
    )
    return Estimate(
        mean=mean,
        sd=sd,
        error=sd * float(np.sqrt(relative)),
        ess=1 / relative,
        rhat=rhat,
        nested_rhat=_nested_rhat([half.sum(axis=0) for half in halves], rhat),
        drift=_drift(weight, first),
        constant=False,
    )


def _nested_rhat(sums: list[np.ndarray], rhat: float) -> float:
    """Margossian et al.'s nested R-hat from each chain's three sums, with `rhat` to fall back on.

    It tends to 1 as the groups gain chains, however short each is, where split R-hat does not.
    """
    used = sums[0] > 0
    chains = int(used.sum())
    # Chains that never move cannot vouch for one another, however they are grouped.
    if chains < NESTED_GROUPS or rhat == np.inf:
        return rhat
    group = _group_of(chains, NESTED_GROUPS)
    weight, first, second = (np.bincount(group, column[used]) for column in sums)
    return float(scale_reduction(weight, first, second, np.inf))


def _drift(weight: np.ndarray, first: np.ndarray) -> float:
    """The second half's mean minus the first's as a normal score, from sums [chains, batches]."""
    middle = weight.shape[1] // 2
    means, shares, residuals = [], [], []
    for half in (slice(None, middle), slice(middle, None)):
        total = weight[:, half].sum()
        if total == 0:
            return 0.0
        means.append(first[:, half].sum() / total)
        shares.append(weight[:, half] / total)
        # Each half is centred on its own mean, or a drift would inflate its own error.
        residuals.append(first[:, half] / total - means[-1] * shares[-1])
    change = means[1] - means[0]
    if change**2 < _ROUNDING**2:
        return 0.0
    chain_shares = (shares[0].sum(axis=1) + shares[1].sum(axis=1)) / 2
    covered = (chain_shares**2).sum()
    if np.count_nonzero(chain_shares) >= _SCATTER_CHAINS and covered < 0.5:
        # Differences within chains allow for the correlation between the halves of a short chain.
        differences = residuals[1].sum(axis=1) - residuals[0].sum(axis=1)
        variance, freedom = (differences**2).sum() / (1 - covered), 1 / covered - 1
    else:
        variance, freedom = _variance_about_trend(shares, residuals)
    if variance == np.inf:
        return 0.0
    if variance < (_ROUNDING * change) ** 2:
        return float(np.copysign(np.inf, change))
    # The error is itself estimated, so the ratio is Student's t; give the score of the same tail.
    ratio = abs(change) / np.sqrt(variance)
    tail = special.stdtr(freedom, -ratio)
    # Where the tail underflows, the leading term of its logarithm is accurate enough.
    score = -special.ndtri(tail) if tail > 0 else np.sqrt(freedom * np.log1p(ratio**2 / freedom))
    return float(np.copysign(score, change))


def _variance_about_trend(
    shares: list[np.ndarray], residuals: list[np.ndarray]
) -> tuple[float, float]:
    """Total variance and degrees of freedom of both halves' sums, each over [chains, batches].

    A common slope is taken out first. Left in, a steady drift would pass for slow mixing and so
    excuse itself, however steep it was.
    """
    times = [np.arange(w.shape[1]) - w.sum(axis=0) @ np.arange(w.shape[1]) for w in shares]
    halves = list(zip(shares, residuals, times, strict=True))
    leverage = sum((w * t**2).sum() for w, _, t in halves)
    slope = sum((r * t).sum() for _, r, t in halves) / leverage if leverage > 0 else 0.0
    parts = [_Window(w).variance(r - slope * w * t) for w, r, t in halves]
    variance, freedom = np.sum(parts, axis=0)
    # The slope costs one degree of freedom, and less than one left over says nothing.
    if freedom < 2 - _ROUNDING:
        return np.inf, 0.0
    return variance * freedom / (freedom - 1), freedom - 1
