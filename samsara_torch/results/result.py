"""A run's draws, and the questions one asks of them. Every estimate uses the waiting times."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from samsara_torch.catalog.sources import Catalog, build_catalog
from samsara_torch.diagnostics import autocorrelation, batches
from samsara_torch.diagnostics.distances import DistanceTests, distance_tests
from samsara_torch.diagnostics.monitor import Monitor
from samsara_torch.diagnostics.weighted import unwrapped, weighted_quantile
from samsara_torch.errors import ConfigError
from samsara_torch.inputs.arrays import DAY, read
from samsara_torch.inputs.kinds import Kind, kind_of
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.draws import Draws
from samsara_torch.model.model import Model
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.randomness import seeded
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.results import answer, columns, derived, export, fit, frames, reweighting
from samsara_torch.results.summary import as_text, summarise
from samsara_torch.storage.folder import DERIVED, Store
from samsara_torch.storage.reader import CHUNK, INDIVIDUALS, StoredRun
from samsara_torch.storage.trees import Tree

if TYPE_CHECKING:
    import pandas as pd

Quantity = str | Callable[[Society], torch.Tensor]
"""A species (its count), a global parameter, "log_posterior", "log_likelihood", or a function
from a batch of societies to one number each."""

Given = Mapping[str, int] | None
"""Counts by species, on which a question is conditional."""

_SERIES = 2**18
_SHOWN = 20
"""Sources of a species in a notebook."""
_FEWEST_GIVEN = 40
"""Draws that must have the given counts."""

log = logging.getLogger("samsara_torch")


class Result(StoredRun):
    """What `sample` and `load` return. Arrays are [chain, draw], without warm-up.

    It holds the run as of the last checkpoint before it was opened, and reads draws on demand.
    Methods that return a value per draw need memory for those values; the rest stream.

    Args:
        store: The run's files. Use `load` to open a folder.
        model: The run's own, for predictions.
        rebuild: Gives that model from the files, when a prediction needs it and there is none.
    """

    def __init__(
        self,
        store: Store,
        model: Model | None = None,
        rebuild: Callable[[Store], Model] | None = None,
    ) -> None:
        super().__init__(store)
        self._model, self._rebuild = model, rebuild
        self._monitor = Monitor.from_state(self._species, self.chains, self._checkpoint["monitor"])
        self._catalogs: dict[str, Catalog] = {}

    def __repr__(self) -> str:
        return as_text(self.summary)

    def __getstate__(self) -> dict[str, Any]:
        # A model's functions may not survive pickling.
        return {key: x for key, x in vars(self).items() if key != "_rebuilt"} | {"_model": None}

    def _repr_html_(self) -> str:
        summary, catalogs = (
            self.summary,
            list(map(self.catalog, self.catalogued * bool(self.draws))),
        )
        tables = [answer.count_rows(*item) for item in summary["species"].items() if self.draws]
        tables += [answer.catalog_rows(c, self._about, _SHOWN) for c in catalogs if len(c)]
        tables += [answer.global_rows(summary)] if "globals" in summary else []
        return answer.as_html(summary, catalogs) + "".join(map(answer.html_table, tables))

    @property
    def _about(self) -> dict[str, Any]:
        return self._header["model"].get("about", {})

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
        # A count that hardly moves has as many looks at the others as the chains have at anything.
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

    def predict(self, x: ArrayLike, size: int = 1000, given: Given = None) -> dict[str, np.ndarray]:
        """The model's curve at any `x`, without noise or the groups' offsets, as from `bands`.

        It is for one real series. A stored run of your own model needs `load(folder, model)`.
        """
        array = read(x, "x")
        at = array.tensor("x")
        if array.unit is DAY and "dates" in self._about:
            origin, unit = self._about["dates"]
            at = (at * 86400 - origin) / unit
        if at.is_complex() or not at.numel():
            raise ConfigError("x must hold at least one real number.")
        function, draws = partial(self._regression().total, x=at.ravel()), self._some(size, given)
        with seeded(0):
            values = derived.evaluate(function, draws.society, max(1024, at.numel()))
        return derived.bands(values.reshape(-1, *at.shape), draws.weights)

    @cached_property
    def _rebuilt(self) -> Model:
        if self._rebuild is None:
            raise ConfigError("This needs the model's code. Use load(folder, model).")
        self._require_same_run()
        return self._rebuild(self._store)

    def _regression(self) -> Regression:
        model = self._model or self._rebuilt
        if (regression := model.family.regression(model)) is None:
            raise ConfigError(
                "This is for one real series along one axis, in a SignalLikelihood or a direct "
                "FieldLikelihood. Use result.bands or result.reconstructions."
            )
        return regression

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

    def catalog(
        self, name: str, derived: columns.Functions | None = None, given: Given = None
    ) -> Catalog:
        """A species' individuals sorted into sources.

        Args:
            name: The species.
            derived: More columns, besides the model's own: NumPy functions of the parameters and
                the globals by name, such as `{"area": lambda height, width: height * width}`.
            given: Counts by species, for the posterior at those alone.
        """
        parameters = self._entry(name)["parameters"]
        if name in self._catalogs and not (derived or given):
            return self._catalogs[name]
        draws = self._restricted(self._sorted_draws, given) if given else self._sorted_draws
        values = draws.values(name)
        catalog = build_catalog(
            values.reshape(-1, *values.shape[2:]),
            draws.weights.ravel(),
            parameters,
            species=name,
            periods=self.periods(name),
            log_scale=self.positive(name),
        )
        more = self._columns.get(name, {}) | columns.evaluated(derived or {}, draws.society, name)
        catalog = columns.extended(catalog, draws.society, more)
        catalog = replace(catalog, dates=answer.dated(self._about))
        if not (derived or given):
            self._catalogs[name] = catalog
        return catalog

    @cached_property
    def _sorted_draws(self) -> Draws:
        """Those that catalogues are made of."""
        return self.thinned(max(200, self._affordable(2000, 300_000)))

    @cached_property
    def _columns(self) -> dict[str, dict[str, np.ndarray]]:
        """The model's derived columns for those draws, by species."""
        if self._model is None:
            stored = self._derived.get("columns")
            fits = stored and np.array_equal(stored["generations"], self._sorted_draws.generations)
            return stored["species"] if stored and fits else {}
        society, found = self._sorted_draws.society, {}
        for name, functions in self._model.derived.items():
            try:
                found[name] = columns.evaluated(functions, society, name)
            except ConfigError as error:  # a mistake in one must not cost the catalogue
                log.warning("%s", error)
        return found

    @cached_property
    def _fit(self) -> Tree:
        if self._model is None and "fit" in self._derived:
            return self._derived["fit"]
        catalogs = map(self.catalog, self.catalogued)
        return fit.picture(self._regression(), self._sorted_draws, catalogs)

    def _with_model(self, picture: bool) -> Tree:
        """What else needs the model's code, to be stored for whoever opens the run without it."""
        assert self._model is not None
        tree: Tree = {}
        if self._model.derived:
            generations = self._sorted_draws.generations
            tree["columns"] = {"generations": generations, "species": self._columns}
        if picture and self._model.family.regression(self._model) is not None:
            tree["fit"] = self._fit
        return tree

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
        return export.to_arviz(self, self._slots(), draws)

    def to_dataframe(self, name: str | None = None, draws: int | None = None) -> "pd.DataFrame":
        """Draws of equal weight for pandas, so that a plain histogram or mean is right.

        Args:
            name: A species, for one row per individual, with the number of its `draw`. Without it
                there is one row per draw, empty ones included, with each count and the globals.
            draws: Per chain. By default as many as are stored, within 128 MiB.
        """
        if name is not None:
            self._entry(name)
        return frames.to_dataframe(self, self._slots(), name, draws)

    def _slots(self) -> dict[str, int]:
        return {name: max(1, *self.count_posterior(name)) for name in self.species}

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
