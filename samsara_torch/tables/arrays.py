"""Read `.npy`, `.npz` and HDF5 files."""

import re
import zipfile
from typing import IO

import h5py
import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source
from samsara_torch.tables.table import Table, listing
from samsara_torch.tables.typed import split, typed_table

Extent = tuple[tuple[int, ...], int, int]


def read_npy(source: Source, request: Request) -> Table:
    """Read a plain or structured array."""
    request.admit_arrays(source.name, [_declared(source.stream)])
    array = _load(source.stream, source.name)
    return typed_table(source.name, *split(array, source.name), request, source.notes)


def read_npz(source: Source, request: Request) -> Table:
    """Read one array, or one-dimensional arrays of equal length as the columns."""
    archive, notes = zipfile.ZipFile(source.stream), source.notes
    request.admit(source.name, columns=len(archive.namelist()))
    extents = {name[:-4]: _declared(archive.open(name)) for name in archive.namelist()}
    names = [name for name, extent in extents.items() if extent[0]] or list(extents)
    if request.dataset is not None:
        names = [list(extents)[request.part(source.name, list(extents), [], "array")]]
    elif not _side_by_side([extents[name] for name in names]):
        # The columns asked for may settle which arrays are meant.
        names = [name for name in names if name in (request.columns or ())] or names
    if len(names) > 1 and not _side_by_side([extents[name] for name in names]):
        raise _no_table(source.name, names)
    if others := [name for name in extents if name not in names]:
        notes.append(f"Passed over the arrays {listing(others)}.")
    request.admit_arrays(source.name, [extents[name] for name in names])
    arrays = [_load(archive.open(f"{name}.npy"), source.name) for name in names]
    if not _side_by_side([extents[names[0]]]):
        notes.append(f"Used the array {names[0]!r}.")
        names, arrays = split(arrays[0], source.name)
    elif all(re.fullmatch(r"arr_\d+", name) for name in names):
        names = [""] * len(names)  # what savez calls the arrays that were given no name
    return typed_table(source.name, names, arrays, request, notes)


def read_hdf5(source: Source, request: Request) -> Table:
    """Read one dataset, or a group whose one-dimensional datasets are the columns."""
    file, dataset = source.name, request.dataset
    # Links to other files are followed only from a path.
    with h5py.File(source.path or source.stream, "r") as root:
        node = root.get(dataset or "/")
        if not isinstance(node, h5py.Dataset | h5py.Group):
            raise DataError(
                f"{file}: data.dataset={dataset} does not exist. "
                f"Choose among {listing([item.name for item in _datasets(root)])}."
            )
        found = [node] if isinstance(node, h5py.Dataset) else _datasets(node)
        if not found:
            raise DataError(f"{file}: no dataset in {node.name}. Check data.path and data.dataset.")
        shapes = {(item.parent.name, item.shape) for item in found}
        if len(found) > 1 and (found[0].ndim != 1 or len(shapes) > 1):
            raise _no_table(file, [item.name for item in found])
        node = found[0] if len(found) == 1 else found[0].parent
        name = f"{file}:{node.name}"
        request.admit_arrays(name, [_extent(item.shape or (), item.dtype) for item in found])
        names = [item.name.rpartition("/")[2] for item in found]
        arrays = [_values(item) for item in found]
        units = dict(enumerate(map(_unit, found)))
        if len(found) == 1 and (node.ndim != 1 or node.dtype.names):
            names, arrays = split(arrays[0], name)
            units = dict.fromkeys(range(len(names)), units[0])
        notes = [*source.notes, f"Used HDF5 path {node.name}."]
        return typed_table(name, names, arrays, request, notes, units)


def _extent(shape: tuple[int, ...], dtype: np.dtype) -> Extent:
    return shape, dtype.itemsize, len(dtype.names or ())


def _declared(stream: IO[bytes]) -> Extent:
    """What a `.npy` header says is to come. Version 3 differs from 2 only in its names."""
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return _extent(shape, dtype)


def _load(stream: IO[bytes], source: str) -> np.ndarray:
    """Pickles run code when loaded, so they are refused."""
    stream.seek(0)
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise DataError(
            f"{source}: damaged, or holds Python objects, which are never loaded ({error}). "
            "Save it again with numpy.save(path, numpy.asarray(values, dtype=float))."
        ) from error


def _side_by_side(extents: list[Extent]) -> bool:
    shape = extents[0][0]
    return len(shape) == 1 and all(other == shape and not fields for other, _, fields in extents)


def _no_table(source: str, names: list[str]) -> DataError:
    return DataError(
        f"{source}: holds several datasets that do not form one table: {listing(names)}. "
        "Choose one with data.dataset."
    )


def _datasets(group: h5py.Group) -> list[h5py.Dataset]:
    items: list[object] = []
    group.visititems(lambda _, item: items.append(item))
    return [item for item in items if isinstance(item, h5py.Dataset)]


def _values(dataset: h5py.Dataset) -> np.ndarray:
    """Masked where it holds the value that netCDF's attributes declare as missing."""
    array = np.asarray(dataset[()])
    for key in ("_FillValue", "missing_value"):
        if key in dataset.attrs and array.dtype.kind in "iuf":
            array = np.ma.masked_where(np.isin(array, dataset.attrs[key]), array)
    return array


def _unit(dataset: h5py.Dataset) -> str:
    unit = dataset.attrs.get("units", dataset.attrs.get("unit", ""))
    return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
