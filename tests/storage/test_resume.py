"""A run that stops and resumes gives the draws of one that never stopped."""

import os
import signal

import numpy as np
import pytest
import torch
from harness import QUICK, assert_same_draws, blobs, coupled, mixture
from signal_problems import bumps_on_a_slope, lines, waves
from torch.distributions import Normal

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine.sampler import Sampler
from samsara_torch.errors import StorageError

SMALL = {
    **QUICK,
    "chains": 3,
    "generations": 200,
    "target_ess": None,
    "warmup": {"max_generations": 400},
}
CASES = {
    "general": (blobs, {"mutation": [moves.GaussianMutation(), moves.DifferentialEvolution()]}),
    "turns": (coupled, {"species_order": "turn", "rates": "fixed_birth", "dtype": "float32"}),
    "gibbs": (mixture, {}),
    "tempered signals": (waves, {"temperatures": 3}),
    "local signals": (lines, {}),
    "background": (bumps_on_a_slope, {}),
}


def signal_after_each_block(monkeypatch, number):
    for method in ("warm_up", "advance"):
        unpatched = getattr(Sampler, method)

        def then_signal(self, *arguments, original=unpatched):
            value = original(self, *arguments)
            os.kill(os.getpid(), number)
            return value

        monkeypatch.setattr(Sampler, method, then_signal)


@pytest.mark.parametrize("name", CASES)
def test_interrupted_after_every_block(name, tmp_path, monkeypatch):
    problem, settings = CASES[name]
    whole = st.sample(problem(), **SMALL, **settings)
    signal_after_each_block(monkeypatch, signal.SIGINT)
    stops = []
    while not stops or stops[-1].summary["stopped_by"] == "interrupt":
        stops.append(st.sample(problem(), output=tmp_path, resume=True, **SMALL, **settings))
    assert sum(stop.draws == 0 for stop in stops) >= 4 and len(stops) >= 6
    assert_same_draws(stops[-1], whole)


def test_sigterm_saves_and_exits(tmp_path, monkeypatch):
    signal_after_each_block(monkeypatch, signal.SIGTERM)
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit) as stop:
        st.sample(coupled(), output=tmp_path, **{**SMALL, "warmup": {"max_generations": 0}})
    assert stop.value.code == 143 and signal.getsignal(signal.SIGTERM) is handler
    assert st.load(tmp_path).draws == 20 and (tmp_path / "summary.json").exists()


def test_extending_a_run_cut_inside_a_block(tmp_path):
    for generations in (3, 4, 42, 100, 157, 200):
        result = st.sample(
            coupled(), output=tmp_path, resume=True, **{**SMALL, "generations": generations}
        )
        assert result.summary["events"] == 3 * generations and result.draws == -(-generations // 5)
    assert_same_draws(result, st.sample(coupled(), **SMALL))


@pytest.mark.long
def test_a_finished_run_resumes_to_no_work_or_to_a_higher_target(tmp_path, monkeypatch):
    settings = {**SMALL, "chains": 64, "generations": None}
    first = st.sample(coupled(), output=tmp_path, **{**settings, "target_ess": 500})
    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "advance", pytest.fail)
        again = st.sample(
            coupled(), output=tmp_path, resume=True, **{**settings, "target_ess": 500}
        )
    assert again.draws == first.draws and again.summary["stopped_by"] == "target_ess"
    settings["target_ess"] = 1.5 * first.summary["species"]["a"]["ess"]
    longer = st.sample(coupled(), output=tmp_path, resume=True, **settings)
    assert longer.draws > first.draws
    assert_same_draws(longer, st.sample(coupled(), **settings))


def small_model(mean=2.0, high=1.0, scale=1.0, data=(1.0, 2.0), power=2, name="x"):
    species = st.Species("s", {name: (0, high), "y": Normal(0.0, scale)}, st.PoissonCount(mean))

    def log_likelihood(society, data):
        return -((society["s"].sum(society["s"]["y"]) - data.sum()).abs() ** power)

    return st.Model(species, st.FunctionLikelihood(log_likelihood, data=data))


@pytest.mark.parametrize(
    "change, settings, named",
    [
        ({"mean": 3.0}, {}, "the count prior of 's'"),
        ({"high": 2.0}, {}, r"species.s.bounds\[0\]\[1\] was 1.0 and is now 2.0"),
        ({"scale": 2.0}, {}, "the prior of 's'"),
        ({"data": (1.0, 2.5)}, {}, "the data 'data'"),
        ({"power": 1}, {}, "the likelihood"),
        ({"name": "z"}, {}, "parameters"),
        ({}, {"seed": 1}, "seed was 0 and is now 1"),
        ({}, {"chains": 4}, "chains was 3"),
        ({}, {"birth": "prior"}, "LearnedBirth"),
        ({}, {"mutation": moves.GaussianMutation(0.1)}, "width was None"),
    ],
)
def test_resuming_something_else_is_refused(change, settings, named, tmp_path):
    base = {**SMALL, "generations": 10, "warmup": {"max_generations": 0}, "output": tmp_path}
    st.sample(small_model(), **base)
    with pytest.raises(StorageError, match=named):
        st.sample(small_model(**change), resume=True, **{**base, **settings})
    assert st.sample(small_model(), resume=True, **base).draws == 2


def test_seeds_decide_the_draws_and_leave_the_callers_generators_alone(tmp_path, monkeypatch):
    # Compiling, in an earlier test, turns this off for the whole process.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    torch.manual_seed(123)
    ours, numpys = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = st.sample(mixture(), output=tmp_path, **{**SMALL, "report": True, "tensorboard": True})
    assert torch.equal(torch.get_rng_state(), ours) and (np.random.get_state()[1] == numpys).all()
    assert torch.distributions.Distribution._validate_args
    torch.manual_seed(456)
    assert_same_draws(first, st.sample(mixture(), seed=0, **SMALL))
    assert not np.array_equal(
        first.log_posterior, st.sample(mixture(), seed=1, **SMALL).log_posterior
    )
