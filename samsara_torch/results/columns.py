"""Catalogue columns that are functions of a source's parameters. Shapes: D draws, S slots."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from samsara_torch.catalog.sources import Catalog
from samsara_torch.errors import ConfigError
from samsara_torch.inputs.functions import check_columns, requested
from samsara_torch.inputs.kinds import grouped, on_host
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import GLOBALS, Society

Functions = Mapping[str, Callable[..., Any]]
_NUMBERS = 2**18
"""Draws times data points that a family is given at a time."""


def evaluated(functions: Functions, society: Society, name: str) -> dict[str, np.ndarray]:
    """Each of the `functions` [D, S] of the individuals of a species; NaN in empty slots."""
    population = society[name]
    rows, slots = population.alive.numpy().nonzero()
    known = on_host(population.names, population.values.numpy()[rows, slots])
    shared = society[GLOBALS].names if GLOBALS in society.populations else ()
    if shared:
        known = on_host(shared, society[GLOBALS].values.numpy()[rows, 0]) | known
    check_columns(functions, population.names, shared)
    found, names = {}, list(dict.fromkeys([*population.names, *shared]))
    for key, function in functions.items():
        found[key] = np.full(population.alive.shape, np.nan)
        try:
            wanted = grouped(requested(function, names, key))
            found[key][rows, slots] = function(**{name: known[name] for name in wanted})
        except Exception as error:
            raise ConfigError(
                f"The derived column {key!r} raised {error!r}. It gets NumPy arrays with an entry "
                "for each individual, and must return one real number for each."
            ) from error
    return found


@seeded(0)
@torch.no_grad()
def of_family(model: Model, society: Society) -> dict[str, dict[str, np.ndarray]]:
    """The columns [D, S] that the model's family adds, by species."""
    step = max(1, _NUMBERS // (model.likelihood.size or 1))
    parts = [
        model.family.columns(model, society.rows(slice(start, start + step)))
        for start in range(0, society.size, step)
    ]
    return {
        name: {key: torch.cat([part[name][key] for part in parts]).numpy() for key in own}
        for name, own in parts[0].items()
    }


def extended(catalog: Catalog, society: Society, columns: Mapping[str, np.ndarray]) -> Catalog:
    """The `catalog` of the draws in `society`, with more `columns` [D, S]."""
    if not columns:
        return catalog
    population, names = society[catalog.species], (*catalog.parameters, *columns)
    values, alive, sources = population.values.numpy(), population.alive.numpy(), []
    values = values[..., [population.names.index(name) for name in catalog.parameters]]
    for source in catalog:
        rows = source.draw_index
        slots = ((values[rows] == source.draws[:, None]).all(2) & alive[rows]).argmax(1)
        draws = np.column_stack([source.draws, *(x[rows, slots] for x in columns.values())])
        sources.append(replace(source, draws=draws, parameters=names))
    return replace(catalog, parameters=names, sources=tuple(sources))
