"""What a call to a plain likelihood costs, coarsely enough for a seeded run to be repeated."""

import logging
import math
import time

import torch

from samsara_torch.model.likelihood import is_plain
from samsara_torch.model.model import Model

# A measured cost of one call becomes one of three classes, so a timer matters only near a border.
CHEAP = 1e-5
"""Seconds. The sampler's own work takes most of the time."""
EXPENSIVE = 1e-3
"""Seconds. The calls take most of the time."""
VERY_EXPENSIVE = 1e-1
"""Seconds. Almost any work that saves a call is worth it."""
_CHEAP_BELOW = 2e-4
"""Below this, a step's own cost is as large as that of a dozen calls."""
_EXPENSIVE_BELOW = 2e-2
"""Above this, a call costs more than hundreds of steps on an emulator."""
_TIMING_NOISE = 1.5
"""A factor by which timings commonly differ between runs."""
_BATCHES = 4
"""Batches that are timed at most. The first may include compilation."""
_SOCIETIES = 4
"""Societies in each batch: few, since calls may be slow."""
_INDIVIDUALS = 6
"""Individuals in each, beyond the fewest allowed: a modest but not trivial society."""

log = logging.getLogger("samsara_torch")


def cost_class(seconds: float) -> float:
    """The class that a cost falls in."""
    if seconds < _CHEAP_BELOW:
        return CHEAP
    return EXPENSIVE if seconds < _EXPENSIVE_BELOW else VERY_EXPENSIVE


def cost_factor(seconds: float) -> int:
    """What the effort of the searches for modes is divided by, at this cost of a call."""
    return {CHEAP: 1, EXPENSIVE: 4, VERY_EXPENSIVE: 16}[cost_class(seconds)]


def call_seconds(model: Model, device: torch.device) -> float:
    """The class of one call's cost. An incremental likelihood, or one on a GPU, is `CHEAP`."""
    likelihood = model.likelihood
    if not is_plain(likelihood) or (likelihood.traceable and device.type != "cpu"):
        return CHEAP
    seconds = _timed(model)
    if cost_class(seconds / _TIMING_NOISE) != cost_class(seconds * _TIMING_NOISE):
        log.warning(
            "A call takes %.2g ms, near a border between two ways of sizing a run. To be sure of "
            "the same draws from the same seed, set call_seconds=%g.",
            1e3 * seconds,
            cost_class(seconds),
        )
    return cost_class(seconds)


def _timed(model: Model) -> float:
    """Seconds per society in the quickest batch: whatever else the machine does only adds."""
    counts = {
        name: min(s.count.minimum + _INDIVIDUALS, len(s.count.table) - 2)
        for name, s in model.species.items()
    }
    # In torch a batch has a fixed cost, which more societies hide.
    size, times = _SOCIETIES * (4 if model.likelihood.traceable else 1), []
    for seed in range(1, _BATCHES + 1):
        society = model.draw(size, counts, seed=seed)
        try:
            with torch.no_grad():
                society = society.rows((model.log_prior(society) > -math.inf).nonzero()[:, 0])
                if society.size:
                    started = time.perf_counter()
                    model.likelihood(society)
                    times.append((time.perf_counter() - started) / society.size)
        except Exception:  # the sampler reports it properly, if it ever gets to such a society
            continue
        if min(times, default=math.inf) * _TIMING_NOISE < _CHEAP_BELOW:
            break
    return min(times, default=CHEAP)
