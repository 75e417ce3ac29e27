"""A mixture's points as users hold them, and what in them can defeat the defaults."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import DataError
from samsara_torch.inputs.arrays import read

_NAME = "The mixture's data"
_BULK = 0.9
"""The share of the points, nearest to the median, whose range is the yardstick for outliers."""
_FAR = 6.0
"""An outlier lies this many times as far out. For a normal that is ten standard deviations."""
_INFLATION = 2.0
"""Outliers set a scale if they multiply the standard deviation by this."""
FEWEST = 8
"""Fewer points have no bulk to stand out from."""
_MOST_COLUMNS = 200
"""A component then has 20,000 parameters, and the draws that measure its prior take a gigabyte."""
_LISTED = 5
"""Values that a warning spells out."""


def as_rows(data: Any) -> tuple[Tensor, Any]:
    """The points [n, ...] that are not masked, and their unit."""
    array = read(data, _NAME)
    if not array.values.ndim:
        raise DataError(f"{_NAME} need one row per point; got a single number.")
    within = tuple(range(1, array.values.ndim))
    gone, touched = array.masked.all(within), array.masked.any(within)
    if (touched & ~gone).any():
        raise DataError(
            f"Row {(touched & ~gone).argmax()} of the mixture's data is partly masked, and a point "
            "needs all its columns. Mask such rows whole, as numpy.ma.mask_rows does."
        )
    if gone.size and gone.all():
        raise DataError(f"{_NAME} are all masked. Unmask the points that are to be used.")
    return array.tensor(_NAME, ~array.masked)[torch.from_numpy(~gone)], array.unit


def as_points(data: Any) -> tuple[Tensor, Any]:
    """As `as_rows`, for real points [n, M]."""
    points, unit = as_rows(data)
    if points.ndim > 2 or points.is_complex():
        raise DataError(
            f"A mixture's data are real, with one row per point; got shape {tuple(points.shape)}."
        )
    if points.ndim == 2 and points.shape[1] > _MOST_COLUMNS:
        raise DataError(
            f"A Gaussian mixture takes up to {_MOST_COLUMNS} columns, and these points have shape "
            f"{tuple(points.shape)}. Transpose them if rows are variables, choose some with "
            "data.columns, or keep the first principal components."
        )
    return points[:, None] if points.ndim == 1 else points, unit


def listed(values: np.ndarray, digits: int = 12) -> str:
    """The most frequent of `values`, with how often each occurs."""
    distinct, times = np.unique(values, return_counts=True)
    order = np.argsort(-times, kind="stable")[:_LISTED]
    words = [
        f"{distinct[i]:.{digits}g}" + f" ({times[i]} times)" * int(times[i] > 1) for i in order
    ]
    return ", ".join(words) + f" and {len(distinct) - _LISTED} more" * (len(distinct) > _LISTED)


def outliers(column: np.ndarray) -> tuple[str, float] | None:
    """If a few values set the scale of `column` [n]: words for that, and the others' deviation."""
    if len(column) < FEWEST:
        return None
    far = far_out(column, column)
    # A sentinel can be too frequent to stand out from a bulk that includes it.
    for end in (column.min(), column.max()):
        same = column == end
        rest = column[~same]
        if same.sum() > 1 and len(np.unique(rest)) >= FEWEST and far_out(end, rest):
            far = same | far_out(column, rest)
    bulk = float(column[~far].std())
    if not 0 < _INFLATION * bulk < column.std():
        return None
    words = (
        f"{far.sum()} of its {len(column)} values, {listed(column[far])}, raise its standard "
        f"deviation from {bulk:.3g} to {column.std():.3g}"
    )
    return words, bulk


def far_out(values: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Marks on the `values` that lie far beyond most of `bulk`."""
    centre = np.median(bulk)
    return abs(values - centre) > _FAR * np.quantile(abs(bulk - centre), _BULK, method="lower")
