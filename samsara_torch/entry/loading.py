"""Opening a stored run, and building a shipped experiment's model again when a question needs it.

A run folder may come from anyone, so the only code that its settings can name is listed here.
"""

import pkgutil
from collections.abc import Iterator
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from samsara_torch.entry.building import build_model, read_data
from samsara_torch.errors import ConfigError, SamsaraError
from samsara_torch.model.model import Model
from samsara_torch.results.result import Result
from samsara_torch.storage.comparison import differences_from_run
from samsara_torch.storage.folder import HEADER, Store
from samsara_torch.storage.trees import Tree
from samsara_torch.tables.table import Aside, Table

_MODELS = "samsara_torch.models"
_PARTS = (
    *("Species", "MixtureSpecies", "models.gmm.components"),
    *("CountPrior", "FlatCount", "GeometricCount", "PoissonCount"),
    *("IsotropicAngle", "LogUniform", "Normal", "TruncatedNormal"),
)
"""What the settings of a shipped experiment may name, besides the function that builds it."""
_REMEDY = "Pass it, as in load(folder, model)."


def load(folder: str | Path, model: Model | None = None) -> Result:
    """Open a stored run, finished or not. It needs no model code, and by itself runs none.

    Args:
        folder: The run's.
        model: The model that was sampled, for predictions. A shipped experiment needs none.

    Returns:
        The run as of its last checkpoint.
    """
    store = Store(folder)
    if model is not None and (found := differences_from_run(store, model)):
        raise ConfigError(
            f"That is not the model of the run in {folder}: {'; '.join(found[:5])}. Give the "
            "original, or none."
        )
    return Result(store, model, rebuilt_model)


def rebuilt_model(store: Store) -> Model:
    """The model of a shipped experiment, from its stored settings and table, and checked."""
    header = store.read(HEADER)
    config = header["config"]
    modules = pkgutil.iter_modules(import_module(_MODELS).__path__)
    builders = [f"{_MODELS}.{module.name}.build" for module in modules]
    node = dict(config["model"] or {})
    if node.pop("_target_", None) not in builders or any(_unsafe([node, config["species"]])):
        raise ConfigError(
            "This needs the model's code. A run does not store that, and only the package's own "
            f"experiments are built again. {_REMEDY}"
        )
    try:
        model = build_model(config, _stored_table(header))
    except SamsaraError as error:
        raise ConfigError(f"The run's model could not be built again: {error} {_REMEDY}") from None
    if found := differences_from_run(store, model):
        raise ConfigError(
            f"The experiment no longer builds the model of this run: {'; '.join(found[:5])}. "
            "Use the release that made the run."
        )
    return model


def _unsafe(node: Any) -> Iterator[bool]:
    """Whether Hydra would call anything but `_PARTS` for each entry, or resolve a `${...}`."""
    if isinstance(node, dict):
        yield "_target_" in node and node["_target_"] not in [f"samsara_torch.{p}" for p in _PARTS]
    if isinstance(node, dict | list):
        for value in node.values() if isinstance(node, dict) else node:
            yield from _unsafe(value)
    else:
        yield not isinstance(node, int | float | str | None) or "${" in str(node)


def _stored_table(header: Tree) -> Table | None:
    if "table" in header:
        return _from_tree(header["table"])
    # Earlier releases stored none. The file will do if the model that it gives passes the check.
    path = header["config"]["data"]["path"]
    if path is not None and not Path(path).expanduser().is_file():
        raise ConfigError(f"it needs the data file {path}.")
    return read_data(header["config"]) if path else None


def as_tree(table: Table) -> Tree:
    """`table` as a run stores it."""
    tree = {field.name: getattr(table, field.name) for field in fields(table)}
    return tree | {
        "units": dict(table.units),
        "dates": dict(table.dates),
        "aside": [list(column) for column in table.aside],
        "texts": {name: cells.tolist() for name, cells in table.texts.items()},
        "whole": table.whole and as_tree(table.whole),
    }


def _from_tree(tree: Tree) -> Table:
    converted: Tree = {
        "names": tuple(tree["names"]),
        "notes": tuple(tree["notes"]),
        "dates": {name: tuple(scale) for name, scale in tree["dates"].items()},
        "aside": tuple(Aside(*column) for column in tree["aside"]),
        "texts": {name: np.array(cells, dtype=str) for name, cells in tree["texts"].items()},
        "whole": tree["whole"] and _from_tree(tree["whole"]),
    }
    return Table(**tree | converted)
