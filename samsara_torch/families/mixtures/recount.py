"""The number of a mixture's empty components, redrawn in one step."""

import math

import torch

from samsara_torch.families.mixtures.groups import allocations, draw_members
from samsara_torch.families.mixtures.likelihood import MixtureLikelihood
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Edit
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical


def why_unsupported(model: Model, species: Species) -> str | None:
    """Why `species` cannot be recounted, if there is a reason."""
    likelihood = model.likelihood
    if not isinstance(likelihood, MixtureLikelihood) or likelihood.species != species.name:
        return "it is not the species of a MixtureLikelihood"
    return "its count is fixed" if species.count.fixed else None


class Recount(Mutation):
    """Allocate the points, then draw the count given the components that hold any.

    This is the telescoping step of Frühwirth-Schnatter, Malsiner-Walli & Grün (2021). The empty
    components come from the prior, and all weights from their conditional. It reaches the counts
    that warm-up has seen, where births and deaths would take the square of their range in steps.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted, useful = True, 1.0  # a draw of the same count is not made
    species: MixtureSpecies

    def setup(self) -> None:
        reason = why_unsupported(self.model, self.species)
        self.require(reason is None, reason or "")
        self.tuned["most"] = 0

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        counts = state.society[self.species.name].count if samples is None else samples.count
        self.tuned["most"] = int(counts.max())

    def room(self) -> dict[str, int]:
        return {self.species.name: self.tuned["most"]}

    def propose(self, state: State) -> Proposal:
        society, species, beta = state.society, self.species, state.beta
        old, most = society[species.name], max(1, self.tuned["most"])
        odds, log_old = allocations(self.model, species, society, beta)
        members = draw_members(odds)[:, : old.slots].sum(2)  # [C, S]
        held, members = members > 0, members * beta[:, None]

        # Each count's share of J, with the weights and the empty components integrated out.
        k = torch.arange(1, most + 1, device=society.device)
        alpha, empty = species.alpha[k], (k - held.sum(1, keepdim=True)).to(beta.dtype)  # [C, K]
        logs = species.count_table[k] + (k.to(beta.dtype) + 1).lgamma() - (empty + 1).lgamma()
        logs = logs + (members[..., None] + alpha).lgamma().where(held[..., None], 0).sum(1)
        logs = logs + empty * alpha.lgamma() - (k * alpha + members.sum(1, keepdim=True)).lgamma()
        shares = logs.where(empty >= 0, -math.inf).softmax(1).nan_to_num(1.0)
        count = 1 + categorical(shares.cumsum(1), society.rand(1))

        alive = held | ((~held).cumsum(1) <= count - held.sum(1, keepdim=True))
        fresh = species.prior.sample(society.repeat(old.slots)).unflatten(0, (-1, old.slots))
        theta = species.free(old.values).where((held | ~alive)[..., None], fresh)
        values = torch.cat([species.draw_weights(alive, members)[..., None], theta], 2)
        slots = torch.arange(old.slots, device=society.device).expand_as(alive)
        edit = Edit(species.name, slots, values, alive)

        # As in `Regroup`, what remains with the evolver's part is 1 at beta = 1.
        valid = old.count <= self.tuned["most"]
        moving = valid & (count[:, 0] != old.count)
        rows = needed(moving)
        log_new = allocations(self.model, species, society.edited(edit).rows(rows), beta[rows])[1]
        log_ratio = log_old - log_old.index_copy(0, rows, log_new)
        return Proposal(edit, log_ratio.where(moving & log_ratio.isfinite(), -math.inf), valid)
