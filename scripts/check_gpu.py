"""On a GPU: run the tests that sample there, and print the speed-up over the CPU.

    python scripts/check_gpu.py [--quick] [--only CHECK ...] [--workers 6]
    python scripts/check_gpu.py --only speed [--seconds 10] [--experiments NAME ...]
    python scripts/check_gpu.py --simulated [--experiments NAME ...]

The checks run in order of importance. --quick ends within eight minutes, and names those that it
did not finish. A test counts only if its chains were seen on the GPU.

Without a GPU, --simulated counts the operations and the waits for the host on the tests' simulated
one, and --rehearse runs the checks there. All of it needs pytest, and none of it a network.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

STARTED = time.monotonic()  # before the imports, which can take a minute on a fresh machine

import torch  # noqa: E402
from bootstrap import ROOT  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

import samsara_torch as st  # noqa: E402
from samsara_torch.engine.options import BLOCK  # noqa: E402
from samsara_torch.entry.api import prepare  # noqa: E402

EXPERIMENTS = "analytic", "gmm", "galaxy", "sine_lorentzian"
QUICK_MINUTES = 7.75
"""The rest of the eight is for stopping and reporting."""
_BLOCKS = 3
"""Of sampling, in which operations are counted."""
_WHOLE_RUNS = "tests/gpu/test_whole_runs.py"
_FIRST = {
    "basics": ["tests/gpu/test_readiness.py"],
    "kernels": ["tests/gpu/test_kernels.py"],
    "exact_moves": ["tests/proposals/test_exact_moves.py"],
    "right_answers": ["tests/engine/test_right_answers.py"],
    "experiments": [_WHOLE_RUNS, "-k", "each_experiment"],
    "capture": [_WHOLE_RUNS, "-k", "not each_experiment and not manuals_examples"],
    "resuming": ["tests/storage/test_resumed_draws.py"],
    "exact_signals": ["tests/families/signals/test_exact_signals.py"],
    "replays": ["tests/engine/test_graphs.py"],
    "exact_partitions": ["tests/families/partitions/test_exact_partitions.py"],
}
_HARNESS = {
    path.stem.removeprefix("test_"): [str(path.relative_to(ROOT))]
    for path in sorted(ROOT.glob("tests/**/test_exact_*.py"))
}
_LAST = {
    "kinds": ["tests/gpu/test_kinds_on_gpu.py", "tests/gpu/test_partitions_on_gpu.py"],
    "plain_functions": ["tests/gpu/test_plain_functions.py"],
    "manual": [_WHOLE_RUNS, "-k", "manuals_examples"],
}
CHECKS = _FIRST | _HARNESS | _LAST
"""pytest's arguments for each check, the most important first."""


@dataclass
class Outcome:
    """What became of one check. `status` is pytest's, or None if it did not end in time."""

    name: str
    status: int | None = None
    entries: list[dict[str, Any]] = field(default_factory=list)  # see tests/support/device_log.py
    output: str = ""

    def tests(self, outcome: str) -> list[dict[str, Any]]:
        return [entry for entry in self.entries if entry.get("outcome") == outcome]

    @property
    def on_gpu(self) -> int:
        return sum(test["devices"] == ["cuda"] for test in self.tests("passed"))

    @property
    def failed(self) -> bool:
        return bool(self.status or self.tests("failed"))

    def __str__(self) -> str:
        passed, failed, skipped = (len(self.tests(x)) for x in ("passed", "failed", "skipped"))
        left = sum(entry.get("collected", 0) for entry in self.entries) - passed - failed - skipped
        counts = {
            "FAILED": failed,
            "passed without sampling": passed - self.on_gpu,
            "skipped": skipped,
            "not reached": max(left, 0),
        }
        rest = "".join(f", {number} {what}" for what, number in counts.items() if number)
        lines = [f"{self.name}: {self.on_gpu} sampled on the device and passed{rest}"]
        warnings = {e["warning"]: e["test"] for e in self.entries if "warning" in e}
        lines += [f"  warning in {test}: {text}" for text, test in warnings.items()]
        lines += [f"  FAILED {test['test']}\n{test['error']}" for test in self.tests("failed")]
        if self.status and not failed:
            lines.append(f"  FAILED with status {self.status}\n{self.output[-2000:]}")
        return "\n".join(lines)


