"""Proposals to regroup the points of a few components, with all parameters integrated out.

Shapes are those of `groups.py`, with S slots of which K, at most three, are regrouped.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.families.mixtures.groups import Groups
from samsara_torch.families.mixtures.launch import Launch
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import take
from samsara_torch.proposals.base import categorical

_KINDS = {(1, 2): 3.0, (2, 1): 3.0, (2, 2): 1.0, (2, 3): 0.5, (3, 2): 0.5, (3, 3): 2.0}
"""The odds of each kind of move, by the number of components before and after. With three, one pair
of clusters can merge while another parts, where the count is fixed or the step between is rare."""
_ANY_PAIR = 0.3
"""The share of pairs that are chosen uniformly. The rest favour those that merge well."""
_AFFINITY = 3.0
"""A pair that fits this many nats worse than the best is favoured a quarter as much."""
_WIDTH = max(max(kind) for kind in _KINDS)
"""The most components that one move involves."""


@dataclass
class Regrouping:
    """A partition that is proposed."""

    member: Tensor  # [B, S, n]
    alive: Tensor  # [B, S]
    changed: Tensor  # [B, S] the slots whose group is new
    log_ratio: Tensor  # [B] of Metropolis-Hastings on partitions; -inf if there is no move
    valid: Tensor  # [B] false where there is no room


class Regrouper(Placeable):
    """Regroups randomly chosen components of `species`."""

    def __init__(self, groups: Groups, species: MixtureSpecies) -> None:
        self.groups, self.species, self.launch = groups, species, Launch(groups)
        like, kinds = groups.points, list(_KINDS)
        self.before, self.after = torch.tensor(kinds, device=like.device).T
        self.undoing = torch.tensor([kinds.index(k[::-1]) for k in kinds], device=like.device)
        self.odds = like.new_tensor(list(_KINDS.values()))

    def _chances(self, count: Tensor) -> Tensor:
        """The probability [B, kinds] of each kind, among those that `count` [B] allows."""
        prior, result = self.species.count, count[:, None] + self.after - self.before
        allowed = (self.before <= count[:, None]) & (result >= prior.minimum)
        odds = self.odds * (allowed & (result <= (prior.maximum or math.inf)))
        return odds / odds.sum(1, keepdim=True)

    def _log_prior(self, member: Tensor, alive: Tensor, beta: Tensor) -> Tensor:
        """Of a count and of its partition [B], with the weights integrated out."""
        count = alive.sum(1)
        mass = self.species.alpha[count][:, None] + member.sum(2) * beta[:, None]
        shares = (mass.lgamma() * alive).sum(1) - (mass * alive).sum(1).lgamma()
        return self.species.count_table[count] + shares

    def log_posterior(self, member: Tensor, alive: Tensor, beta: Tensor) -> Tensor:
        """Of a partition [B], up to a constant, summed over the ways to label its groups."""
        evidence = self.groups.log_evidence(self.groups.statistics(member, beta)).sum(1)
        labellings = (alive.sum(1) + 1).to(beta.dtype).lgamma()
        return self._log_prior(member, alive, beta) + evidence + labellings

    def _pairs(self, member: Tensor, alive: Tensor, beta: Tensor) -> Tensor:
        """The probability [B, S, S] of choosing each ordered pair of slots."""
        statistics = self.groups.statistics(member, beta)
        room = alive.shape[1]
        left, right = torch.triu_indices(room, room, 1, device=alive.device)
        merged = statistics.index_select(1, left) + statistics.index_select(1, right)
        every = torch.cat([statistics, merged], 1)
        logs = self.groups.log_evidence(every) + (1 + every[..., 0]).lgamma()
        gain = logs[:, room:] - logs.index_select(1, left) - logs.index_select(1, right)
        both = alive.index_select(1, left) & alive.index_select(1, right)
        # All the merges that gain are as good, or an empty group would take every choice.
        gain = torch.where(both & gain.isfinite(), gain.clamp(max=0), torch.finfo(gain.dtype).min)
        odds = both / (1 + (gain.amax(1, keepdim=True) - gain) / _AFFINITY).square()
        blind = both.to(odds.dtype) / both.sum(1, keepdim=True)
        chance = torch.lerp(odds / odds.sum(1, keepdim=True), blind, _ANY_PAIR).nan_to_num(0) / 2
        upper = chance.new_zeros(len(chance), room * room).index_copy(
            1, left * room + right, chance
        )
        upper = upper.unflatten(1, (room, room))
        return upper + upper.mT

    def _favour(self, pairs: Tensor, slots: Tensor, used: Tensor, count: Tensor) -> Tensor:
        """The log [B] of how much likelier than by blind choice the `used` of `slots` are."""
        among = take(take(pairs, slots).mT, slots) * (used[:, None] & used[..., None])
        size = used.sum(1)
        favour = among.sum((1, 2)) * (count * (count - 1)) / (size * (size - 1))
        return torch.where(size > 1, favour.log(), 0)

    def propose(self, member: Tensor, alive: Tensor, beta: Tensor) -> Regrouping:
        """Regroup some of the components `alive` [B, S], whose points are `member` [B, S, n]."""
        count, room = alive.sum(1), alive.shape[1]
        chances = self._chances(count)
        kind = categorical(chances.cumsum(1), torch.rand_like(beta)[:, None])
        before, after = self.before[kind], self.after[kind]
        valid = (count + (after - before)[:, 0] <= room) & (take(chances, kind)[:, 0] > 0)
        after = torch.where(valid[:, None], after, before)
        counts = torch.stack([count, count + (after - before)[:, 0]])

        # The chosen come first, in a random order, and then the rest of the living. Two or more
        # are a pair and blind choices. A newcomer takes the first empty slot.
        pairs = self._pairs(member, alive, beta)
        pair = categorical(pairs.flatten(1).cumsum(1), torch.rand_like(beta)[:, None])
        paired = torch.zeros_like(alive).scatter(1, torch.cat([pair // room, pair % room], 1), True)
        keys = torch.rand_like(member[..., 0]) + 2 * alive + 2 * (paired & (before > 1))
        chosen = keys.argsort(dim=1, descending=True).argsort(dim=1) < before
        order = (torch.rand_like(keys) + 2 * alive + 2 * chosen).argsort(dim=1, descending=True)
        rank = torch.arange(min(_WIDTH, room), device=alive.device)
        exchanged = torch.where(rank == count[:, None], before, rank)
        exchanged = torch.where(rank == before, count[:, None], exchanged)
        slots = take(order, torch.where(after > before, exchanged, rank))
        used = torch.stack([rank < before, rank < after])
        current = take(member, slots) * used[0, ..., None]

        # The way back and the way forth share one batch.
        alpha, betas = self.species.alpha[counts].flatten(), beta.repeat(2)
        given = torch.cat([torch.ones_like(valid), torch.zeros_like(valid)])
        both, log_q = self.launch.partition(
            current.repeat(2, 1, 1), used.flatten(0, 1), given, alpha, betas
        )
        logs = self.groups.log_evidence(self.groups.statistics(both, betas)).sum(1) - log_q
        (log_old, log_new), drawn = logs.chunk(2), both.chunk(2)[1]
        index = slots[..., None].expand_as(drawn)
        new = member.scatter_add(1, index, drawn - current)
        living = alive.scatter(1, slots, used[1] | (take(alive, slots) & ~used[0]))
        log_prior = self._log_prior(new, living, beta) - self._log_prior(member, alive, beta)
        back = take(self._chances(counts[1]), self.undoing[kind]) / take(chances, kind)
        # Blind choices of ordered sets would cancel the labelling factor N'! / N! exactly.
        favour = self._favour(self._pairs(new, living, beta), slots, used[1], counts[1])
        favour = favour - self._favour(pairs, slots, used[0], count)
        log_ratio = log_prior + log_new - log_old + back[:, 0].log() + favour

        # Finding the same groups again is no move, and must not pass for a success.
        shared = current @ drawn.mT > 0
        whole = (shared.sum(1) <= 1).all(1) & (shared.sum(2) <= 1).all(1)
        moves = valid & log_ratio.isfinite() & ~(whole & (before == after)[:, 0])
        changed = torch.zeros_like(alive).scatter(1, slots, used[1])
        return Regrouping(new, living, changed, torch.where(moves, log_ratio, -math.inf), valid)
