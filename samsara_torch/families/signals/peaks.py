"""From the templates that match a residual best to a few distinct, fitted newcomers."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import bank, geometry, periodogram, tones
from samsara_torch.families.signals.analysis.chart import SignalChart, chart_of
from samsara_torch.families.signals.model.templates import Term
from samsara_torch.families.signals.scan import Scan, scan_of
from samsara_torch.families.signals.span_fit import Residual
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.chart import OVERLAP
from samsara_torch.model.model import Model
from samsara_torch.model.society import select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_SHORTLIST = 512
"""Templates among which distinct peaks are sought: a peak has a dozen or so."""
_COMPLETED = 48
"""Distinct peaks of a scan that are given their linear parameters, at some calls each."""
_ITERATIONS = 7
"""Of a fit that starts within a resolution of its peak."""


def shortlist(model: Model, species: Species, state: State) -> tuple[Tensor, Tensor]:
    """Each chain's best newcomers [C, n, P], best first, and their gains in log-likelihood."""
    if (chart := chart_of(model, species)).span is not None:
        found = []
        for row in range(state.society.size):
            residual = Residual(chart, state.rows(slice(row, row + 1)), [])
            values = scanned(scan_of(model, species), residual, _COMPLETED)[0]
            values, gain = residual.completed(values)
            order = gain.argsort(descending=True).repeat(_COMPLETED)[:_COMPLETED]
            found.append((values[order], gain[order]))
        return torch.stack([x for x, _ in found]), torch.stack([x for _, x in found])
    if periodogram.obstacle(model, species) is None:
        return periodogram.periodogram_of(model, species).shortlist(state, _SHORTLIST)
    if scale := _tone_scale(model, species):
        return tones.shortlist(model, species, state, scale)
    return bank.bank_of(model, species).shortlist(chart_of(model, species), state, _SHORTLIST)


def scanned(
    scan: Scan, residual: Residual, number: int, near: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Up to `number` individuals [n, P] at the best distinct peaks of a scan, and their gains."""
    values, gain = scan.shortlist(residual, near)
    picks, found = distinct(residual.chart, values[None], gain[None], number)
    return values[picks[found]], gain[picks[found]]


def banked(model: Model, species: Species) -> bool:
    """Whether `shortlist` looks at a bank that covers the whole prior."""
    if chart_of(model, species).span is not None:
        return False
    return bool(periodogram.obstacle(model, species)) and bank.coverage(model, species) == 1


def coverage(model: Model, species: Species) -> float:
    """The share of the species' distinct templates that `shortlist` looks at."""
    if chart_of(model, species).span is not None:
        return scan_of(model, species).coverage
    banked = periodogram.obstacle(model, species) and not bank.obstacle(model, species)
    return bank.coverage(model, species) if banked and not _tone_scale(model, species) else 1.0


def _tone_scale(model: Model, species: Species) -> float | None:
    return tones.frequency_scale(model, species) if bank.coverage(model, species) < 1 else None


def log_volume(chart: SignalChart, values: Tensor, fisher: Tensor) -> Tensor:
    """Of the posteriors [R] of `values` [R, P], given `fisher` [R, P, P] in prior widths."""
    prior = (chart.log_stretch(values) + (math.sqrt(2 * math.pi) * chart.spread).log()).sum(1)
    return prior - half_log_det(cholesky(fisher + torch.ones_like(values).diag_embed()))


def distinct(
    chart: SignalChart, values: Tensor, merit: Tensor, number: int
) -> tuple[Tensor, Tensor]:
    """Indices [C, J] of the best of `values` [C, n, P] that do not overlap, and which are found."""
    places, picks, found = chart.places(values), [], []
    for _ in range(number):
        best, pick = merit.max(1, keepdim=True)
        near = (places - take(places, pick)).square().sum(2) < OVERLAP**2
        merit = merit.masked_fill(near, -math.inf)
        picks.append(pick)
        found.append(best > -math.inf)
    return torch.cat(picks, 1), torch.cat(found, 1)


def fitted(
    term: Term, chart: SignalChart, state: State, rows: Tensor, values: Tensor, move: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """Newcomers `values` [R, P], each fitted alone to the residual of its chain in `rows` [R].

    Also their gains in log-likelihood [R], and their Fisher matrices [R, P, P] in prior widths.
    Without `move`, they stay as they are.
    """
    society, weight = state.society.rows(rows), geometry.precision(state.cache)[rows].sqrt()
    residual, values = state.cache["residual"][rows] * weight, values[:, None]
    values = values.where(chart.species.supports(values, society)[..., None], chart.species.example)

    def look(values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        each, jacobian = term.linearised(values, society.globals)
        each = each[:, 0] * weight
        gain = torch.linalg.vecdot(each, residual - each / 2)
        return values, gain, jacobian * weight[:, None, None], residual - each

    best = look(values)
    ones, alive = torch.ones_like(best[1]), torch.ones_like(values[..., 0], dtype=torch.bool)
    damping = 1e-3 * ones
    for _ in range(_ITERATIONS * move):
        values, gain, jacobian, misfit = best
        new = chart.newton_step(values, alive, jacobian.clone(), misfit, ones, damping)[0]
        tried = look(new.where(chart.species.supports(new, society)[..., None], values))
        better = tried[1] > gain
        best = tuple(select(better, a, b) for a, b in zip(tried, best, strict=True))  # type: ignore[assignment]
        damping = geometry.next_damping(damping, better)
    jacobian = chart.in_spreads(best[0], best[2])[:, 0]
    return best[0][:, 0], best[1], jacobian @ jacobian.mT
