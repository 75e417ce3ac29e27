"""A thin density of faint newcomers over every cell of a bank.

Most faint sources are each too improbable to get a Gaussian, yet together they matter, and one that
only the prior proposes lives for very long. A haze is a table along the chart's long axes, Gaussian
in the amplitude, and flat in the rest. Shapes: n points, P parameters.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import bank
from samsara_torch.families.signals.chart import SignalChart, chart_of
from samsara_torch.model.arithmetic import product
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import categorical, log_normal

Haze = dict[str, Tensor]
"""`low`, `width`, `cells` and `stride` [P] lay out the table of `shares`. `amplitude` [P] marks the
coordinate that is Gaussian instead, with its mean in `low` and its deviation in `width`."""

_CELL = 2
"""In resolutions, so that a cell holds several of the bank's templates."""
_POWER, _LOUDEST = 0.5, 12.0
"""A cell's share is this power of its best template's odds, whose gain is cut off: that template
only hints at what a fit would find, and loud peaks have Gaussians."""
_FAINT, _WIDER, _LOUDER = 16, 2.0, 1.3
"""The amplitudes are those of the best template in so many, spread so much wider, and at least by
the last factor."""


def fitted(model: Model, species: Species, views: list[State], old: Haze) -> Haze:
    """From the residuals of `views`, one chain each. An `old` haze keeps half of its shares."""
    chart, templates = chart_of(model, species), bank.bank_of(model, species)
    low, high, lengths = bank.extent(model, species)
    coordinates, cells = chart.coordinates, (lengths / _CELL).ceil()
    low = coordinates.low.where(coordinates.periodic, low)
    high = coordinates.high.where(coordinates.periodic, high)
    amplitude = torch.zeros_like(coordinates.periodic)
    amplitude[chart.linear[:1]] = True
    stride = (cells.cumprod(0) / cells).long()
    haze = {"low": low, "width": (high - low) / cells, "cells": cells, "stride": stride}
    haze["amplitude"], tables, faint = amplitude, [], []
    for view in views:
        values, gain = (x[0] for x in templates.shortlist(chart, view, len(templates.u)))
        logs = species.prior.log_prob(values[None], view.society)[0]
        logs = logs + chart.log_stretch(values).sum(1) + gain.clamp(max=_LOUDEST)
        u = chart.forward(values)
        index, inside = _locate(haze, u)
        logs = (_POWER * logs).nan_to_num(-math.inf, -math.inf, -math.inf).where(inside, -math.inf)
        empty = u.new_full((int(product(cells)),), -math.inf)
        tables.append(empty.scatter_reduce(0, index, logs, "amax").softmax(0))
        faint.append(values[: len(u) // _FAINT])
    shares = torch.stack(tables).mean(0)
    shares = (shares + old.get("shares", shares)) / 2
    mean, deviation = _amplitudes(chart, torch.cat(faint))
    haze["low"] = mean.where(amplitude, low)
    haze["width"] = deviation.where(amplitude, haze["width"])
    if not (shares.isfinite().all() and (haze["width"] > 0).all()):
        return old
    return {**haze, "shares": shares, "cumulative": shares.cumsum(0)}


def _amplitudes(chart: SignalChart, values: Tensor) -> tuple[Tensor, Tensor]:
    """A mean and a deviation [P] for the coordinates of `values` [n, P]; one is the amplitude."""
    u, louder, column = chart.forward(values), values.clone(), chart.linear[:1]
    louder[:, column] = chart.gain.inverse(_LOUDER * chart.gain.forward(values[:, column]))
    least = (chart.forward(louder) - u).abs().mean(0)
    return u.mean(0), least.maximum(_WIDER * u.std(0))


def _locate(haze: Haze, u: Tensor) -> tuple[Tensor, Tensor]:
    """The cell [...] of `u` [..., P], and whether it is in the table."""
    place = ((u - haze["low"]) / haze["width"]).floor().masked_fill(haze["amplitude"], 0)
    inside = ((place >= 0) & (place < haze["cells"])).all(-1)
    return (place.where(inside[..., None], 0).long() * haze["stride"]).sum(-1), inside


def log_density(haze: Haze, u: Tensor) -> Tensor:
    """Of the chart's coordinates `u` [..., P], wrapped."""
    index, inside = _locate(haze, u)
    logs = log_normal(u - haze["low"], haze["width"]).where(haze["amplitude"], -haze["width"].log())
    return (haze["shares"][index].log() + logs.sum(-1)).where(inside, -math.inf)


def draw(haze: Haze, uniform: Tensor, normal: Tensor) -> Tensor:
    """Coordinates [n, P] from `uniform` [n] and `normal` [n, P] numbers."""
    index = categorical(haze["cumulative"], uniform)[:, None]
    place = index // haze["stride"] % haze["cells"] + torch.special.ndtr(normal)
    return haze["low"] + haze["width"] * normal.where(haze["amplitude"], place)
