"""BayesBay on one benchmark problem, with the same request and answer as run_eryn.py."""

import json
import math
import random
import sys
import time
from typing import Any

import bayesbay as bb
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


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    np.random.seed(asked["seed"])
    random.seed(asked["seed"])
    print(json.dumps(solve(asked, np.load(asked["arrays"]))))
