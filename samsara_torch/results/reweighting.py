"""p(N) under other priors, from the draws of a run.

Weights cannot show what a run never visited. So each limit of the visits is checked: beyond it, the
new posterior must be negligible, going by what the run saw at the limit.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.distributions import LogUniform, Normal
from samsara_torch.inputs.kinds import all_real
from samsara_torch.model.counts import CountPrior
from samsara_torch.model.draws import Draws
from samsara_torch.model.priors import Law, Prior, PriorSpec, as_prior
from samsara_torch.model.society import Society

_LAWS: dict[str, Any] = {"uniform": lambda *ends: ends, "log-uniform": LogUniform, "normal": Normal}
_LARGEST_ERROR = 0.03
"""The Monte Carlo error in any new p(N), beyond which the answer is refused."""
_LARGEST_MISS = 0.03
"""Likewise the probability that may lie where the run had no draws."""
_FEWEST = 100
"""Effective draws that the new weights must leave."""
_EDGE = 0.02
"""The share of the old prior at each end whose draws tell what may lie beyond that end."""
_QUANTILES = 20_000
"""Draws from the prior that locate those ends."""
_MEASURED = 1 / 3
"""The relative error up to which a p(N) is known well enough to extrapolate from."""
_SCATTERED = 8
"""With this many chains or more, their scatter alone gives the error of a rare count."""
_AGAIN = "Run again with the new prior."


class _Change:
    """Of one parameter's prior. `society` is any, since neither prior depends on it."""

    def __init__(self, name: str, old: Law, new: PriorSpec, society: Society) -> None:
        if old[0] not in _LAWS:
            raise ConfigError(
                f"The prior of {name!r} is {old[0]}, and only a uniform, log-uniform or normal one "
                f"can be reweighted. {_AGAIN}"
            )
        self.name, self.society = name, society.rows(slice(1))
        self.old, self.new = as_prior({name: _LAWS[old[0]](*old[1:])}), as_prior({name: new})
        if self.new.conditional or not all_real(self.new.names) or len(self.new.names) > 1:
            raise ConfigError(f"The new prior of {name!r} must be a fixed one, of one real number.")
        many = self.society.repeat(_QUANTILES)
        before, after = self.old.sample(many)[:, 0], self.new.sample(many)[:, 0]
        self.edges = before.quantile(before.new_tensor([_EDGE, 1 - _EDGE])).tolist()
        low, high = old[1:] if old[0] != "normal" else before.aminmax()
        # The new prior's mass beyond each end, over what it has at that edge.
        self.beyond = [
            float(outside.sum() / (edge & ~outside).sum().clamp(min=1))
            for outside, edge in (
                (after < low, after <= self.edges[0]),
                (after > high, after >= self.edges[1]),
            )
        ]

    def log_ratio(self, values: torch.Tensor) -> torch.Tensor:
        """At `values` [B, S]."""

        def density(prior: Prior) -> torch.Tensor:
            return prior.log_prob(values.reshape(1, -1, 1), self.society).view_as(values)

        return density(self.new) - density(self.old)


