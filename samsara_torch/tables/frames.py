"""Tables that are already in memory."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.astronomy import from_astropy
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source
from samsara_torch.tables.table import Table
from samsara_torch.tables.typed import find_labels, split, typed_table


def from_object(data: Any, request: Request) -> Table:
    import pandas as pd

    if hasattr(data, "colnames"):
        return from_astropy(data, "data", Source("data", io.BytesIO(), ""), request)
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(data)
        if any(frame.index.names) or frame.index.dtype.kind in "Mm":
            frame = frame.reset_index(names=[name or "time" for name in frame.index.names])
        names = [name if isinstance(name, str) else "" for name in frame.columns]
        columns = [column for _, column in frame.items()]
    elif isinstance(data, Mapping):
        names, columns = list(map(str, data)), list(data.values())
    elif isinstance(data, tuple):
        names, columns = [""] * len(data), list(data)
    else:
        names, columns = split(np.asanyarray(data), "data")
    units = {j: str(getattr(column, "unit", None) or "") for j, column in enumerate(columns)}
    arrays = [np.ma.asarray(getattr(column, "value", column)) for column in columns]
    if len(set(map(len, arrays))) > 1:
        raise DataError("data: the columns differ in length. Give each one value per row.")
    return typed_table("data", names, arrays, request, [], units, find_labels(names, arrays))
