"""A bank of templates that cover a species' prior as densely as their own width demands."""

import logging

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.filters.base import MatchedFilter, orthonormal, typical
from samsara_torch.families.signals.model.frames import Whitening
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.model.arithmetic import product
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_MOST_NUMBERS = 2**27
"""Numbers in a bank: 512 MiB in single precision."""
_MOST_CALLS = 2**16
"""Calls for a bank of templates outside torch."""
_FEWEST = 4096
"""The fewest templates in a bank of short data."""
_FEWEST_NUMBERS = 2**24
"""Caps the numbers spent to reach `_FEWEST` on long data."""
_PER_CELL = 2
"""Evenly spread templates per cell of one resolution: few sources then lose 15% of their SNR."""
_CHUNK = 2**18
"""Numbers computed at a time, to stay in the processor's cache."""
_MATCHES = 2**22
"""Matches held in memory at once."""
_UNTOUCHED = 0.01
"""An SNR at which a template is as good as absent."""

log = logging.getLogger("samsara_torch")


def coverage(model: Model, species: Species) -> float:
    """The share, up to 1, of the templates needed to cover the prior that a bank holds."""
    chart, term = chart_of(model, species), likelihood_of(model).signal_term(species.name)
    room = min(_MOST_NUMBERS / term.width, _MOST_CALLS if term.opaque else _MOST_NUMBERS)
    return min(1.0, room / max(1, chart.subspace.size) / _needed(model, species))


def _needed(model: Model, species: Species) -> float:
    return _PER_CELL * float(product(chart_of(model, species).lengths))


class Bank(MatchedFilter):
    """Individuals `values` [n, P], with an orthonormal basis [n, L, m] at each."""

    def __init__(self, model: Model, species: Species) -> None:
        super().__init__(model, species)
        chart, self.coverage = self.chart, coverage(model, species)
        numbers = self.term.width * max(1, chart.subspace.size)
        even = int(self.coverage * _needed(model, species))
        self.size = max(even + even // 8, 64, min(_FEWEST, _FEWEST_NUMBERS // numbers))
        society = model.draw(self.size, dict.fromkeys(model.species, 1))
        values = society[species.name].values[:, 0]
        # The rest stay as the prior drew them, and so are densest where it expects a source.
        sobol = torch.quasirandom.SobolEngine(len(chart.shape), scramble=True, seed=0)
        spread = torch.lerp(
            chart.extent[0],
            chart.extent[1],
            sobol.draw(max(1, even), dtype=values.dtype).to(values),
        )
        shapes = chart.shapes(values)
        shapes[: len(spread)] = spread.where(chart.lengths > 1, shapes[: len(spread)])
        moved = chart.with_shapes(values, shapes)
        self.values = moved.where(species.supports(moved[:, None], society), values)

        # The noise may differ greatly from point to point, even while its level is unknown.
        usual = typical(model)
        state = State.of(model, usual, usual.new_zeros())
        whitening = self.likelihood.frame(state, species.name).whitening
        whitening = Whitening(whitening.weight) if self.coloured else whitening
        self.match_probes(self.values)
        self.norms = whitening(self.probes).square().sum(2)
        shape = (self.size, max(1, chart.subspace.size), self.term.width)
        self.bases, self.lengths = values.new_empty(shape, dtype=torch.float32), values[:, 0] * 0
        for start in range(0, self.size, step := max(1, _CHUNK // numbers)):
            rows = slice(start, start + step)
            basis = self.basis(self.values[rows], society.rows(rows).globals)
            white = whitening(basis.flatten(0, 1)[None]).view_as(basis)
            self.bases[rows] = orthonormal(basis, white)
            self.lengths[rows] = white.square().sum(2).mean(1).sqrt()
        if not (self.lengths > _UNTOUCHED).any():
            log.warning(
                "Every %r drawn from the prior leaves the data untouched, so its posterior will be "
                "its prior. Do the priors match the units and range of x?",
                species.name,
            )

    def _best_of_each(self, series: Tensor, relative: Tensor, number: int) -> tuple[Tensor, Tensor]:
        gains, picks, step = [], [], max(1, _MATCHES // self.size)
        for part, own in zip(series.float().split(step), relative.split(step), strict=True):
            match = (part @ self.bases.flatten(0, 1).T).unflatten(1, self.bases.shape[:2])
            lengths = self.lengths.float() * (norms := self.norms_of(own))
            match = match / norms[..., None] if isinstance(norms, Tensor) else match
            gain, index = self.chart.subspace.gain(match, lengths).topk(number)
            gains.append(gain)
            picks.append(index)
        return self.values[torch.cat(picks)], torch.cat(gains).to(series.dtype)
