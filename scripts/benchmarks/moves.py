"""What each move buys: effective samples per second with it, against the same run without it."""

from typing import Any

import numpy as np
from recover_signals import injected

from benchmarks.common import Bench
from samsara_torch import moves
from samsara_torch.moves import FisherMutation, LangevinMutation, LearnedBirth, SplitMerge


def _table(bench: Bench, model: Any, rows: dict[str, dict[str, Any]], **settings: Any) -> None:
    """One run per row, with the run's own ESS estimates, which are good to about a third."""
    base = None
    for label, choice in {"defaults": {}, **rows}.items():
        summary = bench.ours(model, **settings, **choice).summary
        moving = {
            k: d["ess"] / summary["sampling_seconds"]
            for k, d in summary["diagnostics"].items()
            if not d["constant"]
        }
        count = next(k for k in moving if k.startswith("count"))
        speeds = np.array([moving[count], moving["log-likelihood"]])
        base = speeds if base is None else base
        print(
            f"  {label}: ESS/s {speeds[0]:.3g} of the {count}, {speeds[1]:.3g} of "
            "the log-likelihood; "
            f"ratios to the defaults {speeds[0] / base[0]:.2f} and {speeds[1] / base[1]:.2f}",
            flush=True,
        )


def signal_moves(bench: Bench) -> None:
    def sine_birth(birth: Any) -> dict[str, Any]:
        return {"birth": {"sine": birth, "lor": LearnedBirth(rate=0.06)}}

    def mutations(*chosen: Any) -> dict[str, Any]:
        return {"mutation": list(chosen)}

    fisher, langevin, split = (
        FisherMutation(2),
        LangevinMutation(rate=0.05),
        SplitMerge(rate=0.3),
    )
    rows = {
        "prior births": sine_birth(moves.PriorBirth(2)),
        "learned births alone": sine_birth(LearnedBirth(rate=2)),
        "periodogram births alone": sine_birth(moves.PeriodogramBirth(rate=2)),
        "with multiple-try births": mutations(
            moves.AutoMutation(), moves.MultipleTryBirth(rate=0.1)
        ),
        "with differential evolution": mutations(
            moves.AutoMutation(), moves.DifferentialEvolution(0.3)
        ),
        "Gaussian in place of Fisher": mutations(moves.GaussianMutation(rate=2), langevin, split),
        "without Langevin": mutations(fisher, split),
        "without split and merge": mutations(fisher, langevin),
    }
    settings = {"max_seconds": 4 * bench.seconds, "warmup": {"max_generations": 2000}}
    _table(bench, injected("blend:1")[0], rows, **settings)


def mixture_moves(bench: Bench) -> None:
    rows: dict[str, dict[str, Any]] = {
        "NIW-Beta births": {"birth": "niw_beta"},
        "blocked Gibbs alone": {"mutation": "gibbs"},
        "collapsed Gibbs alone": {"mutation": "collapsed_gibbs"},
        "Gaussian steps alone": {"mutation": "gaussian"},
    }
    _table(bench, "gmm", rows, max_seconds=3 * bench.seconds, warmup={"max_generations": 2000})
