"""Plots of a result, fresh or stored. Each returns a Matplotlib `Figure` and uses the weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec

import numpy as np

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import grouped
from samsara_torch.model.society import GLOBALS
from samsara_torch.report import figures, fit_figures
from samsara_torch.report.corner import corner_figure
from samsara_torch.report.figures import COLOURS, DARK, GREY, label, legible, new_figure
from samsara_torch.results.answer import dated
from samsara_torch.results.posterior import Quantity
from samsara_torch.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "autocorrelation",
    "corner",
    "count",
    "fit",
    "folded",
    "residuals",
    "global_parameters",
    "psrf",
    "reconstruction",
    "source",
]
P = ParamSpec("P")


def _marked(
    plot: Callable[Concatenate[Result, P], Figure],
) -> Callable[Concatenate[Result, P], Figure]:
    """A figure travels without its run, so it says itself if it is not to be believed."""

    @wraps(plot)
    def marked(result: Result, *arguments: P.args, **keywords: P.kwargs) -> Figure:
        figure = plot(result, *arguments, **keywords)
        return figure if result.converged else figures.mark_unconverged(figure)

    return marked


@_marked
def fit(result: Result) -> Figure:
    """The data with their errors, the fit, each likely source, the background and the residuals.

    Args:
        result: Of one real series along one axis.

    Returns:
        The figure.
    """
    return fit_figures.fit_figure(result._fit, result._about)


@_marked
def folded(result: Result) -> Figure:
    """The data folded at the `period` or `frequency` of each likely source, less the others.

    Args:
        result: As for `fit`.

    Returns:
        The figure.
    """
    if not result._fit["folds"]:
        return figures.notice("No likely source has a period within the data's range.")
    return fit_figures.folded_figure(result._fit, result._about)


@_marked
def residuals(result: Result) -> Figure:
    """The autocorrelation of the whitened residuals, which shows what the noise model misses.

    Args:
        result: As for `fit`.

    Returns:
        The figure.
    """
    if "autocorrelation" not in result._fit:
        return figures.notice("This run has no whitened residuals along x.")
    return fit_figures.residual_figure(result._fit)


@_marked
def count(result: Result, species: str | None = None, chains: int = 3) -> Figure:
    """The count against generation, and p(N) with its errors.

    Args:
        result: From `sample` or `load`.
        species: Its name, unless there is only one.
        chains: How many are traced.

    Returns:
        The figure.
    """
    name = _species(result, species)
    posterior = result.count_posterior(name)
    generations, counts, weights = result.count_trace(name, 400)
    figure = new_figure(9.0, 3.6)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    style = ".-" if len(generations) < 3 else "-"
    for i, trace in enumerate(counts[:chains]):
        colour, text = COLOURS[i % len(COLOURS)], f"chain {i}"
        left.step(generations, trace, style, color=colour, lw=0.7, where="mid", label=text)
    if result.chains > 1:
        total = weights.sum(0)
        mean = (counts * weights).sum(0) / np.where(total > 0, total, np.nan)
        text = f"weighted mean of {result.chains:,} chains"
        left.plot(generations, mean, style, color="black", lw=1.2, label=text)
    low, high = left.dataLim.intervaly
    left.set_ylim(low - 0.5, high + 0.5 + 0.15 * (high - low + 1))  # with room for the legend
    left.margins(x=0)
    left.legend(ncols=4, frameon=False, fontsize=8, loc="upper center", columnspacing=1.2)
    figures.whole_ticks(left.xaxis)
    figures.whole_ticks(left.yaxis)
    label(left, "generation", "count N", f"Count of {legible(name)}")
    figures.draw_count_posterior(right, posterior, result.count_errors(name), "Posterior")
    return figure


@_marked
def corner(
    result: Result, species: str | None = None, parameters: Sequence[str] | None = None
) -> Figure:
    """Where a species' individuals lie, all together.

    Args:
        result: From `sample` or `load`.
        species: Its name, unless there is only one.
        parameters: Those to show; by default all.

    Returns:
        The figure.
    """
    name = _species(result, species)
    values, weights = result.individuals(name)
    title = "Global parameters" if name == GLOBALS else f"Population of {legible(name, 32)}"
    return _corner(
        result, name, parameters, values, weights, title, result.species[name], name == GLOBALS
    )


@_marked
def source(
    result: Result,
    species: str | None = None,
    index: int = 0,
    parameters: Sequence[str] | None = None,
) -> Figure:
    """The posterior of one entry of a catalogue.

    Args:
        result: From `sample` or `load`.
        species: Its name, unless there is only one.
        index: In the catalogue; 0 is the most probable source.
        parameters: The columns to show; by default all that were sampled.

    Returns:
        The figure.
    """
    name = _species(result, species)
    catalog = result.catalog(name)
    if not -len(catalog) <= index < len(catalog):
        raise ConfigError(
            f"There is no source {index}: the catalogue of {name!r} has {len(catalog)}, "
            "numbered from 0."
        )
    entry = catalog[index]
    title = (
        f"Source {index % len(catalog)} of {legible(name, 16)}, probability {entry.probability:.2f}"
    )
    own = [key for key in catalog.parameters if key in result.species[name]]
    shown = parameters or own
    return _corner(result, name, shown, entry.draws, entry.weights, title, catalog.parameters, True)


def global_parameters(result: Result, parameters: Sequence[str] | None = None) -> Figure:
    """The joint posterior of the global parameters.

    Args:
        result: From `sample` or `load`.
        parameters: Those to show; by default all.

    Returns:
        The figure.
    """
    if GLOBALS not in result.species:
        raise ConfigError("This run's model has no global parameters.")
    return corner(result, GLOBALS, parameters)


@_marked
def reconstruction(result: Result, name: str | None = None) -> Figure:
    """A curve with its bands over the data; on two or three axes, maps of it.

    Args:
        result: From `sample` or `load`.
        name: One of `result.reconstructions`; by default the first.

    Returns:
        The figure.
    """
    if not result.reconstructions:
        raise ConfigError("This run stores no reconstruction. Give the model one with `curves`.")
    first = next(iter(result.reconstructions))
    name = _choice("reconstruction", name or first, result.reconstructions)
    curve = result.reconstructions[name]
    scale = dated(result._about).get(curve["label"])
    figure = figures.reconstruction_figure(name, {**curve, "x": figures.placed(curve["x"], scale)})
    if scale is not None:
        figures.x_ticks(figure.axes[-1], scale)
    return figure


@_marked
def autocorrelation(result: Result, *quantities: Quantity) -> Figure:
    """Autocorrelation against lag.

    Args:
        result: From `sample` or `load`.
        quantities: By default the log-posterior and each count that varies.

    Returns:
        The figure.
    """
    varying = [name for name in result.species if len(result.count_posterior(name)) > 1]
    functions: dict[str, np.ndarray] = {}
    for quantity in quantities or ("log_posterior", *varying):
        if callable(quantity):
            text = f"function {len(functions) + 1}"
        elif quantity in result.species:
            text = f"count of {quantity}"
        else:
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            known = {"log_posterior": "log-posterior", "log_likelihood": "log-likelihood"}
            text = known.get(quantity, f"global {quantity}")
        functions[text] = result.autocorrelation(quantity)
    return figures.autocorrelation_figure(functions, result.config["storage"]["thin"])


@_marked
def psrf(result: Result, species: str | None = None, references: int = 150) -> Figure:
    """The largest PSRF over the reference points, from the draws up to each generation.

    Args:
        result: From `sample` or `load`.
        species: Its name, unless there is only one.
        references: The number of those points.

    Returns:
        The figure.
    """
    name = _species(result, species)
    generations, largest = result.distance_tests(name, references).psrf_history
    title, finite = f"Largest PSRF of {legible(name, 28)}", np.isfinite(largest)
    if not finite.any():
        why = "Infinite: the chains differ and do not move." if len(largest) else "Too few draws."
        return figures.notice(f"{title}\n{why}")
    figure = new_figure(6.4, 3.6)
    axes = figure.subplots()
    axes.axhline(1, color=GREY, lw=0.8, ls="--", label="chains agree")
    text = f"ends at {largest[-1]:.4f}"
    axes.plot(generations[finite], largest[finite], "o-", color=DARK, lw=1.3, ms=3, label=text)
    axes.legend(frameon=False, fontsize=9)
    axes.set_xlim(left=0)
    axes.ticklabel_format(axis="y", useOffset=False)
    figures.whole_ticks(axes.xaxis)
    label(axes, "generation", f"largest over {references} reference points", title)
    return figure


def _corner(
    result: Result,
    name: str,
    parameters: Sequence[str] | None,
    values: np.ndarray,
    weights: np.ndarray,
    title: str,
    known: Sequence[str],
    single: bool,
) -> Figure:
    """Of the `parameters` among the `known` columns of `values` [D, P]."""
    wanted = [parameters] if isinstance(parameters, str) else parameters or known
    spans = {key: slice(i, i + 1) for i, key in enumerate(known)}
    spans |= {key: span for key, (_, span) in grouped(known).items()}  # a vector means its entries
    chosen = [spans[_choice("parameter", key, spans)] for key in wanted]
    columns = {key: x for s in chosen for key, x in zip(known[s], values.T[s], strict=True)}
    periods, positive = result.periods(name), result.positive(name)
    return corner_figure(columns, weights, title, periods, positive, single)


def _species(result: Result, name: str | None) -> str:
    populations = (key for key in result.species if key != GLOBALS or name == GLOBALS)
    if name is None and len(result.catalogued) == 1:  # outliers are seldom what is meant
        return result.catalogued[0]
    return _choice("species", name, populations)


def _choice(kind: str, name: str | None, options: Iterable[str]) -> str:
    known = list(options)
    if name is None and len(known) == 1:
        return known[0]
    if name is None:
        raise ConfigError(f"Say which {kind} to plot: one of {known}.")
    if name not in known:
        raise ConfigError(f"There is no {kind} {name!r}; choose one of {known}.")
    return name
