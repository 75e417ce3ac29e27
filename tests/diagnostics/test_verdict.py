"""What "converged" needs beyond chains that agree, and advice that helps when it is followed."""

import csv
import json
import math
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine import escalation
from samsara_torch.model import deadline
from samsara_torch.proposals import mode_jump

X = np.linspace(0, 1, 300)
NOISE = np.random.default_rng(0).normal(size=X.size)


def line(x, height, center):
    return height * (-0.5 * ((x - center) / 0.004) ** 2).exp()


def lines(data):
    species = st.Species("line", {"height": (8, 50), "center": (0, 1)}, st.PoissonCount(1))
    return st.Model(species, st.SignalLikelihood(X, data, {"line": line}, 1.0))


def wells(*weights):
    """Narrow wells at 1, 2, ..., with the given weights."""

    def term(x):
        parts = [math.log(w) - 0.5 * ((x - i) / 0.02) ** 2 for i, w in enumerate(weights, 1)]
        return torch.stack(parts).logsumexp(0)

    species = st.Species("s", {"x": (0, len(weights) + 1)}, st.FlatCount(1, 1))
    return st.Model(species, st.IndependentLikelihood({"s": term}))


def in_first(society):
    return society["s"].sum(society["s"]["x"] < 1.5).double()


def test_a_loud_residual_is_not_converged_though_the_chains_agree():
    model = lines(NOISE + 20 * np.exp(-0.5 * ((X - 0.7) / 0.004) ** 2))
    blind = moves.DistributionBirth({"height": (8, 50), "center": (0, 0.5)}, prior_share=1e-12)
    settings = {"chains": 8, "generations": 400, "mutation": "fisher", **QUICK}
    warmup = {"max_generations": 100, "search": False}
    result = st.sample(model, birth=blind, warmup=warmup, **settings)
    assert all(entry["constant"] for entry in result.summary["diagnostics"].values())
    (advice,) = [w for w in result.warnings if w.startswith("Not converged")]
    assert "loud line" in advice and "center=0.7" in advice.replace("0.69", "0.7")
    assert not result.converged and "warmup.search=true and mutation=auto" in advice
    followed = st.sample(model, warmup={"max_generations": 300}, target_ess=300, **QUICK)
    assert followed.converged and followed.count_posterior("line")[1] > 0.99


@pytest.mark.parametrize(
    "data, named",
    [
        (NOISE, None),
        (0.5 * NOISE, "times the noise's"),
        (np.where(np.arange(X.size) == 40, -9, NOISE), "a point at 9.0"),
        (np.convolve(NOISE, [0.7, 0.7], "same"), "correlation of 0."),
    ],
    ids=["right", "level", "outlier", "correlated"],
)
@pytest.mark.parametrize("family", ["signals", "partitions"])
def test_a_noise_model_that_does_not_fit_is_named(family, data, named):
    steps = st.Layers("step", {"x": (X[0], X[-1])}, {"y": st.Normal(0, 1e-3)}, st.PoissonCount(1))
    flat = st.Model(steps, st.FieldLikelihood(X, data, 1.0), globals=steps.ends)
    model = lines(data) if family == "signals" else flat
    result = st.sample(model, chains=4, generations=5, warmup={"max_generations": 0}, **QUICK)
    found = [w for w in result.warnings if "does not fit" in w]
    assert [named in w for w in found] == [True] * bool(named) and result.fits == (not named)


@pytest.mark.long
def test_a_mode_with_one_percent_of_the_weight_is_weighed():
    result = st.sample(wells(0.01, 0.69, 0.3), chains=64, **QUICK)
    share = result.estimate(in_first)
    assert result.converged and result.summary["warmup"]["modes"] == 3
    assert abs(share.mean - 0.01) < 4.5 * share.error < 0.01


def test_stuck_chains_are_told_what_helps_and_it_does():
    settings = {"chains": 32, "generations": 1500, "warmup": {"max_generations": 400}, **QUICK}
    stuck = st.sample(wells(1, 3), mutation=moves.GaussianMutation(0.02), **settings)
    assert "x of s" in stuck.warnings[0] and "mutation=auto" in stuck.warnings[0]
    assert "Run longer" not in stuck.warnings[0]
    share = (followed := st.sample(wells(1, 3), **settings)).estimate(in_first)
    assert followed.converged and abs(share.mean - 0.25) < 4.5 * share.error < 0.06


