"""Proposals that take many steps on an emulator of a dear likelihood, and one call to accept.

The steps are the run's own, and leave the emulated posterior invariant. The accept step divides by
that posterior, so a poor emulator costs time and never accuracy.
"""

import math

import torch
from torch import Tensor

from samsara_torch.engine.evolver import Evolver
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Leap, Leapt

_SHORTEST = 3.0
"""Steps in a rehearsal."""
_ACCEPTANCE, _GAIN = 0.4, 3
"""That its length is tuned to, and the tuning's pace."""
_CAST = 256
"""Understudies over all chains. With fewer, a step's fixed cost would be most of its cost."""


class _Emulating(Leap):
    """`evolver` walks on the emulator, and an event may take `steps` of it."""

    traceable = False
    automatic = True
    seldom_accepted = True

    def __init__(self, evolver: Evolver, steps: int) -> None:
        super().__init__()
        self.evolver, self.steps = evolver, steps

    def _order(self, length: int) -> list[int]:
        first = int(torch.randint(2**20, (), device="cpu"))  # so that short ones leave no move out
        return [self.evolver.schedule(first + i)[0] for i in range(length)]


def _leapt(society: Society, log_ratio: Tensor) -> Leapt:
    return Leapt(society, log_ratio.nan_to_num(-math.inf, -math.inf, -math.inf))


class Rehearsal(_Emulating):
    """A chain's own walk, in an order that reads the same backwards and so is reversible.

    It needs only the differences of the emulator nearby to be right.
    """

    def setup(self) -> None:
        self.tuned = {"length": _SHORTEST}
        self.most: dict[str, int] = {}  # the counts beyond which the emulator is zero

    def room(self) -> dict[str, int]:
        return {name: most + 1 for name, most in self.most.items()}

    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        order = self._order(int(self.tuned["length"] / 2) + 1)
        before, after = self.evolver.walk(state.society, state.beta, order[:0:-1] + order)
        return _leapt(after.society, before.log_posterior - after.log_posterior)

    def tune(self, acceptance: float) -> bool:
        """Follow a block's `acceptance`, and say whether even the shortest walks are too long."""
        length = self.tuned["length"] * math.exp(_GAIN * (acceptance - _ACCEPTANCE))
        self.tuned["length"] = min(max(length, _SHORTEST), self.steps)
        return length < _SHORTEST


class Understudy(_Emulating):
    """Each chain has understudies that sample the emulated posterior, and trades states with one.

    It is a swap of parallel tempering. The understudies walk on whether or not it is accepted, and
    all in one batch. No chain shares any, so the chains stay independent.
    """

    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        society, beta = state.society, state.beta.max()
        cast = self.cast(society)
        cast = Society({name: cast[name].resized(society[name].slots) for name in cast})
        after = self.evolver.walk(cast, beta.expand(cast.size), self._order(self.steps))[1]
        each = cast.size // society.size
        rows = each * torch.arange(society.size, device=society.device)
        rows = rows + (each * society.rand()).long()
        self._offer = after.society, rows, society
        own = State.of(self.evolver.model, society, beta.expand(society.size))
        return _leapt(after.society.rows(rows), own.log_posterior - after.log_posterior[rows])

    def landed(self, accepted: Tensor) -> None:
        cast, rows, old = self._offer
        left = old.where(accepted, cast.rows(rows))
        self.tuned["cast"] = {
            name: [
                cast[name].values.index_copy(0, rows, left[name].values),
                cast[name].alive.index_copy(0, rows, left[name].alive),
            ]
            for name in cast
        }
        self.tuned["rows"] = old.size

    def cast(self, society: Society) -> Society:
        """The understudies of the chains in `society`, each chain's in a row; at first, copies."""
        if self.tuned.get("rows") != society.size:
            return society.repeat(max(1, _CAST // society.size))
        return Society({n: society[n].like(*x) for n, x in self.tuned["cast"].items()})
