"""Whether the chains agree in every part of a crowded field.

One stuck pair of sources among thousands hardly shows in a sum over all of them. So the count and
the parameters' sums are also followed in each region, which holds a source or two.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from samsara_torch.diagnostics.batches import BatchSums
from samsara_torch.model.draws import Draws
from samsara_torch.model.model import Model
from samsara_torch.model.society import Population
from samsara_torch.model.species import Species

_BATCHES = 8
"""Enough for halves of nearly equal length. Each takes memory for every region."""
_LEAST_SPREAD = 0.5
"""Where the count varies, each quantity's standard deviation is taken to be at least this. Among
thousands of sources some always have a brief companion, which should not count against the run.
A chain that keeps one for half of its draws should."""


class Region(NamedTuple):
    species: str
    parameter: str
    low: float
    high: float
    rhat: float


class Regions:
    """For the species that the model's family divides. `state` is that of an earlier instance."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.fields: dict[str, Any] = state["fields"] if state else {}
        self.sums = {
            name: BatchSums.from_state(state["sums"][name], _BATCHES)
            for name in self.fields
            if state
        }

    def add(self, draws: Draws, model: Model) -> None:
        for name, (parameter, edges) in model.family.regions(model).items():
            found = _sums(model.species[name], draws.society[name], parameter, edges)
            if name not in self.sums:
                self.fields[name] = {"parameter": str(parameter), "edges": edges.numpy()}
                self.sums[name] = BatchSums(len(draws.weights), found[0].numel(), _BATCHES)
            self.sums[name].add(found.numpy().reshape(*draws.weights.shape, -1), draws.weights)

    def __len__(self) -> int:
        return sum(len(field["edges"]) - 1 for field in self.fields.values())

    def above(self, limit: float) -> list[Region]:
        """Those with a split R-hat above `limit`, worst first."""
        found = []
        for name, field in self.fields.items():
            edges = field["edges"].tolist()
            rhat, sd = (x.reshape(len(edges) - 1, -1) for x in self.sums[name].rhats())
            # The variance between the chains' halves, over that within one or the least allowed.
            between = sd**2 * (1 - 1 / rhat.clip(min=1) ** 2)
            forgiven = np.sqrt(1 + between / np.maximum(sd**2 - between, _LEAST_SPREAD**2))
            worst = np.where(sd[:, :1] > 0, forgiven, rhat).max(1)
            found += [
                Region(name, field["parameter"], edges[i], edges[i + 1], float(worst[i]))
                for i in np.flatnonzero(worst > limit)
            ]
        return sorted(found, key=lambda region: -region.rhat)

    def state(self) -> dict[str, Any]:
        return {"fields": self.fields, "sums": {n: sums.state() for n, sums in self.sums.items()}}


def _sums(species: Species, population: Population, parameter: str, edges: Tensor) -> Tensor:
    """The count and each parameter's bounded sum [B, R, 1 + P] between the R + 1 `edges`."""
    row, slot = population.alive.nonzero().unbind(1)
    theta, coordinates = species.free(population.values)[row, slot], species.coordinates
    column, u = species.prior.names.index(parameter), coordinates.forward(theta)
    x = theta[:, column].contiguous()
    region = (torch.searchsorted(edges, x) - 1).clamp(0, len(edges) - 2)
    angle = (2 * torch.pi * u / coordinates.period + 1).sin()
    u = (u - species.centre) / species.spread
    u = angle.where(coordinates.periodic, u / (3 + u.abs()))
    u[:, column] = ((x - edges[region]) / edges.diff()[region]).clamp(-1, 2)
    sums = u.new_zeros((len(population.alive) * (len(edges) - 1), 1 + u.shape[1]))
    sums.index_add_(0, row * (len(edges) - 1) + region, torch.nn.functional.pad(u, (1, 0), value=1))
    return sums.unflatten(0, (len(population.alive), -1))
