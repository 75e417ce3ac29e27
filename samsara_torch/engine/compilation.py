"""Compile the step once a run is long enough to repay it."""

import copy
import logging
from collections.abc import Callable

import torch

from samsara_torch.engine.evolver import Chains, Evolver, Record

Step = Callable[[Chains, tuple[int, ...]], tuple[Chains, Record]]

PATIENCE = 40_000
"""With compile=auto: generations of sampling, per mutation kernel, before the step is compiled.

By then the eager steps have taken about as long as compiling will, so a short run never waits and
a long one loses at most that. A count of generations, not a timer, keeps draws reproducible.
"""

log = logging.getLogger("samsara_torch")


def compile_step(evolver: Evolver, chains: Chains) -> Step | None:
    """The compiled step, already built for every scheduled kernel; None if that fails here."""
    schedules = {evolver.schedule(generation) for generation in range(10_000)}
    config = torch._dynamo.config
    config.recompile_limit = max(config.recompile_limit, 256)
    config.accumulated_recompile_limit = max(config.accumulated_recompile_limit, 4096)
    # Inductor's own generator has single precision, too coarse for choosing among rates.
    options: dict[str, str | int | bool] = {"fallback_random": True}
    step = torch.compile(evolver.step, fullgraph=True, dynamic=False, options=options)  # type: ignore[arg-type]
    try:
        for scheduled in sorted(schedules):
            # Twice, as a step's outputs can be laid out differently from a block's first inputs.
            step(step(copy.deepcopy(chains), scheduled)[0], scheduled)
    except Exception as error:
        reason = str(error).strip().splitlines()[0]
        log.warning("The step did not compile (%s); continuing without compilation.", reason)
        return None
    return step
