"""The step as CUDA graphs, once those have been shown to reproduce it."""

import copy
import logging
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from samsara_torch.engine import graphs
from samsara_torch.engine.chains import Chains, Record, Step
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.nested import cloned
from samsara_torch.engine.options import Options
from samsara_torch.errors import Disagreement
from samsara_torch.model.randomness import borrowed
from samsara_torch.model.skipping import fixed_shapes

T = TypeVar("T")

_TRIAL_STEPS = 30
"""Steps that a graph must reproduce: enough for every branch to be taken in some chain. While moves
are tuned one will do, since those draws are discarded and each round needs new graphs."""
_CAPTURED_SHARE = 0.01
"""The share of the generations that a move needs to repay its capture."""

log = logging.getLogger("samsara_torch")


class Stepper:
    """Holds the fastest `step` that has been shown to reproduce the evolver's own."""

    def __init__(self, evolver: Evolver, options: Options) -> None:
        self.evolver, self.options, self.tuning = evolver, options, False
        self.parts = [part for move in evolver.moves for part in move.parts()]
        likelihood, births = evolver.model.likelihood, evolver.births.values()
        in_torch = likelihood.traceable and all(birth.traceable for birth in births)
        self._may_replay = in_torch and options.cuda_graphs
        self._uncaptured: set[tuple[tuple[int, ...], bool]] = set()  # which are not tried again
        self.reset()

    def reset(self) -> None:
        """Go back to the plain step, as is needed when a tensor changes shape or a move adapts."""
        self.step: Step = self.plain
        self._prepared = False

    def plain(self, chains: Chains, scheduled: tuple[int, ...]) -> tuple[Chains, Record]:
        beta = chains.state.beta
        return self.evolver.step(chains, scheduled, beta == beta.max() if self.tuning else None)

    @property
    def replays(self) -> bool:
        return isinstance(self.step, graphs.Replay)

    def keep(self, result: T) -> T:
        """A result of `step`, safe from later steps."""
        return cloned(result) if self.replays else result

    def prepare(self, begin: Callable[[], Chains], tuning: bool) -> None:
        """Make `step` one that is `tuning` the moves or not, and capture it if that can be done."""
        if tuning != self.tuning:
            self.tuning = tuning
            self.reset()
        if self._prepared or not self._may_replay or any(part.listener for part in self.parts):
            return
        if capture := graphs.capture_for(self.options.device):
            # The trials must change neither the draws nor what the moves have learned.
            with borrowed(self.options.device), graphs.undone(self.parts):
                self._replay(begin, capture)
        self._prepared = True

    def _schedules(self) -> list[tuple[int, ...]]:
        """Those that stay on the device, and run often enough."""
        seen, moves = Counter(map(self.evolver.schedule, range(1000))), self.evolver.moves
        return sorted(
            scheduled
            for scheduled, times in seen.items()
            if times >= 1000 * _CAPTURED_SHARE
            and all(moves[i].traceable for i in scheduled)
            and (scheduled, self.tuning) not in self._uncaptured
        )

    def _replay(
        self, begin: Callable[[], Chains], capture: Callable[[graphs.Work], graphs.Work]
    ) -> None:
        """Capture each schedule that allows it."""
        replay = graphs.Replay(self.plain, begin(), capture, self.parts, self.tuning)
        for scheduled in self._schedules():
            try:
                replay.add(scheduled)
                self._verify(replay, begin(), scheduled)
            except Disagreement:
                raise
            except Exception as error:
                replay.graphs.pop(scheduled, None)
                self._uncaptured.add((scheduled, self.tuning))
                moves = " and ".join(self.evolver.moves[i].label for i in scheduled)
                level = logging.DEBUG if self.tuning else logging.WARNING
                log.log(level, "%s will run without a CUDA graph (%s).", moves, _reason(error))
        if replay.graphs:
            self.step = replay

    def _verify(self, fast: Step, chains: Chains, scheduled: tuple[int, ...]) -> None:
        """Raise unless `fast` takes the chains the plain way on the same random numbers.

        A model that keeps state in Python would otherwise bias a run and leave no sign.
        """
        for _ in range(1 if self.tuning else _TRIAL_STEPS):
            with borrowed(self.options.device), fixed_shapes(), graphs.set_aside(self.parts):
                expected = self.plain(copy.deepcopy(chains), scheduled)
            chains, record = fast(chains, scheduled)
            for a, b in zip(_outputs(chains, record), _outputs(*expected), strict=True):
                tolerance = 1e-6 if a.dtype == torch.float64 else 1e-3
                scale = float(b.double().nan_to_num(0, 0, 0).abs().mean())
                if not torch.allclose(
                    a.double(), b.double(), 10 * tolerance, tolerance * scale, equal_nan=True
                ):
                    raise RuntimeError("its results differ from those of the plain step")


def _reason(error: Exception) -> str:
    # When a capture fails, CUDA's last word is only that there was an earlier error.
    first = error.__cause__ or error.__context__ or error
    return (str(first).strip() or repr(first)).splitlines()[0]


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
