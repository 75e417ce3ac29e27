"""Derivatives of templates that autograd cannot follow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from samsara_torch.model.placement import Placeable
from samsara_torch.model.species import Species

Templates = Callable[[Tensor], Tensor]
"""From individuals [B, K, P] to their whitened contributions [B, K, m]."""

_PROBES = 6
"""Individuals from the middle of the prior, at which the steps are sized."""
_CHANGE = 1e-3
"""Of a template, over one step: far above the rounding of float32 code, and still nearly linear."""
_FIRST, _LONGEST, _ROUNDS = 1e-4, 1e-3, 3
"""A step in widths of the prior, at first and at most, and the times that it is corrected."""
_EXITS = {"numpy", "__array__", "tolist", "item", "__float__"}


class Exits(TorchFunctionMode):
    """Notes whether any tensor's numbers are taken out of torch."""

    seen = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.seen = self.seen or getattr(function, "__name__", "") in _EXITS
        return function(*args, **(kwargs or {}))


def probes(species: Species) -> Tensor:
    """A few individuals [1, K, P], the same each time."""
    sobol = torch.quasirandom.SobolEngine(len(species.names), scramble=True, seed=0)
    offsets = 2 * sobol.draw(_PROBES, dtype=torch.float64) - 1
    return species.coordinates.inverse(species.centre + offsets * species.spread)[None]


class Differences(Placeable):
    """One-sided differences in the `columns` of a species, which stay inside its bounds."""

    def __init__(self, species: Species, columns: list[int]) -> None:
        self.logarithmic, self.high = species.coordinates.logarithmic, species.limits[1]
        self.columns = torch.tensor(columns, dtype=torch.long)
        self.axes = self.columns[:, None] == torch.arange(len(species.names))  # [D, P]
        self.spread, self.steps = species.spread, _FIRST * species.spread

    def around(self, values: Tensor) -> Tensor:
        """`values` [B, K, P], each followed by its D neighbours: [B, K, 1 + D, P]."""
        step = self.steps * values.where(self.logarithmic, 1)
        moved = (values + step).where(values + step < self.high, values - step)
        near = moved[:, :, None].where(self.axes, values[:, :, None])
        return torch.cat([values[:, :, None], near], 2)

    def changes(self, templates: Templates, values: Tensor) -> Tensor:
        """How much each step changes the templates of `values` [B, K, P], relatively: [B K, D]."""
        points = self.around(values)
        found = templates(points.flatten(1, 2)).flatten(0, 1).unflatten(0, (-1, points.shape[2]))
        return (found[:, 1:] - found[:, :1]).norm(dim=2) / found[:, :1].norm(dim=2)

    def calibrate(self, templates: Templates, values: Tensor) -> None:
        for _ in range(_ROUNDS):
            change = self.changes(templates, values).nanmedian(0).values
            factor = (_CHANGE / change).nan_to_num(1.0)
            steps = self.steps.index_copy(0, self.columns, self.steps[self.columns] * factor)
            self.steps = steps.minimum(_LONGEST * self.spread)

    def jacobian(self, points: Tensor, found: Tensor, failed: Tensor) -> Tensor:
        """[B, K, P, m], from the templates [B, K, 1 + D, m] at `points`, and which have failed."""
        steps = (points[:, :, 1:] - points[:, :, :1]).sum(3)
        scale = (1 / steps).masked_fill(failed[:, :, 1:] | failed[:, :, :1], 0)
        slopes = (found[:, :, 1:] - found[:, :, :1]).mul_(scale[..., None]).nan_to_num_(0, 0, 0)
        shape = (*points.shape[:2], points.shape[3], found.shape[3])
        return found.new_zeros(shape).index_copy_(2, self.columns, slopes)
