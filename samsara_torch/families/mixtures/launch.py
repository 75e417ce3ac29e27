"""A launch state: a random partition of some points, built from seeds, whose probability is known.

Shapes are those of `groups.py`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.families.mixtures.groups import Groups, draw_members, relative
from samsara_torch.families.mixtures.spacing import spacings
from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import select, take
from samsara_torch.proposals.base import categorical

_REALLOCATIONS = 3
"""Gibbs scans of all the points before the last draw. Two or three groups settle within these."""
_EMPTY = 0.03
"""The chance that a group gets no seed and stays empty, so that empty ones can be regrouped."""
_ALONE = 0.15
"""The chance that a group starts as its seed alone, which finds outliers and small clusters."""
_FURTHER = 3
"""The most further seeds, each of which joins a random group with the points nearest to it. Without
them only neighbouring clusters would be grouped, which the posterior need not prefer."""
_ANOTHER_SEED = 0.5
"""The chance of adding each of those."""
_BLIND = 0.05
"""The share of partitions that ignore where the points are. It lets a chain leave a poor partition
that no seeds would rebuild, since leaving needs a way back."""


@dataclass
class _Seeding:
    """The seeds of a partition."""

    system: Tensor  # [B, V] 1 for the coordinates in which distances are taken
    seeds: Tensor  # [B, K, n] as members
    distances: Tensor  # [B, K, n] squared, from each group's nearest seed; inf if it has none
    free: Tensor  # [B, n] 1 for the points to share out that are not seeds
    log: Tensor  # [B] their log probability


class Launch(Placeable):
    """Seeds as in k-means++, a few reallocations, and then one more draw of each point's group."""

    def __init__(self, groups: Groups) -> None:
        self.groups, self.places = groups, spacings(groups.points, groups.bulk)
        self.norms = self.places.square().sum(2)

    def _distances(self, system: Tensor, seed: Tensor) -> Tensor:
        """Squared distances [B, n] from the points `seed` [B, 1], in each row's `system` [B, V]."""
        give_up_if_late()
        norms = system @ self.norms
        origin = self.places.transpose(0, 1).index_select(0, seed[:, 0]) * system[..., None]
        products = origin.flatten(1) @ self.places.mT.flatten(0, 1)
        return torch.add(norms + take(norms, seed), products, alpha=-2).clamp(min=0)

    def _seeded(self, inside: Tensor, used: Tensor, member: Tensor, given: Tensor) -> _Seeding:
        """A seed among the points `inside` [B, n] for each group that is `used` [B, K].

        Rows marked `given` [B] take each from its own group in `member` instead.
        """
        choice = torch.rand_like(inside[:, :1]).mul(len(self.places)).long()
        system = inside.new_zeros(len(inside), len(self.places)).scatter(1, choice, 1.0)
        free, gap = inside, torch.full_like(inside, math.inf)
        seeds, distances, log_prob = [], [], torch.zeros_like(inside[:, 0])
        for own, wanted in zip(member.unbind(1), used.unbind(1), strict=True):
            odds = free * (1 + gap.nan_to_num(posinf=0))
            total, u = odds.sum(1), torch.rand_like(inside[:, :1].expand(-1, 2))
            seeded = wanted & torch.where(given, own.sum(1) > 0, (total > 0) & (u[:, 0] > _EMPTY))
            seed = categorical(select(given, own, odds).cumsum(1), u[:, 1:])
            chance = torch.where(seeded, (1 - _EMPTY) * take(odds, seed)[:, 0] / total, _EMPTY)
            log_prob = log_prob + torch.where(wanted & (total > 0), chance.log(), 0)
            seeds.append(torch.zeros_like(free).scatter(1, seed, seeded[:, None].to(free.dtype)))
            distances.append(self._distances(system, seed).masked_fill(~seeded[:, None], math.inf))
            free, gap = free - seeds[-1], gap.minimum(distances[-1])
        return _Seeding(system, torch.stack(seeds, 1), torch.stack(distances, 1), free, log_prob)

    def _further(self, seeding: _Seeding, member: Tensor, given: Tensor) -> _Seeding:
        """With more seeds. Each joins a random seeded group, or its own in `member` if `given`.

        They are placed in the same way whether `given` or not, so only the group's chance counts.
        """
        seeds, distances, free = seeding.seeds, seeding.distances, seeding.free
        log_prob = seeding.log
        seeded, going = seeds.sum(2), seeds.sum((1, 2)) > 1
        for _ in range(_FURTHER):
            u = torch.rand_like(free[:, :1].expand(-1, 3))
            going = going & (u[:, 0] < _ANOTHER_SEED) & (free.sum(1) > 0)
            odds = free * (1 + distances.amin(1).nan_to_num(posinf=0))
            seed = categorical(odds.cumsum(1), u[:, 1:2])
            point = torch.zeros_like(free).scatter(1, seed, going[:, None].to(free.dtype))
            drawn = torch.zeros_like(seeded).scatter(1, categorical(seeded.cumsum(1), u[:, 2:]), 1)
            group = select(given, take(member.mT, seed)[:, 0], drawn)[..., None]
            nearer = distances.minimum(self._distances(seeding.system, seed)[:, None])
            distances = torch.where((group > 0) & going[:, None, None], nearer, distances)
            seeds, free = torch.addcmul(seeds, group, point[:, None]), free - point
            log_prob = log_prob - torch.where(going, seeded.sum(1).log(), 0)
        return _Seeding(seeding.system, seeds, distances, free, log_prob)

    def scatter(self, used: Tensor) -> Tensor:
        """All the points, each with the nearest of fresh seeds for the `used` groups [B, K]."""
        inside = torch.ones_like(self.norms[:1]).repeat(len(used), 1)
        nobody = torch.zeros_like(inside)[:, None].expand(-1, used.shape[1], -1)
        seeding = self._seeded(inside, used, nobody, torch.zeros_like(used[:, 0]))
        return _cells(seeding.seeds, seeding.distances, seeding.free[:, None])

    def _odds(
        self, seeds: Tensor, distances: Tensor, free: Tensor, alpha: Tensor, beta: Tensor
    ) -> Tensor:
        """The odds [B, K, n] of each `free` point's [B, 1, n] group, once the groups settle."""
        alone = torch.rand_like(distances[..., :1]) < _ALONE
        farther = distances.clamp(min=torch.finfo(free.dtype).max)
        member = _cells(seeds, torch.where(alone, farther, distances), free)
        closed = seeds.amax(2, keepdim=True).log()
        odds = relative(self.groups.held_out(member, alpha, beta) + closed)[0]
        for _ in range(_REALLOCATIONS):
            member = torch.addcmul(seeds, draw_members(odds), free)
            odds = relative(self.groups.held_out(member, alpha, beta) + closed)[0]
        return odds

    def partition(
        self, member: Tensor, used: Tensor, given: Tensor, alpha: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Share the points of `member` anew among the `used` groups [B, K], but not if `given` [B].

        Returns the members, and the log [B] of q(seeds, members) / r(seeds | members), where r is
        how the `given` rows draw seeds. That stands for q(members) in a Hastings ratio. It is NaN
        where points were left with no group.
        """
        inside = member.sum(1)
        seeding = self._further(self._seeded(inside, used, member, given), member, given)
        seeds, free, seeded = seeding.seeds, seeding.free[:, None], seeding.seeds.amax(2)
        rows = needed(seeded.sum(1) > 1)
        parts = (x.index_select(0, rows) for x in (seeds, seeding.distances, free, alpha, beta))
        odds = seeded[..., None].expand_as(seeds).index_copy(0, rows, self._odds(*parts))

        blind = torch.rand_like(alpha) < _BLIND
        shares = -torch.rand_like(seeded).neg().log1p() * seeded
        drawn = draw_members(select(blind, shares[..., None].expand_as(odds), odds))
        member = select(given, member, torch.addcmul(seeds, drawn, free))
        chance = (odds * member).sum(1) / odds.sum(1)
        fitted = torch.where(seeding.free > 0, chance, 1).log().sum(1)
        # Blind shares are Dirichlet(1), and are integrated out.
        sizes, groups = member.sum(2), seeded.sum(1).clamp(min=1)
        joined = sizes - seeds.sum(2)
        unfitted = groups.lgamma() + (1 + joined).lgamma().sum(1)
        unfitted = unfitted - (groups + joined.sum(1)).lgamma()
        either = torch.logaddexp(fitted + math.log1p(-_BLIND), unfitted + math.log(_BLIND))
        log_prob = seeding.log + either + sizes.clamp(min=1).log().sum(1)
        return member, torch.where(sizes.sum(1) == inside.sum(1), log_prob, math.nan)


def _cells(seeds: Tensor, distances: Tensor, free: Tensor) -> Tensor:
    """The `seeds`, with each `free` point [B, 1, n] in the group of the nearest."""
    return seeds.scatter_add(1, distances.min(1, keepdim=True).indices, free)
