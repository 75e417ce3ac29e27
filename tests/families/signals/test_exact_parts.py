"""Noise that is not Gaussian, and backgrounds that are integrated out, through the harness."""

import pytest
from harness import assert_exact, assert_rejected
from signal_problems import (
    bumps_with_outliers,
    counted_bumps,
    outliers_on_a_slope,
    tones_on_a_trend,
)

from samsara_torch import moves

pytestmark = pytest.mark.long

BRIEF = {"generations": 400, "warmup_min": 200, "warmup_max": 200}


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("problem", [bumps_with_outliers, counted_bumps, tones_on_a_trend])
def test_every_move(problem, beta):
    every = [moves.FisherMutation(), moves.SplitMerge(), moves.BlockJump(), moves.FisherSweep()]
    mutations = {[*problem().species][-1]: every}
    assert_exact(problem(), moves.PriorBirth(rate=0.5), mutations, beta=beta, **BRIEF)


def on_the_surrogate(sweep):
    """Everything else is rare, so that it cannot hide a bias."""
    return moves.PriorBirth(rate=0.15), {"bump": sweep, "globals": moves.FisherMutation(rate=0.3)}


@pytest.mark.parametrize("problem", [outliers_on_a_slope, counted_bumps])
def test_a_gaussian_surrogate_for_another_law(problem):
    assert_exact(problem(), *on_the_surrogate(moves.FisherSweep()), generations=800)


def test_a_surrogate_that_is_taken_for_the_law_is_rejected():
    class Trusting(moves.FisherSweep):
        def propose(self, state):
            found = super().propose(state)
            gain = self.model.likelihood(found.edit) - state.cache["total"]
            change = self.species.log_prior(found.edit) - self.species.log_prior(state.society)
            found.log_ratio = found.log_ratio.where(found.log_ratio.isinf(), -gain - change)
            return found

    assert_rejected(outliers_on_a_slope(), *on_the_surrogate(Trusting()), generations=1000)
