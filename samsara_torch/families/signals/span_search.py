"""The search for templates that have a `Span`, whose side peaks are nearly as high as the true one.

In a crowd, a greedy search takes some side peaks, and then adds false sources to make up the rest.
So each source is later chosen again, while its neighbours' linear parameters give way.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import peaks
from samsara_torch.families.signals.scan import scan_of
from samsara_torch.families.signals.search import PROMISING, WORTH, Search
from samsara_torch.families.signals.span_fit import Residual
from samsara_torch.model.deadline import overdue
from samsara_torch.model.model import Model
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_MOST_SEARCHES, _AGREED = 4, 10.0
"""Searches end once two have come within so many nats of the best."""
_RIVALS, _CLOSE = 10, 0.6
"""So many peaks are fitted, if the scan gives them this share of the best one's gain."""
_JITTER = 0.05
"""The relative noise in the gains among which a newcomer is chosen, so that searches differ."""
_NEIGHBOURS, _TOUCHING = 8, 0.2
"""So many give way, if the moduli of the templates have this match."""
_BETTER = 1.0
"""Nats by which another peak must beat a source's own."""
_REFIT = 12
"""Iterations."""


def search(model: Model, society: Society, beta: Tensor, max_count: int) -> tuple[Society, int]:
    """A start for each row, and the events spent. Rows share the best of a few searches."""
    found, scores, events, good = [], [], 0, []
    for number in range(_MOST_SEARCHES):
        row = number % society.size
        one = SpanSearch(model, society.rows(slice(row, row + 1)), beta.max()[None], max_count)
        found.append(one.run())
        scores.append(float(one.score))
        events += one.events
        good = [x for x, s in zip(found, scores, strict=True) if not s < max(scores) - _AGREED]
        if len(good) > 1 or overdue():
            break
    rows = torch.arange(society.size, device=society.device) % len(good)
    return Society.concatenated(good).rows(rows), events


class SpanSearch(Search):
    """A `Search` of one society."""

    @property
    def score(self) -> Tensor:
        return self._score()

    def _candidate(
        self, species: Species, state: State, least: float = PROMISING * WORTH
    ) -> tuple[Tensor, Tensor]:
        chart = self.charts[species.name]
        if chart.span is None:
            return super()._candidate(species, state, least)
        residual = Residual(chart, state, [])
        values = self._rivals(species, residual)
        fits = residual.fitted(values)
        self.events += len(values)
        pick = (fits.gain * (1 + _JITTER * torch.randn_like(fits.gain))).argmax()[None]
        return fits.values[pick], (2 * fits.gain[pick]).sqrt()

    def _rivals(self, species: Species, residual: Residual, near: Tensor | None = None) -> Tensor:
        values, gain = peaks.scanned(scan_of(self.model, species), residual, _RIVALS, near)
        return values[gain >= _CLOSE * gain[0]]

    def _sweep(self) -> bool:
        changed = False
        for species in self.signals:
            if self.charts[species.name].span is not None:
                power = self.state.cache[f"mean/{species.name}"][0].square().sum(1)
                for slot in power.argsort(descending=True).tolist():
                    if self.state.society[species.name].alive[0, slot] and not overdue():
                        changed |= self._choose_again(species, slot)
        return super()._sweep() or changed

    def _choose_again(self, species: Species, slot: int) -> bool:
        name, chart, before = species.name, self.charts[species.name], self.state.society
        moduli = self.state.cache[f"mean/{name}"][0].abs()
        touch = torch.cosine_similarity(moduli, moduli[slot, None], dim=1)
        touch[slot] = 0
        match, order = touch.topk(min(_NEIGHBOURS, len(touch)))
        neighbours = order[match > _TOUCHING].tolist()
        own, residual = (
            before[name].values[0, slot],
            Residual(chart, self.state, [slot], neighbours),
        )
        fits = residual.fitted(torch.cat([own[None], self._rivals(species, residual, own)]))
        self.events += len(fits.gain)
        if not fits.gain.max() > fits.gain[0] + _BETTER:
            return False
        score = self._score()
        self._put(species, slot, fits.values[fits.gain.argmax()])
        # What the neighbours made up for is no longer there.
        for other in 2 * [*neighbours, slot]:
            population = self.state.society[name]
            if population.alive[0, other]:
                rest = Residual(chart, self.state, [other])
                values, gain = rest.completed(population.values[0, other, None])
                spare = int(population.count) > species.count.minimum
                self._put(species, other, values[0], not (spare and gain < WORTH))
        group = torch.tensor([[slot, *neighbours]], device=own.device)
        self._fit(species, group, score > -math.inf, _REFIT)
        return bool(self._keep_if_better(before, score))

    def _put(self, species: Species, slot: int, values: Tensor, alive: bool = True) -> None:
        slots = torch.tensor([[slot]], device=values.device)
        self._apply(
            Edit(species.name, slots, values[None, None], (slots >= 0) & alive), slots[0] >= 0
        )
