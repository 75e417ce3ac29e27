"""A search by FFT for templates that turn out to be sinusoids, where no bank would fit."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.chirp_grid import ChirpGrid
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_PROBES, _NUDGE = 8, 0.1
"""Individuals from the prior, and the step in resolutions that shows how their phase turns."""
_COHERENT = 0.7
"""The match with a pure sinusoid that will do: a peak is then fitted with the real template."""
_PRIOR_DRAWS, _MARGIN = 4096, 0.05
"""The band is that of so many draws from the prior, widened by this share."""
_PEAKS, _PEAK_CELLS = 32, 7
"""Local maxima that get a real template, and the cells that each must be the best of."""


def frequency_scale(model: Model, species: Species) -> float | None:
    """The frequency per unit of the chart's longest coordinate, if the template is a sinusoid."""
    likelihood, chart = geometry.likelihood_of(model), chart_of(model, species)
    x, values = likelihood.x, likelihood.data["values"]
    if (
        len(chart.linear) < 2
        or not len(chart.shape)
        or x.ndim > 1
        or values.ndim > 1
        or values.is_complex()
    ):
        return None
    with seeded(0, x.device):
        society = model.draw(_PROBES, dict.fromkeys(model.species, 1))
    column, u = int(chart.shape[chart.axis]), chart.forward(society[species.name].values)
    u = torch.cat([u, u], 1)
    u[:, 1, column] += _NUDGE * chart.widths[column]
    units = chart.with_coefficients(u[:, :, None], torch.eye(2).to(u)).flatten(1, 2)
    units = units.where(species.supports(units, society)[..., None], species.example)
    raw = likelihood.terms_of(species.name)[0].raw(list(units.unbind(2)), society.globals)
    here, there = torch.complex(raw[:, 0::2], raw[:, 1::2]).unbind(1)
    turned, centred = (there * here.conj()).angle(), x - x.mean()
    slope = (turned @ centred / centred.square().sum()).median()
    scale = float(slope / (2 * math.pi * _NUDGE * chart.widths[column]))
    pure = torch.exp(-2j * math.pi * scale * u[:, :1, column] * centred)
    match = (here * pure).sum(1).abs() / (here.norm(dim=1) * math.sqrt(len(x)))
    return scale if match.median() > _COHERENT else None


def shortlist(model: Model, species: Species, state: State, scale: float) -> tuple[Tensor, Tensor]:
    """As `Bank.shortlist`, given the `frequency_scale`."""
    likelihood, chart = geometry.likelihood_of(model), chart_of(model, species)
    with seeded(0, likelihood.x.device):
        typical = chart.forward(model.individuals(species.name, _PRIOR_DRAWS))
    column = int(chart.shape[chart.axis])
    # The chart's coordinate, and the turning of the template, may each run either way.
    sign, frequencies = (
        (scale * typical[:, column]).median().sign(),
        (scale * typical[:, column]).abs(),
    )
    grid = ChirpGrid(likelihood, (0.0, (1 + _MARGIN) * float(frequencies.max())))
    power = grid.scan(state)[0].abs()
    tops = torch.nn.functional.max_pool1d(power[:, None], _PEAK_CELLS, 1, _PEAK_CELLS // 2)[:, 0]
    inside = grid.frequencies > (1 - _MARGIN) * frequencies.min()
    cells = (power * (power == tops) * inside).topk(min(_PEAKS, grid.bins)).indices
    u = typical.median(0).values.repeat(*cells.shape, 1)
    u[..., column] = sign * grid.frequencies[cells] / scale

    units = chart.with_coefficients(u[:, :, None], torch.eye(2).to(u)).flatten(1, 2)
    allowed, term = species.supports(units, state.society), likelihood.terms_of(species.name)[0]
    weight = geometry.precision(state.cache).sqrt()
    basis = term(units.where(allowed[..., None], species.example), state.society.globals)
    basis = (basis * weight[:, None]).unflatten(1, (-1, 2))
    match = basis @ (state.cache["residual"] * weight)[:, None, :, None]
    fit = torch.linalg.solve_ex(basis @ basis.mT, match)[0]
    gain = ((fit * match).sum((2, 3)) / 2).where(allowed[:, ::2], -math.inf).nan_to_num(-math.inf)
    gain, order = gain.sort(1, descending=True)
    values = chart.with_coefficients(u, fit[..., 0]).nan_to_num(-math.inf).clamp(*species.limits)
    return values.take_along_dim(order[..., None], 1), gain
