"""The moves that run in C alone, through the harness."""

from functools import cache

import numpy as np
import pytest
from harness import IN_C, QUICK, assert_exact, assert_rejected, measure, miswrite
from signal_problems import NOISE, X, bump, bumps, orbits, waves

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.families.signals import band_turnover, bands, faint_turnover, patch_source

pytestmark = pytest.mark.long
both_targets = pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
BRIEF = {"generations": 250, "warmup_min": 200, "warmup_max": 200, **IN_C}
RARE = moves.PriorBirth(rate=0.15)
"""So that ordinary births cannot hide a bias."""


class Inattentive(moves.BandTurnover):
    """Warm-up gives such doubtful sources all the attention that there is."""

    def adapt(self, samples, state):
        super().adapt(samples, state)
        if self.tuned:
            self.tuned["attention"] = 0.3 + 0 * self.tuned["attention"]


@pytest.fixture(autouse=True)
def faint_sources_count_as_lasting(monkeypatch):
    monkeypatch.setattr(bands, "_LASTING", 0.1)


@pytest.fixture
def poor_bases(monkeypatch):
    basis = bands.basis

    def halved(*arguments):
        found = basis(*arguments)
        found.series[1::2], found.map[:, 1::2] = 0, 0
        return found._replace(map=1.5 * found.map)

    monkeypatch.setattr(bands, "basis", halved)


@both_targets
@pytest.mark.parametrize("problem", [bumps, waves, orbits])
def test_bands(problem, beta):
    assert_exact(problem(), RARE, Inattentive(2, 10), beta=beta, **BRIEF)


def test_narrow_bands_that_sources_enter_and_leave(monkeypatch):
    monkeypatch.setattr(bands, "lasting", lambda x, _: [(0, 1), (1, 3), (2, 3), (2, 6)])
    assert_exact(waves(), RARE, Inattentive(1, 10), temperatures=2, chains=128, **BRIEF)


def test_a_poor_basis_costs_only_time(poor_bases, monkeypatch):
    """And it is rejected without the test against the real templates."""
    assert_exact(bumps(), RARE, moves.BandTurnover(2, 5), **BRIEF)
    miswrite(monkeypatch, patch_source, "&group) - supposed)", "&group) * 0)")
    assert_rejected(bumps(), RARE, moves.BandTurnover(2, 5), **BRIEF)


def test_so_does_a_basis_that_sees_nothing(monkeypatch):
    monkeypatch.setattr(bands, "basis", lambda model, chart, term, *_: bands.blind(term))
    assert_exact(bumps(), RARE, moves.BandTurnover(2, 5), **BRIEF)


def test_neglect_that_is_left_out_of_the_target_is_rejected(monkeypatch):
    miswrite(monkeypatch, patch_source, "+= fast_log(attention)", "+= 0")
    assert_rejected(bumps(), RARE, Inattentive(2, 10), **BRIEF)


@cache
def loud_bumps():
    data = 9 * np.exp(-0.5 * ((X - 0.35) / 0.15) ** 2) + 7 * np.exp(-0.5 * ((X - 0.7) / 0.15) ** 2)
    priors = {"amplitude": (1, 12), "center": (0, 1), "width": (0.1, 0.3)}
    species = st.Species("bump", priors, st.PoissonCount(1.5, 1, 4))
    return st.Model(species, st.SignalLikelihood(X, data + NOISE[0], {"bump": bump}, sigma=1.0))


def test_a_loud_blend_agrees_with_other_moves(monkeypatch):
    """Too loud for weighted draws. It is rejected if the way back takes fewer of Newton's steps."""
    others = [moves.FisherSweep(), moves.SplitMerge()]
    lengths = {"generations": 2000, "warmup_min": 1000, "warmup_max": 1000}
    expected = measure(loud_bumps(), moves.PriorBirth(), others, **lengths)[1]
    problem = loud_bumps(), moves.PriorBirth(rate=0.5), moves.BandTurnover(1, 30)
    assert_exact(*problem, expected=expected, **BRIEF)
    miswrite(monkeypatch, patch_source, "&back, free, passes", "&back, free, 1")
    monkeypatch.setitem(patch_source._CONSTANTS, "CAREFUL", 1.0)
    assert_rejected(*problem, expected=expected, **BRIEF)


@cache
def pressed_bump():
    """Its best amplitude is four of its errors above the prior's range."""
    shape = np.exp(-0.5 * ((X - 0.5) / 0.2) ** 2)
    top = 5 - 4 / np.linalg.norm(shape)
    priors = {"amplitude": (0.5, top), "center": (0, 1), "width": (0.19, 0.21)}
    species = st.Species("bump", priors, st.PoissonCount(0.01, 1, 1))
    return st.Model(species, st.SignalLikelihood(X, 5 * shape, {"bump": bump}, sigma=1.0))


def test_an_amplitude_at_its_bound_is_exact(monkeypatch):
    """It is rejected if the gentle steps shrink the noise that they should keep."""
    lengths = {"generations": 2000, "warmup_min": 1000, "warmup_max": 1000}
    expected = measure(pressed_bump(), None, moves.FisherMutation(), **lengths)[1]
    problem = pressed_bump(), None, moves.BandTurnover(1, 30)
    assert_exact(*problem, expected=expected, **BRIEF)
    miswrite(monkeypatch, patch_source, "sqrt(1 - fresh * fresh)", "1 - fresh / 4")
    assert_rejected(*problem, expected=expected, **BRIEF)


def test_an_amplitude_at_its_bound_still_moves(monkeypatch):
    def accepted():
        settings = QUICK | {"device": "cpu", "generations": 100, "warmup": {"max_generations": 100}}
        result = st.sample(pressed_bump(), mutation=moves.BandTurnover(1, 30), **settings)
        return result.summary["moves"][0]["accepted"]

    gently = accepted()
    monkeypatch.setattr(band_turnover, "_GENTLE", 0)
    assert gently > 20 * accepted() + 100


FAINT = moves.LearnedBirth(rate=0.1), [moves.FaintTurnover(8), moves.FisherMutation(rate=0.3)]


@both_targets
@pytest.mark.parametrize("problem", [bumps, waves])
def test_faint_turnover(problem, beta):
    assert_exact(problem(), *FAINT, beta=beta, **BRIEF)


def test_faint_turnover_among_louder_sources(monkeypatch):
    """And it is rejected if it counts those too."""
    monkeypatch.setattr(faint_turnover, "_LOUDEST", 1.7)
    assert_exact(bumps(), *FAINT, **BRIEF | {"generations": 400})
    miswrite(monkeypatch, patch_source, "fast_log(few + born)", "fast_log(count + born)")
    assert_rejected(bumps(), *FAINT, **BRIEF | {"generations": 400})
