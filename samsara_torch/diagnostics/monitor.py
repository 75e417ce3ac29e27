"""Running estimates of the quantities that decide convergence, in bounded memory."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from samsara_torch.diagnostics.batches import BatchSums, CountSums
from samsara_torch.diagnostics.estimators import Estimate
from samsara_torch.diagnostics.landmarks import Landmarks
from samsara_torch.diagnostics.regions import Regions
from samsara_torch.inputs.kinds import kind_of, restored
from samsara_torch.model.draws import Draws
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS

LEAST_SPREAD = 0.1
"""The standard deviation of a count with 1% of its weight on the next value. See `judged`."""


def count_label(name: str) -> str:
    return f"count of {name}"


def _forgiving(estimate: Estimate) -> Estimate:
    """`estimate`, judged as if its standard deviation were at least `LEAST_SPREAD`."""
    share = (estimate.sd / LEAST_SPREAD) ** 2
    if estimate.constant or not 0 < share < 1:
        return estimate
    return replace(
        estimate,
        ess=estimate.ess / share,
        rhat=math.sqrt(1 + share * (estimate.rhat**2 - 1)),
        nested_rhat=math.sqrt(1 + share * (estimate.nested_rhat**2 - 1)),
    )


class Monitor:
    """Follows the log-posterior, the log-likelihood, each count, and each parameter's sum.

    Sums over a population need no labels, and tell apart modes with the same count and fit.
    The model's family may add `Landmarks`, `Regions`, and quantities of its own.
    `species` describes each species as the run's header does.
    """

    def __init__(self, species: Mapping[str, Any], chains: int) -> None:
        self.varying = [name for name, s in species.items() if s["minimum"] != s["maximum"]]
        self.labels = ["log-posterior", "log-likelihood", *map(count_label, self.varying)]
        self.parameters = {
            name: [
                f"{parameter} (global)" if name == GLOBALS else f"{parameter} of {name}"
                for parameter in entry["parameters"][-len(entry["bounds"]) :]  # without a weight
            ]
            for name, entry in species.items()
        }
        self.discrete = [
            label
            for name, entry in species.items()
            for label, column in zip(
                reversed(self.parameters[name]),
                reversed(restored(entry["parameters"], entry.get("kinds", {}))),
                strict=False,
            )
            if kind_of(column).step
        ]
        self.labels += [label for labels in self.parameters.values() for label in labels]
        self.sums = BatchSums(chains, len(self.labels))
        self.counts = {name: CountSums(chains) for name in species}
        self.landmarks, self.regions = Landmarks(), Regions()
        self._estimates: dict[str, Estimate] | None = None

    def add(self, draws: Draws, model: Model) -> None:
        draws = draws.snapped()  # or jitter within an integer's cell would pass for mixing
        columns = [draws.log_posterior, draws.log_likelihood, *map(draws.counts, self.varying)]
        parts = [np.stack(columns, 2)]
        for name, species in model.species.items():
            population, coordinates = draws.society[name], species.coordinates
            u = coordinates.forward(species.free(population.values))
            if coordinates.any_periodic:
                angle = 2 * torch.pi * u / coordinates.period + 1
                u = torch.where(coordinates.periodic, species.spread * angle.sin(), u)
            if species.prior.constant is None:
                # Bounded, since an unbounded prior may have no variance to estimate.
                u = (u - species.centre) / species.spread
                u = u / (3 + u.abs())
            if coordinates.any_discrete:  # in steps between values, as a count is
                steps = (species.free(population.values) - species.centre) / coordinates.cell
                u = u.where(coordinates.continuous, steps.floor())
            totals = torch.bmm(population.alive[:, None].to(u.dtype), u)
            parts.append(totals.numpy().reshape(*draws.weights.shape, -1))
            self.counts[name].add(draws.counts(name), draws.weights)
        if own := model.family.quantities(model, draws.society):
            if not self.sums.draws:
                self.labels = [*self.labels, *own]
                self.sums = BatchSums(self.sums.chains, len(self.labels))
            found = torch.stack([x.double() for x in own.values()], 1)
            parts.append(found.numpy().reshape(*draws.weights.shape, -1))
        self.sums.add(np.concatenate(parts, 2), draws.weights)
        self.landmarks.add(draws, model)
        self.regions.add(draws, model)
        self._estimates = None

    def estimates(self) -> dict[str, Estimate]:
        """Each quantity's estimate; empty before the first draw."""
        if self._estimates is None:
            found = self.sums.estimates() if self.sums.draws else []
            self._estimates = dict(zip(self.labels, found, strict=False))
            self._estimates |= self.landmarks.estimates()
        return self._estimates

    def judged(self) -> dict[str, Estimate]:
        """The estimates that decide convergence.

        A count that almost never leaves one value is judged as if its spread were `LEAST_SPREAD`:
        the relative error of a 0.1% excursion does not matter, its absolute error does. That
        species' parameter sums would show only the same excursions, and are left out. An integer
        or a category is judged as a count is.
        """
        found = dict(self.estimates())
        # Among dozens of landmarks, one would nearly always exceed the nested limit by chance.
        for label in found.keys() - set(self.labels):
            found[label] = replace(found[label], nested_rhat=1.0)
        for label in self.discrete if found else []:
            found[label] = _forgiving(found[label])
        for name in self.varying if found else []:
            count = found[count_label(name)]
            found[count_label(name)] = _forgiving(count)
            if found[count_label(name)] is not count:
                for label in self.parameters[name]:
                    found.pop(label, None)
        return found

    def count_ess(self) -> float:
        """The smallest ESS of a count that varies; of any quantity if no count does."""
        moving = {label: e.ess for label, e in self.judged().items() if not e.constant}
        counts = [moving[label] for label in map(count_label, self.varying) if label in moving]
        return min(counts or moving.values(), default=self.sums.draws * self.sums.chains)

    def state(self) -> dict[str, Any]:
        return {
            "labels": self.labels,
            "sums": self.sums.state(),
            "counts": {n: c.state() for n, c in self.counts.items()},
            "landmarks": self.landmarks.state(),
            "regions": self.regions.state(),
        }

    @classmethod
    def from_state(cls, species: Mapping[str, Any], chains: int, state: dict[str, Any]) -> Self:
        monitor = cls(species, chains)
        monitor.labels = state["labels"]  # a later version may follow other quantities
        monitor.sums = BatchSums.from_state(state["sums"])
        monitor.counts = {name: CountSums.from_state(s) for name, s in state["counts"].items()}
        monitor.landmarks = Landmarks(state["landmarks"])
        monitor.regions = Regions(state.get("regions"))
        return monitor
