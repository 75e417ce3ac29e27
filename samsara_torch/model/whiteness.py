"""Whether residuals look like the model's noise. Shapes: B chains, C channels, n points."""

import math

import numpy as np
import torch
from torch import Tensor

CHAINS = 3
"""Chains whose residuals are inspected. A caution needs most of them to show the fault."""
_SURE = 5.0
"""Standard errors by which a residual must differ from the noise."""
_LEVELS = (0.8, 1.25)
"""A ratio of the residual's scatter to the noise's within this range changes no conclusion."""
_CORRELATED = 0.1
"""Nor does a smaller correlation between neighbours."""
_OUTLYING = 3.0
"""Standard deviations beyond sqrt(2 log n), the largest that n normal points should show."""
_OPENING = "The noise model does not fit the residual"


def cautions(white: Tensor, size: int, x: Tensor | None) -> list[str]:
    """What is wrong with `white` [B, C * n], if anything, and what helps.

    Its `size` entries that are in use should be independent standard normals, and the rest are
    zero. The places `x` [n], if there are any, tell which are neighbours.
    """
    level = float(white.square().sum(1).median()) / size
    if abs(level - 1) > _SURE * math.sqrt(2 / size) and not _LEVELS[0] < level**0.5 < _LEVELS[1]:
        return [
            f"{_OPENING}: its scatter is {level**0.5:.2g} times the noise's. Counts and errors "
            "rest on that. Give sigma an unknown level, with a prior that is wide enough."
        ]
    largest = float(white.abs().amax(1).min())
    if largest > math.sqrt(2 * math.log(size)) + _OUTLYING:
        return [
            f"{_OPENING}: it has a point at {largest:.1f} standard deviations, and some entries "
            "may be fitting such points. Leave outliers out, or for signals use Student's t."
        ]
    if x is None:
        return []
    # Points at one place may have been sorted by value, which is no correlation.
    mixed = torch.from_numpy(np.random.default_rng(0).permutation(len(x))).to(x.device)
    series = white.view(len(white), -1, len(x))[..., mixed[torch.argsort(x[mixed], stable=True)]]
    lagged = (series[..., 1:] * series[..., :-1]).sum((1, 2)) / series.square().sum((1, 2))
    correlation = float(lagged.median())
    if not abs(correlation) > max(_CORRELATED, _SURE / math.sqrt(size)):
        return []
    return [
        f"{_OPENING}: neighbouring points have a correlation of {correlation:.2f}. The errors are "
        "then wrong, and only entries far above the noise can be trusted. Remove the pattern "
        "from the data or add it to the model, or average the data in bins that are longer than it."
    ]
