"""A pool changes no draw, and a worker that dies loses none."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import joblib
import numpy as np
import pytest
from harness import QUICK, blobs, individuals

import samsara_torch as st
from samsara_torch.entry.interrupts import stop_requests
from samsara_torch.errors import ConfigError, ModelError

SHORT = {
    **QUICK,
    "chains": 5,
    "generations": 100,
    "target_ess": None,
    "call_seconds": 1e-3,
    "warmup": {"max_generations": 20, "search": False},
}
forking = pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")


def model(in_worker=lambda: None):
    """A closure, which plain pickle cannot send. It calls `in_worker` in any other process."""
    home = os.getpid()

    def function(society, t):
        if os.getpid() != home:
            in_worker()
        x = society["s"]["x"]
        if (x > 0.9).any():
            raise st.ForwardFailure
        return -np.sum((np.exp(-x[:, None] * t).sum(0) - society["globals"]["level"]) ** 2)

    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(2))
    likelihood = st.NumpyLikelihood(function, t=np.linspace(0, 1, 3))
    return st.Model(species, likelihood, globals={"level": (1, 2)})


@cache
def alone():
    return st.sample(model(), **SHORT)


def assert_as_alone(result):
    np.testing.assert_array_equal(individuals(result, "s"), individuals(alone(), "s"))
    np.testing.assert_array_equal(result.log_posterior, alone().log_posterior)


class OnlyMap:
    tasks = 0

    def map(self, function, tasks):
        self.tasks += len(tasks)
        return map(function, tasks)


def test_any_object_with_a_map_gives_the_same_draws_and_calls():
    pool = OnlyMap()
    result = st.sample(model(), pool=pool, **SHORT)
    assert_as_alone(result)
    assert pool.tasks > result.summary["calls"] == alone().summary["calls"]
    assert result.summary["failed_calls"] == alone().summary["failed_calls"] > 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: joblib.Parallel(2, prefer="threads"),
        pytest.param(lambda: multiprocessing.get_context("fork").Pool(2), marks=forking),
    ],
    ids=["threads", "joblib", "multiprocessing"],
)
def test_the_users_pool_gives_the_same_draws(make):
    with make() as pool:
        assert_as_alone(st.sample(model(), pool=pool, **SHORT))


def dying_after(calls):
    made = []

    def die():
        made.append(None)
        if len(made) > calls:
            os._exit(0)  # as Fortran's STOP does

    return die


def assert_a_death_loses_nothing(pool, folder):
    # However two workers share the calls, the busier dies after the first block and before the end.
    settings, calls = {**SHORT, "generations": 400}, round(1.2 * alone().summary["calls"])
    with pytest.raises(ModelError, match="A worker has died.*resume=true") as caught:
        st.sample(model(dying_after(calls)), pool=pool, output=folder, **settings)
    assert 0 < caught.value.result.summary["generations"] < 400
    resumed = st.sample(model(), output=folder, resume=True, **settings)
    whole = st.sample(model(), **settings)
    np.testing.assert_array_equal(individuals(resumed, "s"), individuals(whole, "s"))


@forking
def test_a_worker_that_is_forked_during_a_run_can_be_terminated():
    context = multiprocessing.get_context("fork")
    begun = context.Event()
    with stop_requests():
        worker = context.Process(target=lambda: (begun.set(), time.sleep(20)))
        worker.start()
    begun.wait()
    worker.terminate()
    worker.join()
    assert worker.exitcode == -signal.SIGTERM


@forking
def test_a_dead_worker_of_multiprocessing_does_not_hang_the_run(tmp_path):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert_a_death_loses_nothing(pool, tmp_path)


@pytest.mark.long
def test_our_own_workers_give_the_same_draws_until_one_dies_and_are_then_gone(tmp_path):
    before = set(multiprocessing.active_children())
    assert_a_death_loses_nothing(2, tmp_path)
    assert set(multiprocessing.active_children()) <= before


@forking
def test_an_exception_in_a_worker_names_its_point_and_line():
    class Unpicklable(Exception):
        pass

    def fail():
        raise Unpicklable("singular")

    with (
        multiprocessing.get_context("fork").Pool(2) as pool,
        pytest.raises(ModelError, match="singular.* at {'globals'") as caught,
    ):
        st.sample(model(fail), pool=pool, **SHORT)
    assert "in fail" in caught.value.__cause__.__notes__[0]


@forking
def test_a_function_that_cannot_be_sent_is_explained():
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(ModelError, match="cannot be sent to the workers.*threads"),
    ):
        st.sample(model(threading.Lock().locked), pool=pool, **SHORT)


@pytest.mark.parametrize("pool", [0, -1, 1.5, True, "many", object()])
def test_what_is_no_pool_is_refused(pool):
    with pytest.raises(ConfigError, match="pool=.* will not do"):
        st.sample(model(), pool=pool, **SHORT)


def test_a_pool_for_a_likelihood_in_torch_is_refused():
    with pytest.raises(ConfigError, match="pool would have no effect"):
        st.sample(blobs(), pool=2, **SHORT)
