"""Open a file, hand it to the reader of its format, and name it in whatever goes wrong."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from typing import IO

from samsara_torch.errors import FAILED_ALLOCATION, DataError
from samsara_torch.tables.arrays import read_hdf5, read_numpy
from samsara_torch.tables.astronomy import read_ecsv, read_fits
from samsara_torch.tables.frames import read_parquet
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import drained, is_pipe, unpacked
from samsara_torch.tables.table import Table
from samsara_torch.tables.text import read_excel, read_text

_TEXT_OPTIONS = {"dataset", "delimiter", "decimal", "encoding", "header", "skip_rows"}
# Each format's reader, and which it takes of the options that not all do.
_READERS = {
    "text": (read_text, _TEXT_OPTIONS),
    ".npy": (read_numpy, set()),
    ".npz": (read_numpy, {"dataset"}),
    "HDF5": (read_hdf5, {"dataset"}),
    "FITS": (read_fits, {"dataset"}),
    "ECSV": (read_ecsv, set()),
    "Parquet": (read_parquet, set()),
    "Excel": (read_excel, _TEXT_OPTIONS - {"delimiter", "encoding"}),
}
_EXTRAS = {"astropy": "astropy", "pyarrow": "parquet", "openpyxl": "excel"}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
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

    Args:
        path: A file, a pipe, or `-` for standard input. One that is ambiguous raises `DataError`.
        columns, delimiter, decimal, encoding, header, skip_rows: As the settings under `data`.
        dataset, date_order, time_unit, time_origin, labels: Likewise. What is `None` is detected.
        limits: Other values for `rows`, `columns` and `megabytes`, as in `{"rows": 10**8}`.
    """
    options = dict(locals())
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"data.path={path!r} is not a file name. Give the path of a data file.")
    file = os.path.expanduser(path)  # noqa: PTH111 (Path.expanduser raises on "~name.csv")
    request = Request("standard input" if path == "-" else file, options)
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError("nothing is piped in. Set data.path to a file.")
            return _read(sys.stdin.buffer, True, request)
        with open(file, "rb") as stream:  # noqa: PTH123
            return _read(stream, is_pipe(file), request)
    except Exception as error:
        problem = _explained(error)
        joint = "," if re.match(r"(line|row) \d", problem) else ":"
        raise DataError(f"{request.name}{joint} {problem}") from error


def _read(stream: IO[bytes], piped: bool, request: Request) -> Table:
    # A pipe cannot be rewound after a look at its first bytes, so all of it is kept.
    if piped and not (stream := drained(stream, request)).tell():
        raise DataError("the pipe is empty. It can be read only once, so several runs need a file.")
    (kind, stream), options = unpacked(stream, request), _TEXT_OPTIONS & set(request.given)
    if kind not in _READERS:
        raise DataError(f"the {kind} format is not read. Save the table as CSV, .xlsx or HDF5.")
    reader, allowed = _READERS["text" if kind == "ECSV" and options else kind]
    if options - allowed:
        raise DataError(f"data.{min(options - allowed)} does not apply to {kind} files. Remove it.")
    return reader(stream, request)


def _explained(error: Exception) -> str:
    """The cause and the remedy. A library raises whatever it likes on a damaged file."""
    if isinstance(error, DataError):
        return str(error)
    if isinstance(error, MemoryError) or FAILED_ALLOCATION.search(str(error)):
        return "does not fit in memory. Use a part of the data, or raise the limit on memory."
    if isinstance(error, ImportError) and (extra := _EXTRAS.get(str(error.name).split(".")[0])):
        return f'needs the `{extra}` extra. In the checkout, run pip install ".[{extra}]".'
    if isinstance(error, OSError) and error.filename:
        return f"cannot be read ({error.strerror}). Check data.path."
    return f"a damaged or incomplete file ({error!r:.200}). Save or download it again."
