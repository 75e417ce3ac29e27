"""Skipping idle chains on the CPU, where looking at a mask costs nothing.

On any other device, nothing may depend on data. The same code then
computes every row and masks the result.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from samsara_torch.model.society import Population, take
from samsara_torch.native import cuda, routines

T = TypeVar("T")

_WORTH_GROUPING = 2**15
"""Numbers in a batch, from which `packed` saves more than its second pass costs."""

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
    return _skipping and x.device.type == "cpu"


def compiled(x: Tensor, owner: Hashable, make: Callable[[], T | None]) -> T | None:
    """The `owner`'s kernel, which `make` builds once, if that can serve tensors like `x`."""
    served = x.dtype == torch.float64 and (cuda.library() if x.is_cuda else x.is_cpu)
    return routines.once(owner, make) if served else None


def in_turn(x: Tensor) -> int:
    """The time that a kernel takes for the rows of `x`, in units of a CPU core's for one row."""
    return len(x) if x.is_cpu else cuda.SLOWER


def needed(mask: Tensor) -> Tensor:
    """Indices that include every one where `mask` [B] holds. Never empty."""
    if not can_skip(mask):
        return torch.arange(mask.shape[0], device=mask.device)
    rows = mask.nonzero()[:, 0]
    return rows if len(rows) else rows.new_zeros(1)


def idle(mask: Tensor) -> bool:
    """True only if `mask` is false everywhere, so that the work it guards can be left out."""
    return can_skip(mask) and not bool(mask.any())


def packed(
    population: Population, rows: Tensor, size: int
) -> Iterator[tuple[Tensor, Population, Tensor]]:
    """`rows` of a population in groups, each without the slots that none of its rows needs.

    Yields a group's rows [R], its population, and the slots kept [R, K]. An individual costs `size`
    numbers; if that makes it worth a second pass, the smaller populations go apart from the larger.
    """
    if not can_skip(rows):
        values, alive = (x.index_select(0, rows) for x in (population.values, population.alive))
        every = torch.arange(population.slots, device=rows.device)
        yield rows, population.like(values, alive), every.expand_as(alive)
        return
    count, groups = population.count.index_select(0, rows), [rows]
    if len(rows) * size >= _WORTH_GROUPING:
        small = count <= count.median()
        groups = [group for group in (rows[small], rows[~small]) if len(group)]
    for group in groups:
        values, alive = (x.index_select(0, group) for x in (population.values, population.alive))
        slots = alive.argsort(dim=1, descending=True, stable=True)[:, : int(alive.sum(1).max())]
        yield group, population.like(take(values, slots), take(alive, slots)), slots
