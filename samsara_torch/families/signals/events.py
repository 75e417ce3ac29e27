"""The forms in which the signal moves give back an event, on the contract's `step`."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from samsara_torch.model.likelihood import Cache
from samsara_torch.model.skipping import idle
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Outcome, Proposal


@dataclass
class Swept:
    values: Tensor  # [C, S, P]
    tried: Tensor  # [C, ...] adds up to the number of proposals
    accepted: Tensor  # the same, for those accepted
    cache: Cache | None = None  # the likelihood's, if the sweep kept it up to date
    society: Society | None = None  # in place of `values`, from a sweep that `reshapes`


class Sweep(Mutation):
    reshapes = False

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        raise NotImplementedError

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        name, old = self.species.name, state.society[self.species.name]
        active = active if self.reshapes else active & (old.count > 0)
        if idle(active):
            return Outcome(state, active, active)
        swept = self.sweep(state, active, tuning)
        society = swept.society or state.society.replace(name, old.like(swept.values, old.alive))
        state = self.updated(state, society, active, swept.cache)
        return Outcome(state, swept.tried, swept.accepted)


class Leapt(NamedTuple):
    society: Society
    log_ratio: Tensor
    known: Cache | None = None


class Leap(Mutation):
    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        raise NotImplementedError

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        society, log_ratio, _ = self.leap(state, tuning)
        return self.decide(state, Proposal(society, log_ratio), active)
