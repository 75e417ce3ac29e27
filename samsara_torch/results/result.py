"""A run's result: its posterior, with the summary, catalogues, predictions and exports."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from samsara_torch.catalog.harmonics import with_harmonics
from samsara_torch.catalog.sources import Catalog, build_catalog
from samsara_torch.diagnostics.weighted import unwrapped, weighted_quantile
from samsara_torch.errors import ConfigError
from samsara_torch.inputs.arrays import DAY, read
from samsara_torch.inputs.kinds import REAL, Kind, kind_of
from samsara_torch.model.draws import Draws
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import GLOBALS
from samsara_torch.results import answer, columns, derived, export, fit, frames
from samsara_torch.results.posterior import Given, Posterior
from samsara_torch.results.summary import as_text, summarise
from samsara_torch.storage.folder import DERIVED, Store
from samsara_torch.storage.trees import Tree

if TYPE_CHECKING:
    import pandas as pd

_DESCRIBED = 2**20
"""Draws times points from which the noise is described."""
_SHOWN = 20
"""Sources of a species in a notebook."""

log = logging.getLogger("samsara_torch")


class Result(Posterior):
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
        self._catalogs: dict[str, Catalog] = {}

    def __repr__(self) -> str:
        return as_text(self.summary)

    def __getstate__(self) -> dict[str, Any]:
        # A model's functions may not survive pickling.
        return {key: x for key, x in vars(self).items() if key != "_rebuilt"} | {"_model": None}

    def _repr_html_(self) -> str:
        summary = self.summary
        catalogs = [self.catalog(name) for name in self.catalogued] if self.draws else []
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
        if noise := self._derived.get("noise"):
            summary["noise"] = noise
        if GLOBALS in self._species and self.draws:
            values, weights = self.individuals(GLOBALS)
            summary["globals"] = {
                str(key): _central(column, weights, self.periods(GLOBALS).get(key), kind_of(key))
                for key, column in zip(self.species[GLOBALS], values.T, strict=True)
            }
        if integrated := self._derived.get("integrated"):
            summary["globals"] = summary.get("globals", {}) | integrated
        return summary

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def fits(self) -> bool:
        """False if the residuals fail a posterior predictive check. The warnings say which."""
        return self.summary["fits"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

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
        values, hidden = draws.values(name), self._about.get("hidden", ())
        kept = [i for i, key in enumerate(parameters) if key not in hidden]
        catalog = build_catalog(
            values.reshape(-1, *values.shape[2:])[..., kept],
            draws.weights.ravel(),
            [parameters[i] for i in kept],
            species=name,
            periods={key: x for key, x in self.periods(name).items() if key not in hidden},
            log_scale=[key for key in self.positive(name) if key not in hidden],
        )
        more = self._columns.get(name, {}) | columns.evaluated(derived or {}, draws.society, name)
        catalog = columns.extended(catalog, draws.society, more)
        if name in self._about.get("harmonics", ()):
            catalog = with_harmonics(catalog, self._about["harmonics"][name])
        catalog = replace(catalog, dates=answer.dated(self._about))
        if not (derived or given):
            self._catalogs[name] = catalog
        return catalog

    @cached_property
    def _sorted_draws(self) -> Draws:
        """The draws that catalogues are made of."""
        return self.thinned(max(200, self._affordable(2000, 300_000)))

    @cached_property
    def _columns(self) -> dict[str, dict[str, np.ndarray]]:
        """The model's derived columns for those draws, by species."""
        if self._model is None:
            stored = self._derived.get("columns")
            fits = stored and np.array_equal(stored["generations"], self._sorted_draws.generations)
            return stored["species"] if stored and fits else {}
        society = self._sorted_draws.society
        found = columns.of_family(self._model, society)
        for name, functions in self._model.derived.items():
            try:
                found[name] = found.get(name, {}) | columns.evaluated(functions, society, name)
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
        with torch.no_grad():
            tree["noise"] = self._model.family.noise(
                self._model,
                fit.even(self._sorted_draws, _DESCRIBED // (self._model.likelihood.size or 1)),
            )
        weights = self._sorted_draws.weights.ravel()
        shared = self._columns.get(GLOBALS, {})
        tree["integrated"] = {k: _central(x[:, 0], weights, None, REAL) for k, x in shared.items()}
        if self._columns:
            generations = self._sorted_draws.generations
            tree["columns"] = {"generations": generations, "species": self._columns}
        if picture and self._model.family.regression(self._model) is not None:
            tree["fit"] = self._fit
        return tree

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
