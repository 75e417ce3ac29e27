"""What the comparison of compiled code with torch costs, and how well a limit on time is kept."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

import samsara_torch as st
from benchmarks.common import Bench, benchmark, spread
from samsara_torch.engine import blocks
from samsara_torch.entry.ending import Ending


@contextmanager
def _timed(owner: Any, name: str, seconds: list[float]) -> Iterator[None]:
    """Note the CPU time of each call of a function."""
    function = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        started = time.process_time()
        found = function(*arguments)
        seconds.append(time.process_time() - started)
        return found

    with patch.object(owner, name, timed):
        yield


@benchmark
def comparison(bench: Bench) -> None:
    shares = []
    for seed in range(bench.repeats):
        spent, started = list[float](), time.process_time()
        with _timed(blocks, "compare", spent), _timed(blocks, "_as_it_stands", spent):
            st.sample("sine_lorentzian", seed=seed, device="cpu", cores=1, progress=False)
        shares.append(100 * sum(spent) / (time.process_time() - started))
    print(f"  sine_lorentzian: {spread(shares)}% of warm-up and sampling")


@benchmark
def time_limit(bench: Bench) -> None:
    for rows in (50_000, 1_000_000):
        x, noise = np.arange(float(rows)), np.random.default_rng(0).normal(size=rows)
        problems = {
            "changes": (x, noise + 3 * (x > 0.3 * rows)),
            "spectrum": (x, noise + 8 * np.exp(-0.5 * ((x - 0.3 * rows) / 20) ** 2)),
            "periods": (x, noise + np.sin(x / 7.7)),
            "gmm": np.column_stack([noise + 4 * (x % 3), noise[::-1]]),
        }
        for name, data in problems.items():
            report, started = list[float](), time.process_time()
            with _timed(Ending, "report", report):
                settings = {"output": bench.folder(), "progress": False, "device": bench.device}
                st.sample(name, data=data, total_seconds=bench.seconds, **settings)
            before = time.process_time() - started - report[0]
            print(f"  {name}, {rows:,} rows: {before:.1f} s, and {report[0]:.1f} s for the report")
