"""A model seen as a curve through points. Shapes: B societies, n points."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from samsara_torch.model.society import Society


class Regression:
    """The data `y` [n] at `x` [n] are the sum of some `parts`, their group's offset, and noise."""

    x: np.ndarray
    y: np.ndarray
    parts: Sequence[str | None]
    """Species whose individuals add up, and None for all the rest."""
    groups: np.ndarray | None = None
    """Each point's label, if the points are in groups."""
    has_background = False
    """Whether the rest is a background beneath the species, and worth showing."""

    def part(self, society: Society, name: str | None, x: Tensor | None = None) -> Tensor:
        """One of `parts`, [B, n] or at other `x`, where it may raise a `ConfigError`."""
        raise NotImplementedError

    def total(self, society: Society, x: Tensor | None = None) -> Tensor:
        first, *others = (self.part(society, name, x) for name in self.parts)
        return sum(others, first)

    def offsets(self, society: Society) -> Tensor:
        """[B, n]"""
        return society.new_zeros(len(self.x))

    def sigma(self, society: Society) -> Tensor | None:
        """The scale [B, n] of the noise's independent part, if it has one."""
        return None

    def independent(self, society: Society) -> Tensor | None:
        """The conditional mean [B, n] of the noise's independent part, if it has another."""
        return None

    def scores(self, society: Society) -> Tensor | None:
        """The residual [B, n] as numbers that are standard normal if the model is right."""
        return None

    def outliers(self, society: Society) -> Tensor | None:
        """Above zero [B, n] at the points that each society takes for outliers, if any can be."""
        return None
