"""Straight-ray tomography with over 100 Voronoi cells, beside BayesBay and Eryn.

samsara_torch runs from nothing with its default moves, on 16 chains. Each peer starts from the
last states of those, tries several settings, and runs the best for `--seconds` of CPU time.
"""

import argparse
import json
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from bootstrap import ROOT, environment
from scipy import optimize, sparse

import samsara_torch as st
from benchmarks.common import ONE_THREAD, PEERS

SIDE = 32  # pixels
RAYS = 600
SIGMA = 0.006  # of a travel time
SLOWNESS = (0.6, 1.4)  # the prior's bounds
COUNTS = (2, 250)  # of cells
_RAY_POINTS = 400
"""Points along each ray, from which its length in each pixel is found."""
_USUAL = {"site": 0.015, "value": 0.05, "birth": 0.08, "jumps": 1, "values": 3, "walkers": 8}
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "BayesBay": [
        _USUAL,
        *(
            _USUAL | {"jumps": 1, "values": 1} | change
            for change in (
                {},
                {"site": 0.007},
                {"site": 0.03},
                {"value": 0.03},
                {"birth": 0.04},
                {"jumps": 0.5},
                {"birth": None},
                {"jumps": 0.5, "values": 0.5, "birth": 0.06},
            )
        ),
    ],
    "Eryn": [
        {"site": 0.015, "value": 0.03, "singly": True, "jumps": 300, "walkers": 16},
        {"site": 0.0005, "value": 0.003, "singly": False, "jumps": 3, "walkers": 16},
        {"site": 0.001, "value": 0.005, "singly": False, "jumps": 20, "walkers": 16},
    ],
}
"""Steps of sites and of values; the width of a birth around its neighbour, or None for the prior;
and how often births and deaths, and changes of value, come for each change of a site."""
QUANTITIES = {"count": slice(0, 1), "log-likelihood": slice(1, 2), "field": slice(2, None)}


def survey() -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The pixels' centres [G, 2], the rays' lengths in them [m, G], and a checkerboard's times."""
    random, unit = np.random.default_rng(0), (np.arange(SIDE) + 0.5) / SIDE
    points = np.stack(np.meshgrid(unit, unit, indexing="ij"), -1).reshape(-1, 2)
    source, receiver = random.uniform(size=(2, RAYS, 1, 2))
    along = source + (receiver - source) * ((np.arange(_RAY_POINTS) + 0.5) / _RAY_POINTS)[:, None]
    pixel = (along * SIDE).astype(int) @ [SIDE, 1]
    length = np.linalg.norm(receiver - source, axis=2).repeat(_RAY_POINTS) / _RAY_POINTS
    rays = sparse.csr_array(
        (length, (np.arange(RAYS).repeat(_RAY_POINTS), pixel.ravel())), (RAYS, SIDE**2)
    )
    truth = 1 + 0.15 * np.sin(9 * np.pi * points).prod(1)
    return points, rays, rays @ truth + random.normal(0, SIGMA, RAYS)


@dataclass
class Chains:
    """Each chain's mean and variance [C, 2 + G] of the count, the log-likelihood and the field."""

    seconds: float
    calls: int
    means: np.ndarray
    variances: np.ndarray

    def ess(self, quantity: str, reference: "Chains") -> float:
        """From the share of the posterior's variance that is left in the chains' means.

        Chains that start in the posterior would get one free sample each from its inverse. So it
        is matched to that of a chain whose autocorrelation falls exponentially, which gets none.
        """
        own = self is reference
        between = np.square(self.means - reference.means.mean(0)).sum(0) / (len(self.means) - own)
        columns, scale = QUANTITIES[quantity], reference.variance()
        left, within = ((x / scale)[columns].sum() for x in (between, self.variances.mean(0)))
        share = np.clip(left / (left + within), 1e-6, 1 - 1e-6)
        length = optimize.brentq(lambda x: 2 * (x + np.expm1(-x)) / x**2 - share, 1e-6, 1e7)
        return len(self.means) * length / 2

    def variance(self) -> np.ndarray:
        return self.variances.mean(0) + self.means.var(0, ddof=1)

    def squared_error(self) -> np.ndarray:
        return self.means.var(0, ddof=1) / len(self.means)


