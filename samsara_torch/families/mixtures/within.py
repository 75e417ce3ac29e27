"""A prior scaled by the spread within clusters, by empirical Bayes on a rough partition.

In many columns a prior's scale counts in every direction, so a wrong one costs each component
hundreds of nats, and clusters merge to save them. Shapes: n points, M columns, K groups.
"""

import numpy as np
import torch
from scipy.special import multigammaln

from samsara_torch.families.mixtures.screening import dequantised
from samsara_torch.families.mixtures.spacing import spacings
from samsara_torch.families.mixtures.wishart import NormalInverseWishart

_MOST_POINTS = 2000
"""That are partitioned. The cost is their square."""
_MOST_GROUPS = 20
"""In the rough partition. More clusters than this only make the scale somewhat too wide."""
_WORTH = (1, 2, 4)
"""The values of nu that are tried, over M + 2. The larger, the more alike the clusters' shapes.
With more, a second component on one cluster costs so little that chains are slow to lose it."""
_SCALES = np.geomspace(0.01, 1, 41)
"""The factors that are tried on nu times the pooled covariance, which the widest groups set."""


def within_clusters(
    points: np.ndarray, steps: np.ndarray, kappa: float | None, nu: float | None
) -> NormalInverseWishart:
    """A prior that is fitted to the clusters of a rough partition, for data in many columns.

    Args:
        points: The data, [n, M].
        steps: What each column is rounded to, [M]; 0 if it is not.
        kappa, nu: As in `NormalInverseWishart`, or None to fit them too.

    Returns:
        The prior.
    """
    plain, m = NormalInverseWishart.from_data(points), points.shape[1]
    some = np.random.default_rng(0).permutation(dequantised(points, steps))[:_MOST_POINTS]
    some = some - points.mean(0)
    sizes, means, scatters = _moments(some, _partition(some))
    root = np.linalg.cholesky(pooled := scatters.sum(0) / (len(some) - len(sizes)))
    white = np.linalg.inv(root)
    spectra = np.linalg.eigvalsh(white @ scatters @ white.T)  # [K, M]

    def log_evidence(choice: tuple[float, float]) -> float:
        worth, scale = choice
        after = worth + sizes - 1
        gammas = multigammaln(after / 2, m) - multigammaln(worth / 2, m)
        volumes = worth * m * np.log(scale) - after * np.log(scale + spectra).sum(1)
        return float(np.sum(gammas + volumes / 2))

    worths = [(m + 2.0) * factor for factor in _WORTH] if nu is None else [max(nu, m)]
    worth, scale = max(((w, w * s) for w in worths for s in _SCALES), key=log_evidence)
    # With a larger kappa, the distance to a far cluster would be added to its covariance.
    fitted = 1 / max(1 / plain.kappa, np.mean((means @ white.T) ** 2))
    return NormalInverseWishart(
        plain.mean, fitted if kappa is None else kappa, scale * pooled, worth if nu is None else nu
    )


def _moments(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each group's size [K], mean [K, M] and scatter matrix [K, M, M]."""
    groups = [points[labels == label] for label in np.unique(labels)]
    each = [(len(x), x.mean(0), (x - x.mean(0)).T @ (x - x.mean(0))) for x in groups]
    return tuple(map(np.array, zip(*each, strict=True)))


def _partition(points: np.ndarray) -> np.ndarray:
    """Labels [n]: the cut of a Ward tree with the best BIC, for groups that share a covariance."""
    from scipy.cluster.hierarchy import fcluster, ward  # slow to import, and seldom needed

    n, m = points.shape

    def score(labels: np.ndarray) -> float:
        sizes, _, scatters = _moments(points, labels)
        sign, volume = np.linalg.slogdet(scatters.sum(0))
        fit = sizes @ np.log(sizes) - n / 2 * volume - m / 2 * np.log(1 + sizes).sum()
        return float(fit) if sign > 0 else -np.inf

    trees = [ward(u.numpy()) for u in spacings(*[torch.from_numpy(points)] * 2)]
    counts = range(1, max(1, min(_MOST_GROUPS, n // m)) + 1)
    return max((fcluster(tree, k, "maxclust") for tree in trees for k in counts), key=score)
