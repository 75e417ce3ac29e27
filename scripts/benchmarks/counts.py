"""Effective samples of the count per second, beside Eryn and BayesBay.

For every sampler, one chain's effective sample size is the posterior variance over the mean
squared error of the chains' estimates. Peers start at draws from the posterior, so their warm-up
is free, and each gets the best of a few settings in a pilot run.
"""

from typing import Any

import numpy as np

from benchmarks.common import Bench, benchmark, chain_means, spread

EXPERIMENTS = {"analytic": "analytic", "mixture": "gmm"}
SETTINGS: dict[str, dict[str, list[dict[str, Any]]]] = {
    "analytic": {
        "Eryn": [
            {"walkers": 256, "step": 0.15, "jumps": 16},
            {"walkers": 512, "step": 0.15, "jumps": 4},
            {"walkers": 512, "step": 0.15, "jumps": 16},
            {"walkers": 1024, "step": 0.15, "jumps": 16},
        ],
        "BayesBay": [{"walkers": 32, "step": 0.7}, {"walkers": 32, "step": 2.0}],
    },
    "mixture": {
        "Eryn": [
            {"walkers": 32, "step": 0.7, "jumps": 1},
            {"walkers": 32, "step": 0.7, "jumps": 4},
        ],
        "BayesBay": [{"walkers": 16, "step": 1.0}, {"walkers": 16, "step": 3.0}],
    },
}


def _compare(
    bench: Bench,
    problem: str,
    ours: dict[str, list[str]],
    arrays: dict[str, Any],
    mean: float,
    variance: float,
    **request: Any,
) -> None:
    """`ours` names lists of overrides. The samplers take turns, as the machine's speed wanders."""

    def speed(run: dict[str, Any]) -> float:
        means = np.array(run["means"])
        return len(means) * variance / np.mean((means - mean) ** 2) / run["seconds"]

    def theirs(peer: str, seed: int, choice: dict[str, Any]) -> dict[str, Any]:
        starts = np.random.default_rng(seed).permutation(arrays["starts"])
        given = {"problem": problem, "seed": seed, **request, **choice}
        return bench.peer(peer, {**arrays, "starts": starts}, **given)

    best = {}
    for peer, choices in SETTINGS[problem].items():
        pilots = [speed(theirs(peer, 99, choice)) for choice in choices]
        best[peer] = choices[int(np.argmax(pilots))]
        print(f"  {peer} pilots: {', '.join(f'{p:.3g}' for p in pilots)} ESS/s; using {best[peer]}")
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in [*ours, *best]}
    for seed in range(bench.repeats):
        for name, words in ours.items():
            result = bench.ours(EXPERIMENTS[problem], *words, seed=seed)
            means = chain_means(result, *result.species)
            runs[name].append({"means": means, "seconds": result.summary["sampling_seconds"]})
        for peer, choice in best.items():
            runs[peer].append(theirs(peer, seed, choice))
    speeds = {name: np.array([speed(run) for run in repeats]) for name, repeats in runs.items()}
    for name, repeats in runs.items():
        means = np.concatenate([run["means"] for run in repeats])
        error = means.std(ddof=1) / len(means) ** 0.5
        verdict = "agrees" if abs(means.mean() - mean) < 4.5 * error else "DISAGREES"
        print(
            f"  {name}: {spread(speeds[name])} ESS/s; mean count {means.mean():.3f} +/- "
            f"{error:.3f} {verdict} with {mean:.3f}"
        )
    for name in ours:
        for peer in SETTINGS[problem]:
            print(f"  ratio, {name} / {peer}: {spread(speeds[name] / speeds[peer])}")


def _pilot(bench: Bench, problem: str) -> Any:
    result = bench.ours(EXPERIMENTS[problem], seed=99)
    print(f"  our warm-up: {result.summary['warmup_seconds']:.1f} s")
    return result


def _starts(result: Any, name: str) -> np.ndarray:
    draws = result.thinned(4000)
    values, weights = draws.values(name), draws.weights.ravel()
    index = np.random.default_rng(0).choice(len(weights), 1024, p=weights / weights.sum())
    return values.reshape(-1, *values.shape[2:])[index]


@benchmark
def analytic(bench: Bench) -> None:
    ours = {"defaults": [], "prior births": ["birth=prior", "birth.prior.rate=16"]}
    starts = _starts(_pilot(bench, "analytic"), "point")
    _compare(bench, "analytic", ours, {"starts": starts}, 4.9965, 4.9965)


@benchmark
def mixture(bench: Bench) -> None:
    """There is no closed form, so the reference is a separate run of ours."""
    pilot = _pilot(bench, "mixture")
    known = pilot.estimate("mix")
    arrays = {"starts": _starts(pilot, "mix"), "points": pilot.data["points"][:, 0]}
    for tuned in (False, True):
        print(f"  with the peers' births {'tuned by hand' if tuned else 'shaped like the prior'}:")
        _compare(bench, "mixture", {"defaults": []}, arrays, known.mean, known.sd**2, tuned=tuned)
