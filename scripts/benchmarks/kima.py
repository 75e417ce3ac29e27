"""CPU time to as many effective samples of 51 Peg b as kima gets, with the same priors and data.

    python -m venv kima-env && kima-env/bin/pip install kima==6.4.1
    python scripts/benchmark.py kima --python kima-env/bin/python

Both are timed from the command on, ours with its report. kima brings the data (Faria et al. 2018).
Its effective sample size ignores correlation; ours is the smallest of all that the verdict follows.
The exit status is 1 if the posteriors differ, or if ours has not converged.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from bootstrap import ROOT

import samsara_torch as st
from benchmarks.common import ONE_THREAD, spread

NAMES = "period", "amplitude", "eccentricity", "jitter", "offset"
SHIFT = 0.25
"""The most that the two means may differ by, in standard deviations."""
WIDTH = 1.25
"""The most that the ratio of the two standard deviations may be."""


def sample(folder: Path, seed: int) -> st.Result:
    peer = np.load(folder / "kima.npz")
    t, velocity, error = peer["data"].T
    angles = dict.fromkeys(("omega", "anomaly"), (0, 2 * math.pi))
    scales = {"period": st.LogUniform(1, 1e4), "amplitude": st.LogUniform(0.5, 200)}
    priors: dict[str, Any] = {**scales, "eccentricity": (0, 0.8), **angles}
    likelihood = st.SignalLikelihood(
        t,
        velocity,
        {"planet": st.parts.keplerian(t.mean())},
        st.parts.jitter(error, (0, 20)),
        background=st.parts.polynomial(t, 0, (-20, 20)),
    )
    model = st.Model(st.Species("planet", priors, st.FlatCount(0, 1), list(angles)), likelihood)
    target = int(peer["ess"])
    return st.sample(model, seed=seed, target_ess=target, output=folder / "run", progress=False)


def cpu_seconds(command: list[object], folder: Path) -> float:
    words = list(map(str, command))
    process = subprocess.Popen(words, cwd=folder, env=ONE_THREAD, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words)} failed.")
    return usage.ru_utime + usage.ru_stime


def draws_in(folder: Path) -> np.ndarray:
    """Ours and kima's [2, quantities, 1000], of equal weight."""
    result, peer = st.load(folder / "run"), np.load(folder / "kima.npz")
    if not result.converged:
        sys.exit("Our run has not converged.")
    draws, random = result.thinned(8000), np.random.default_rng(0)
    planet, shared = draws.society["planet"], draws.society.globals
    found = [*(planet[name] for name in NAMES[:3]), shared["jitter"], shared["background_0"]]
    weights = draws.weights.ravel() / draws.weights.sum()
    ours = random.choice(np.column_stack(found), 1000, p=weights)
    theirs = random.choice(np.column_stack([peer[name] for name in NAMES]), 1000)
    return np.array([ours.T, theirs.T])


def agree(runs: list[np.ndarray]) -> bool:
    """Over all runs, since kima's draws repeat, and its widths scatter from run to run."""
    pooled = np.concatenate(runs, 2)
    (mean, theirs), (sd, width) = pooled.mean(2), pooled.std(2)
    for row in zip(NAMES, mean, sd, theirs, width, strict=True):
        print("  {}: {:.7g} +/- {:.2g}; kima {:.7g} +/- {:.2g}".format(*row))
    alike = np.maximum(sd / width, width / sd) < WIDTH
    return bool((alike & (abs(mean - theirs) < SHIFT * sd)).all())


def main(parser: argparse.ArgumentParser) -> bool:
    parser.add_argument("--python", help="an interpreter that has kima")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--steps", type=int, default=5000, help="kima's")
    parser.add_argument("--save-interval", type=int, default=500, help="kima's")
    parser.add_argument("--only-ours", type=Path, help="a folder that has kima's results")
    given = parser.parse_args()
    if given.only_ours:
        sample(given.only_ours, given.seeds[0])
        return True
    if not given.python:
        parser.error("give --python, an interpreter that has kima")
    kima = [Path(given.python).absolute(), ROOT / "scripts/peers/run_kima.py"]
    this_command = [sys.executable, ROOT / "scripts/benchmark.py", "kima"]
    ratios, runs = [], []
    for seed in given.seeds:
        with tempfile.TemporaryDirectory() as name:
            folder, words = Path(name), [seed, given.steps, given.save_interval, "kima.npz"]
            theirs = cpu_seconds([*kima, *words], folder)
            ours = cpu_seconds([*this_command, "--only-ours", name, "--seeds", seed], folder)
            ess = np.load(folder / "kima.npz")["ess"]
            print(f"  {seed}: {ours:.1f} CPU s; kima {theirs:.1f} for {ess} samples", flush=True)
            ratios.append(theirs / ours)
            runs.append(draws_in(folder))
            print("    widths of the period: {:.2g}; kima {:.2g}".format(*runs[-1][:, 0].std(1)))
    print(f"51 Peg: {spread(ratios)} times sooner")
    return agree(runs)
