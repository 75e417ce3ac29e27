"""How many slots each species gets, and whether that fits in memory."""

import ctypes
import os
import platform
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import torch

from samsara_torch.engine.options import Options
from samsara_torch.errors import ConfigError, ModelError
from samsara_torch.model.counts import LARGEST_COUNT
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society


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
        limit = min(max(options.max_count, prior.plausible_maximum()), LARGEST_COUNT - 1)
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


def require_memory(model: Model, slots: Mapping[str, int], options: Options) -> None:
    parameters = sum(slots[name] * (len(s.names) + 4) for name, s in model.species.items())
    # A block's stored generations exist three times over while they move to the host.
    recorded = 3 * (options.block // options.thin + 8) * (parameters + 8)
    numbers = 2 * model.likelihood.numbers_per_chain(sum(slots.values())) + recorded
    rows = options.chains * options.temperatures
    needed, available = rows * numbers * options.dtype.itemsize, _memory(options.device)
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
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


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
