"""Read Parquet files, through pyarrow."""

import json
import re
from typing import Any

import numpy as np

from samsara_torch.tables.astronomy import from_astropy
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source
from samsara_torch.tables.table import Table
from samsara_torch.tables.typed import find_labels, typed_table

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def read_parquet(source: Source, request: Request) -> Table:
    parquet = source.library("pyarrow.parquet", "parquet")
    arrow = source.library("pyarrow", "parquet")
    about = parquet.read_metadata(source.stream)
    request.admit(source.name, about.num_rows, about.num_columns)
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    # A repeated value takes no room in the file, even unpacked, but its eight bytes in memory.
    size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
    request.admit(source.name, size=size)
    extra = about.metadata or {}
    if b"table_meta_yaml" in extra:  # where astropy keeps its units, masks and times
        source.stream.seek(0)
        table = source.library("astropy.table", "astropy").Table.read(
            source.stream, format="parquet"
        )
        return from_astropy(table, source.name, source, request)

    # As dictionaries, a long string that every row repeats is held once.
    texts = [column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"]
    table = parquet.ParquetFile(source.stream, read_dictionary=texts).read(use_threads=False)
    names = list(table.column_names)
    arrays = [_array(column.combine_chunks(), arrow) for column in table.columns]
    stated = [field.metadata or {} for field in table.schema]
    units = {
        j: meta.get(b"unit", meta.get(b"units", b"")).decode() for j, meta in enumerate(stated)
    }
    for index in json.loads(extra.get(b"pandas", "{}")).get("index_columns", ()):
        # pandas stores evenly spaced whole numbers, such as times, by their ends alone.
        if isinstance(index, dict) and index.get("name") is not None:
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == len(table):
                names.append(str(index["name"]))
                arrays.append(np.arange(steps.start, steps.stop, steps.step))
    labels = find_labels(names, arrays) | {
        position
        for position, name in enumerate(names)
        if _UNNAMED_INDEX.fullmatch(name) and arrays[position].dtype.kind in "iu"
    }
    return typed_table(source.name, names, arrays, request, source.notes, units, labels)


def _array(column: Any, arrow: Any) -> np.ndarray:
    """Masked where it is null."""
    kind, types = column.type, arrow.types
    nulls = np.asarray(column.is_null())
    if types.is_dictionary(kind) and len(column.dictionary):
        values = _array(column.dictionary, arrow)[np.asarray(column.indices.fill_null(0))]
    elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        if nulls.any() or len(column.value_lengths().unique()) != 1:
            return np.empty(len(column), object)
        items = _array(column.flatten(), arrow)
        return items.reshape(len(column), len(items) // len(column), *items.shape[1:])
    elif types.is_decimal(kind):
        values = np.array([float(value or 0) for value in column.to_pylist()])
    elif types.is_time(kind):
        ticks = column.cast(arrow.time64("ns")).cast(arrow.int64())
        values = np.asarray(ticks.fill_null(0)).astype("m8[ns]")
    elif types.is_boolean(kind) or types.is_integer(kind):
        values = np.asarray(column.fill_null(arrow.scalar(0).cast(kind)))
    elif types.is_null(kind):
        values = np.zeros(len(column))
    elif types.is_nested(kind):
        values = np.empty(len(column), object)
    else:
        values = column.to_numpy(zero_copy_only=False)
    return np.ma.masked_array(values, nulls)
