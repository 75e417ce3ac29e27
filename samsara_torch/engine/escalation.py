"""When warm-up brings in a ladder of temperatures, and which."""

import math
from dataclasses import replace

from samsara_torch.engine.capacity import require_memory
from samsara_torch.engine.cost import CHEAP, price
from samsara_torch.engine.options import Options
from samsara_torch.engine.warmup import Warmup
from samsara_torch.errors import ConfigError
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.society import Society
from samsara_torch.proposals.base import Kernel
from samsara_torch.proposals.plan import Plan

_PATIENCE = 1900
"""Generations that the cheap moves get first. Chains that mix well agree in half as many."""
_STUCK_ROUNDS, _STUCK_RUNGS = 2, 6
"""Chains that have not crossed in so many rounds get a ladder this long, whatever it costs."""
_SLOW_RUNGS, _CHEAP = 4, 2**12
"""Random walks that are merely slow get a shorter one, if all chains together hold so few data
that a step's fixed cost hides the extra rows."""
_RUNG = 1.3
"""The spacing in log beta, over the log-likelihood's spread: about 40% of swaps then succeed."""


def ladder_for(plan: Plan, options: Options, warmup: Warmup, society: Society) -> Options | None:
    """`options` with a ladder, if the round just ended calls for one and the model allows it."""
    model = plan.model
    if (
        not (options.escalate and plan.automatic)
        or warmup.settling
        or warmup.generations < _PATIENCE
        or (options.temperatures, options.species_order, options.beta) != (1, "rate", 1)
        or any(isinstance(move, Kernel) for move in plan.parts)
        or not all(species.count.proper for species in model.species.values())
    ):
        return None
    size = max((x.numel() for x in model.likelihood.data.values()), default=UNKNOWN_SIZE)
    cheap = model.likelihood.traceable and options.chains * size <= _CHEAP
    cheap = cheap and price(options.call_seconds) == CHEAP
    # Under constant rates an event is one proposal, so many individuals take longer to mix.
    largest = max(float(society[name].count.double().mean()) for name in society)
    patience = _PATIENCE * (1 if plan.tabled else max(1.0, largest / 2))
    if warmup.stuck >= _STUCK_ROUNDS and warmup.generations > patience:
        rungs = _STUCK_RUNGS
    elif cheap and not warmup.agreed and plan.repeats:
        rungs = _SLOW_RUNGS
    else:
        return None
    hottest = math.exp(-(rungs - 1) * _RUNG / max(1.0, warmup.spread))
    heated = replace(options, temperatures=rungs, hottest=hottest)
    try:
        require_memory(model, {name: society[name].slots for name in society}, heated)
    except ConfigError:
        return None
    return heated