def reweighted(
    draws: Draws,
    name: str,
    stored: tuple[np.ndarray, Mapping[str, Law]],
    count: CountPrior | None,
    priors: Mapping[str, PriorSpec],
    ess: float,
) -> dict[int, float]:
    """`stored` are the run's log prior of each count and its laws, and `ess` is the count's."""
    table, laws = stored
    if not isinstance(count, CountPrior | None):
        raise ConfigError(f"count must be a count prior, such as PoissonCount(3), not {count!r}.")
    old, new = np.full((2, len(table) + 1), -math.inf)
    wanted = table if count is None else count.table.numpy()[: len(new)]
    old[: len(table)], new[: len(wanted)] = table, wanted
    with np.errstate(invalid="ignore"):
        shift = np.where(new > -math.inf, new - old, -math.inf)
    population, weights, counts = draws.society[name], draws.weights, draws.counts(name)

    def summed(each: torch.Tensor) -> np.ndarray:
        return population.sum(each).numpy().reshape(weights.shape)

    changes = [_Change(key, laws[key], new, draws.society) for key, new in priors.items()]
    logs, edges = np.zeros_like(weights), []
    for change in changes:
        values = population[change.name]
        logs += summed(change.log_ratio(values))
        edges += [summed(values <= change.edges[0]), summed(values >= change.edges[1])]
    total = logs + shift[counts]
    if not np.isfinite(total).any():
        raise ConfigError(f"The new prior rules out every draw of the run. {_AGAIN}")
    ratio = np.exp(total - total.max())
    scale = np.average(ratio, weights=weights)
    new_weights = weights * ratio / scale / weights.sum()
    mass = np.stack(
        [np.bincount(k, w, counts.max() + 1) for k, w in zip(counts, new_weights, strict=True)]
    )
    posterior = mass.sum(0)

    for i, at_edge in enumerate(edges):
        change, side = changes[i // 2], ("lower", "upper")[i % 2]
        if (at_edge * new_weights).sum() * change.beyond[i % 2] > _LARGEST_MISS:
            raise ConfigError(
                f"Individuals lie at the {side} end of the run's prior of {change.name!r}, and no "
                f"draw shows what lies beyond it. {_AGAIN}"
            )
    scatter = mass - mass.sum(1, keepdims=True) * posterior
    errors = np.sqrt((scatter**2).sum(0) * len(mass) / max(1, len(mass) - 1))
    left = ess * (weights**2).sum() / weights.sum() ** 2 / (new_weights**2).sum()
    error = errors.max()
    if len(mass) < _SCATTERED:
        seen_as = np.bincount(counts.ravel(), weights.ravel()) / weights.sum()
        errors = np.maximum(errors, posterior / np.sqrt(ess * seen_as).clip(min=1e-300))
    typical = np.average(np.exp(logs - logs.max()), weights=weights)
    for seen, step in ((counts.min(), -1), (counts.max(), 1)):
        unseen = seen + step
        if unseen < 0 or new[unseen] == -math.inf:
            continue
        # An unseen count has at most about one effective draw's share of the old posterior.
        log_limit = shift[unseen] + logs.max() - total.max() + math.log(typical / scale / ess)
        missed = _beyond(posterior, errors, new, unseen, step, log_limit)
        # What is missed is absent from the unseen counts, and shared out among the seen ones.
        miss = max(missed.max(), missed.sum() * posterior.max())
        # Nothing is known of a count that the old prior ruled out, if the draws press against it.
        if max(miss, posterior[seen] * (old[unseen] == -math.inf)) > _LARGEST_MISS:
            raise ConfigError(
                f"The run never had {unseen} of {name!r}, which the new prior may favour. Raise "
                "run.target_ess, or run again with the new prior."
            )
    if left < _FEWEST or error > _LARGEST_ERROR:
        raise ConfigError(
            f"The new weights leave about {left:.0f} effective draws, and errors of {error:.3f} in "
            f"p(N); they need {_FEWEST} and {_LARGEST_ERROR}. Raise run.target_ess, or run again "
            "with the new prior."
        )
    return {k: p for k, p in enumerate(posterior.tolist()) if p}


def _beyond(
    posterior: np.ndarray,
    errors: np.ndarray,
    log_prior: np.ndarray,
    unseen: int,
    step: int,
    log_limit: float,
) -> np.ndarray:
    """The new posterior at `unseen` and at each count beyond it, in the direction of `step`.

    The evidence p(data | N) is taken to go on changing by a constant factor per count. That is the
    factor between the outermost two counts that are well measured, plus its error; or a smaller
    one, if `unseen` would then have more than `exp(log_limit)` and so should have been seen.
    """
    measured = np.flatnonzero((posterior > 0) & (errors <= _MEASURED * posterior))
    last = int(measured[::step][-1] if len(measured) else posterior.argmax())

    def log_evidence(count: int) -> float:
        return math.log(posterior[count]) - log_prior[count]

    slope = (log_limit - log_prior[unseen] - log_evidence(last)) / abs(unseen - last)
    if (inner := last - step) in measured:
        error = math.hypot(errors[last] / posterior[last], errors[inner] / posterior[inner])
        slope = min(slope, log_evidence(last) - log_evidence(inner) + error)
    counts = np.arange(len(log_prior))[unseen::step]
    counts = counts[log_prior[counts] > -math.inf]
    logs = log_evidence(last) + slope * abs(counts - last) + log_prior[counts]
    return np.exp(logs.clip(max=0))
