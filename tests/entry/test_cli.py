"""The command line, in processes of its own."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import samsara_torch as st
from samsara_torch.entry.move_choices import move_choices
from samsara_torch.errors import StorageError

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}
SMALL = ["chains=4", "warmup.max_generations=100", "report=false", "device=cpu"]
ENDLESS = [
    "+experiment=analytic",
    "run.target_ess=null",
    "run.checkpoint_seconds=0.05",
    "output=run",
    *SMALL,
]
posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")


def start(folder, *words, program=("-m", "samsara_torch"), **environment):
    return subprocess.Popen(
        [sys.executable, *program, *words],
        cwd=folder,
        env={**ENVIRONMENT, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, status=0):
    try:
        output = process.communicate(timeout=200)[0]
    finally:
        process.kill()
    assert process.returncode == status and "Traceback" not in output, output
    return output


def wait_for_draws(folder, process):
    """Load the run again and again while it is being written."""
    while process.poll() is None:
        if (folder / "checkpoint.h5").exists() and st.load(folder).draws:
            return st.load(folder)
        time.sleep(0.02)
    pytest.fail(process.communicate()[0])


def test_a_run_and_its_report(tmp_path):
    output = finish(
        start(tmp_path, "+experiment=gmm", "birth=niw_beta", "run.generations=50", *SMALL)
    )
    (folder,) = (tmp_path / "runs/gmm").iterdir()
    assert "NOT CONVERGED" in output and "p( " in output and "sampling" in output
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["events"] == 200 and summary["sampling_seconds"] > 0 and not summary["converged"]
    finish(start(tmp_path, "report", str(folder)))
    assert (
        (folder / "catalog.csv").read_text().startswith("species,probability,weight,mean,variance")
    )


def test_help_lists_the_choices():
    output = finish(start(ROOT, "--help"))
    for group in ("birth", "mutation", "rates", "species", "experiment"):
        files = [path.stem for path in (ROOT / "conf" / group).glob("*.yaml")]
        choices = sorted([*files, *move_choices().get(group, {})])
        assert f"{group}: {', '.join(choices)}" in output


@pytest.mark.parametrize("word, message", [("sede=1", "sede"), ("mutation=gibbs", "cannot serve")])
def test_errors_have_no_traceback(word, message, tmp_path):
    assert message in finish(start(tmp_path, "+experiment=analytic", word), 1)
    assert not list(tmp_path.iterdir())


def test_a_users_config_wins_over_a_shipped_one(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "config.yaml").write_text("not: ours\n")
    own = "# @package _global_\ndefaults: [analytic]\nseed: 57\n"
    (tmp_path / "experiment/galactic_binaries.yaml").write_text(own)
    words = "--config-dir", ".", "+experiment=galactic_binaries", "--cfg", "job"
    output = finish(start(tmp_path, *words))
    assert "seed: 57" in output and "models.analytic" in output and "injection" not in output


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
@pytest.mark.long
def test_a_sweep_gives_one_folder_per_job(launcher, tmp_path):
    if launcher != "basic":
        pytest.importorskip("submitit")
    words = ["+experiment=analytic", "seed=1,2", "run.generations=20", "output=sweep", *SMALL]
    finish(start(tmp_path, "--multirun", f"hydra/launcher={launcher}", *words))
    assert [
        st.load(folder).config["seed"] for folder in sorted((tmp_path / "sweep").iterdir())
    ] == [1, 2]


@posix
def test_a_live_run_can_be_read_and_ctrl_c_says_how_to_resume(tmp_path):
    process = start(tmp_path, *ENDLESS)
    early = wait_for_draws(tmp_path / "run", process)
    assert st.plots.count(early, "point").axes
    with pytest.raises(StorageError, match="Another process"):
        st.sample("analytic", output=tmp_path / "run", resume=True)
    process.send_signal(signal.SIGINT)
    output = finish(process, 130)
    generations = st.load(tmp_path / "run").summary["generations"]
    words = shlex.split(output.split("To go on: python -m samsara_torch")[1])
    finish(start(tmp_path, *words, f"run.generations={generations + 100}"))
    final = st.load(tmp_path / "run")
    assert final.summary["generations"] == generations + 100
    np.testing.assert_array_equal(final.weights[:, : early.draws], early.weights)


@posix
@pytest.mark.long
def test_sigkill_loses_nothing(tmp_path):
    assert "4 kills" in finish(
        start(tmp_path, "kills", "4", program=[str(ROOT / "scripts/validate.py")])
    )


def start_ranks(folder, *words):
    """Two ranks on loopback, with the environment that torchrun gives them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2"}
    if sys.platform == "linux":
        shared["GLOO_SOCKET_IFNAME"] = "lo"
    return [start(folder, *words, RANK=rank, LOCAL_RANK=rank, **shared) for rank in "01"]


@posix
@pytest.mark.long
def test_a_dead_rank_ends_the_job_and_resuming_is_exact(tmp_path):
    words = [*ENDLESS, "chains=5"]
    first, second = start_ranks(tmp_path, *words)
    wait_for_draws(tmp_path / "run", first)
    second.kill()
    second.communicate()
    assert "Another rank has died" in finish(first, 1)
    words.append(f"run.generations={st.load(tmp_path / 'run').summary['generations'] + 200}")
    for extra in ("resume=true", "output=whole"):
        outputs = [finish(process) for process in start_ranks(tmp_path, *words, extra)]
        assert "on 5 chains" in outputs[0] and "chains" not in outputs[1]
    resumed, whole = st.load(tmp_path / "run"), st.load(tmp_path / "whole")
    np.testing.assert_array_equal(resumed.log_posterior, whole.log_posterior)
    assert len(np.unique(whole.log_posterior, axis=0)) == 5


@posix
@pytest.mark.long
def test_ranks_that_cannot_have_their_device_stop_with_one_message(tmp_path):
    first, second = start_ranks(tmp_path, *ENDLESS, "device=cuda:99")
    assert "device=cuda:99 is absent" in finish(first, 1)
    assert "absent" not in finish(second)


def test_a_folder_with_the_name_of_the_package_does_not_hide_it(tmp_path):
    (tmp_path / "samsara_torch").mkdir()
    process = start(tmp_path, "+experiment=gmm", "run.generations=10", *SMALL, PYTHONPATH="")
    output = process.communicate()[0]
    assert process.returncode == 0, output
