"""The questions that a run's draws answer by themselves. Every estimate uses the waiting times."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from samsara_torch.diagnostics import autocorrelation, batches
from samsara_torch.diagnostics.distances import DistanceTests, distance_tests
from samsara_torch.diagnostics.monitor import Monitor
from samsara_torch.diagnostics.weighted import weighted_quantile
from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.draws import Draws
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import Society
from samsara_torch.results import derived, reweighting
from samsara_torch.storage.folder import Store
from samsara_torch.storage.reader import CHUNK, INDIVIDUALS, StoredRun

Quantity = str | Callable[[Society], torch.Tensor]
"""A species (its count), a global parameter, "log_posterior", "log_likelihood", or a function
from a batch of societies to one number each."""

Given = Mapping[str, int] | None
"""Counts by species, on which a question is conditional."""

_SERIES = 2**18
"""The most draws, over all chains, from which an autocorrelation is computed."""
_FEWEST_GIVEN = 40
"""Draws that must have the given counts."""


class Posterior(StoredRun):
    """Estimates and diagnostics from a stored run, which need neither its model nor a catalogue."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._monitor = Monitor.from_state(self._species, self.chains, self._checkpoint["monitor"])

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

    def individuals(
        self, name: str, size: int = 20_000, given: Given = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The individuals [n, P] of a species in about `size` societies, and their weights [n].

        Here and in other methods, `given={"peak": 3}` asks for the posterior at that fixed count.
        """
        self._entry(name)
        return _members(self._some(size, given), name)

    def _some(self, size: int, given: Given) -> Draws:
        """Evenly spaced draws, of which about `size` have the `given` counts and any weight."""
        if not given:
            return self.thinned(self._affordable(size))
        share = self.count_posterior(*given).get(
            tuple(given.values()) if len(given) > 1 else next(iter(given.values())), 1.0
        )
        draws = self._restricted(self.thinned(self._affordable(math.ceil(size / share))), given)
        rows = np.flatnonzero(draws.weights)
        weights, prior, likelihood = (
            x.ravel()[None, rows] for x in (draws.weights, draws.log_prior, draws.log_likelihood)
        )
        society = draws.society.rows(torch.from_numpy(rows))
        return Draws(draws.generations[rows % len(draws)], weights, prior, likelihood, society)

    def _restricted(self, draws: Draws, given: Mapping[str, int]) -> Draws:
        for name in given:
            self._entry(name)
        kept = np.all([draws.counts(name) == count for name, count in given.items()], 0)
        if kept.sum() < _FEWEST_GIVEN:
            raise ConfigError(
                f"Only {kept.sum()} of {kept.size} draws have the counts {dict(given)}. Run again "
                "with the count fixed, as by FlatCount(n, n), or model.count=[n,n] for the "
                "experiments that take it."
            )
        return replace(draws, weights=draws.weights * kept)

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

    def reweighted_counts(
        self,
        name: str,
        count: CountPrior | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> dict[int, float]:
        """p(N) under other priors, without another run. It is refused if the draws cannot tell.

        Args:
            name: The species.
            count: Another prior on its count.
            priors: Other priors of some of its parameters, such as `{"height": (1, 1000)}`.
        """
        parameters, model = self._entry(name)["parameters"], self._header["model"]
        self._require_draws()
        laws = model.get("priors", {}).get(name, {}).get("parameters", {})
        for key in priors or ():
            if key not in laws:
                raise ConfigError(
                    f"This run records no prior of {key!r}; {name!r} has {parameters}. A run of "
                    "release 1 records only the count's."
                )
        draws = self.thinned(self._affordable(200_000, 4 * CHUNK))
        estimate = self.estimate(name)
        # A count that hardly moves has no useful ESS of its own, so the log-posterior's is used.
        ess = self.estimate("log_posterior").ess if estimate.sd < 0.1 else estimate.ess
        ess = min(ess if math.isfinite(ess) else math.inf, draws.weights.size)
        with seeded(0):
            stored = model["count_priors"][name], laws
            return reweighting.reweighted(draws, name, stored, count, priors or {}, ess)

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
        self, function: Callable[[Society], torch.Tensor], size: int = 2000, given: Given = None
    ) -> dict[str, np.ndarray]:
        """`median`, `low_68`, `high_68`, `low_90` and `high_90` of a function of the society."""
        draws = self._some(size, given)
        return derived.bands(derived.evaluate(function, draws.society), draws.weights)

    def best(self, given: Given = None) -> Society:
        """The draw of the highest likelihood at the likeliest counts, or at the `given` ones.

        Over all counts, that would merely be one with many individuals.

        Returns:
            A batch of one society. Its `individuals(0)` are plain numbers.
        """
        if not given:
            posterior = self.count_posterior(*self.species)
            counts = np.atleast_1d(max(posterior, key=posterior.__getitem__)).tolist()
            given = dict(zip(self.species, counts, strict=True))
        highest, found = -math.inf, None
        for name in given:
            self._entry(name)
        for draws in self.chunks():
            kept = np.all([draws.counts(name) == count for name, count in given.items()], 0)
            logs = np.where(kept, draws.log_likelihood, -math.inf).ravel()
            if logs.max() > highest:
                highest, found = logs.max(), draws.society.rows(torch.tensor([logs.argmax()]))
        if found is None:
            raise ConfigError(f"No draw has the counts {dict(given)}. Ask for one that p(N) lists.")
        return found

    def quantiles(
        self, quantity: Quantity, q: list[float], size: int = 100_000, given: Given = None
    ) -> np.ndarray:
        """Quantiles `q` of a scalar."""
        draws = self._some(size, given)
        return weighted_quantile(measure(draws, quantity).ravel(), draws.weights.ravel(), q)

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


def _members(draws: Draws, name: str) -> tuple[np.ndarray, np.ndarray]:
    population = draws.society[name]
    weights = np.repeat(draws.weights.ravel(), population.count.numpy())
    return population.values[population.alive].numpy(), weights
