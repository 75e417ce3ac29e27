"""BayesBay on the tomography, with its own incremental assignment of points to cells."""

import time
from typing import Any

import bayesbay as bb
import numpy as np
from tomography_common import Problem, serve

_STRIDE = 100
"""Iterations between the states that are kept."""


def solve(request: dict[str, Any], problem: Problem) -> dict[str, Any]:
    slowness = bb.prior.UniformPrior(
        "slowness", *problem.slowness, request["value"], request["birth"] or None
    )
    cells = bb.discretization.Voronoi2D(
        "cell",
        vmin=[0, 0],
        vmax=[1, 1],
        perturb_std=request["site"],
        n_dimensions_min=problem.counts[0],
        n_dimensions_max=problem.counts[1],
        parameters=[slowness],
        birth_from="neighbour" if request["birth"] else "prior",
        interpolation_positions=problem.points,
    )
    # Of births, deaths, values and sites.
    jumps = request["jumps"]
    cells.perturbation_funcs[0]._perturbation_weights = [jumps, jumps, request["values"], 1]

    def field(state: Any) -> np.ndarray:
        return cells.get_interpolated_values(state["cell"], "slowness")

    def log_likelihood(state: Any) -> float:
        if not state.saved_in_cache("value"):
            state.save_to_cache("value", problem.log_likelihood(field(state)))
        return state.load_from_cache("value")

    def start(rows: np.ndarray) -> Any:
        values = {"discretization": rows[:, :2].copy(), "slowness": rows[:, 2].copy()}
        return bb.State({"cell": bb.ParameterSpaceState(len(rows), values)})

    starts = [start(rows) for rows in problem.starts[: request["walkers"]]]
    inversion = bb.BayesianInversion(
        bb.parameterization.Parameterization(cells),
        bb.likelihood.LogLikelihood(log_like_func=log_likelihood),
        n_chains=len(starts),
        walkers_starting_states=starts,
        save_dpred=False,
    )
    # The chains are driven directly and store nothing, which is to BayesBay's advantage.
    hooks = dict.fromkeys(("begin_iteration", "end_iteration"), lambda chain: None)
    states: list[list[tuple[int, np.ndarray]]] = [[] for _ in starts]
    started = time.process_time()
    while time.process_time() - started < request["seconds"]:
        for chain, kept in zip(inversion.chains, states, strict=True):
            chain.advance_chain(_STRIDE, save_every=10**12, verbose=False, **hooks)
            kept.append((chain.current_state["cell"].n_dimensions, field(chain.current_state)))
    return problem.answer(time.process_time() - started, states)


if __name__ == "__main__":
    serve(solve)
