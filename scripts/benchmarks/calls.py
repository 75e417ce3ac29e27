"""Forward models without derivatives: effective samples per call and per CPU second, and pools.

An effective sample size is the posterior variance over the mean squared error of independent
chains, as in `counts`. No sampler is charged for its warm-up. The reference is a longer run of
ours, from which the peers also take their starts.
"""

import time
from importlib import import_module
from typing import Any
from unittest import mock

import numpy as np

import samsara_torch as st
from benchmarks.common import Bench, benchmark, spread
from samsara_torch.engine.sampler import Sampler

boxes = import_module("peers.boxes")  # mypy knows it as the peers do, as `boxes`

LENGTH = {"numpy_pulses": 3, "layers": 15}
"""Each run lasts this multiple of `--seconds`, so that a chain holds many effective samples."""
SETTINGS: dict[str, dict[str, list[dict[str, Any]]]] = {
    "numpy_pulses": {
        "BayesBay": [{"walkers": 16, "step": step} for step in (0.5, 1.0, 2.0)],
        "Eryn": [
            {"walkers": 32, "step": 0.5, "jumps": 1, "singly": False},
            {"walkers": 32, "step": 0.5, "jumps": 3, "singly": False},
            {"walkers": 32, "step": 1.0, "jumps": 4, "singly": True},
        ],
    },
    "layers": {
        "BayesBay": [
            {"walkers": 16, "step": 1.0, "births": "neighbour"},
            {"walkers": 16, "step": 2.0, "births": "neighbour"},
            {"walkers": 16, "step": 1.0, "births": "prior"},
        ],
        "Eryn": [
            {"walkers": 16, "step": 0.2, "jumps": 1, "singly": False},
            {"walkers": 16, "step": 0.2, "jumps": 3, "singly": False},
            {"walkers": 16, "step": 1.0, "jumps": 6, "singly": True},
        ],
    },
}
STEPS = {"numpy_pulses": [0.3, 0.02, 0.02], "layers": [6.0, 0.08]}
"""What the peers' `step` multiplies: about the width of one individual, given the others."""
_FEWEST_SAMPLES = 3
"""Effective samples that a chain needs for a fair figure, since its start gives it one for free."""


def model_of(name: str) -> st.Model:
    box = boxes.BOXES[name]()
    shared = {"noise": box.noise} if box.noise[0] < box.noise[1] else None

    def function(society: dict[str, Any]) -> float:
        noise = society["globals"].get("noise", box.noise[0])
        return boxes.log_likelihood(box, box.forward(**society["item"]), noise)

    species = st.Species("item", box.bounds, st.FlatCount(*box.counts))
    return st.Model(species, st.NumpyLikelihood(function), globals=shared)


def _statistics(result: st.Result) -> np.ndarray:
    """[chains, draws, 2]: the count, and the sum of the last parameter."""
    values = result.thinned(step=1).values("item")
    return np.stack([result.counts("item"), np.nansum(values[..., -1], 2)], 2)


def _ours(bench: Bench, name: str, seconds: float, seed: int) -> tuple[st.Result, dict[str, Any]]:
    """CPU time runs from the first block of sampling to the end, storage and dashboard included."""
    began, advance = [], Sampler.advance

    def timed(sampler: Sampler, seconds: float) -> Any:
        began.append(time.process_time())
        return advance(sampler, seconds)

    with mock.patch.object(Sampler, "advance", timed):
        result = bench.ours(model_of(name), seed=seed, max_seconds=seconds)
    run = {"seconds": time.process_time() - began[0], "calls": result.summary["calls"]}
    return result, {**run, "means": _statistics(result).mean(1)}  # the weights are equal


def _starts(result: st.Result) -> dict[str, np.ndarray]:
    draws = result.thinned(4000)
    values = draws.values("item").reshape(draws.weights.size, -1, draws.values("item").shape[-1])
    noise = draws.society.globals.get("noise", draws.society.new_zeros()).numpy()
    return {"starts": values, "noise": noise}


