"""Effective samples of the count per second, beside Eryn and BayesBay.

For every sampler, one chain's effective sample size is the posterior variance over the mean
squared error of the chains' estimates. Peers start at draws from the posterior, so their warm-up
is free, and each gets the best of a few settings in a pilot run.
"""

from typing import Any

import numpy as np

from benchmarks.common import Bench, chain_means, spread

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
    ours: dict[str, list[dict[str, Any]]],
    arrays: dict[str, Any],
    mean: float,
    variance: float,
    **request: Any,
) -> None:
    def speed(run: dict[str, Any]) -> float:
        means = np.array(run["means"])
        return len(means) * variance / np.mean((means - mean) ** 2) / run["seconds"]

    def starting(seed: int) -> dict[str, Any]:
        return {**arrays, "starts": np.random.default_rng(seed).permutation(arrays["starts"])}

    runs = dict(ours)
    for peer, choices in SETTINGS[problem].items():
        pilots = [
            speed(bench.peer(peer, starting(99), problem=problem, seed=99, **request, **c))
            for c in choices
        ]
        best = choices[int(np.argmax(pilots))]
        print(
            f"  {peer} pilots: {', '.join(f'{pilot:.3g}' for pilot in pilots)} ESS/s; using {best}"
        )
        runs[peer] = [
            bench.peer(peer, starting(i), problem=problem, seed=i, **request, **best)
            for i in range(bench.repeats)
        ]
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


def _ours(
    bench: Bench, experiment: str, name: str, *overrides: str
) -> tuple[list[dict[str, Any]], Any]:
    results = [bench.ours(experiment, *overrides, seed=seed) for seed in range(bench.repeats)]
    runs = [
        {"means": chain_means(r, name), "seconds": r.summary["sampling_seconds"]} for r in results
    ]
    print(
        f"  warm-up, {' '.join(overrides) or 'defaults'}: "
        f"{spread([r.summary['warmup_seconds'] for r in results])} s"
    )
    return runs, results


def _starts(result: Any, name: str) -> np.ndarray:
    draws = result.thinned(4000)
    values, weights = draws.values(name), draws.weights.ravel()
    index = np.random.default_rng(0).choice(len(weights), 1024, p=weights / weights.sum())
    return values.reshape(-1, *values.shape[2:])[index]


def analytic(bench: Bench) -> None:
    defaults, results = _ours(bench, "analytic", "point")
    others = {"prior births": ["birth=prior", "birth.prior.rate=16"]}
    ours = {"defaults": defaults} | {
        name: _ours(bench, "analytic", "point", *words)[0] for name, words in others.items()
    }
    _compare(bench, "analytic", ours, {"starts": _starts(results[0], "point")}, 4.9965, 4.9965)


def mixture(bench: Bench) -> None:
    """There is no closed form, so the reference is the mean over all our chains."""
    defaults, results = _ours(bench, "gmm", "mix")
    estimates = [result.estimate("mix") for result in results]
    mean, variance = np.mean([[e.mean, e.sd**2] for e in estimates], 0)
    arrays = {"starts": _starts(results[0], "mix"), "points": results[0].data["points"][:, 0]}
    for tuned in (False, True):
        print(f"  with the peers' births {'tuned by hand' if tuned else 'shaped like the prior'}:")
        _compare(bench, "mixture", {"defaults": defaults}, arrays, mean, variance, tuned=tuned)
