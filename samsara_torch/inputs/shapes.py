"""Broadcasting of shapes."""

from collections.abc import Sequence

import numpy as np
import torch


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """As `torch.broadcast_shapes`, whose first call spends half a second on importing SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))
