"""Whole runs in processes of their own: two ranks against one, and long runs against short."""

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


def _launch(
    bench: Bench, launcher: list[str], *overrides: str
) -> tuple[subprocess.Popen[bytes], str]:
    folder = bench.folder()
    command = [sys.executable, *launcher, "-m", "samsara_torch", *QUIET, f"device={bench.device}"]
    silent: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(
        [*command, f"output={folder}", *overrides], env=ONE_THREAD, **silent
    ), folder


def _finish(process: subprocess.Popen[bytes], folder: str) -> dict[str, Any]:
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {process.args!r}")
    summary = st.load(folder).summary
    return {
        **summary,
        "peak": usage.ru_maxrss,
        "speed": summary["events"] / summary["sampling_seconds"],
    }


@benchmark
def ranks(bench: Bench) -> None:
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    one, two, apart = [], [], []
    for seed in range(bench.repeats):
        words = [
            "+experiment=gmm",
            f"run.max_seconds={bench.seconds}",
            f"seed={seed}",
            "warmup.max_generations=1000",
        ]
        one.append(_finish(*_launch(bench, [], *words)))
        two.append(_finish(*_launch(bench, torchrun, *words)))
        pair = [_launch(bench, [], *words) for _ in range(2)]
        apart.append(sum(_finish(*run)["speed"] for run in pair))
    single = np.array([run["speed"] for run in one])
    print(f"  ratio of events/s, two ranks / one: {spread([run['speed'] for run in two] / single)}")
    print(f"  the machine's ceiling, two unrelated runs / one: {spread(apart / single)}")
    for label, runs in (("one rank", one), ("two ranks", two)):
        mean, error = np.transpose(
            [[r["species"]["mix"][k] for k in ("mean_count", "mean_count_error")] for r in runs]
        )
        print(
            f"  mean count, {label}: {mean.mean():.3f} +/- {np.linalg.norm(error) / len(runs):.3f}"
        )


@benchmark
def long_run(bench: Bench) -> None:
    """The usual length is that of a default run."""
    usual = st.sample("analytic", progress=False, device=bench.device).summary["generations"]
    peaks = [
        _finish(
            *_launch(
                bench, [], "+experiment=analytic", "report=true", f"run.generations={n * usual}"
            )
        )["peak"]
        for n in (1, 10)
    ]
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
