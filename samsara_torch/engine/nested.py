"""Copying all the tensors in chains, in a record, or in a dict of them."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from samsara_torch.model.society import Population, Society

T = TypeVar("T")


def _parts(node: Any) -> dict[str, Any]:
    if isinstance(node, dict):
        return node
    return vars(node) if is_dataclass(node) or isinstance(node, Society | Population) else {}


def _tensors(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Tensor]]:
    if isinstance(node, Tensor):
        yield path, node
    for key, part in _parts(node).items():
        yield from _tensors(part, (*path, key))


def _mapped(node: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(node, Tensor):
        return change(node)
    twin = copy.copy(node)
    _parts(twin).update({key: _mapped(part, change) for key, part in _parts(node).items()})
    if isinstance(twin, Society):
        twin.device = next(iter(twin.populations.values())).values.device
    return twin


def cloned(node: T) -> T:
    """Chains, a record or any part of them, with each tensor in memory of its own."""
    return _mapped(node, lambda x: x.clone(memory_format=torch.contiguous_format))


def assign(target: T, source: T) -> None:
    """Copy every tensor of `source` into its counterpart in `target`."""
    old, new = dict(_tensors(target)), dict(_tensors(source))
    if {k: x.shape for k, x in old.items()} != {k: x.shape for k, x in new.items()}:
        raise RuntimeError("a step changes the layout of the likelihood's cache")
    # A source that lives in a target's memory must be saved before any target is written.
    written = {x.untyped_storage().data_ptr() for x in old.values()}
    changed = {
        key: x.clone() if x.untyped_storage().data_ptr() in written else x
        for key, x in new.items()
        if x is not old[key]
    }
    for key, x in changed.items():
        old[key].copy_(x)


def fetched(node: T) -> T:
    """`node` with its tensors on the CPU, for one wait on the device."""
    tensors = {id(x): x for _, x in _tensors(node) if not x.is_cpu}
    if not tensors:
        return node
    # The widest come first, so that each begins at a multiple of its own size.
    ordered = sorted(tensors.values(), key=lambda x: -x.element_size())
    flat = (x.flatten() for x in ordered)
    dense = (
        x if x.stride(0) == 1 else x.clone(memory_format=torch.contiguous_format) for x in flat
    )
    pieces = [x.view(torch.uint8) for x in dense]
    arrived = torch.cat(pieces).cpu().split([len(piece) for piece in pieces])
    pairs = zip(ordered, arrived, strict=True)
    found = {id(x): piece.view(x.dtype).view(x.shape) for x, piece in pairs}
    return _mapped(node, lambda x: found.get(id(x), x))
