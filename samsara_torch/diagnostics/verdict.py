"""Whether a run has converged, what else looks wrong, and what to try."""

from collections.abc import Mapping
from typing import Any

from samsara_torch.diagnostics.estimators import Estimate
from samsara_torch.diagnostics.monitor import Monitor, count_label

MAX_RHAT = 1.05
"""Over single chains, so that each has moved: about 20 effective samples per chain."""
MAX_NESTED_RHAT = 1.01
MAX_DRIFT = 4.0
MIN_ESS = 100
MIN_DRAWS = 40
RARE = 1e-3
"""An acceptance rate below this is "almost never"."""

_LONGER = "Run longer: raise run.max_seconds or run.generations, with resume=true."
_STUCK = (
    "Each chain moves but they stay apart, as in separate modes. Try tempering "
    "(tempering.temperatures=8), split and merge moves, or a longer warm-up "
    "(warmup.min_generations)."
)


def problems(monitor: Monitor) -> list[str]:
    """Why the run has not converged, worst first; empty if it has."""
    if monitor.sums.draws < MIN_DRAWS:
        return [
            f"Not converged: {monitor.sums.draws} stored draws per chain are too few to judge "
            f"the count or anything else. {_LONGER}"
        ]
    failures = [(label, e, _failure(e)) for label, e in monitor.judged().items()]
    failures = sorted((f for f in failures if f[2]), key=lambda f: -f[1].rhat)
    if not failures:
        return []
    listed = "; ".join(f"{label}: {reason}" for label, _, reason in failures[:4])
    more = f"; and {len(failures) - 4} more" if len(failures) > 4 else ""
    stuck = failures[0][1].rhat > 1.5 and monitor.sums.draws >= 500
    return [f"Not converged. {listed}{more}. {_STUCK if stuck else _LONGER}"]


def _failure(estimate: Estimate) -> str | None:
    if estimate.constant:
        return None
    if estimate.rhat > MAX_RHAT:
        return f"R-hat {estimate.rhat:.3f} is above {MAX_RHAT}"
    if estimate.nested_rhat > MAX_NESTED_RHAT:
        return f"nested R-hat {estimate.nested_rhat:.3f} is above {MAX_NESTED_RHAT}"
    if abs(estimate.drift) > MAX_DRIFT:
        return f"the run's halves differ by {abs(estimate.drift):.1f} standard errors"
    if estimate.ess < MIN_ESS:
        return f"ESS {estimate.ess:.0f} is below {MIN_ESS}"
    return None


def cautions(
    monitor: Monitor, species: Mapping[str, Any], moves: list[dict[str, Any]]
) -> list[str]:
    """Warnings that hold converged or not. `moves` are those that should often be accepted."""
    found = []
    for name in monitor.varying if monitor.sums.draws else []:
        cap, posterior = species[name]["maximum"], monitor.counts[name].probabilities()
        if posterior.get(cap, 0) > 0.01:
            found.append(
                f"The count of {name} piles up at its cap: p({cap}) = {posterior[cap]:.3f}, so the "
                "answer depends on the cap. Raise it, or use a count prior that "
                "falls, such as Poisson."
            )
        drift = monitor.estimates()[count_label(name)].drift
        if abs(drift) > MAX_DRIFT:
            cause = "Warm-up may have been too short: raise warmup.min_generations."
            if not species[name]["proper"]:
                cause = (
                    "With a flat count prior the posterior may be improper: try a Poisson prior."
                )
            found.append(f"The count of {name} drifts {'up' if drift > 0 else 'down'}. {cause}")
    for move in moves:
        if move["move"] != "death" and move["accepted"] < RARE * move["tried"] >= 1:
            advice = "Try another mutation, or smaller steps."
            if move["move"] == "birth":
                advice = (
                    "Either the data leave no room for another, or the proposal misses it: "
                    "compare with another birth."
                )
            found.append(
                f"{move['move']} of {move['species']} is almost never accepted "
                f"({move['accepted']} of {move['tried']}). {advice}"
            )
    return found
