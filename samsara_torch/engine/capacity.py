"""How many slots each species gets, and whether a run is within its limits and the memory."""

import ctypes
import os
import platform
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from samsara_torch.engine.options import Options
from samsara_torch.errors import ConfigError, DataError, ModelError
from samsara_torch.model.counts import LARGEST_COUNT, CountPrior
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.settings import past_limit


def with_room(
    model: Model,
    society: Society,
    peaks: Mapping[str, int],
    options: Options,
    least: Mapping[str, int] | None = None,
) -> Society:
    """`society`, with slots for a little more than `peaks` individuals, and at `least` so many."""
    slots = {name: society[name].slots for name in society}
    for name, peak in peaks.items():
        prior = model.species[name].count
        limit = _most(prior, options)
        if peak > limit:
            raise ModelError(
                f"The count of {name!r} has run away to {peak}, past run.max_count={limit}. With "
                "a flat count prior the posterior is often improper: use a Poisson prior or set a "
                "maximum. If you expect this many, raise run.max_count."
            )
        wanted = max(peak + 2 + peak // 8, (least or {}).get(name, 0))
        slots[name] = max(1, wanted if prior.maximum is None else min(wanted, prior.maximum))
    require_memory(model, slots, options)
    return Society({name: society[name].resized(slots[name]) for name in society})


def _most(prior: CountPrior, options: Options) -> int:
    return min(max(options.max_count, prior.plausible_maximum()), LARGEST_COUNT - 1)


def require_rows(model: Model, limit: int) -> None:
    """Refuse data that are too long, whether they came from a file or from Python."""
    likelihood = model.likelihood
    lengths = [length for values in likelihood.data.values() for length in values.shape]
    rows = max(lengths, default=likelihood.size or 0)
    if rows > limit:
        raise DataError(past_limit(f"The model's data have {rows:,} rows", "rows", limit))


def require_chains(model: Model, options: Options, limit: int) -> None:
    rows = options.chains * options.temperatures
    if rows > limit:
        needed = _needed(model, {n: s.count.minimum + 2 for n, s in model.species.items()}, options)
        raise ConfigError(
            f"chains={options.chains} at tempering.temperatures={options.temperatures} is past "
            f"limits.chains={limit}, and would need about {needed / 2**30:.3g} GiB. Set chains="
            f"{max(1, limit // options.temperatures)} or fewer, use fewer temperatures, or raise "
            "limits.chains."
        )


def require_start(model: Model, counts: Mapping[str, int], options: Options) -> None:
    """Refuse to start with more individuals than the run may hold, before they are drawn."""
    for name, count in counts.items():
        if count > (limit := _most(model.species[name].count, options)):
            raise ConfigError(
                f"A chain would start with {count} of {name!r}, past run.max_count={limit}. Start "
                f"with fewer, or raise run.max_count, which can be up to {LARGEST_COUNT - 1}."
            )
    require_memory(model, {name: count + 2 for name, count in counts.items()}, options)


def _needed(model: Model, slots: Mapping[str, int], options: Options) -> int:
    """Bytes."""
    parameters = sum(slots[name] * (len(s.names) + 4) for name, s in model.species.items())
    # A block's stored generations exist three times over while they move to the host.
    recorded = 3 * (options.block // options.thin + 8) * (parameters + 8)
    numbers = 2 * model.likelihood.numbers_per_chain(sum(slots.values())) + recorded
    return options.chains * options.temperatures * numbers * options.dtype.itemsize


def require_memory(model: Model, slots: Mapping[str, int], options: Options) -> None:
    rows = options.chains * options.temperatures
    needed, available = _needed(model, slots, options), _memory(options.device)
    if needed > available:
        raise ConfigError(
            f"{rows} chains with room for {dict(slots)} need about {needed / 2**30:.3g} GiB, and "
            f"{options.device} has {available / 2**30:.3g} GiB. Set chains="
            f"{max(1, int(options.chains * available / needed / 2))} or fewer, cap the count, or "
            "use less data."
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return torch.inf
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", file).read_text()))
    return min(total, _allowance())


@cache
def _allowance() -> float:
    """What `ulimit -v` and `ulimit -d`, which batch systems set, left before the first run."""
    left = [torch.inf]
    with suppress(OSError):
        limits, status = (Path("/proc/self", name).read_text() for name in ("limits", "status"))
        for kind, use in (("address space", "VmSize"), ("data size", "VmData")):
            limit = re.search(rf"Max {kind}\s+(\d+)", limits)
            if limit and (used := re.search(rf"{use}:\s+(\d+) kB", status)):
                left.append(int(limit[1]) - 1024 * int(used[1]))
    return min(left)


@cache
def keep_freed_memory() -> None:
    """Ask glibc to reuse a step's temporaries instead of handing them back to the system.

    Otherwise each step faults the same pages in again, which can take a quarter of its time.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**25)
        mallopt(trim_threshold, 2**28)
