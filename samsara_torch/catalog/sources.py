"""A catalogue of sources, each with an inclusion probability and its posterior draws."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from samsara_torch.catalog.relabel import group_by_label, relabel
from samsara_torch.catalog.source_fit import UNLABELLED, Floats, Ints
from samsara_torch.catalog.tabular import as_dataframe
from samsara_torch.catalog.tabular import write_catalog_csv as write_catalog_csv  # public here
from samsara_torch.diagnostics.digits import likeliest, shown
from samsara_torch.diagnostics.weighted import cut_open
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.kinds import all_real, grouped, kind_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """One catalogue entry.

    `probability` is the weighted share of draws that hold it. `draws` [n, P] are its parameters in
    those draws, `weights` [n] their weights, summing to 1, and `draw_index` [n] their positions
    among the draws that the catalogue was built from. `harmonics` are the tones at multiples of
    its frequency, where a catalogue lists those with their fundamental.
    """

    probability: float
    draws: Floats
    weights: Floats
    draw_index: Ints
    parameters: tuple[str, ...]
    periods: Mapping[str, tuple[float, float]]
    harmonics: tuple[Source, ...] = ()

    @property
    def median(self) -> dict[str, float]:
        """The weighted median of each parameter but a category; inside any period."""
        return {name: self._quantiles(name, [0.5])[0] for name in self._ordered}

    @property
    def probabilities(self) -> dict[str, dict[str | int, float]]:
        """For each category and integer, the probability of each value, if the source exists."""
        return {
            name: kind_of(name).probabilities(column, self.weights)
            for name, column in zip(self.parameters, self.draws.T, strict=True)
            if kind_of(name).step
        }

    @property
    def _ordered(self) -> list[str]:
        return [name for name in self.parameters if not kind_of(name).labels]

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """The central credible interval (low, high) of each parameter but a category.

        A periodic interval is the arc around the median, so one end may lie outside the period.
        """
        if not 0 < level <= 1:
            raise ConfigError(f"level must be above 0 and at most 1, such as 0.9; got {level}.")
        levels = [(1 - level) / 2, (1 + level) / 2]
        ends = {name: self._quantiles(name, levels) for name in self._ordered}
        return {name: (low, high) for name, (low, high) in ends.items()}

    def _quantiles(self, name: str, levels: list[float]) -> list[float]:
        values = self.draws[:, self.parameters.index(name)]
        if name in self.periods:
            low, high = self.periods[name]
            period = high - low
            values = cut_open(values, self.weights, (low, high))
        order = np.argsort(values, kind="stable")
        below = np.cumsum(self.weights[order])
        ranks = below.searchsorted(np.array([0.5, *levels]) * below[-1])
        quantiles = values[order[ranks]]
        if name in self.periods:
            quantiles -= period * math.floor((quantiles[0] - low) / period)
            if not low <= quantiles[0] < high:
                # Rounding has left the median on the edge.
                quantiles = low + (quantiles - quantiles[0])
        if kind_of(name).step:
            quantiles = quantiles.round().astype(int)
        return quantiles[1:].tolist()

    def __repr__(self) -> str:
        errors = {name: (high - low) / 2 for name, (low, high) in self.interval().items()}
        texts = {name: shown(x, errors[name]) for name, x in self.median.items()}
        texts |= {name: likeliest(p) for name, p in self.probabilities.items()}
        listed = ", ".join(f"{name}={texts[name]}" for name in self.parameters)
        return f"Source(probability={self.probability:.3f}, {listed})"


@dataclass(frozen=True, eq=False)
class Catalog:
    """The sources of one species, by falling probability.

    `weights` [draws] are the normalised weights of all draws. `unassigned` is the mean number of
    individuals per draw that belong to no source. `dates` has the scale, as in `Table.dates`, of
    each parameter that is a date.
    """

    species: str
    parameters: tuple[str, ...]
    sources: tuple[Source, ...]
    weights: Floats = field(repr=False)
    unassigned: float
    dates: Mapping[str, Sequence[float]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.sources)

    def __str__(self) -> str:
        return "\n  ".join([f"Catalogue of {self.species}:", *map(repr, self.sources)])

    def __iter__(self) -> Iterator[Source]:
        return iter(self.sources)

    @overload
    def __getitem__(self, index: int) -> Source: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Source, ...]: ...
    def __getitem__(self, index: int | slice) -> Source | tuple[Source, ...]:
        return self.sources[index]

    def to_dataframe(self) -> pd.DataFrame:
        """One row per source, with its probability, medians and 90% intervals, for pandas."""
        return as_dataframe(self)

    def to_petra(self) -> Floats:
        """Equal-weight draws [draws, sources, P], NaN where a source is absent.

        This is the layout that `petra-catalogs` reads. Resampling is systematic, with no
        randomness, and returns draws of equal weight as they are.
        """
        count = len(self.weights)
        chain = np.full((count, len(self), len(self.parameters)), np.nan)
        chosen = np.cumsum(self.weights).searchsorted((np.arange(count) + 0.5) / count)
        for column, source in enumerate(self.sources):
            present = np.isin(chosen, source.draw_index)
            chain[present, column] = source.draws[source.draw_index.searchsorted(chosen[present])]
        return chain


def build_catalog(
    values: ArrayLike,
    weights: ArrayLike,
    parameters: Sequence[str],
    *,
    species: str,
    periods: Mapping[str, tuple[float, float]] | None = None,
    log_scale: Iterable[str] = (),
) -> Catalog:
    """Sort the individuals of weighted draws into sources.

    Args:
        values: [draws, slots, P], with a row of NaN for each empty slot. Slot order is ignored.
        weights: [draws], non-negative, on any scale.
        parameters: the P names.
        species: the name to give the catalogue.
        periods: (low, high) of each periodic parameter.
        log_scale: positive parameters to fit in logs. Results stay in the units given.
    """
    # A masked slot is empty, and a masked weight is zero.
    values = np.asarray(np.ma.asarray(values, dtype=np.float64).filled(np.nan), dtype=np.float64)
    weights = np.asarray(np.ma.asarray(weights, dtype=np.float64).filled(0), dtype=np.float64)
    names, logs, periods = tuple(parameters), tuple(log_scale), dict(periods or {})
    _check_names(names, periods, logs, species)
    _check_draws(values, weights, names, species)
    if len(weights):
        weights = weights / weights.max()
        weights /= weights.sum()

    used = np.flatnonzero(weights > 0)
    draw, slot = np.nonzero(~np.isnan(values).all(axis=2)[used])
    rows = values[used[draw], slot]
    if not np.isfinite(rows).all():
        raise DataError(
            f"Species {species!r} has an individual with an infinite or missing parameter. "
            "A slot must be all finite, or all NaN if it is empty."
        )
    points = rows.copy()
    for name, column in zip(names, points.T, strict=True):
        if name in periods:
            low, high = periods[name]
            column[:] = (column - low) / (high - low)
        elif name in logs:
            if (column < 0).any():
                raise DataError(f"{name!r} of {species!r} is in log_scale but has negative values.")
            # A positive parameter can underflow to 0, which must not cost a run its catalogue.
            column[:] = np.log(np.maximum(column, column[column > 0].min(initial=1.0)))
    points, fitted = _as_continuous(points, draw, names, periods)
    periodic = np.array([name in periods for name in names])
    labels = relabel(points[:, fitted], draw, weights[used], periodic[fitted])

    draw = used[draw]
    sources = []
    for members in group_by_label(labels, int(labels.max(initial=UNLABELLED)) + 1):
        if len(members):
            mass = weights[draw[members]]
            probability = 1.0 if len(members) == len(used) else min(float(mass.sum()), 1.0)
            sources.append(
                Source(probability, rows[members], mass / mass.sum(), draw[members], names, periods)
            )
    sources.sort(key=lambda source: (-source.probability, *source.median.values()))
    unassigned = float(weights[draw[labels == UNLABELLED]].sum())
    return Catalog(species, names, tuple(sources), weights, unassigned)


def _as_continuous(
    points: Floats, draw: Ints, names: tuple[str, ...], periods: Mapping[str, tuple[float, float]]
) -> tuple[Floats, list[int] | slice]:
    """`points` [N, P] with each integer spread over its cell, and the columns that place a source.

    A category does not, or a source in doubt between two would be listed as two. Nor does the last
    of some shares, which the others fix.
    """
    if all_real(names):
        return points, slice(None)
    kinds = list(map(kind_of, names))
    tied = {span.stop - 1 for kind, span in grouped(names).values() if kind.shares}
    fitted = [i for i, kind in enumerate(kinds) if not (kind.labels or i in tied)]
    fitted = fitted or list(range(len(names)))
    turns = [periods[name][1] - periods[name][0] if name in periods else 1 for name in names]
    cells = np.array([kind.step for kind in kinds]) / turns
    # The offsets owe nothing to slots, and an individual that lives on keeps its own.
    key = draw if cells.all() else np.unique(points, axis=0, return_inverse=True)[1].ravel()
    offsets = np.random.default_rng(0).random((key.max(initial=0) + 1, len(names))) - 0.5
    return points + cells * offsets[key], fitted


def _check_names(
    names: tuple[str, ...],
    periods: Mapping[str, tuple[float, float]],
    logs: tuple[str, ...],
    species: str,
) -> None:
    if len(set(names)) != len(names):
        raise ConfigError(f"The parameters of {species!r} need distinct names; got {names}.")
    for name in (*periods, *logs):
        if name not in names:
            raise ConfigError(f"{species!r} has no parameter {name!r}; it has {names}.")
    for name, (low, high) in periods.items():
        if not -math.inf < low < high < math.inf:
            raise ConfigError(f"The period of {name!r} needs finite low < high; got {low, high}.")
        if name in logs:
            raise ConfigError(f"{name!r} cannot be both periodic and in log_scale.")


def _check_draws(values: Floats, weights: Floats, names: tuple[str, ...], species: str) -> None:
    if values.ndim != 3 or values.shape[2] != len(names) or weights.shape != values.shape[:1]:
        raise DataError(
            f"The catalogue of {species!r} needs values [draws, slots, {len(names)}] and weights "
            f"[draws]; got {list(values.shape)} and {list(weights.shape)}."
        )
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise DataError(f"The weights for {species!r} must be finite and non-negative.")
    if len(weights) and not weights.any():
        raise DataError(f"The weights for {species!r} are all 0; at least one must be positive.")
