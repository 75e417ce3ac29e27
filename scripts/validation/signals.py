"""Run sine_lorentzian from empty on injections, and score each catalogue by matching.py.

    python scripts/validate.py signals 1 2 3 4 5 blend:1 quiet:1 empty:1 [OVERRIDE ...]

A number is the injection's seed. blend: moves two Lorentzians half a width apart and makes them
loud, quiet: leaves out the noise, and empty: leaves out the sources.
"""

import sys
import time
from argparse import ArgumentParser

import torch
from commands import names_and_overrides
from hydra.utils import instantiate

import samsara_torch as st
from samsara_torch.entry.config import composed
from samsara_torch.models import sine_lorentzian as problem
from validation.matching import score

EXPERIMENT = "+experiment=sine_lorentzian"
BUDGET = 2_000_000
"""The most events that a run may take, with warm-up and each step of a sweep."""


def injected(case: str) -> tuple[st.Model, st.Society]:
    kind, _, seed = case.rpartition(":")
    species = instantiate(composed([EXPERIMENT])["species"], _convert_="all")
    counts = {"sines": 0, "lorentzians": 0} if kind == "empty" else {}
    values, truth = problem.inject(**species, seed=int(seed), noise=kind != "quiet", **counts)
    if kind == "blend":
        pair = truth["lor"].values[0, :2]
        pair[:, 0] = pair.new_tensor([9e-21, 7e-21])
        pair[1, 2] = pair[0, 2] + pair[:, 1].mean() / 2
        values = problem.series_model(**species, values=None).simulate(truth, seed=int(seed))[0]
    return problem.series_model(**species, values=values), truth


def recover(case: str, overrides: list[str]) -> bool:
    model, truth = injected(case)
    started, run = time.perf_counter(), composed([EXPERIMENT, *overrides])["run"]
    result = st.sample(model, *overrides, run=run, progress=False)
    seconds, summary = time.perf_counter() - started, result.summary
    events = max(summary["events"], summary["proposals"]) + summary["warmup_events"]
    print(
        f"{case}: converged {result.converged}, {events:,} events ({summary['warmup_events']:,} "
        f"in warm-up), {seconds:.0f} s"
    )
    passed = result.converged and events <= BUDGET
    for name in result.species:

        def whitened(values: torch.Tensor, name: str = name) -> torch.Tensor:
            times = torch.from_numpy(problem.TIMES)
            return (
                problem.TEMPLATES[name].function(times, *values.T[..., None]).sum(0) / problem.SIGMA
            )

        found = score(result, name, truth[name].values[truth[name].alive], whitened)
        count = summary["species"][name]
        print(
            f"  {name}: {found.loud - len(found.missed)} of {found.loud} loud sources found, "
            f"{len(found.false)} false; mean count {count['mean_count']:.2f}, ESS "
            f"{count['ess']:.0f}"
        )
        for line in [*(f"missed {m}" for m in found.missed), *(f"false {f}" for f in found.false)]:
            print(f"    {line}")
        passed &= not found.missed and not found.false
    sys.stdout.flush()
    return passed


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("words", nargs="+", metavar="INJECTION or OVERRIDE")
    cases, overrides = names_and_overrides(parser.parse_args().words)
    passed = [recover(case, overrides) for case in cases]
    return all(passed)
