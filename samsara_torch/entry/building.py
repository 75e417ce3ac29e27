"""From an experiment's settings to its data and its model."""

import inspect
import logging
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from samsara_torch.entry.config import DATA_OPTIONS, Config
from samsara_torch.errors import ConfigError, SamsaraError
from samsara_torch.model.model import Model
from samsara_torch.tables import Table, as_table, read_table

_FILE_OPTIONS = ("delimiter", "decimal", "encoding", "header", "skip_rows", "dataset")
"""The options of `data` that mean nothing for a table in memory."""

log = logging.getLogger("samsara_torch")


def read_data(config: Config, data: Any = None) -> Table | None:
    """The experiment's table, from `data` in memory or from `data.path`. None without either."""
    path = config["data"]["path"]
    if path is None and data is None:
        return None
    if "data" not in inspect.signature(_builder(config)).parameters:
        given = "data=" if path is None else "data.path"
        raise ConfigError(
            f"{config['model']['_target_']} takes no data, so {given} would have no effect."
        )
    options = {key: config["data"][key] for key in DATA_OPTIONS}
    if data is None:
        table = read_table(path, **options, limits=config["limits"])
    else:
        table = _from_memory(data, options, config["limits"])
    # A shipped experiment counts the gaps itself, in the columns that it uses.
    shipped = config["model"]["_target_"].startswith("samsara_torch.models.")
    for note in ((table.whole or table) if shipped else table).notes:
        log.info("%s", note)
    return table


def _from_memory(data: Any, options: dict[str, Any], limits: Any) -> Table:
    options = {key: value for key, value in options.items() if value is not None}
    if unused := [key for key in options if key in _FILE_OPTIONS]:
        raise ConfigError(f"data.{unused[0]} is for a file, and has no effect with data=; drop it.")
    if isinstance(data, Table):
        return _with_options(data, options)
    if isinstance(data, list) and all(np.ndim(x) == 1 and len(x) > len(data) for x in data):
        data = tuple(data)  # [x, y] holds columns, where a list of short lists holds rows
    if isinstance(data, tuple) and "columns" not in options:
        # Columns of a frame go by order too, and their names may state units.
        names = [getattr(column, "name", None) for column in data]
        if all(isinstance(name, str) for name in names) and len(set(names)) == len(data) > 0:
            data, options["columns"] = dict(zip(names, data, strict=True)), names
    return as_table(data, **options, limits=limits)


def _with_options(table: Table, options: dict[str, Any]) -> Table:
    """A table that has been read can still give up columns, and no more."""
    if unused := [key for key in options if key not in ("columns", "labels")]:
        raise ConfigError(f"data.{unused[0]} comes too late for a Table. Give it to read_table.")
    if "columns" not in options:
        return table
    names = np.atleast_1d(np.array(options["columns"], dtype=object)).tolist()
    if not all(isinstance(name, str) for name in names):
        raise ConfigError("A Table no longer has the file's positions, so give data.columns names.")
    return replace(table.subset(names), positional=True)


def build_model(config: Config, table: Table | None) -> Model:
    """The model that `config` describes, for the `table` that `read_data` gave. Reads no file."""
    build, node = _builder(config), config["model"]
    arguments = {
        name: instantiated(entry, f"species.{name}") for name, entry in config["species"].items()
    }
    for key, value in node.items():
        if key != "_target_":
            nested = isinstance(value, dict | list)
            arguments[key] = instantiated(value, f"model.{key}") if nested else value
    signature = inspect.signature(build)
    data = signature.parameters.get("data")
    if table is not None:
        arguments["data"] = table
    elif data is not None and data.default is data.empty:
        raise ConfigError(f"{node['_target_']} needs data: add data.path=FILE.")
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ConfigError(
            f"The settings do not fit {node['_target_']}: {error}. Each key under model and "
            "species must be one of its arguments."
        ) from None
    try:
        model = build(**arguments)
    except SamsaraError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[:2][-1]
        raise ConfigError(
            f"{node['_target_']} raised {error!r} at {place.filename}, line {place.lineno}."
        ) from error
    if not isinstance(model, Model):
        raise ConfigError(f"{node['_target_']} must return a samsara_torch.Model, not {model!r}.")
    return model


def instantiated(node: Any, key: str) -> Any:
    """The object that a `node` with a `_target_` describes. `key` is for messages."""
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise ConfigError(
            f"{key}: {cause if isinstance(cause, SamsaraError) else repr(cause)}"
        ) from None


def _builder(config: Config) -> Callable[..., Any]:
    """The function that makes the experiment's model."""
    node = config["model"]
    if not node or "_target_" not in node:
        raise ConfigError(
            "No model was chosen. Add +experiment=gmm, or another that --help lists, or your own "
            "through --config-dir."
        )
    try:
        return get_object(node["_target_"])
    except Exception as error:
        raise ConfigError(f"Cannot import {node['_target_']}: {error.__cause__ or error}") from None
