"""Show that an input past each limit is refused within a cap, and that costs grow linearly.

Each refusal runs in a fork that may take 2 GB of address space and 10 seconds beyond start-up.
It needs Linux, and the `astropy`, `parquet` and `excel` extras.
"""

import bz2
import contextlib
import gzip
import io
import logging
import lzma
import multiprocessing
import resource
import sys
import tempfile
import time
import zipfile
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from astropy.table import Table

import samsara_torch as st

CAP = 2 * 10**9  # bytes
SECONDS = 10
LINEAR = 15
"""The most that ten times the size may cost: caches and timing noise add a little."""
QUICK: dict[str, Any] = {"progress": False, "device": "cpu", "target_ess": None}


def plain(count: st.CountPrior) -> st.Model:
    return st.Model(st.Species("a", {"x": (0, 1)}, count))


def mixture(rows: int) -> st.Model:
    points = np.random.default_rng(0).normal(size=rows) + 5 * (np.arange(rows) % 2)
    prior = st.NormalInverseWishart.from_data(points)
    species = st.MixtureSpecies("mix", prior, st.PoissonCount(1, 1))
    return st.Model(species, st.GaussianMixture("mix", points))


def signal(rows: int) -> st.Model:
    x, y = np.linspace(0, 1, rows), np.random.default_rng(0).normal(size=rows)
    bump = {"a": lambda t, x: 0.01 / (1 + ((t - x) / 0.01) ** 2)}
    species = st.Species("a", {"x": (0, 1)}, st.PoissonCount(1))
    return st.Model(species, st.SignalLikelihood(x, y, bump, sigma=1))


def large_files() -> Iterator[tuple[str, str]]:
    """Write each file, and give its name and the setting that it is past."""
    Path("rows.csv").write_bytes(b"1.5\n" * 10**7)
    Path("columns.csv").write_bytes(b"1.5," * 10**7)
    with Path("size.csv").open("wb") as file:
        file.truncate(10**11)
    yield from (("rows.csv", "rows"), ("columns.csv", "columns"), ("size.csv", "megabytes"))
    yield "/dev/zero", "megabytes"
    block = b"1.5,2.5\n" * 125_000
    for suffix, pack in (("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress)):
        Path(f"bomb.{suffix}").write_bytes(pack(block) * 10_000)  # type: ignore[operator]
        yield f"bomb.{suffix}", "megabytes"
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**3)}
    np.lib.format.write_array_header_1_0(npy := io.BytesIO(), header)
    Path("size.npy").write_bytes(npy.getvalue())
    with zipfile.ZipFile("size.npz", "w") as archive:
        archive.writestr("x.npy", npy.getvalue())
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("[Content_Types].xml", bytes(3 * 10**8))
    yield from ((name, "megabytes") for name in ("size.npy", "size.npz", "bomb.xlsx"))
    with h5py.File("rows.h5", "w") as root:
        root.create_dataset("x", (10**12,), float, chunks=(1000,))
    pd.DataFrame({"x": np.zeros(10**7, np.int8)}).to_parquet("rows.parquet")
    Table({"x": np.zeros(10**7, np.uint8)}).write("rows.fits")
    yield from ((f"rows.{suffix}", "rows") for suffix in ("h5", "parquet", "fits"))


def refused(name: str, action: Callable[[], object], named: str) -> bool:
    def attempt() -> None:
        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + CAP, size + CAP))
        began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        try:
            action()
        except st.SamsaraError as error:
            more = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
            print(f"{name:22} {time.monotonic() - began:5.2f} s {more:4.0f} MB  {error}")
            sys.exit(named not in str(error))
        sys.exit(1)

    process = multiprocessing.get_context("fork").Process(target=attempt)
    process.start()
    process.join(SECONDS)
    process.kill()
    if process.exitcode != 0:
        print(f"{name} FAILS")
    return process.exitcode == 0


def refusals() -> list[bool]:
    one = partial(st.sample, plain(st.PoissonCount(1)), **QUICK)
    passed = [
        refused(name, partial(st.read_table, name), f"limits.{setting}")
        for name, setting in large_files()
    ]
    runs: list[tuple[str, Callable[[], object], str]] = [
        ("mixture, 10^7 rows", lambda: st.sample(mixture(10**7), **QUICK), "limits.rows"),
        ("signal, 10^7 rows", lambda: st.sample(signal(10**7), **QUICK), "limits.rows"),
        ("mixture, 4 10^6 rows", lambda: st.sample(mixture(4 * 10**6), **QUICK), "GiB"),
        ("10^9 chains", partial(one, chains=10**9), "limits.chains"),
        ("10^9 temperatures", partial(one, temperatures=10**9), "limits.chains"),
        ("start of 10^9", partial(one, start={"a": 10**9}), "run.max_count"),
        ("count up to 10^9", lambda: st.FlatCount(0, 10**9), "run.max_count"),
        ("count of 60,000", lambda: st.sample(plain(st.FlatCount(60_000)), **QUICK), "GiB"),
    ]
    return passed + [refused(*run) for run in runs]


def reading(suffix: str, rows: int) -> Callable[[], object]:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)), columns=["time", "value"])
    path = f"{rows}.{suffix}"
    if suffix == "dated.csv":
        frame["time"] = pd.date_range("2024-01-31", periods=rows, freq="min")
    if suffix in ("fits", "ecsv"):
        Table.from_pandas(frame).write(path)
    else:
        writer = {"parquet": frame.to_parquet, "xlsx": frame.to_excel}.get(suffix, frame.to_csv)
        writer(path, index=False)
    return partial(st.read_table, path)


def sampling(build: Callable[[int], st.Model], rows: int) -> Callable[[], object]:
    warmup = {"max_generations": 100}
    return partial(st.sample, build(rows), chains=8, generations=100, warmup=warmup, **QUICK)


def growth() -> list[bool]:
    formats = ("csv", "csv.gz", "dated.csv", "fits", "ecsv", "parquet", "xlsx")
    cases = [(f"reading {f}", partial(reading, f), 3000 if f == "xlsx" else 10**4) for f in formats]
    cases += [(f"sampling a {b.__name__}", partial(sampling, b), 1000) for b in (mixture, signal)]
    passed = []
    for name, prepare, rows in cases:
        usual, larger, costs = prepare(rows), prepare(10 * rows), []
        for action in (usual, usual, larger):  # the first pays for the imports
            began = time.process_time()
            action()
            costs.append(time.process_time() - began)
        ratio = costs[2] / costs[1]
        print(f"{name:22} {rows:6} rows {costs[1]:6.3f} s, ten times as many x{ratio:.1f}")
        passed.append(ratio < LINEAR)
    return passed


def main(parser: ArgumentParser) -> bool:
    parts = {"refusals": refusals, "growth": growth}
    parser.add_argument("part", nargs="?", choices=parts, help="both by default")
    chosen = parser.parse_args().part
    logging.disable(logging.WARNING)
    passed = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in [chosen] if chosen else parts:
            passed += parts[name]()
    return all(passed)
