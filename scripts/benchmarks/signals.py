"""The cost of an event with signals: beside Eryn, beside a bare template, and as sources grow."""

import time
from typing import Any

import numpy as np
import torch
from matching import MISMATCH
from recover_signals import EXPERIMENT, injected

import samsara_torch as st
from benchmarks.common import Bench, spread
from samsara_torch.engine.sampler import Sampler
from samsara_torch.entry.api import prepare
from samsara_torch.entry.config import composed
from samsara_torch.entry.job import engine_options
from samsara_torch.models import sine_lorentzian as problem
from samsara_torch.moves import FisherSweep

INJECTION = "1"
ERYN = {"problem": "signals", "walkers": 8, "temperatures": 4, "mismatch": MISMATCH}


def _warm(bench: Bench, model: Any, *overrides: str) -> Sampler:
    job = prepare(model, overrides, {"device": bench.device, "warmup": {"max_generations": 1500}})
    sampler = job.sampler(engine_options(job.config, job.model))
    while not sampler.warm:
        sampler.warm_up()
    return sampler


def _events_per_second(bench: Bench, sampler: Sampler) -> float:
    """Only proposals that evaluate the likelihood count, each step of a dense sweep by itself."""
    likelihood, events = sampler.model.likelihood, []

    def counting(owner: Any, method: str, mask: int) -> None:
        def counted(*arguments: Any) -> Any:
            events.append(arguments[mask].sum())
            return getattr(type(owner), method)(owner, *arguments)

        vars(owner)[method] = counted

    counting(likelihood, "change", -1)
    for move in sampler.plan.mutations:
        if isinstance(move, FisherSweep):
            counting(move, "_walk", -2)
    started = time.perf_counter()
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
    times = torch.from_numpy(problem.TIMES).to(bench.device)
    parameters = truth["sine"].values[0].T[..., None].to(bench.device)
    started = time.perf_counter()
    for _ in range(1000):
        last = problem.chirping_sine(times, *parameters)
    float(last[0, 0])  # waits for the device
    return (time.perf_counter() - started) / (1000 * parameters.shape[1])


def signals(bench: Bench) -> None:
    model, truth = injected(INJECTION)
    like_eryn = ["birth=prior", "mutation=sweep", "chains=64"]
    samplers = {
        "defaults": _warm(bench, model),
        " ".join(like_eryn): _warm(bench, model, *like_eryn),
    }
    ours: dict[str, list[float]] = {name: [] for name in samplers}
    eryn, floor = [], []
    for seed in range(bench.repeats):
        for name, sampler in samplers.items():
            ours[name].append(_events_per_second(bench, sampler))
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
    for name, speeds in ours.items():
        print(
            f"  {name}: {spread(speeds)} events/s; ratio to Eryn "
            f"{spread(np.divide(speeds, eryn))}; "
            f"an event costs {spread(1 / np.multiply(speeds, floor))} templates"
        )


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
