"""What each default move is worth: runs with the defaults, and with each move left out in turn.

The moves are those that the run with the defaults chose. A move is left out for every species.
Where that leaves a species with no birth, or no mutation, it gets births from the prior, or a
Gaussian random walk. `--also` adds runs with all the moves and one other setting.

Each run has one core and prints a row of Markdown. Its seconds are the CPU seconds of warm-up and
sampling. Its ESS is the smallest effective sample size of all that the verdict follows, per CPU
second of sampling, and means little if the run has not converged. Ratios are to the defaults on
the same seed: a move is worth having if, without it, the time is above 1 or the ESS below 1.
"""

import json
import os
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bootstrap import ROOT
from commands import names_and_overrides

from benchmarks.cases import add_case_arguments, case_command
from benchmarks.common import ONE_THREAD

COLUMNS = "Case", "Seed", "Run", "CPU s", "Time / defaults", "ESS/s", "ESS / defaults", "Notes"
OVERRUN = 5
"""A run is killed if its wall time is this many times its limit, plus `START_UP`."""
START_UP = 120
"""Wall seconds for imports and for the C compiler."""


@dataclass
class Outcome:
    summary: dict[str, Any]  # empty if the run left none
    removable: list[str]  # labels of the moves that could be left out
    complaint: str  # the last line that the program printed, if it failed

    @property
    def seconds(self) -> float:
        return sum(self.summary[f"{phase}_seconds"] for phase in ("warmup", "compile", "sampling"))

    @property
    def finished(self) -> bool:
        """Whether it converged and reached run.target_ess."""
        return self.summary.get("stopped_by") == "target_ess"

    @property
    def constant(self) -> set[str]:
        diagnostics = self.summary.get("diagnostics", {})
        return {name for name, entry in diagnostics.items() if entry["constant"]}

    @property
    def ess_per_second(self) -> float | None:
        diagnostics = self.summary.get("diagnostics", {}).values()
        sizes = [entry["ess"] or 0 for entry in diagnostics if not entry["constant"]]
        return min(sizes) / self.summary["sampling_seconds"] if sizes else None


def run(command: list[str], seconds: float, left_out: str = "", setting: str = "") -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        record, summary = Path(scratch, "moves.json"), Path(scratch, "run", "summary.json")
        words = [sys.executable, "-m", "benchmarks.ablated_run", str(record), left_out, *command]
        words += [f"output={summary.parent}", f"run.total_seconds={seconds}", *setting.split()]
        words += ["report=false", "tensorboard=false", "device=cpu"]
        paths = os.pathsep.join([str(ROOT), str(ROOT / "scripts")])
        try:
            done = subprocess.run(
                words,
                env={**ONE_THREAD, "PYTHONPATH": paths},
                capture_output=True,
                text=True,
                timeout=START_UP + OVERRUN * seconds,
            )
        except subprocess.TimeoutExpired:
            complaint = "killed, far past its limit"
        else:
            crashed = "Traceback" in done.stderr or not done.stdout.strip()
            last_line = (done.stderr if crashed else done.stdout).strip().rpartition("\n")[2]
            complaint = f"exit status {done.returncode}: {last_line}" if done.returncode else ""
        return Outcome(
            json.loads(summary.read_text()) if summary.exists() else {},
            json.loads(record.read_text()) if record.exists() else [],
            complaint,
        )


def cells(outcome: Outcome, defaults: Outcome) -> list[str]:
    """The last five of `COLUMNS`."""
    if not outcome.summary:
        return ["", "", "", "", outcome.complaint]
    # A run that was stopped gives only a lower bound on its time.
    bound = "" if outcome.finished else "> "
    time_ratio = f"{bound}{outcome.seconds / defaults.seconds:.2f}" if defaults.finished else ""
    ess, usual = outcome.ess_per_second, defaults.ess_per_second
    notes = [] if outcome.summary["converged"] else ["not converged"]
    # A quantity that is stuck has no ESS, and would otherwise flatter the run.
    notes += [f"{name} never changed" for name in sorted(outcome.constant - defaults.constant)]
    notes += [outcome.complaint] if outcome.complaint else []
    return [
        f"{bound}{outcome.seconds:.1f}",
        time_ratio,
        "" if ess is None else f"{ess:,.1f}",
        f"{ess / usual:.2f}" if ess is not None and usual else "",
        "; ".join(notes),
    ]


def print_row(*row: object) -> None:
    print("|", " | ".join(str(cell).replace("|", r"\|") for cell in row), "|", flush=True)


def main(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--seconds", type=float, default=120, help="CPU seconds for each run")
    parser.add_argument("--only", nargs="*", metavar="MOVE", help="leave out only these")
    parser.add_argument("--also", nargs="*", metavar="OVERRIDE", default=["compile=false"])
    parser.add_argument("--workers", type=int, default=1, help="runs at a time")
    given = parser.parse_intermixed_args()
    cases, overrides = names_and_overrides(given.words)
    if not cases:
        parser.error("name at least one case")
    print_row(*COLUMNS)
    print_row(*["---"] * len(COLUMNS))
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(given.workers) as pool:
        for case, seed in ((case, seed) for case in cases for seed in given.seeds):
            command = [*case_command(case, seed, given.program, Path(scratch)), *overrides]
            start = partial(run, command, given.seconds)
            defaults = start()
            if not defaults.summary:
                sys.exit(f"With the defaults, {case} left no run; {defaults.complaint}")
            print_row(f"`{case}`", seed, "Defaults", *cells(defaults, defaults))
            moves = [m for m in defaults.removable if given.only is None or m in given.only]
            runs = {f"Without `{move}`": pool.submit(start, left_out=move) for move in moves}
            runs |= {f"`{word}`": pool.submit(start, setting=word) for word in given.also}
            for name, pending in runs.items():
                print_row(f"`{case}`", seed, name, *cells(pending.result(), defaults))
