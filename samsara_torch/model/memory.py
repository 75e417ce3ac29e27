"""How much memory is free, and the refusal of an allocation that would not fit.

Linux grants more memory than a job may use, and kills the process, with no message, once it is
used. So while the package works, the process's own limit on data is lowered to what is free. An
allocation that is too large then fails at once, wherever it is made, and is reported as such.
"""

import errno
import math
import os
import re
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import torch

from samsara_torch.errors import FAILED_ALLOCATION, ConfigError

if sys.platform == "linux":
    import resource

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_RESERVE = 2**25
"""Bytes that are kept back, to save the draws with after an allocation has failed."""
_STACKS = 2**24
"""Bytes of stack for each of torch's further threads, which count as data but are hardly used."""
_BLAS = 66 * 2**20
"""Bytes that cover the work spaces of NumPy's OpenBLAS and of SciPy's, 32 MiB each."""
_FRESH = 0.25
"""Seconds for which a measurement serves. It takes a millisecond, and a block may take twenty."""

_lock = threading.RLock()
_lowered_at = -math.inf
_own_limits: list[tuple[int, int]] = []
"""The limit on data that the process came with, once for each `limited` that is open."""
_earlier: ContextVar[BaseException | None] = ContextVar("earlier", default=None)
"""What the caller was handling when the work began, which is no cause of the work's errors."""


class OutOfMemory(ConfigError, MemoryError):
    """Work that does not fit in memory."""


class Limit(NamedTuple):
    """One bound on memory. `total` and `free` are in bytes."""

    name: str
    total: float
    free: float
    remedy: str

    def __str__(self) -> str:
        return f"{self.name} is {in_units(self.total)}"


def in_units(size: float) -> str:
    """A number of bytes, for people to read."""
    power = next((power for power in (4, 3, 2) if size >= 1000 * 1024 ** (power - 1)), 1)
    return f"{max(size, 0) / 1024**power:.3g} {'KMGT'[power - 1]}iB"


def tightest(device: torch.device | None = None) -> Limit | None:
    """The limit that leaves least memory free on `device`; None where the system does not say."""
    if device is not None and device.type == "cuda":
        free, total = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        remedy = "use device=cpu or a GPU with more memory free"
        return Limit(f"the memory limit of {device}", total, free + cached, remedy)
    return min([*_machine(), *_cgroups(), *_ulimits()], key=lambda limit: limit.free, default=None)


def _sizes(file: Path) -> dict[str, int]:
    """The bytes in each of a file's lines such as `MemFree: 12 kB` and `active_file 4096`."""
    with suppress(OSError):
        lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", file.read_text(errors="replace"), re.M)
        return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}
    return {}


def _machine() -> Iterator[Limit]:
    sizes = _sizes(_PROC / "meminfo")
    if "MemAvailable" in sizes:
        total = sizes["MemTotal"] + sizes.get("SwapTotal", 0)
        free = sizes["MemAvailable"] + sizes.get("SwapFree", 0)
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):  # macOS tells only the total
        total = free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    yield Limit("the machine's memory limit", total, free, "use a machine with more memory free")


def _cgroups() -> Iterator[Limit]:
    """The limits of this process's group and of those above it: Slurm sets the job's higher up."""
    groups = []
    with suppress(OSError):
        groups = re.findall(r"^\d+:(|memory):/(.*)$", (_PROC / "self/cgroup").read_text(), re.M)
    for controller, path in groups:
        most, used, prefix = (
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")  # version 1
            if controller
            else ("memory.max", "memory.current", "")
        )
        for group in (Path(path), *Path(path).parents):
            folder = _CGROUPS / controller / group
            try:
                total, taken = (int((folder / name).read_text()) for name in (most, used))
            except (OSError, ValueError):  # hidden by a container, or "max"
                continue
            if total < 2**62:  # version 1 writes no limit as a vast one
                # Cached files count as used, but the kernel drops them to make room.
                sizes = _sizes(folder / "memory.stat")
                cached = sum(sizes.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                remedy = "ask for more memory for the job or container"
                yield Limit("the job's memory limit", total, total - taken + cached, remedy)


def _ulimits() -> Iterator[Limit]:
    if sys.platform != "linux":
        return
    sizes = _sizes(_PROC / "self/status")
    limits = {
        ("-v", "VmSize"): resource.getrlimit(resource.RLIMIT_AS)[0],
        ("-d", "VmData"): _own_limit()[0],
    }
    for (flag, use), total in limits.items():
        if total != resource.RLIM_INFINITY and use in sizes:
            name = f"the memory limit of ulimit {flag}"
            yield Limit(name, total, total - sizes[use], f"raise ulimit {flag}")


def _own_limit() -> tuple[int, int]:
    return next(iter(_own_limits), None) or resource.getrlimit(resource.RLIMIT_DATA)


def _lower_limit(reserve: int = _RESERVE) -> None:
    """Let the process's data grow by no more than its share of what is free now."""
    global _lowered_at
    _lowered_at = time.monotonic()
    limit, held = tightest(), _sizes(_PROC / "self/status").get("VmData")
    if limit is None or held is None:
        return
    spare = max(limit.free - reserve, limit.free / 2, 0)
    wanted = int(held + spare) + _STACKS * (torch.get_num_threads() - 1)
    soft, hard = _own_limit()
    most = math.inf if soft == resource.RLIM_INFINITY else soft
    with suppress(OSError, ValueError):  # a sandbox may forbid it
        resource.setrlimit(resource.RLIMIT_DATA, (int(min(wanted, most)), hard))


def _restore_limit() -> None:
    global _lowered_at
    _lowered_at = -math.inf
    if sys.platform == "linux":
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_DATA, _own_limit())


