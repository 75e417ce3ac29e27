"""Time from the command to a converged answer, by phase, beside another commit or one core.

    python scripts/time_to_answer.py [CASE ...] [OVERRIDE ...] [--against 1a05990] [--seeds 1 2 3]

Against a commit, the two run at once on one core each, so they see the same machine, and CPU time
is compared. `--against core` runs this checkout on all cores and then on one, and compares wall
time. Either needs two idle cores. A seed also chooses the data, where a case has a choice.

`--program FILE` times models of your own: it runs `python FILE CASE OVERRIDE ...`, which must pass
the overrides on to `sample`.
"""

import argparse
import compileall
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from benchmarks.common import ONE_THREAD, spread
from same_draws import ROOT, checkout

CASES = "analytic", "gmm", "gmm_points", "galaxy", "galaxy_points", "coal", "sine_lorentzian"
"""Any other experiment's name will do too. A case with `_points` simulates one column of data."""
_POINTS = {"gmm": 1000, "galaxy": 120}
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


def words_of(case: str, seed: int, scratch: Path) -> list[str]:
    name = case.removesuffix("_points")
    words = ["-m", "samsara_torch", f"+experiment={name}", f"seed={seed}", "progress=false"]
    if name != case:
        random, path = np.random.default_rng(seed), scratch / f"{case}_{seed}.txt"
        owner = random.choice(3, _POINTS[name], p=random.dirichlet([4, 4, 4]))
        means, widths = random.uniform(0, 3, 3) + [0, 5, 10], random.uniform(0.5, 1.5, 3)
        np.savetxt(path, random.normal(means[owner], widths[owner]))
        return [*words, f"data.path={path}"]
    own = {"sine_lorentzian": "model.injection.seed", "crowded": "model.seed"}
    return words + [f"{own[name]}={seed}"] if name in own else words


def timed(folder: Path, words: list[str], scratch: Path, one_core: bool) -> Timing:
    output = Path(tempfile.mkdtemp(dir=scratch), "run")
    command = [sys.executable, *words, f"output={output}"]
    every = {key: x for key, x in os.environ.items() if not key.endswith("_NUM_THREADS")}
    environment, quiet = (ONE_THREAD if one_core else every), subprocess.DEVNULL
    started = time.time()
    environment = {**environment, "PYTHONPATH": str(folder)}
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=quiet, stderr=quiet)
    usage, wall = os.wait4(process.pid, 0)[2], time.time() - started
    if not (output / "summary.json").exists():
        sys.exit(f"This left no run in {folder}: {shlex.join(command)}")
    summary = json.loads((output / "summary.json").read_text())
    phases = [(output / "run.h5").stat().st_mtime - started]
    phases += [summary["warmup_seconds"], summary["sampling_seconds"] + summary["compile_seconds"]]
    cpu = usage.ru_utime + usage.ru_stime
    return Timing(cpu, wall, [*phases, wall - sum(phases)], summary["converged"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="cases and overrides")
    parser.add_argument("--against", default="1a05990", help="a commit, or core")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--program", type=Path, help="a Python file that takes the cases")
    given = parser.parse_intermixed_args()
    overrides, by_cores = [word for word in given.words if "=" in word], given.against == "core"
    source = nullcontext(ROOT) if by_cores else checkout(given.against)
    with (
        source as other,
        tempfile.TemporaryDirectory() as name,
        ThreadPoolExecutor(1 if by_cores else 2) as threads,
    ):
        for folder in (ROOT, other):  # as an installed package is
            compileall.compile_dir(folder / "samsara_torch", quiet=1)
        print("Phases:", " + ".join(PHASES))
        for case in [word for word in given.words if "=" not in word] or CASES:
            ratios, scratch = [], Path(name)
            for seed in given.seeds:
                if given.program:
                    words = [str(given.program.resolve()), case, f"seed={seed}", *overrides]
                else:
                    words = [*words_of(case, seed, scratch), *overrides]
                sides = (ROOT, not by_cores), (other, True)
                running = [threads.submit(timed, at, words, scratch, one) for at, one in sides]
                ours, theirs = (run.result() for run in running)
                ratios.append(theirs.wall / ours.wall if by_cores else theirs.cpu / ours.cpu)
                print(f"  {case} {seed}: {ours}; against {given.against}, {theirs}", flush=True)
            print(f"{case}: {spread(ratios)} times sooner", flush=True)


if __name__ == "__main__":
    main()
