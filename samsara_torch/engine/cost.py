"""What a call to a plain likelihood costs, coarsely enough for a seeded run to be repeated."""

import logging
import math
import time

import torch

from samsara_torch.model.likelihood import is_plain
from samsara_torch.model.model import Model

CHEAP, DEAR, VERY_DEAR = 1e-5, 1e-3, 1e-1
"""Seconds. A measured cost becomes one of these, so a timer matters only near a border."""
_BORDERS = 2e-4, 2e-2
"""Below the first, a step's own cost is as large as that of a dozen calls."""
_UNSURE = 1.5
"""A factor by which timings commonly differ between runs."""
_BATCHES, _SOCIETIES, _INDIVIDUALS = 4, 4, 6
"""Timed, of which the first may include compilation; in each; and beyond the fewest, at most."""

log = logging.getLogger("samsara_torch")


def price(seconds: float) -> float:
    """The class that a cost falls in."""
    return (CHEAP, DEAR, VERY_DEAR)[sum(seconds >= border for border in _BORDERS)]


def thrift(seconds: float) -> int:
    """What the searches for modes are divided by, at this cost of a call."""
    return {CHEAP: 1, DEAR: 4, VERY_DEAR: 16}[price(seconds)]


def call_seconds(model: Model, device: torch.device) -> float:
    """The class of one call's cost. An incremental likelihood, or one on a GPU, is `CHEAP`."""
    likelihood = model.likelihood
    if not is_plain(likelihood) or (likelihood.traceable and device.type != "cpu"):
        return CHEAP
    seconds = _timed(model)
    if price(seconds / _UNSURE) != price(seconds * _UNSURE):
        log.warning(
            "A call takes %.2g ms, near a border between two ways of sizing a run. To be sure of "
            "the same draws from the same seed, set call_seconds=%g.",
            1e3 * seconds,
            price(seconds),
        )
    return price(seconds)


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
        if min(times, default=math.inf) * _UNSURE < _BORDERS[0]:
            break
    return min(times, default=CHEAP)
