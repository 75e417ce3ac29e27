"""Calls to a user's function at many points, here or shared among the workers of a pool.

Code that loops over points in Python calls `calls.outcomes`. A run opens the `Pool`, so that a
model holds no process and can still be copied. Points go out and come back in order, and no random
number is drawn here, so the draws do not depend on the workers.
"""

import multiprocessing.pool
import os
import pickle
import signal
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle
import joblib
from joblib.externals.loky import ProcessPoolExecutor

from samsara_torch.errors import ConfigError, ForwardFailure, PoolError
from samsara_torch.model.calls import Raised, evaluate_each, open_pool

_SIZES = "_max_workers", "_processes", "num_workers", "size"
"""Where concurrent.futures, multiprocessing, mpi4py and schwimmbad keep their number of workers."""
_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
"""Set to 1 in the workers, unless they are set already: the cores are taken."""
_WATCH_SECONDS = 0.5
"""Between looks at whether a process lives."""
_KEPT_FUNCTIONS = 32
"""The most functions that a worker remembers, since a user's pool may outlive many runs."""

_functions: dict[str, Callable[[Any], Any]] = {}
"""In each worker, by token. A function travels with its data, so it is sent only once."""


def _serve(parent: int) -> None:
    """In a new worker. Signals are the run's to act on, and it must not outlive a killed run."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _work(task: tuple[str, bytes | None, Sequence[Any]]) -> list[Any] | None:
    """In a worker: the outcomes of some points, or None if it has to be sent the function."""
    token, parcel, points = task
    if token not in _functions:
        if parcel is None:
            return None
        for old in list(_functions)[:-_KEPT_FUNCTIONS]:
            _functions.pop(old, None)
        _functions[token] = pickle.loads(parcel)
    try:
        found = evaluate_each(_functions[token], points)
    except (KeyboardInterrupt, SystemExit) as error:  # raised in the run, they would skip saving
        raise RuntimeError(f"a worker was stopped by {error!r}") from None
    return [Raised(_portable(x.error)) if isinstance(x, Raised) else x for x in found]


def _portable(error: Exception) -> Exception:
    """An exception that survives the way back, with its traceback as a note."""
    where = "".join(traceback.format_tb(error.__traceback__)[1:])
    try:
        twin = pickle.loads(pickle.dumps(error))
    except Exception:
        twin = (ForwardFailure if isinstance(error, ForwardFailure) else RuntimeError)(repr(error))
    twin.add_note(f"In a worker:\n{where}")
    return twin


class Pool:
    """`workers` is a number of processes, "all" for one per core, or an object with a `map`."""

    def __init__(self, workers: Any) -> None:
        self.theirs: Any = None
        self.size: int | None
        if isinstance(workers, int | str):
            self.size = joblib.cpu_count() if workers == "all" else int(workers)
        elif isinstance(workers, joblib.Parallel):
            self.theirs, self.size = workers, joblib.effective_n_jobs(workers.n_jobs)
        elif callable(getattr(workers, "map", None)):
            sizes = (getattr(workers, name, None) for name in _SIZES)
            self.theirs, self.size = workers, next((n for n in sizes if type(n) is int), None)
        else:
            raise ConfigError(
                f"pool={workers!r} will not do: it must be a number of processes, all, a "
                "joblib.Parallel, or an object with a map method."
            )
        self._ours: Any = None
        self._tokens: dict[tuple[int, ...], str] = {}
        self._held: dict[str, Callable[[Any], Any]] = {}
        self._parcels: dict[str, bytes] = {}

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Serve `outcomes`. Our own processes end with this block, and the user's are left."""
        previous = open_pool.set(self if self.theirs is not None or self.size != 1 else None)
        try:
            yield
        finally:
            open_pool.reset(previous)
            for token in self._held:
                _functions.pop(token, None)
            if self._ours is not None:
                self._ours.shutdown(kill_workers=True)
                self._ours = None

    def outcomes(
        self, function: Callable[..., Any], points: Sequence[Any], data: Mapping[str, Any]
    ) -> list[Any]:
        identity = (id(function), *map(id, data.values()))
        if identity not in self._tokens:
            self._tokens[identity] = token = uuid.uuid4().hex
            # Threads, and processes forked from here on, find it without its being pickled.
            self._held[token] = _functions[token] = partial(function, **data)
        token, number = self._tokens[identity], min(self.size or len(points), len(points))
        ends = [len(points) * i // number for i in range(number + 1)]
        chunks = [points[a:b] for a, b in zip(ends, ends[1:], strict=False)]
        answers = self._map([(token, None, chunk) for chunk in chunks])
        if any(answer is None for answer in answers):
            # Every task keeps its place, so that the function reaches the worker that lacks it.
            parcel = self._parcel(token)
            pairs = list(zip(chunks, answers, strict=True))
            again = self._map([(token, parcel, chunk if x is None else []) for chunk, x in pairs])
            answers = [new if x is None else x for x, new in zip(answers, again, strict=True)]
        found = []
        for chunk, answer in zip(chunks, answers, strict=True):
            found += answer
            if len(answer) < len(chunk):
                break
        return found

    def _parcel(self, token: str) -> bytes:
        if token not in self._parcels:
            try:
                self._parcels[token] = cloudpickle.dumps(self._held[token])
            except Exception as error:
                raise PoolError(
                    f"The model's function cannot be sent to the workers ({error!r}). Define it in "
                    "a module that they can import, which opens its own files and libraries; or "
                    "use a pool of threads, or none."
                ) from error
        return self._parcels[token]

    def _executor(self) -> Any:
        """Its workers start when first needed, and import nothing of the user's main script."""
        if self._ours is None:
            threads = {name: os.environ.get(name, "1") for name in _THREADS}
            self._ours = ProcessPoolExecutor(
                self.size, initializer=_serve, initargs=(os.getpid(),), env=threads
            )
        return self._ours

    def _map(self, tasks: list[Any]) -> list[Any]:
        try:
            if isinstance(self.theirs, joblib.Parallel):
                return list(self.theirs(joblib.delayed(_work)(task) for task in tasks))
            if isinstance(self.theirs, multiprocessing.pool.Pool):
                return _watched(self.theirs, tasks)
            pool = self._executor() if self.theirs is None else self.theirs
            return list(pool.map(_work, tasks))
        except Exception as error:
            reason = " ".join(str(error).split())
            raise PoolError(
                f"A worker has died, or its pool has failed ({type(error).__name__}: {reason}). "
                "Everything up to the last whole block is kept, and a run with an output goes on "
                "with resume=true. If it happens again, look for a crash in the model without "
                "the pool."
            ) from error


def _watched(pool: Any, tasks: list[Any]) -> list[Any]:
    """The `map` of multiprocessing would wait for ever for the task of a worker that has died."""
    # With a limit on tasks, workers also retire in good health.
    healthy = (None, 0) if pool._maxtasksperchild else (None,)
    workers, pending = set(pool._pool), pool.map_async(_work, tasks, 1)
    while not pending.ready():
        pending.wait(_WATCH_SECONDS)
        workers.update(pool._pool)
        if not pending.ready() and (dead := [w for w in workers if w.exitcode not in healthy]):
            raise RuntimeError(f"exit code {dead[0].exitcode}")
    return pending.get()
