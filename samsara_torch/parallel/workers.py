"""Processes of our own, each on a pipe.

An executor's queues and threads add milliseconds to each batch, and every step of a run is one.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any

from joblib.externals.loky.backend import get_context

_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
"""Set to 1 in the workers, unless they are set already: the cores are taken."""
WATCH_SECONDS = 0.5
"""Between looks at whether a process lives."""


class Workers:
    """They start when first needed, and import nothing of the user's main script."""

    def __init__(self) -> None:
        self._running: list[tuple[Any, Connection]] = []

    def map(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """`function` of each task, task i in worker i."""
        try:
            while len(self._running) < len(tasks):
                self._running.append(_started())
            for (_, pipe), task in zip(self._running, tasks, strict=False):
                pipe.send((function, task))
            answers = [_answer(*worker) for worker in self._running[: len(tasks)]]
        except BaseException:
            self.close()  # or an answer that is on its way would pass for the next task's
            raise
        for error, _ in answers:
            if error is not None:
                raise RuntimeError(error)
        return [answer for _, answer in answers]

    def close(self) -> None:
        running, self._running = self._running, []
        for process, pipe in running:
            if process.is_alive():
                os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            process.join()
            pipe.close()


def _started() -> tuple[Any, Connection]:
    context = get_context("loky")
    ours, theirs = context.Pipe()
    threads = {name: os.environ.get(name, "1") for name in _THREADS}
    process = context.Process(target=_serve, args=(theirs, os.getpid()), env=threads)
    process.start()
    theirs.close()
    return process, ours


def _answer(process: Any, pipe: Connection) -> tuple[str | None, Any]:
    # A process that the model has started may hold a dead worker's pipe open.
    while not pipe.poll(WATCH_SECONDS) and process.is_alive():
        pass
    try:
        if pipe.poll():
            return pipe.recv()
    except (EOFError, ConnectionError):
        process.join(WATCH_SECONDS)
    raise RuntimeError(f"exit code {process.exitcode}")


def _serve(pipe: Connection, parent: int) -> None:
    """Signals are the run's to act on, and a worker must not outlive a run that is killed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    while True:
        try:
            function, task = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((None, function(task)))
        except Exception as error:
            pipe.send((repr(error), None))
