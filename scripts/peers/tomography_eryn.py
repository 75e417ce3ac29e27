"""Eryn on the tomography, with steps of one cell at a time or of all at once."""

import time
from typing import Any

import numpy as np
from eryn.ensemble import EnsembleSampler
from eryn.moves import GaussianMove
from run_eryn import state_of, uniform
from scipy.spatial import KDTree
from tomography_common import Problem, serve


def solve(request: dict[str, Any], problem: Problem) -> dict[str, Any]:
    starts = problem.starts[: request["walkers"]]
    # Its cost grows with the slots, so it gets only as many as a short run can fill.
    slots = min(problem.counts[1], max(map(len, starts)) + 40)
    priors = {"model_0": uniform([(0, 1), (0, 1), problem.slowness])}

    def field(cells: np.ndarray) -> np.ndarray:
        return cells[KDTree(cells[:, :2]).query(problem.points)[1], 2]

    singly = [("model_0", np.repeat(np.arange(slots)[:, None] == i, 3, 1)) for i in range(slots)]
    steps = np.array([request["site"], request["site"], request["value"]])
    move = GaussianMove(
        {"model_0": np.diag(steps**2)}, gibbs_sampling_setup=singly if request["singly"] else None
    )
    sampler = EnsembleSampler(
        len(starts),
        3,
        lambda cells: problem.log_likelihood(field(cells)),
        priors,
        moves=move,
        rj_moves=True,
        num_repeats_rj=request["jumps"],
        nleaves_min=problem.counts[0],
        nleaves_max=slots,
    )
    begun, kept = state_of({"model_0": starts}, priors, {"model_0": slots}), [starts]
    started = time.process_time()
    for state in sampler.sample(begun, iterations=None, store=False):
        branch = state.branches["model_0"]
        kept.append([x[alive] for x, alive in zip(branch.coords[0], branch.inds[0], strict=True)])
        if time.process_time() - started > request["seconds"]:
            break
    seconds = time.process_time() - started
    chains = zip(*kept[:: 1 + len(kept) // 200], strict=True)
    return problem.answer(seconds, [[(len(x), field(x)) for x in chain] for chain in chains])


if __name__ == "__main__":
    serve(solve)
