"""What a run records about its model, and how a changed model is recognised on resuming."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from samsara_torch.inputs.kinds import all_real, described, restored, snapped
from samsara_torch.model.counts import DefaultCount
from samsara_torch.model.model import Model
from samsara_torch.model.society import Population, Society
from samsara_torch.model.species import Species
from samsara_torch.proposals.base import Move, Mutation
from samsara_torch.storage.trees import Tree

_PROBES = 4
"""Societies from the prior at which a run records its model's values, to notice a changed model."""


def describe_model(model: Model) -> Tree:
    """The species, the data, and the model's values on a few fixed societies."""
    counts = {
        name: min(max(2, s.count.minimum), len(s.count.table) - 2)
        for name, s in model.species.items()
    }
    society = model.draw(_PROBES, counts, seed=0)
    species = {
        name: {
            "parameters": list(map(str, s.names)),
            "mixture": s.simplex,
            "minimum": s.count.minimum,
            "maximum": s.count.maximum,
            "proper": s.count.proper,
            "periods": {str(key): list(bounds) for key, bounds in s.periods.items()},
            "positive": [
                str(key)
                for key, log in zip(s.prior.names, s.coordinates.logarithmic, strict=True)
                if log
            ],
            "bounds": [list(bounds) for bounds in s.prior.bounds],
            "example": snapped(s.names, s.example).tolist(),
            **({} if all_real(s.names) else {"kinds": described(s.names)}),
        }
        for name, s in model.species.items()
    }
    return {
        "species": species,
        "catalogued": list(model.family.catalogued(model)),
        "of_the_noise": [species.name for species in model.likelihood.own_species],
        "about": model.about,
        "priors": {
            name: {
                "count": str(s.count),
                "default_count": isinstance(s.count, DefaultCount),
                "parameters": s.prior.factor_laws(),
            }
            for name, s in model.species.items()
        },
        "count_priors": {
            name: s.count.table[: _table_length(s)].numpy() for name, s in model.species.items()
        },
        "data": {name: values.numpy() for name, values in model.likelihood.data.items()},
        "probe": {
            "society": {name: [society[name].values, society[name].alive] for name in society},
            "values": _probe(model, society),
        },
    }


def release(header: Mapping[str, Any]) -> int:
    """The release that began a run. Two wrote version 0.1.0, and only the second an `id`."""
    if header["version"] == "0.1.0":
        return 2 if "id" in header else 1
    return int(header["version"].split(".")[1])


def column_names(entry: Tree) -> tuple[str, ...]:
    """Those of a species that `describe_model` has described, with their kinds."""
    return restored(entry["parameters"], entry.get("kinds", {}))


def _table_length(species: Species) -> int:
    return max(4096, species.count.plausible_maximum() + 2)


def _probe(model: Model, society: Society) -> dict[str, np.ndarray]:
    parts: dict[str, Callable[[Society], torch.Tensor]] = {
        f"the prior of {name!r}": species.log_prior for name, species in model.species.items()
    }
    parts |= {"the joint prior": model.log_prior, "the likelihood": partial(_inside, model)}
    return {name: _or_nan(partial(part, society)) for name, part in parts.items()}


def _inside(model: Model, society: Society) -> torch.Tensor:
    """The log-likelihood, and NaN where the prior is zero."""
    values = society.new_zeros() + math.nan
    if len(rows := (model.log_prior(society) > -math.inf).nonzero()[:, 0]):
        values[rows] = model.likelihood(society.rows(rows)).to(values)
    return values


def _or_nan(evaluate: Callable[[], torch.Tensor]) -> np.ndarray:
    try:
        with torch.no_grad():
            return evaluate().double().numpy()
    except Exception:  # the sampler reports it properly, if it ever gets to such a society
        return np.full(_PROBES, math.nan)


def describe_move(move: Move) -> Tree:
    """A bound move's name and plain settings."""
    # The contract's flags follow from the settings, and would only crowd a list of differences.
    skipped = {"tuned", *dir(Mutation)} - {"rate", "automatic"}
    plain = {k: v for k, v in vars(move).items() if k not in skipped and _is_plain(v)}
    return {"move": move.label, "species": move.species.name, **plain}


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def model_differences(stored: Tree, model: Model) -> list[str]:
    """How `model` differs from the one that `stored` describes."""
    now = describe_model(model)

    def structure(tree: Tree) -> Tree:
        return {
            n: {k: v for k, v in s.items() if k != "example"} for n, s in tree["species"].items()
        }

    found = list(differences(structure(stored), structure(now), "species"))
    for name in stored.get("priors", {}).keys() & now["priors"].keys():
        old, new = (tree["priors"][name]["count"] for tree in (stored, now))
        if not _same(stored["count_priors"][name], now["count_priors"][name], 1e-12) and old != new:
            found.insert(0, f"the count prior of {name!r} was {old!r} and is now {new!r}")
    if found or list(stored["species"]) != list(now["species"]):
        return found or ["the species are in another order"]
    for key, what in (("count_priors", "the count prior of"), ("data", "the data")):
        for name in sorted({*stored[key], *now[key]}):
            if not _same(stored[key].get(name), now[key].get(name), 0 if key == "data" else 1e-12):
                found.append(f"{what} {name!r} changed")
    if found:
        return found
    populations = stored["probe"]["society"]
    society = Society(
        {
            n: Population(populations[n][0], populations[n][1], s.names, s.simplex)
            for n, s in model.species.items()
        }
    )
    for name, values in _probe(model, society).items():
        old = stored["probe"]["values"][name]
        # A model that was mended where it failed is still the same model.
        known = ~np.isnan(old) & (_or_nan(partial(model.log_prior, society)) > -math.inf)
        known = known if name == "the likelihood" else ~np.isnan(old)
        if not _same(old[known], values[known], 1e-9):
            return [f"{name} gives other values"]
    return []


def _same(old: np.ndarray | None, new: np.ndarray | None, tolerance: float) -> bool:
    if old is None or new is None or old.shape != new.shape:
        return False
    # Scaled by the largest entry: simulated data may differ in the last bit between machines.
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    return bool(np.allclose(old, new, rtol=0, atol=max(tolerance, 1e-13) * scale, equal_nan=True))


def differences(old: Any, new: Any, path: str) -> Iterator[str]:
    """Each place where two nests of plain values differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{path} had {len(old)} entries and now has {len(new)}"
        for i, (a, b) in enumerate(zip(old, new, strict=False)):
            yield from differences(a, b, f"{path}[{i}]")
    elif old != new:
        yield f"{path} was {old!r} and is now {new!r}"
