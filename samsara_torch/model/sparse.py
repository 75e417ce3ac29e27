"""Skipping idle chains on the CPU, where looking at a mask costs nothing.

On any other device, and under compilation, nothing may depend on data. The same code then
computes every row and masks the result.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from samsara_torch.model.society import Population, take

_skipping = True


@contextmanager
def fixed_shapes() -> Iterator[None]:
    """Make the CPU compute every row, as other devices do."""
    global _skipping
    before, _skipping = _skipping, False
    try:
        yield
    finally:
        _skipping = before


def can_skip(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and _skipping and x.device.type == "cpu"


def needed(mask: Tensor) -> Tensor:
    """Indices that include every one where `mask` [B] holds. Never empty."""
    if not can_skip(mask):
        return torch.arange(mask.shape[0], device=mask.device)
    rows = mask.nonzero()[:, 0]
    return rows if len(rows) else rows.new_zeros(1)


def idle(mask: Tensor) -> bool:
    """True only if `mask` is false everywhere, so that the work it guards can be left out."""
    return can_skip(mask) and not bool(mask.any())


def packed(population: Population, rows: Tensor | None = None) -> tuple[Population, Tensor]:
    """`rows` of a population without the slots that none needs, and the slots kept [R, K]."""
    values, alive = population.values, population.alive
    if rows is not None:
        values, alive = values.index_select(0, rows), alive.index_select(0, rows)
    if not can_skip(alive):
        return population.like(values, alive), torch.arange(
            alive.shape[1], device=alive.device
        ).expand_as(alive)
    slots = alive.argsort(dim=1, descending=True, stable=True)[:, : int(alive.sum(1).max())]
    return population.like(take(values, slots), take(alive, slots)), slots
