"""On a GPU: check that the posterior is exact, and print the speed-up over the CPU.

    python scripts/check_gpu.py [EXPERIMENT ...] [--seconds 10]
    python scripts/check_gpu.py --simulated [EXPERIMENT ...]

Without a GPU, `--simulated` counts the operations and the waits for the host on the tests'
simulated one. Either way it needs the `dev` extra.
"""

import argparse
import logging
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from bootstrap import ROOT
from torch.utils._python_dispatch import TorchDispatchMode

import samsara_torch as st
from samsara_torch.engine.options import BLOCK
from samsara_torch.entry.api import prepare

EXPERIMENTS = "analytic", "gmm", "galaxy", "sine_lorentzian"
HARNESS = "proposals", "families"
"""The folders of tests whose `test_exact_*` files hold every move."""


def exact() -> bool:
    files = [str(f) for name in HARNESS for f in (ROOT / "tests" / name).rglob("test_exact_*.py")]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "long or not long", *files]
    return not subprocess.call(command, cwd=ROOT, env={**os.environ, "SAMSARA_TEST_DEVICE": "cuda"})


def speed(name: str, device: str, seconds: float) -> tuple[float, float]:
    """Effective samples per second of the slowest count, and the seconds of warm-up."""
    settings = {"max_seconds": seconds, "target_ess": None, "progress": False}
    summary = st.sample(name, device=device, **settings).summary
    ess = min(entry["ess"] for entry in summary["species"].values() if entry["ess"])
    return ess / summary["sampling_seconds"], summary["warmup_seconds"]


class Kernels(TorchDispatchMode):
    """Counts the operations that would launch a kernel: no views, and none inside a graph."""

    def __init__(self, state: Any) -> None:
        super().__init__()
        self.state, self.seen = state, 0

    def __torch_dispatch__(
        self, function: Any, kinds: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        idle = function.is_view or "empty" in function.__name__
        self.seen += not (idle or self.state.replaying)
        return function(*args, **(kwargs or {}))


def counted(name: str) -> str:
    """Per generation. Warm-up is taken without the search, and with one round of adapting."""
    sys.path.append(str(ROOT / "tests" / "support"))
    with import_module("simulated_cuda").simulated_cuda() as state:
        warmup = {"max_generations": 300, "search": False}
        job = prepare(name, (), {"device": "cuda", "chains": 4, "warmup": warmup})
        sampler, totals = job.sampler(job.options()), dict[str, Counter[str]]()

        def count(phase: str, work: Callable[[], object]) -> None:
            before = Counter(syncs=state.syncs, replays=state.replays)
            with Kernels(state) as kernels:
                work()
            after = Counter(syncs=state.syncs, replays=state.replays, kernels=kernels.seen)
            totals[phase] = totals.get(phase, Counter()) + (after - before)

        while not sampler.warm:
            count("warm-up", sampler.warm_up)
        # Graphs are captured in the first block, and again after any in which the tensors grow.
        while "sampling" not in totals or sampler.generations - sampler.grown_at < 3 * BLOCK:
            totals.pop("sampling", None)
            count("sampling", sampler.advance)
    lines = []
    for phase, length in (("warm-up", sampler.warmup.generations), ("sampling", BLOCK)):
        kernels, graphs, syncs = (
            totals[phase][k] / length for k in ("kernels", "replays", "syncs")
        )
        lines.append(f"{phase}: {kernels:.0f} kernels, {graphs:.2f} graphs, {syncs:.2f} syncs")
    return "; ".join(lines)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS)
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--seconds", type=float, default=10, help="of sampling on each device")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    if given.simulated:
        for name in given.experiments:
            print(f"{name}, per generation. {counted(name)}", flush=True)
        return True
    if not torch.cuda.is_available():
        sys.exit("Torch sees no GPU. Install its CUDA build, or count operations with --simulated.")
    passed = exact()
    print(f"The exactness harness {'passed' if passed else 'FAILED'} on the GPU.", flush=True)
    for name in given.experiments:
        (cpu, slow), (gpu, quick) = (speed(name, x, given.seconds) for x in ("cpu", "cuda"))
        print(
            f"{name}: {gpu / cpu:.2g} times the CPU's effective samples per second ({gpu:.3g}); "
            f"warm-up {quick:.0f} s against {slow:.0f} s",
            flush=True,
        )
    return passed


if __name__ == "__main__":
    sys.exit(not main())
