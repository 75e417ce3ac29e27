"""Templates that cover a species' prior as densely as their own width demands."""

import logging
import math
import weakref

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import SignalChart, chart_of
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.model.arithmetic import cholesky, product, solve_lower
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_MOST_NUMBERS, _LOT = 2**27, 2**18
"""In a bank, which is 512 MiB in single precision; and computed at a time, to stay in the cache."""
_FEWEST, _FEWEST_NUMBERS = 4096, 2**24
"""Templates in any bank, unless they would hold more numbers than this."""
_MOST_CALLS = 2**16
"""In a bank of templates that leave torch."""
_PER_CELL = 2
"""Evenly spread templates per cell of one resolution: few sources then lose 15% of their SNR."""
_LONG = 6
"""A coordinate that spans fewer resolutions is left to chance and to fitting."""
_RANGE = 0.002
"""The share of an unbounded prior, at each end, that is not covered evenly."""
_SCANNED = 2**22
"""Matches held at a time."""
_UNTOUCHED = 0.01
"""An SNR at which a template is as good as absent."""

log = logging.getLogger("samsara_torch")
_banks: "weakref.WeakKeyDictionary[SignalChart, Bank]" = weakref.WeakKeyDictionary()


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` can have no bank, if there is a reason."""
    if isinstance(model.likelihood, LocalSignalLikelihood):
        return "its template is local; use birth=scan"
    terms = geometry.terms_of(model, species)
    if species.name == GLOBALS or not terms or terms[0].stochastic:
        return "it needs a template in a SignalLikelihood"
    return None


def extent(model: Model, species: Species) -> tuple[Tensor, Tensor, Tensor]:
    """The ends [P] of the prior in the chart, and the cells [P] between them along long axes."""
    chart = chart_of(model, species)
    with seeded(0, chart.spread.device):
        u = chart.forward(model.individuals(species.name, _FEWEST))
    low, high = u.quantile(u.new_tensor([_RANGE, 1 - _RANGE]), 0)
    # A prior that is thin at one end, as a log-uniform period's is in frequency, ends beyond those.
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    lengths = torch.ones_like(low).index_copy(
        0, chart.shape, ((high - low) / chart.widths)[chart.shape]
    )
    return low, high, lengths.where(lengths > _LONG, 1)


def cells(model: Model, species: Species) -> float:
    """About how many distinct templates the prior holds."""
    return float(product(extent(model, species)[2]))


def coverage(model: Model, species: Species) -> float:
    """The share of the templates that the prior needs which fit in a bank, up to 1."""
    return min(1.0, _room(model, species) / (_PER_CELL * cells(model, species)))


def _room(model: Model, species: Species) -> float:
    """The most templates in a bank."""
    room = _MOST_NUMBERS / _numbers(model, species)
    if geometry.terms_of(model, species)[0].opaque:
        return min(room, _MOST_CALLS / max(1, len(chart_of(model, species).linear)))
    return room


def _numbers(model: Model, species: Species) -> int:
    return len(geometry.likelihood_of(model).white) * max(1, len(chart_of(model, species).linear))


def bank_of(model: Model, species: Species) -> "Bank":
    """The bank that the search and the births share, for as long as the model's chart lives."""
    chart = chart_of(model, species)
    if chart not in _banks:
        _banks[chart] = Bank(model, species)
    return _banks[chart]


class Bank:
    """`u` [n, P] in the chart, and an orthonormal `basis` [n, L, m] for their linear parameters.

    It is the same for every seed, so a resumed run can make it again.
    """

    def __init__(self, model: Model, species: Species) -> None:
        likelihood, chart = geometry.likelihood_of(model), chart_of(model, species)
        term = likelihood.terms_of(species.name)[0]
        low, high, lengths = extent(model, species)
        numbers = _numbers(model, species)
        wanted = _PER_CELL * float(product(lengths))
        even = int(min(wanted, _room(model, species)))
        size = max(even + even // 8, 64, min(_FEWEST, _FEWEST_NUMBERS // numbers))
        with seeded(0, low.device):
            society = model.draw(size, dict.fromkeys(model.species, 1))
        u = chart.forward(society[species.name].values[:, 0])
        # The rest stay as the prior drew them, and so are densest where it expects a source.
        sobol = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=0)
        spread = torch.lerp(low, high, sobol.draw(even, dtype=u.dtype).to(u.device))
        spread = torch.cat([spread.where(lengths > 1, u[:even]), u[even:]])
        self.u = spread.where(species.supports(chart.inverse(spread)[:, None], society), u)

        values = chart.inverse(self.u)[:, None]
        if chart.linear:
            basis = torch.eye(len(chart.linear), dtype=u.dtype, device=u.device)
            units = chart.with_coefficients(self.u[:, None], basis)
            values = units.where(species.supports(units, society)[..., None], values)
        self.basis = values.new_empty(
            (*values.shape[:2], len(likelihood.white)), dtype=torch.float32
        )
        factors, step = [], max(1, _LOT // numbers)
        for start in range(0, size, step):
            rows = slice(start, start + step)
            each = term(values[rows], {n: society.globals[n][rows] for n in term.shared})
            factors.append(cholesky(each @ each.mT))
            self.basis[rows] = solve_lower(factors[-1], each).nan_to_num_(0, 0, 0)
        self.factor = torch.cat(factors)  # [n, L, L]: templates = factor @ basis
        identity = torch.eye(values.shape[1], dtype=u.dtype, device=u.device).expand_as(self.factor)
        self.inverse = solve_lower(self.factor, identity).nan_to_num(0, 0, 0).float()
        if not (self.factor[:, 0, 0] > _UNTOUCHED).any():
            log.warning(
                "Every %r drawn from the prior leaves the data untouched, so its posterior will be "
                "its prior. Do the priors match the units and range of x?",
                species.name,
            )
        self.amplitudes = (1.0, 1.0)
        if chart.linear:
            ends = chart.gain.forward(species.limits[:, chart.linear[0]]) / chart.unit
            self.amplitudes = float(ends.min()), float(ends.max())

    def shortlist(self, chart: SignalChart, state: State, size: int) -> tuple[Tensor, Tensor]:
        """Each chain's best newcomers [C, size, P], and their gains in log-likelihood."""
        precision = geometry.precision(state.cache)
        level = precision.mean(1, keepdim=True)
        series = (state.cache["residual"] * precision / level).float()
        parts = [self._best(part, size) for part in series.split(max(1, _SCANNED // len(self.u)))]
        gain, index, coefficients = (torch.cat(x) for x in zip(*parts, strict=True))
        u = self.u[index]
        values = (
            chart.with_coefficients(u, coefficients.to(u.dtype))
            if chart.linear
            else chart.inverse(u)
        )
        return values.nan_to_num(-math.inf).clamp(*chart.species.limits), gain * level

    def _best(self, series: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
        match = (self.basis.flatten(0, 1) @ series.T).view(len(self.u), -1, len(series))
        fit = (self.inverse[..., None] * match[:, :, None]).sum(1)  # [n, L, C]
        amplitude = fit[:, 0] if fit.shape[1] == 1 else fit.square().sum(1).sqrt()
        allowed = amplitude.clamp(*self.amplitudes) / amplitude
        gain = (match.square().sum(1) * allowed * (1 - allowed / 2)).nan_to_num_(-math.inf)
        gain, index = gain.T.topk(min(size, len(self.u)))
        rows = torch.arange(len(series), device=series.device)[:, None]
        return gain, index, fit[index, :, rows] * allowed[index, rows][..., None]
