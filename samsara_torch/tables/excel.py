"""Read Excel workbooks, through openpyxl.

People lay out a sheet as they do a text file, with titles, units and comments. So its cells are
spelt out, without loss, for the reader of text.
"""

import datetime
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from samsara_torch.tables.cells import is_number
from samsara_torch.tables.lines import SPARE_LINES, Lines, gather
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source
from samsara_torch.tables.table import Table, listing
from samsara_torch.tables.text import read_text
from samsara_torch.tables.times import is_time

_GLANCE = 1000
"""Rows in which a sheet must show numbers to be taken for data."""


def read_excel(source: Source, request: Request) -> Table:
    load = source.library("openpyxl", "excel").load_workbook
    with closing(load(source.stream, read_only=True, data_only=True)) as book:
        sheets = book.worksheets
        names = [sheet.title for sheet in sheets]
        filled = {
            position: sum(map(_has_values, islice(_rows(sheet), _GLANCE)))
            for position, sheet in enumerate(sheets)
            if sheet.sheet_state == "visible" and request.dataset is None
        }
        # A cover sheet has a date or a version on one row.
        likely = [i for i in filled if filled[i] > 1] or [i for i in filled if filled[i]]
        sheet = sheets[request.part(source.name, names, likely, "sheet")]
        name, rows, size = f"{source.name}:{sheet.title}", [], 0
        for cells in _rows(sheet):
            rows.append(cells)
            size += len(cells) + sum(map(len, cells))
            request.admit(name, len(rows) - SPARE_LINES, len(cells), size)
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    request.admit(name, size=len(rows) * width)
    texts = ["\t".join(cells) + "\t" * (width - len(cells)) for cells in rows]
    if width == 1:
        # In a single column, an empty row among the values is a missing value.
        for index in range(1, len(rows)):
            if not rows[index] and _has_values(rows[index - 1]):
                texts[index] = '""'
    source.notes.append(f"Used the sheet {sheet.title!r} of {listing(names)}.")
    lines = Lines(name, notes=source.notes, declared_delimiter="\t", noun="row")
    return read_text(gather(texts, lines, request.skip_rows), request)


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # many programs declare the wrong ones, and rows would be lost
    for row in sheet.iter_rows(values_only=True):
        cells = list(map(_spelt, row))
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _has_values(cells: list[str]) -> bool:
    return any(is_number(cell) or is_time(cell) for cell in cells)


def _spelt(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = str(value).replace("\t", " ").replace("\n", " ").strip()
    return '"' + text.replace('"', '""') + '"' if '"' in text or " #" in text else text
