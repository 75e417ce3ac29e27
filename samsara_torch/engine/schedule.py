"""Which move runs at each generation. It is the same in all chains, so a step pays for one move."""

import math
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate

from samsara_torch.proposals.plan import Plan

_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples spread the moves over the generations more evenly than any other number's."""


class Schedule:
    """Gives each of the moves of `plan` a share of the generations in proportion to its rate.

    A lane is a group of moves that share one tick. There is one lane for all, or one for each
    species if they take turns. Without a table of death rates, the tick of a birth also offers
    the deaths, and so counts twice.
    """

    def __init__(self, plan: Plan, takes_turns: bool, tabled: bool) -> None:
        self.lane_of = {name: i * takes_turns for i, name in enumerate(plan.model.species)}
        self.lanes = [
            [i for i, move in enumerate(plan.moves) if self.lane_of[move.species.name] == lane]
            for lane in sorted(set(self.lane_of.values()))
        ]
        self._doubled = 0 if tabled else len(plan.births)  # the births come first
        self._like = next(iter(plan.model.species.values())).spread
        self.set_rates([move.rate for move in plan.moves])

    def set_rates(self, rates: Sequence[float]) -> None:
        """The rate of each move. It may change in warm-up only."""
        self.rates = list(rates)
        ticks = [rate * (1 + (i < self._doubled)) for i, rate in enumerate(rates)]
        self._ends = [list(accumulate(ticks[i] for i in lane)) for lane in self.lanes]
        self.log_ticks = self._like.new_tensor([ends[-1] for ends in self._ends]).log()

    def __call__(self, generation: int) -> tuple[int, ...]:
        """The index of the move that each lane runs at `generation`."""
        phase = generation * _GOLDEN % 1
        return tuple(
            lane[bisect(ends[:-1], phase * ends[-1])]
            for lane, ends in zip(self.lanes, self._ends, strict=True)
        )
