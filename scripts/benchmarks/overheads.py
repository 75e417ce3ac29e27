"""What comparing compiled code with torch and whitening cost, and how a limit on time is kept."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import samsara_torch as st
from benchmarks.common import Bench, benchmark, spread
from samsara_torch.engine import blocks
from samsara_torch.engine.capacity import keep_freed_memory
from samsara_torch.entry.ending import Ending
from samsara_torch.native import routines
from samsara_torch.noise.law import prefixed

_WHITENED = 20
"""Times, of which the quickest counts."""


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


def _whitening_seconds(points: int, chains: int, seed: int) -> float:
    """For a series in each of the `chains`, with their covariances' factorisation."""
    random, parts, size = np.random.default_rng(seed), st.parts, st.LogUniform(0.1, 3)
    x, y = np.cumsum(random.exponential(size=points)), random.normal(size=points)
    noise = parts.unknown_level(size) + parts.red_noise(size, 5) + parts.oscillator(size, 30, 3)
    model = st.Model([], st.SignalLikelihood(x, y, {}, noise + parts.outliers((3, 30))))
    likelihood: Any = model.likelihood
    seconds = []
    with routines.using({}), torch.inference_mode():
        cache = likelihood.prepare(model.draw(chains, seed=seed))
        for _ in range(_WHITENED):
            started = time.process_time()
            likelihood.law.whiten(cache["residual"][:, None], prefixed(cache))
            seconds.append(time.process_time() - started)
    return min(seconds)


@benchmark
def whitening(bench: Bench) -> None:
    keep_freed_memory()  # as a run does
    for chains in (1, 16):  # long series of many chains outgrow the processor's cache
        sizes, seeds = (10**4, 10**5), range(bench.repeats)
        short, long = np.array([[_whitening_seconds(n, chains, s) for s in seeds] for n in sizes])
        print(
            f"  chains={chains}: {spread(1e3 * short)} ms on 10,000 points; "
            f"{spread(long / short)} times on 100,000"
        )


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
