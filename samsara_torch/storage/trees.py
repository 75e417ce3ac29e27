"""Nested dicts of arrays and plain values, as HDF5 files that are written once.

An array is a dataset, a dict or list that holds one is a group, and anything else is a dataset of
JSON. Keys are percent-encoded, so a user's name never becomes a path. Reading runs no code from the
file.
"""

import errno
import io
import json
import math
import os
from collections.abc import Collection
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np
import torch

from samsara_torch.errors import StorageError

Tree = dict[str, Any]
UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
"""What network and user-space file systems answer when asked to lock or to flush."""


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Put `content` at `path` whole or not at all, whenever the process is killed."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Everything up to the last "
            "checkpoint is intact; make room or mend the folder, then go on with resume=true."
        ) from error


def write_tree(path: Path, tree: Tree) -> None:
    # Built in memory, so that a full disk is an ordinary error and not one inside the library.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=("v110", "v110"), track_order=True) as file:
        _write(file, tree)
    write_atomically(path, buffer.getbuffer())


def read_tree(path: Path, skip: Collection[str] = ()) -> Tree:
    """The tree in `path`, without the entries whose HDF5 paths match a pattern in `skip`."""
    try:
        # Through a stream, the library neither locks the file nor shares it with other readers.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return _read(file, skip)
    except FileNotFoundError:
        raise StorageError(
            f"The run is damaged: {path} is missing. Restore it from a copy."
        ) from None
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError) as error:
        if getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise StorageError(f"Cannot read {path}: {error}. Mend that, and try again.") from error
        raise StorageError(f"{path} is damaged ({error}). Restore it from a copy.") from error


def _write(group: h5py.Group, node: dict[str, Any] | list[Any]) -> None:
    if isinstance(node, list):
        group.attrs["list"] = True
        node = {str(i): item for i, item in enumerate(node)}
    for key, value in node.items():
        name = quote(key, safe="").replace(".", "%2E")
        if isinstance(value, torch.Tensor):
            _write_array(group, name, value.detach().cpu().numpy()).attrs["torch"] = True
        elif isinstance(value, np.ndarray):
            _write_array(group, name, value)
        elif _holds_arrays(value):
            _write(group.create_group(name, track_order=True), value)
        else:
            text = np.frombuffer(json.dumps(value).encode(), np.uint8)
            _write_array(group, name, text).attrs["json"] = True


def _write_array(group: h5py.Group, name: str, array: np.ndarray) -> h5py.Dataset:
    if not (array.ndim and array.size):
        return group.create_dataset(name, data=array)
    # Equal chunks of about 4 MiB, since a last one that is partly empty is stored whole.
    rows = math.ceil(len(array) / math.ceil(array.nbytes / 2**22))
    return group.create_dataset(name, data=array, chunks=(rows, *array.shape[1:]), fletcher32=True)


def _holds_arrays(node: Any) -> bool:
    if isinstance(node, dict | list):
        return any(map(_holds_arrays, node.values() if isinstance(node, dict) else node))
    return isinstance(node, np.ndarray | torch.Tensor)


def _read(node: h5py.Group | h5py.Dataset, skip: Collection[str]) -> Any:
    if isinstance(node, h5py.Dataset):
        array = np.asarray(node[()])
        if "json" in node.attrs:
            return json.loads(array.tobytes())
        return torch.from_numpy(array) if "torch" in node.attrs else array
    if "list" in node.attrs:
        return [_read(node[str(i)], skip) for i in range(len(node))]
    children = {unquote(name): node[name] for name in node}
    return {
        key: _read(child, skip)
        for key, child in children.items()
        if not any(fnmatchcase(child.name, pattern) for pattern in skip)
    }