def run_until(deadline: float, *arguments: str, **environment: str) -> tuple[int | None, str]:
    """The status and output of Python with these `arguments`; no status if time ran out."""
    if (left := deadline - time.monotonic()) <= 0:
        return None, ""
    status = None
    with tempfile.TemporaryFile("w+") as output:
        with suppress(subprocess.TimeoutExpired):
            status = subprocess.call(
                [sys.executable, *arguments],
                cwd=ROOT,
                env=os.environ | environment,
                stdout=output,
                stderr=output,
                timeout=None if left == math.inf else left,
            )
        output.seek(0)
        return status, output.read()


def check(name: str, device: str, deadline: float) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        log.touch()
        words = f"--device={device}", f"--device-log={log}", f"--basetemp={folder}/files"
        quiet = "-q", "--tb=short", "-p", "no:cacheprovider"
        status, output = run_until(
            deadline, "-m", "pytest", *quiet, *words, *CHECKS[name], OMP_NUM_THREADS="1"
        )
        lines = log.read_text().split("\n")[:-1]  # the last may have been cut off
    outcome = Outcome(name, status, [json.loads(line) for line in lines], output)
    if status is not None or outcome.entries:
        print(outcome, flush=True)
    return outcome


def verdict(outcomes: list[Outcome], where: str) -> tuple[bool, str]:
    """Whether the checks passed, and a sentence that claims no more than was seen."""
    if failed := [outcome.name for outcome in outcomes if outcome.failed]:
        return False, f"FAILED on {where}: {', '.join(failed)}."
    if not (passed := sum(outcome.on_gpu for outcome in outcomes)):
        return False, f"FAILED: no test sampled on {where}."
    return True, f"{passed} tests sampled on {where} and passed, and none failed."


def simulated_cuda() -> Any:
    sys.path.append(str(ROOT / "tests" / "support"))
    return import_module("simulated_cuda").simulated_cuda()


def compare(name: str, seconds: float, rehearsing: bool) -> None:
    """Print the effective samples per second of the slowest count, and the warm-up's seconds."""
    found = []
    for device in ("cpu", "cuda"):
        with simulated_cuda() if rehearsing and device == "cuda" else nullcontext():
            settings = {"max_seconds": seconds, "target_ess": None, "progress": False}
            summary = st.sample(name, device=device, **settings).summary
        ess = min(
            (entry["ess"] for entry in summary["species"].values() if entry["ess"]), default=0
        )
        found.append(ess / summary["sampling_seconds"])
        print(
            f"{name} on {device}: {found[-1]:.3g} effective samples per second, after "
            f"{summary['warmup_seconds']:.0f} s of warm-up",
            flush=True,
        )
    if all(found) and not rehearsing:
        print(f"{name}: the GPU is {found[1] / found[0]:.2g} times as fast as the CPU")


def speed(name: str, seconds: float, rehearsing: bool, deadline: float) -> int | None:
    """`compare`, in a process that can be stopped. Its warnings are shown."""
    call = f"compare({name!r}, {seconds}, {rehearsing})"
    program = f"import sys; sys.path.append('scripts'); from check_gpu import compare; {call}"
    status, output = run_until(deadline, "-c", program)
    print(output, end="", flush=True)
    return status


