"""`report.html`: one page with no script, which needs no other file and no network."""

import base64
import html
import re
from collections.abc import Mapping
from typing import Any

from samsara_torch.model.priors import Law
from samsara_torch.model.society import GLOBALS
from samsara_torch.report.redaction import Redaction
from samsara_torch.results import answer
from samsara_torch.results.answer import Rows, html_table, plain
from samsara_torch.results.result import Result
from samsara_torch.results.summary import effort
from samsara_torch.settings import as_yaml
from samsara_torch.storage.header import release

_SOURCES = 300
"""The most rows of a catalogue on the page. `catalog.csv` has them all."""
_LEADING = 8
"""The most sources in the table at the top, which should fit on the first screen."""
_QUANTITIES = 12
"""Rows of the diagnostics, worst first."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2328; background: white;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #d1d9e0; margin-top: 2.2rem }
img { max-width: 100%; display: block; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .87rem; margin: .8rem 0;
  font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #d1d9e0;
  white-space: nowrap }
pre { background: #f6f8fa; padding: .8rem; white-space: pre-wrap; font-size: .87rem }
summary { cursor: pointer; color: #0b4f8a }
.aside { color: #59636e; font-size: .9rem }
"""
_FIT_CAPTION = (
    "If the model suits the data, the residuals scatter evenly about zero, two thirds of them in "
    "the grey band, and their means show no pattern."
)


def _aside(text: str) -> str:
    return f'<p class="aside">{plain(text)}</p>'


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>" * bool(content)


def _law(law: Law) -> str:
    if len(law) == 1:
        return law[0]
    words = "of mean {:.9g} and width {:.6g}" if law[0] == "normal" else "from {:.9g} to {:.9g}"
    return f"{law[0]} {words.format(*law[1:])}"


def _priors(stored: Mapping[str, Any]) -> Rows:
    rows = [["of", "parameter", "prior"]]
    for name, entry in stored.items():
        rows += [[name, "count", entry["count"]]] * (name != GLOBALS)
        rows += [[name, key, _law(law)] for key, law in entry["parameters"].items()]
    return rows


def _diagnostics(summary: Mapping[str, Any]) -> Rows:
    formats = {"rhat": ".3f", "nested_rhat": ".3f", "ess": ",.0f", "drift": "z.1f"}
    varying = [item for item in summary["diagnostics"].items() if not item[1]["constant"]]
    varying.sort(key=lambda item: -(item[1]["rhat"] or float("inf")))
    return [["quantity", "R-hat", "nested R-hat", "ESS", "drift"]] + [
        [name, *("" if q[key] is None else format(q[key], spec) for key, spec in formats.items())]
        for name, q in varying[:_QUANTITIES]
    ]


def page(result: Result, header: Mapping[str, Any], pictures: Mapping[str, bytes]) -> str:
    """`pictures` are the run's PNG files by stem. Without them the page has no catalogue either."""
    summary, about, left = result.summary, header["model"].get("about", {}), dict(pictures)
    catalogs = [result.catalog(name) for name in result.catalogued] if pictures else []
    names = [name for species, columns in result.species.items() for name in (species, *columns)]
    names += [about.get("x", ""), about.get("y", ""), *header.get("column_names", ())]
    redaction = Redaction(result.config, names)

    def images(*starts: str) -> str:
        return "".join(
            f'<img alt="{plain(stem)}" src="data:image/png;base64,'
            f'{base64.b64encode(left.pop(stem)).decode()}">'
            for start in starts
            for stem in [*left]
            if stem.startswith(start)
        )

    found = answer.as_html(summary, catalogs)
    for catalog in catalogs:
        if sure := sum(source.probability > answer.SURE for source in catalog):
            found += html_table(answer.leading_rows(catalog, about, min(sure, _LEADING)))
    counts = [answer.count_rows(*item) for item in summary["species"].items() if item[1]["count"]]
    found += "".join(map(html_table, counts))
    fit = images("fit") + _aside(_FIT_CAPTION) * ("fit" in pictures) + images("residuals", "folded")
    if fit:
        fit += images("reconstruction_boundaries")
        fit += _folded("Other curves", images("reconstruction_"))
    fit += images("reconstruction_")
    listed = "".join(
        html_table(answer.catalog_rows(c, about, _SOURCES)) for c in catalogs if len(c)
    )
    listed += html_table(answer.global_rows(summary)) if "globals" in summary else ""
    if listed:
        listed = (
            _aside("Medians, with 90% intervals. catalog.csv has all rows and digits.") + listed
        )
    diagnostics = "".join(map(_aside, effort(summary)))
    if len(rows := _diagnostics(summary)) > 1:
        diagnostics += html_table(rows) + _aside("The quantities with the largest R-hat.")
    priors = html_table(_priors(header["model"]["priors"])) if "priors" in header["model"] else ""
    if notes := "\n".join(about.get("notes", ())):
        priors += f"<pre>{plain(redaction.text(notes))}</pre>"
    command = redaction.command(header.get("command", ""))
    settings = as_yaml(redaction.settings(result.config))
    sections = {
        "The answer": found,
        "The fit": fit,
        "The catalogue": listed + _folded("Posteriors", images("source_", "corner_", "globals")),
        "Diagnostics": diagnostics + images("count_") + _folded("More", images("")),
        "Priors": priors,
        "To reproduce it": f"<pre>{plain(command)}</pre>" * bool(command)
        + _aside(
            f"With samsara_torch {header['version']} (release {release(header)}), on the same kind "
            "of machine. Paths are shown without their folders."
        )
        + _folded("All settings", f"<pre>{plain(settings)}</pre>"),
    }
    title = plain(
        redaction.text(about.get("title", "")) or f"How many: {', '.join(summary['species'])}"
    )
    body = "".join(f"<h2>{name}</h2>\n{text}\n" for name, text in sections.items() if text)
    # Warnings, priors and labels may quote a path too, so all text between tags is gone through.
    body = re.sub(r"(?<=>)[^<]+", lambda text: plain(redaction.paths(html.unescape(text[0]))), body)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style></head>\n'
        f"<body><h1>{title}</h1>\n{body}</body></html>\n"
    )
