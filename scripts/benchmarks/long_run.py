"""Memory and speed of `analytic` at ten times the length of a default run."""

import os
import subprocess
import sys
import time
from typing import Any

import numpy as np

import samsara_torch as st
from benchmarks.common import ONE_THREAD, Bench, benchmark, spread
from samsara_torch.entry.api import prepare
from samsara_torch.entry.run import Run

QUIET = ["progress=false", "report=false", "run.target_ess=null"]


def _peak_memory(bench: Bench, generations: int) -> int:
    """Of a run with its report, in a process of its own."""
    command = [sys.executable, "-m", "samsara_torch", "+experiment=analytic", *QUIET, "report=true"]
    command += [f"run.generations={generations}", f"device={bench.device}"]
    command += [f"output={bench.folder()}"]
    silent = subprocess.DEVNULL
    process = subprocess.Popen(command, env=ONE_THREAD, stdout=silent, stderr=silent)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {process.args!r}")
    return usage.ru_maxrss


@benchmark
def main(bench: Bench) -> None:
    usual = st.sample("analytic", progress=False, device=bench.device).summary["generations"]
    peaks = [_peak_memory(bench, generations) for generations in (usual, 10 * usual)]
    print(
        f"  ratio of peak memory, {10 * usual:,} generations / {usual:,}: {peaks[1] / peaks[0]:.2f}"
    )

    marks: list[tuple[float, float, float]] = []

    class Watched(Run):
        def _take(self, *arguments: Any) -> None:
            super()._take(*arguments)
            marks.append(
                (
                    time.perf_counter(),
                    self.progress.sampling_seconds,
                    self.progress.monitoring_seconds,
                )
            )

    shares, speeds = [], []
    for seed in range(bench.repeats):
        marks.clear()
        settings = {
            "output": bench.folder(),
            "generations": 10 * usual,
            "seed": seed,
            "device": bench.device,
        }
        Watched(prepare("analytic", tuple(QUIET), settings)).execute()
        tenth = len(marks) // 10
        first, last = np.subtract(marks[tenth], marks[0]), np.subtract(marks[-1], marks[-1 - tenth])
        shares.append([100 * first[2] / first[1], 100 * last[2] / last[1]])
        speeds.append(first[0] / last[0])
    early, late = np.transpose(shares)
    print(
        f"  monitoring and checks, % of sampling time: first tenth {spread(early)}, "
        f"last {spread(late)}"
    )
    print(f"  ratio of speed, last tenth / first: {spread(speeds)}")
