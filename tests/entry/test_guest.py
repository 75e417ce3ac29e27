"""A run shares its process, its folder and its machine with others."""

import errno
import logging
import os
import pickle
import random
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import h5py
import matplotlib
import numpy as np
import pytest
import torch
from harness import QUICK, blobs, mixture
from signal_problems import bumps

import samsara_torch as st
from samsara_torch.entry import interrupts, run
from samsara_torch.errors import StorageError

SHORT = {**QUICK, "chains": 4, "generations": 100, "warmup": {"max_generations": 100}}


def plain(mean=1, likelihood=None, **extra):
    return st.Model(st.Species("a", {"x": (0, 1)}, st.PoissonCount(mean)), likelihood, **extra)


@pytest.mark.long
def test_runs_in_threads_each_give_the_draws_of_their_seed(tmp_path):
    def draws(job):
        model, seed = job
        # As an override, so that each thread calls Hydra and not the cache in conftest.py.
        output = f"output={tmp_path}/{threading.get_ident()}-{seed}"
        return st.sample(model(), output, seed=seed, **SHORT).log_posterior

    jobs = [(blobs, 1), (bumps, 2), (mixture, 3), (lambda: "analytic", 4)]
    with ThreadPoolExecutor(len(jobs)) as pool:
        together = list(pool.map(draws, jobs))
    for found, job in zip(together, jobs, strict=True):
        np.testing.assert_array_equal(found, draws(job))


def surroundings():
    loggers = logging.getLogger(), logging.getLogger("samsara_torch")
    return {
        "random": pickle.dumps(
            [torch.get_rng_state().numpy(), np.random.get_state(), random.getstate()]
        ),
        "torch": (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()),
        "validation": torch.distributions.Distribution._validate_args,
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "logging": [(x.level, x.propagate, list(x.handlers)) for x in loggers],
        "matplotlib": repr(dict.items(matplotlib.rcParams)),
        "numpy": (np.geterr(), np.get_printoptions()),
        "directory": Path.cwd(),
    }


@pytest.mark.parametrize("model, outputs", [(bumps, False), (lambda: "gmm", True)])
def test_a_run_leaves_the_process_as_it_was(model, outputs, tmp_path):
    before = surroundings()
    st.sample(model(), output=tmp_path, **{**SHORT, "report": outputs, "tensorboard": outputs})
    assert surroundings() == before


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return st.sample(plain(), output="run", **SHORT)


@pytest.mark.parametrize("mean", [1, 8], ids=["the same settings", "others"])
def test_a_result_never_shows_the_run_that_replaced_it(stored, mean):
    opened = st.load("run")
    st.sample(plain(mean), output="run", overwrite=True, **SHORT)
    for read in (lambda: stored.counts("a"), stored.thinned, lambda: opened.reconstructions):
        with pytest.raises(StorageError, match="overwritten"):
            read()


def test_a_result_follows_its_run_through_all_that_does_it_no_harm(stored, monkeypatch):
    counts = stored.counts("a")
    assert stored.folder == Path("run")
    st.sample(plain(), output="run", resume=True, **{**SHORT, "generations": 300})
    shutil.copy("run/run.h5", "copy")
    Path("copy").replace("run/run.h5")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    st.sample(plain(8), output="run", **SHORT)
    np.testing.assert_array_equal(stored.counts("a"), counts)
    assert stored.folder.samefile("../run")


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("name", ["run.h5", "checkpoint.h5", "samples/000000.h5"])
def test_a_run_that_is_open_in_h5py_loads(stored, name, mode):
    counts = stored.counts("a")
    with h5py.File(f"run/{name}", mode):
        np.testing.assert_array_equal(st.load("run").counts("a"), counts)


def test_a_file_that_cannot_be_opened_is_not_called_damaged(stored):
    refusal = PermissionError(errno.EACCES, "Permission denied")
    with mock.patch.object(Path, "open", side_effect=refusal), pytest.raises(StorageError) as error:
        st.load("run")
    assert "Permission denied" in str(error.value) and "damaged" not in str(error.value)


@pytest.mark.parametrize("call", ["fcntl.flock", "os.fsync"])
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_that_cannot_lock_or_flush(tmp_path, call, number):
    with mock.patch(call, side_effect=OSError(number, os.strerror(number))):
        st.sample(plain(), output=tmp_path, **SHORT)
    assert st.load(tmp_path).draws == 20


PHASES = {
    "search": ("samsara_torch.engine.mode_search.search", 1),
    "warm-up": ("samsara_torch.engine.round_log._monitored", 2),
    "sampling": ("samsara_torch.engine.sampler.Draws", 2),
    "inspection": ("samsara_torch.engine.sampler.rounding_problems", 1),
    "report": ("samsara_torch.entry.ending.derive", 1),
}


@pytest.mark.parametrize("phase", PHASES)
def test_sigterm_ends_a_phase_that_never_would_and_nothing_is_lost(phase, tmp_path, monkeypatch):
    settings = {**SHORT, "generations": 300}
    target, nth = PHASES[phase]
    module, name = target.rsplit(".", 1)
    original, calls = getattr(__import__(module, fromlist=[name]), name), []

    def endless(*arguments):
        calls.append(name)
        if len(calls) == nth:
            signal.raise_signal(signal.SIGTERM)
            for _ in range(6000):
                time.sleep(0.01)
            pytest.fail("The work was never given up.")
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(interrupts, "GRACE", 0.3)
        patch.setattr(target, endless)
        st.sample(blobs(), output=tmp_path, **settings)
    assert stop.value.code == 143 and (tmp_path / "summary.json").exists()
    if phase == "inspection":
        assert run._UNINSPECTED in st.load(tmp_path)._checkpoint["progress"]["doubts"]["problems"]
    resumed = st.sample(blobs(), output=tmp_path, resume=True, **settings)
    np.testing.assert_array_equal(resumed.weights, st.sample(blobs(), **settings).weights)
