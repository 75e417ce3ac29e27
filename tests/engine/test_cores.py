"""Threads share out a run's work, and its draws do not depend on how many there are."""

import gc
import os
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest
import torch
from harness import QUICK, assert_same_draws, one_column
from signal_problems import lines, lines_in_summed_noise, waves

import samsara_torch as st
from samsara_torch.engine import defaults
from samsara_torch.entry.api import prepare
from samsara_torch.families.signals.analysis import fitting
from samsara_torch.native import routines, threads

SHORT = QUICK | {"device": "cpu", "chains": 10, "generations": 100, "target_ess": None}
SHORT["warmup"] = {"max_generations": 40, "searches": 1}


@pytest.fixture
def helpers(monkeypatch):
    """The threads that have worked. Even the smallest piece of work is shared out."""
    seen, together = set(), threads.together

    def watched(job, count):
        def noted(number):
            seen.add(threading.get_ident())
            job(number)

        together(noted, count)

    monkeypatch.setattr(threads, "together", watched)
    monkeypatch.setattr(routines, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(fitting, "_JACOBIAN_NUMBERS", 2**9)
    return seen


@pytest.mark.parametrize("problem", [waves, lines, lines_in_summed_noise, one_column])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(problem, helpers):
    alone = st.sample(problem(), cores=1, **SHORT)
    assert len(helpers) == 1
    assert_same_draws(st.sample(problem(), cores=3, **SHORT), alone)
    assert len(helpers) > 1 or os.cpu_count() == 1
    assert len(np.unique(alone.log_posterior.sum(1))) == SHORT["chains"]


@pytest.mark.long
def test_nor_do_long_data_depend_on_the_threads_that_torch_is_allowed():
    program = """import samsara_torch as st
settings = {"generations": 100, "warmup": {"max_generations": 100}, "device": "cpu"}
print(st.sample("sine_lorentzian", "model.injection.sines=4", **settings).log_posterior.sum().hex())
"""
    found = [
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"OMP_NUM_THREADS": count}
        )
        for count in "12"
    ]
    assert found[0] == found[1] and b"0x" in found[0]


def test_a_run_resumes_on_another_number_of_cores(tmp_path):
    st.sample(one_column(), cores=2, output=tmp_path, **SHORT)
    longer = SHORT | {"generations": 200, "cores": 1}
    resumed = st.sample(one_column(), output=tmp_path, resume=True, **longer)
    assert_same_draws(resumed, st.sample(one_column(), **longer))


def test_each_keeps_the_order_and_torchs_modes():
    def work(i):
        time.sleep(0.01)
        return i, torch.is_inference_mode_enabled(), torch.get_num_threads(), threads.cores()

    before = torch.get_num_threads()
    with threads.sharing(2), torch.inference_mode():
        assert threads.each(work, range(7)) == [(i, True, 1, 1) for i in range(7)]
    assert torch.get_num_threads() == before


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_on_any_thread_reaches_the_caller_and_ends_the_rest(failing):
    begun = []

    def work(i):
        begun.append(i)
        time.sleep(0.02)
        return 1 / (i - failing)

    with threads.sharing(2), pytest.raises(ZeroDivisionError):
        threads.each(work, range(50))
    assert len(begun) < 50


def test_the_work_is_done_where_no_thread_can_be_started(monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    threads._executor.cache_clear()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    items = [torch.tensor(-1), torch.tensor(-2)]
    with threads.sharing(4):
        assert threads.each(abs, items) == [1, 2]
    held, items = weakref.ref(items[0]), None
    gc.collect()
    assert held() is None, "a job is still queued"


@pytest.mark.parametrize("wanted, cores", [("auto", 4), ("all", 8), (3, 3)])
def test_a_run_takes_the_cores_that_it_is_allowed(wanted, cores, monkeypatch):
    job = prepare("analytic", (), {"device": "cpu", "cores": wanted})
    monkeypatch.setattr(defaults.joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    assert job.options().cores == cores


@pytest.mark.parametrize("target, chains", [(400, 8), (2000, 16), (None, 16)])
def test_long_data_get_no_more_chains_than_the_target_needs(target, chains):
    job = prepare("sine_lorentzian", (), {"device": "cpu", "target_ess": target})
    assert job.options().chains == chains
