"""Coordinates in which points of one cluster are close, found without knowing the clusters."""

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, solve_lower

_MOST_POINTS = 500
"""Enough to measure a covariance in twenty columns; the cost is their square."""
_NEIGHBOURS = 3
"""Of each point: few, so that they come from its own cluster."""
_ROUNDS = 6
"""Of finding the neighbours and updating the metric, in which the two settle."""
_RIDGE = 1e-6
"""Of the data's variance, added so that repeated points and tied columns leave a metric."""


def spacings(points: Tensor, bulk: Tensor) -> Tensor:
    """`points` [n, M] in V coordinate systems [V, n, M], where neighbours are about 1 apart.

    Scaling by the data's covariance shrinks the very directions that separate clusters. Neighbours
    mostly share a cluster, so the covariance of their differences does not. Who is a neighbour
    depends on the metric, so it is iterated from three starts: the data's own units, unit
    variances, and unit covariance. It is measured on `bulk` [b, M], the points but for outliers.
    """
    n, m = bulk.shape
    if n < 2:
        return points[None]
    some = bulk[:: -(-n // _MOST_POINTS)]
    covariance = some.T @ some / len(some)
    variance = covariance.diagonal()
    variance = torch.where(variance > 0, variance, 1).diag_embed()
    starts = [torch.ones_like(points[0]).diag_embed(), variance, covariance + _RIDGE * variance]
    factor = cholesky(torch.stack(starts[: 3 if m > 1 else 1]))
    for _ in range(_ROUNDS if m > 1 else 1):
        u = solve_lower(factor, some.T.expand(len(factor), -1, -1)).mT
        nearest = torch.cdist(u, u).topk(min(_NEIGHBOURS + 1, len(some)), largest=False).indices
        steps = (some[nearest[..., 1:]] - some[:, None]).flatten(1, 2)
        factor = cholesky(m * steps.mT @ steps / steps.shape[1] + _RIDGE * variance)
    return solve_lower(factor, points.T.expand(len(factor), -1, -1)).mT.contiguous()
