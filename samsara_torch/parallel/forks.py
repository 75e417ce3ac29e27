"""Split one piece of work among short-lived forked processes.

A fork needs nothing to be sent to it, so any model will do. Each worker has its own random numbers,
and whatever a fork fails to deliver is done here instead, with the same result or the same error.
"""

import io
import mmap
import os
import pickle
import select
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch

from samsara_torch.model import calls
from samsara_torch.model.memory import limit_fork
from samsara_torch.model.randomness import seeded

T = TypeVar("T")

CAN_FORK = sys.platform == "linux"
"""Elsewhere there is no fork, or system libraries do not survive one."""
_PATIENCE = 30.0
"""Seconds. A late fork counts as hung once it has used no CPU for this long."""
_LAG = 20
"""A fork is late once it takes this many times as long as the first part, plus `_PATIENCE`."""


def split_evenly(size: int, workers: int) -> list[slice]:
    ends = [size * i // workers for i in range(workers + 1)]
    return [slice(a, b) for a, b in zip(ends, ends[1:], strict=False) if a < b]


def map_parts(work: Callable[[slice], T], parts: list[slice]) -> list[T]:
    """`work` on each of `parts`. It must change nothing that the others or the caller then read."""
    if len(parts) == 1:
        return [work(parts[0])]
    seeds = torch.randint(2**62, (len(parts),)).tolist()

    def worker(i: int) -> T:
        with seeded(seeds[i]):
            return work(parts[i])

    forks: dict[int, tuple[int, int]] = {}
    with one_thread():
        try:
            for i in range(1, len(parts)) if CAN_FORK else ():
                with suppress(OSError):
                    forks[i] = _forked(worker, i, len(parts))
            started = time.monotonic()
            found = [worker(0)]
            deadline = time.monotonic() + _PATIENCE + _LAG * (time.monotonic() - started)
            for i in range(1, len(parts)):
                answer = _received(*forks[i], deadline) if i in forks else None
                if answer:
                    calls.count(*answer[1:])
                found.append(answer[0] if answer else worker(i))
        finally:
            for pid, pipe in forks.values():
                os.close(pipe)
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
                # Giving back its memory takes a while, which the caller need not wait for.
                threading.Thread(target=_reap, args=(pid,), daemon=True).start()
    return found


def run_jobs(jobs: Sequence[Callable[[], T]], cores: int) -> list[T]:
    """What each of `jobs` gives, whichever core does it. The longest should come first.

    The very first is done in this process, so it alone may change what the caller then reads.
    """
    seeds, cores = torch.randint(2**62, (len(jobs),)).tolist(), min(cores, len(jobs))

    def do(i: int) -> T:
        with seeded(seeds[i]):
            return jobs[i]()

    def worker(own: slice) -> dict[int, T]:
        found = {own.start: do(own.start)}
        for i in range(cores, len(jobs)):
            if not taken[i]:  # there is no lock, since a job done twice gives the same
                taken[i] = 1
                found[i] = do(i)
        return found

    done: dict[int, T] = {}
    with mmap.mmap(-1, 1 + len(jobs)) as taken:
        for found in map_parts(worker, split_evenly(cores, cores)) if jobs else ():
            done |= found
    return [done[i] if i in done else do(i) for i in range(len(jobs))]


@contextmanager
def one_thread() -> Iterator[None]:
    """For workers, which have the cores; and for small tensors, whose threads would only spin."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _forked(worker: Callable[[int], Any], number: int, workers: int) -> tuple[int, int]:
    """The process and the pipe that will deliver `worker(number)`, and the calls that it made."""
    reading, writing = os.pipe()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()
    except OSError:
        os.close(reading)
        os.close(writing)
        raise
    if pid:
        os.close(writing)
        return pid, reading
    try:
        # Those are the run's to act on.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
        os.close(reading)
        limit_fork(workers)
        account, buffer = calls.Calls(), io.BytesIO()
        with account.opened():
            found = worker(number)
        _Pickler(buffer).dump((found, account.made, account.failed))
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(buffer.getbuffer())
    finally:
        os._exit(0)


def _reap(pid: int) -> None:
    with suppress(OSError):  # the program may reap all its children itself
        os.waitpid(pid, 0)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Torch's own way takes a hundred times as long for a small tensor.
        if isinstance(value, torch.Tensor):
            return _tensor, (value.numpy(),)
        return NotImplemented


def _tensor(array: Any) -> torch.Tensor:
    return torch.tensor(array)


def _received(pid: int, pipe: int, deadline: float) -> tuple[Any, int, int] | None:
    pieces, waiting, spent = list[bytes](), select.poll(), _spent(pid)
    waiting.register(pipe, select.POLLIN)
    while not pieces or pieces[-1]:
        if waiting.poll(1e3 * max(_PATIENCE, deadline - time.monotonic())):
            pieces.append(os.read(pipe, 2**20))
        elif (now := _spent(pid)) != spent:
            spent = now
        else:
            return None
    with suppress(EOFError, pickle.UnpicklingError):
        return pickle.loads(b"".join(pieces))
    return None


def _spent(pid: int) -> list[bytes]:
    """Something that changes for as long as the process computes."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[11:13]
    return []
