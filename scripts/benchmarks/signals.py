"""Overlapping signals beside Eryn: the cost of an event, and what is found from an empty start."""

import time
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from validation.matching import MISMATCH
from validation.signals import EXPERIMENT, injected

import samsara_torch as st
from benchmarks.common import Bench, benchmark, spread
from samsara_torch.engine.sampler import Sampler
from samsara_torch.entry.api import prepare
from samsara_torch.entry.config import composed
from samsara_torch.entry.job import engine_options
from samsara_torch.models import sine_lorentzian as problem

INJECTION = "1"
ERYN = {"problem": "signals", "walkers": 8, "temperatures": 4, "mismatch": MISMATCH}
LIKE_ERYN = "birth=prior", "mutation=gaussian", "chains=64"
"""Births from the prior, and random-walk steps of one source at a time."""


def _warm(bench: Bench, model: Any, *overrides: str) -> Sampler:
    job = prepare(model, overrides, {"device": bench.device, "warmup": {"max_generations": 1500}})
    sampler = job.sampler(engine_options(job.config, job.model))
    while not sampler.warm:
        sampler.warm_up()
    return sampler


def _events_per_second(bench: Bench, sampler: Sampler) -> float:
    """Only proposals that evaluate the likelihood count, as for Eryn."""
    likelihood, events = sampler.model.likelihood, []
    change = likelihood.change

    def counted(old: Any, cache: Any, edit: Any, new: Any, active: torch.Tensor) -> Any:
        events.append(active.sum())
        return change(old, cache, edit, new, active)

    started = time.perf_counter()
    with patch.object(likelihood, "change", counted):
        while time.perf_counter() - started < bench.seconds / 2:
            sampler.advance()
    return int(torch.stack(events).sum()) / (time.perf_counter() - started)


def _arrays(model: st.Model, truth: st.Society) -> dict[str, Any]:
    arrays = {
        "times": problem.TIMES,
        "sigma": problem.SIGMA,
        "values": model.likelihood.data["values"].numpy(),
    }
    for name, species in model.species.items():
        arrays |= {name: truth[name].values[0].numpy(), f"{name}_bounds": species.prior.bounds}
    return arrays


def _bare_template(bench: Bench, truth: st.Society) -> float:
    """Seconds for one sine template, the least that an event can cost."""
    times = torch.from_numpy(problem.TIMES).to(bench.device)
    parameters = truth["sine"].values[0].T[..., None].to(bench.device)
    started = time.perf_counter()
    for _ in range(1000):
        last = problem.chirping_sine(times, *parameters)
    float(last[0, 0])  # waits for the device
    return (time.perf_counter() - started) / (1000 * parameters.shape[1])


@benchmark
def events(bench: Bench) -> None:
    """Both samplers use Eryn's moves, on a series with 20 sources."""
    model, truth = injected(INJECTION)
    sampler = _warm(bench, model, *LIKE_ERYN)
    ours, eryn, floor = [], [], []
    for seed in range(bench.repeats):
        ours.append(_events_per_second(bench, sampler))
        answer = bench.peer(
            "Eryn",
            _arrays(model, truth),
            at_truth=True,
            seed=seed,
            seconds=bench.seconds / 2,
            **ERYN,
        )
        eryn.append(answer["events"] / answer["seconds"])
        floor.append(_bare_template(bench, truth))
    print(
        f"  Eryn, 20 sources present: {spread(eryn)} events/s; one sine template "
        f"{spread(1e6 * np.array(floor))} us"
    )
    print(
        f"  ours: {spread(ours)} events/s; ratio to Eryn {spread(np.divide(ours, eryn))}; "
        f"an event costs {spread(1 / np.multiply(ours, floor))} templates"
    )


@benchmark
def discovery(bench: Bench) -> None:
    """What Eryn has found from empty after ten times our time to convergence."""
    model, truth = injected(INJECTION)
    started, run = time.process_time(), composed([EXPERIMENT])["run"]
    result = st.sample(model, run=run, device=bench.device, progress=False)
    seconds = time.process_time() - started
    print(f"  ours: converged {result.converged} after {seconds:.0f} s", flush=True)
    answer = bench.peer("Eryn", _arrays(model, truth), at_truth=False, seconds=10 * seconds, **ERYN)
    for name in model.species:
        found = answer[name]
        print(
            f"  Eryn after {answer['seconds']:.0f} s and {answer['events']:,} events: "
            f"{found['found']} of "
            f"{found['loud']} loud {name} sources, with a mean count of {found['count']:.1f}"
        )
