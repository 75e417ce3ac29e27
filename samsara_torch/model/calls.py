"""A run's account of the calls to a user's function, and its memory of what they returned."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np

from samsara_torch.errors import ForwardFailure
from samsara_torch.model.deadline import give_up_if_late

_REMEMBERED = 2**15
"""A run keeps one to two times this many values, in 10 MB: more than a block of 256 chains."""

_open: "ContextVar[Calls | None]" = ContextVar("calls", default=None)
open_pool: ContextVar[Any] = ContextVar("pool", default=None)
"""The `parallel.pool.Pool` that the current run has opened, if any."""


@dataclass
class Raised:
    """In place of a value: what the function raised."""

    error: Exception


def outcomes(
    function: Callable[..., Any], points: Sequence[Any], data: Mapping[str, Any]
) -> list[Any]:
    """`function(point, **data)` at each point, or `Raised`.

    The list may end at the first exception that is not a `ForwardFailure`. A pool knows a function
    and its data by their identities, so pass the same objects each time.
    """
    pool = open_pool.get()
    if pool is None or not points:
        return evaluate_each(partial(function, **data), points)
    return pool.outcomes(function, points, data)


def evaluate_each(function: Callable[[Any], Any], points: Sequence[Any]) -> list[Any]:
    found = []
    for point in points:
        give_up_if_late()
        try:
            found.append(function(point))
        except Exception as error:
            found.append(Raised(error))
            if not isinstance(error, ForwardFailure):
                break
    return found


class Calls:
    """`made` counts the points evaluated, and `failed` those at which the forward model gave up.

    What is remembered changes these counts and never a value, so it is not checkpointed.
    """

    def __init__(self) -> None:
        self.made = self.failed = 0
        self._recent: dict[bytes, float] = {}
        self._older: dict[bytes, float] = {}
        self._held: dict[tuple[int, ...], Any] = {}  # or an identity could pass to another object

    @contextmanager
    def opened(self) -> Iterator[None]:
        previous = _open.set(self)
        try:
            yield
        finally:
            _open.reset(previous)

    def keys(
        self, function: Callable[..., Any], data: Mapping[str, Any], contents: Sequence[bytes]
    ) -> list[bytes]:
        identity = (id(function), *map(id, data.values()))
        self._held.setdefault(identity, (function, dict(data)))
        prefix = repr(identity).encode()
        return [blake2b(prefix + content, digest_size=16).digest() for content in contents]

    def recall(self, key: bytes) -> float | None:
        return self._recent.get(key, self._older.get(key))

    def remember(self, values: Mapping[bytes, float]) -> None:
        if len(self._recent) > _REMEMBERED:
            self._recent, self._older = {}, self._recent
        self._recent.update(values)


def count(made: int, failed: int = 0) -> None:
    """Add to the open account, if there is one."""
    if (calls := _open.get()) is not None:
        calls.made, calls.failed = calls.made + made, calls.failed + failed


def log_likelihoods(
    function: Callable[..., Any],
    data: Mapping[str, Any],
    contents: Sequence[bytes],
    point: Callable[[int], Any],
    blame: Callable[[Exception, int], None],
) -> np.ndarray:
    """`function(point(row), **data)` for each row; called once for all with the same `contents`.

    It is -inf at a `ForwardFailure`. Any other exception is shown to `blame` with its row, and
    raised.
    """
    calls = _open.get() or Calls()
    keys = calls.keys(function, data, contents)
    values = {key: value for key in keys if (value := calls.recall(key)) is not None}
    unknown = {key: row for row, key in enumerate(keys) if key not in values}
    found = outcomes(function, [point(row) for row in unknown.values()], data)
    calls.made += len(found)
    for (key, row), value in zip(unknown.items(), found, strict=False):
        try:
            if isinstance(value, Raised):
                raise value.error
            values[key] = value if isinstance(value, float) else np.asarray(value, float).item()
        except ForwardFailure:
            values[key], calls.failed = -math.inf, calls.failed + 1
        except Exception as error:
            blame(error, row)
            raise
    calls.remember(values)
    return np.array([values[key] for key in keys], float)
