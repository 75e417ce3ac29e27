"""Kill a run of fixed length with SIGKILL at random moments, and check that nothing is lost.

Each trial forks a run, kills it (every other time in the middle of a write), opens what was saved,
resumes, and compares every draw with those of a run that was never stopped.
"""

import logging
import multiprocessing
import os
import random
import signal
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import torch

import samsara_torch as st
from samsara_torch.errors import StorageError

OVERRIDES = [
    "chains=5",
    "device=cpu",
    "run.generations=450",
    "run.target_ess=null",
    "run.checkpoint_seconds=0.001",
    "warmup.max_generations=300",
    "progress=false",
    "report=false",
]


def run(folder: Path) -> st.Result:
    return st.sample("analytic", *OVERRIDES, output=folder, resume=True)


def kill(folder: Path, delay: float, while_writing: bool) -> bool:
    """Start a run and kill it. Returns whether a write was under way."""
    process = multiprocessing.get_context("fork").Process(target=run, args=(folder,))
    process.start()
    time.sleep(delay)
    while while_writing and process.is_alive() and not any(folder.rglob(".*.partial")):
        pass
    if process.is_alive() and process.pid:
        os.kill(process.pid, signal.SIGKILL)
    process.join()
    return any(folder.rglob(".*.partial"))


def arrays(result: st.Result) -> list[np.ndarray]:
    draws = result.thinned(step=1)
    return [draws.weights, draws.log_posterior, np.nansum(np.sort(draws.values("point"), 2), 2)]


def trials(kills: int, scratch: Path) -> list[str]:
    """What each kill left behind. Raises if a run does not open or does not resume exactly."""
    torch.set_num_threads(1)  # a forked child cannot use its parent's thread pool
    run(scratch / "first")  # pays for the imports
    started = time.perf_counter()
    expected = arrays(run(scratch / "whole"))
    duration, chance, outcomes = time.perf_counter() - started, random.Random(0), []
    for trial in range(kills):
        folder = scratch / str(trial)
        torn = kill(folder, chance.uniform(0, 0.95) * duration, trial % 2 == 1)
        try:
            saved = st.load(folder)
            outcome = "during sampling" if saved.draws else "in warm-up"
        except StorageError:
            if (folder / "checkpoint.h5").exists():
                raise
            outcome = "before anything was saved"
        if outcome == "during sampling":
            for found, whole in zip(arrays(saved), expected, strict=True):
                np.testing.assert_array_equal(found, whole[:, : saved.draws])
        for found, whole in zip(arrays(run(folder)), expected, strict=True):
            np.testing.assert_array_equal(found, whole)
        outcomes.append(outcome + (", in a write" if torn else ""))
    return outcomes


def main(parser: ArgumentParser) -> None:
    parser.add_argument("kills", type=int, nargs="?", default=50)
    kills = parser.parse_args().kills
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as directory:
        results = trials(kills, Path(directory))
    print(f"{len(results)} kills; every run resumed to the same draws.")
    for kind in sorted(set(results)):
        print(f"  {results.count(kind):3} {kind}")
