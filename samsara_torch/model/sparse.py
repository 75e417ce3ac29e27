"""Skipping idle chains on the CPU, where looking at a mask costs nothing.

On any other device, and under compilation, nothing may depend on data. The same code then
computes every row and masks the result.
"""

import torch
from torch import Tensor


def can_skip(x: Tensor) -> bool:
    return x.device.type == "cpu" and not torch.compiler.is_compiling()


def needed(mask: Tensor) -> Tensor:
    """Indices that include every one where `mask` [B] holds. Never empty."""
    if not can_skip(mask):
        return torch.arange(mask.shape[0], device=mask.device)
    rows = mask.nonzero()[:, 0]
    return rows if len(rows) else rows.new_zeros(1)


def idle(mask: Tensor) -> bool:
    """True only if `mask` is false everywhere, so that the work it guards can be left out."""
    return can_skip(mask) and not bool(mask.any())
