"""Turn the lines of a text file, or the rows of a sheet, into columns."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice, repeat
from typing import IO, Any

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables import cells
from samsara_torch.tables.assembly import assemble
from samsara_torch.tables.layout import Layout, find_blocks, find_delimiter, find_layout, sample
from samsara_torch.tables.lines import SPARE_LINES, Lines, decode, gather, split
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Table, listing
from samsara_torch.tables.times import MONTH, ZONE, is_time

_HEAD_LINES = 10  # the most that the titles and names above a row of RDB types may take up
_RDB_TYPES = re.compile(r'(?:"?\d*[NSDM][<>]?"?(?:[\s,;]+|$))+', re.I)  # such as 10N, for numbers
_SPACED_TIME = re.compile(
    rf"(?i)(?<!\S)(?:\d\d? {MONTH} \d{{4}}|{MONTH} \d\d?,? \d{{4}}|\d{{4}} {MONTH} \d\d?"
    rf"|[^\s:]{{1,14}}:[\d:.]+(?: [AP]M(?: {ZONE})?| {ZONE}))(?!\S)"
)
_REMARKED_UNIT = re.compile(  # in a title or comment, as in "rv in km/s" or "rv [km/s]"
    rf"(?=\b(\w+?)(?i: *[(\[]| (?:is |are )?in |[ _]units?\W+)({cells.UNIT.pattern})(?![\w/]))"
)
_GLANCE = 1000  # rows that are enough to tell what a sheet or a column holds
_SHOWS_POINT = re.compile(r"[-+]?(?![1-9]\d{0,2}\.\d{3}(?!\d))\d*\.")
_READING = {"header": None, "na_filter": False, "skipinitialspace": True, "low_memory": False}


def read_text(stream: IO[bytes], request: Request) -> Table:
    lines = gather(decode(stream, request), Lines("line", request.delimiter), request)
    return _table(lines, request, "", request.dataset)


def read_excel(stream: IO[bytes], request: Request) -> Table:
    """People lay out a sheet as they do a text file, so its cells are spelt out as one."""
    import openpyxl

    def filled(sheet: Any) -> int:
        rows = islice(_rows(sheet), _GLANCE * (sheet.sheet_state == "visible" and not wanted))
        return sum(any(cells.is_number(cell) or is_time(cell) for cell in row) for row in rows)

    wanted, _, block = request.dataset.partition(":")  # no sheet has a colon in its name
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    # A cover sheet has a date or a version on one row.
    counts, rows, width = [min(2, filled(sheet)) for sheet in book.worksheets], [], 0
    likely = [i for i, count in enumerate(counts) if count == max(1, *counts)]
    sheet = book.worksheets[request.part("sheet", wanted, [s.title for s in book], likely)]
    for row in _rows(sheet):
        rows.append(row)
        width = max(width, len(row))
        request.admit(len(rows) - SPARE_LINES, width, 8 * len(rows) * width)
    texts = ["\t".join(row) + "\t" * (width - max(1, len(row))) for row in rows]
    return _table(gather(texts, Lines("row", "\t"), request), request, f"{sheet.title}:", block)


def _rows(sheet: Any) -> Iterator[list[str]]:
    def spelt(value: Any) -> str:
        if hasattr(value, "total_seconds"):  # a duration
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        text = "" if value is None else " ".join(str(value).split())
        return '"' + text.replace('"', '""') + '"' if '"' in text or " #" in text else text

    sheet.reset_dimensions()  # many programs declare the wrong ones, and rows would be lost
    return (list(map(spelt, row)) for row in sheet.iter_rows(values_only=True))


def _table(lines: Lines, request: Request, prefix: str, block: str) -> Table:
    """Read the chosen columns of a `block`, which data.dataset names after a `prefix`."""
    _drop_types(lines, ".rdb" in request.name.lower())
    _quote_times(lines)
    layout, frame = _join(find_blocks(lines), request, prefix, block)
    names = [name or f"column {j}" for j, name in enumerate(layout.names)]
    head = [text for number, text in lines.comments.items() if number < frame.index[0]]
    remarks = _REMARKED_UNIT.findall("\n".join(head + lines.texts[: layout.start]))
    stated = {name.lower(): unit for name, unit in remarks}
    units = [unit or stated.get(names[j].lower(), "") for j, unit in enumerate(layout.units)]
    request.notes += layout.notes

    def where(row: int) -> str:
        return f"{lines.noun} {frame.index[row]}"

    arrays, numeric = [column.to_numpy() for _, column in frame.items()], {}
    for j in request.chosen(names) or range(len(names)):
        # Of a column that pandas has read, the first rows will do to show the decimal mark.
        part = arrays[j] if arrays[j].dtype == object else arrays[j][:_GLANCE]
        column = [str(cell).strip() for cell in part]
        # One number makes a column numeric, so that damage is reported and not set aside as text.
        numbers = not cells.holds_times(column) and any(map(cells.is_quantity, set(column)))
        if numbers or all(map(cells.is_missing, column)):
            numeric[j], unit = cells.without_unit(column)
            units[j] = unit or units[j]
    decimal = request.decimal or cells.find_decimal(numeric.values(), layout.delimiter, where)
    if decimal == "," or layout.delimiter == ";":
        request.notes.append(f"Read {decimal!r} as the decimal mark; data.decimal sets another.")
    for j in [j for j in numeric if arrays[j].dtype == object]:
        arrays[j] = cells.to_numbers(numeric[j], decimal, names[j], where)
    return assemble(layout.names, arrays, units, request, where)


def _join(blocks: list[Lines], request: Request, prefix: str, wanted: str) -> tuple[Layout, Any]:
    """The layout of the wanted blocks, and a DataFrame of their cells by line number."""
    import pandas as pd

    choices = {str(i): [block] for i, block in enumerate(blocks)} | {"all": blocks}
    if (chosen := choices.get(wanted or "0" * (len(blocks) == 1))) is None:
        spans = [f"{i}: lines {b.numbers[0]}-{b.numbers[-1]}" for i, b in enumerate(blocks)]
        remedy = f"Choose one with data.dataset={prefix}0, or join them: data.dataset={prefix}all"
        raise DataError(f"holds {len(blocks)} blocks of data: {listing(spans)}. {remedy}.")
    first, *_ = layouts = [find_layout(block, request) for block in chosen]
    top = first if any(first.names) or chosen[0] is blocks[0] else find_layout(blocks[0], request)
    if len(top.names) == len(first.names):  # one header may stand above them all
        first.names, first.units = top.names, top.units
    for block, other in zip(chosen, layouts, strict=True):
        named = any(other.names) and (other.start or set(other.names) == set(first.names))
        same = (other.names, other.units) == (first.names, first.units)
        if len(other.names) != len(first.names) or (named and not same):
            raise block.error(0, "this block has other columns. Choose one with data.dataset.")
    return first, pd.concat(map(_tokenised, chosen, layouts, repeat(request.decimal)))


def _tokenised(lines: Lines, layout: Layout, decimal: str | None) -> Any:
    """A DataFrame by line number, of numbers where they leave no doubt, and otherwise of text."""
    import pandas as pd

    texts, mark, width = lines.texts[layout.start : layout.end], layout.delimiter, len(layout.names)
    # pandas would fill a short row with blanks, and cut a long one.
    for index, text in enumerate(texts):
        count = len(text.split()) if mark == " " else text.count(mark or "\x1f") + 1
        if count != width or '"' in text or not text.isascii():
            row = split(text, mark)
            if len(row) < width or any(row[width:]):
                problem = f"expected {width} cell(s), found {len(row)} in {text[:60]!r}"
                remedy = "Correct the line or start it with #, or check data.delimiter"
                raise lines.error(layout.start + index, f"{problem}. {remedy}.")
    sep = mark if mark and mark.isascii() else "\x1f"  # pandas' tokeniser takes a single byte
    content = "\n".join(texts).replace(mark or sep, sep).encode(errors="replace")
    exact = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # later the default
    read = partial(pd.read_csv, sep=r"\s+" if sep == " " else sep, **_READING, **exact)
    frame = read(io.BytesIO(content), usecols=range(width))
    # 1.500 may be a thousand and a half, unless another number in its column shows the point.
    top = [split(text, mark) for text in texts[:_HEAD_LINES]] * (decimal != ",")
    clear = {j for row in top for j, cell in enumerate(row) if _SHOWS_POINT.match(cell)}
    if unsure := [j for j in frame if frame[j].dtype.kind not in ("iOf" if j in clear else "iO")]:
        frame[unsure] = read(io.BytesIO(content), usecols=unsure, dtype=object)
    if len(frame) != len(texts):
        raise lines.error(layout.start, "a quote below is never closed. Remove the stray quotes.")
    frame.index = filled = np.array(lines.numbers[layout.start : layout.end])
    head = lines.numbers[layout.start - 1] if layout.start and any(layout.names) else filled[0]
    # In a single column an empty line is an empty cell, unless the file is double-spaced.
    single = width == 1 and not (len(filled) > 2 and (np.diff(filled) == 2).all())
    inside = lines.empty.keys() & range(head, filled[-1])
    gaps = [n for n in inside if single or (mark.strip(" ") and mark in lines.empty[n])]
    return frame.reindex(np.union1d(filled, gaps)) if gaps else frame


def _drop_types(lines: Lines, is_rdb: bool) -> None:
    """Skip the row of types under the names of an RDB table, which may come on a pipe too."""
    for index in range(1, min(len(lines.texts) - 1, _HEAD_LINES if is_rdb else 2)):
        text, below = lines.texts[index : index + 2]
        telling = is_rdb or ("\t" in text and re.search(r"[\dN]", text))  # s and m alone are units
        if telling and _RDB_TYPES.fullmatch(text) and not _RDB_TYPES.fullmatch(below):
            del lines.texts[index], lines.numbers[index]
            return


def _quote_times(lines: Lines) -> None:
    """Where spaces delimit, make one cell of `31 Jan 2024`, and of `1:00 PM`."""
    rows, top = sample(lines.texts), lines.texts[0]
    # A header such as `day month year` gives each part a column.
    parted = not re.search(r"\d", top) and len(top.split()) == len(rows[0].split())
    spaced = _SPACED_TIME.search(rows[0]) and find_delimiter(lines) == " "
    if spaced and not parted and '"' not in rows[0]:
        lines.texts[:] = [_SPACED_TIME.sub(r'"\g<0>"', text) for text in lines.texts]
