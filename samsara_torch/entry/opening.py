"""Opening a run's folder: the header of a new run, or the checks before an old one goes on."""

import uuid
from dataclasses import asdict
from typing import Any

from samsara_torch._version import __version__
from samsara_torch.engine.options import Options
from samsara_torch.engine.sampler import Sampler
from samsara_torch.engine.shards import Shards
from samsara_torch.entry.config import Config
from samsara_torch.entry.job import Job
from samsara_torch.entry.loading import as_tree
from samsara_torch.errors import StorageError
from samsara_torch.model.model import Model
from samsara_torch.proposals.base import Kernel
from samsara_torch.storage.comparison import differences_from_run
from samsara_torch.storage.folder import CHECKPOINT, FORMAT_VERSION, Store, segment_name
from samsara_torch.storage.header import describe_model, describe_move, differences, release
from samsara_torch.storage.trees import Tree

_OLDEST_RESUMABLE = 3
"""The first release whose checkpoints the sampler can restore. Raise it when their form changes."""
_WHOLE_SHARE = 0.1
"""With more of the mutations than this rewriting every individual, a ledger saves nothing."""
_FREE_OPTIONS = ("compile", "cores", "cuda_graphs", "max_count", "warmup_min_if_fast")
"""The engine's options that may differ on resuming."""
_NAMED = 5
"""The most differences that a refusal lists."""


def describe_run(job: Job, config: Config, options: Options, sampler: Sampler | Shards) -> Tree:
    """The content of `run.h5`."""
    plan, form = sampler.plan, config["storage"]["form"]
    if form == "auto":
        # Kernels and mixture births rewrite every individual, so a ledger would save nothing.
        kernels = sum(move.rate for move in plan.mutations if isinstance(move, Kernel))
        whole = kernels > _WHOLE_SHARE * sum(move.rate for move in plan.mutations)
        whole |= any(move.species.simplex for move in plan.moves)
        form = "snapshots" if whole else "ledger"
    engine: dict[str, Any] = {k: v for k, v in asdict(options).items() if k not in _FREE_OPTIONS}
    engine |= {"device": options.device.type, "dtype": str(options.dtype), "form": form}
    header = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "id": uuid.uuid4().hex,
        "config": config,
        "command": job.command,
        "chains": options.chains,
        "temperatures": options.temperatures,
        "thin": options.thin,
        "form": form,
        "labels": [list(label) for label in sampler.evolver.labels],
        "seldom_accepted": [move.label for move in plan.mutations if move.seldom_accepted]
        + ["birth"] * all(birth.seldom_accepted for birth in plan.births.values()),
        "engine": engine,
        "moves": [describe_move(part) for move in plan.moves for part in move.parts()],
        "model": describe_model(job.model),
    }
    if (table := job.table) is not None:
        header["column_names"] = [*table.names, *table.texts, *(x.name for x in table.aside)]
        if job.model.family.regression(job.model) is not None:  # only predictions need it
            header["table"] = as_tree(table)
    return header


def checkpoint_to_resume(store: Store, header: Tree, model: Model) -> Tree | None:
    """The stored checkpoint, if the run that `header` describes can go on from it exactly.

    It is None if nothing has been saved. A refusal leaves the folder as it was.
    """
    if not store.has(CHECKPOINT):
        if store.has(segment_name(0)):
            raise StorageError(
                f"The run in {store.folder} is damaged: it has draws but no {CHECKPOINT}. "
                "Restore that from a copy, or choose another output."
            )
        return None
    stored = store.header()
    began = release(stored)
    found = [
        *differences(stored["engine"], header["engine"], ""),
        *differences(stored["moves"], header["moves"], "moves"),
    ]
    if began < _OLDEST_RESUMABLE:
        found = ["the sampler has changed since"]
    else:
        found = differences_from_run(store, model) + found
    if not found:
        return store.read(CHECKPOINT)
    reasons = "; ".join(found[:_NAMED])
    if began != release(header):
        raise StorageError(
            f"Cannot resume {store.folder}, which release {began} of samsara_torch began "
            f"({reasons}): load it as it is, finish it with that release, or start a new run in "
            "another output."
        )
    raise StorageError(
        f"Cannot resume {store.folder}: {reasons}. Restore the original, or start a new run in "
        "another output."
    )
