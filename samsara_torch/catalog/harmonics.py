"""Tones at whole multiples of one frequency, as a single periodic source.

A tone is a harmonic if the odds favour that over its standing alone: the posterior density of
its offset from the multiple, against the density of unrelated tones (Dickey 1971).
"""

import math
from dataclasses import replace

import numpy as np

from samsara_torch.catalog.sources import Catalog, Source

_LIKELY = 0.5
"""The inclusion probability that a fundamental needs."""
_NEXT = 0.5
"""The prior odds that the next harmonic is present."""
_SKIPPED = 0.2
"""The factor on them for each order that is missing before it. Only symmetry hides a low one."""
_LONGEST_GAP = 8
"""Orders beyond the last harmonic that are tried."""
_E_FOLDS = 5.0
"""Unrelated tones are taken to spread evenly over this range of the frequency's logarithm."""
_SPAN_OF_90 = 3.29
"""The width of a normal distribution's 90% interval, in standard deviations."""


def _frequency(source: Source) -> tuple[float, float]:
    """Its median and variance."""
    (low, high), median = source.interval(0.9)["frequency"], source.median["frequency"]
    return median, max((high - low) / _SPAN_OF_90, 1e-12 * median) ** 2


def with_harmonics(catalog: Catalog, rate: float) -> Catalog:
    """`catalog` with each harmonic inside its fundamental, and a column that counts them.

    Its sources have a `frequency` and an `amplitude`. Data that are evenly sampled at a finite
    `rate` show high harmonics at their aliases.
    """
    order = sorted(catalog, key=lambda source: -source.median["amplitude"])
    left = {source: _frequency(source) for source in order}
    members: dict[Source, list[Source]] = {source: [] for source in order}
    tones = max(1.0, sum(source.probability for source in order))
    for rank, source in enumerate(order):
        if source not in left or source.probability < _LIKELY:
            continue
        (frequency, variance), last, k = left[source], 1, 2
        while k - last <= _LONGEST_GAP:
            signed = math.remainder(k * frequency, rate)
            # A louder tone can be a harmonic, as in an eclipsing binary, but not an aliased one.
            others = order[rank + 1 :] if signed != k * frequency else order
            others = [other for other in others if other in left and other is not source]
            means, variances = np.reshape([left[other] for other in others], (-1, 2)).T
            offsets, spread = means - abs(signed), variances + k**2 * variance
            density = np.exp(-(offsets**2) / (2 * spread)) / np.sqrt(2 * math.pi * spread)
            odds = _NEXT * _SKIPPED ** (k - last - 1) * density * means * _E_FOLDS / tones
            if len(odds) and odds[best := odds.argmax()] > 1:
                del left[others[best]]
                members[source] += [others[best], *members[others[best]]]
                share = k**2 * variance / spread[best]
                frequency += share * math.copysign(1, signed) * offsets[best] / k
                variance, last = variance * (1 - share), k
            k += 1
    names = (*catalog.parameters, "harmonics")
    sources = []
    for source in (source for source in catalog if source in left):
        present = [np.isin(source.draw_index, other.draw_index) for other in members[source]]
        draws = np.column_stack([source.draws, np.sum([0 * source.weights, *present], 0)])
        own = tuple(sorted(members[source], key=lambda other: other.median["frequency"]))
        sources.append(replace(source, draws=draws, parameters=names, harmonics=own))
    return replace(catalog, parameters=names, sources=tuple(sources))
