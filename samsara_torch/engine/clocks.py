"""Choosing the next event from the rates, and the weight of the state that it ends."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import exp_
from samsara_torch.proposals.base import categorical


@dataclass
class Tick:
    column: Tensor  # [C] which of the rates fired; -1 for none
    weight: Tensor  # [C]
    log_total: Tensor  # [C] log of the total rate
    memory: dict[str, Tensor]  # the clock's own state after the tick


def _race(log_rates: Tensor) -> tuple[Tensor, Tensor]:
    """The column [C] that fires among `log_rates` [C, R], and the log total rate [C]."""
    if log_rates.shape[1] == 1:
        return torch.zeros_like(log_rates[:, 0], dtype=torch.long), log_rates[:, 0]
    top = log_rates.amax(1, keepdim=True)
    cumulative = exp_(log_rates - top).cumsum_(1)
    column = categorical(cumulative, torch.rand_like(top))
    return column[:, 0], cumulative[:, -1].log() + top[:, 0]


class ByRate:
    """All species compete. A state's weight is its expected waiting time."""

    takes_turns = False

    def start(self, like: Tensor) -> dict[str, Tensor]:
        return {}

    def tick(self, log_rates: Tensor, lanes: Tensor, memory: dict[str, Tensor]) -> Tick:
        """`lanes` [R] numbers the species that each column of `log_rates` [C, R] belongs to."""
        column, log_total = _race(log_rates)
        return Tick(column, (-log_total).exp(), log_total, memory)


class InTurn(ByRate):
    """Each species in turn runs for a `span` of continuous time.

    Turns counted in events would be biased. Here waits are drawn, and a state's weight is the time
    that it was held, cut at the end of the span; the end of a span is a generation too.
    """

    takes_turns = True

    def __init__(self, species: int, span: float) -> None:
        self.species, self.span = species, span

    def start(self, like: Tensor) -> dict[str, Tensor]:
        return {"turn": torch.zeros_like(like).long(), "left": torch.full_like(like, self.span)}

    def tick(self, log_rates: Tensor, lanes: Tensor, memory: dict[str, Tensor]) -> Tick:
        turn, left = memory["turn"], memory["left"]
        column, log_total = _race(torch.where(lanes == turn[:, None], log_rates, -math.inf))
        wait = -torch.log1p(-torch.rand_like(left)) * (-log_total).exp()
        over = wait >= left
        memory = {
            "turn": (turn + over) % self.species,
            "left": torch.where(over, self.span, left - wait),
        }
        return Tick(torch.where(over, -1, column), wait.minimum(left), log_total, memory)
