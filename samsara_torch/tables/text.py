"""Turn the rows of a text file into columns of numbers."""

import re

import numpy as np

from samsara_torch.tables.assembly import COUNTER, Assembly
from samsara_torch.tables.cells import (
    NUMBER,
    common_unit,
    is_missing,
    is_quantity,
    tidy,
    to_python,
)
from samsara_torch.tables.layout import Layout, find_layout, split
from samsara_torch.tables.lines import Lines
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Table
from samsara_torch.tables.times import are_times, find_cuts, is_zone

_UNNAMED = re.compile(r"|unnamed: ?\d+|row[ ._]?names", re.I)
_WORD = {".": "point", ",": "comma"}


def read_text(lines: Lines, request: Request) -> Table:
    """Read the chosen columns, or all those that hold data."""
    layout = find_layout(lines, request.delimiter, request.decimal, request.header)
    request.admit(lines.source, len(lines.texts) - layout.start, len(layout.names))
    cells = _columns(lines, layout)
    lines.notes += layout.notes
    parts = Assembly(
        lines.source,
        layout.names,
        request,
        lambda row: lines.where(layout.start + row),
        lines.notes,
    )
    parts.units = {j: unit.strip("[]() ") for j, unit in enumerate(layout.units) if unit != "-"}
    taken = _take_times(parts, cells, layout.delimiter)
    if parts.chosen is None:
        used = [j for j in range(len(cells)) if j not in taken and _holds_data(parts, j, cells[j])]
    else:
        used = [j for j in parts.chosen if j not in parts.times]
        if request.labels:
            parts.texts = {j: np.array(cells[j], dtype=object) for j in used if _is_text(cells[j])}
            used = [j for j in used if j not in parts.texts]
    for j in used:
        if unit := common_unit(cells[j]):
            cells[j] = [cell.removesuffix(unit) for cell in cells[j]]
            parts.units[j] = unit.strip()
            lines.notes.append(f"Removed {unit.strip()!r} from every cell of {parts.names[j]!r}.")
    decimal = request.decimal or _decimal(lines, layout, [cells[j] for j in used])
    parts.numbers = {j: _numbers(lines, layout, parts.names[j], cells[j], decimal) for j in used}
    return parts.table()


def _take_times(parts: Assembly, cells: list[list[str]], delimiter: str) -> set[int]:
    """Hand over the dates and times, and give the positions of all their pieces."""
    cuts = set(find_cuts([column[0] for column in cells]) if delimiter == " " else ())
    pieces: dict[int, list[int]] = {}
    for position, column in enumerate(cells):
        # A piece with a name of its own is a column, and a time of day is joined later.
        alone = position not in cuts or (parts.given[position] and column[0] not in ("AM", "PM"))
        if alone or not (all(map(is_zone, column)) if is_zone(column[0]) else ":" not in column[0]):
            first = position
        pieces.setdefault(first, []).append(position)
    for first, group in pieces.items():
        column = cells[first]
        if len(group) > 1:
            column = list(map(" ".join, zip(*(cells[j] for j in group), strict=True)))
        if are_times(column):
            parts.times[first], parts.spans[first] = column, len(group)
    return {position for first in parts.times for position in pieces[first]}


def _columns(lines: Lines, layout: Layout) -> list[list[str]]:
    width, delimiter = len(layout.names), layout.delimiter
    # One flat list: a million row lists would keep the garbage collector busy.
    flat: list[str] = []
    for index in range(layout.start, len(lines.texts)):
        cells = split(lines.texts[index], delimiter)
        if len(cells) != width:
            if len(cells) < width or "".join(cells[width:]).strip():
                raise lines.error(
                    index,
                    f"expected {width} cell(s), found {len(cells)} in {lines.texts[index][:60]!r}. "
                    "Correct the line or start it with #, or check data.delimiter and "
                    "data.skip_rows.",
                )
            del cells[width:]
        flat += cells
    return [list(map(tidy, flat[j::width])) for j in range(width)]


def _is_text(cells: list[str]) -> bool:
    # One number makes it a numeric column, so that damage is reported rather than set aside.
    return not (
        is_quantity(cells[0]) or any(map(is_quantity, set(cells))) or all(map(is_missing, cells))
    )


