"""What the benchmarks share: their settings, the peers' environment, and how figures are shown."""

import json
import logging
import os
import subprocess
import tempfile
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from bootstrap import ROOT, environment

import samsara_torch as st

PEERS = ["numpy<2.4", "scipy", "matplotlib", "eryn==1.2.6", "bayesbay==0.4.0", "dynesty", "disba"]
ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass
class Bench:
    """The options that most benchmarks take, and a folder for their runs."""

    scratch: Path
    device: str = "cpu"
    repeats: int = 3
    seconds: float = 10.0

    def folder(self) -> str:
        return tempfile.mkdtemp(dir=self.scratch)

    def ours(self, model: Any, *overrides: str, **settings: Any) -> st.Result:
        """A run of fixed duration, with storage and the dashboard on."""
        fixed = {
            "max_seconds": self.seconds,
            "target_ess": None,
            "report": False,
            "progress": False,
        }
        return st.sample(
            model, *overrides, device=self.device, output=self.folder(), **{**fixed, **settings}
        )

    def peer(self, name: str, arrays: dict[str, Any], **request: Any) -> dict[str, Any]:
        """The answer of `peers/run_NAME.py`, which runs in the peers' own environment."""
        path = Path(self.folder(), "arrays.npz")
        np.savez(path, **arrays)
        python = environment(ROOT / ".venv-peers", PEERS)
        text = json.dumps({"arrays": str(path), "seconds": self.seconds, "seed": 0, **request})
        command = [python, str(ROOT / "scripts" / "peers" / f"run_{name.lower()}.py"), text]
        return json.loads(subprocess.check_output(command, env=ONE_THREAD).splitlines()[-1])


def benchmark(measure: Callable[[Bench], None]) -> Callable[[ArgumentParser], None]:
    """Make a command that takes the options of a `Bench`, and runs on one thread."""

    def command(parser: ArgumentParser) -> None:
        parser.epilog = measure.__doc__
        parser.add_argument("--device", default=Bench.device)
        parser.add_argument("--repeats", type=int, default=Bench.repeats)
        parser.add_argument("--seconds", type=float, default=Bench.seconds, help="for each run")
        given = parser.parse_args()
        torch.set_num_threads(1)
        logging.disable(logging.WARNING)
        with tempfile.TemporaryDirectory() as scratch:
            measure(Bench(Path(scratch), given.device, given.repeats, given.seconds))

    return command


def spread(values: Any) -> str:
    """The median over repeats, and their range."""

    def short(value: float) -> str:
        return f"{float(f'{value:.3g}'):,g}" if abs(value) < 1e6 else f"{value:.2e}"

    return f"{short(np.median(values))} ({short(np.min(values))} to {short(np.max(values))})"


def chain_means(result: st.Result, name: str) -> np.ndarray:
    return np.average(result.counts(name), axis=1, weights=result.weights)
