"""Check the options, recognise the kind of file and hand it to its reader."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

import h5py

from samsara_torch.errors import DataError
from samsara_torch.tables.arrays import read_hdf5, read_npy
from samsara_torch.tables.layout import DELIMITERS, find_layout
from samsara_torch.tables.lines import read_lines
from samsara_torch.tables.table import Column, Table
from samsara_torch.tables.text import read_text

_DECIMALS = {"point": ".", "dot": ".", "comma": ","}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Column | Sequence[Column] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    dataset: str | None = None,
) -> Table:
    """Read a delimited text, `.npy` or HDF5 file. An option left at `None` is detected.

    Args:
        path: The file.
        columns: A name or a position from 0, or a list of them.
        delimiter: `comma`, `semicolon`, `tab`, `space`, `pipe`, `none` (one column) or a character.
        decimal: `point` or `comma`.
        encoding: A Python codec name.
        header: Whether the table has a row of column names.
        skip_rows: Number of lines to ignore at the top of the file.
        dataset: The dataset, or group of datasets, to read from an HDF5 file.

    Raises:
        DataError: If the file cannot be read without guessing, or an option does not fit it.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"data.path={path!r} is not a file name. Give the path of a data file.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on "~name.csv")
    source = str(file)
    chosen = _columns(columns, source)
    text_options = {
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "header": header,
        "skip_rows": skip_rows,
    }
    try:
        kind = _kind(file)
        foreign: dict[str, object] = {} if kind == "HDF5" else {"dataset": dataset}
        if kind != "text":
            foreign.update(text_options)
        for option, value in foreign.items():
            if value is not None:
                raise DataError(
                    f"{source}: data.{option} does not apply to {kind} files. Remove the option."
                )
        if kind == ".npy":
            return read_npy(file, chosen)
        if kind == "HDF5":
            return read_hdf5(file, chosen, dataset)

        if header is not None and not isinstance(header, bool):
            raise DataError(f"{source}: data.header must be true or false, not {header!r}.")
        if skip_rows is not None and not (_is_integer(skip_rows) and skip_rows >= 0):
            raise DataError(f"{source}: data.skip_rows must be 0 or more lines, not {skip_rows!r}.")
        delimiter = _mark("delimiter", delimiter, DELIMITERS, source)
        decimal = _mark("decimal", decimal, _DECIMALS, source)
        lines = read_lines(file, encoding, skip_rows or 0)
    except OSError as error:
        raise DataError(
            f"{file.absolute()}: cannot be read ({error.strerror or error}). Check data.path."
        ) from error
    return read_text(lines, find_layout(lines, delimiter, decimal, header), chosen, decimal)


def _kind(file: Path) -> str:
    with file.open("rb") as stream:
        if stream.read(6) == b"\x93NUMPY":
            return ".npy"
    if h5py.is_hdf5(file):
        return "HDF5"
    if file.suffix.lower() in (".npy", ".h5", ".hdf5"):
        raise DataError(
            f"{file}: the content is not that of a {file.suffix} file. Save it again, "
            "or rename it to .txt if it is text."
        )
    return "text"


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
