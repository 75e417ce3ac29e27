"""Eryn on one benchmark problem. Reads a JSON request as its argument, and prints a JSON answer."""

import json
import sys
import time
import warnings
from typing import Any

import boxes
import numpy as np
import problems
from eryn.ensemble import EnsembleSampler
from eryn.moves import GaussianMove
from eryn.prior import ProbDistContainer, uniform_dist
from eryn.state import State
from scipy import stats
from scipy.special import gammaln


def uniform(bounds: Any) -> ProbDistContainer:
    return ProbDistContainer({i: uniform_dist(*pair) for i, pair in enumerate(bounds)})


def state_of(
    walkers: dict[str, list[np.ndarray]], priors: Any, slots: dict[str, int], rungs: int = 1
) -> State:
    coords, inds = {}, {}
    for name, populations in walkers.items():
        coords[name] = priors[name].rvs(size=(rungs, len(populations), slots[name]))
        inds[name] = np.zeros(coords[name].shape[:3], bool)
        for walker, population in enumerate(populations):
            coords[name][:, walker, : len(population)] = population
            inds[name][:, walker, : len(population)] = True
    return State(coords, inds=inds)


def counts_over_time(sampler: EnsembleSampler, state: State, seconds: float) -> dict[str, Any]:
    """Eryn keeps nothing here but the counts, which is to its advantage."""
    counts, started = [], time.perf_counter()
    for current in sampler.sample(state, iterations=None, store=False):
        counts.append(current.branches["model_0"].inds[0].sum(1))
        if time.perf_counter() - started > seconds:
            break
    return {"seconds": time.perf_counter() - started, "means": np.mean(counts, 0).tolist()}


def single(
    request: dict[str, Any],
    prior: Any,
    starts: list[np.ndarray],
    function: Any,
    steps: Any,
    **options: Any,
) -> dict[str, Any]:
    priors, slots = {"model_0": prior}, {"model_0": options["nleaves_max"]}
    move = GaussianMove({"model_0": np.diag(np.square(steps))})
    sampler = EnsembleSampler(
        len(starts),
        len(steps),
        function,
        priors,
        moves=move,
        rj_moves=True,
        num_repeats_rj=request["jumps"],
        **options,
    )
    return counts_over_time(
        sampler, state_of({"model_0": starts}, priors, slots), request["seconds"]
    )


