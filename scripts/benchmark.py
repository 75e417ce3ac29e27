"""Speed and memory, as ratios within one run, on one core unless stated. See docs/benchmarks.md.

Run it on an otherwise idle machine. The first use installs Eryn and BayesBay into .venv-peers.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from benchmarks import calls, checks, counts, moves, running, signals
from benchmarks.common import Bench

SECTIONS: dict[str, Callable[[Bench], object]] = {
    "analytic": counts.analytic,
    "mixture": counts.mixture,
    "signals": signals.signals,
    "ranks": running.ranks,
}
ON_REQUEST = {
    "long_run": running.long_run,
    "signal_moves": moves.signal_moves,
    "mixture_moves": moves.mixture_moves,
    "discovery": signals.discovery,
    "numpy_pulses": calls.numpy_pulses,
    "layers": calls.layers,
    "workers": calls.workers,
    "comparison": checks.comparison,
    "time_limit": checks.time_limit,
}

if __name__ == "__main__":
    known = {**SECTIONS, **ON_REQUEST}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"by default {', '.join(SECTIONS)}; also {', '.join(ON_REQUEST)}",
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=10, help="of sampling in each timed run")
    given = parser.parse_args()
    if not set(given.sections) <= set(known):
        parser.error(f"the sections are {', '.join(known)}")
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    for section in given.sections or SECTIONS:
        print(f"{section}:", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            known[section](Bench(Path(scratch), given.device, given.repeats, given.seconds))
