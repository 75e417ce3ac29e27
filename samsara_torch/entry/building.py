"""From an experiment's settings to its data and its model."""

import inspect
import logging
import traceback
from collections.abc import Callable
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from samsara_torch.entry.config import DATA_OPTIONS, Config
from samsara_torch.errors import ConfigError, SamsaraError
from samsara_torch.model.model import Model
from samsara_torch.tables import Table, read_table

log = logging.getLogger("samsara_torch")


def read_data(config: Config) -> Table | None:
    """The experiment's table, from `data.path`. None if it runs without one."""
    path = config["data"]["path"]
    if path is None:
        return None
    if "data" not in inspect.signature(_builder(config)).parameters:
        raise ConfigError(
            f"{config['model']['_target_']} takes no data, so data.path would have no effect."
        )
    options = {key: config["data"][key] for key in DATA_OPTIONS}
    table = read_table(path, **options, limits=config["limits"])
    for note in table.notes:
        log.info("%s", note)
    return table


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
