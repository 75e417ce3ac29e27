"""Monte Carlo errors, R-hats and drift, from the batch sums of weighted chains."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from samsara_torch.diagnostics.autocorrelation import lagged_products

# As many groups as four split chains have halves, so the usual limit of 1.01 on R-hat asks for the
# usual 400 effective draws.
NESTED_GROUPS = 8
# From this many chains on, their scatter alone gives a usable error for the drift.
_SCATTER_CHAINS = 8
# A variance below this share of the sums that it is the difference of is rounding error.
_ROUNDING = 1e-12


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


class Window:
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


def group_of(chains: int, groups: int) -> np.ndarray:
    return np.arange(chains) * groups // chains


def estimate_from_sums(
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
    relative, _ = Window(weight).variance(first - offset / sd * weight)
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
    group = group_of(chains, NESTED_GROUPS)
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
    parts = [Window(w).variance(r - slope * w * t) for w, r, t in halves]
    variance, freedom = np.sum(parts, axis=0)
    # The slope costs one degree of freedom, and less than one left over says nothing.
    if freedom < 2 - _ROUNDING:
        return np.inf, 0.0
    return variance * freedom / (freedom - 1), freedom - 1
