"""The Gaussian surrogate of the likelihood on which the moves of signals make their proposals."""

import math

from torch import Tensor

from samsara_torch.families.signals.model.frames import Approximation
from samsara_torch.families.signals.model.likelihood import likelihood_of, templated
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Move


def require_signal(move: Move) -> None:
    name = move.species.name
    move.require(
        templated(move.model, name) and likelihood_of(move.model).is_signal(name),
        "it needs a template that adds to the data of a SignalLikelihood; use mutation=gaussian",
    )


def cold_chains(state: State) -> Tensor:
    """The rows [R] at the highest power of the likelihood, best first."""
    cold = state.beta == state.beta.max()
    order = state.log_posterior.where(cold, -math.inf).argsort(descending=True, stable=True)
    return order[cold[order]]


def approximation(model: Model, state: State, follow: bool) -> Approximation:
    """The surrogate at the best chain. With `follow`, the background offsets changes of signals."""
    widths = None
    if (
        follow
        and GLOBALS in model.species
        and not any(other.prior.conditional for other in model.species.values())
    ):
        shared = model.species[GLOBALS]
        ends = (shared.coordinates.inverse(shared.centre + s * shared.spread) for s in (1, -1))
        widths = ((next(ends) - next(ends)) / 2).where(~shared.coordinates.periodic, shared.spread)
        widths = widths * shared.coordinates.continuous
    return likelihood_of(model).approximation(state.rows(cold_chains(state)[:1]), widths)


def log_ratio(species: Species, state: State, new: Society, gain: Tensor) -> Tensor:
    """The log Hastings ratio [C] of steps that are reversible for the surrogate posterior.

    They lead to `new` and raise the surrogate log-likelihood by `gain` [C]. An exact surrogate is
    always accepted.
    """
    before, after = (society[species.name] for society in (state.society, new))
    moved = ((after.values != before.values).any(2) | (after.alive != before.alive)).any(1)
    found = species.log_prior(state.society) - species.log_prior(new) - state.beta * gain
    return found.where(moved & found.isfinite(), -math.inf)
