"""Time from the command to a converged answer, by phase, beside another commit or one core.

Against a commit, the two run at once on one core each, so they see the same machine, and CPU time
is compared. `--against core` runs this checkout on all cores and then on one, and compares wall
time. Either needs two idle cores.
"""

import compileall
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from commands import names_and_overrides
from same_draws import ROOT, checkout

from benchmarks.cases import add_case_arguments, case_command
from benchmarks.common import ONE_THREAD, spread

CASES = "analytic", "gmm", "gmm_points", "galaxy", "galaxy_points", "coal", "sine_lorentzian"
RELEASE_2 = "23b881c"
PHASES = "start-up", "warm-up", "sampling", "report"


@dataclass
class Timing:
    cpu: float
    wall: float
    phases: list[float]  # seconds of wall time
    converged: bool

    def __str__(self) -> str:
        split = " + ".join(f"{seconds:.1f}" for seconds in self.phases)
        return f"{self.cpu:.1f} CPU s, {split} s" + ("" if self.converged else ", NOT CONVERGED")


def timed(folder: Path, words: list[str], scratch: Path, one_core: bool) -> Timing:
    output = Path(tempfile.mkdtemp(dir=scratch), "run")
    command = [sys.executable, *words, f"output={output}"]
    every_core = {key: x for key, x in os.environ.items() if not key.endswith("_NUM_THREADS")}
    environment = {**(ONE_THREAD if one_core else every_core), "PYTHONPATH": str(folder)}
    started, quiet = time.time(), subprocess.DEVNULL
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=quiet, stderr=quiet)
    usage, wall = os.wait4(process.pid, 0)[2], time.time() - started
    if not (output / "summary.json").exists():
        sys.exit(f"This left no run in {folder}: {shlex.join(command)}")
    summary = json.loads((output / "summary.json").read_text())
    phases = [(output / "run.h5").stat().st_mtime - started]
    phases += [summary["warmup_seconds"], summary["sampling_seconds"] + summary["compile_seconds"]]
    cpu = usage.ru_utime + usage.ru_stime
    return Timing(cpu, wall, [*phases, wall - sum(phases)], summary["converged"])


def main(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--against", default=RELEASE_2, help="a commit, or core")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    given = parser.parse_intermixed_args()
    cases, overrides = names_and_overrides(given.words)
    by_cores, medians = given.against == "core", []
    source = nullcontext(ROOT) if by_cores else checkout(given.against)
    with (
        source as other,
        tempfile.TemporaryDirectory() as name,
        ThreadPoolExecutor(1 if by_cores else 2) as threads,
    ):
        for folder in (ROOT, other):  # as an installed package is
            compileall.compile_dir(folder / "samsara_torch", quiet=1)
        print("Phases:", " + ".join(PHASES))
        for case in cases or CASES:
            ratios, scratch = [], Path(name)
            for seed in given.seeds:
                words = [*case_command(case, seed, given.program, scratch), *overrides]
                sides = (ROOT, not by_cores), (other, True)
                running = [threads.submit(timed, at, words, scratch, one) for at, one in sides]
                ours, theirs = (run.result() for run in running)
                ratios.append(theirs.wall / ours.wall if by_cores else theirs.cpu / ours.cpu)
                print(f"  {case} {seed}: {ours}; against {given.against}, {theirs}", flush=True)
            print(f"{case}: {spread(ratios)} times sooner", flush=True)
            medians.append(np.median(ratios))
    print(f"Geometric mean over the cases: {np.exp(np.log(medians).mean()):.2f} times sooner")
