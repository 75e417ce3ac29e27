"""What the benchmarks share: their settings, the peers' environment, and how figures are shown."""

import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from bootstrap import ROOT, environment

import samsara_torch as st

PEERS = ["numpy<2.4", "scipy", "matplotlib", "eryn==1.2.6", "bayesbay==0.4.0", "dynesty", "disba"]
ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass
class Bench:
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
        path = Path(self.folder(), "arrays.npz")
        np.savez(path, **arrays)
        python = environment(ROOT / ".venv-peers", PEERS)
        text = json.dumps({"arrays": str(path), "seconds": self.seconds, "seed": 0, **request})
        command = [python, str(ROOT / "scripts" / "peers" / f"run_{name.lower()}.py"), text]
        return json.loads(subprocess.check_output(command, env=ONE_THREAD).splitlines()[-1])


def spread(values: Any) -> str:
    """The median over repeats, and their range."""

    def short(value: float) -> str:
        return f"{float(f'{value:.3g}'):,g}" if abs(value) < 1e6 else f"{value:.2e}"

    return f"{short(np.median(values))} ({short(np.min(values))} to {short(np.max(values))})"


def chain_means(result: st.Result, name: str) -> np.ndarray:
    return np.average(result.counts(name), axis=1, weights=result.weights)
