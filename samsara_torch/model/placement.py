"""Copy models and moves to a device, whatever tensors and distributions they hold."""

import copy
from typing import Any, TypeVar

import torch
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

from samsara_torch.model.captured import Placeable, moved

__all__ = ["Placeable", "place"]

T = TypeVar("T")


def place(item: T, device: torch.device | str, dtype: torch.dtype | None = None) -> T:
    """Return a copy of `item` whose tensors are on `device`, the real ones as `dtype`.

    Tensors that users' functions and objects hold change their device alone.
    """
    copies: dict[int, Any] = {}
    devices = {torch.device(device).type}

    def visit(node: Any) -> Any:
        if id(node) in copies:
            return copies[id(node)]
        if isinstance(node, torch.Tensor):
            devices.add(node.device.type)
            return node.detach().to(device, dtype if node.is_floating_point() else None)
        if isinstance(node, torch.nn.Module):
            devices.update(x.device.type for x in (*node.parameters(), *node.buffers()))
            return copy.deepcopy(node).to(dtype=dtype)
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

    placed = visit(item)
    # An empty tensor tells which device a bare "cuda" means.
    return placed if devices == {"cpu"} else moved(placed, torch.empty(0, device=device).device)