def analytic(request: dict[str, Any], arrays: Any) -> dict[str, Any]:
    def log_likelihood(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return np.bincount(groups, problems.analytic_terms(points)) - gammaln(
            np.bincount(groups) + 1
        )

    starts = [rows[~np.isnan(rows[:, 0])][:18] for rows in arrays["starts"][: request["walkers"]]]
    options = {
        "nleaves_max": 18,
        "vectorize": True,
        "provide_groups": True,
        "fill_zero_leaves_val": 0.0,
    }
    return single(
        request, uniform(problems.BOX), starts, log_likelihood, [request["step"]] * 2, **options
    )


def mixture(request: dict[str, Any], arrays: Any) -> dict[str, Any]:
    problem = problems.Mixture(arrays["points"], request["tuned"])
    prior = ProbDistContainer({i: stats.norm(*pair) for i, pair in enumerate(problem.reference)})
    starts = [problem.start(rows) for rows in arrays["starts"][: request["walkers"]]]
    steps = request["step"] * np.array([0.05, 0.005, 0.05])
    return single(
        request, prior, starts, problem.log_likelihood, steps, nleaves_max=8, nleaves_min=1
    )


def signals(request: dict[str, Any], arrays: Any) -> dict[str, Any]:
    """With tempering, and one source at a time moved by steps that span the sources' widths."""
    t, data, sigma, calls = arrays["times"], arrays["values"], float(arrays["sigma"]), [0]
    templates = {"sine": problems.sines, "lor": problems.lorentzians}
    truth = {name: arrays[name] for name in templates}

    def log_likelihood(branches: list[np.ndarray | None]) -> float:
        calls[0] += 1
        parts = [
            f(theta, t).sum(0)
            for f, theta in zip(templates.values(), branches, strict=True)
            if theta is not None
        ]
        residual = (data - sum(parts)) / sigma
        return -0.5 * residual @ residual

    slots, walkers, rungs = {"sine": 24, "lor": 12}, request["walkers"], request["temperatures"]
    priors = {name: uniform(arrays[f"{name}_bounds"]) for name in templates}
    steps = {"sine": [0.05, 3e-5, 0.02, 0.08], "lor": [1e-23, 30.0, 30.0]}
    one_at_a_time = [
        (name, np.repeat(np.arange(slots[name])[:, None] == slot, len(steps[name]), 1))
        for name in templates
        for slot in range(slots[name])
    ]
    covariances = {name: np.diag(np.square(step)) for name, step in steps.items()}
    sampler = EnsembleSampler(
        walkers,
        {name: len(step) for name, step in steps.items()},
        log_likelihood,
        priors,
        branch_names=list(templates),
        nbranches=2,
        nleaves_max=slots,
        nleaves_min=dict.fromkeys(templates, 0),
        tempering_kwargs={"ntemps": rungs, "Tmax": 1e3},
        moves=GaussianMove(covariances, factor=20, gibbs_sampling_setup=one_at_a_time),
        rj_moves="separate_branches",
        num_repeats_rj=10,
        periodic={"sine": {3: 2 * np.pi}, "lor": {}},
        fill_zero_leaves_val=log_likelihood([None, None]),
    )
    start = {
        name: [rows if request["at_truth"] else rows[:0]] * walkers for name, rows in truth.items()
    }
    kept, started = [], time.process_time()
    for state in sampler.sample(
        state_of(start, priors, slots, rungs), iterations=None, store=False
    ):
        branches = state.branches
        kept.append(
            [{n: b.coords[0, w][b.inds[0, w]] for n, b in branches.items()} for w in range(walkers)]
        )
        if time.process_time() - started > request["seconds"]:
            break
    answer: dict[str, Any] = {"seconds": time.process_time() - started, "events": calls[0]}
    societies = [society for step in kept[-max(1, len(kept) // 10) :] for society in step]
    for name, template in templates.items():
        true = template(truth[name], t) / sigma
        snr = np.linalg.norm(true, axis=1)
        distances = (
            np.linalg.norm(true[:, None] - template(s[name], t) / sigma, axis=2) for s in societies
        )
        present = np.mean([(d <= request["mismatch"] * snr[:, None]).any(1) for d in distances], 0)
        answer[name] = {
            "loud": int((snr >= 8).sum()),
            "found": int((present[snr >= 8] > 0.9).sum()),
        }
        answer[name]["count"] = float(np.mean([len(society[name]) for society in societies]))
    return answer


def black_box(request: dict[str, Any], arrays: Any) -> dict[str, Any]:
    """Steps of all individuals at once, or `singly`. An unknown noise is a branch of its own."""
    box = boxes.BOXES[request["problem"]]()
    (fewest, most), steps = box.counts, {"item": arrays["steps"]}
    priors, slots = {"item": uniform(box.bounds.values())}, {"item": most}
    starts = {"item": [rows[~np.isnan(rows[:, 0])] for rows in arrays["starts"]]}
    if free := box.noise[0] < box.noise[1]:
        priors["noise"], slots["noise"] = uniform([box.noise]), 1
        starts["noise"], steps["noise"] = list(arrays["noise"][:, None, None]), [0.003]

    def log_likelihood(branches: Any) -> float:
        theta, noise = (branches[0], branches[1].item()) if free else (branches, box.noise[0])
        return max(-1e300, boxes.log_likelihood(box, box.forward(*theta.T), noise))

    singly = [
        (name, np.repeat(np.arange(slots[name])[:, None] == slot, len(steps[name]), 1))
        for name in slots
        for slot in range(slots[name])
    ]
    sampler = EnsembleSampler(
        request["walkers"],
        {name: len(step) for name, step in steps.items()},
        log_likelihood,
        priors,
        branch_names=list(slots),
        nbranches=len(slots),
        nleaves_max=slots,
        nleaves_min={**slots, "item": fewest},
        moves=GaussianMove(
            {name: np.diag(np.square(step)) for name, step in steps.items()},
            gibbs_sampling_setup=singly if request["singly"] else None,
        ),
        rj_moves=True,
        num_repeats_rj=request["jumps"],
    )
    box.calls, found, started = 0, [], time.process_time()
    for state in sampler.sample(state_of(starts, priors, slots), iterations=None, store=False):
        items = state.branches["item"]
        alive = items.inds[0]
        found.append([alive.sum(1), np.where(alive, items.coords[0, ..., -1], 0).sum(1)])
        if time.process_time() - started > request["seconds"]:
            break
    seconds = time.process_time() - started
    return {"seconds": seconds, "calls": box.calls, "means": np.mean(found, 0).T.tolist()}


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")  # it warns whenever a proposal leaves the prior
    np.random.seed(asked["seed"])
    known = {"analytic": analytic, "mixture": mixture, "signals": signals}
    solve = black_box if asked["problem"] in boxes.BOXES else known[asked["problem"]]
    print(json.dumps(solve(asked, np.load(asked["arrays"]))))
