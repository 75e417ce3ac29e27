"""Tables that are already in memory, and Parquet files, which pyarrow loads as such."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.assembly import assemble, columns_of
from samsara_torch.tables.astronomy import from_astropy, unwrap
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Table


def as_table(data: Any, **options: Any) -> Table:
    """A `Table` from pandas' or astropy's, an array, or a dict or tuple of columns."""
    return data if isinstance(data, Table) else _table(data, Request("data", options), {})


def read_parquet(stream: IO[bytes], request: Request) -> Table:
    import pyarrow.parquet as parquet

    about = parquet.read_metadata(stream)
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    # A repeated value takes no room in the file, even unpacked, but its eight bytes in memory.
    size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
    request.admit(about.num_rows, about.num_columns, size)
    if b"table_meta_yaml" in (about.metadata or {}):  # where astropy keeps units, masks and times
        import astropy.table

        return from_astropy(astropy.table.Table.read(stream, format="parquet"), request)
    # As dictionaries, a long string that every row repeats is held once.
    texts = [column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"]
    table = parquet.ParquetFile(stream, read_dictionary=texts).read(use_threads=False)
    stated = {field.name: field.metadata or {} for field in table.schema}
    units = {name: m.get(b"unit", m.get(b"units", b"")).decode() for name, m in stated.items()}
    return _table(table.to_pandas(use_threads=False), request, units)


def _table(data: Any, request: Request, stated: Mapping[str, str]) -> Table:
    import pandas as pd

    if hasattr(data, "colnames"):
        return from_astropy(data, request)
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(data)
        if list(frame.columns) == list(range(frame.shape[1])):  # as pandas numbers unnamed ones
            frame = frame.set_axis([""] * frame.shape[1], axis=1)
        # An unnamed index of integers or text only labels the rows.
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        parts = [i for i in levels if i.name or i.dtype.kind in "Mmf" or hasattr(i, "freq")]
        parts += [column for _, column in frame.items()]
        names, columns = [str(c.name or "") for c in parts], parts
    elif isinstance(data, Mapping):
        names, columns = list(map(str, data)), list(data.values())
    else:
        names, columns = columns_of(data if isinstance(data, tuple) else np.asanyarray(data))
    columns = [pd.Series(c) if isinstance(c, list) else c for c in columns]
    found = [unwrap(_from_pandas(c) if hasattr(c, "hasnans") else c) for c in columns]
    if len({array.shape[:1] for array, _ in found}) > 1 or not all(a.ndim for a, _ in found):
        raise DataError("The columns differ in length. Give each one value per row.")
    units = [unit or stated.get(name, "") for name, (_, unit) in zip(names, found, strict=True)]
    return assemble(names, [array for array, _ in found], units, request)


def _from_pandas(column: Any) -> np.ndarray:
    if str(column.dtype).startswith("period"):
        column = column.array.to_timestamp()
    if column.dtype.kind in "iufb" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    array = np.asarray(column, column.dtype.base if column.dtype.kind == "M" else None)  # in UTC
    vectors = array.size and all(isinstance(cell, np.ndarray) for cell in array)
    return np.stack(list(array)) if vectors and len(set(map(len, array))) == 1 else array