def ours(folder: Path, options: argparse.Namespace) -> tuple[Chains, np.ndarray]:
    """Its chains after warm-up, and their last states [C, S, 3]."""
    points, rays, data = survey()
    box = {"x": (0, 1), "y": (0, 1)}
    cells = st.Voronoi("cell", box, {"slowness": SLOWNESS}, st.FlatCount(*COUNTS))
    model = st.Model(cells, st.FieldLikelihood(points, data, SIGMA, rays))
    settings = {"output": folder / "run", "seed": options.seed, "device": "cpu", "report": False}
    settings |= {"target_ess": None, "max_seconds": None, "progress": False, "chains": 16}
    settings |= {"warmup": dict.fromkeys(("min_generations", "max_generations"), options.warmup)}
    started = time.process_time()
    warm = st.sample(model, generations=100, **settings)
    print(f"Search, warm-up and one block: {time.process_time() - started:.0f} CPU s", flush=True)
    started, skipped, proposals = time.process_time(), warm.draws, warm.summary["proposals"]
    result = st.sample(model, generations=100 + options.generations, resume=True, **settings)
    seconds, draws = (
        time.process_time() - started,
        result.thinned(step=1).select(slice(skipped, None)),
    )
    field = cells.field(draws.society, points)["slowness"].numpy().reshape(*draws.weights.shape, -1)
    x = np.dstack([draws.counts("cell"), draws.log_likelihood, field])
    x[..., 1] += RAYS * np.log(SIGMA * np.sqrt(2 * np.pi))  # the peers leave out the constant
    weights = (draws.weights / draws.weights.sum(1, keepdims=True))[..., None]
    means = (weights * x).sum(1)
    quarters = [f"{part.mean():.1f}" for part in np.array_split(x[..., 0], 4, 1)]
    print(f"Our mean count by quarters: {', '.join(quarters)}", flush=True)
    # Each proposal is a call. So is each generation, which may make a table of death rates.
    calls = result.summary["proposals"] - proposals + result.chains * options.generations
    found = Chains(seconds, calls, means, (weights * (x - means[:, None]) ** 2).sum(1))
    return found, draws.values("cell")[:, -1]


def peer(name: str, arrays: Path, **request: Any) -> Chains:
    script = ROOT / "scripts" / "peers" / f"tomography_{name.lower()}.py"
    python = environment(ROOT / ".venv-peers", PEERS)
    command = [python, str(script), json.dumps({"arrays": str(arrays), **request})]
    found = json.loads(subprocess.check_output(command, env=ONE_THREAD).splitlines()[-1])
    return Chains(
        found["seconds"], found["calls"], *map(np.array, (found["means"], found["variances"]))
    )


def pace(
    name: str, arrays: Path, reference: Chains, setting: dict[str, Any], options: argparse.Namespace
) -> float:
    """The share of the field's variance that a peer's chain covers in a pilot, per second."""
    # BayesBay's chains do not share their costs, so a few longer ones tell more.
    few = setting | ({"walkers": 3} if name == "BayesBay" else {})
    pilot = peer(name, arrays, seconds=options.pilot, seed=options.seed, **few)
    covered = float((pilot.variances.mean(0) / reference.variance())[2:].mean())
    print(f"{name} {few}: {covered:.1%} in {pilot.seconds:.1f} s", flush=True)
    return covered / pilot.seconds


def row(name: str, chains: Chains, reference: Chains) -> str:
    ess = [chains.ess(quantity, reference) for quantity in QUANTITIES]
    cost = f"{chains.calls:,} in {chains.seconds:.0f} s"
    rates = [
        ", ".join(f"{x / unit:.3g}" for x in ess) for unit in (chains.seconds, chains.calls / 1e6)
    ]
    error = np.sqrt(chains.squared_error() + reference.squared_error())
    apart = (chains.means.mean(0) - reference.means.mean(0)) / error
    mean, own = chains.means.mean(0), np.sqrt(chains.squared_error())
    means = [f"{mean[i]:.1f} ± {own[i]:.1f}" for i in range(2)]
    field = f"{np.sqrt(np.mean(apart[2:] ** 2)):.2f}" if chains is not reference else ""
    return "| " + " | ".join([name, cost, *rates, *means, field]) + " |"


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, default=120, help="for each peer's best setting")
    parser.add_argument("--pilot", type=float, default=8, help="seconds for each of its settings")
    parser.add_argument("--warmup", type=int, default=2500, help="generations of ours")
    parser.add_argument("--generations", type=int, default=1500, help="that are measured")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        arrays, (points, rays, data) = Path(scratch, "arrays.npz"), survey()
        reference, starts = ours(Path(scratch), options)
        limits = {"slowness": SLOWNESS, "counts": COUNTS, "sigma": SIGMA}
        np.savez(arrays, points=points, rays=rays.toarray(), data=data, starts=starts, **limits)  # type: ignore[arg-type]
        rows = [row("samsara_torch", reference, reference)]
        for name, settings in SETTINGS.items():
            paces = [pace(name, arrays, reference, setting, options) for setting in settings]
            best = settings[int(np.argmax(paces))]
            found = peer(name, arrays, seconds=options.seconds, seed=options.seed + 1, **best)
            rows.append(row(f"{name} {best}", found, reference))
    names = ", ".join(QUANTITIES)
    print(
        f"| Sampler | Calls | ESS per CPU second: {names} | Per million calls | Mean count ", end=""
    )
    print("| Mean log-likelihood | Mean field from ours, in errors (rms) |\n" + "|---" * 7 + "|")
    print("\n".join(rows))