class Kernels(TorchDispatchMode):
    """Counts the operations that would launch a kernel: no views, and none inside a graph."""

    def __init__(self, state: Any) -> None:
        super().__init__()
        self.state, self.seen, self.simulation = state, 0, import_module("simulated_cuda")

    def __torch_dispatch__(
        self, function: Any, kinds: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        idle = function.is_view or "empty" in function.__name__
        given = self.simulation.tensors(args, [])
        on_host = bool(given) and not any(map(self.simulation.on, given))
        self.seen += not (idle or on_host or self.state.replaying)
        return function(*args, **(kwargs or {}))


def counted(name: str) -> str:
    """The launches and the waits for the host in each phase."""
    with simulated_cuda() as state, Kernels(state) as kernels:
        totals = defaultdict[str, Counter[str]](Counter)

        def tally() -> Counter[str]:
            return Counter(
                syncs=state.syncs, launches=kernels.seen + state.launches + state.replays
            )

        def counting(phase: str, work: Callable[..., Any]) -> Callable[..., Any]:
            """What `work` does is taken off the phase that called it."""

            def call(*arguments: Any, **keywords: Any) -> Any:
                before = tally() - sum(totals.values(), Counter())
                found = work(*arguments, **keywords)
                totals[phase] += tally() - sum(totals.values(), Counter()) - before
                return found

            return call

        warmup = {"max_generations": 400, "searches": 1}
        job = prepare(name, (), {"device": "cuda", "chains": 4, "warmup": warmup})
        sampler = job.sampler(job.options())
        sampler.stepper.prepare = counting("capturing", sampler.stepper.prepare)  # type: ignore[method-assign]
        sampler.warmup._adapt = counting("adapting", sampler.warmup._adapt)  # type: ignore[method-assign]
        sampler.warmup._search = counting("searching", sampler.warmup._search)  # type: ignore[method-assign]
        while not sampler.warm:
            counting("warm-up", sampler.warm_up)()
        for _ in range(_BLOCKS):
            counting("sampling", sampler.advance)()
    lengths = {"warm-up": sampler.warmup.generations, "sampling": _BLOCKS * BLOCK}
    lines = [
        f"{phase}: {totals[phase]['launches'] / length:.1f} launches a generation, "
        f"{totals[phase]['syncs'] * BLOCK / length:.1f} syncs a block"
        for phase, length in lengths.items()
    ]
    lines += [
        f"{phase}, in all: {totals[phase]['launches']:,} launches, {totals[phase]['syncs']:,} syncs"
        for phase in ("searching", "adapting", "capturing")
    ]
    return "; ".join(lines)


def main() -> bool:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    everything = [*CHECKS, "speed"]
    parser.add_argument("--quick", action="store_true", help="end within eight minutes")
    parser.add_argument("--minutes", type=float, help="end within about so many")
    parser.add_argument("--only", nargs="+", default=everything, choices=everything)
    parser.add_argument("--workers", type=int, default=min(6, os.cpu_count() or 1))
    parser.add_argument("--experiments", nargs="+", default=EXPERIMENTS)
    parser.add_argument("--seconds", type=float, default=10, help="of sampling on each device")
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--rehearse", action="store_true")
    given = parser.parse_args()
    if given.simulated:
        for name in given.experiments:
            print(f"{name}. {counted(name)}", flush=True)
        return True
    if not given.rehearse and not torch.cuda.is_available():
        sys.exit("Torch sees no GPU. Install its CUDA build, or use --simulated or --rehearse.")
    device = "simulated" if given.rehearse else "cuda"
    where = "the simulated GPU" if given.rehearse else torch.cuda.get_device_name()
    print(f"Checking on {where}, with torch {torch.__version__}.", flush=True)
    deadline = STARTED + 60 * (given.minutes or (QUICK_MINUTES if given.quick else math.inf))
    names, passed = [name for name in given.only if name != "speed"], True
    with ThreadPoolExecutor(given.workers) as pool:
        outcomes = list(pool.map(lambda name: check(name, device, deadline), names))
    unfinished = [outcome.name for outcome in outcomes if outcome.status is None]
    if "speed" in given.only:  # last, and with the machine to itself
        statuses = [speed(x, given.seconds, given.rehearse, deadline) for x in given.experiments]
        unfinished += ["speed"] * (None in statuses)
        if any(statuses):
            passed = False
            print("FAILED: a run for the comparison of speeds ended in an error.")
    if outcomes:
        sound, sentence = verdict(outcomes, where)
        passed = passed and sound
        print(sentence)
    if unfinished:
        print(f"Time ran out before these had ended, or begun: --only {' '.join(unfinished)}")
    return passed


if __name__ == "__main__":
    sys.exit(not main())
