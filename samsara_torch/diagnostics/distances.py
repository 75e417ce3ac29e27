"""Sisson and Fan's convergence tests for populations whose size varies.

A population is reduced to scalars that mean the same at every size: the distance from each of a
set of reference points to its nearest individual. Chains are then compared on those.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from samsara_torch.diagnostics.estimators import scale_reduction
from samsara_torch.diagnostics.weighted import PIECE, checked_weights

_BINS = 64
"""In which distribution functions are integrated. Only crossings within a bin are missed."""
# The bins span this many standard deviations each way; the outer two also take the tails.
_BIN_SPAN = 4.0
_HISTORY = 20
"""Points in the history of the PSRF: enough for a plot."""


@dataclass(frozen=True)
class DistanceTests:
    """The three tests. Distances are in standard deviations of the individuals' parameters."""

    pairwise: float
    """Area between two chains' distribution functions, averaged over pairs and references."""
    monte_carlo: np.ndarray
    """[chains] Area between a chain's function and the others' mean, averaged over references."""
    psrf: np.ndarray
    """[references] Gelman and Rubin's potential scale reduction factor."""
    psrf_history: tuple[np.ndarray, np.ndarray]
    """Numbers of draws [K], and the largest PSRF from that many first draws of each chain [K]."""


def distance_tests(
    values: ArrayLike,
    weights: ArrayLike,
    *,
    periods: Mapping[int, tuple[float, float]] | None = None,
    references: int = 150,
    seed: int = 0,
) -> DistanceTests:
    """Compare chains of `values` [chains, draws, slots, P] with `weights` [chains, draws].

    An empty slot is a row of NaN. Each parameter is divided by its weighted standard deviation
    over all individuals; one that `periods` maps to `(low, high)` is first laid on a circle. The
    reference points are individuals, drawn by weight. An empty population lies one unit farther
    from a reference point than the root mean square distance of all individuals.

    A single chain is compared between its halves. A chain without weight is left out and scores
    zero, and a species that is always empty gives areas of 0 and factors of 1.
    """
    values = np.asarray(values)
    if values.ndim != 4:
        raise ValueError(f"expected shape [chains, draws, slots, parameters], got {values.shape}")
    if references < 1:
        raise ValueError(f"the tests need a reference point, got references={references}")
    chains, draws = values.shape[:2]
    weights = checked_weights(weights, (chains, draws))
    # Marks are evenly spaced and even in number, so that half of every second one is also a mark.
    steps = min(_HISTORY, draws // 2)
    edges = np.arange(2 * steps + 1) * draws // max(1, 2 * steps)
    alive = ~np.isnan(values).all(axis=3) & (weights > 0)[..., None]
    monte_carlo, psrf, history = np.zeros(chains), np.ones(references), np.ones(steps)
    if not steps or not alive.any():
        return DistanceTests(0.0, monte_carlo, psrf, (edges[2::2], history))

    used = weights.any(axis=1)
    weights = weights / weights.max()
    individuals = _Individuals(values, alive, weights, periods or {})
    points = individuals.sample(references, seed)
    weights = weights[used]
    pairwise = 0.0
    step = max(1, PIECE // (chains * max(draws, _BINS)))
    for start in range(0, references, step):
        piece = slice(start, start + step)
        x = individuals.nearest(points[piece]).reshape(-1, chains, draws)[:, used]
        # About a typical draw, a distance that never changes is exactly zero.
        x -= x.reshape(len(x), -1)[:, weights.argmax(), None, None]
        factors = _factors(x, weights, edges)
        psrf[piece] = factors[-1]
        history = np.maximum(history, factors.max(axis=1)) if start else factors.max(axis=1)
        for distance in x:
            between_pairs, from_others = _areas(distance, weights)
            pairwise += between_pairs / references
            monte_carlo[used] += from_others / references
    return DistanceTests(pairwise, monte_carlo, psrf, (edges[2::2], history))


class _Individuals:
    """All living individuals, in coordinates with mean zero and unit variance per parameter."""

    def __init__(
        self,
        values: np.ndarray,
        alive: np.ndarray,
        weights: np.ndarray,
        periods: Mapping[int, tuple[float, float]],
    ) -> None:
        parameters = values.shape[3]
        for column, (low, high) in periods.items():
            if not (0 <= column < parameters and low < high):
                raise ValueError(f"column {column} cannot have the period ({low}, {high})")
        # Listed slot by slot, so that no run of them holds two of the same population.
        slot, chain, draw = np.nonzero(alive.transpose(2, 0, 1))
        self._slot_edges = np.searchsorted(slot, np.arange(alive.shape[2] + 1))
        self._population = chain * alive.shape[1] + draw
        self._populations = weights.size
        self._shares = weights[chain, draw] / weights[chain, draw].sum()
        self._points = np.zeros((len(slot), parameters + len(periods)))
        self._varying = 0
        filled = 0
        for column in range(parameters):
            block = values[chain, draw, slot, column].astype(np.float64)[:, None]
            if not np.isfinite(block).all():
                raise ValueError(f"an individual has a NaN or infinite value in column {column}")
            if column in periods:
                low, high = periods[column]
                angle = 2 * np.pi * (block - low) / (high - low)
                block = np.hstack([np.cos(angle), np.sin(angle)])
            block = block - block[self._shares.argmax()]
            block -= self._shares @ block
            variance = (self._shares @ block**2).sum()
            if variance > 0:
                self._points[:, filled : filled + block.shape[1]] = block / np.sqrt(variance)
                self._varying += 1
            filled += block.shape[1]

    def sample(self, size: int, seed: int) -> np.ndarray:
        """Coordinates [size, dimensions] of individuals drawn by weight."""
        chosen = np.random.default_rng(seed).choice(len(self._shares), size, p=self._shares)
        return self._points[chosen]

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Distance [points, chains * draws] from each point to each population's nearest member."""
        squares = np.full((self._populations, len(points)), np.inf)
        for start, stop in zip(self._slot_edges[:-1], self._slot_edges[1:], strict=True):
            rows = self._population[start:stop]
            found = scipy.spatial.distance.cdist(self._points[start:stop], points, "sqeuclidean")
            squares[rows] = np.minimum(found, squares[rows], out=found)
        # The largest distance seen would do too, but one stray individual could make it so large
        # that the test saw nothing except how often the population is empty.
        empty = 1 + np.sqrt((points**2).sum(axis=1) + self._varying)
        return np.ascontiguousarray(np.where(np.isinf(squares), empty, np.sqrt(squares)).T)


def _factors(x: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """PSRF [K, references] of `x` [references, chains, draws] up to every second of `edges`."""
    weighted = weights * x
    totals = [
        np.add.reduceat(terms, edges[:-1], axis=-1).cumsum(axis=-1)
        for terms in (weights, weighted, weighted * x)
    ]
    factors = []
    for mark in range(2, len(edges), 2):
        sums, draws = [total[..., mark - 1] for total in totals], edges[mark]
        if len(weights) == 1:
            early = [total[..., mark // 2 - 1] for total in totals]
            sums = [np.concatenate([a, b - a], axis=-1) for a, b in zip(early, sums, strict=True)]
            draws = draws / 2
        factors.append(scale_reduction(sums[0], sums[1], sums[2], draws))
    return np.array(factors)


def _areas(x: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Areas between the distribution functions of `x` [chains, draws].

    Returns the mean over pairs of chains, and each chain's [chains] against the others' mean. The
    functions are integrated exactly over bins, so only crossings inside a bin are missed.
    """
    chains, draws = x.shape
    sequence = np.arange(chains)[:, None] if chains > 1 else np.arange(draws) >= draws // 2
    sequences = max(chains, 2)
    mean = np.average(x, weights=weights)
    spread = _BIN_SPAN * np.sqrt(np.average((x - mean) ** 2, weights=weights))
    low, high = max(x.min(), mean - spread), min(x.max(), mean + spread)
    if high <= low:
        return 0.0, np.zeros(chains)
    width = (high - low) / _BINS
    position = (x - low) / width
    bins = np.clip(position, 0, _BINS - 1).astype(np.intp)
    cells = (sequence * _BINS + bins).ravel()
    mass, excess = (
        np.bincount(cells, terms.ravel(), sequences * _BINS).reshape(sequences, _BINS)
        for terms in (weights, weights * (position - bins))
    )
    total = mass.sum(axis=1)
    if not total.all():
        return 0.0, np.zeros(chains)
    # A draw adds its weight to the function from its own position on, through all later bins.
    integrals = (mass.cumsum(axis=1) - excess) * (width / total[:, None])
    others = (integrals.sum(axis=0) - integrals) / (sequences - 1)
    from_others = np.abs(integrals - others).sum(axis=1)
    # In ascending order, the k-th value is the larger in k pairs and the smaller in the rest.
    signs = 2 * np.arange(sequences) - (sequences - 1)
    gaps = (signs @ np.sort(integrals, axis=0)).sum()
    return max(0.0, float(gaps / (sequences * (sequences - 1) / 2))), from_others[:chains]
