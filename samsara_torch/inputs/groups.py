"""Labels that sort points into groups, such as instruments."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import DataError

_MOST = 100
"""Groups. Each brings a parameter, and more would leave little for any source to explain."""


def grouping(
    stem: str, groups: ArrayLike | None, size: int
) -> tuple[np.ndarray | None, list[str], Tensor]:
    """Each point's label, a parameter's name for each group, and its members [n, groups]."""
    if groups is None:
        return None, [stem], torch.ones((size, 1), dtype=torch.float64)
    given = np.asarray(groups)
    labels = np.array(
        [f"{x:.15g}" if isinstance(x, float) else str(x) for x in given.ravel().tolist()]
    )
    distinct, index = np.unique(labels, return_inverse=True)
    if given.ndim != 1 or not 0 < len(distinct) <= _MOST:
        raise DataError(
            f"groups needs one label for each point, and at most {_MOST} distinct ones. It has the "
            f"shape {given.shape}, with {len(distinct)}."
        )
    members = torch.eye(len(distinct), dtype=torch.float64)[torch.from_numpy(index)]
    return labels, [f"{stem}_{label}" for label in distinct], members
