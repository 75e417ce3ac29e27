"""Runs say when they can be believed, and their summaries use the weights."""

import math

import numpy as np
import pytest
import torch
from harness import QUICK, coupled
from scipy import stats

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.errors import ConfigError


@pytest.fixture(scope="module")
def analytic():
    # Fixed births from the prior spread the weights widely, so ignoring them would show.
    settings = {"rates": "fixed_birth", "birth": "gaussian", "warmup": {"max_generations": 1500}}
    return st.sample("analytic", chains=128, generations=4000, target_ess=None, **settings, **QUICK)


def test_a_default_run_stops_once_converged_at_its_target():
    result = st.sample("analytic", chains=128, target_ess=12_000, **QUICK)
    assert result.converged and not result.warnings and result.summary["stopped_by"] == "target_ess"
    assert 12_000 <= result.summary["species"]["point"]["ess"] < 16_000


@pytest.mark.long
def test_the_papers_diagnostics_on_a_converged_run():
    result = st.sample(
        "analytic", rates="varying", chains=16, generations=8000, target_ess=None, **QUICK
    )
    tests = result.distance_tests("point", references=150)
    assert tests.psrf.shape == (150,) and tests.psrf.max() < 1.01
    assert 10 < result.correlation_length("point") < 400


@pytest.mark.long
def test_count_posterior_errors_and_bayes_factors(analytic):
    counts, weights = analytic.counts("point"), analytic.weights
    assert abs(counts.mean() - 5) > 0.1
    posterior, errors = analytic.count_posterior("point"), analytic.count_errors("point")
    for k in range(1, 10):
        assert posterior[k] == pytest.approx(weights[counts == k].sum() / weights.sum())
        assert abs(posterior[k] - stats.poisson.pmf(k, 4.9965)) < 4.5 * errors[k] < 0.04
    value, error = analytic.log_bayes_factor("point", 6, 3)
    assert abs(value - 3 * math.log(0.9993)) < 4.5 * error < 0.4
    with pytest.raises(ConfigError, match="both counts"):
        analytic.log_bayes_factor("point", 90, 3)


@pytest.mark.long
def test_functions_of_the_society(analytic):
    def total(society):
        return society["point"].sum(society["point"]["theta_1"])

    estimate, trace = analytic.estimate(total), analytic.trace(total)
    assert estimate.mean == pytest.approx(np.average(trace, weights=analytic.weights))
    assert abs(estimate.mean - 5 * (-3 * 8 - 1.5 * 4) / 18) < 4.5 * estimate.error
    found = analytic.bands(
        lambda society: society["point"].count[:, None] * torch.tensor([1, 2]), size=50_000
    )
    assert [found[key].tolist() for key in ("low_68", "median", "high_68")] == [
        [3, 6],
        [5, 10],
        [7, 14],
    ]
    assert analytic.quantiles("point", [0.2, 0.5]).tolist() == [3, 5]
    assert analytic.histogram("point", "theta_2", np.array([-8, 4]))[0] == pytest.approx(
        analytic.estimate("point").mean
    )
    acf = analytic.autocorrelation()
    assert acf[0] == pytest.approx(1) and acf[1] > 0.3 and abs(acf[300]) < 0.1


def test_a_run_cut_far_too_short_has_not_converged():
    for generations in (20, 300):
        result = st.sample(
            "analytic",
            birth="prior",
            chains=8,
            generations=generations,
            warmup={"max_generations": 0},
            **QUICK,
        )
        assert (
            not result.converged
            and "Not converged" in result.warnings[0]
            and "Run longer" in result.warnings[0]
        )


def test_the_time_limit_ends_a_run():
    result = st.sample(coupled(), max_seconds=1e-3, warmup={"max_generations": 0}, **QUICK)
    assert result.summary["stopped_by"] == "max_seconds" and not result.converged


@pytest.mark.parametrize("chains", [8, 512])
def test_chains_stuck_in_equal_modes_have_not_converged(chains):
    """The modes have the same count and log-posterior; only the parameter tells them apart."""
    species = st.Species("s", {"x": (-10, 10)}, st.FlatCount(1, 1))
    model = st.Model(species, st.IndependentLikelihood({"s": lambda x: -50 * (x.abs() - 5) ** 2}))
    settings = {"generations": 600, "thin": 1, "warmup": {"max_generations": 400}}
    result = st.sample(
        model, mutation=moves.GaussianMutation(0.2), chains=chains, **settings, **QUICK
    )
    assert (
        not result.converged
        and "x of s: R-hat" in result.warnings[0]
        and "tempering" in result.warnings[0]
    )


def test_tempering_joins_modes_and_gives_the_evidence():
    def two_modes(x):
        return torch.logaddexp(-50 * (x - 5) ** 2, math.log(3) - 50 * (x + 5) ** 2)

    model = st.Model(
        st.Species("s", {"x": (-10, 10)}, st.FlatCount(1, 1)),
        st.IndependentLikelihood({"s": two_modes}),
    )
    settings = {"generations": 2000, "target_ess": None, "warmup": {"max_generations": 2000}}
    result = st.sample(
        model, mutation=moves.GaussianMutation(), temperatures=8, chains=32, **settings, **QUICK
    )
    right, ladder = (
        result.estimate(lambda s: (s["s"]["x"] > 0).logical_and(s["s"].alive).sum(1)),
        result.summary["tempering"],
    )
    assert abs(right.mean - 0.25) < 4.5 * right.error < 0.08
    truth = math.log(4 * 0.1 * math.sqrt(2 * math.pi) / 20)
    assert abs(ladder["log_evidence"] - truth) < 4.5 * ladder["log_evidence_error"] < 0.2
    assert min(ladder["swap_rates"]) > 0.3


def test_warnings_about_drift_and_rejection():
    flat = st.Species("s", {"x": (0, 1)}, st.FlatCount())
    growing = st.Model(flat, st.IndependentLikelihood({"s": lambda x: 0.1 + 0 * x}))
    result = st.sample(growing, chains=64, generations=600, warmup={"max_generations": 0}, **QUICK)
    assert not result.converged and any(
        "drifts up" in w and "improper" in w for w in result.warnings
    )

    sharp = st.Model(flat, st.IndependentLikelihood({"s": lambda x: 9 - 1e16 * (x - 0.5) ** 2}))
    settings = {
        "birth": "prior",
        "mutation": "prior",
        "start": {"s": [{"x": 0.5}]},
        "warmup": {"max_generations": 0},
    }
    warnings = " ".join(st.sample(sharp, chains=64, generations=100, **settings, **QUICK).warnings)
    assert (
        "birth of s is almost never" in warnings
        and "PriorMutation of s is almost never" in warnings
    )


def test_only_chains_that_mix_briskly_get_a_short_warm_up():
    def length(step, **warmup):
        species = st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1))
        mutation, warmup = st.moves.GaussianMutation(step), {"search": False, **warmup}
        settings = {"chains": 64, "generations": 100, "target_ess": None, **QUICK}
        result = st.sample(st.Model(species), mutation=mutation, warmup=warmup, **settings)
        return result.summary["warmup_events"] // 64

    assert length(0.5) == 500
    assert length(0.5, min_generations=1000) >= 1000
    assert length(0.02) >= 1000  # the count and the likelihood agree at once, and x does not