@pytest.mark.long
def test_modes_that_one_search_reached_are_searched_for_again():
    model = wells(*[1] * 24)
    settings = {"chains": 64, "generations": 1000, **QUICK}
    few = st.sample(model, warmup={"max_generations": 300, "searches": 1}, **settings)
    assert not few.converged and "warmup.searches" in few.warnings[0]
    followed = st.sample(model, warmup={"max_generations": 300, "searches": 8}, **settings)
    assert followed.converged and followed.summary["warmup"]["modes"] == 24


@pytest.mark.long
def test_chains_that_jumps_cannot_join_get_a_ladder_and_resume_with_it(monkeypatch, tmp_path):
    monkeypatch.setattr(mode_jump, "why_unsupported", lambda model: "this test is of the ladder")
    monkeypatch.setattr(escalation, "_PATIENCE", 500)

    def term(x, y):  # equal weights but for their widths, behind a barrier of some 15 nats
        wide, narrow = -(x**2 + y**2) / 0.02, -((x - 0.8) ** 2 + (y - 0.8) ** 2) / 0.002
        return torch.logaddexp(wide, narrow + math.log(10))

    species = st.Species("s", {"x": (-1, 2), "y": (-1, 2)}, st.FlatCount(1, 1))
    model = st.Model(species, st.IndependentLikelihood({"s": term}))
    settings = {"chains": 32, "target_ess": None, "warmup": {"max_generations": 2500}, **QUICK}
    plain = st.sample(model, generations=100, escalate=False, **settings)
    assert not plain.summary["warmup"]["escalated"]
    st.sample(model, generations=100, output=tmp_path, **settings)
    result = st.sample(model, generations=10_000, output=tmp_path, resume=True, **settings)
    assert result.summary["warmup"]["escalated"] and "ladder of 6" in str(result)
    share = result.estimate(lambda society: society["s"].sum(society["s"]["x"] < 0.6).double())
    assert result.converged and abs(share.mean - 0.5) < 4.5 * share.error < 0.1
    whole = st.sample(model, generations=200, **settings)
    np.testing.assert_array_equal(whole.log_posterior, result.log_posterior[:, :40])


def test_total_seconds_leaves_draws_and_a_marked_verdict(tmp_path, monkeypatch):
    """The clock gains 1/8 s at each look between blocks, whatever the machine's speed."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks) / 8)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: -math.inf))
    settings = {**QUICK, "report": True, "chains": 8, "output": tmp_path}
    settings["warmup"] = {"min_generations": 1000}
    result = st.sample(lines(NOISE + 20 * (X[90] == X)), total_seconds=5, **settings)
    monkeypatch.undo()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert result.draws and summary["stopped_by"] == "total_seconds" and summary["warmup"]["cut"]
    assert summary["warmup_events"] >= 200 * 8, "one block adapts, and one more settles"
    assert not summary["converged"] and str(result).startswith("NOT CONVERGED")
    with (tmp_path / "catalog.csv").open() as file:
        assert {row["converged"] for row in csv.DictReader(file)} == {"0"}
    for plot in (st.plots.count, st.plots.reconstruction, st.plots.corner):
        assert "NOT CONVERGED" in [text.get_text() for text in plot(result).texts]


@pytest.mark.parametrize("most", [1, 3])
def test_warm_up_is_short_where_a_filter_finds_the_rare_states(most):
    species = st.Species("line", {"height": (8, 50), "center": (0, 1)}, st.FlatCount(0, most))
    data = NOISE + line(torch.tensor(X), 30, 0.5).numpy()
    model = st.Model(species, st.SignalLikelihood(X, data, {"line": line}, 1.0))
    summary = st.sample(model, chains=32, **QUICK).summary
    assert summary["converged"] and summary["warmup_events"] < 20_000
