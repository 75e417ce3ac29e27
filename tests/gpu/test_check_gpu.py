"""scripts/check_gpu.py claims only what was seen on a GPU."""

import math
import sys
import time
from contextlib import nullcontext
from types import SimpleNamespace

import check_gpu
import pytest
import torch
from check_gpu import Outcome, verdict
from device_log import DeviceLog
from harness import blobs, make_sampler

no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")


def outcome(result, devices, status=0):
    return Outcome("x", status, [{"test": "t", "outcome": result, "devices": devices, "error": ""}])


@no_gpu
def test_without_a_gpu_it_refuses(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["check_gpu.py", "--quick"])
    with pytest.raises(SystemExit, match="no GPU"):
        check_gpu.main()


@no_gpu
@pytest.mark.long
def test_nor_can_its_tests_pass():
    found = check_gpu.check("basics", "cuda", math.inf)
    assert "torch sees no GPU" in str(found) and not verdict([found], "the GPU")[0]


def test_only_tests_that_sampled_on_the_gpu_count():
    good = outcome("passed", ["cuda"])
    assert verdict([good, Outcome("not reached")], "it")[0]
    for other in (outcome("passed", ["cpu"]), outcome("passed", []), outcome("skipped", ["cuda"])):
        assert verdict([other], "it") == (False, "FAILED: no test sampled on it.")
    assert not verdict([good, outcome("failed", ["cuda"], status=None)], "it")[0]
    assert not verdict([good, outcome("passed", ["cuda"], status=-11)], "it")[0]


def test_the_log_looks_at_the_chains_themselves(gpu):
    log = SimpleNamespace(devices=set(), real=False)
    watched = DeviceLog.watched(log, lambda sampler: None)
    with pytest.raises(pytest.skip.Exception):
        watched(make_sampler(blobs(), chains=2, device=torch.device("cpu")))
    assert not log.devices
    watched(sampler := make_sampler(blobs(), chains=2, device=torch.device("cuda", 0)))
    assert log.devices == {"cuda"}
    log.real = True
    with pytest.raises(pytest.skip.Exception) if gpu.state else nullcontext():
        watched(sampler)


def test_warnings_and_what_was_not_reached_are_shown():
    found = outcome("passed", ["cuda"], status=None)
    found.entries += [{"collected": 3}, {"warning": "without a CUDA graph", "test": "t"}]
    assert "2 not reached" in str(found) and "without a CUDA graph" in str(found)


def test_when_time_has_run_out_it_says_what_is_left_and_does_not_pass(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["check_gpu.py", "--quick", "--rehearse"])
    monkeypatch.setattr(check_gpu, "STARTED", time.monotonic() - 8 * 60)
    assert not check_gpu.main()
    assert f"--only {' '.join(check_gpu.CHECKS)} speed" in capsys.readouterr().out


def test_every_check_names_files_that_exist():
    files = [word for words in check_gpu.CHECKS.values() for word in words if word.endswith(".py")]
    assert all((check_gpu.ROOT / file).exists() for file in files)
