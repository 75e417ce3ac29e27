"""Chains that are shared among forked processes are exact, and survive whatever a fork does."""

import os
import signal
import time

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact, assert_rejected, blobs, coupled, hierarchy, individuals

import samsara_torch as st
from samsara_torch.engine import blocks, defaults
from samsara_torch.entry.api import prepare
from samsara_torch.errors import ConfigError, ModelError
from samsara_torch.parallel import forks

pytestmark = pytest.mark.skipif(not forks.CAN_FORK, reason="it needs fork")
SHORT = QUICK | {"device": "cpu", "chains": 7, "cores": 3, "generations": 200, "target_ess": None}
SHORT["warmup"] = {"max_generations": 300, "search": False}
ON_CPU = {"device": torch.device("cpu"), "cores": 2, "search": False}


def walkers(in_fork=lambda: None):
    """A count that outgrows its slots at once. It calls `in_fork` in any other process."""
    home = os.getpid()

    def function(society):
        if os.getpid() != home:
            in_fork()
        return -((society["s"].sum(society["s"]["x"]) - 8) ** 2)

    return st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(9)), function)


def run(model, **settings):
    return st.sample(model, call_seconds=1e-5, **SHORT | settings)


def assert_same(first, second):
    np.testing.assert_array_equal(individuals(first, "s"), individuals(second, "s"))
    np.testing.assert_array_equal(first.log_posterior, second.log_posterior)
    assert first.summary["moves"] == second.summary["moves"]


@pytest.mark.parametrize(
    "problem, settings",
    [
        (blobs, {}),
        pytest.param(hierarchy, {"beta": 0.0, "rates": "constant"}, marks=pytest.mark.long),
        pytest.param(coupled, {"species_order": "turn"}, marks=pytest.mark.long),
        pytest.param(
            blobs, {"temperatures": 3, "hottest": 0.1, "chains": 129}, marks=pytest.mark.long
        ),
    ],
)
def test_forked_chains_are_exact(problem, settings):
    assert_exact(problem(), generations=1500 if "rates" in settings else 500, **ON_CPU, **settings)


@pytest.mark.long
def test_ladders_that_are_joined_in_the_wrong_order_are_rejected(monkeypatch):
    joined = blocks._joined

    def careless(whole, parts):
        passage = joined(whole, parts)
        passage.orders = [order.roll(1, 1) for order in passage.orders]
        return passage

    monkeypatch.setattr(blocks, "_joined", careless)
    assert_rejected(blobs(), temperatures=3, hottest=0.1, chains=128, **ON_CPU)


def test_no_two_chains_share_random_numbers():
    traces = run(walkers(), chains=6, start={"s": [{"x": 0.5}]}).log_posterior
    assert len(np.unique(traces[:, -1])) == 6


@pytest.mark.parametrize("fault", ["none", "dies", "hangs", "no fork"])
def test_the_draws_do_not_depend_on_what_becomes_of_a_fork(fault, monkeypatch):
    settings = {"generations": 100, "temperatures": 2, "warmup": {"max_generations": 100}}
    settings["warmup"]["search"] = False
    with monkeypatch.context() as patch:
        patch.setattr(forks, "CAN_FORK", False)
        expected = run(walkers(), **settings)
    faults = {"dies": lambda: os.kill(os.getpid(), signal.SIGKILL), "hangs": lambda: time.sleep(99)}
    if fault == "hangs":
        monkeypatch.setattr(forks, "_PATIENCE", 0.1)
        monkeypatch.setattr(forks, "_LAG", 0)
    if fault == "no fork":
        monkeypatch.setattr(os, "fork", lambda: os.close(-1))
    found = run(walkers(faults.get(fault, lambda: None)), **settings)
    assert_same(found, expected)
    assert found.summary["calls"] == expected.summary["calls"]


@pytest.mark.parametrize("fault", ["none", "dies"])
def test_jobs_give_the_same_on_any_number_of_cores(fault):
    home = os.getpid()

    def job():
        time.sleep(0.02)
        if fault == "dies" and os.getpid() != home:
            os.kill(os.getpid(), signal.SIGKILL)
        return float(torch.rand(())), os.getpid()

    found = []
    for cores in (1, 3):
        torch.manual_seed(0)
        found.append(forks.run_jobs([job] * 7, cores))
    (expected, _), (numbers, places) = (zip(*x, strict=True) for x in found)
    assert numbers == expected and len(set(numbers)) == 7
    assert places[0] == home and len(set(places)) == (3 if fault == "none" else 1)
    assert forks.run_jobs([], 2) == []


def test_a_long_job_beside_a_short_one_is_waited_for(monkeypatch):
    def long():
        while time.process_time() < 1:  # a fork's clock starts at zero
            pass
        return os.getpid()

    monkeypatch.setattr(forks, "_PATIENCE", 0.3)
    monkeypatch.setattr(forks, "_LAG", 0)
    first, second = forks.run_jobs([os.getpid, long], 2)
    assert first == os.getpid() != second


def test_a_birth_keeps_what_it_learns_on_another_core():
    job = prepare(walkers(), (), SHORT | {"call_seconds": 1e-5})
    sampler = job.sampler(job.options())
    while not sampler.warm:
        sampler.warm_up()
    assert "mean" in sampler.plan.births["s"].tuned


def test_an_error_in_a_forked_worker_names_its_chain():
    def function(society):
        total = society["s"].sum(society["s"]["x"])
        return total.where((total < 3.5) | (society.size != 3), torch.nan)

    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(6)), function)
    with pytest.raises(ModelError, match="in chain [456] "):
        run(model, rates="varying", mutation="gaussian", birth="prior")


def test_a_run_resumes_on_as_many_cores_as_it_began_with(tmp_path):
    run(walkers(), generations=100, output=tmp_path)
    assert_same(run(walkers(), output=tmp_path, resume=True, cores="auto"), run(walkers()))


def test_the_report_is_whole(tmp_path):
    names = []
    for cores in (1, 2):
        settings = {"cores": cores, "report": True, "output": tmp_path / str(cores)}
        result = st.sample("gmm", **SHORT | settings | {"warmup": {"max_generations": 100}})
        names.append(sorted(path.name for path in (result.folder / "plots").iterdir()))
        curve = result.reconstructions["density"]
        assert np.diff(curve["x"])[0] * curve["mean"].sum() == pytest.approx(1, abs=0.02)
    assert names[0] == names[1]


class Nudge(st.moves.Metropolis):
    def candidate(self, theta, society):
        return theta, society.new_zeros()


@pytest.mark.parametrize(
    "name, settings, cores",
    [
        ("gmm", {}, 1),
        ("gmm", {"chains": 160}, 3),
        ("gmm", {"chains": 4096}, 4),
        ("gmm", {"chains": 4096, "mutation": Nudge()}, 1),
        ("gmm", {"chains": 4096, "compile": True}, 1),
        ("gmm", {"mutation": Nudge(), "cores": "all"}, 4),
        ("gmm", {"chains": 4, "cores": "all"}, 2),
        ("analytic", {}, 1),
        ("crowded", {}, 2),
    ],
)
def test_a_default_run_takes_the_cores_that_it_can_use(name, settings, cores, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(defaults.joblib, "cpu_count", lambda: 8)
    assert prepare(name, (), {"device": "cpu", **settings}).options().cores == cores


def test_cores_beside_a_pool_are_refused():
    model = st.Model(st.Species("s", {"x": (0, 1)}), st.NumpyLikelihood(lambda society: 0.0))
    with pytest.raises(ConfigError, match="cores=3 cannot use pool"):
        run(model, pool=2)