def _holds_data(parts: Assembly, position: int, cells: list[str]) -> bool:
    given, name = parts.given[position], parts.names[position]
    if not given and not any(cells):
        return False
    if _is_text(cells):
        parts.texts[position] = np.array(cells, dtype=object)
        parts.notes.append(f"Set aside {name!r}, which holds text such as {max(cells)[:30]!r}.")
        return False
    if len(parts.given) == 1 or not all(map(str.isdecimal, cells)):
        return True
    counts = cells[0] in ("0", "1") and all(
        cell == str(i) for i, cell in enumerate(cells, int(cells[0]))
    )
    # Only the name tells a row counter from times 0, 1, 2, ...
    unnamed = _UNNAMED.fullmatch(given) and (given or (position == 0 and any(parts.given)))
    if (unnamed and len(set(cells)) == len(cells)) or (counts and COUNTER.fullmatch(given)):
        parts.labels[position] = np.array(list(map(float, cells)))
        parts.notes.append(f"Set aside {name!r} as a row index; data.columns can include it.")
        return False
    if counts and len(cells) > 2:
        parts.notes.append(f"Kept {name!r}, which counts the rows; data.columns can leave it out.")
    return True


def _decimal(lines: Lines, layout: Layout, columns: list[list[str]]) -> str:
    """The file's decimal mark, as shown by any number that can be read in only one way."""
    shown: dict[str, tuple[int, str]] = {}
    unclear: dict[str, tuple[int, str]] = {}
    for cells in columns:
        doubtful = []
        joined = "".join(cells)
        for index, cell in enumerate(cells if "." in joined or "," in joined else ()):
            marks = [mark for mark in ".," if NUMBER[mark].fullmatch(cell)]
            if len(marks) == 1:
                shown.setdefault(marks[0], (layout.start + index, cell))
                break
            if marks and ("." in cell or "," in cell):
                doubtful.append((layout.start + index, cell))
        else:
            if doubtful and "," in joined:
                unclear.setdefault(",", doubtful[0])
            elif doubtful and _points_may_group(cells, layout.delimiter):
                unclear.setdefault(".", doubtful[0])
    if len(shown) == 2:
        raise lines.error(
            shown[","][0],
            f"{shown[','][1]!r} has a decimal comma, but {shown['.'][1]!r} on line "
            f"{lines.numbers[shown['.'][0]]} has a decimal point. Use one mark throughout.",
        )
    if "," in shown:
        lines.notes.append("Read commas as decimal marks, and any points as thousands separators.")
        return ","
    if doubt := unclear.get(".") or (None if shown else unclear.get(",")):
        point, comma = (float(to_python(doubt[1], mark)) for mark in ".,")
        # data.decimal=comma is no help if another column has decimal points.
        second = "remove the thousands separators" if shown else "data.decimal=comma"
        raise lines.error(
            doubt[0],
            f"{doubt[1]!r} may mean {point:.15g} or {comma:.15g}. Set data.decimal=point for the "
            f"first, or {second} for the second.",
        )
    if unclear:
        lines.notes.append("Read commas inside numbers as thousands separators.")
    elif not shown and layout.delimiter == ";" and any("." in c for col in columns for c in col):
        lines.notes.append("Read points as decimal marks; data.decimal=comma makes them thousands.")
    return "."


def _points_may_group(cells: list[str], delimiter: str) -> bool:
    """Whether a column of numbers like 1.234 gives reason to doubt the usual reading.

    A fixed format would write 500 as 500.000 and a shortest one 1.500 as 1.5, so 500 beside 1.500
    suggests thousands, as does the semicolon of the countries that group digits this way.
    """
    return any(cell.lstrip("+-").isdecimal() for cell in cells) and (
        delimiter == ";" or any("." in cell and cell.endswith("0") for cell in cells)
    )


def _numbers(lines: Lines, layout: Layout, name: str, cells: list[str], decimal: str) -> np.ndarray:
    joined = "".join(cells)
    # The quick way, where float cannot accept too much: it would take 1_000, and 1.000 as 1.
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        try:
            values = np.fromiter(map(float, plain), np.float64, len(cells))
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    matches = NUMBER[decimal].fullmatch
    values = np.array([float(to_python(c, decimal)) if matches(c) else np.nan for c in cells])
    gaps = np.array([is_missing(c) and "inf" not in c.lower() for c in cells])
    bad = np.flatnonzero(~np.isfinite(values) & ~gaps)
    if not bad.size:
        return values
    index, cell = layout.start + int(bad[0]), cells[bad[0]]
    remedy = "Correct or remove the row, or leave the column out with data.columns."
    if is_missing(cell) or matches(cell):
        cause = f"is {cell!r}, not a finite number" if cell else "is empty"
    elif NUMBER["," if decimal == "." else "."].fullmatch(cell):
        cause = f"is {cell!r}, not a number with a decimal {_WORD[decimal]}"
        remedy = "Use one decimal mark throughout, and check data.decimal and data.delimiter."
    else:
        cause = f"is {cell[:60]!r}, not a number"
        if not bad[0]:
            remedy += " If the line is a header or title, set data.header=true or data.skip_rows."
    count = f" ({bad.size} such rows)" if bad.size > 1 else ""
    raise lines.error(index, f"{name!r} {cause}{count}. {remedy}")
