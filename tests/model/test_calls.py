"""Calls to a plain function: none is wasted, all are counted, and a failure costs nothing."""

import time
from collections import Counter

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact, individuals

import samsara_torch as st
from samsara_torch.engine import cost
from samsara_torch.entry.api import prepare
from samsara_torch.entry.job import engine_options
from samsara_torch.errors import ModelError

SPECIES = st.Species("s", {"x": (0, 1)}, st.PoissonCount(2, maximum=5))
SHORT = {
    **QUICK,
    "chains": 4,
    "generations": 200,
    "target_ess": None,
    "warmup": {"max_generations": 100, "search": False},
}


def weighing(society):
    return -2 * (society["s"]["x"].sum() - 1) ** 2


def model_of(function, **settings):
    return st.Model(SPECIES, st.NumpyLikelihood(function), **settings)


@pytest.mark.parametrize("rates, barred", [("constant", 4), ("varying", 5)])
def test_no_call_is_repeated_or_outside_the_prior_and_all_are_reported(rates, barred):
    seen = Counter()

    def function(society):
        seen[tuple(society["s"]["x"])] += 1
        return weighing(society)

    def gap(society):
        return torch.where(society["s"].count == barred, -torch.inf, society.new_zeros())

    settings = {**SHORT, "rates": rates, "call_seconds": 0.1, "warmup": {"max_generations": 300}}
    summary = st.sample(model_of(function, log_prior=gap), **settings).summary
    assert max(seen.values()) == 1
    assert all(len(x) != barred and all(0 <= value <= 1 for value in x) for x in seen)
    assert summary["calls"] + summary["warmup_calls"] == len(seen) and summary["calls"] > 200


def test_a_torch_function_is_not_called_for_idle_chains():
    """Every step of this width leaves the prior."""
    rows = []

    def function(society):
        rows.append(society.size)
        return society.new_zeros()

    model = st.Model(st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1)), function)
    settings = {**SHORT, "device": "cpu", "mutation": st.moves.GaussianMutation(width=1e9)}
    summary = st.sample(model, **settings).summary
    assert summary["calls"] == 2 * 4  # at the start of each block
    assert summary["calls"] + summary["warmup_calls"] == sum(rows)


@pytest.mark.long
def test_120_individuals_cost_under_1_2_calls_per_event():
    made = []

    def function(society):
        made.append(None)
        return -0.5 * (society["s"]["x"].sum() - 60) ** 2 / 25

    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(120))
    model = st.Model(species, st.NumpyLikelihood(function))
    result = st.sample(model, generations=300, warmup={"max_generations": 2000}, **QUICK)
    summary = result.summary
    assert abs(result.estimate("s").mean - 120) < 10
    assert summary["calls"] < 1.2 * summary["events"]
    assert len(made) < 1.2 * (summary["events"] + summary["warmup_events"])


def test_dear_calls_get_fewer_chains_and_a_resumed_run_keeps_its_class(tmp_path, monkeypatch):
    def slow(society):
        time.sleep(1e-3)
        return 0.0

    job = prepare(model_of(slow), (), QUICK)
    assert engine_options(job.config, job.model).chains <= 16

    settings = {**SHORT, "chains": "auto"}
    whole = st.sample(model_of(weighing), **settings, call_seconds=1e-3)
    monkeypatch.setattr(cost, "_timed", lambda model: 3e-3)
    st.sample(model_of(weighing), **{**settings, "generations": 100}, output=tmp_path)
    monkeypatch.setattr(cost, "_timed", lambda model: 3e-5)
    resumed = st.sample(model_of(weighing), **settings, output=tmp_path, resume=True)
    assert (resumed.summary["chains"], resumed.summary["call_seconds"]) == (16, 1e-3)
    np.testing.assert_array_equal(individuals(resumed, "s"), individuals(whole, "s"))


def test_the_search_shrinks_as_calls_get_dearer():
    settings = {**SHORT, "chains": 8, "generations": 1, "warmup": {"max_generations": 1}}
    costly, costlier = (
        st.sample(model_of(weighing), call_seconds=seconds, **settings).summary["warmup_calls"]
        for seconds in (1e-3, 0.1)
    )
    assert costlier < costly / 2


def test_a_cost_near_a_border_is_pointed_out(monkeypatch, caplog):
    monkeypatch.setattr(cost, "_timed", lambda model: 2.2e-4)
    assert cost.call_seconds(model_of(weighing), torch.device("cpu")) == 1e-3
    assert "call_seconds=0.001" in caplog.text


def failing(society):
    if (society["s"]["x"] > 0.8).any():
        raise st.ForwardFailure
    return weighing(society)


def failing_in_torch(society):
    x = society["s"]["x"]
    if (society["s"].alive & (x > 0.8)).any():
        raise st.ForwardFailure
    return -2 * (society["s"].sum(x) - 1) ** 2


@pytest.mark.parametrize("kind, function", [("Numpy", failing), ("Function", failing_in_torch)])
def test_a_point_where_the_forward_model_fails_has_zero_likelihood(kind, function):
    likelihood = getattr(st, f"{kind}Likelihood")(function)
    result = st.sample(st.Model(SPECIES, likelihood), **{**SHORT, "device": "cpu"})
    zero = model_of(lambda s: -np.inf if (s["s"]["x"] > 0.8).any() else weighing(s))
    expected = st.sample(zero, **{**SHORT, "device": "cpu"})
    np.testing.assert_allclose(individuals(result, "s"), individuals(expected, "s"))
    assert result.summary["failed_calls"] > 10 and np.nanmax(individuals(result, "s")) <= 0.8


@pytest.mark.long
def test_a_failing_forward_model_is_sampled_exactly():
    assert_exact(model_of(failing), None, st.moves.GaussianMutation(), rates="constant")


def test_another_exception_names_its_point_and_the_mended_run_goes_on(tmp_path):
    whole, points = st.sample(model_of(weighing), **SHORT), []
    unlucky = whole.summary["warmup_calls"] + 3 * whole.summary["calls"] // 4

    def once(society):
        points.append(society["s"]["x"].tolist())
        if len(points) == unlucky:  # so asking again would not find it
            raise OSError("no scratch space")
        return weighing(society)

    with pytest.raises(ModelError, match=r"OSError\('no scratch space'\) in chain \d at") as caught:
        st.sample(model_of(once), output=tmp_path, **SHORT)
    assert [one["x"] for one in caught.value.point["s"]] == points[-1]
    assert isinstance(caught.value.__cause__, OSError) and caught.value.result.draws
    resumed = st.sample(model_of(weighing), output=tmp_path, resume=True, **SHORT)
    np.testing.assert_array_equal(individuals(resumed, "s"), individuals(whole, "s"))


def test_a_model_that_failed_at_the_stored_probes_can_be_mended(tmp_path):
    def mended(society):
        return -np.square(society["s"]["x"]).sum()

    def broken(society):
        return mended(society) if len(society["s"]["x"]) < 2 else 1 / 0

    with pytest.raises(ModelError, match="ZeroDivisionError"):
        st.sample(model_of(broken), output=tmp_path, **SHORT)
    assert st.sample(model_of(mended), output=tmp_path, resume=True, **SHORT).draws
