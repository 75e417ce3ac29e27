"""What each move buys: effective samples per second with it, against the same run without it."""

from collections.abc import Sequence
from typing import Any

from recover_signals import injected

from benchmarks.common import Bench
from samsara_torch import Model, Species, moves
from samsara_torch.proposals.base import Mutation

BLENDS = "blend:4"
"""Two sines half a frequency bin apart, and two Lorentzians half a width apart."""


class Except(moves.AutoMutation):
    """The default mutations without those of one `kind`, or with another move in their place."""

    def __init__(self, kind: type, instead: Mutation | None = None) -> None:
        super().__init__()
        self.kind, self.instead = kind, instead

    def choose(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        kept = [m for m in super().choose(model, species, tempered) if type(m) is not self.kind]
        return kept + ([self.instead] if self.instead else [])


def _table(
    bench: Bench, model: Any, columns: dict[str, str], rows: dict[str, dict[str, Any]], **run: Any
) -> None:
    """One run per row. A column is the smallest ESS among the diagnostics that mention a phrase."""
    print(f"  ESS/s of: {'; '.join(columns)}")
    for label, choice in {"defaults": {}, **rows}.items():
        summary = bench.ours(model, **run, **choice).summary
        cells = []
        for phrase in columns.values():
            named = [d for name, d in summary["diagnostics"].items() if phrase in name]
            moving = [d["ess"] / summary["sampling_seconds"] for d in named if not d["constant"]]
            cells.append(f"{min(moving):.3g}" if moving else "never moves")
        print(f"  {label}: {'; '.join(cells)}", flush=True)


def signal_moves(bench: Bench) -> None:
    def sine_birth(birth: Any) -> dict[str, Any]:
        return {"birth": {"sine": birth, "lor": moves.LearnedBirth(rate=0.06)}}

    def adding(move: Mutation) -> dict[str, Any]:
        return {"mutation": [moves.AutoMutation(), move]}

    sweep, langevin = moves.FisherSweep, moves.LangevinMutation(blends_only=True, rate=0.2)
    rows = {
        "prior births": sine_birth(moves.PriorBirth(1.4)),
        "learned births alone": sine_birth(moves.LearnedBirth(rate=1.4)),
        "periodogram births alone": sine_birth(moves.PeriodogramBirth(rate=1.4)),
        "with multiple-try births": adding(moves.MultipleTryBirth(rate=0.1)),
        "with differential evolution": adding(moves.DifferentialEvolution(0.5)),
        "single Fisher steps for sweeps": {"mutation": Except(sweep, moves.FisherMutation(2))},
        "Gaussian steps for sweeps": {"mutation": Except(sweep, moves.GaussianMutation(rate=2))},
        "without redraws": {"mutation": Except(moves.BlendRedraw)},
        "Langevin for redraws": {"mutation": Except(moves.BlendRedraw, langevin)},
        "with Langevin": adding(langevin),
        "without split and merge": {"mutation": Except(moves.SplitMerge)},
    }
    columns = {
        "count of sines": "count of sine",
        "count of Lorentzians": "count of lor",
        "slowest sine": "of sine (",
        "slowest Lorentzian": "of lor (",
    }
    run = {"max_seconds": 6 * bench.seconds, "warmup": {"max_generations": 3000}}
    _table(bench, injected(BLENDS)[0], columns, rows, **run)


def mixture_moves(bench: Bench) -> None:
    rows: dict[str, dict[str, Any]] = {
        "NIW-Beta births": {"birth": "niw_beta"},
        "without split and merge": {"mutation": "gibbs"},
        "Gaussian steps for Gibbs": {
            "mutation": Except(moves.BlockedGibbs, moves.GaussianMutation())
        },
        "collapsed Gibbs for blocked": {
            "mutation": Except(moves.BlockedGibbs, moves.CollapsedGibbs())
        },
    }
    columns = {"count": "count of mix", "log-likelihood": "log-likelihood"}
    _table(bench, "gmm", columns, rows, warmup={"max_generations": 1500})
