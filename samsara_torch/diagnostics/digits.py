"""Numbers as text, with the digits that their errors call for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_ERROR_DIGITS = 2
"""A value is shown down to this digit of its error."""
_MOST = 17
"""Digits that tell any two float64 apart."""
_LONGEST_WHOLE = 10
"""A whole part of up to this many digits, as a GPS time has, reads better than an exponent."""


def shown(value: float, error: float, least: int = 6) -> str:
    """`value` to at least `least` significant digits, and to more if its `error` is smaller."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    whole = math.floor(math.log10(abs(value))) + 1
    # With no error, 15 digits give back a decimal as it was written.
    needed = (
        whole - math.floor(math.log10(error)) - 1 + _ERROR_DIGITS if 0 < error < math.inf else 15
    )
    return f"{value:.{min(_MOST, max(least, needed, whole * (whole <= _LONGEST_WHOLE)))}g}"


def likeliest(probabilities: Mapping[Any, float], most: int = 4) -> str:
    """The values that have a percent or so of the probability, the `most` likely first."""
    ranked = sorted(probabilities.items(), key=lambda item: -item[1])
    texts = [f"{value} ({p:.0%})" for i, (value, p) in enumerate(ranked) if p >= 0.005 or not i]
    return " or ".join(texts[:most] + ["others"] * (len(texts) > most))


def as_date(value: float, scale: Sequence[float], error: float) -> str:
    """`value` on the `scale` of `Table.dates`, to the day if its `error` is no smaller."""
    moment = np.datetime64(round(scale[0] + scale[1] * value), "s")
    return str(moment.astype("M8[D]") if error * scale[1] > 43200 else moment).replace("T", " ")
