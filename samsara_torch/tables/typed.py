"""Turn the arrays of any format that states its types into columns of a table."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.assembly import COUNTER, Assembly
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Table
from samsara_torch.tables.times import are_times

_EXACT = 2**53


def split(array: np.ndarray, source: str) -> tuple[list[str], list[np.ndarray]]:
    """The names and columns of a plain or structured array."""
    array = np.atleast_1d(array)
    if array.dtype.names:
        return list(array.dtype.names), [array[name] for name in array.dtype.names]
    if array.ndim > 2 or not array.size:
        raise DataError(
            f"{source}: an array of shape {array.shape} is no table of data. "
            "Save one of shape (rows,) or (rows, columns)."
        )
    arrays = list(array.reshape(len(array), -1).T)
    return [""] * len(arrays), arrays


def find_labels(names: Sequence[str], arrays: Sequence[np.ndarray]) -> set[int]:
    """The flags and row counters, which the same table as text would not give as data either."""
    found = set()
    for position, (name, array) in enumerate(zip(names, arrays, strict=True)):
        counter = COUNTER.fullmatch(name) and array.dtype.kind in "iu" and array.ndim == 1
        if array.dtype.kind == "b" or (
            counter and any(np.array_equal(array, np.arange(len(array)) + i) for i in (0, 1))
        ):
            found.add(position)
    return found if len(names) > 1 else set()


def typed_table(
    source: str,
    given: Sequence[str],
    arrays: Sequence[np.ndarray],
    request: Request,
    notes: Sequence[str],
    units: Mapping[int, str] | None = None,
    labels: Collection[int] = (),
) -> Table:
    """`arrays` may be masked. The `labels` among them are data only if they are asked for."""
    if not arrays or not len(arrays[0]):
        raise DataError(f"{source}: has no rows. Check how the file was saved.")
    parts = Assembly(
        source, given, request, lambda row: f"{source}, row {row} (from 0)", list(notes)
    )
    parts.units.update(units or {})
    if not any(given) and len(arrays) > len(arrays[0]):
        parts.notes.append(
            "The array has more columns than rows; transpose it if rows are variables."
        )
    asked = set(parts.chosen or ())
    for position, (name, array) in enumerate(zip(parts.names, arrays, strict=True)):
        numeric = array.dtype.kind in "biufc" and array.size
        if (times := _times(array)) is not None:
            parts.times[position] = times
        elif request.labels and position in asked and _is_text(array):
            parts.texts[position] = np.array(_cells(array), dtype=object)
        elif position in asked:
            if not numeric or array.ndim > 2:
                raise DataError(
                    f"{source}: {name!r} does not hold one number per row. Change data.columns."
                )
            parts.numbers[position] = _numbers(array, name, parts)
        elif asked:
            continue
        elif not numeric or array.ndim != 1:
            if _is_text(array):
                parts.texts[position] = np.array(_cells(array), dtype=object)
            hint = "; data.columns can include it" * bool(numeric and array.ndim == 2)
            parts.notes.append(f"Set aside {name!r}, which does not hold one number per row{hint}.")
        elif position in labels:
            parts.notes.append(f"Set aside {name!r} as an index or flag; data.columns can use it.")
            if not np.ma.is_masked(array):
                parts.labels[position] = np.asarray(array, np.float64)
        else:
            parts.numbers[position] = _numbers(array, name, parts)
    return parts.table()


def _cells(array: np.ndarray) -> list[str]:
    items = (c.decode("latin-1") if isinstance(c, bytes) else c for c in array.tolist())
    return [item.strip() if isinstance(item, str) else "" for item in items]


def _is_text(array: np.ndarray) -> bool:
    return array.ndim == 1 and array.dtype.kind in "SUO" and any(_cells(array[:200]))


def _times(array: np.ndarray) -> np.ndarray | list[str] | None:
    if array.ndim != 1 or array.dtype.kind not in "MmSUO":
        return None
    if array.dtype.kind in "Mm":
        return array
    return _cells(array) if are_times(_cells(array[:: 1 + len(array) // 200])) else None


def _numbers(array: np.ndarray, name: str, parts: Assembly) -> np.ndarray:
    masked = np.ma.getmaskarray(array)
    values = np.asarray(np.ma.getdata(array), complex if array.dtype.kind == "c" else float)
    values = np.where(masked, np.nan, values)
    bad = np.argwhere(np.isinf(values))
    if len(bad):
        first = tuple(bad[0])
        what = "masked or null" if masked[first] else f"{values[first]}, not a finite number"
        count = f" ({len(bad)} such cells)" * (len(bad) > 1)
        raise DataError(
            f"{parts.where(first[0])}: {name!r} is {what}{count}. Correct or remove the row, or "
            "leave the column out with data.columns."
        )
    if array.dtype.kind in "iu" and np.abs(values).max() > _EXACT:
        parts.notes.append(f"Rounded {name!r}, whose integers have more digits than float64.")
    return values
