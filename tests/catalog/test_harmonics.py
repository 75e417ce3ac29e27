"""Tones at multiples of one frequency are one entry, and others are not."""

import math

import numpy as np
import pytest

from samsara_torch.catalog.harmonics import with_harmonics
from samsara_torch.catalog.sources import build_catalog


def folded(tones, rate=math.inf, error=2e-5):
    """`tones` are pairs of a frequency and an amplitude."""
    scatter = np.random.default_rng(0).normal(size=(300, len(tones), 2)) * [error, 0.01]
    names = "frequency", "amplitude"
    catalog = build_catalog(tones + scatter, np.ones(300), names, species="tone")
    found = with_harmonics(catalog, rate)
    return {round(s.median["frequency"], 3): s.median["harmonics"] for s in found}


@pytest.mark.parametrize(
    ("tones", "rate", "expected"),
    [
        ([(0.1, 3), (0.2, 2), (0.3, 1), (0.173, 1.5)], math.inf, {0.1: 2, 0.173: 0}),
        ([(0.1, 3), (0.3, 1), (0.5, 0.6)], math.inf, {0.1: 2}),  # a square wave
        ([(0.1, 1), (0.2, 3), (0.3, 0.8), (0.4, 2)], math.inf, {0.1: 3}),  # an eclipsing binary
        ([(0.1, 3), (0.201, 2)], math.inf, {0.1: 0, 0.201: 0}),
        ([(0.21, 3), (0.42, 2), (0.37, 1)], 1.0, {0.21: 2}),  # the third is aliased
        ([(0.21, 3), (0.42, 2), (0.37, 1)], math.inf, {0.21: 1, 0.37: 0}),
    ],
)
def test_harmonics_join_their_fundamental(tones, rate, expected):
    assert folded(np.array(tones, float), rate) == expected


def test_a_slow_tone_does_not_claim_what_any_multiple_of_it_would_match():
    assert len(folded(np.array([(0.002, 3), (0.016, 1)]), error=4e-4)) == 2
    assert (
        len(folded(np.array([(0.033, 1), (0.165, 1)]), error=3e-4)) == 2
    )  # no shape has only a fifth
