"""Candidates for birth, drawn in bulk where their density ignores the society."""

import torch
from torch import Tensor

from samsara_torch.model.skipping import can_skip
from samsara_torch.model.society import Society
from samsara_torch.proposals.base import Birth

_BULK = 4096
"""The most newcomers drawn at a time. More would save no further fixed cost."""
_STEPS = 32
"""Nor are more drawn than all chains could use in this many steps, since each block starts anew."""


class Newcomers:
    """On the CPU, one call to an independent birth serves many steps, and none of it is wasted."""

    def __init__(self, birth: Birth) -> None:
        self.birth = birth
        self.forget()

    def forget(self) -> None:
        """Drop what is in stock, so that a block depends on the checkpointed state alone."""
        self._stock: tuple[Tensor, Tensor] | None = None
        self._used = 0

    def draw(self, society: Society, born: Tensor) -> tuple[Tensor, Tensor]:
        """Values [C, 1, P] and their log density [C, 1], to be read only where `born` [C]."""
        if self.birth.independent and can_skip(born):
            theta, log_birth = self._from_stock(society, born)
        else:
            theta, log_birth = self._fresh(society)
        if self.birth.species.simplex:
            theta = torch.cat([self.birth.sample_odds(society)[:, None, None], theta], 2)
        return theta, log_birth

    def _fresh(self, society: Society) -> tuple[Tensor, Tensor]:
        theta = self.birth.sample(society)[:, None]
        return theta, self.birth.log_prob(theta, society)

    def _from_stock(self, society: Society, born: Tensor) -> tuple[Tensor, Tensor]:
        index = born.cumsum(0)
        wanted = int(index[-1])
        if self._stock is None or self._used + wanted >= len(self._stock[0]):
            size = max(min(_STEPS * society.size, _BULK), society.size + 1)
            self._stock, self._used = self._fresh(society.rows(slice(1)).repeat(size)), 0
        index, self._used = index + self._used, self._used + wanted
        return self._stock[0].index_select(0, index), self._stock[1].index_select(0, index)
