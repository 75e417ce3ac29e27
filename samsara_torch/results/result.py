"""A run's draws, and the questions one asks of them. Every estimate uses the waiting times."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from samsara_torch.catalog.sources import Catalog, build_catalog
from samsara_torch.diagnostics import autocorrelation, batches
from samsara_torch.diagnostics.distances import DistanceTests, distance_tests
from samsara_torch.diagnostics.monitor import Monitor
from samsara_torch.diagnostics.weighted import unwrapped, weighted_quantile
from samsara_torch.errors import ConfigError
from samsara_torch.model.draws import Draws
from samsara_torch.model.kinds import Kind, kind_of
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.results import derived, export
from samsara_torch.results.summary import as_text, summarise
from samsara_torch.storage.folder import DERIVED, Store
from samsara_torch.storage.reader import CHUNK, INDIVIDUALS, StoredRun
from samsara_torch.storage.trees import Tree

Quantity = str | Callable[[Society], torch.Tensor]
"""A species (its count), a global parameter, "log_posterior", "log_likelihood", or a function
from a batch of societies to one number each."""

_SERIES = 2**18


class Result(StoredRun):
    """What `sample` and `load` return. Arrays are [chain, draw], without warm-up.

    It holds the run as of the last checkpoint before it was opened, and reads draws on demand.
    Methods that return a value per draw need memory for those values; the rest stream.
    """

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._monitor = Monitor.from_state(self._species, self.chains, self._checkpoint["monitor"])
        self._catalogs: dict[str, Catalog] = {}

    def __repr__(self) -> str:
        return as_text(self.summary)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        summary = summarise(self._header, self._checkpoint["progress"], self._monitor)
        for name, occupied in self._derived["occupied"].items():
            summary["species"][name]["occupied"] = occupied
        if GLOBALS in self._species and self.draws:
            values, weights = self.individuals(GLOBALS)
            summary["globals"] = {
                str(key): _central(column, weights, self.periods(GLOBALS).get(key), kind_of(key))
                for key, column in zip(self.species[GLOBALS], values.T, strict=True)
            }
        return summary

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def trace(self, quantity: Quantity) -> np.ndarray:
        """`quantity` at every draw."""
        parts = [x for x, _ in self._series(quantity)]
        return np.concatenate(parts, 1) if parts else np.empty((self.chains, 0))

    def _series(
        self, quantity: Quantity, start: int = 0
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`quantity` and the weights from draw `start` on, in pieces."""
        if quantity not in (*self._species, "log_posterior", "log_likelihood"):
            yield from ((measure(chunk, quantity), chunk.weights) for chunk in self.chunks(start))
            return
        # These are stored beside the individuals, which then need no decoding.
        for first, segment in zip(self._starts, self._segments(INDIVIDUALS), strict=False):
            if quantity in self._species:
                x = segment["species"][quantity]["count"].astype(np.int64)
            else:
                x = segment["log_likelihood"] + segment["log_prior"] * (quantity == "log_posterior")
            skipped = max(0, start - first)
            if skipped < x.shape[1]:
                yield x[:, skipped:], segment["weights"][:, skipped:]

    def individuals(self, name: str, size: int = 20_000) -> tuple[np.ndarray, np.ndarray]:
        """The individuals [n, P] in about `size` societies, and their weights [n]."""
        self._entry(name)
        return _members(self.thinned(self._affordable(size)), name)

    # Posteriors

    def count_posterior(self, name: str, *others: str) -> dict[Any, float]:
        """p(N) of one species; of several, a mapping from tuples of counts."""
        for each in (name, *others):
            self._entry(each)
        self._require_draws()
        if not others:
            return self._monitor.counts[name].probabilities()
        mass: Counter[tuple[int, ...]] = Counter()
        for segment in self._segments(INDIVIDUALS):
            counts = np.stack([segment["species"][n]["count"].ravel() for n in (name, *others)], 1)
            cells, index = np.unique(counts, axis=0, return_inverse=True)
            sums = np.bincount(index.ravel(), segment["weights"].ravel())
            mass.update(dict(zip(map(tuple, cells.tolist()), sums.tolist(), strict=True)))
        return {cell: mass[cell] / mass.total() for cell in sorted(mass) if mass[cell]}

    def count_errors(self, name: str) -> dict[int, float]:
        """Monte Carlo standard errors of `count_posterior(name)`."""
        self.count_posterior(name)
        return self._monitor.counts[name].errors()

    def log_bayes_factor(self, name: str, count: int, against: int) -> tuple[float, float]:
        """log p(data | `count`) / p(data | `against`), and its Monte Carlo error."""
        posterior, prior = self.count_posterior(name), self._header["model"]["count_priors"][name]
        if count not in posterior or against not in posterior:
            raise ConfigError(
                f"A Bayes factor needs both counts to be visited; the run saw {list(posterior)}. "
                "Run again with a count prior that favours the missing one."
            )
        value = math.log(posterior[count] / posterior[against]) - prior[count] + prior[against]
        return float(value), self._monitor.counts[name].log_ratio_error(count, against)

    def histogram(
        self, name: str, parameter: str, bins: int | np.ndarray = 50
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected number of individuals in each bin of a parameter, and the bin edges."""
        if parameter not in self._entry(name)["parameters"]:
            raise ConfigError(
                f"{name!r} has the parameters {self.species[name]}, not {parameter!r}."
            )
        column = self.species[name].index(parameter)
        step = kind_of(self.species[name][column]).step
        edges = derived.bin_edges(self.individuals(name)[0][:, column], bins, step)
        mass, total = np.zeros(len(edges) - 1), 0.0
        for chunk in self.chunks():
            values, weights = _members(chunk, name)
            mass += np.histogram(values[:, column], edges, weights=weights)[0]
            total += chunk.weights.sum()
        return mass / total, edges

    def bands(
        self, function: Callable[[Society], torch.Tensor], size: int = 2000
    ) -> dict[str, np.ndarray]:
        """`median`, `low_68`, `high_68`, `low_90` and `high_90` of a function of the society."""
        draws = self.thinned(self._affordable(size))
        return derived.bands(derived.evaluate(function, draws.society), draws.weights)

    def quantiles(self, quantity: Quantity, q: list[float], size: int = 100_000) -> np.ndarray:
        """Quantiles `q` of a scalar."""
        draws = self.thinned(self._affordable(size))
        return weighted_quantile(measure(draws, quantity).ravel(), draws.weights.ravel(), q)

    @property
    def reconstructions(self) -> dict[str, dict[str, Any]]:
        """The model's curves, with `x`, `data`, `mean`, `spread` and the entries of `bands`."""
        return self._derived["curves"]

    @cached_property
    def _derived(self) -> Tree:
        if self._store.has(DERIVED):
            return self._read(DERIVED)
        self._require_same_run()
        return {"curves": {}, "occupied": {}}

    @property
    def catalogued(self) -> list[str]:
        """The species that `catalog.csv` lists. Voronoi cells, for one, are not sources."""
        names = self._header["model"].get("catalogued", self.species)
        return [name for name in names if name != GLOBALS]

    def catalog(self, name: str) -> Catalog:
        """The species' individuals sorted into sources."""
        parameters = self._entry(name)["parameters"]
        if name not in self._catalogs:
            draws = self.thinned(self._affordable(2000, 300_000))
            values = draws.values(name)
            self._catalogs[name] = build_catalog(
                values.reshape(-1, *values.shape[2:]),
                draws.weights.ravel(),
                parameters,
                species=name,
                periods=self.periods(name),
                log_scale=self.positive(name),
            )
        return self._catalogs[name]

    # Diagnostics

    def estimate(self, quantity: Quantity) -> batches.Estimate:
        """The mean of `quantity`, with its Monte Carlo error, ESS and R-hat."""
        self._require_draws()
        sums = batches.BatchSums(self.chains, 1)
        for x, weights in self._series(quantity):
            sums.add(x[..., None], weights)
        return sums.estimates()[0]

    def autocorrelation(self, quantity: Quantity = "log_posterior") -> np.ndarray:
        """Weighted autocorrelation by lag in draws, from the last 260,000 draws at most."""
        self._require_draws()
        length = min(self.draws, max(4096, _SERIES // self.chains))
        chains = slice(max(1, _SERIES // length))
        pairs = [
            (x[chains].copy(), w[chains].copy())
            for x, w in self._series(quantity, self.draws - length)
        ]
        x, weights = (np.concatenate(parts, 1) for parts in zip(*pairs, strict=True))
        return autocorrelation.autocorrelation(x, weights)

    def correlation_length(self, quantity: Quantity = "log_posterior") -> int:
        """The lag in draws of the autocorrelation's fifth zero: a `step` for `thinned`."""
        length = autocorrelation.correlation_length(self.autocorrelation(quantity))
        if length is None:
            raise ConfigError("The autocorrelation has fewer than five zeros. Run longer.")
        return length

    def distance_tests(self, name: str, references: int = 150, size: int = 30_000) -> DistanceTests:
        """Sisson & Fan's tests on about `size` draws. The history is indexed by generation."""
        parameters = self._entry(name)["parameters"]
        draws = self.thinned(self._affordable(size))
        values = draws.values(name)
        for parameter in self.positive(name):
            column = values[..., parameters.index(parameter)]
            np.log(column.clip(min=1e-300), out=column)
        periods = {parameters.index(key): bounds for key, bounds in self.periods(name).items()}
        tests = distance_tests(values, draws.weights, periods=periods, references=references)
        used, largest = tests.psrf_history
        return replace(tests, psrf_history=(draws.generations[used - 1], largest))

    def to_arviz(self, draws: int | None = None) -> Any:
        """Equal-weight draws for ArviZ; needs the `arviz` extra."""
        slots = {name: max(1, *self.count_posterior(name)) for name in self.species}
        return export.to_arviz(self, slots, draws)

    def _affordable(self, size: int, individuals: int = CHUNK) -> int:
        """`size` societies, or fewer if they would hold more than `individuals`."""
        self._require_draws()
        most = sum(max(sums.probabilities()) for sums in self._monitor.counts.values())
        return max(1, min(size, individuals // max(1, most)))


def measure(draws: Draws, quantity: Quantity) -> np.ndarray:
    """`quantity` for each of `draws`, [C, D]."""
    if callable(quantity):
        return derived.evaluate(quantity, draws.society, 16).reshape(draws.weights.shape)
    if quantity in draws.society.populations:
        return draws.counts(quantity)
    if quantity in draws.society.globals:
        if (values := draws.society.globals[quantity]).ndim > 1:
            raise ConfigError(f"{quantity!r} is a vector. Ask for an entry, as '{quantity}[0]'.")
        return values.numpy().reshape(draws.weights.shape)
    if quantity in ("log_posterior", "log_likelihood"):
        return getattr(draws, quantity)
    known = [*draws.society, *draws.society.globals, "log_posterior", "log_likelihood"]
    raise ConfigError(f"{quantity!r} is not a function of the society or one of {known}.")


def _central(
    values: np.ndarray, weights: np.ndarray, period: tuple[float, float] | None, kind: Kind
) -> dict[str, Any]:
    """The median and 90% interval. A periodic parameter is cut opposite its circular mean."""
    if kind.step:
        return derived.discrete_summary(values, weights, kind)
    if period is not None:
        values = unwrapped(values, weights, period)
    quantiles = weighted_quantile(values, weights, [0.5, 0.05, 0.95])
    return dict(zip(("median", "low", "high"), quantiles.tolist(), strict=True))


def _members(draws: Draws, name: str) -> tuple[np.ndarray, np.ndarray]:
    population = draws.society[name]
    weights = np.repeat(draws.weights.ravel(), population.count.numpy())
    return population.values[population.alive].numpy(), weights


def load(folder: str | Path) -> Result:
    """Open a stored run, finished or not. It needs no model code and runs none."""
    return Result(Store(folder))
