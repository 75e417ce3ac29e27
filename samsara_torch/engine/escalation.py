"""When warm-up brings in a ladder of temperatures, and which.

Cost is counted in operations and never timed, so that a seed still fixes the draws.
"""

import math
from dataclasses import replace

from samsara_torch.engine.capacity import require_memory
from samsara_torch.engine.cost import CHEAP, cost_class
from samsara_torch.engine.options import Options
from samsara_torch.engine.rounds import Rounds
from samsara_torch.errors import ConfigError
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.society import Society
from samsara_torch.proposals.base import Kernel
from samsara_torch.proposals.plan import Plan

_PATIENCE = 1900
"""Generations without a ladder that come first. Chains that mix well agree in half as many."""
_STUCK_ROUNDS = 2
"""Chains that stay far apart for this many rounds in a row are stuck. One round may be chance."""
_STUCK_RUNGS = 6
"""The temperatures that stuck chains get, whatever they cost: otherwise there is no answer."""
_SLOW_RUNGS = 4
"""The temperatures for random walks that are merely slow, if the extra rows cost little."""
_FEW_DATA = 2**12
"""Data points over all chains, below which a step's fixed cost hides the extra rows."""
_SPACING = 1.3
"""Between rungs, in log beta times the log-likelihood's spread. About 40% of swaps then succeed."""


def ladder_for(plan: Plan, options: Options, rounds: Rounds, society: Society) -> Options | None:
    """`options` with a ladder, if the round just ended calls for one and the model allows it."""
    model = plan.model
    if (
        not (options.escalate and plan.automatic)
        or rounds.settling
        or rounds.generations < _PATIENCE
        or (options.temperatures, options.species_order, options.beta) != (1, "rate", 1)
        or any(isinstance(move, Kernel) for move in plan.parts)
        or not all(species.count.proper for species in model.species.values())
    ):
        return None
    size = max((x.numel() for x in model.likelihood.data.values()), default=UNKNOWN_SIZE)
    cheap = model.likelihood.traceable and options.chains * size <= _FEW_DATA
    cheap = cheap and cost_class(options.call_seconds) == CHEAP
    # Under constant rates an event is one proposal, so many individuals take longer to mix.
    largest = max(float(society[name].count.double().mean()) for name in society)
    patience = _PATIENCE * (1 if plan.tabled else max(1.0, largest / 2))
    if rounds.stuck >= _STUCK_ROUNDS and rounds.generations > patience:
        rungs = _STUCK_RUNGS
    elif cheap and not rounds.agreed and plan.repeats:
        rungs = _SLOW_RUNGS
    else:
        return None
    hottest = math.exp(-(rungs - 1) * _SPACING / max(1.0, rounds.spread))
    heated = replace(options, temperatures=rungs, hottest=hottest)
    try:
        require_memory(model, {name: society[name].slots for name in society}, heated)
    except ConfigError:
        return None
    return heated
