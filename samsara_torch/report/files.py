"""The files that a run leaves for people to read."""

from __future__ import annotations

import json
import logging
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from samsara_torch.catalog.tabular import write_catalog_csv
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import GLOBALS
from samsara_torch.report import plots
from samsara_torch.report.figures import as_png
from samsara_torch.report.page import page
from samsara_torch.results.result import Result
from samsara_torch.storage.ownership import (
    CATALOG,
    PAGE,
    SOURCES,
    SUMMARY,
    as_stem,
    plot_comment,
    plot_name,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARAMETERS = 12
"""A saved corner plot shows no more than these, as its cost grows with their square."""

log = logging.getLogger("samsara_torch")


def write_report(result: Result, full: bool = True) -> None:
    """Write `summary.json`, the page and, if `full`, the catalogue and plots into the folder."""
    if result.folder is None:
        return
    text = json.dumps(result.summary, indent=2, allow_nan=False)
    result._store.publish(SUMMARY, text.encode())
    pictures = _write_files(result) if full and result.draws else {}
    result._store.publish(PAGE, page(result, result._header, pictures).encode())


def _write_files(result: Result) -> dict[str, bytes]:
    """Write the catalogue and the plots, and return the plots by stem."""
    pictures = {}
    if catalogs := [result.catalog(name) for name in result.catalogued]:
        with tempfile.TemporaryDirectory() as scratch:
            table = Path(scratch, CATALOG)
            write_catalog_csv(catalogs, table, result.converged)
            result._store.publish(CATALOG, table.read_bytes())
    for stem, draw in _figures(result):
        with seeded(0):
            content = _drawn(stem, draw)
        if isinstance(content, str):
            log.warning("Could not draw %s: %s", plot_name(stem), content)
        elif content is not None:
            pictures[stem] = content
        # Without a picture, this removes the one that a report on fewer draws has left.
        result._store.publish(plot_name(stem), pictures.get(stem))
    return pictures


def _drawn(stem: str, draw: Callable[[], Figure] | None) -> bytes | str | None:
    """The picture, if there is one to `draw`, or what went wrong."""
    try:
        return None if draw is None else as_png(draw(), comment=plot_comment(stem))
    except Exception as error:  # days of sampling must not end in a traceback over a plot
        return repr(error)


def _figures(result: Result) -> Iterator[tuple[str, Callable[[], Figure] | None]]:
    """Each file's stem, and how to draw it if it applies."""
    fit = result._derived.get("fit")
    yield "fit", partial(plots.fit, result) if fit else None
    yield "folded", partial(plots.folded, result) if fit and fit["folds"] else None
    checked = fit and len(fit.get("autocorrelation", ()))
    yield "residuals", partial(plots.residuals, result) if checked else None
    for name in result.reconstructions:
        yield f"reconstruction_{as_stem(name)}", partial(plots.reconstruction, result, name)
    yield "autocorrelation", partial(plots.autocorrelation, result)
    for name, parameters in result.species.items():
        stem, shown = as_stem(name), parameters[:PARAMETERS]
        if name == GLOBALS:
            yield "globals", partial(plots.global_parameters, result, shown)
            continue
        yield f"count_{stem}", partial(plots.count, result, name)
        if name not in result._header["model"].get("of_the_noise", ()) or name in result.catalogued:
            yield f"corner_{stem}", partial(plots.corner, result, name, shown)
        if name not in result.catalogued:
            continue
        yield f"psrf_{stem}", partial(plots.psrf, result, name)
        # With many parameters, each corner plot is slow to draw.
        catalog = result.catalog(name)
        sources = min(len(catalog), SOURCES if 2 * len(shown) <= PARAMETERS else 1)
        listed = [key for key in shown if key in catalog.parameters]
        for i in range(SOURCES):
            draw = partial(plots.source, result, name, i, listed)
            yield f"source_{i}_{stem}", draw if i < sources else None
