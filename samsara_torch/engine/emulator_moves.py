"""Two moves that take many steps on the emulator of an expensive likelihood, and one real call.

The steps are the run's own births, deaths and mutations, and leave the emulated posterior
invariant. The accept test divides by that posterior, so a poor emulator costs time, never accuracy.
"""

import copy
import math

import torch
from torch import Tensor

from samsara_torch.engine.clocks import ByRate
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.rates import Constant
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Move, Mutation, Outcome, Proposal, WarmupSamples
from samsara_torch.proposals.mode_jump import ModeJump
from samsara_torch.proposals.plan import Plan
from samsara_torch.proposals.step_size import adapt_step_size
from samsara_torch.proposals.wrappers import Repeat, Surrogate

_SHORTEST = 3.0
"""The fewest steps in a walk on the emulator: a palindrome of two different moves."""
_ACCEPTANCE = 0.4
"""The acceptance to which a walk's length is tuned. Longer walks go further, but less often."""
_AUXILIARY_CHAINS = 256
"""Auxiliary chains, in all. With fewer, the fixed cost of a step would be most of its cost."""


class EmulatedWalk(Mutation):
    """Steps of the moves of `plan`, as they are now tuned, on the model that this is bound to.

    Their order reads the same backwards, which makes the whole walk reversible.
    """

    traceable = False
    seldom_accepted = True

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        mutations = [move for move in plan.mutations if not isinstance(move, ModeJump)]
        self.moves: list[Move] = [*plan.births.values(), *mutations]
        self.rates = [move.rate for move in self.moves]
        self.most: dict[str, int] = {}  # the counts beyond which the emulator is zero

    def setup(self) -> None:
        self.tuned["length"] = _SHORTEST

    def is_reversible(self) -> bool:
        return True

    def room(self) -> dict[str, int]:
        return {name: most + 1 for name, most in self.most.items()}

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        evolver = self.evolver()
        order = _order(evolver, int(self.tuned["length"] / 2) + 1)
        return Outcome(evolver.walk(state, active, order[:0:-1] + order), active, active)

    def evolver(self) -> Evolver:
        """An evolver of copies of the moves, which share `tuned` but evaluate the emulator."""
        plan = Plan(self.model, {}, [], tabled=False)
        for own in self.moves:
            move = copy.copy(own.move if isinstance(own, Repeat) else own)
            move.model, move.listener = self.model, None
            plan.add(move)
        evolver = Evolver(plan, Constant(), ByRate())
        evolver.schedule.set_rates(self.rates)
        return evolver


def _order(evolver: Evolver, length: int) -> list[int]:
    """A stretch of the schedule. It starts at random, so that short walks leave no move out."""
    first = int(torch.randint(2**20, (), device="cpu"))
    return [evolver.schedule(first + i)[0] for i in range(length)]


class DelayedAcceptance(Surrogate):
    """Each chain walks up to `longest` steps. The emulator need only be right nearby."""

    automatic = True
    move: EmulatedWalk

    def __init__(self, plan: Plan, longest: int) -> None:
        super().__init__(EmulatedWalk(plan), plan.model.likelihood)  # until there is an emulator
        self.longest = longest

    @property
    def label(self) -> str:
        return type(self).__name__

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        """The moves inside are the run's own, which learn on the real likelihood."""

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        state, moved, accepted = super().step(state, active, tuning)
        # A walk that went nowhere counts as accepted, since it calls for a longer one.
        return Outcome(state, active, accepted | (active & ~moved))

    def tune(self, tried: Tensor, accepted: Tensor) -> bool:
        """Follow a block's counts, and say whether even the shortest walks are too long."""
        old = tried.new_tensor(self.move.tuned["length"], dtype=torch.float64)
        length = float(adapt_step_size(old, tried, accepted, _ACCEPTANCE, high=self.longest))
        self.move.tuned["length"] = max(length, _SHORTEST)
        return length < _SHORTEST


class EmulatorSwap(Mutation):
    """Each chain has auxiliary chains on the emulated posterior, and swaps states with one.

    This is a swap of parallel tempering. The auxiliary chains take `steps` steps, all in one batch,
    whether or not it is accepted. No two chains share any, so the chains stay independent.
    """

    traceable = False
    automatic = True
    seldom_accepted = True

    def __init__(self, walk: EmulatedWalk, steps: int) -> None:
        super().__init__()
        self.walk, self.steps = walk, steps

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        society, beta, emulated = state.society, state.beta.max(), self.walk.model
        others, evolver = self.auxiliary(society), self.walk.evolver()
        others = Society({name: others[name].resized(society[name].slots) for name in others})
        start = State.of(emulated, others, beta.expand(others.size))
        end = evolver.walk(start, start.cache["total"].isfinite(), _order(evolver, self.steps))
        each = others.size // society.size
        rows = each * torch.arange(society.size, device=society.device)
        rows = rows + (each * society.rand()).long()
        own = State.of(emulated, society, beta.expand(society.size))
        # There is no swap where the emulator is zero at either state.
        log_ratio = own.log_posterior - end.log_posterior[rows]
        log_ratio = log_ratio.where(log_ratio.isfinite(), -math.inf)
        offered = end.society.rows(rows)
        outcome = self.decide(state, Proposal(offered, log_ratio), active)
        self._keep(end.society, rows, society.where(outcome.accepted, offered))
        return outcome

    def _keep(self, others: Society, rows: Tensor, swapped: Society) -> None:
        """Store the auxiliary chains `others`, with `swapped` in their `rows` [C]."""
        self.tuned["auxiliary"] = {
            name: [
                others[name].values.index_copy(0, rows, swapped[name].values),
                others[name].alive.index_copy(0, rows, swapped[name].alive),
            ]
            for name in others
        }
        self.tuned["rows"] = swapped.size

    def auxiliary(self, society: Society) -> Society:
        """The auxiliary chains of `society`, each chain's in a row. At first they are copies."""
        if self.tuned.get("rows") != society.size:
            return society.repeat(max(1, _AUXILIARY_CHAINS // society.size))
        return Society({n: society[n].like(*x) for n, x in self.tuned["auxiliary"].items()})
