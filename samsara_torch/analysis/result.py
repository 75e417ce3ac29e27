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

from samsara_torch.analysis import autocorrelation, batches, derived
from samsara_torch.analysis.catalog import Catalog, build_catalog
from samsara_torch.analysis.distances import DistanceTests, distance_tests
from samsara_torch.analysis.monitor import Monitor
from samsara_torch.analysis.summary import as_text, summarise
from samsara_torch.analysis.weighted import weighted_quantile
from samsara_torch.engine.draws import Draws
from samsara_torch.errors import ConfigError, StorageError
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.storage.folder import CHECKPOINT, DERIVED, Store, segment_name
from samsara_torch.storage.ledger import ALIVE, Bookkeeper, Ledger
from samsara_torch.storage.segments import decode
from samsara_torch.storage.trees import Tree

Quantity = str | Callable[[Society], torch.Tensor]
"""A species (its count), a global parameter, "log_posterior", "log_likelihood", or a function
from a batch of societies to one number each."""

_INDIVIDUALS = ("/species/*/values", "/species/*/lifetime", "/species/*/chain")
_CHUNK = 2**21
"""Individuals decoded at a time, about."""


class Result:
    """What `sample` and `load` return. Arrays are [chain, draw], without warm-up.

    It holds the run as of the last checkpoint before it was opened, and reads draws on demand.
    Methods that return a value per draw need memory for those values; the rest stream.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._header = store, store.header()
        if not store.has(CHECKPOINT):
            raise StorageError(f"The run in {store.folder} has saved nothing yet: no {CHECKPOINT}.")
        checkpoint = store.read(CHECKPOINT, skip=("/sampler", "/books"))
        self._progress = checkpoint["progress"]
        self._species = self._header["model"]["species"]
        self._monitor = Monitor.from_state(self._species, self.chains, checkpoint["monitor"])
        self._starts = np.cumsum([0, *self._progress["segments"]])
        self._catalogs: dict[str, Catalog] = {}
        self.config: dict[str, Any] = checkpoint["config"]
        """The resolved settings."""

    def __repr__(self) -> str:
        return as_text(self.summary)

    # What the run was

    @property
    def folder(self) -> Path | None:
        return self._store.folder

    @property
    def chains(self) -> int:
        return self._header["chains"]

    @property
    def draws(self) -> int:
        """Stored generations per chain."""
        return int(self._starts[-1])

    @property
    def species(self) -> dict[str, tuple[str, ...]]:
        """Each species' parameter names. Global parameters are the species "globals"."""
        return {name: tuple(entry["parameters"]) for name, entry in self._species.items()}

    def periods(self, name: str) -> dict[str, tuple[float, float]]:
        """The bounds of a species' periodic parameters."""
        return {key: (low, high) for key, (low, high) in self._entry(name)["periods"].items()}

    def positive(self, name: str) -> tuple[str, ...]:
        """A species' parameters whose prior covers the positive numbers, best seen in logs."""
        return tuple(self._entry(name)["positive"])

    @property
    def data(self) -> dict[str, np.ndarray]:
        return self._header["model"]["data"]

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        summary = summarise(self._header, self._progress, self._monitor)
        for name, occupied in self._derived["occupied"].items():
            summary["species"][name]["occupied"] = occupied
        if GLOBALS in self._species and self.draws:
            values, weights = self.individuals(GLOBALS)
            source = build_catalog(
                values[:, None],
                weights,
                self.species[GLOBALS],
                species=GLOBALS,
                periods=self.periods(GLOBALS),
            )[0]
            limits = source.interval(0.9)
            summary["globals"] = {
                key: {"median": median, "low": limits[key][0], "high": limits[key][1]}
                for key, median in source.median.items()
            }
        return summary

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    # One value per draw

    @property
    def generations(self) -> np.ndarray:
        """The generation of each draw, [draw]."""
        return np.arange(self.draws) * self._header["thin"]

    @property
    def weights(self) -> np.ndarray:
        """The waiting time of each draw. Use it in every estimate."""
        return self._gather(lambda segment: segment["weights"])

    @property
    def log_posterior(self) -> np.ndarray:
        return self._gather(lambda segment: segment["log_prior"] + segment["log_likelihood"])

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._gather(lambda segment: segment["log_likelihood"])

    def counts(self, name: str) -> np.ndarray:
        self._entry(name)
        return self._gather(lambda segment: segment["species"][name]["count"]).astype(np.int64)

    def count_trace(self, name: str, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Generations, counts and weights of at most `points` evenly spaced draws per chain."""
        self._entry(name)
        self._require_draws()
        step, parts = math.ceil(self.draws / points), []
        for first, segment in zip(self._starts, self._segments(_INDIVIDUALS), strict=False):
            columns = segment["generations"], segment["species"][name]["count"], segment["weights"]
            parts.append([x[..., -first % step :: step].copy() for x in columns])
        generations, counts, weights = (np.concatenate(x, -1) for x in zip(*parts, strict=True))
        return generations, counts.astype(np.int64), weights

    def trace(self, quantity: Quantity) -> np.ndarray:
        """`quantity` at every draw."""
        if isinstance(quantity, str) and quantity in self._species:
            return self.counts(quantity)
        parts = [measure(chunk, quantity) for chunk in self.chunks()]
        return np.concatenate([np.empty((self.chains, 0)), *parts], 1)

    def _gather(self, read: Callable[[Tree], np.ndarray]) -> np.ndarray:
        parts = [read(segment) for segment in self._segments(_INDIVIDUALS)]
        return np.concatenate(parts, 1) if parts else np.empty((self.chains, 0))

    def _segments(self, skip: tuple[str, ...] = ()) -> Iterator[Tree]:
        return (self._store.read(segment_name(i), skip) for i in range(len(self._starts) - 1))

    # Societies

    def chunks(self, start: int = 0, stop: int | None = None, step: int = 1) -> Iterator[Draws]:
        """The draws `start:stop:step` of all chains, in pieces of bounded size."""
        wanted = range(self.draws)[start:stop:step]
        for i, (first, end) in enumerate(zip(self._starts, self._starts[1:], strict=False)):
            inside = wanted[
                max(0, -((wanted.start - first) // step)) : max(0, -((wanted.start - end) // step))
            ]
            if inside:
                segment = self._store.read(segment_name(i))
                slots = sum(int(entry["count"].max()) + 1 for entry in segment["species"].values())
                length = max(1, _CHUNK // (slots * self.chains))
                for j in range(0, len(inside), length):
                    yield decode(segment, self._species, np.array(inside[j : j + length]) - first)

    def thinned(self, size: int = 4000, step: int | None = None) -> Draws:
        """About `size` evenly spaced draws over all chains, or every `step`-th of each chain."""
        self._require_draws()
        step = step or math.ceil(self.draws / math.ceil(size / self.chains))
        return Draws.join(list(self.chunks(start=(self.draws - 1) % step, step=step)))

    def society(self, generation: int) -> Society:
        """The society of every chain at a stored generation."""
        draw, rest = divmod(generation, self._header["thin"])
        if rest or not 0 <= draw < self.draws:
            thin = self._header["thin"]
            raise ConfigError(
                f"Generation {generation} is not stored; the multiples of {thin} below "
                f"{self.draws * thin} are."
            )
        return next(self.chunks(draw, draw + 1)).society

    def individuals(self, name: str, size: int = 20_000) -> tuple[np.ndarray, np.ndarray]:
        """The individuals [n, P] in about `size` societies, and their weights [n]."""
        self._entry(name)
        return _members(self.thinned(self._affordable(size)), name)

    def ledger(self, name: str) -> Ledger:
        """Each individual once, in order of birth, with its birth and death generations."""
        book = Bookkeeper.empty(self.chains, len(self._entry(name)["parameters"]))
        if self._header["form"] != "ledger":
            raise ConfigError("This run holds snapshots; sample with storage.form=ledger.")
        parts, last = [], book.survivors()
        for segment in self._segments():
            entry = segment["species"][name]
            ledger = Ledger(entry["values"], entry["lifetime"], entry["chain"])
            alive = ledger.lifetime[:, 1] == ALIVE  # these are listed again in the next segment
            parts.append(ledger.rows(~alive))
            last = ledger.rows(alive)
        whole = Ledger.join([*parts, last])
        return whole.rows(np.lexsort((whole.lifetime[:, 0], whole.chain)))

    # Posteriors

    def count_posterior(self, name: str, *others: str) -> dict[Any, float]:
        """p(N) of one species; of several, a mapping from tuples of counts."""
        for each in (name, *others):
            self._entry(each)
        self._require_draws()
        if not others:
            return self._monitor.counts[name].probabilities()
        mass: Counter[tuple[int, ...]] = Counter()
        for segment in self._segments(_INDIVIDUALS):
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
        edges = np.histogram_bin_edges(self.individuals(name)[0][:, column], bins)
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
        """The model's curves, each with `x`, `data` and the entries of `bands`."""
        return self._derived["curves"]

    @cached_property
    def _derived(self) -> Tree:
        return (
            self._store.read(DERIVED)
            if self._store.has(DERIVED)
            else {"curves": {}, "occupied": {}}
        )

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
        for chunk in self.chunks():
            sums.add(measure(chunk, quantity)[..., None], chunk.weights)
        return sums.estimates()[0]

    def autocorrelation(self, quantity: Quantity = "log_posterior") -> np.ndarray:
        """Weighted autocorrelation by lag in draws, from the last two million draws at most."""
        self._require_draws()
        length = min(self.draws, max(4096, _CHUNK // self.chains))
        chains = slice(max(1, _CHUNK // length))
        pairs = [
            (measure(chunk, quantity)[chains], chunk.weights[chains])
            for chunk in self.chunks(self.draws - length)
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
        from samsara_torch.analysis.export import to_arviz

        return to_arviz(self, draws)

    def _affordable(self, size: int, individuals: int = _CHUNK) -> int:
        """`size` societies, or fewer if they would hold more than `individuals`."""
        self._require_draws()
        most = sum(max(sums.probabilities()) for sums in self._monitor.counts.values())
        return max(1, min(size, individuals // max(1, most)))

    def _entry(self, name: str) -> Tree:
        if name not in self._species:
            raise ConfigError(f"There is no species {name!r}; this run has {list(self._species)}.")
        return self._species[name]

    def _require_draws(self) -> None:
        if not self.draws:
            raise StorageError(
                "This run stopped in warm-up and has no draws. Go on with resume=true."
            )


def measure(draws: Draws, quantity: Quantity) -> np.ndarray:
    """`quantity` for each of `draws`, [C, D]."""
    if callable(quantity):
        return derived.evaluate(quantity, draws.society, 16).reshape(draws.weights.shape)
    if quantity in draws.society.populations:
        return draws.counts(quantity)
    if quantity in draws.society.globals:
        return draws.society.globals[quantity].numpy().reshape(draws.weights.shape)
    if quantity in ("log_posterior", "log_likelihood"):
        return getattr(draws, quantity)
    known = [*draws.society, *draws.society.globals, "log_posterior", "log_likelihood"]
    raise ConfigError(f"{quantity!r} is not a function of the society or one of {known}.")


def _members(draws: Draws, name: str) -> tuple[np.ndarray, np.ndarray]:
    population = draws.society[name]
    weights = np.repeat(draws.weights.ravel(), population.count.numpy())
    return population.values[population.alive].numpy(), weights


def load(folder: str | Path) -> Result:
    """Open a stored run, finished or not. It needs no model code and runs none."""
    return Result(Store(folder))
