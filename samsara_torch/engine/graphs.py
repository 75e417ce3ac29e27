"""Steps replayed as CUDA graphs: one launch for a step's hundreds of small operations.

A graph reads and writes fixed addresses. So there is one copy of the chains, which every graph
updates in place, and a block is a run of replays with no visit to the host.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from samsara_torch.engine.chains import Chains, Record, Step
from samsara_torch.engine.nested import assign, cloned
from samsara_torch.proposals.base import Move

Work = Callable[[], object]


class CudaCapture:
    """Turns work on the GPU into a function that repeats it."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.stream = device, torch.cuda.Stream(device)
        # No graph leaves anything in the pool, so they can share it and replay in any order.
        self.pool = torch.cuda.graph_pool_handle()

        # Freeing one graph frees a workspace that the others on its stream may still use.
        self.graphs: list[torch.cuda.CUDAGraph] = []

    def __call__(self, work: Work) -> Work:
        with torch.cuda.device(self.device), self._aside():
            work()  # lets libraries set themselves up
            # A sync would spoil the capture; here it only raises, and says where it is.
            debugging = torch.cuda.get_sync_debug_mode()
            torch.cuda.set_sync_debug_mode("error")
            try:
                work()
            finally:
                torch.cuda.set_sync_debug_mode(debugging)
            try:
                return self._captured(work)
            except Exception:
                self._recover()
                raise

    def _captured(self, work: Work) -> Work:
        self.graphs.append(graph := torch.cuda.CUDAGraph())
        collecting = gc.isenabled()
        gc.disable()  # freeing an earlier run's graph would spoil the capture
        try:
            with torch.cuda.graph(graph, self.pool, self.stream, "thread_local"):
                work()
        finally:
            if collecting:
                gc.enable()
        return graph.replay

    def _recover(self) -> None:
        """Undo what a failed capture leaves behind. How much that is depends on torch's version."""
        # The allocator may still be recording to the pool, and would then free nothing.
        with suppress(RuntimeError):
            torch._C._cuda_endAllocateToPool(torch.cuda.current_device(), self.pool)
        self.pool = torch.cuda.graph_pool_handle()
        # The generator may refuse to draw until a capture has ended well. Replacing its state would
        # cut it off from the graphs that were captured earlier.
        scratch = torch.zeros(1, device=self.device)
        self._captured(scratch.zero_)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """Work on the side stream. This also leaves it again, which a failed capture does not."""
        torch.cuda.synchronize()
        try:
            with torch.cuda.stream(self.stream):
                yield
        finally:
            torch.cuda.synchronize()


def capture_for(device: torch.device) -> Callable[[Work], Work] | None:
    return CudaCapture(device) if device.type == "cuda" else None


class NumbersOnDevice(TorchFunctionMode):
    """Fills a tensor with a Python number where torch would copy the number from the host.

    A graph can hold a fill and not a copy. `Normal(0.0, spread)` makes such a copy, as does any
    distribution that is given a number, and some that are not.
    """

    def __torch_function__(
        self, function: Any, kinds: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if args and isinstance(args[-1], int | float):
            if function in (torch.tensor, torch.as_tensor) and len(args) == 1:
                dtype = kwargs.get("dtype") or (
                    torch.float64 if isinstance(args[0], np.float64) else None
                )
                return torch.full((), args[0], **{**kwargs, "dtype": dtype})
            if function is Tensor.new_tensor:
                return args[0].new_full((), args[1], **kwargs)
        return function(*args, **kwargs)


class Replay:
    """`step`, as a graph for each schedule that has been added. Its results are overwritten.

    So are the entries that the moves' `parts` tune. Warm-up also `learns` from a record's removals.
    """

    def __init__(
        self,
        step: Step,
        chains: Chains,
        capture: Callable[[Work], Work],
        parts: Sequence[Move] = (),
        learns: bool = False,
    ) -> None:
        self.step, self.capture, self.chains = step, capture, cloned(chains)
        self.parts, self.learns = parts, learns
        self.record: Record | None = None
        self.unsteady = ""  # a tuned entry that a graph could not write to
        self.graphs: dict[tuple[int, ...], Work] = {}

    def _step(self, chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
        """`step`, with the tuned numbers written where the graphs read them."""
        with set_aside(self.parts) as changes:
            found = self.step(chains, scheduled)
        for part, change in zip(self.parts, changes, strict=True):
            for key, new in change.items():
                if isinstance(old := part.tuned.get(key), Tensor) and old.shape == new.shape:
                    old.copy_(new)
                else:
                    part.tuned[key] = new
                    self.unsteady = key
        return found

    def add(self, scheduled: tuple[int, ...]) -> None:
        def work() -> None:
            self.unsteady = ""
            with NumbersOnDevice():
                chains, record = self._step(self.chains, scheduled)
            if self.unsteady:
                raise RuntimeError(f"it tunes {self.unsteady}, which is no tensor of one shape")
            record = record if self.learns else replace(record, removals={})
            self.record = self.record or cloned(record)
            assign(self.record, record)
            assign(self.chains, chains)

        self.graphs[scheduled] = self.capture(work)

    def __call__(self, chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
        if scheduled not in self.graphs:
            return self._step(chains, scheduled)
        if chains is not self.chains:
            assign(self.chains, chains)
        self.graphs[scheduled]()
        assert self.record is not None
        return self.chains, self.record


def tuned_copy(part: Move) -> dict[str, Any]:
    """What `part` has learned, safe from a graph's writing to it."""
    return {key: x.clone() if isinstance(x, Tensor) else x for key, x in part.tuned.items()}


@contextmanager
def set_aside(parts: Sequence[Move]) -> Iterator[list[dict[str, Any]]]:
    """The entries that each of `parts` replaces in here are put back, and the new ones listed."""
    held, changes = [dict(part.tuned) for part in parts], list[dict[str, Any]]()
    try:
        yield changes
    finally:
        for part, old in zip(parts, held, strict=True):
            changes.append({key: x for key, x in part.tuned.items() if x is not old.get(key)})
            part.tuned = old


@contextmanager
def undone(parts: Sequence[Move]) -> Iterator[None]:
    """`parts` get tensors of their own for graphs to write to, and leave with their old values."""
    held = [part.tuned for part in parts]
    for part in parts:
        part.tuned = tuned_copy(part)
    own = [dict(part.tuned) for part in parts]
    try:
        yield
    finally:
        for part, old, new in zip(parts, held, own, strict=True):
            part.tuned = {
                k: x.copy_(old[k]) if isinstance(x, Tensor) else x for k, x in new.items()
            }
