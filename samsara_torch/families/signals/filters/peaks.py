"""The matched filter that suits a species, and the distinct, fitted peaks that it finds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis import fitting
from samsara_torch.families.signals.analysis.chart import SignalChart, chart_of
from samsara_torch.families.signals.filters import bank, periodogram
from samsara_torch.families.signals.filters.base import MatchedFilter, orthonormal
from samsara_torch.families.signals.filters.convolution import Convolution
from samsara_torch.families.signals.filters.sliding import SlidingBank
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.model.support import Windows
from samsara_torch.model.chart import OVERLAP
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import take
from samsara_torch.model.species import Species

_SHORTLIST = 512
"""Templates among which distinct peaks are sought: a peak has a dozen or so."""
_SHORTLIST_SHARE = 16
"""Windowed templates may peak in every window, so one template in this many is listed."""
_JITTER = 0.1
"""The relative noise in the gains by which peaks are picked, so that searches differ."""
_RESEMBLANCE = 0.3
"""Peaks with a smaller match are separate sources, and neither hides the other."""
ROOMY = 5.0
"""A count's log prior is steep where it falls by more nats than this per source."""
_ITERATIONS = 7
"""Steps of a fit, which starts within a resolution of its peak."""


class Candidates(NamedTuple):
    """n newcomers, each fitted alone to the residual of one `row` of a frame."""

    row: Tensor  # [n]
    values: Tensor  # [n, P]
    gain: Tensor  # [n] in log-likelihood
    covariance: Tensor  # [n, P, P] in the chart
    log_mass: Tensor  # [n] the likelihood ratio, integrated over the peak under the prior


def filter_of(model: Model, species: Species) -> MatchedFilter:
    """The species' filter, built once for the search, the moves and the residual check."""
    chart = chart_of(model, species)
    if "filter" not in vars(chart):
        with seeded(0, chart.spread.device):
            vars(chart)["filter"] = _built(model, species, chart)
    found: MatchedFilter = vars(chart)["filter"]
    return found


def _built(model: Model, species: Species, chart: SignalChart) -> MatchedFilter:
    likelihood = likelihood_of(model)
    if isinstance(support := likelihood.signal_term(species.name).support, Windows):
        return Convolution(model, species, support)
    if chart.subspace.size > len(chart.linear):
        return SlidingBank(model, species)
    tones = periodogram.declared(model, species)
    if tones is None and bank.coverage(model, species) < 1:
        tones = periodogram.detected(model, species)
    return periodogram.Periodogram(model, species, tones) if tones else bank.Bank(model, species)


def find(
    matched: MatchedFilter,
    frame: Frame,
    number: int,
    least: Tensor | float = 0.0,
    share: float = 0.0,
) -> Candidates:
    """The peaks in each row of `frame`, which holds all the data, with a gain above `least` [R, 1].

    A row has at most `number`. Given a `share`, they are the best peak and its `_rivals` with
    that share of its gain. Windowed templates give one peak in each part of the data.
    """
    chart, support = matched.chart, matched.term.support
    listed = _SHORTLIST if support.whole else max(_SHORTLIST, matched.size // _SHORTLIST_SHARE)
    values, gain = matched.best(frame, listed)
    allowed = chart.species.supports(values, frame.shared) & (gain > least)
    merit = (gain * (1 + _JITTER * torch.randn_like(gain))).where(allowed, -math.inf)
    if support.whole:
        merit = merit.where(gain >= share * gain[:, :1], -math.inf)
        picked = _distinct(chart, values, merit, number)
        picked = _rivals(chart, frame, values, merit, picked) if share else picked
    else:
        picked = support.exclusive(values, merit)
    row, index = picked.nonzero().unbind(1)
    return fitted(chart, frame, row, values[row, index])


def fitted(chart: SignalChart, frame: Frame, row: Tensor, values: Tensor) -> Candidates:
    """The peaks fitted from the shapes of `values` [n, P], each in a `row` [n] of `frame`."""
    if not len(row):
        return Candidates(row, values, values[:, 0], values.diag_embed(), values[:, 0])
    frame = frame.rows(row, values)
    values = with_best_amplitudes(chart, frame, values)
    values, gain = fitting.fit(chart, frame, values[:, None], row[:, None] >= 0, _ITERATIONS)
    covariance, log_prior = fitting.laplace(chart, frame, values[:, 0])
    log_mass = (gain + log_prior).nan_to_num(-math.inf, -math.inf, -math.inf)
    return Candidates(row, values[:, 0], gain, covariance, log_mass)


def with_best_amplitudes(chart: SignalChart, frame: Frame, values: Tensor) -> Tensor:
    """`values` [R, P], each with the linear parameters that fit its row, if the prior allows."""
    every = torch.ones_like(values[:, 0], dtype=torch.bool)
    best = chart.subspace.best(*chart.subspace.products(frame, values, every), values)
    best = best.nan_to_num(-math.inf).clamp(*chart.species.limits)
    return best.where(chart.species.supports(best[:, None], frame.shared), values)


def _rivals(
    chart: SignalChart, frame: Frame, values: Tensor, merit: Tensor, picked: Tensor
) -> Tensor:
    """Which `picked` [R, n] of `values` [R, n, P] compete with the best peak of their row.

    They do if they resemble it, or if the count's prior is too steep to admit them all.
    """
    (row, index), most = picked.nonzero().unbind(1), int(picked.sum(1).max())
    table, count = chart.species.count_table, int(frame.society[frame.term.name].count.max())
    cost = table[count] - table[min(count + most, len(table) - 1)]
    if most < 2 or not cost < ROOMY * most:
        return picked
    basis = orthonormal(
        chart.subspace.basis(frame.rows(row).templates, values[row, index], row >= 0)
    )
    best = (picked.flatten().cumsum(0) - 1).view_as(picked).gather(1, merit.argmax(1)[:, None])
    match = (basis @ basis[best[row, 0]].mT).square().sum((1, 2)) / basis.shape[1]
    return picked.index_put((row, index), match > _RESEMBLANCE**2)


def _distinct(chart: SignalChart, values: Tensor, merit: Tensor, number: int) -> Tensor:
    """A mask [R, n] of the best `number` of `values` [R, n, P] that do not overlap."""
    places, picked = chart.places(values), torch.zeros_like(merit, dtype=torch.bool)
    for _ in range(number):
        best, pick = merit.max(1, keepdim=True)
        picked |= torch.zeros_like(picked).scatter_(1, pick, best > -math.inf)
        near = (places - take(places, pick)).square().sum(2) < OVERLAP**2
        merit = merit.masked_fill(near, -math.inf)
    return picked
