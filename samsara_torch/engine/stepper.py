"""Faster forms of the step: CUDA graphs at once, and compilation once a run can repay it."""

import copy
import logging
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from samsara_torch.engine import graphs
from samsara_torch.engine.chains import Chains, Record, Step
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.options import Options
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.randomness import borrowed
from samsara_torch.model.skipping import fixed_shapes

T = TypeVar("T")

PATIENCE = 40_000
"""With compile=auto: generations of sampling, per move, before the step is compiled.

By then the eager steps have taken about as long as compiling will, so a short run never waits and
a long one loses at most that. A count of generations, not a timer, keeps draws reproducible.
"""

_TRIAL_STEPS = 30
"""Steps that a faster form must reproduce: enough for every branch to be taken in some chain."""
_SMALL_BATCH = 2**12
"""Numbers per individual over all chains, below which fixed costs rule a step on the CPU."""
_COMPILED_SHARE = 0.1
"""The share of the generations that a move needs to repay the minute that compiling takes."""
_CAPTURED_SHARE = 0.01
"""The same for capturing a CUDA graph, which is much quicker."""

log = logging.getLogger("samsara_torch")


class Stepper:
    """Holds the fastest `step` that has been shown to reproduce the evolver's own."""

    def __init__(self, evolver: Evolver, options: Options) -> None:
        self.evolver, self.options = evolver, options
        likelihood, births = evolver.model.likelihood, evolver.births.values()
        in_torch = likelihood.traceable and all(birth.traceable for birth in births)
        # Compiling removes the fixed cost of each operation. On the CPU it also gives up skipping
        # idle chains, which is worth more unless the tensors are small.
        numbers = options.chains * options.temperatures * max(32, likelihood.size or UNKNOWN_SIZE)
        pays = options.device.type != "cpu" or numbers <= _SMALL_BATCH
        self._may_compile = in_torch and (pays if options.compile == "auto" else options.compile)
        self._may_compile = self._may_compile and options.cores == 1
        self._may_replay = in_torch and options.cuda_graphs
        self._uncaptured: set[tuple[int, ...]] = set()  # schedules that are not tried again
        self.reset()

    def reset(self) -> None:
        """Go back to the plain step, as is needed when a tensor changes shape."""
        self.step: Step = self.evolver.step
        self._compiled: list[tuple[int, ...]] | None = None

    def keep(self, result: T) -> T:
        """A result of `step`, safe from later steps."""
        return graphs.cloned(result) if isinstance(self.step, graphs.Replay) else result

    def prepare(self, begin: Callable[[], Chains], waited: int) -> None:
        """Speed `step` up if it is time to, `waited` generations after the shapes last changed."""
        if self._may_compile and self._compiled is None:
            schedules = self._schedules(_COMPILED_SHARE, compiling=True)
            if self.options.compile is True or waited >= PATIENCE * len(schedules):
                self._compile(begin(), schedules)
        if self._may_replay and not isinstance(self.step, graphs.Replay):
            capture = graphs.capture_for(self.options.device)
            self._may_replay = capture is not None and self._replay(begin, capture)

    def _schedules(self, share: float, compiling: bool = False) -> list[tuple[int, ...]]:
        """Those that stay in torch and run in at least `share` of the generations."""
        seen, moves = Counter(map(self.evolver.schedule, range(1000))), self.evolver.moves
        return sorted(
            scheduled
            for scheduled, times in seen.items()
            if times >= 1000 * share
            and all(moves[i].traceable for i in scheduled)
            and all(moves[i].compilable or not compiling for i in scheduled)
        )

    def _compile(self, chains: Chains, schedules: list[tuple[int, ...]]) -> None:
        config, plain = torch._dynamo.config, self.evolver.step
        config.recompile_limit = max(config.recompile_limit, 256)
        config.accumulated_recompile_limit = max(config.accumulated_recompile_limit, 4096)
        # Inductor's own generator has single precision, too coarse for choosing among rates.
        options: dict[str, Any] = {"fallback_random": True}
        compiled = torch.compile(plain, fullgraph=True, dynamic=False, options=options)
        if schedules:
            log.info("Compiling the step, which takes a minute or so.")
        try:
            for scheduled in schedules:
                _verify(compiled, plain, copy.deepcopy(chains), scheduled)
        except Exception as error:
            log.warning("The step did not compile (%s); continuing without.", _reason(error))
            self._may_compile = False
            return

        def step(chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
            return (compiled if scheduled in schedules else plain)(chains, scheduled)

        self.step, self._compiled = step, schedules

    def _replay(
        self, begin: Callable[[], Chains], capture: Callable[[graphs.Work], graphs.Work]
    ) -> bool:
        """Capture each schedule that allows it, and say whether any did."""
        replay = graphs.Replay(self.step, begin(), capture)
        for scheduled in self._schedules(_CAPTURED_SHARE):
            if scheduled in self._uncaptured:
                continue
            try:
                replay.add(scheduled, scheduled in (self._compiled or ()))
                _verify(replay, self.evolver.step, begin(), scheduled)
            except Exception as error:
                replay.graphs.pop(scheduled, None)
                self._uncaptured.add(scheduled)
                moves = " and ".join(self.evolver.moves[i].label for i in scheduled)
                log.warning("%s will run without a CUDA graph (%s).", moves, _reason(error))
        if replay.graphs:
            self.step = replay
        return bool(replay.graphs)


def _reason(error: Exception) -> str:
    # When a capture fails, CUDA's last word is only that there was an earlier error.
    first = error.__cause__ or error.__context__ or error
    return (str(first).strip() or repr(first)).splitlines()[0]


def _verify(fast: Step, plain: Step, chains: Chains, scheduled: tuple[int, ...]) -> None:
    """Raise unless both steps take the chains the same way on the same random numbers.

    A compiler's bug, or a model that keeps state in Python, would otherwise bias a run and leave
    no sign.
    """
    device = chains.lag.device
    for _ in range(_TRIAL_STEPS):
        with borrowed(device), fixed_shapes():
            expected = plain(copy.deepcopy(chains), scheduled)
        chains, record = fast(chains, scheduled)
        for a, b in zip(_outputs(chains, record), _outputs(*expected), strict=True):
            tolerance = 1e-6 if a.dtype == torch.float64 else 1e-3
            scale = float(b.double().nan_to_num(0, 0, 0).abs().mean())
            if not torch.allclose(
                a.double(), b.double(), 10 * tolerance, tolerance * scale, equal_nan=True
            ):
                raise RuntimeError("its results differ from those of the plain step")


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
