"""Catalogues as a table with one row per source, for `catalog.csv` and for pandas."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from samsara_torch.diagnostics.digits import as_date
from samsara_torch.inputs.kinds import kind_of

if TYPE_CHECKING:
    import pandas as pd

    from samsara_torch.catalog.sources import Catalog


def _table(catalogs: Sequence[Catalog]) -> tuple[list[str], list[list[Any]]]:
    """Headings and rows: species, probability, medians, then the 90% intervals. None is no value.

    A category has its likeliest label for a median, and after the intervals the probability of each
    label, as has an integer of two values. A parameter that is a date then has its median and
    interval again, as dates.
    """
    every = [name for catalog in catalogs for name in catalog.parameters]
    names = list(dict.fromkeys(every))
    ordered = list(dict.fromkeys(name for name in every if not kind_of(name).labels))
    options = list(dict.fromkeys((name, x) for name in every for x in kind_of(name).options))
    dates = {name: scale for c in catalogs for name, scale in c.dates.items() if name in ordered}
    headings = ["species", "probability", *map(str, names)]
    headings += [f"{name}_{end}" for name in ordered for end in ("low", "high")]
    headings += [f"p({name}={option})" for name, option in options]
    headings += [f"{name}{end}_date" for name in dates for end in ("", "_low", "_high")]
    rows = []
    for catalog in catalogs:
        for source in catalog:
            interval, chances = source.interval(0.9), source.probabilities
            best = {name: max(p, key=p.__getitem__) for name, p in chances.items()}
            medians = {**best, **source.median}
            row: list[Any] = [catalog.species, source.probability, *map(medians.get, names)]
            row += [end for name in ordered for end in interval.get(name, (None, None))]
            row += [chances.get(name, {}).get(option) for name, option in options]
            for name, scale in dates.items():
                three = (source.median[name], *interval[name]) if name in interval else ()
                row += [as_date(x, scale, 0) for x in three] or [None] * 3
            rows.append(row)
    return headings, rows


def as_dataframe(catalog: Catalog) -> pd.DataFrame:
    import pandas as pd

    headings, rows = _table([catalog])
    frame = pd.DataFrame(rows, columns=distinct(headings)).rename_axis("source")
    dates = 3 * len(catalog.dates.keys() & catalog.parameters)
    return frame.astype(dict.fromkeys(frame.columns[len(headings) - dates :], "datetime64[s]"))


def write_catalog_csv(
    catalogs: Iterable[Catalog], path: str | os.PathLike[str], converged: bool | None = None
) -> None:
    """If it is given, whether the run `converged` is the last column, as 1 or 0."""
    headings, rows = _table(list(catalogs))
    verdict = [] if converged is None else [int(converged)]
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(distinct([*map(_as_text, headings), *["converged"] * len(verdict)]))
        for row in rows:
            writer.writerow([_as_text(x) if isinstance(x, str) else x for x in row] + verdict)


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n"))
    return f"'{name}" if risky else name


def distinct(columns: list[str]) -> list[str]:
    """Add underscores to each repeat of a column name, never taking another column's name."""
    result: list[str] = []
    for column in columns:
        if column in result:
            while column in result or column in columns:
                column += "_"
        result.append(column)
    return result