def compare(bench: Bench, name: str) -> None:
    seconds = LENGTH[name] * bench.seconds
    pilot = _ours(bench, name, 3 * seconds, 99)[0]
    draws, arrays = _statistics(pilot), _starts(pilot)
    mean, variance = draws.mean((0, 1)), draws[..., 0].var()
    known = draws.mean(1).var(0, ddof=1) / len(draws)
    print(f"  our warm-up: {pilot.summary['warmup_calls']:,} calls")

    def ess(run: dict[str, Any]) -> float:
        means = np.array(run["means"])[:, 0]
        return len(means) * variance / np.mean((means - mean[0]) ** 2)

    def theirs(peer: str, seed: int, choice: dict[str, Any]) -> dict[str, Any]:
        rows = np.random.default_rng(seed).permutation(len(arrays["noise"]))[: choice["walkers"]]
        request = {"problem": name, "seed": seed, "seconds": seconds, **choice}
        steps = choice["step"] * np.array(STEPS[name])
        return bench.peer(
            peer, {k: x[rows] for k, x in arrays.items()} | {"steps": steps}, **request
        )

    best = {}
    for peer, choices in SETTINGS[name].items():
        pilots = [theirs(peer, 99, choice) for choice in choices]
        shown = ", ".join(f"{1e3 * ess(run) / run['calls']:.3g}" for run in pilots)
        # The best per call need not be the best per second, so the peer is run with both.
        for unit in ("calls", "seconds"):
            best[peer, unit] = int(np.argmax([ess(run) / run[unit] for run in pilots]))
        print(f"  {peer} pilots: {shown} ESS per 1,000 calls")
    runs: dict[tuple[str, int], list[dict[str, Any]]] = {("ours", 0): []}
    for seed in range(bench.repeats):
        runs["ours", 0].append(_ours(bench, name, seconds, seed)[1])
        for peer, index in sorted({(peer, index) for (peer, _), index in best.items()}):
            runs.setdefault((peer, index), []).append(
                theirs(peer, seed, SETTINGS[name][peer][index])
            )

    def yields(key: tuple[str, int], unit: str) -> np.ndarray:
        return np.array([ess(run) / run[unit] for run in runs[key]])

    for key, repeats in runs.items():
        means = np.concatenate([run["means"] for run in repeats])
        error = np.sqrt(means.var(0, ddof=1) / len(means) + known)
        verdict = "agrees" if (abs(means.mean(0) - mean) < 4.5 * error).all() else "DISAGREES"
        if np.median([ess(run) / len(run["means"]) for run in repeats]) < _FEWEST_SAMPLES:
            print(f"  {key[0]}'s chains are too short, which flatters it; raise --seconds")
        choice = "defaults" if key[0] == "ours" else SETTINGS[name][key[0]][key[1]]
        print(
            f"  {key[0]}, {choice}: {spread(1e3 * yields(key, 'calls'))} ESS per 1,000 calls, "
            f"{spread(yields(key, 'seconds'))} per CPU second; means {means.mean(0).round(3)} +/- "
            f"{error.round(3)} {verdict} with {mean.round(3)}"
        )
    for (peer, unit), index in best.items():
        ratio = yields(("ours", 0), unit) / yields((peer, index), unit)
        print(f"  ratio by {unit}, ours / {peer}: {spread(ratio)}")


@benchmark
def numpy_pulses(bench: Bench) -> None:
    compare(bench, "numpy_pulses")


@benchmark
def layers(bench: Bench) -> None:
    """This needs disba in the environment that runs the command."""
    compare(bench, "layers")


@benchmark
def workers(bench: Bench) -> None:
    """Two workers against one, on a call that keeps a core busy for 5 ms. It needs two cores."""

    def slow(society: dict[str, Any]) -> float:
        until = time.thread_time() + 0.005
        while time.thread_time() < until:
            pass
        return -0.5 * (society["item"]["x"].sum() - 3) ** 2

    species = st.Species("item", {"x": (0, 1)}, st.PoissonCount(5))
    model = st.Model(species, st.NumpyLikelihood(slow))
    settings = {
        "generations": 100 * max(1, round(bench.seconds / 7)),
        "max_seconds": None,
        "warmup": {"max_generations": 100, "search": False},
    }
    ratios, same = [], True
    for seed in range(bench.repeats):
        one, two = (bench.ours(model, seed=seed, pool=n, **settings) for n in (1, 2))
        ratios.append(one.summary["sampling_seconds"] / two.summary["sampling_seconds"])
        first, second = (result.thinned(step=1).values("item") for result in (one, two))
        same &= np.array_equal(first, second, equal_nan=True)
    print(f"  two workers / one: {spread(ratios)}, with {'the same' if same else 'OTHER'} draws")
