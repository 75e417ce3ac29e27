"""How many slots each species gets, and whether a run is within its limits and the memory."""

import ctypes
import platform
from collections.abc import Mapping
from functools import cache

from samsara_torch.engine.options import Options
from samsara_torch.errors import ConfigError, DataError, ModelError
from samsara_torch.model.counts import LARGEST_COUNT, CountPrior
from samsara_torch.model.memory import OutOfMemory, in_units, tightest
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.settings import past_limit

_MARGIN = 4
"""The advised number of chains is this factor below the estimate, which is optimistic."""


def with_room(
    model: Model,
    society: Society,
    peaks: Mapping[str, int],
    options: Options,
    least: Mapping[str, int] | None = None,
) -> Society:
    """`society`, with slots for a little more than `peaks` individuals, and at least `least`."""
    slots = {name: society[name].slots for name in society}
    held = _needed(model, slots, options)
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
    require_memory(model, slots, options, held)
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
            f"limits.chains={limit}, and would need about {in_units(needed)}. Set chains="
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
    """Bytes, on the low side: a run that would fit must not be refused on this."""
    parameters = sum(slots[name] * (len(s.names) + 4) for name, s in model.species.items())
    # A block's stored generations exist three times over while they move to the host.
    recorded = 3 * (options.block // options.thin + 8) * (parameters + 8)
    numbers = model.likelihood.numbers_per_chain(sum(slots.values())) + recorded
    return options.chains * options.temperatures * numbers * options.dtype.itemsize


def require_memory(model: Model, slots: Mapping[str, int], options: Options, held: int = 0) -> None:
    """Refuse at once, with a number of chains that would fit, what is plainly too large.

    `held` bytes of what is needed are allocated already. Whatever this estimate misses is refused
    when it is asked for, by `memory.limited`.
    """
    rows = options.chains * options.temperatures
    needed = _needed(model, slots, options)
    if needed > held and (limit := tightest(options.device)) and needed - held > limit.free:
        fitting = options.chains * (limit.free + held) / needed
        fewer = (
            f"Set chains={max(1, int(fitting / _MARGIN))} or fewer,"
            if fitting >= 1
            else "Even chains=1 is too many:"
        )
        raise OutOfMemory(
            f"{rows} chains with room for {dict(slots)} need about {in_units(needed)} of memory, "
            f"but {limit}, of which {in_units(limit.free + held)} is free. {fewer} cap the count, "
            f"use less data, or {limit.remedy}."
        )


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
