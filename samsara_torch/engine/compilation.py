"""Compile the step once a run is long enough to repay it."""

import copy
import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.evolver import Chains, Evolver, Record
from samsara_torch.model.sparse import fixed_shapes

Step = Callable[[Chains, tuple[int, ...]], tuple[Chains, Record]]

PATIENCE = 40_000
"""With compile=auto: generations of sampling, per mutation kernel, before the step is compiled.

By then the eager steps have taken about as long as compiling will, so a short run never waits and
a long one loses at most that. A count of generations, not a timer, keeps draws reproducible.
"""

_TRIAL_STEPS = 30

log = logging.getLogger("samsara_torch")


def pays(evolver: Evolver, rows: int, device: torch.device) -> bool:
    """Whether compiling speeds the step up.

    It removes the fixed cost of each operation. On the CPU it also gives up skipping idle chains,
    which is worth more unless the tensors are small.
    """
    return device.type != "cpu" or rows * max(32, evolver.model.likelihood.size or 128) <= 2**12


def worth_compiling(evolver: Evolver) -> list[tuple[int, ...]]:
    """The schedules that can be compiled and run in at least a tenth of the generations."""
    seen = Counter(evolver.schedule(generation) for generation in range(200))
    return sorted(
        scheduled
        for scheduled, times in seen.items()
        if times >= 20
        and all(evolver.moves[i].traceable and evolver.moves[i].compilable for i in scheduled)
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
            if not _agrees(compiled, evolver.step, copy.deepcopy(chains), scheduled):
                raise RuntimeError("its results differ from those of the plain step")
    except Exception as error:
        reason = str(error).strip().splitlines()[0]
        log.warning("The step did not compile (%s); continuing without compilation.", reason)
        return None

    def step(chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
        return (compiled if scheduled in schedules else evolver.step)(chains, scheduled)

    return step


def _agrees(compiled: Step, plain: Step, chains: Chains, scheduled: tuple[int, ...]) -> bool:
    """Whether both steps take the chains the same way on the same random numbers.

    A compiler's bug would otherwise bias a run and leave no sign.
    """
    device = chains.lag.device
    for _ in range(_TRIAL_STEPS):
        with torch.random.fork_rng([device] if device.type == "cuda" else []), fixed_shapes():
            expected = plain(copy.deepcopy(chains), scheduled)
        chains, record = compiled(chains, scheduled)
        for a, b in zip(_outputs(chains, record), _outputs(*expected), strict=True):
            tolerance = 1e-6 if a.dtype == torch.float64 else 1e-3
            scale = float(b.double().nan_to_num(0, 0, 0).abs().mean())
            if not torch.allclose(
                a.double(), b.double(), 10 * tolerance, tolerance * scale, equal_nan=True
            ):
                return False
    return True


def _outputs(chains: Chains, record: Record) -> list[Tensor]:
    society = chains.state.society
    populations = [
        x for name in society for x in (society[name].alive, *society[name].values.unbind(2))
    ]
    return [
        *populations,
        chains.tally,
        chains.state.log_prior,
        record.weight,
        record.log_likelihood,
    ]
