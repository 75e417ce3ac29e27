"""Read `.npy` and HDF5 files."""

from pathlib import Path

import h5py
import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.table import Column, Table, assemble, choose, fill_names, listing


def read_npy(file: Path, columns: list[Column] | None) -> Table:
    """Read a plain or structured array. Pickles run code when loaded, so they are refused."""
    try:
        array = np.load(file, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise DataError(
            f"{file}: damaged, or holds Python objects, which are never loaded ({error}). "
            "Save it again with numpy.save(path, numpy.asarray(values, dtype=float))."
        ) from error
    return _table(*_split(array, str(file)), columns, str(file))


def read_hdf5(file: Path, columns: list[Column] | None, dataset: str | None) -> Table:
    """Read one dataset, or a group whose one-dimensional datasets are the columns."""
    with h5py.File(file, "r") as root:
        node = root.get(str(dataset or "/"))
        if not isinstance(node, h5py.Dataset | h5py.Group):
            raise DataError(
                f"{file}: data.dataset={dataset} does not exist. "
                f"Choose among {listing([item.name for item in _datasets(root)])}."
            )
        found = [node] if isinstance(node, h5py.Dataset) else _datasets(node)
        if not found:
            raise DataError(f"{file}: no dataset in {node.name}. Check data.path and data.dataset.")
        if len(found) == 1:
            node = found[0]
            names, arrays = _split(np.asarray(node[()]), f"{file}:{node.name}")
            if node.ndim == 1 and node.dtype.names is None:
                names = [node.name.rpartition("/")[2]]
        elif found[0].ndim == 1 and len({(item.parent.name, item.shape) for item in found}) == 1:
            node = found[0].parent
            names = [item.name.rpartition("/")[2] for item in found]
            arrays = [item[()] for item in found]
        else:
            raise DataError(
                f"{file}: holds several datasets that do not form one table: "
                f"{listing([item.name for item in found])}. Choose one with data.dataset."
            )
        return _table(names, arrays, columns, f"{file}:{node.name}", f"Used HDF5 path {node.name}.")


def _datasets(group: h5py.Group) -> list[h5py.Dataset]:
    items: list[object] = []
    group.visititems(lambda _, item: items.append(item))
    return [item for item in items if isinstance(item, h5py.Dataset)]


def _split(array: np.ndarray, source: str) -> tuple[list[str], list[np.ndarray]]:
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


def _table(
    given: list[str],
    arrays: list[np.ndarray],
    columns: list[Column] | None,
    source: str,
    *origin: str,
) -> Table:
    names, notes = fill_names(given), list(origin)
    if not len(arrays[0]):
        raise DataError(f"{source}: has no rows. Check how the file was saved.")
    if not any(given) and len(arrays) > len(arrays[0]):
        notes.append("The array has more columns than rows; transpose it if rows are variables.")
    used = {}
    for position in range(len(names)) if columns is None else choose(names, columns, source):
        array, name = arrays[position], names[position]
        if array.dtype.kind not in "biufc" or array.ndim != 1:
            if columns is not None:
                raise DataError(
                    f"{source}: {name!r} does not hold one number per row. Change data.columns."
                )
            notes.append(f"Set aside {name!r}, which does not hold one number per row.")
            continue
        used[position] = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
        bad = np.flatnonzero(~np.isfinite(used[position]))
        if bad.size:
            raise DataError(
                f"{source}, row {bad[0]} (from 0): {name!r} is {array[bad[0]]}, not a finite "
                "number. Correct or remove the row, or leave the column out with data.columns."
            )
    return assemble(names, used, notes, source, columns is not None or not any(given))
