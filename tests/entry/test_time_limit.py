"""`run.total_seconds` is kept however costly a step is. Here the clock counts evaluations."""

import time

import numpy as np
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch.entry.ending import Ending
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.partitions.likelihood import FieldLikelihood
from samsara_torch.families.signals.model.formula import Formula

X, NOISE = np.arange(200.0), np.random.default_rng(0).normal(size=200)
LIMIT = 100


def charge(monkeypatch, owner, name):
    """Make each call of a method take one second, and nothing else take any time."""
    now, method = [0.0], getattr(owner, name)

    def slow(*arguments):
        found = method(*arguments)
        now[0] += 1
        return found

    monkeypatch.setattr(owner, name, slow)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize(
    "experiment, data, owner, name",
    [
        ("changes", (X, NOISE + 4 * (X > 80)), FieldLikelihood, "cached"),
        ("periods", (X, NOISE + 3 * np.sin(X)), Formula, "suits_c"),
        ("galaxy", NOISE, GaussianMixture, "weighted"),
    ],
)
def test_a_run_ends_with_draws_soon_after_its_limit(experiment, data, owner, name, monkeypatch):
    now, limit = charge(monkeypatch, owner, name), LIMIT * (1 + 3 * (owner is Formula))
    settings = {**QUICK, "device": "cpu", "chains": 4, "compile": False}
    shape = ["model.shape=steps"] * (owner is FieldLikelihood)
    ends, report = [], Ending.report
    monkeypatch.setattr(Ending, "report", lambda *x: (ends.append(now[0]), report(*x))[1])
    result = st.sample(experiment, *shape, data=data, total_seconds=limit, **settings)
    assert result.summary["stopped_by"] == "total_seconds" and result.draws
    assert not result.converged and limit <= ends[0] < 1.3 * limit


def test_a_run_whose_start_takes_all_the_time_still_has_draws(monkeypatch):
    charge(monkeypatch, Formula, "suits_c")
    settings = {**QUICK, "device": "cpu", "chains": 4}
    summary = st.sample("periods", data=(X, NOISE), total_seconds=1, **settings).summary
    assert (summary["warmup_events"], summary["generations"]) == (0, 1)
    assert summary["warmup"]["cut"] and not summary["converged"]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_block_that_time_cut_short_is_run_again_on_resuming(cores, monkeypatch, tmp_path):
    species = st.Species("a", {"x": (0, 1)}, st.PoissonCount(2))
    model = st.Model(species, st.IndependentLikelihood({"a": lambda x: -torch.square(x)}))
    settings = {**QUICK, "device": "cpu", "chains": 4, "cores": cores}
    settings["warmup"] = {"max_generations": 100}
    whole = st.sample(model, generations=200, **settings)
    settings |= {"output": tmp_path, "resume": True}
    st.sample(model, generations=100, **settings)
    with monkeypatch.context() as patch:
        charge(patch, st.IndependentLikelihood, "change")
        cut = st.sample(model, generations=200, total_seconds=50, **settings)
    assert 100 < cut.summary["generations"] < 200
    resumed = st.sample(model, generations=200, **settings)
    kept = cut.log_posterior.shape[1]
    np.testing.assert_array_equal(resumed.log_posterior[:, :kept], cut.log_posterior)
    np.testing.assert_array_equal(resumed.log_posterior[:, kept:], whole.log_posterior[:, kept:])
