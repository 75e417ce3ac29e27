"""Whether a run has converged, what else looks wrong, and what to try."""

from collections.abc import Mapping, Sequence
from typing import Any

from samsara_torch.diagnostics.estimators import Estimate
from samsara_torch.diagnostics.monitor import Monitor, count_label

MAX_RHAT = 1.05
"""Split R-hat over single chains. It asks for about 20 effective samples from each."""
MAX_NESTED_RHAT = 1.01
"""Between groups of chains: the usual limit, which asks for about 400 effective samples in all."""
MAX_REGION_RHAT = 1.1
"""Among thousands of regions that all mix well, some would pass `MAX_RHAT` by chance."""
MAX_DRIFT = 4.0
"""Standard errors between a run's halves, which chance exceeds once in 16,000 quantities."""
MIN_ESS = 100
"""Below this, the estimate of the Monte Carlo error is itself unreliable."""
MIN_DRAWS = 40
"""Stored draws per chain, below which no statistic here means anything."""
RARE = 1e-3
"""An acceptance rate below this is "almost never"."""

MAX_SEEN_ONCE = 0.1
"""The share of the weight that may lie in modes which only one search reached."""
STUCK_RHAT = 1.5
"""Chains this far apart have hardly crossed, and a longer run will not help."""
STUCK_DRAWS = 100
"""Stored draws per chain before they are called stuck, since any chains differ at first."""

_LONGER = "Run longer: raise the limit under run that ended it, with resume=true."
_APART = (
    "The chains stay apart, as in separate modes or along a ridge, so a longer run will not do."
)


def problems(
    monitor: Monitor, warmup: Mapping[str, Any] | None = None, seen: Sequence[str] = ()
) -> list[str]:
    """Why the run has not converged, worst first; empty if it has.

    `warmup` holds warm-up's findings, and `seen` the problems that the family sees in the fit.
    """
    warmup = warmup or {}
    if monitor.sums.draws < MIN_DRAWS:
        return [
            f"Not converged: {monitor.sums.draws} stored draws per chain are too few to judge "
            f"the count or anything else. {_LONGER}"
        ]
    found = [f"Not converged. {problem}" for problem in seen]
    if warmup.get("seen_once", 0) > MAX_SEEN_ONCE:
        found.append(
            f"Not converged. Modes with {warmup['seen_once']:.0%} of the weight were reached by "
            f"only one of {warmup['searches']} searches, so others may have been missed. Raise "
            f"{'run.total_seconds' if warmup['cut'] else 'warmup.searches'}, or narrow the priors."
        )
    failures = [(label, e, _failure(e)) for label, e in monitor.judged().items()]
    failures = sorted((f for f in failures if f[2]), key=lambda f: -f[1].rhat)
    if failures:
        listed = "; ".join(f"{label}: {reason}" for label, _, reason in failures[:4])
        more = f"; and {len(failures) - 4} more" if len(failures) > 4 else ""
        stuck = failures[0][1].rhat > STUCK_RHAT and monitor.sums.draws >= STUCK_DRAWS
        found.append(f"Not converged. {listed}{more}. {_advice(stuck, warmup)}")
    if lagging := monitor.regions.above(MAX_REGION_RHAT):
        listed = "; ".join(
            f"{r.species} with {r.parameter} from {r.low:.7g} to {r.high:.7g} (R-hat {r.rhat:.2f})"
            for r in lagging[:4]
        )
        more = "; and the others under lagging_regions in summary.json" if len(lagging) > 4 else ""
        found.append(
            f"Not converged. R-hat is above {MAX_REGION_RHAT} in {len(lagging):,} of "
            f"{len(monitor.regions):,} regions: {listed}{more}. {_advice(False, warmup)}"
        )
    return found


def _advice(stuck: bool, warmup: Mapping[str, Any]) -> str:
    if warmup.get("cut"):
        return (
            "Warm-up ran out of time before the chains agreed. Start again with a larger "
            "run.total_seconds, or without one and with a larger run.max_seconds."
        )
    if not stuck:
        return _LONGER
    temperatures = warmup.get("temperatures", 1)
    ladder = f"tempering.temperatures={max(8, 2 * temperatures)}"
    if not warmup.get("automatic", True):
        return f"{_APART} Use mutation=auto, which jumps between modes, or {ladder}."
    if not warmup.get("searches", 1):
        return f"{_APART} Use warmup.search=true and no start, or {ladder}."
    return f"{_APART} Use {ladder}, or a longer warm-up (warmup.min_generations)."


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
