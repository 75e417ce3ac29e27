"""Put the columns that any reader has found together as a table."""

import re
from collections.abc import Sequence
from itertools import pairwise
from numbers import Number
from typing import Any

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.cells import Where, holds_times, is_missing, to_numbers
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Aside, Table, listing, without_gaps
from samsara_torch.tables.times import SECOND, SECONDS, from_cells, from_count, spell_digits

# The names under which a column that counts the rows is an index, and not a time.
_COUNTER = re.compile(r"index|idx|id|row|obs|#|no\.?|nr\.?|\.\.\.1", re.I)
_UNNAMED = re.compile(r"unnamed: ?\d+|row[ ._]?names", re.I)
_TIME_OF_DAY = re.compile(r"|.*time.*|hour|clock|utc?|gmt|hh:?mm.*|.*zeit|heure|h?ora|tijd", re.I)
_UNIT_IN_NAME = re.compile(r"^.+?[(\[](?!\d+\])(.+)[)\]]$")


def columns_of(array: Any) -> tuple[list[str], list[Any]]:
    """The names and columns of a plain or structured array, or of a tuple of columns."""
    if not isinstance(array, tuple):
        if (array := np.atleast_1d(array)).dtype.names:
            return list(array.dtype.names), [array[name] for name in array.dtype.names]
        if array.ndim > 2 or not array.size:
            raise DataError(f"the shape {array.shape} is neither (rows,) nor (rows, columns).")
        array = array.reshape(len(array), -1).T
    return [""] * len(array), list(array)


def assemble(
    given: Sequence[str],
    arrays: Sequence[np.ndarray],
    units: Sequence[str],
    request: Request,
    where: Where = "row {} (from 0)".format,
    all_data: bool = False,
) -> Table:
    """A table from `arrays`, each [rows] or [rows, components], of any type, and perhaps masked.

    Names and units are empty where none is `given`. `all_data` keeps flags and row counters.
    """
    if not arrays or not len(arrays[0]):
        raise DataError("the table has no rows. Check how it was saved.")
    request.admit(len(arrays[0]), len(arrays))
    names, notes = [name or f"column {j}" for j, name in enumerate(given)], request.notes
    columns = [_plain(array, name, where) for array, name in zip(arrays, names, strict=True)]
    chosen, (times, repeats) = request.chosen(names), _times(given, columns, units, request, where)
    if not times and (idle := {"date_order", "time_unit", "time_origin"} & set(request.given)):
        raise DataError(f"data.{min(idle)} has no effect, as no column holds dates. Remove it.")

    numbers, dates, stated = dict[int, np.ndarray](), dict[str, Any](), dict[str, str]()
    texts, aside, empty = {}, [], []
    for j in chosen or range(len(names)):
        name, column, reason = names[j], columns[j], ""
        if j in times:
            values = _count(name, times[j], request, dates, stated)
            # Dates are labels more often than data, so they are used unasked only if all are.
            if not chosen and (j in repeats or len(times) < len(names)):
                aside.append(Aside(name, values, None if j in repeats else len(numbers)))
            elif isinstance(values, str):
                raise DataError(values)
            else:
                numbers[j] = values
        elif column.dtype == object and (request.given.get("labels") or not chosen):
            texts[name] = column
            reason = "" if chosen else f"holds text such as {max(column)[:30]!r}"
        elif column.dtype == object or column.ndim > (2 if chosen else 1):
            reason = "is not one number per row" + "; data.columns can include it" * (
                column.ndim == 2
            )
        elif np.isnan(column).all():
            reason = "is empty in every row" if given[j] or chosen else ""
            empty += [name] if reason else []
        elif not (chosen or all_data) and len(names) > 1 and _is_label(given, j, arrays[j], column):
            aside.append(Aside(name, column, None))
            reason = "is a row index or a flag; data.columns can include it"
        elif len(rows := np.nonzero(np.isinf(column))[0]):
            raise DataError(f"{where(rows[0])}: {name!r} is not finite. Correct or empty the cell.")
        else:
            numbers[j] = column
            if unit := units[j] or "".join(_UNIT_IN_NAME.findall(name)):
                stated[name] = unit
        if reason and chosen:
            raise DataError(f"{name!r} {reason}. Change data.columns.")
        notes += [f"Set aside {name!r}, which {reason}."] if reason else []
    # Without its values, a series would be read as the values of another.
    if empty and len(numbers) + len(aside) < 2:
        raise DataError(f"{empty[0]!r} is empty in every row. Leave it out with data.columns.")
    if not numbers:
        raise DataError(f"none of the columns {listing(names)} holds numbers. Check data.columns.")
    notes += [f"{name!r} is in {unit}." for name, unit in stated.items()]
    parts = [(j, list(i)) for j, column in numbers.items() for i in np.ndindex(column.shape[1:])]
    headings = tuple(f"{names[j]}{index or ''}" for j, index in parts)
    request.admit(columns=len(headings))
    notes = [f"Read {len(arrays[0])} rows of {listing(headings)}.", *notes]
    values, positional = np.column_stack(list(numbers.values())), bool(chosen) or not any(given)
    about = request.name, positional, stated, tuple(aside), texts, dates
    return without_gaps(Table(headings, values, tuple(notes), *about))


