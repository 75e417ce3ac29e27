"""A run's answer in words and tables, for the terminal, a notebook and `report.html`."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from samsara_torch.catalog.sources import Catalog
from samsara_torch.diagnostics.digits import as_date, likeliest, shown
from samsara_torch.results.derived import discrete_text

Rows = list[list[str]]
"""A table, headings first."""
SURE = 0.9
"""The probability from which a source is claimed."""


def plain(text: str) -> str:
    """`text` such that HTML shows it as it is."""
    return escape(text.encode(errors="backslashreplace").decode())


def html_table(rows: Rows) -> str:
    head, *body = (
        "<tr>" + "".join(f"<{tag}>{plain(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
    )
    table = f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    return f'<div style="overflow-x:auto">{table}</div>'


def text_table(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _estimate(median: float, low: float, high: float, dates: Sequence[float] | None = None) -> str:
    error = (high - low) / 2
    texts = [as_date(x, dates, error) if dates else shown(x, error, 2) for x in (median, low, high)]
    return "{} [{}, {}]".format(*texts)


def dated(about: Mapping[str, Any]) -> dict[str, Sequence[float]]:
    """The parameters that are dates, each with its scale."""
    return {name: about["dates"] for name in about.get("on_x", ()) if "dates" in about}


def catalog_rows(catalog: Catalog, about: Mapping[str, Any], most: int) -> Rows:
    """The `most` probable sources, each with its medians and 90% intervals."""
    dates = dated(about)
    leading = [name for name in about.get("leading", ()) if name in catalog.parameters]
    names = list(dict.fromkeys([*leading, *catalog.parameters]))
    rows = [[catalog.species, "probability", *names]]
    for i, source in enumerate(catalog[:most]):
        ends = source.interval(0.9)
        cells = {name: likeliest(p) for name, p in source.probabilities.items()}
        cells |= {n: _estimate(x, *ends[n], dates.get(n)) for n, x in source.median.items()}
        rows.append([str(i), f"{source.probability:.2f}", *map(cells.__getitem__, names)])
    return rows


def leading_rows(catalog: Catalog, about: Mapping[str, Any], most: int) -> Rows:
    """`catalog_rows` with only the model's leading columns, or else the first three."""
    width = 2 + (len(about.get("leading", ())) or 3)
    return [row[:width] for row in catalog_rows(catalog, about, most)]


def global_rows(summary: Mapping[str, Any]) -> Rows:
    rows = [["global parameter", "median [90% interval]"]]
    for name, q in summary["globals"].items():
        discrete = "probabilities" in q
        rows.append(
            [name, discrete_text(q) if discrete else _estimate(q["median"], q["low"], q["high"])]
        )
    return rows


def sentence(name: str, entry: Mapping[str, Any], catalog: Catalog | None) -> str:
    """How many there are of a species, whose `entry` is in the summary."""
    counts, p = np.array([*map(int, entry["count"])]), np.array([*entry["count"].values()])
    low, high = counts[p.cumsum().searchsorted(np.array([0.05, 0.95]) * p.sum())]
    text = f"{name}: the count is most probably {counts[p.argmax()]} ({p.max():.0%})"
    text += "." if low == high else f", and its 90% interval is {low} to {high}."
    if entry.get("count_prior_is_default"):
        text += f" Count prior: {entry['count_prior']}."
    if catalog is None:
        return text
    sure = sum(source.probability > SURE for source in catalog)
    if harmonics := sum(h.probability > SURE for source in catalog for h in source.harmonics):
        text += f" It includes {harmonics} sure harmonics, which are listed with their fundamental."
    return f"{text} The catalogue has {sure or 'none'} with a probability above {SURE:.0%}."


def as_html(summary: Mapping[str, Any], catalogs: Iterable[Catalog]) -> str:
    """Whether to believe the run, and how many there are of each species."""
    warnings, by_name = summary["warnings"], {catalog.species: catalog for catalog in catalogs}
    if not summary["converged"]:
        colour, verdict = "#b3261e", "NOT CONVERGED. Do not rely on these numbers."
    elif not summary["fits"]:
        colour, verdict = "#b3261e", "Converged, but THE MODEL DOES NOT FIT THE DATA."
    elif warnings:
        colour, verdict = "#9a6700", "Converged, with warnings. Read them before you rely on it."
    else:
        colour, verdict = "#1a7f37", "Converged. The answer holds if the model and the priors do."
    listed = "".join(f"<li>{plain(text)}</li>" for text in warnings)
    parts = [
        f'<div id="verdict" style="border-left:6px solid {colour};padding:.1em .9em">'
        f"<p><strong>{verdict}</strong></p>{f'<ul>{listed}</ul>' * bool(listed)}</div>"
    ]
    for name, entry in summary["species"].items():
        if entry["count"]:
            parts.append(f"<p>{plain(sentence(name, entry, by_name.get(name)))}</p>")
    return "".join(parts) + f"<p>{plain(summary.get('noise', ''))}</p>" * ("noise" in summary)


def count_rows(name: str, entry: Mapping[str, Any], most: int = 12) -> Rows:
    likely = sorted(entry["count"], key=entry["count"].get, reverse=True)[:most]
    counts = [k for k, p in entry["count"].items() if k in likely and p >= 5e-4]
    return [
        [f"count of {name}", *counts],
        ["probability", *(f"{entry['count'][k]:.3f}" for k in counts)],
        ["Monte Carlo error", *(f"{entry['count_error'][k] or 0:.3f}" for k in counts)],
    ]
