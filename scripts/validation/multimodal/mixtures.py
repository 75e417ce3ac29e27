"""Random Gaussian mixtures with several modes, whose weights are sums over every partition.

The points form a few tight groups. Each group has a *witness*, and a society's mode is which of
the witnesses share a component when every point is allotted to one at random. Given the society,
that is a draw from the posterior of partitions, so the weights hold with no approximation.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import torch
from scipy.special import gammaln, logsumexp, multigammaln
from torch import Tensor

import samsara_torch as st

MOST_POINTS = 12
"""The sum over partitions takes 3^n terms per component."""
LIGHTEST = 0.01
"""Groupings below this weight are pooled as the last mode."""
MOST_MODES = 5
"""A problem has between two and this many groupings above `LIGHTEST`."""
MOST_POOLED = 0.02
"""The largest weight of the pooled groupings together."""
HEAVIEST = 0.95
"""No mode may have more weight than this."""

Grouping = tuple[int, ...]
"""For each witness, the first witness that shares its component."""


def log_evidence(points: np.ndarray, prior: st.NormalInverseWishart) -> float:
    """The log marginal likelihood of `points` [n, M] that share one component."""
    (n, m), scale = points.shape, prior.scale.numpy()
    if n == 0:
        return 0.0
    kappa, nu = prior.kappa + n, prior.nu + n
    spread, shift = points - points.mean(0), points.mean(0) - prior.mean.numpy()
    after = scale + spread.T @ spread + prior.kappa * n / kappa * np.outer(shift, shift)
    return float(
        multigammaln(nu / 2, m)
        - multigammaln(prior.nu / 2, m)
        + (prior.nu * np.linalg.slogdet(scale)[1] - nu * np.linalg.slogdet(after)[1]) / 2
        + m / 2 * (np.log(prior.kappa / kappa) - n * np.log(np.pi))
    )


def groupings(size: int) -> Iterator[Grouping]:
    """Every partition of `size` witnesses."""
    if size == 0:
        yield ()
        return
    for start in groupings(size - 1):
        yield from ((*start, first) for first in [*sorted(set(start)), size - 1])


def grouping_weights(
    points: np.ndarray, witnesses: int, prior: st.NormalInverseWishart, count: st.CountPrior
) -> dict[Grouping, float]:
    """The posterior of each grouping of the first `witnesses` points, with Dirichlet(1) weights."""
    assert count.maximum is not None
    n, others = len(points), len(points) - witnesses
    # Subsets are bit masks, with the witnesses in the lowest bits.
    members = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1
    logs = np.array([log_evidence(points[s], prior) for s in members]) + gammaln(1 + members.sum(1))
    table = logs.reshape(2**others, 2**witnesses).T  # [witnesses held, other points held]
    whole, part = np.indices((2**others, 2**others))
    within = whole & part == part

    def joined(held: np.ndarray, component: np.ndarray) -> np.ndarray:
        """For each subset of the other points: the sum over the part that one more holds."""
        return logsumexp(np.where(within, held[whole ^ part] + component[part], -np.inf), 1)

    spare = [np.where(np.arange(2**others) == 0, 0.0, -np.inf)]  # of components with no witness
    for _ in range(count.maximum):
        spare.append(joined(spare[-1], table[0]))
    found = {}
    for grouping in groupings(witnesses):
        held, size = spare[0], len(set(grouping))
        for first in set(grouping):
            held = joined(held, table[sum(2**i for i, f in enumerate(grouping) if f == first)])
        terms = [
            float(count.table[k])
            + (gammaln(k) - gammaln(k + n))  # the Dirichlet's normalisations
            + (gammaln(k + 1) - gammaln(k - size + 1))  # the ways to label the witnesses' groups
            + logsumexp(held + spare[k - size][::-1])
            for k in range(max(size, count.minimum), count.maximum + 1)
        ]
        found[grouping] = logsumexp(terms) if terms else -np.inf
    total = logsumexp(list(found.values()))
    return {grouping: float(np.exp(log - total)) for grouping, log in found.items()}


def grouping_indicator(
    model: st.Model, witnesses: int, modes: list[Grouping]
) -> Callable[[st.Society], Tensor]:
    """A function from societies to their index [B] in `modes`; `len(modes)` if in none."""
    likelihood, pairs = model.likelihood, list(combinations(range(witnesses), 2))
    assert isinstance(likelihood, st.GaussianMixture)
    patterns = torch.tensor([[mode[i] == mode[j] for i, j in pairs] for mode in modes])
    left, right = torch.tensor(pairs).T
    generator = torch.Generator().manual_seed(0)

    def indicator(society: st.Society) -> Tensor:
        population = society.to("cpu", torch.float64)[likelihood.species]
        logs = likelihood.weighted(population.values, population.alive)[..., :witnesses]
        noise = torch.empty_like(logs).exponential_(generator=generator)
        owner = (logs - noise.log()).argmax(1)
        matches = ((owner[:, left] == owner[:, right])[:, None] == patterns).all(2)
        return torch.where(matches.any(1), matches.long().argmax(1), len(modes))

    return indicator


def problem(seed: int) -> tuple[st.Model, Callable[[st.Society], Tensor], np.ndarray]:
    """A model, the mode [B] of each society, and each mode's exact probability.

    The last mode pools the light groupings, and may have no weight at all.
    """
    random = np.random.default_rng(seed)
    columns, fixed = int(random.integers(1, 5)), random.random() < 0.5
    while True:
        groups = int(random.integers(3, 5))
        extra = random.integers(groups, size=MOST_POINTS - 2 * groups - random.integers(3))
        labels = np.concatenate([np.arange(groups), np.arange(groups), extra])
        centres = random.normal(size=(groups, columns)) * random.uniform(5, 15)
        if min(np.linalg.norm(a - b) for a, b in combinations(centres, 2)) < 8:
            continue
        points = centres[labels] + random.normal(size=(len(labels), columns))
        scale = np.eye(columns) * 10 ** random.uniform(0, 1.7)
        kappa, nu = 10 ** random.uniform(-2.5, -1), columns + random.uniform(2, 6)
        prior = st.NormalInverseWishart(points.mean(0), kappa, scale, nu)
        size, mean = int(random.integers(2, groups)), float(10 ** random.uniform(-1.5, 0.3))
        count = st.FlatCount(size, size) if fixed else st.PoissonCount(mean, 1, groups + 1)
        exact = grouping_weights(points, groups, prior, count)
        modes = sorted((g for g in exact if exact[g] >= LIGHTEST), key=lambda g: -exact[g])
        weights = np.array([exact[mode] for mode in modes])
        pooled = sum(weight for weight in exact.values() if weight < LIGHTEST)
        counts_differ = fixed or len({len(set(mode)) for mode in modes}) > 1
        balanced = pooled < MOST_POOLED and weights[0] < HEAVIEST
        if 2 <= len(modes) <= MOST_MODES and counts_differ and balanced:
            model = st.Model(
                st.MixtureSpecies("mix", prior, count), st.GaussianMixture("mix", points)
            )
            return model, grouping_indicator(model, groups, modes), np.append(weights, pooled)
