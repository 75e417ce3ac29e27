"""Whether a model is the one that a stored run sampled."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from samsara_torch.inputs.kinds import grouped
from samsara_torch.model.draws import Draws
from samsara_torch.model.likelihood import SAME_NATS
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import Society
from samsara_torch.storage.folder import CHECKPOINT, Store
from samsara_torch.storage.header import model_differences
from samsara_torch.storage.reader import StoredRun
from samsara_torch.storage.trees import Tree

_MOST_STATES = 2000
"""Compared at a time. A change in 1% of the posterior's mass is then all but sure to be met."""
_FEWEST_STATES = 8
"""Compared however slow the likelihood is: as many as the smallest default number of chains."""
_DATA_VALUES = 10**7
"""States times data values that a comparison may evaluate: a second or two."""
_CALL_SECONDS = 1.0
"""What a comparison may spend on calls to a slow function."""
_BATCH_VALUES = 2**20
"""Individuals times data values in one evaluation, which bounds its memory."""
_RELATIVE = {"torch.float64": 1e-9, "torch.float32": 2e-5}
"""Allowed besides `SAME_NATS`, as a share of a total that is rounded at each of many updates."""
_ROUNDING_MARGIN = 10
"""In float32, errors may be this many times the largest one that a fresh evaluation shows."""


def differences_from_run(store: Store, model: Model) -> list[str]:
    """How `model` differs from the run's: in its description, or in its values at stored states.

    The states are those of the checkpoint, at every temperature and on every rank, and draws from
    all through the run.
    """
    header = store.header()
    if (found := model_differences(header["model"], model)) or not store.has(CHECKPOINT):
        return found
    engine, run = header["engine"], StoredRun(store)
    size = min(_DATA_VALUES / _data_size(model), _CALL_SECONDS / engine.get("call_seconds", 1e-9))
    size = int(np.clip(size, _FEWEST_STATES, _MOST_STATES))
    stored = list(_checkpointed(store.read(CHECKPOINT, ("/monitor", "/books"))["sampler"], model))
    if run.draws:
        stored.append(_comparable(run.thinned(size), model))
    for draws in stored:
        # Whether there are more chains or more draws than `size`, all are sampled evenly.
        rows = np.unique(np.linspace(0, draws.weights.size - 1, size).astype(int))
        society = draws.society.rows(torch.from_numpy(rows))
        old = np.stack([draws.log_prior.ravel()[rows], draws.log_likelihood.ravel()[rows]])
        if found := _value_differences(model, society, old, engine):
            return found
    return []


def _data_size(model: Model) -> int:
    return max(1, sum(values.numel() for values in model.likelihood.data.values()))


def _checkpointed(sampler: Tree, model: Model) -> Iterator[Draws]:
    """Each rank's `Sampler.scored`, which is all that a run has while it warms up."""
    blank = model.society({})
    for rank in sampler.get("ranks", [sampler]):
        if scored := rank.get("scored"):
            society = Society({n: blank[n].like(*scored["society"][n]) for n in blank})
            prior, total = (scored[key].double().numpy()[:, None] for key in ("prior", "total"))
            society = society.to("cpu", torch.float64)
            yield Draws(np.zeros(1), np.ones_like(prior), prior, total, society)


def _comparable(draws: Draws, model: Model) -> Draws:
    """Shares are stored without the scale that the prior also covers, so that prior is unknown."""
    kinds = [kind for s in model.species.values() for kind, _ in grouped(s.names).values()]
    if any(kind.shares for kind in kinds):
        draws.log_prior = np.full_like(draws.log_prior, math.nan)
    return draws


def _value_differences(model: Model, society: Society, old: np.ndarray, engine: Tree) -> list[str]:
    """Compare with `old` [2, B], the log-prior and log-likelihood that the `engine` stored."""
    known, dtype, chains = np.isfinite(old), engine["dtype"], engine["chains"]
    try:
        new = _evaluated(model, society, chains)
    except Exception as error:  # whatever the user's code raises, it did not when the run stored it
        return [f"the model raises {error!r} at a stored state"]
    tolerance = SAME_NATS + _RELATIVE[dtype] * np.abs(old)
    with np.errstate(invalid="ignore"):
        if dtype == "torch.float32":
            twin = place(model, "cpu", torch.float32)
            rounding = np.abs(_evaluated(twin, society.to("cpu", torch.float32), chains) - new)
            tolerance += _ROUNDING_MARGIN * np.nan_to_num(rounding, posinf=0).max(1, keepdims=True)
            # Rounding may put a state just outside a bound of the prior in double precision.
            known &= np.isfinite(new[0]) | (np.isfinite(new[0]).mean() < 0.99)
        wrong = known & ~(np.abs(new - old) <= tolerance)
    for part, name in enumerate(("prior", "likelihood")):
        if wrong[part].any():
            row = wrong[part].argmax()
            return [
                f"the {name} gives other values at {wrong[part].sum()} of {society.size} stored "
                f"states (its log was {old[part, row]:.10g} at one, and is now "
                f"{new[part, row]:.10g})"
            ]
    return []


def _evaluated(model: Model, society: Society, chains: int) -> np.ndarray:
    """The log-prior and log-likelihood [2, B]. The likelihood is not called outside the prior."""
    slots = sum(society[name].slots for name in society)
    # A function may hold data that the model does not list, but it has coped with `chains` rows.
    batch = max(1, min(chains, _BATCH_VALUES // (slots * _data_size(model))))
    values = np.full((2, society.size), -math.inf)
    with seeded(0), torch.no_grad():
        values[0] = model.log_prior(society).numpy()
        inside = torch.from_numpy(np.flatnonzero(values[0] > -math.inf))
        for rows in inside.split(batch):
            if len(rows):
                values[1, rows.numpy()] = model.likelihood(society.rows(rows)).numpy()
    return values
