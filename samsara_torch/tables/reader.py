"""Check the options, and hand the file to the reader of its format."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any

from samsara_torch.errors import DataError
from samsara_torch.settings import Limits
from samsara_torch.tables.arrays import read_hdf5, read_npy, read_npz
from samsara_torch.tables.astronomy import read_ecsv, read_fits
from samsara_torch.tables.excel import read_excel
from samsara_torch.tables.frames import from_object
from samsara_torch.tables.layout import DELIMITERS
from samsara_torch.tables.lines import read_lines
from samsara_torch.tables.parquet import read_parquet
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source, opened
from samsara_torch.tables.table import Column, Table
from samsara_torch.tables.text import read_text
from samsara_torch.tables.times import Calendar

_DECIMALS = {"point": ".", "dot": ".", "comma": ","}
_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "header", "skip_rows")
_LIBRARIES: dict[str, tuple[Callable[[Source, Request], Table], tuple[str, ...]]] = {
    ".npy": (read_npy, ()),
    ".npz": (read_npz, ("dataset",)),
    "HDF5": (read_hdf5, ("dataset",)),
    "FITS": (read_fits, ("dataset",)),
    "ECSV": (read_ecsv, ()),
    "Parquet": (read_parquet, ()),
    "Excel": (read_excel, ("dataset", "decimal", "header", "skip_rows")),
}
"""Each format but text: its reader, and which it takes of the options that not all do."""


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Column | Sequence[Column] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    dataset: str | int | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    time_origin: str | None = None,
    labels: bool | None = None,
    limits: Mapping[str, float] | None = None,
) -> Table:
    """Read delimited text, `.npy`, `.npz`, HDF5, FITS, ECSV, Parquet or Excel, compressed or not.

    An option left at `None` is detected.

    Args:
        path: The file or pipe, or `-` for standard input.
        columns: A name or a position from 0, or a list of them.
        delimiter: `comma`, `semicolon`, `tab`, `space`, `pipe`, `none` (one column) or a character.
        decimal: `point` or `comma`.
        encoding: A Python codec name.
        header: Whether the table has a row of column names.
        skip_rows: Number of lines to ignore at the top of the file.
        dataset: The HDF5 dataset or group, `.npz` array, FITS HDU or Excel sheet.
        date_order: `dmy` or `mdy`, for dates such as 01/02/2024.
        time_unit: What dates and times count: `days`, `seconds`, `minutes`, `hours` or `years`.
        time_origin: Where they count from instead of 1970: a date, or `first` for the first row.
        labels: Whether `columns` may choose text, which then goes to the table's `texts`.
        limits: Other values for `rows`, `columns` and `megabytes`, as in `{"rows": 10**8}`.

    Returns:
        The columns of numbers, and the notes on how they were read.

    Raises:
        DataError: If the file cannot be read without guessing, or an option does not fit it.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"data.path={path!r} is not a file name. Give the path of a data file.")
    name = os.fspath(path)
    if header is not None and not isinstance(header, bool):
        raise DataError(f"{name}: data.header must be true or false, not {header!r}.")
    if skip_rows is not None and not (_is_integer(skip_rows) and skip_rows >= 0):
        raise DataError(f"{name}: data.skip_rows must be 0 or more lines, not {skip_rows!r}.")
    request = Request(
        _columns(columns, name),
        None if dataset is None else str(dataset),
        Calendar(date_order, time_unit, time_origin),
        _limits(limits or {}),
        _mark("delimiter", delimiter, DELIMITERS, name),
        _mark("decimal", decimal, _DECIMALS, name),
        encoding,
        header,
        skip_rows or 0,
        bool(labels),
    )
    values = (dataset, delimiter, decimal, encoding, header, skip_rows)
    options = zip(("dataset", *_TEXT_OPTIONS), values, strict=True)
    try:
        with opened(path, request) as source:
            return _read(source, request, [key for key, value in options if value is not None])
    except OSError as error:
        cause = error.strerror or error
        raise DataError(f"{name}: cannot be read ({cause}). Check data.path.") from error
    except MemoryError:
        raise DataError(f"{name}: does not fit in memory. Use a part of the data.") from None


def as_table(data: Any, **options: Any) -> Table:
    """A table from a DataFrame, a Series, an astropy table, an array, or a dict or tuple.

    The options are those of `read_table` that apply to every format.
    """
    if isinstance(data, Table):
        return data
    get = options.get
    calendar = Calendar(get("date_order"), get("time_unit"), get("time_origin"))
    columns, limits = _columns(get("columns"), "data"), _limits(get("limits") or {})
    request = Request(
        columns, None, calendar, limits, None, None, None, None, 0, bool(get("labels"))
    )
    return from_object(data, request)


def _read(source: Source, request: Request, options: list[str]) -> Table:
    if source.kind == "ECSV" and (options or _plain_text_will_do(source, request)):
        source.kind = "text"
        source.notes.append("Read this ECSV file as plain text, not with the `astropy` extra.")
    reader, allowed = _LIBRARIES.get(source.kind, (None, _TEXT_OPTIONS))
    for option in options:
        if option not in allowed:
            raise DataError(
                f"{source.name}: data.{option} does not apply to {source.kind} files. "
                "Remove the option."
            )
    if reader is None:
        return read_text(read_lines(source, request), request)
    with source.blamed():
        return reader(source, request)


def _plain_text_will_do(source: Source, request: Request) -> bool:
    """Whether astropy is absent, and the ECSV header says nothing that would then be lost."""
    needs = rb"\bunit:|\bsubtype:|__serialized_columns__"
    return find_spec("astropy") is None and not re.search(needs, source.content(request))


def _limits(given: Mapping[str, float]) -> Limits:
    for key, value in given.items():
        if key not in vars(Limits()) or not isinstance(value, Real) or not value > 0:
            raise DataError(
                f"limits.{key}={value!r} will not do. Give rows, columns or megabytes as a "
                "positive number."
            )
    return Limits(**given)  # type: ignore[arg-type]


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _columns(columns: Column | Sequence[Column] | None, source: str) -> list[Column] | None:
    if columns is None:
        return None
    items = [columns] if isinstance(columns, str) or not isinstance(columns, Sequence) else columns
    if not items or not all(isinstance(item, str) or _is_integer(item) for item in items):
        raise DataError(
            f"{source}: data.columns must be a name, a position from 0 or a list of them, "
            f"not {columns!r}."
        )
    return [item if isinstance(item, str) else int(item) for item in items]


def _mark(option: str, value: str | None, words: dict[str, str], source: str) -> str | None:
    if value is None or value in words.values():
        return value
    if isinstance(value, str):
        if value.lower() in words:
            return words[value.lower()]
        if option == "delimiter" and len(value) == 1 and value not in '0123456789.+-eE"\r\n':
            return value
    raise DataError(f"{source}: data.{option}={value!r} is unknown. Use {', '.join(words)}.")
