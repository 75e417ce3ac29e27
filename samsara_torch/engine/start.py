"""The societies that chains start from."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from samsara_torch.engine.faults import explain
from samsara_torch.errors import ConfigError, ModelError
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society

Start = Society | Mapping[str, int | Mapping[str, Any] | Sequence[Mapping[str, Any]]] | None
"""Per species, a number of individuals to draw from the prior, or a list of individuals; or one
society per chain. Species left out start at their smallest count."""

_ATTEMPTS = 300
"""Draws from the prior per chain, before a posterior of zero is given up on."""


def starting_society(model: Model, rows: int, start: Start) -> Society:
    """`rows` societies with a non-zero posterior."""
    if isinstance(start, Society):
        if list(start) != list(model.species) or rows % start.size:
            raise ConfigError("A starting Society needs the model's species and one row per chain.")
        society = start.rows(torch.arange(rows) % start.size)
        for name, species in model.species.items():
            if not species.admits(society[name].values, society[name].alive, society).all():
                raise ConfigError(f"A starting {name!r} is outside its prior.")
        return _require_possible(model, society, "the given start")
    given, counts = _given(start), starting_counts(model, start)
    slots = {name: max(1, count) for name, count in counts.items()}
    society = _fill(model, model.draw(rows, counts, slots), given)
    for attempt in range(_ATTEMPTS):
        possible = _possible(model, society)
        if possible.all():
            return society
        # Zero posterior: try other draws, then more and more individuals where that is left open.
        grown: dict[str, Any] = {}
        for name, species in model.species.items():
            top = counts[name] + (0 if name in given else min(attempt // 4, 30))
            top = min(top, species.count.maximum if species.count.maximum is not None else top)
            grown[name] = torch.randint(counts[name], top + 1, (rows,))
            slots[name] = max(slots[name], top)
        society = Society({name: society[name].resized(slots[name]) for name in society})
        society = society.where(possible, _fill(model, model.draw(rows, grown, slots), given))
    possible = _possible(model, society)
    if possible.any():
        # Better a shared start than none; warm-up separates the chains.
        found = possible.nonzero().flatten()
        society = society.where(possible, society.rows(found[torch.arange(rows) % len(found)]))
    return _require_possible(model, society, f"all {_ATTEMPTS} starts tried for each chain")


def _given(start: Mapping[str, Any] | None) -> dict[str, Any]:
    return {name: [v] if isinstance(v, Mapping) else v for name, v in (start or {}).items()}


def starting_counts(model: Model, start: Start) -> dict[str, int]:
    """The most individuals of each species that `start` gives a chain."""
    counts = {name: species.count.minimum for name, species in model.species.items()}
    if isinstance(start, Society):
        return counts | {name: int(start[name].count.max()) for name in start if name in counts}
    for name, value in _given(start).items():
        if name not in counts or not isinstance(value, int | Sequence):
            raise ConfigError(
                f"start maps each of {list(counts)} to a count or a list of individuals; "
                f"got {name!r}: {value!r}."
            )
        counts[name] = value if isinstance(value, int) else len(value)
        prior = model.species[name].count
        if counts[name] < prior.minimum or (
            prior.maximum is not None and counts[name] > prior.maximum
        ):
            raise ConfigError(
                f"start has {counts[name]} of {name!r}, which its count prior forbids."
            )
    return counts


def _fill(model: Model, society: Society, given: Mapping[str, Any]) -> Society:
    for name, individuals in given.items():
        if isinstance(individuals, int) or not individuals:
            continue
        species, population = model.species[name], society[name]
        values = model.society({name: individuals})[name].values.repeat(society.size, 1, 1)
        if not species.supports(values, society).all(1).any():
            raise ConfigError(f"A starting {name!r} is outside its prior: {list(individuals)}.")
        society = society.replace(name, population.like(values, population.alive))
    return society


def _possible(model: Model, society: Society) -> torch.Tensor:
    """Which societies have a non-zero posterior; the model's first evaluation is checked here."""

    def checked(part: str, function: Any, batch: Society) -> torch.Tensor:
        try:
            value = function(batch)
        except ConfigError:
            raise
        except Exception as error:
            explain(model, society, range(society.size), society.size, error)
        if not isinstance(value, torch.Tensor) or value.shape != (batch.size,):
            got = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
            raise ConfigError(
                f"The {part} must return a torch tensor with one value per society, shape "
                f"({batch.size},); it returned {got}. For a NumPy function of one society, "
                "use NumpyLikelihood."
            )
        return value

    if model.joint_prior is not None:
        checked("log_prior", model.joint_prior, society)
    total = model.log_prior(society).clone()
    if len(rows := (total != -math.inf).nonzero()[:, 0]):
        total[rows] += checked("likelihood", model.likelihood, society.rows(rows))
    if not (total < math.inf).all():
        explain(model, society, (~(total < math.inf)).nonzero()[:, 0].tolist(), society.size, None)
    return total > -math.inf


def _require_possible(model: Model, society: Society, where: str) -> Society:
    possible = _possible(model, society)
    if not possible.all():
        raise ModelError(
            f"The posterior is zero (log-posterior -inf) at {where}, for instance at "
            f"{society.individuals(int((~possible).nonzero()[0]))}. Give a start where it is not."
        )
    return society
