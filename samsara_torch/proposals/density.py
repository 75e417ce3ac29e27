"""A Gaussian mixture density in a species' proposal coordinates, and its weighted fit.

A density is a dict of tensors: `mean` [G, P], `factor` and `whiten` [G, P, P] (a Cholesky factor
and its transposed inverse), `level` [G] (log share over normalisation) and `cumulative` [G].
"""

import math

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, exp_, half_log_det, solve_lower
from samsara_torch.model.coordinates import Coordinates
from samsara_torch.model.skipping import can_skip
from samsara_torch.proposals.base import categorical

Density = dict[str, Tensor]

_POINTS_PER_PARAMETER = 3
"""Effective points that each Gaussian needs, for a covariance that is more than noise."""
_CHUNK = 2**16
"""Numbers computed at a time, to stay in the processor's cache."""
_ITERATIONS = 15
"""Iterations of expectation-maximisation. A proposal need not be at the optimum."""


def gaussians(share: Tensor, mean: Tensor, covariance: Tensor) -> Density:
    factor = cholesky(covariance)
    identity = torch.eye(mean.shape[1], dtype=mean.dtype, device=mean.device).expand_as(factor)
    share = share / share.sum()
    return {
        "mean": mean,
        "factor": factor.contiguous(),
        "whiten": solve_lower(factor, identity).mT.contiguous(),
        "level": share.log() - half_log_det(factor) - mean.shape[1] / 2 * math.log(2 * math.pi),
        "cumulative": share.cumsum(0),
    }


def components(density: Density, offsets: Tensor) -> Tensor:
    """Log share times density [G, n], at `offsets` [G, n, P] from each mean."""
    # Matrix products over a handful of parameters are slow; the long axis goes last.
    squares = torch.bmm(density["whiten"].mT, offsets.mT).square_().sum(1)
    return torch.add(density["level"][:, None], squares, alpha=-0.5)


def log_density(density: Density, theta: Tensor, coordinates: Coordinates) -> Tensor:
    """Log density [...] of the parameters themselves, at `theta` [..., P]."""
    u = coordinates.forward(theta)
    return log_density_at(density, u, coordinates) - coordinates.log_jacobian(u)


def log_density_at(density: Density, u: Tensor, coordinates: Coordinates) -> Tensor:
    """Log density [...] of the coordinates, at `u` [..., P]."""
    points, totals = u.reshape(-1, u.shape[-1]), []
    step = max(1, _CHUNK // density["mean"].numel()) if can_skip(u) else len(points)
    for chunk in points.split(max(1, step)):
        logs = components(density, offsets_of(chunk, density["mean"], coordinates))
        top = logs.amax(0)
        totals.append(exp_(logs.sub_(top)).sum(0).log() + top)
    return (torch.cat(totals) if len(totals) > 1 else totals[0]).reshape(u.shape[:-1])


def offsets_of(u: Tensor, mean: Tensor, coordinates: Coordinates) -> Tensor:
    """From each `mean` [G, P] to each of `u` [n, P] the short way round, [G, n, P]."""
    offsets = u.T.contiguous() - mean[..., None]
    if coordinates.any_periodic:
        period = coordinates.period[:, None]
        offsets.addcmul_((offsets * (1 / period)).round_(), period.nan_to_num(posinf=0), value=-1)
    return offsets.mT


def draw(density: Density, uniform: Tensor, normal: Tensor, coordinates: Coordinates) -> Tensor:
    """Draws [n, P] from `uniform` [n] and `normal` [n, P] numbers."""
    index = categorical(density["cumulative"], uniform)
    step = (density["factor"].index_select(0, index) * normal[:, None]).sum(2)
    return density["mean"].index_select(0, index) + coordinates.direct(step)


def fit(
    u: Tensor, weight: Tensor, most: int, coordinates: Coordinates, spread: Tensor
) -> Density | None:
    """Fit up to `most` Gaussians to points `u` [n, P] by EM; None if too few carry weight."""
    size = u.shape[1]
    weight = weight / weight.sum()
    effective = float(weight.sum() / weight.square().sum())  # NaN if there is no weight
    if not effective >= _POINTS_PER_PARAMETER * (size + 1):
        return None
    number = min(most, int(effective / (_POINTS_PER_PARAMETER * (size + 1))))
    mean = _seeds(u, weight, number, coordinates, spread)
    offsets = coordinates.shortest(u - mean[:, None])
    nearest = (offsets / spread).square().sum(2).argmin(0)
    membership = torch.nn.functional.one_hot(nearest, len(mean)).T.to(u.dtype)
    density = None
    for _ in range(_ITERATIONS):
        mass = membership * weight  # [G, n]
        share = mass.sum(1)
        support = share.square() / mass.square().sum(1)  # effective points per component
        keep = (support > size + 1).nonzero()[:, 0]
        if not len(keep):
            break
        mass, share, support = mass[keep] / share[keep, None], share[keep], support[keep]
        mean = coordinates.wrap(mean[keep] + (mass[:, None] @ offsets[keep])[:, 0])
        offsets = coordinates.shortest(u - mean[:, None])
        covariance = (mass[..., None] * offsets).mT @ offsets
        ridge = 1e-4 * covariance.diagonal(dim1=1, dim2=2) + (1e-9 * spread).square()
        # A component fitted to few points is too narrow for the points that follow.
        covariance = (covariance + ridge.diag_embed()) * (1 + 2 * size / support)[:, None, None]
        density = gaussians(share, mean, covariance)
        membership = components(density, offsets).softmax(0)
    return density


def _seeds(
    u: Tensor, weight: Tensor, number: int, coordinates: Coordinates, spread: Tensor
) -> Tensor:
    """Starting means [G, P] by weighted k-means++."""
    seeds: list[Tensor] = []
    distance = torch.full_like(weight, 1e6)
    while len(seeds) < number and (weight * distance).sum() > 0:
        seeds.append(u[torch.multinomial(weight * distance, 1)][0])
        distance = distance.minimum((coordinates.shortest(u - seeds[-1]) / spread).norm(dim=1))
    return torch.stack(seeds)