@cache
def _start_blas() -> None:
    """OpenBLAS takes its work space at its first call. If it cannot, it hangs or exits."""
    np.empty(_BLAS, np.uint8)  # which raises an error instead
    np.linalg.inv(np.eye(2))
    scipy.linalg.lu_factor(np.eye(2))


@contextmanager
def _within_free_memory() -> Iterator[None]:
    if sys.platform != "linux":
        yield
        return
    with _lock:
        _own_limits.append(_own_limit())
    try:
        _start_blas()
        if time.monotonic() - _lowered_at > _FRESH:
            _lower_limit()
        yield
    finally:
        with _lock:
            if len(_own_limits) == 1:
                _restore_limit()
            _own_limits.pop()


@contextmanager
def limited() -> Iterator[None]:
    """Refuse any allocation that would not fit, with an `OutOfMemory` error.

    What is free is measured on entry, so long work enters again for each of its parts.
    """
    token = _earlier.set(sys.exception())
    try:
        with _within_free_memory():
            yield
    except Exception as error:
        refuse_if_out_of_memory(error)
        raise
    finally:
        _earlier.reset(token)


def refuse_if_out_of_memory(error: BaseException | None) -> None:
    """Raise `OutOfMemory` if a failed allocation led to `error`, whoever has been blamed since."""
    chain: list[BaseException] = []
    while error is not None and error is not _earlier.get() and error not in chain:
        if isinstance(error, OutOfMemory):
            raise error from error.__cause__
        chain.append(error)
        error = error.__cause__ or error.__context__
    failure = next(filter(_is_failed_allocation, reversed(chain)), None)
    if failure is None:
        return
    for link in chain:
        traceback.clear_frames(link.__traceback__)  # or their arrays would live as long as it
    if _own_limits:
        _restore_limit()  # measuring takes memory too
        _lower_limit(reserve=0)
    on_gpu = re.search(r"CUDA|CU\w+_ALLOC_FAILED", str(failure))
    number = re.search(r"GPU (\d+)", str(failure))
    device = torch.device(f"cuda:{number[1]}" if number else "cuda") if on_gpu else None
    limit = None
    with suppress(RuntimeError):  # a GPU may be too full even to answer
        limit = tightest(device)
    bound, remedy = (f": {limit}", limit.remedy) if limit else ("", "raise the memory limit")
    raise OutOfMemory(
        f"There is not enough memory{_asked(failure)}{bound}. Use less data, use fewer chains, or "
        f"{remedy}."
    ) from failure


def _is_failed_allocation(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    if isinstance(error, RuntimeError) and str(error) == "can't start new thread":
        return (limit := tightest()) is not None and limit.free < 2 * _RESERVE  # for its stack
    said = isinstance(error, RuntimeError | OSError | ImportError)
    return said and bool(FAILED_ALLOCATION.search(str(error)))


def _asked(failure: BaseException) -> str:
    """The size of the allocation, where torch or NumPy has given it."""
    size = re.search(r"to allocate ([\d.]+) (bytes|[KMGTPE]iB)", str(failure))
    if size is None:
        return ""
    return f" for another {in_units(float(size[1]) * 1024 ** 'bKMGTPE'.index(size[2][0]))}"
