"""What a step takes and gives back. Shapes: C chains, S slots."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from samsara_torch.model.society import Society
from samsara_torch.model.state import State


@dataclass
class Chains:
    """Everything that a step reads and writes."""

    state: State
    log_births: dict[str, Tensor]  # [C, S] log h of each individual, where h is independent
    clock: dict[str, Tensor]
    lag: Tensor  # [C] generations that each chain is ahead of this step; negative if stalled
    failed: Tensor  # [C] stopped on a NaN or +inf, in the society that gave it
    tally: Tensor  # [labels, 2] proposals made and accepted
    growing: dict[str, Tensor]  # [C] under constant rates, whether the next offer is a birth
    # In warm-up under constant rates: [C, S] `Removal.without_birth` of each individual as it was
    # when last offered death, or born; -inf if neither has happened in this block.
    offers: dict[str, Tensor] = field(default_factory=dict)

    def count(self, row: int, tried: Tensor, accepted: Tensor) -> None:
        """Add proposals to one row of the tally."""
        self.tally[row].add_(torch.stack([tried, accepted]).flatten(1).sum(1))


@dataclass
class Removal:
    """log(1 / A) for each individual of one species, in parts that broadcast to [C, S]."""

    removable: Tensor
    log_birth: Tensor
    other: Tensor  # prior, Jacobian, weight density and 1 / N
    likelihood: Tensor

    @classmethod
    def of(cls, removable: Tensor, without_birth: Tensor) -> "Removal":
        """One that is known only as the sum that warm-up needs."""
        nothing = without_birth.new_zeros(())
        return cls(removable, nothing, without_birth, nothing)

    def without_birth(self, beta: Tensor) -> Tensor:
        """log(1 / A) [C, S], less the log of the birth density."""
        return torch.addcmul(self.other, self.likelihood, beta[:, None])


@dataclass
class Record:
    """The state that a step left, with its weight."""

    active: Tensor  # [C] false where the chain sat this step out
    society: Society
    weight: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    removals: dict[str, Removal]

    def rows(self, index: Tensor) -> "Record":
        weight, prior, total = self.weight[index], self.log_prior[index], self.log_likelihood[index]
        return Record(self.active[index], self.society.rows(index), weight, prior, total, {})

    def log_removal(self, name: str) -> Tensor:
        """`Removal.without_birth` [C, S] at full power; -inf where it is not known."""
        nothing = torch.full_like(self.society[name].values[..., 0], -math.inf)
        if (parts := self.removals.get(name)) is None:
            return nothing
        return parts.without_birth(torch.ones_like(self.weight)).where(parts.removable, nothing)

    def over(self, old: "Record") -> "Record":
        """This record where it is active, and elsewhere `old`, which may have fewer slots."""
        padded = Society({n: old.society[n].resized(self.society[n].slots) for n in old.society})
        return Record(
            self.active | old.active,
            self.society.where(self.active, padded),
            torch.where(self.active, self.weight, old.weight),
            torch.where(self.active, self.log_prior, old.log_prior),
            torch.where(self.active, self.log_likelihood, old.log_likelihood),
            {},
        )


Step = Callable[[Chains, tuple[int, ...]], tuple[Chains, Record]]
