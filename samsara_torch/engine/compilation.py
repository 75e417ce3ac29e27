"""Compile the step once a run is long enough to repay it."""

import copy
import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch

from samsara_torch.engine.evolver import Chains, Evolver, Record

Step = Callable[[Chains, tuple[int, ...]], tuple[Chains, Record]]

PATIENCE = 40_000
"""With compile=auto: generations of sampling, per mutation kernel, before the step is compiled.

By then the eager steps have taken about as long as compiling will, so a short run never waits and
a long one loses at most that. A count of generations, not a timer, keeps draws reproducible.
"""

log = logging.getLogger("samsara_torch")


def worth_compiling(evolver: Evolver) -> list[tuple[int, ...]]:
    """The schedules that can be compiled and run in at least a tenth of the generations."""
    seen = Counter(evolver.schedule(generation) for generation in range(200))
    return sorted(
        scheduled
        for scheduled, times in seen.items()
        if times >= 20 and all(evolver.mutations[index].traceable for index in scheduled)
    )


def compile_step(evolver: Evolver, chains: Chains, schedules: list[tuple[int, ...]]) -> Step | None:
    """A step that is compiled, ahead of use, for `schedules`; None if that fails here."""
    config = torch._dynamo.config
    config.recompile_limit = max(config.recompile_limit, 256)
    config.accumulated_recompile_limit = max(config.accumulated_recompile_limit, 4096)
    # Inductor's own generator has single precision, too coarse for choosing among rates.
    options: dict[str, Any] = {"fallback_random": True}
    compiled = torch.compile(evolver.step, fullgraph=True, dynamic=False, options=options)
    log.info("Compiling the step, which takes a minute or so.")
    try:
        for scheduled in schedules:
            # Twice, as a step's outputs can be laid out differently from a block's first inputs.
            compiled(compiled(copy.deepcopy(chains), scheduled)[0], scheduled)
    except Exception as error:
        reason = str(error).strip().splitlines()[0]
        log.warning("The step did not compile (%s); continuing without compilation.", reason)
        return None

    def step(chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
        return (compiled if scheduled in schedules else evolver.step)(chains, scheduled)

    return step
