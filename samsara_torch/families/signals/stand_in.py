"""A stand-in for the posterior: Gaussian noise, and a linear background with a flat prior.

There a step that changes the signal by d shifts the globals by -Q d, which is a shear. Any steps
that are reversible on the stand-in make one proposal, and the true posterior accepts it. Shapes: C
chains, G globals, m whitened numbers.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, sweep
from samsara_torch.families.signals.templates import Term
from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

Shear = dict[str, Tensor]
"""As `fitted` gives it. An empty one leaves the globals as they are."""

_PRIOR_DRAWS = 256
"""Enough to measure the width of the globals' prior."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` has no stand-in, if there is a reason."""
    if not geometry.terms_of(model, species):
        return geometry.NEEDS_TEMPLATE
    if geometry.coupled(model) or species.prior.conditional:
        return "a template or its prior depends on the globals"
    if any(t.stochastic and t.name != GLOBALS for t in geometry.likelihood_of(model).terms):
        return "a species adds to the noise"
    return sweep.entangled(model, species)


def has_background(model: Model) -> bool:
    return any(not t.stochastic for t in geometry.likelihood_of(model).terms_of(GLOBALS))


def prior_reach(model: Model) -> Tensor:
    """The width [G] of the globals' prior."""
    draws = model.individuals(GLOBALS, _PRIOR_DRAWS)
    return (draws.quantile(0.84, 0) - draws.quantile(0.16, 0)) / 2


def best_chain(state: State) -> State:
    score = (state.log_prior + state.cache["total"]).where(
        state.beta == state.beta.max(), -math.inf
    )
    return state.rows(score.argmax()[None])


def fitted(model: Model, one: State, reach: Tensor) -> Shear:
    """The background's `slopes` [G, m] at the globals of `one` chain, and Q, `follow` [G, m]."""
    values = one.society[GLOBALS].values
    term = next(t for t in geometry.likelihood_of(model).terms_of(GLOBALS) if not t.stochastic)
    slopes = term.linearised(values, one.society.globals)[1][0, 0]
    scaled = slopes * reach[:, None]
    weighted = scaled * geometry.precision(one.cache)
    metric = weighted @ scaled.T + torch.ones_like(reach).diag_embed()
    follow = torch.cholesky_solve(weighted, cholesky(metric)) * reach[:, None]
    return {
        "reference": values[0, 0],
        "slopes": slopes.contiguous(),
        "follow": follow.nan_to_num(0, 0, 0).contiguous(),  # as a checkpoint gives it back
        "moved": (slopes != 0).any(1),
        # Outliers count for as little as they do in this chain, whatever the state.
        "trust": (geometry.precision(one.cache) / geometry.steady_precision(one.cache))[0],
    }


def residual(model: Model, shear: Shear, state: State) -> tuple[Tensor, Tensor]:
    """The stand-in's residual [C, m], and one over its variance."""
    cache, likelihood = state.cache, geometry.likelihood_of(model)
    if not shear:
        return cache["residual"], geometry.steady_precision(cache)
    shared = state.society[GLOBALS].values
    held, variance = shared.where(~shear["moved"], shear["reference"]), likelihood.floor
    left = cache["residual"] + cache[f"mean/{GLOBALS}"][:, 0]
    left = left - (shared - held)[:, 0] @ shear["slopes"]
    for term in likelihood.terms_of(GLOBALS):
        if term.stochastic:
            variance = variance + term(held, {})[:, 0]
        else:
            left = left - term(held, {})[:, 0]
    return left, (shear["trust"] / variance).expand_as(left)


def split(shear: Shear, signal: Tensor) -> tuple[Tensor, Tensor]:
    """The part of `signal` [..., m] that the background cannot take up, and the shift [..., G] of
    the globals that takes up the rest."""
    if not shear:
        return signal, signal[..., :0]
    shifts = signal @ shear["follow"].T
    return signal - shifts @ shear["slopes"], shifts


def shifted(society: Society, shift: Tensor) -> Society:
    """`society` with `shift` [C, G] added to its globals."""
    if not shift.shape[1]:
        return society
    shared = society[GLOBALS]
    return society.replace(GLOBALS, shared.like(shared.values + shift[:, None], shared.alive))


def known(term: Term, each: Tensor) -> Cache | None:
    """The proposed templates `each` [C, S, m], unless some may have failed and been cleared."""
    return None if term.opaque else {term.key: each}
