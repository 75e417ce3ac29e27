"""Steps replayed as CUDA graphs: one launch for a step's hundreds of small operations.

A graph reads and writes fixed addresses. So there is one copy of the chains, which every graph
updates in place, and a block is a run of replays with no visit to the host.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from samsara_torch.engine.chains import Chains, Record, Step
from samsara_torch.model.society import Population, Society

T = TypeVar("T")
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
        with torch.cuda.graph(graph, self.pool, self.stream, "thread_local"):
            work()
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
    """`step`, as a graph for each schedule that has been added. Its results are overwritten."""

    def __init__(self, step: Step, chains: Chains, capture: Callable[[Work], Work]) -> None:
        self.step, self.capture, self.chains = step, capture, cloned(chains)
        total = chains.state.cache["total"]
        self.record = cloned(Record(chains.failed, chains.state.society, total, total, total, {}))
        self.graphs: dict[tuple[int, ...], Work] = {}

    def add(self, scheduled: tuple[int, ...]) -> None:
        def work() -> None:
            with NumbersOnDevice():
                chains, record = self.step(self.chains, scheduled)
            _assign(self.record, replace(record, removals={}))
            _assign(self.chains, chains)

        self.graphs[scheduled] = self.capture(work)

    def __call__(self, chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
        if scheduled not in self.graphs:
            return self.step(chains, scheduled)
        if chains is not self.chains:
            _assign(self.chains, chains)
        self.graphs[scheduled]()
        return self.chains, self.record


def _parts(node: Any) -> dict[str, Any]:
    if isinstance(node, dict):
        return node
    return vars(node) if is_dataclass(node) or isinstance(node, Society | Population) else {}


def _tensors(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Tensor]]:
    if isinstance(node, Tensor):
        yield path, node
    for key, part in _parts(node).items():
        yield from _tensors(part, (*path, key))


def cloned(node: T) -> T:
    """Chains, a record or any part of them, with each tensor in memory of its own."""
    if isinstance(node, Tensor):
        return node.clone(memory_format=torch.contiguous_format)  # type: ignore[return-value]
    twin = copy.copy(node)
    _parts(twin).update({key: cloned(part) for key, part in _parts(node).items()})
    return twin


def _assign(target: T, source: T) -> None:
    """Copy every tensor of `source` into its counterpart in `target`."""
    old, new = dict(_tensors(target)), dict(_tensors(source))
    if {k: x.shape for k, x in old.items()} != {k: x.shape for k, x in new.items()}:
        raise RuntimeError("a step changes the layout of the likelihood's cache")
    # A source that lives in a target's memory must be saved before any target is written.
    written = {x.untyped_storage().data_ptr() for x in old.values()}
    changed = {
        key: x.clone() if x.untyped_storage().data_ptr() in written else x
        for key, x in new.items()
        if x is not old[key]
    }
    for key, x in changed.items():
        old[key].copy_(x)
