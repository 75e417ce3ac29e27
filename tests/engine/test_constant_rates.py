"""The rule that needs no table of death rates is exact, and costs one evaluation per event."""

import numpy as np
import pytest
import torch
from harness import (
    QUICK,
    assert_exact,
    assert_rejected,
    blobs,
    coupled,
    hierarchy,
    make_sampler,
    mixture,
)
from signal_problems import bumps

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine.birth_death import BirthDeath
from samsara_torch.entry.api import prepare
from samsara_torch.entry.job import engine_options
from samsara_torch.model import skipping

WALK = moves.GaussianMutation(rate=0.5)
EXACT = {
    "defaults": (blobs, None, None, {}),
    "a birth that depends on the others": (blobs, moves.MitosisBirth(0.5), WALK, {}),
    "a joint prior": (hierarchy, None, WALK, {}),
    "weights": (mixture, moves.LearnedBirth(components=3), WALK, {}),
    "an incremental likelihood": (bumps, moves.PriorBirth(), moves.FisherMutation(), {}),
    "turns": (coupled, None, WALK, {"species_order": "turn"}),
    "a ladder": (blobs, None, WALK, {"temperatures": 2}),
}


@pytest.mark.long
@pytest.mark.parametrize(
    "name, beta", [*((name, 1.0) for name in EXACT), ("defaults", 0.0), ("weights", 0.0)]
)
def test_it_is_exact(name, beta):
    problem, birth, mutation, settings = EXACT[name]
    assert_exact(problem(), birth, mutation, rates="constant", beta=beta, **settings)


@pytest.mark.long
def test_it_is_exact_with_no_chain_skipped():
    with skipping.fixed_shapes():
        assert_exact(blobs(), None, WALK, rates="constant")


@pytest.mark.long
def test_births_kept_as_under_varying_rates_are_rejected(monkeypatch):
    """Births are accepted with min(1, A), though deaths come at b / N."""
    decide = BirthDeath._decide

    def keeps_the_labellings(self, chains, attempt, log_ratio):
        count = chains.state.society["blob"].count
        return decide(self, chains, attempt, log_ratio + attempt.born * count.log1p())

    monkeypatch.setattr(BirthDeath, "_decide", keeps_the_labellings)
    assert_rejected(blobs(), moves.PriorBirth(), WALK, rates="constant")


@pytest.mark.long
def test_turning_at_an_acceptance_is_rejected(monkeypatch):
    """The direction is kept at a refusal and turned at an acceptance, the wrong way round."""
    offer = BirthDeath.offer

    def turns_on_success(self, chains, active):
        offer(self, chains, active)
        chains.growing["blob"] = chains.growing["blob"] ^ active

    monkeypatch.setattr(BirthDeath, "offer", turns_on_success)
    assert_rejected(blobs(), moves.PriorBirth(), WALK, rates="constant")


def test_it_is_the_default_without_an_incremental_formula_and_a_choice_is_kept():
    def chosen(model, *overrides):
        job = prepare(model, overrides, QUICK)
        return engine_options(job.config, job.model).rates

    assert (chosen(blobs()), chosen(mixture(2))) == ("constant", "varying")
    assert chosen(blobs(), "rates=varying") == "varying"
    assert chosen(mixture(2), "rates=constant") == "constant"


def test_births_are_learned_where_individuals_come_and_go():
    """One individual is always at 0.8, and others pass through 0.2."""

    def log_likelihood(society):
        x = society["s"]["x"]
        kept, passing = (society["s"].sum(((x - at).abs() < 0.05).double()) for at in (0.8, 0.2))
        return -30 * (kept - 1).abs() - 30 * (society["s"].count - kept - passing)

    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(10)), log_likelihood)
    settings = {"chains": 32, "warmup_min": 500, "warmup_max": 500, "search": False}
    sampler = make_sampler(model, None, moves.PriorMutation(), rates="constant", **settings)
    while not sampler.warm:
        sampler.warm_up()
    torch.manual_seed(0)
    x = sampler.plan.births["s"].sample(sampler.society.repeat(50))
    assert ((x - 0.2).abs() < 0.1).double().mean() > 0.8
    weights = sampler.advance().draws.weights
    np.testing.assert_array_equal(weights, weights[0, 0])
