"""Turn Ctrl-C and SIGTERM into a request to stop, and give up work that keeps it waiting."""

import _thread
import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

REASONS = {signal.SIGINT: "interrupt", signal.SIGTERM: "terminate"}
GRACE = 6.0
"""Seconds that a piece of work gets after a request. A block, the inspection of the fit and the
report each get that, which leaves time to save within the 30 s that schedulers commonly allow."""


class Abandoned(BaseException):
    """Raised wherever the work has got to. No `except Exception` in a model can swallow it."""


class Requests:
    """`reasons` gains an entry per signal. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.reasons: list[str] = []
        self._timer: threading.Timer | None = None
        self._bounded: tuple[str, ...] = ()
        self._overdue = False

    def handle(self, number: int, frame: FrameType | None) -> None:
        if self._overdue:
            self._overdue = False
            if self._bounded:
                raise Abandoned
            return
        if self.reasons and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.reasons.append(REASONS[signal.Signals(number)])
        logging.getLogger("samsara_torch").warning("Saving and stopping.")
        self._count_down()

    def _count_down(self) -> None:
        if self._timer is None and set(self._bounded) & set(self.reasons):
            self._timer = threading.Timer(GRACE, self._expire)
            self._timer.start()

    def _expire(self) -> None:
        self._overdue = True
        _thread.interrupt_main(signal.SIGTERM)

    @contextmanager
    def bounded(self, *reasons: str) -> Iterator[None]:
        """Work that is `Abandoned` if it outlasts a request for one of `reasons` by `GRACE`."""
        try:
            self._bounded = reasons
            self._count_down()
            yield
        finally:
            self._bounded = ()
            if self._timer is not None:
                self._timer.cancel()
                self._timer.join()
                self._timer = None


_replaced: list[dict[Any, Any]] = []
"""The handlers that each open `stop_requests` has replaced, by signal."""


def _restore_in_child() -> None:
    """A user's pool may fork a worker during a run, and must still be able to terminate it."""
    for previous in reversed(_replaced):
        for number, handler in previous.items():
            signal.signal(number, handler)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)


@contextmanager
def stop_requests() -> Iterator[Requests]:
    requests, previous = Requests(), {}
    if threading.current_thread() is threading.main_thread():
        # A handler that was not set from Python could not be put back.
        ours = [number for number in REASONS if signal.getsignal(number) is not None]
        previous = {number: signal.signal(number, requests.handle) for number in ours}
    _replaced.append(previous)
    try:
        yield requests
    finally:
        _replaced.remove(previous)
        for number, handler in previous.items():
            signal.signal(number, handler)
