"""The local shape of a signal likelihood, shared by the moves and the search that use it."""

import math

import torch
from torch import Tensor

from samsara_torch.model.model import Model
from samsara_torch.model.signals import SignalLikelihood
from samsara_torch.model.society import Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.model.templates import Template, Term


def terms_of(model: Model, species: Species) -> list[Term]:
    likelihood = model.likelihood
    return likelihood.terms_of(species.name) if isinstance(likelihood, SignalLikelihood) else []


def template_of(model: Model, species: Species) -> Template | None:
    return next((term.template for term in terms_of(model, species)), None)


def linearise(
    model: Model, species: Species, values: Tensor, state: State
) -> tuple[Tensor, Tensor, Tensor]:
    """As `SignalLikelihood.linearise`, in proposal coordinates measured in prior widths."""
    assert isinstance(model.likelihood, SignalLikelihood)
    each, jacobian, misfit = model.likelihood.linearise(
        species.name, values, state.society, state.cache
    )
    stretch = species.spread * torch.where(species.coordinates.logarithmic, values, 1)
    return each, jacobian.mul_(stretch[..., None]), misfit


def resolution(model: Model, species: Species) -> Tensor:
    """How far [P] each coordinate must move to make another individual; at most the prior's width."""
    if not terms_of(model, species):
        return species.spread
    society = model.draw(16, dict.fromkeys(model.species, 1))
    state = State.of(model, society, society.new_zeros() + 1)
    each, jacobian, _ = linearise(model, species, society[species.name].values, state)
    widths = (each.norm(dim=2)[..., None] / jacobian.norm(dim=3))[:, 0].nanmedian(0).values
    return species.spread * widths.nan_to_num(1.0).clamp(1e-12, 1)


def distances(species: Species, society: Society, slots: Tensor, widths: Tensor) -> Tensor:
    """Squared distances [C, K, S] in `widths` from `slots` [C, K] to each slot; inf to empty ones."""
    population = society[species.name]
    u = species.coordinates.forward(species.free(population.values))
    offsets = species.coordinates.shortest(u[:, None] - take(u, slots)[:, :, None])
    return torch.where(population.alive[:, None], (offsets / widths).square().sum(3), math.inf)


def neighbourhood(
    species: Species, society: Society, slot: Tensor, size: int, widths: Tensor
) -> Tensor:
    """`slot` [C, 1] and its nearest neighbours, [C, size]; padded with empty slots."""
    apart = distances(species, society, slot, widths)[:, 0].scatter(1, slot, -1.0)
    return apart.topk(min(size, apart.shape[1]), largest=False).indices
