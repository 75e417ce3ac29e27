"""The spread of each lasting source in warm-up, from which its individual can be drawn afresh.

Where a source stands alone, such a draw is worth a dozen steps of a random walk.
Shapes: G homes, n individuals, P parameters, Q of which are the place.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.model.arithmetic import cholesky

Homes = dict[str, Tensor]
"""`place` [G, Q], `mean` [G, P] in the chart, and the covariance's `factor` and its `inverse`."""

_SEEDS, _MOST = 300, 64
"""Individuals from which homes are begun, and the most homes that are kept."""
_REACH = 1.5
"""In widths: an individual so close to a home's place belongs to it."""
_EACH = 20
"""A home needs so many individuals for each parameter."""
_FREEDOM = 8
"""Of the Student's t that draws come from, whose tails cover a skewed posterior's."""


def fitted(chart: SignalChart, values: Tensor) -> Homes:
    """The homes of a round's individuals `values` [n, P]; empty if there is none."""
    u, places, size = chart.forward(values), chart.places(values), values.shape[1]
    some = torch.randperm(len(values), device=values.device)[:_SEEDS]
    near = _apart(places[some], places[some]) < _REACH
    order, seeds = near.sum(1).argsort(descending=True).tolist(), list[int]()
    taken, near = torch.zeros(len(some), dtype=torch.bool), near.cpu()
    for i in order:
        if not taken[i] and len(seeds) < _MOST:
            seeds.append(i)
            taken |= near[i]
    if not seeds:
        return {}
    place, mean = places[some[seeds]], u[some[seeds]]
    for _ in range(3):
        distance, home = _apart(places, place).min(1)
        inside = (distance < _REACH).to(u.dtype)[:, None]
        number = torch.zeros_like(mean[:, :1]).index_add_(0, home, inside)
        offsets = chart.coordinates.shortest(u - mean[home]) * inside
        shift = torch.zeros_like(mean).index_add_(0, home, offsets) / number.clamp(min=1)
        mean = chart.coordinates.wrap(mean + shift)
        place = (mean / chart.widths).index_select(1, chart.shape)
    offsets = (offsets - shift[home]) * inside
    squares = mean.new_zeros((len(mean), size, size))
    factor = cholesky(
        squares.index_add_(0, home, offsets[..., None] * offsets[:, None]) / number[..., None]
    )
    kept = (number[:, 0] >= _EACH * size) & (factor.diagonal(dim1=1, dim2=2) > 0).all(1)
    if not kept.any():
        return {}
    identity = torch.ones_like(mean[kept]).diag_embed()
    inverse = torch.linalg.solve_triangular(factor[kept], identity, upper=False)
    return {"place": place[kept], "mean": mean[kept], "factor": factor[kept], "inverse": inverse}


def _apart(places: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(places, others, compute_mode="donot_use_mm_for_euclid_dist")


def home_of(homes: Homes, chart: SignalChart, theta: Tensor) -> Tensor:
    """That [n] of each of `theta` [n, P]; -1 for none."""
    distance, home = _apart(chart.places(theta), homes["place"]).min(1)
    return home.where(distance < _REACH, -1)


def draw(homes: Homes, chart: SignalChart, theta: Tensor, home: Tensor) -> tuple[Tensor, Tensor]:
    """Candidates for `theta` [n, P] from their `home` [n], and log ratios [n] if they stay."""
    mean, size = homes["mean"][home], theta.shape[1]
    normal = theta.new_empty((len(theta), size + _FREEDOM)).normal_()
    forth = normal[:, :size] * normal[:, size:].square().mean(1, keepdim=True).rsqrt()
    step = (homes["factor"][home] * forth[:, None]).sum(2)
    new = chart.inverse(mean + chart.coordinates.direct(step))
    offset = chart.coordinates.shortest(chart.forward(theta) - mean)
    back = (homes["inverse"][home] * offset[:, None]).sum(2)
    logs = [(x.square().sum(1) / _FREEDOM).log1p() for x in (forth, back)]
    log_ratio = (_FREEDOM + size) / 2 * (logs[0] - logs[1])
    log_ratio = log_ratio + (chart.log_stretch(new) - chart.log_stretch(theta)).sum(1)
    return new, log_ratio.nan_to_num(-math.inf, -math.inf, -math.inf)
