"""Many births and deaths of faint signals in one event, each for the price of its template."""

from typing import Any

import torch

from samsara_torch.families.signals.compiled_sweep import CompiledSweep
from samsara_torch.families.signals.patch_source import Walker, walker
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Birth, WarmupSamples

_LOUDEST = 10.0
"""An SNR. Louder sources would never die, and are not offered to."""
_SHARE, _UNSTEADY = 0.8, 0.1
"""It gets this share of its rate where the count's variance is the second number, or more."""


class FaintTurnover(CompiledSweep):
    """Births from the species' own proposal, and deaths among its faint individuals, in C.

    It needs the CPU and a C compiler.

    Args:
        steps: How many births or deaths one event proposes.
        rate: How often it is tried, relative to the other moves.
    """

    birth: Birth | None = None
    supplants = (Birth,)

    def __init__(self, steps: int = 64, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.steps = steps

    def setup(self) -> None:
        super().setup()
        self.require_whole("steps", self.steps)
        self.require(not self.species.count.fixed, "its count is fixed")

    def meet(self, birth: Birth) -> None:
        self.birth = birth if birth.independent else None
        reason = "it needs a birth that ignores the society, such as birth=periodogram"
        self.require(self.automatic or birth.independent, reason)

    def build(self) -> Walker | None:
        return walker(self.model, self.chart, self.term, "faint_walk.c")

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        if self.birth and self.walker(state):
            population = state.society[self.species.name]
            faint = population.alive & (state.cache[f"power/{self.species.name}"] < _LOUDEST**2)
            spread = float(population.count.double().var(correction=0)) * bool(faint.any())
            self.tuned = {"need": min(1.0, spread / _UNSTEADY + 0.5 * self.tuned.get("need", 0))}

    def demand(self, share: float) -> float:
        return _SHARE * self.tuned.get("need", 0.0)

    def arguments(self, state: State) -> dict[str, Any]:
        society, birth = state.society, self.birth
        assert birth is not None
        many = society.without_individuals().repeat(self.steps)
        offered = birth.sample(many).unflatten(0, (society.size, -1))
        both = torch.cat([offered, self.members(society)], 1)
        ratio = self.species.prior.log_prob(both, society) - birth.log_prob(both, society)
        return {
            "newcomers": self.steps,
            "loudest": _LOUDEST**2,
            "offered": offered,
            "odds": ratio[:, : self.steps],
            "worth": ratio[:, self.steps :].contiguous(),
        }
