"""Whether the chains agree about each source, and not only about sums over all of them.

Chains can resolve overlapping sources in different ways with the same count and the same fit. So a
few of the first draw's individuals become landmarks (Sisson & Fan's reference points, 2007), and
the distance from each to its nearest individual is followed like any other quantity.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.diagnostics.batches import BatchSums
from samsara_torch.diagnostics.digits import shown
from samsara_torch.diagnostics.estimators import Estimate
from samsara_torch.model.chart import OVERLAP, Chart
from samsara_torch.model.draws import Draws
from samsara_torch.model.model import Model
from samsara_torch.model.society import Population

MOST = 24
"""Landmarks per species. Those with the closest neighbours are taken first."""
_CHAINS = 3
"""Chains that landmarks are taken from, to cover several ways of resolving overlapping sources."""
_CANDIDATES = 600
"""The most individuals that are compared with one another, at a cost of their square."""
_STEADY = 1.5
"""A candidate is kept only if half of the chains have an individual within this many widths."""


class Landmarks:
    """For the species that the model's family names. `state` is that of an earlier instance."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.marks: dict[str, Any] = state["marks"] if state else {}
        self.sums = BatchSums.from_state(state["sums"]) if state else None

    def add(self, draws: Draws, model: Model) -> None:
        if self.sums is None:
            first = draws.select(slice(1)).society
            self.marks = {
                n: _choose(model.chart(n), first[n]) for n in model.family.landmarks(model)
            }
            self.sums = BatchSums(len(draws.weights), len(self._labels()))
        if self.sums.quantities:
            columns = []
            for name, marks in self.marks.items():
                apart = _nearest(model.chart(name), draws.society[name], marks["places"])
                # Bounded, so that a rare excursion cannot dwarf the source's usual scatter.
                columns.append(1 / (1 + apart / marks["scale"]))
            found = torch.cat(columns, 1).numpy()
            self.sums.add(found.reshape(*draws.weights.shape, -1), draws.weights)

    def _labels(self) -> list[str]:
        return [label for marks in self.marks.values() for label in marks["labels"]]

    def estimates(self) -> dict[str, Estimate]:
        found = self.sums.estimates() if self.sums and self.sums.draws else []
        return dict(zip(self._labels(), found, strict=True))

    def state(self) -> dict[str, Any] | None:
        return {"marks": self.marks, "sums": self.sums.state()} if self.sums else None


def _nearest(chart: Chart, population: Population, places: Tensor) -> Tensor:
    """The distance [B, L] from `places` [L, Q] to each society's nearest individual, if close."""
    own, found = (
        chart.places(population.values),
        places.new_full((len(population.alive), len(places)), OVERLAP),
    )
    if not places.numel():
        return found
    # In a crowd, few individuals are near any landmark, and one axis is enough to show which.
    marks, x = places[:, chart.axis].sort().values, own[..., chart.axis]
    above = torch.searchsorted(marks, x - OVERLAP).clamp(max=len(marks) - 1)
    row, slot = (population.alive & ((marks[above] - x).abs() < OVERLAP)).nonzero().T
    squares = (own[row, slot].T[..., None] - places.T[:, None]).square_().sum(0)
    return found.square().scatter_reduce(0, row[:, None].expand_as(squares), squares, "amin").sqrt()


def _choose(chart: Chart, population: Population) -> dict[str, Any]:
    """Individuals of the first few chains that have a counterpart in most of the others."""
    alive = population.alive[:_CHAINS]
    values = population.values[:_CHAINS][alive]
    places, chain = chart.places(values), alive.nonzero()[:, 0]
    if len(places) > _CANDIDATES:
        closest = _closest(places, chain, chart.axis)
        values, places, chain = values[closest], places[closest], chain[closest]
    scale = _nearest(chart, population, places).sort(0).values[len(population.alive) // 2]
    apart = torch.cdist(places, places)
    neighbour = apart.masked_fill(chain != chain[:, None], math.inf).fill_diagonal_(math.inf)
    kept: list[int] = []
    for i in np.argsort(neighbour.numpy().min(1, initial=np.inf), kind="stable"):
        repeats = (apart[i, kept] < 1) & (chain[kept] != chain[i])
        if len(kept) < MOST and scale[i] < _STEADY and not repeats.any():
            kept.append(int(i))
    species, labels = chart.species, []
    theta = values[kept]
    widths = (chart.inverse(chart.forward(theta) + chart.widths) - theta).abs()
    for number, (row, width) in enumerate(zip(theta.tolist(), widths.tolist(), strict=True), 1):
        columns = chart.shape.tolist()
        where = ", ".join(f"{species.names[i]}={shown(row[i], width[i], 7)}" for i in columns)
        labels.append(f"landmark {number} of {species.name} ({where})")
    return {"places": places[kept], "scale": scale[kept].clamp(min=1e-9), "labels": labels}


def _closest(places: Tensor, chain: Tensor, axis: int) -> Tensor:
    """The candidates among `places` [n, Q] that are closest to the next one along the `axis`."""
    order = places[:, axis].argsort()
    order = order[chain[order].argsort(stable=True)]
    gaps = places[order].diff(dim=0).norm(dim=1).masked_fill(chain[order].diff() != 0, math.inf)
    gaps = torch.nn.functional.pad(gaps, (1, 1), value=math.inf)
    return order[gaps[1:].minimum(gaps[:-1]).topk(_CANDIDATES, largest=False).indices].sort().values
