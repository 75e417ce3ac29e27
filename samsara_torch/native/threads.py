"""Threads that share out independent pieces of work. No result depends on how many there are."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import torch

A = TypeVar("A")
T = TypeVar("T")

_cores: ContextVar[int] = ContextVar("cores", default=1)


@contextmanager
def sharing(cores: int, in_torch: bool = False) -> Iterator[None]:
    """Let kernels and `each` use so many `cores`.

    Torch's own threads change how its sums are rounded, and so a run's draws. They are used only
    if the work is `in_torch`.
    """
    before, token = torch.get_num_threads(), _cores.set(cores)
    torch.set_num_threads(cores if in_torch else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _cores.reset(token)


def cores() -> int:
    return _cores.get()


@cache
def _executor(process: int) -> ThreadPoolExecutor:
    """One for each `process`, since a fork inherits no threads. They start when first needed."""
    return ThreadPoolExecutor(os.cpu_count(), "samsara_torch")


def together(job: Callable[[int], None], threads: int) -> None:
    """Call `job(0)` here and `job(1)`, ... on other threads.

    The jobs must take their work from one queue, so that any which has not begun can be dropped.
    """
    # The executor queues a job before it starts a thread, which may fail. So we keep the futures.
    helpers: list[Future[None]] = [Future() for _ in range(1, threads)]

    def assist(number: int, own: Future[None]) -> None:
        if own.set_running_or_notify_cancel():
            try:
                job(number)
                own.set_result(None)
            except BaseException as error:
                own.set_exception(error)

    executor = _executor(os.getpid())
    try:
        try:
            for number, helper in enumerate(helpers, 1):
                executor.submit(assist, number, helper)
        except RuntimeError:  # no thread can be started, or Python is shutting down
            executor.shutdown(wait=False, cancel_futures=True)
            _executor.cache_clear()
        job(0)
    finally:
        begun = [helper for helper in helpers if not helper.cancel()]
    for helper in begun:
        helper.result()


def each(function: Callable[[A], T], items: Sequence[A], safe: bool = True) -> list[T]:
    """`function` of each of `items`. It must draw no random number, and write to nothing shared.

    Torch releases Python's lock while it computes, so this pays where the tensors are large. Code
    outside torch may keep state, and is not `safe` side by side.
    """
    threads = min(cores(), len(items))
    if threads < 2 or not safe or torch.get_num_threads() > 1:
        return [function(item) for item in items]
    waiting, found = iter(range(len(items))), dict[int, T]()
    contexts = [copy_context() for _ in range(threads)]
    inference, tracked = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def take_turns() -> None:
        with sharing(1), torch.inference_mode(inference), torch.set_grad_enabled(tracked):
            try:
                for index in waiting:
                    found[index] = function(items[index])
            finally:
                for _ in waiting:  # after an error, the others need not go on
                    pass

    together(lambda number: contexts[number].run(take_turns), threads)
    return [found[index] for index in range(len(items))]
