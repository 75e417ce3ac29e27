"""Births, deaths, splits, merges and jumps in all parts of a crowded field at the same time.

Under a Poisson prior on the count, patches that no template joins are independent. Each makes
reversible steps for such a prior, and one test per chain then corrects for the real one.

A patch is worked on with a probability a(n) that warm-up has fixed for each count n, and its steps
target a(n) times the posterior, which leaves the posterior itself invariant. So a quiet patch costs
next to nothing, and a rare extra source in it is still soon undone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import patch_needs
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.events import Sweep, Swept
from samsara_torch.families.signals.local import (
    Arrivals,
    Frames,
    LocalTerm,
    local_likelihood,
    windows,
)
from samsara_torch.families.signals.local_moves import NEEDS_LOCAL, ScanBirth, is_local
from samsara_torch.families.signals.patch_pairs import Library
from samsara_torch.families.signals.patch_series import individuals
from samsara_torch.families.signals.patch_source import Walker, least_amplitude, walker
from samsara_torch.families.signals.patch_steps import Nursery, Planner
from samsara_torch.families.signals.patch_walk import PatchWalk
from samsara_torch.families.signals.patches import Opened, Patches
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import can_skip, compiled, idle, needed
from samsara_torch.model.society import Society, select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Birth, WarmupSamples

_MOST = 4
"""Individuals that are free in a patch. Where there are usually more, a random few are."""
_EVEN, _EVEN_TURNS = 0.15, 3.0
"""Newcomers are placed evenly in this share of cases, and as if so many turns had been."""
_IN_TORCH, _IN_C = 12, 36
"""Steps by default: so many outweigh the cost of opening a patch."""
_BATCH = 1500
"""Patches walked at a time on the CPU, where more would leave its cache."""


class _Rows(NamedTuple):
    """R patches, each of one chain."""

    chain: Tensor  # [R], ascending
    patch: Tensor  # [R]
    first: Tensor  # [R] interval
    held: Tensor  # [R] individuals in it that are not free
    cells: Tensor  # [R, K] of those that are; see `_vacancies`
    alive: Tensor  # [R, K]
    picked: Tensor  # [R]; with fixed shapes, the others are worked on in vain


def obstacle(model: Model, species: Species) -> str | None:
    """Why the patches of `species` cannot be turned over, if there is a reason."""
    if not is_local(model, species):
        return NEEDS_LOCAL
    if model.joint_prior is not None:
        return "a joint prior couples all individuals"
    chart, term = chart_of(model, species), local_likelihood(model).by_name[species.name]
    if not chart.linear or chart.location not in chart.periods:
        return "it needs a template that has an amplitude"
    if term.opaque:
        return "its template leaves torch"
    return None if 1 < term.points < len(term.axis) else "its window is one point, or all of them"


class LocalTurnover(Sweep):
    """`steps` births, deaths, splits, merges and jumps in each of many patches of the data at once.

    The amplitudes and phases of a patch's sources are drawn together at every step. Warm-up learns
    where the blends and the doubtful sources are, and most of the work goes there.

    Args:
        steps: How many steps one event makes in each patch that it works on. By default 12 in
            torch and 36 in C, where a blend gets more and a quiet patch fewer.
        rate: How often it is tried, relative to the other moves.
    """

    reshapes, compilable = True, False
    scan: ScanBirth | None = None

    def __init__(self, steps: int | None = None, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.steps = steps

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.require_whole("steps", 1 if self.steps is None else self.steps)
        self.chart = chart_of(self.model, self.species)
        self.planner = Planner(self.chart)
        self.term = local_likelihood(self.model).by_name[self.species.name]
        self.patches = Patches(self.term, self.species.limits[:, self.term.location])
        self.least = least_amplitude(self.chart)
        self.tuned = patch_needs.first_tables(self.patches, self.chart)

    def meet(self, birth: Birth) -> None:
        self.scan = next((part for part in birth.parts() if isinstance(part, ScanBirth)), None)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        rows = (state.beta == state.beta.max()).nonzero()[:, 0]
        cold, snr = state.society.rows(rows), state.cache[self.term.key].norm(dim=2)[rows]
        self.tuned = patch_needs.learned(self.tuned, self.patches, self.chart, cold, snr, self.scan)

    def _attention(self, patch: Tensor, count: Tensor) -> Tensor:
        """a(n) of each `patch` that holds `count` individuals."""
        return self.tuned["attention"][patch].where(count == self.tuned["usual"][patch], 1)

    def _members(self, society: Society, opened: Opened) -> tuple[Tensor, Tensor, Tensor]:
        """For each chain and candidate: how many individuals it holds, how many of them are free,
        [C, B], and the slots [C, B, K] of those."""
        population, candidates = society[self.species.name], len(opened.index)
        interval = self.patches.interval(population.values[..., self.term.location])
        owner, held = self.patches.owners(opened, interval)
        held = held & population.alive
        free = held & (society.rand(population.slots) < self._freedom(opened.index[owner]))
        nobody = owner.new_zeros((society.size, candidates))
        count, size = (nobody.scatter_add(1, owner, x.long()) for x in (held, free))
        order = owner.where(free, candidates).argsort(1)
        places = (size.cumsum(1) - size)[..., None] + torch.arange(_MOST, device=size.device)
        slots = order.gather(1, places.flatten(1).clamp(max=population.slots - 1))
        return count, size, slots.view_as(places)

    def _freedom(self, patch: Tensor) -> Tensor:
        """The chance that an individual of each `patch` is free."""
        return (_MOST - 1) / self.tuned["usual"][patch].clamp(min=_MOST - 1)

    def _floor(self, patch: Tensor) -> Tensor:
        """The prior's least amplitude, or at random none: lifting one spoils a close pair's fit."""
        usual = self.tuned["usual"][patch]
        return self.least * ((usual == 0) | (torch.rand_like(usual) < 0.5))

    def _nursery(self, first: Tensor) -> Nursery:
        edges = windows(self.patches.edges, first, self.patches.size + 1)
        even = edges.diff() / (edges[:, -1:] - edges[:, :1])
        intervals = first[:, None] + torch.arange(self.patches.size, device=first.device)
        aimed = self.tuned["shares"][intervals] * (even > 0) + _EVEN_TURNS * even
        shares = torch.lerp(aimed / aimed.sum(1, keepdim=True), even, _EVEN)
        return Nursery(self.chart, edges, shares, self.tuned["shapes"][intervals])

    def _note(self, turns: list[tuple[Tensor, Tensor]], tuning: Tensor) -> None:
        """Add the births and deaths of the rows marked `tuning` [R] to the tables."""
        shapes, happened = (torch.stack(x) for x in zip(*turns, strict=True))
        happened = (happened & tuning).flatten()
        shapes, happened = shapes.flatten(0, 1)[rows := needed(happened)], happened[rows]
        found = torch.nn.functional.pad(shapes, (1, 0), value=1).where(happened[:, None], 0)
        location = individuals(self.chart, shapes[:, None], shapes.new_ones(len(self.chart.linear)))
        interval = self.patches.interval(location[:, 0, self.term.location])
        interval = interval.clamp(0, self.patches.intervals - 1)
        self.tuned["turns"] = self.tuned["turns"].index_add(0, interval, found)

    def _pick(self, society: Society, chosen: Tensor, tuning: Tensor | None) -> _Rows:
        """The patches to work on in the `chosen` [C] chains."""
        opened = self.patches.open(self.tuned["odds"])
        count, size, slots = self._members(society, opened)
        if tuning is not None:
            looks = opened.open & tuning[:, None]
            seen = torch.stack([looks & (count != self.tuned["usual"][opened.index]), looks]).sum(1)
            self.tuned["seen"] = self.tuned["seen"].index_add(
                1, opened.index, seen.to(society.dtype)
            )
        picked = society.rand(len(opened.index)) < self._attention(opened.index, count)
        picked = (picked & opened.open & chosen[:, None] & (size <= _MOST)).flatten()
        rows = needed(picked)
        chain, candidate = rows // len(opened.index), rows % len(opened.index)
        count, size, picked = count.flatten()[rows], size.flatten()[rows], picked[rows]
        alive = (torch.arange(_MOST, device=rows.device) < size[:, None]) & picked[:, None]
        cells = chain[:, None] * society[self.species.name].slots + slots.flatten(0, 1)[rows]
        patch, first = opened.index[candidate], opened.first[candidate]
        return _Rows(chain, patch, first, count - size, cells, alive, picked)

    def _walker(self, like: Tensor) -> Walker | None:
        return compiled(
            like, self, lambda: walker(self.model, self.chart, self.term, "local_walk.c", _MOST)
        )

    def _walk(
        self, state: State, rows: _Rows, steps: int, tuning: Tensor | None
    ) -> tuple[Tensor, ...]:
        """The new individuals [R, K, P], which are alive, and their templates [R, K, w].

        Then, each [R]: the gain in log-likelihood, the steps accepted, and whether they stand.
        """
        society, term, chain, patch = state.society, self.term, rows.chain, rows.patch
        values = society[self.species.name].values.flatten(0, 1)[rows.cells]
        frames = Frames.over(term, rows.first + 1, self.patches.size)
        old = frames.total(state.cache[term.key].flatten(0, 1)[rows.cells], values, rows.alive)
        starts = chain * state.cache["residual"].shape[1] + frames.origin
        data = windows(state.cache["residual"], starts, frames.size) + old
        data = data * frames.reached(rows.first + 1, self.patches.size)  # the rest may be another's
        counts = torch.arange(_MOST + 1, device=chain.device)
        log_mean = self.tuned["log_mean"] + self._freedom(patch).log()
        log_counts = self._attention(patch[:, None], rows.held[:, None] + counts).log()
        shared = society.without_individuals().rows(chain)
        walk = PatchWalk(
            self.chart,
            self.planner,
            frames,
            data,
            state.beta[chain],
            self._nursery(rows.first),
            Library(self.tuned["pairs"], self.chart, rows.first, rows.first + self.patches.size),
            log_counts + counts * log_mean[:, None],
            lambda theta: self.species.prior.log_prob(theta, shared),
            self._floor(patch)[:, None, None],
            self.tuned["usual"][patch].long(),
        )
        if built := self._walker(values):
            each = (steps * self.tuned["effort"][patch]).ceil().long()
            walked = walk.run_in_c(built, values, rows.alive, each, tuning is not None)
        else:
            walked = walk.run(values, rows.alive, steps)
        values, alive, supposed, accepted = walked
        if tuning is not None:
            self._note(walk.turns, tuning[chain] & rows.picked)

        # The templates may not be quite linear.
        each = _templates(term, values, alive & (accepted > 0)[:, None])
        new = frames.total(each, values, alive)
        gain = torch.linalg.vecdot(new - old, data - (new + old) / 2)
        luck = torch.rand_like(gain).log()
        kept = rows.picked & (accepted > 0) & (luck < state.beta[chain] * (gain - supposed))
        return values, alive, each, gain, accepted, kept

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        society, name = state.society, self.species.name
        population, rows = society[name], self._pick(society, chosen, tuning)
        if idle(rows.picked):
            return Swept(population.values, chosen & False, chosen & False, state.cache)
        steps = self.steps or (_IN_C if self._walker(state.beta) else _IN_TORCH)
        steps = steps if tuning is None else -(-steps // 2)  # enough to learn from
        lots = -(-len(rows.chain) // _BATCH) if can_skip(rows.chain) else 1
        parts = (_Rows(*x) for x in zip(*(x.tensor_split(lots) for x in rows), strict=True))
        walked = [self._walk(state, part, steps, tuning) for part in parts]
        values, alive, each, gain, accepted, kept = map(torch.cat, zip(*walked, strict=True))

        growth = (alive.sum(1) - rows.alive.sum(1)) * kept
        growth = torch.zeros_like(population.count).index_add_(0, rows.chain, growth)
        kept = kept & self._allows(society, growth)[rows.chain]
        leaving, entering = (x.logical_and(kept[:, None]).flatten() for x in (rows.alive, alive))
        cells, chains = rows.cells.flatten(), rows.chain.repeat_interleave(_MOST)
        places = _vacancies(population.alive, cells, leaving, chains, entering)
        arrivals = Arrivals(places, entering, values.flatten(0, 1), each.flatten(0, 1))
        gains = society.new_zeros().index_add_(0, rows.chain, gain.where(kept, 0))
        likelihood = local_likelihood(self.model)
        society, cache = likelihood.turn_over(state, name, cells, leaving, arrivals, gains)
        return Swept(population.values, rows.picked * steps, accepted * kept, cache, society)

    def _allows(self, society: Society, growth: Tensor) -> Tensor:
        """Whether [C] the count's own prior accepts a `growth` [C] that the Poisson one did."""
        population, table = society[self.species.name], self.species.count_table
        counts = torch.stack([population.count, population.count + growth])
        logs = table[counts.clamp(max=len(table) - 1)] + (counts + 1).to(table.dtype).lgamma()
        log_ratio = logs[1] - logs[0] - growth * self.tuned["log_mean"]
        return (society.rand().log() < log_ratio) & (counts[1] <= population.slots)


def _templates(term: LocalTerm, values: Tensor, wanted: Tensor) -> Tensor:
    """Those [R, K, w] of `values` [R, K, P] where they are `wanted` [R, K], and zero elsewhere."""
    cells = needed(wanted.flatten())
    found = term(values.flatten(0, 1)[cells, None], {})[:, 0]
    found = select(wanted.flatten()[cells], found, found.new_zeros(()))
    return (
        found.new_zeros((wanted.numel(), term.width))
        .index_copy_(0, cells, found)
        .view(*wanted.shape, -1)
    )


def _vacancies(
    alive: Tensor, cells: Tensor, leaving: Tensor, chain: Tensor, entering: Tensor
) -> Tensor:
    """Empty cells [n] for those `entering` each `chain` [n], which ascends, once others have left.

    A cell is a slot of a chain, as an index into `alive` [C, S] when that is flattened.
    """
    empty = (~alive).flatten().long().index_add_(0, cells, leaving.long())
    spare = empty.view_as(alive).sum(1).index_add_(0, chain, -entering.long())
    rank = entering.cumsum(0) + (spare.cumsum(0) - spare)[chain]
    return torch.searchsorted(empty.cumsum(0), rank).clamp(max=len(empty) - 1)
