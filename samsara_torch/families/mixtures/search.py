"""Starts for a mixture's chains, from both ends: the fewest components, and too many.

No chain is copied from another, so their later agreement means something.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.mixtures.groups import Groups, draw_members, has_groups, relative
from samsara_torch.families.mixtures.likelihood import MixtureLikelihood
from samsara_torch.families.mixtures.noise import NoisyMixture
from samsara_torch.families.mixtures.regrouper import Regrouper
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.deadline import optional, overdue
from samsara_torch.model.model import Model
from samsara_torch.model.society import Population, Society, select, take
from samsara_torch.proposals.accept import metropolis

_SURPLUS = 8
"""Components above the fewest at the upper end. Splits go on from there if that is too few."""
_DECISIVE = 10.0
"""Nats. A chain that gains this much is still climbing, and one this far below the best lags."""
_PATIENCE = 6
"""Tries without a decisive gain, after which a chain stops searching."""
_PATIENCE_LAGGING = 400
"""The same for a chain that lags, which may be waiting for one regrouping in a hundred."""
_MOST_ROUNDS = 100
"""This bounds the search. Warm-up goes on from wherever it has got to."""
_BRIEF_ROUNDS = 4
"""The bound where the moves of warm-up climb faster than the search does."""
_CANDIDATES = 32
"""Draws from the prior per component, where no closed form fits one to the points."""


def search(
    model: Model, society: Society, beta: Tensor, max_count: int, brief: bool
) -> tuple[Society, int] | None:
    """See `Family.search`. Even rows start from the fewest components, and odd rows from many.

    It is `brief` where the moves of warm-up climb faster than it does.
    """
    likelihood = model.likelihood
    assert isinstance(likelihood, MixtureLikelihood)
    species = model.species[likelihood.species]
    assert isinstance(species, MixtureSpecies)
    fewest = species.count.minimum
    most = max(fewest, min(species.count.maximum or max_count, max_count))
    if most == 1:
        return None
    many = max(fewest, min(fewest + _SURPLUS, most, len(likelihood.data["points"])))
    upper = torch.arange(society.size, device=society.device) % 2 == 1
    alive = torch.arange(many, device=society.device) < torch.where(upper, many, fewest)[:, None]
    population, events = society[species.name], 0
    if has_groups(model, species):
        # Hot rows climb at full power too, and relax later: tempering a partition's posterior
        # would reward more groups, for the many ways to fill them.
        rounds = _BRIEF_ROUNDS if brief else _MOST_ROUNDS
        climbed = model
        with optional():
            # Outliers start in the noise, from where births can take those that form a cluster.
            if isinstance(likelihood, NoisyMixture):
                climbed = model.with_likelihood(likelihood.without_suspects)
            climb = _Climb(climbed, species, most)
            population, events = climb.run(alive, torch.ones_like(beta), rounds)
            if brief:
                population = _merged(likelihood, society, population, fewest)
    else:
        with optional():
            population = _scattered(likelihood, species, society, alive)
            events = _CANDIDATES * many * society.size

    # A joint prior, or rounding, may rule out what was found. Such a row keeps its start.
    slots = max(population.slots, society[species.name].slots)
    given = society.replace(species.name, society[species.name].resized(slots))
    population = population.resized(slots)
    admitted = species.supports(population.values, society).all(1)
    found = given.replace(species.name, population).where(admitted, given)
    found = found.where(model.log_prior(found).isfinite(), given)
    return found.where(likelihood(found).isfinite(), given), events


def _scattered(
    likelihood: MixtureLikelihood, species: MixtureSpecies, society: Society, alive: Tensor
) -> Population:
    """Equally weighted components in the slots `alive` [B, S], each fitted to a random point."""
    count, components = torch.ones_like(alive.sum(1)), []
    for _ in range(alive.shape[1]):
        drawn = species.draw(count, _CANDIDATES, society)
        values = species.with_free(torch.ones_like(drawn.values), species.free(drawn.values))
        point = (society.rand(1, 1) * len(likelihood.data["points"])).long()
        # One candidate at a time, so that this needs no more memory than a step.
        fits = [
            likelihood.weighted(one, drawn.alive[:, :1]).gather(2, point)[..., 0]
            for one in values.split(1, 1)
        ]
        components.append(take(values, torch.cat(fits, 1).nan_to_num(-math.inf).argmax(1, True)))
    return drawn.like(torch.cat(components, 1), alive).normalised()


def _merged(
    likelihood: MixtureLikelihood, society: Society, population: Population, fewest: int
) -> Population:
    """Gaussians in one column, with neighbours merged while that costs nothing decisive.

    Warm-up would take hundreds of generations to lose such needless ones.
    """
    name, size = likelihood.species, population.slots
    rows, every = (
        torch.arange(society.size, device=society.device),
        torch.eye(size).to(society.device),
    )
    while size > 1 and len(rows := rows[population.count[rows] > fewest]):
        order = population.values[rows, :, 1].where(population.alive[rows], math.inf).argsort(1)
        values, alive = take(population.values[rows], order), take(population.alive[rows], order)
        (w1, m1, v1), (w2, m2, v2) = values[:, :-1].unbind(2), values[:, 1:].unbind(2)
        share = w2 / (w1 + w2)
        variance = v1.lerp(v2, share) + share * (1 - share) * (m2 - m1).square()
        whole = torch.stack([w1 + w2, m1.lerp(m2, share), variance], 2)
        # Candidate j has the whole in slot j, and nothing in the next. The last changes nothing.
        whole = torch.cat([whole, values[:, -1:]], 1)
        tried = torch.where(every[..., None] > 0, whole[:, :, None], values[:, None]).flatten(0, 1)
        living = (alive[:, None] & (every.roll(1, 1).triu() == 0)).flatten(0, 1)
        candidates = society.rows(rows).repeat(size).replace(name, population.like(tried, living))
        fits = likelihood(candidates).view(-1, size)
        loss, best = (fits[:, -1:] - fits[:, :-1]).where(alive[:, 1:], math.inf).min(1)
        best = (best + size * torch.arange(len(rows), device=rows.device))[loss < _DECISIVE]
        rows = rows[loss < _DECISIVE]
        values = population.values.index_copy(0, rows, tried[best])
        population = population.like(values, population.alive.index_copy(0, rows, living[best]))
    return population


class _Climb:
    """Independent chains on partitions, which alternate regrouping with reallocating all points.

    Reallocating them all at once is not exact, which a start need not be.
    """

    def __init__(self, model: Model, species: MixtureSpecies, most: int) -> None:
        self.species, self.most, self.groups = species, most, Groups(model, species)
        self.regrouper = Regrouper(self.groups, species)

    def run(self, alive: Tensor, beta: Tensor, rounds: int) -> tuple[Population, int]:
        """Climb from groups in the slots `alive` [B, S]; also returns the partitions tried."""
        member = self.regrouper.launch.scatter(alive)
        waited, events = torch.zeros_like(beta), 0
        fit = torch.full_like(beta, -math.inf)
        rows = torch.arange(len(beta), device=beta.device)
        for _ in range(rounds):
            member, alive = self._packed(member, alive)
            # The rows that have stopped are filled with copies of the others, which keep the best.
            tries = len(beta) // len(rows)
            copies = rows.repeat_interleave(tries)
            found = None
            with optional():
                found = self._round(member[copies], alive[copies], beta[copies])
            if found is None:
                break
            members, living, masses = found
            reached, best = masses.view(-1, tries).max(1)
            best = best + tries * torch.arange(len(rows), device=rows.device)
            member[rows], alive[rows] = members[best], living[best]
            waited[rows] = torch.where(reached > fit[rows] + _DECISIVE, 0, waited[rows] + tries)
            fit[rows], events = fit[rows].maximum(reached), events + len(copies)
            lagging = fit < fit.max() - _DECISIVE
            rows = (waited < torch.where(lagging, _PATIENCE_LAGGING, _PATIENCE)).nonzero()[:, 0]
            if not len(rows) or overdue():
                break
        statistics = self.groups.statistics(member, beta)
        weight = self.species.draw_weights(alive, statistics[..., 0])[..., None]
        values = torch.cat([weight, self.groups.draw(statistics)], 2)
        return Population(values, alive, self.species.names, simplex=True), events

    def _packed(self, member: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
        """Without the empty groups that the count can spare, and with one free slot if allowed."""
        order = (member.sum(2) + alive).argsort(dim=1, descending=True)
        count = (member.sum(2) > 0).sum(1, keepdim=True).clamp(min=self.species.count.minimum)
        slots = min(int(count.max()) + 1, self.most)
        member = torch.nn.functional.pad(take(member, order), (0, 0, 0, 1))[:, :slots]
        return member, torch.arange(slots, device=count.device) < count

    def _mass(self, member: Tensor, alive: Tensor, beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """About the log mass [B] of a partition's mode, a cautious value, and each point's odds.

        The mass is the partition's probability over that of drawing it within its mode. Points
        that are plainly misplaced can inflate it, so the cautious one allows for the usual only.
        """
        logs = self.groups.held_out(member, self.species.alpha[alive.sum(1)], beta)
        odds, top = relative(logs.masked_fill(~alive[..., None], -math.inf))
        total = odds.sum(1, keepdim=True)
        surprise, usual = (
            (total.log() + top - (shares * logs).sum(1, keepdim=True)).sum((1, 2))
            for shares in (member, odds / total)
        )
        own = self.regrouper.log_posterior(member, alive, beta)
        return own + surprise, own + surprise.minimum(usual), odds

    def _round(self, member: Tensor, alive: Tensor, beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next members and slots, and the log mass [B] reached."""
        found = self.regrouper.propose(member, alive, beta)
        old, cautious, odds = self._mass(member, alive, beta)
        _, new, new_odds = self._mass(found.member, found.alive, beta)
        # Overlapping groups inflate the mass, and would hide what any merge gains.
        bar = torch.where(found.alive.sum(1) < alive.sum(1), cautious, old) + _DECISIVE
        # A far better mode is taken even if no proposal would lead back from it.
        better = found.valid & (found.member.sum(1) == 1).all(1) & (new > bar)
        kept = better | metropolis(found.log_ratio)
        drawn = draw_members(select(kept, new_odds, odds))
        whole = (drawn.sum(1) == 1).all(1)
        alive = select(kept & whole, found.alive, alive)
        return select(whole, drawn, member), alive, torch.where(kept, new, cautious)
