"""BayesBay on one benchmark problem, with the same request and answer as run_eryn.py."""

import json
import math
import random
import sys
import time
from typing import Any

import bayesbay as bb
import boxes
import numpy as np
import problems


def solve(request: dict[str, Any], arrays: Any) -> dict[str, Any]:
    rows = arrays["starts"][: request["walkers"]]
    if request["problem"] == "analytic":
        priors = [
            bb.prior.UniformPrior(f"p{i}", *box, request["step"])
            for i, box in enumerate(problems.BOX)
        ]
        # BayesBay cannot hold an empty population. It samples the target without the 0.7% there,
        # and `present` puts that back into its estimates.
        starts = [r[~np.isnan(r[:, 0])][:18] for r in rows if not np.isnan(r).all()]
        most, present = 18, 1 - math.exp(-4.9965)

        def function(theta: np.ndarray) -> float:
            return problems.analytic_terms(theta).sum() - math.lgamma(len(theta) + 1)

    else:
        problem = problems.Mixture(arrays["points"], request["tuned"])
        steps = request["step"] * np.array([0.2, 0.03, 0.2])
        priors = [
            bb.prior.GaussianPrior(f"p{i}", *problem.reference[i], steps[i]) for i in range(3)
        ]
        starts, function = [problem.start(r) for r in rows], problem.log_likelihood
        most, present = 8, 1.0
    names = [prior.name for prior in priors]

    def log_likelihood(state: Any) -> float:
        if not state.saved_in_cache("value"):
            state.save_to_cache(
                "value", function(np.column_stack([state["space"][n] for n in names]))
            )
        return state.load_from_cache("value")

    space = bb.parameterization.ParameterSpace("space", None, 1, most, parameters=priors)
    states = [
        bb.State(
            {
                "space": bb.ParameterSpaceState(
                    len(start), dict(zip(names, start.T.copy(), strict=True))
                )
            }
        )
        for start in starts
    ]
    inversion = bb.BayesianInversion(
        bb.parameterization.Parameterization(space),
        bb.likelihood.LogLikelihood(log_like_func=log_likelihood),
        n_chains=len(states),
        walkers_starting_states=states,
        save_dpred=False,
    )
    started = time.perf_counter()
    while time.perf_counter() - started < request["seconds"]:
        inversion.run(n_iterations=500, save_every=10, verbose=False, parallel_config={"n_jobs": 1})
    seconds = time.perf_counter() - started
    counts = inversion.get_results("space.n_dimensions", concatenate_chains=False)[
        "space.n_dimensions"
    ]
    return {"seconds": seconds, "means": (present * np.mean(counts, 1)).tolist()}


def black_box(request: dict[str, Any], arrays: Any) -> dict[str, Any]:
    """Layers are its Voronoi cells, and a change of the noise costs it no call."""
    box, cells = boxes.BOXES[request["problem"]](), "births" in request
    steps, (fewest, most) = dict(zip(box.bounds, arrays["steps"], strict=True)), box.counts
    priors = [bb.prior.UniformPrior(n, *box.bounds[n], steps[n]) for n in list(steps)[cells:]]
    names = ["discretization"] * cells + [prior.name for prior in priors]
    common = {"n_dimensions_min": max(1, fewest), "n_dimensions_max": most, "parameters": priors}
    if cells:
        space = bb.discretization.Voronoi1D(
            "space", *box.bounds["depth"], steps["depth"], birth_from=request["births"], **common
        )
        low, high = box.noise
        noise = {"std_min": low, "std_max": high, "std_perturb_std": 0.008}
    else:
        space = bb.parameterization.ParameterSpace("space", **common)
        noise = {"covariance_mat_inv": box.noise[0] ** -2}
    states = []
    for rows, level in zip(arrays["starts"], arrays["noise"], strict=True):
        rows = rows[~np.isnan(rows[:, 0])]
        columns = dict(zip(names, rows[rows[:, 0].argsort()].T.copy(), strict=True))
        own = {"data": bb.DataNoiseState(std=float(level), correlation=None)} if cells else {}
        states.append(bb.State({"space": bb.ParameterSpaceState(len(rows), columns), **own}))
    inversion = bb.BayesianInversion(
        bb.parameterization.Parameterization(space),
        bb.likelihood.LogLikelihood(
            bb.likelihood.Target("data", box.observed, **noise),
            lambda state: box.forward(*(state["space"][name] for name in names)),
        ),
        n_chains=len(states),
        walkers_starting_states=states,
        save_dpred=False,
    )
    box.calls, started = 0, time.process_time()
    while time.process_time() - started < request["seconds"]:
        inversion.run(n_iterations=200, save_every=10, verbose=False, parallel_config={"n_jobs": 1})
    seconds, key = time.process_time() - started, f"space.{names[-1]}"
    chains = inversion.get_results(key, concatenate_chains=False)[key]
    means = [np.mean([(len(x), x.sum()) for x in chain], 0).tolist() for chain in chains]
    return {"seconds": seconds, "calls": box.calls, "means": means}


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    np.random.seed(asked["seed"])
    random.seed(asked["seed"])
    run = black_box if asked["problem"] in boxes.BOXES else solve
    print(json.dumps(run(asked, np.load(asked["arrays"]))))
