"""A time by which the work at hand should end, seen by all the loops that could run long.

A loop that is `overdue` ends when it is convenient. On long data even one turn of it can take too
long, so work that a run can do without is marked `optional`, and is given up wherever it has got
to. For that, each evaluation of a model calls `give_up_if_late`.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple


class _Times(NamedTuple):
    deadline: float = math.inf
    grace: float = 0.0
    optional: bool = False


class _Late(BaseException):
    """No `except Exception` in a model or a search can swallow it."""


_NO_DEADLINE = _Times()
_times = ContextVar("times", default=_NO_DEADLINE)


@contextmanager
def _under(times: _Times) -> Iterator[None]:
    token = _times.set(times)
    try:
        yield
    finally:
        _times.reset(token)


@contextmanager
def until(deadline: float, grace: float = 0.0) -> Iterator[None]:
    """`deadline` is on the clock of `time.monotonic`. Optional work gets `grace` seconds more."""
    with _under(_Times(deadline, grace)):
        yield


def overdue() -> bool:
    deadline = _times.get().deadline
    return deadline < math.inf and time.monotonic() >= deadline


@contextmanager
def optional() -> Iterator[None]:
    """Work that is left unfinished, with no error, if it outlasts the deadline and its grace."""
    with suppress(_Late), _under(_times.get()._replace(optional=True)):
        yield


def give_up_if_late() -> None:
    times = _times.get()
    if times.optional and time.monotonic() >= times.deadline + times.grace:
        raise _Late
