"""Read `.npy`, `.npz` and HDF5 files, of which netCDF-4 is one kind."""

import math
import re
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import h5py
import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.assembly import assemble, columns_of
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Table, listing


def read_numpy(stream: IO[bytes], request: Request) -> Table:
    """Read one array, or an archive's one-dimensional arrays of equal length as the columns."""
    files, extents, npy = {"": stream}, {}, np.lib.format
    if stream.seek(0) or stream.read(2) == b"PK":
        archive = zipfile.ZipFile(stream)
        request.admit(columns=len(archive.namelist()))
        files = {name.removesuffix(".npy"): archive.open(name) for name in archive.namelist()}
    if request.dataset:
        files = dict([list(files.items())[request.part("array", request.dataset, list(files), [])]])
    for name, file in files.items():
        file.seek(0)
        first = npy.read_magic(file) == (1, 0)  # version 3 differs from 2 only in its names
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        extents[name], _ = (shape, dtype), file.seek(0)
    names = _one_table(extents, request)
    if any(extents[name][1].hasobject for name in names):  # pickles, which run code when loaded
        raise DataError("holds Python objects, which are never loaded. Save an array of floats.")
    arrays = [npy.read_array(files[name]) for name in names]
    names = [re.sub(r"^arr_\d+$", "", name) for name in names]  # savez's name for the unnamed
    return _assemble(names, arrays, [""] * len(names), request)


def read_hdf5(stream: IO[bytes], request: Request) -> Table:
    """Read one dataset, or a group whose one-dimensional datasets are the columns."""
    # Links to other files are followed only from a path.
    with h5py.File(getattr(stream, "name", stream), "r") as root:
        if not (found := _datasets(root.get(request.dataset or "/"))):
            choices = listing(list(_datasets(root))) or "a file that has one"
            raise DataError(f"there is no such dataset. Set data.dataset to one of {choices}.")
        paths = _one_table({p: (d.shape or (), d.dtype) for p, d in found.items()}, request)
        request.notes.append(f"Used the HDF5 paths {listing(paths)}.")
        arrays, units = zip(*(_unpacked(found[path]) for path in paths), strict=True)
    return _assemble([path.split("/")[-1] for path in paths], list(arrays), list(units), request)


def _assemble(names: list[str], arrays: list[Any], units: list[str], request: Request) -> Table:
    if arrays[0].ndim != 1 or arrays[0].dtype.names:
        names, arrays = columns_of(arrays[0])
        units *= len(names)
    return assemble(names, arrays, units, request, all_data=True)


def _one_table(extents: Mapping[str, tuple[Any, np.dtype]], request: Request) -> list[str]:
    """Of arrays with these shapes and types, those that form a table within the limits."""
    names = [name for name, (shape, _) in extents.items() if shape] or list(extents)
    for group in (names, [name for name in names if name.split("/")[-1] in request.columns]):
        forms = {(n.rpartition("/")[0], extents[n][0], extents[n][1].names) for n in group}
        if len(group) == 1 or [(len(shape), fields) for _, shape, fields in forms] == [(1, None)]:
            shape, dtype = extents[group[0]]
            count = len(group) * len(dtype.names or "1")
            size = math.prod(shape) * max(8 * count, dtype.itemsize)  # at least float64 in memory
            request.admit(math.prod(shape[:1]), count * math.prod(shape[1:2]), min(size, 1e30))
            if others := [name for name in extents if name not in group]:
                request.notes.append(f"Passed over the arrays {listing(others)}.")
            return group
    remedy = "Choose one with data.dataset, or several of one length with data.columns"
    raise DataError(f"the datasets {listing(names)} do not form one table. {remedy}.")


def _datasets(node: Any) -> dict[str, h5py.Dataset]:
    """Those at or under a node, but for the empty ones that netCDF keeps for its dimensions."""
    items = [node]
    if isinstance(node, h5py.Group):
        node.visititems(lambda _, item: items.append(item))
    found = [item for item in items if isinstance(item, h5py.Dataset)]
    return {d.name: d for d in found if "not a netCDF variable" not in str(d.attrs.get("NAME"))}


def _unpacked(dataset: h5py.Dataset) -> tuple[np.ndarray, str]:
    """The values, masked and scaled as netCDF's attributes say, and their unit."""
    array, stated = np.asarray(dataset[()]), dict(dataset.attrs)
    stated |= {k: v.decode(errors="replace") for k, v in stated.items() if isinstance(v, bytes)}
    unit, calendar = str(stated.get("units", stated.get("unit", ""))), stated.get("calendar", "")
    if not re.fullmatch("(?i)|standard|.*gregorian", calendar):
        unit += f" ({calendar})"  # which keeps a climate model's days from being taken as dates
    if array.dtype.kind not in "iuf":
        return array, unit
    default = dataset.fillvalue if "DIMENSION_LIST" in stated and dataset.fillvalue else []
    fills = np.r_[stated.get("_FillValue", default), stated.get("missing_value", [])]
    mask = np.isin(array, fills.astype(array.dtype))
    if stated.get("_Unsigned") == "true":
        array = array.view(array.dtype.str.replace("i", "u"))
    low, high = stated.get("valid_range", (-np.inf, np.inf))
    scaled = array.astype(float) * stated.get("scale_factor", 1) + stated.get("add_offset", 0)
    return np.ma.masked_array(scaled, mask | (array < low) | (array > high)), unit
