"""Chains shared among the processes that torchrun starts.

Each rank has its own sampler, generator and tuning. Rank 0 tells all of them what to do next and
gathers each block, so it alone stores, judges convergence and reports.
"""

import math
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from samsara_torch.engine.options import Options
from samsara_torch.engine.sampler import Block, Sampler
from samsara_torch.errors import ConfigError, RankError, SamsaraError
from samsara_torch.model.draws import Draws
from samsara_torch.model.family import Doubts
from samsara_torch.model.memory import limited
from samsara_torch.model.placement import place

T = TypeVar("T")

_JOINING = timedelta(minutes=30)
"""The time allowed for every rank to start, which on a cluster may mean loading large data."""
_WAITING = timedelta(days=3650)
"""The time allowed for a rank's answer: in effect for ever, since a block may take any time. A
rank that dies closes its connections, and the others notice that at once."""

_group: dist.ProcessGroup | None = None
"""What the ranks talk over once they have joined."""


def launched_ranks() -> int:
    """How many processes torchrun started; 1 without it."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "LOCAL_RANK" in os.environ else 1


@contextmanager
def process_group() -> Iterator[int]:
    """Join the other ranks, and yield this one's number. Rank 0 dismisses the others at the end."""
    global _group
    # Only pickles from the host are sent, so Gloo serves whatever the devices are.
    dist.init_process_group("gloo", timeout=_JOINING)
    _group = dist.new_group(backend="gloo", timeout=_WAITING)
    try:
        yield dist.get_rank()
    except RankError:
        raise
    except BaseException:
        _dismiss()
        raise
    _dismiss()


def exchange(own: T | SamsaraError) -> list[T]:
    """Every rank's value. If any is an error, all ranks raise it."""
    values: list[Any] = [None] * dist.get_world_size()
    with _talking():
        dist.all_gather_object(values, own, group=_group)
    for rank, value in enumerate(values):
        if isinstance(value, SamsaraError):
            if rank:
                value.add_note(f"(On rank {rank}.)")
            raise value
    return values


def connect(device: torch.device) -> None:
    """Make a rank's GPU the current one, so that nothing of its work lands on another rank's."""
    if device.type == "cuda":
        torch.cuda.set_device(device)


def _dismiss() -> None:
    global _group
    if dist.get_rank() == 0:
        with _talking():
            dist.broadcast_object_list([None, None], 0, group=_group)
    _group = None
    dist.destroy_process_group()


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankError(
            "Another rank has died. Everything up to the last checkpoint is intact; go on with "
            "resume=true."
        ) from error


def share(options: Options) -> Options:
    """This rank's part of `options`."""
    rank = dist.get_rank()
    if options.chains < options.ranks:
        raise ConfigError(f"chains={options.chains} cannot be shared among {options.ranks} ranks.")
    return replace(options, rank=rank, chains=(options.chains + rank) // options.ranks)


def _answer(sampler: Sampler | SamsaraError, method: str, arguments: list[Any] | None) -> Any:
    """Call `method` on this rank's sampler. An error is a value, for rank 0 to raise."""
    if isinstance(sampler, SamsaraError):
        return sampler
    if method == "warm_up" and sampler.warm:
        return 0, True
    try:
        with limited():
            value = getattr(sampler, method)(*([arguments[dist.get_rank()]] if arguments else []))
    except SamsaraError as error:
        error.add_note(f"(On rank {dist.get_rank()}.)")
        return error
    # A tensor would be unpickled on the GPU that it came from, which is not rank 0's to use.
    return place(value, "cpu") if method == "marked" else value, sampler.warm


def serve(sampler: Sampler | SamsaraError) -> None:
    """Do what rank 0 asks until dismissed. Signals are rank 0's to act on."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    while True:
        request: list[Any] = [None, None]
        with _talking():
            dist.broadcast_object_list(request, 0, group=_group)
        if request[0] is None:
            return
        answer = _answer(sampler, *request)
        with _talking():
            dist.gather_object(answer, dst=0, group=_group)


class Shards:
    """On rank 0: every rank's sampler, behind the interface of one."""

    def __init__(self, local: Sampler) -> None:
        self.local, self.plan, self.evolver, self.warm = local, local.plan, local.evolver, False
        self.mark()

    def _ask(self, method: str, arguments: list[Any] | None = None) -> list[Any]:
        answers: list[Any] = [None] * dist.get_world_size()
        with _talking():
            dist.broadcast_object_list([method, arguments], 0, group=_group)
        own = _answer(self.local, method, arguments)
        with _talking():
            dist.gather_object(None, answers, dst=0, group=_group)
        answers[0] = own
        for answer in answers:
            if isinstance(answer, SamsaraError):
                raise answer
        self.warm = all(warm for _, warm in answers)
        return [value for value, _ in answers]

    def warm_up(self) -> int:
        return sum(self._ask("warm_up"))

    def limit(self, seconds: float) -> None:
        self._ask("limit", [seconds] * dist.get_world_size())

    def findings(self) -> dict[str, Any]:
        """Each rank searches for itself, so the least assured of them speaks for all."""
        ranks = self._ask("findings")
        merged = max(ranks, key=lambda found: (found["phase"] != "sampling", found["seen_once"]))
        merged |= {key: sum(found[key] for found in ranks) for key in ("searches", "search_events")}
        worst = ("cut", "best_log_posterior", "temperatures")
        return merged | {key: max(found[key] for found in ranks) for key in worst}

    def doubts(self) -> Doubts:
        return self.local.doubts()

    def start_over(self) -> None:
        self._ask("start_over")
        self.plan, self.evolver = self.local.plan, self.local.evolver

    def advance(self, seconds: float = math.inf) -> Block:
        blocks = self._ask("advance", [seconds] * dist.get_world_size())
        end = min(block.end for block in blocks)
        return Block(
            Draws.side_by_side([b.draws.select(b.draws.generations < end) for b in blocks]),
            np.sum([block.tally for block in blocks], 0),
            max(block.compile_seconds for block in blocks),
            end,
        )

    def mark(self) -> None:
        self._ask("mark")

    def marked(self) -> dict[str, Any]:
        return {"ranks": self._ask("marked")}

    def restore(self, state: dict[str, Any]) -> None:
        self._ask("restore", state["ranks"])

    def tempering(self) -> dict[str, Any]:
        """Rank 0's ladder, with the evidence averaged over the ranks' independent estimates."""
        if self.local.options.temperatures == 1:
            return {}
        reports = self._ask("tempering")
        if "log_evidence" not in reports[0]:
            return reports[0]
        errors = [report["log_evidence_error"] for report in reports]
        return {
            **reports[0],
            "log_evidence": sum(report["log_evidence"] for report in reports) / len(reports),
            "log_evidence_error": None if None in errors else math.hypot(*errors) / len(errors),
        }