def _plain(array: np.ndarray, name: str, where: Where) -> np.ndarray:
    """As float64, complex128, dates or strings, with NaN, NaT or an empty string in the gaps."""
    kind = array.dtype.kind
    if kind in "biufc" and array.size:
        return np.asarray(np.ma.filled(array.astype(complex if kind == "c" else float), np.nan))
    if kind not in "MmSUOT" or array.ndim != 1:
        return np.empty((len(array), 0, 0))
    if kind in "Mm":
        return np.ma.filled(array, array.dtype.type("NaT"))
    items = [item.decode("latin-1") if isinstance(item, bytes) else item for item in array.tolist()]
    cells = [str(x).strip() if isinstance(x, str) or not is_missing(str(x)) else "" for x in items]
    if any(type(x) not in (str, bool) and isinstance(x, Number) and x == x for x in items):
        return to_numbers(cells, ".", name, where)
    return np.array(cells, object)


def _is_label(given: Sequence[str], position: int, array: np.ndarray, column: np.ndarray) -> bool:
    """Whether the column is true or false, or a row index, which only its name tells from times."""
    name = given[position]
    if _UNNAMED.fullmatch(name) or (not name and position == 0 and any(given)):
        return not (column.real % 1).any() and len(np.unique(column)) == len(column)
    counts = _COUNTER.fullmatch(name) and column[0] in (0, 1) and (np.diff(column) == 1).all()
    return bool(counts) or array.dtype.kind == "b"


def _times(
    given: Sequence[str], columns: list[Any], units: Sequence[str], request: Request, where: Where
) -> tuple[dict[int, Any], set[int]]:
    """The columns of dates or times, and the times of day that now repeat their date."""
    times, repeats = dict[int, Any](), set[int]()
    for j, column in enumerate(columns):
        found, cells = column if column.dtype.kind in "Mm" else None, None
        if column.dtype == object and holds_times(column):
            cells = ["" if not cell[:1].isdigit() and is_missing(cell) else cell for cell in column]
        elif column.dtype == float and column.ndim == 1 and np.isfinite(column).any():
            found = from_count(column, units[j])
            cells = spell_digits(given[j], column) if found is None else None
        place = lambda row, j=j: f"{where(row)}: {given[j] or j!r}"  # noqa: E731
        try:
            found = from_cells(cells, request.date_order, place) if cells else found
        except DataError as error:
            found = str(error)  # kept for when the column is asked for, as it spoils no other
        times |= {} if found is None else {j: found}
    # A time of day alone would wrap around, and a date alone would give ties.
    for left, right in pairwise(list(times)):
        for day, clock in ((left, right), (right, left)) if right == left + 1 else ():
            a, b = times[day], times[clock]
            days = isinstance(a, str) or (a.dtype.kind == "M" and not (a > a.astype("M8[D]")).any())
            hours = isinstance(b, str) or b.dtype.kind == "m"
            if (
                days
                and hours
                and _TIME_OF_DAY.fullmatch(given[clock])
                and not repeats & {day, clock}
            ):
                both = a if isinstance(a, str) else b if isinstance(b, str) else a + b
                times[day] = times[clock] = both
                repeats.add(clock)
    return times, repeats


def _count(name: str, times: Any, request: Request, dates: dict, units: dict) -> np.ndarray | str:
    """Times as numbers, whose meaning goes to the notes, and to `dates` or `units`."""
    if isinstance(times, str):
        request.notes.append(f"{name!r} holds dates or times that cannot be used: {times}")
        return times
    unit, origin = request.time_unit or "days", times.dtype.type(0, "s")
    if request.given.get("time_origin") == "first":
        origin = times[np.isnat(times).argmin()]
    elif request.origin is not None and request.origin.dtype.kind == times.dtype.kind:
        origin = request.origin
    if times.dtype.kind == "M":
        dates[name] = float((origin - np.datetime64(0, "s")) / SECOND), float(SECONDS[unit])
    else:
        units[name] = unit
    since = f"{origin} UTC" if name in dates else origin or "midnight"
    request.notes.append(f"{name!r} holds dates or times, which count {unit} since {since}.")
    return (times - origin) / SECOND / SECONDS[unit]
