"""Copy models and moves to a device, whatever tensors and distributions they hold."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

from samsara_torch.inputs.captured import Placeable, moved

__all__ = ["Placeable", "mapped", "place"]

T = TypeVar("T")


def place(item: T, device: torch.device | str, dtype: torch.dtype | None = None) -> T:
    """Return a copy of `item` whose tensors are on `device`, the real ones as `dtype`.

    Tensors that users' functions and objects hold change their device alone.
    """
    devices = {torch.device(device).type}

    def tensor(x: torch.Tensor) -> torch.Tensor:
        devices.add(x.device.type)
        return x.detach().to(device, dtype if x.is_floating_point() else None)

    def module(x: torch.nn.Module) -> torch.nn.Module:
        devices.update(part.device.type for part in (*x.parameters(), *x.buffers()))
        return copy.deepcopy(x).to(dtype=dtype)

    placed = mapped(item, tensor, module)
    # An empty tensor tells which device a bare "cuda" means.
    return placed if devices == {"cpu"} else moved(placed, torch.empty(0, device=device).device)


def mapped(
    item: T,
    tensor: Callable[[torch.Tensor], torch.Tensor],
    module: Callable[[torch.nn.Module], torch.nn.Module] = lambda x: x,
) -> T:
    """A copy of `item`, with each tensor and module that it holds passed through a function."""
    copies: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) in copies:
            return copies[id(node)]
        if isinstance(node, torch.Tensor):
            return tensor(node)
        if isinstance(node, torch.nn.Module):
            return module(node)
        if type(node) is dict:
            return {key: visit(value) for key, value in node.items()}
        if type(node) in (list, tuple):
            return type(node)(visit(value) for value in node)
        if isinstance(node, _InverseTransform):
            return visit(node.inv).inv  # copying one would drop the transform that it inverts
        if isinstance(node, Placeable | Distribution | Transform | Constraint):
            twin = copies[id(node)] = copy.copy(node)
            vars(twin).update({key: visit(value) for key, value in vars(twin).items()})
            if isinstance(twin, Distribution):
                # Validation reads tensors on the host; supports are checked by mask instead.
                twin._validate_args = False
            return twin
        return node

    return visit(item)
