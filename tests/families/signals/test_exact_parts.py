"""Noise that is not Gaussian, and backgrounds that are integrated out, through the harness."""

import pytest
from harness import assert_exact, assert_rejected, known
from signal_problems import (
    EagerRedraw,
    bumps_with_outliers,
    counted_bumps,
    outliers_on_a_slope,
    tones_on_a_trend,
)

from samsara_torch import moves
from samsara_torch.families.signals import geometry

pytestmark = pytest.mark.long

BRIEF = {"generations": 400, "warmup_min": 200, "warmup_max": 200}


def every_move(name, *more):
    return {name: [moves.FisherMutation(), moves.SplitMerge(), moves.Refit(2, rate=0.3), *more]}


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("problem", [bumps_with_outliers, counted_bumps])
def test_noise_of_another_law(problem, beta):
    mutations = every_move("bump", EagerRedraw(rate=0.5))
    assert_exact(problem(), moves.BankBirth(), mutations, beta=beta, **BRIEF)


def on_the_stand_in(sweep):
    """Everything else is rare, so that it cannot hide a bias."""
    steps = {
        "bump": [sweep, moves.BirthPool(4)],
        "globals": moves.FisherMutation(rate=0.3),
    }
    return moves.PriorBirth(rate=0.05), steps


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("problem", [outliers_on_a_slope, counted_bumps])
def test_a_gaussian_stand_in_for_another_law(problem, beta):
    assert_exact(problem(), *on_the_stand_in(moves.JointSweep()), beta=beta)


def test_a_stand_in_that_is_taken_for_the_law_is_rejected():
    class Trusting(moves.JointSweep):
        def leap(self, state, tuning=None):
            found = super().leap(state, tuning)
            gain = self.model.likelihood(found.society) - state.cache["total"]
            change = self.species.log_prior(found.society) - self.species.log_prior(state.society)
            ratio = found.log_ratio.where(found.log_ratio.isinf(), -gain - change)
            return found._replace(log_ratio=ratio)

    assert_rejected(outliers_on_a_slope(), *on_the_stand_in(Trusting()))


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
def test_an_integrated_background(beta):
    mutations = every_move("tone", moves.FisherSweep())
    assert_exact(tones_on_a_trend(), moves.PeriodogramBirth(), mutations, beta=beta, **BRIEF)


def test_a_sweep_that_takes_outliers_for_gaussian_is_rejected(monkeypatch):
    known(bumps_with_outliers(), 1.0)
    monkeypatch.setattr(geometry, "needs_gaussian", lambda model: None)
    mutations = {"bump": moves.FisherSweep(rate=3)}
    assert_rejected(bumps_with_outliers(), moves.PriorBirth(rate=0.15), mutations, **BRIEF)
