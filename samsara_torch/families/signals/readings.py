"""The readings of each signal that warm-up has seen, and steps from one reading to another.

A *reading* is a Gaussian in the chart. Two are rivals if their templates are alike, as those of a
tone and its alias are; each is its own rival too. Shapes: G readings, n points, P parameters.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.proposals import density
from samsara_torch.proposals.base import WarmupSamples, categorical

_MOST, _RAREST = 64, 0.002
"""Readings that are kept, and the least share of the societies that holds one."""
_POINTS, _ITERATIONS = 3000, 4
"""Of EM. A proposal need not be at the optimum."""
_INERTIA = 6
"""A reading's first shape counts as so many points per parameter, since a chain's repeat."""
_OUTSIDE = 3
"""A mean squared distance from a reading, in its widths, that few of its own reach."""
_ALIKE = 0.4
"""The match above which two templates are rivals."""
_LOPSIDED = 20
"""A step whose way back is this many nats likelier, or less likely, is not worth a template."""


def fitted(
    chart: SignalChart, old: list[Tensor], mean: Tensor, covariance: Tensor, samples: WarmupSamples
) -> list[Tensor]:
    """Masses [G], means and covariances, from the `old` ones and new seeds, fitted to `samples`."""
    mass, mean, covariance = (
        torch.cat(parts) for parts in zip(old, (0 * mean[:, 0], mean, covariance), strict=True)
    )
    some = torch.randperm(len(samples.values), device=mean.device)[:_POINTS]
    u, size = chart.forward(samples.values[some]), mean.shape[1]
    societies = len(samples.society.unique()) * len(some) / len(samples.values)
    # Individuals that come and go all over the prior must not widen a reading.
    stray = -(chart.spread * math.sqrt(2 * math.pi * math.e)).log().sum().expand(1, len(u))
    first, found = covariance, torch.ones_like(mass)
    for _ in range(_ITERATIONS):
        offsets = density.offsets_of(u, mean, chart.coordinates)
        logs = density.components(density.gaussians(found + _RAREST, mean, covariance), offsets)
        belongs = torch.cat([logs.nan_to_num(-math.inf), stray]).softmax(0)[:-1]
        weighted = belongs[..., None] * offsets
        moments = [belongs.sum(1), weighted.sum(1), weighted.mT @ offsets]
        mean, covariance = density.pulled(mean, first, moments, _INERTIA * size)
        mean, found = chart.coordinates.wrap(mean), moments[0] / societies
    # A rare reading is remembered for some rounds after its last visit.
    mass = found.maximum(mass / 2)
    kept = mass.topk(min(_MOST, int((mass > _RAREST).sum()))).indices
    return [mass[kept], mean[kept], covariance[kept]]


def unexplained(chart: SignalChart, found: list[Tensor], values: Tensor) -> Tensor:
    """Whether [n] each of `values` [n, P] lies outside all the readings that were `found`."""
    if not len(found[0]):
        return torch.ones_like(values[:, 0], dtype=torch.bool)
    gaussians = density.gaussians(*found)
    offsets = density.offsets_of(chart.forward(values), found[1], chart.coordinates)
    return (offsets @ gaussians["whiten"]).square().mean(2).amin(0) > _OUTSIDE


def table(readings: list[Tensor], templates: Tensor) -> density.Density:
    """The readings' density, given their `templates` [G, m].

    `route` [G, G] holds the chances of going from each to its rivals.
    """
    mass, mean, covariance = readings
    unit = torch.nn.functional.normalize(templates, dim=1)
    rivals = (unit @ unit.T > _ALIKE) | torch.ones_like(mass).diag_embed().bool()
    route = rivals * mass.sqrt()
    found = density.gaussians(mass, mean, covariance)
    return {
        **found,
        "route": route / route.sum(1, keepdim=True),
        "log_share": (mass / mass.sum()).log(),
    }


def step(table: density.Density, chart: SignalChart, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Candidates [n, P] from rivals of the readings of `theta` [n, P], and their log ratios [n]."""

    def logs_at(u: Tensor) -> Tensor:
        return density.components(table, density.offsets_of(u, table["mean"], chart.coordinates)).T

    here = logs_at(chart.forward(theta))
    forth = here.softmax(1).nan_to_num(0) @ table["route"]
    index = categorical(forth.cumsum(1), torch.rand_like(theta[:, :1]))[:, 0]
    offset = (table["factor"][index] * torch.randn_like(theta)[:, None]).sum(2)
    u = table["mean"][index] + chart.coordinates.direct(offset)
    new, there = chart.inverse(u), logs_at(u)
    back = there.softmax(1) @ table["route"]
    log_ratio = (back.log() + here - table["log_share"]).logsumexp(1)
    log_ratio = log_ratio - (forth.log() + there - table["log_share"]).logsumexp(1)
    log_ratio = log_ratio + (chart.log_stretch(new) - chart.log_stretch(theta)).sum(1)
    return new.where(log_ratio.abs()[:, None] < _LOPSIDED, math.nan), log_ratio
