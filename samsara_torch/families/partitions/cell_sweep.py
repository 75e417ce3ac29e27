"""Births, deaths and shifts of cells, in which the values around them follow in closed form."""

import math

import torch
from torch import Tensor

from samsara_torch.families.partitions.conditional import Conditional, residual_after
from samsara_torch.families.partitions.geometry import Cells
from samsara_torch.families.partitions.noise import Whiten
from samsara_torch.families.partitions.sweeps import Candidate, LinearSweep
from samsara_torch.model.society import GLOBALS, Society, select, take
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Move, WarmupSamples
from samsara_torch.proposals.mutations import GaussianMutation

_NEIGHBOURS = {1: 4, 2: 7, 3: 14}
"""By the number of axes: about as many cells as touch one, and a few more."""
_SHIFTS = 0.4
"""The share of proposals that move a site. The rest are births and deaths, half each."""
_CELLS_PER_PROPOSAL = 2
"""An event makes a proposal for every other cell, so that storing it costs little by comparison."""
_FEWEST_PROPOSALS = 2
"""In an event, however few cells there are."""


class CellSweep(LinearSweep):
    """Births, deaths and shifts of cells, with the values of the cells around them refitted.

    Under normal priors those values are integrated out. A few steps of the global parameters end
    the event.

    Args:
        proposals: How many one event makes; by default half as many as there are cells.
        neighbours: The number of cells refitted besides the one that changes; by default 4, 7 or
            14, on one, two or three axes.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(
        self, proposals: int | None = None, neighbours: int | None = None, rate: float = 1.0
    ) -> None:
        super().__init__(rate)
        self.proposals, self.neighbours = proposals, neighbours

    def setup(self) -> None:
        super().setup()
        for name in ("proposals", "neighbours"):
            if getattr(self, name) is not None:
                self.require_whole(name, getattr(self, name))
        shared = self.model.species.get(GLOBALS)
        unknown = len(shared.names) - len(self.species.ends) if shared else 0
        self.walk = GaussianMutation().bind(self.model, shared) if shared and unknown else None
        self.tuned["proposals"] = self.proposals or _FEWEST_PROPOSALS
        self.tuned["step"] = torch.tensor(0.2, dtype=torch.float64)  # in widths of a cell

    def parts(self) -> list[Move]:
        return [self] if self.walk is None else [self, self.walk]

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        count = float(state.society[self.species.name].count.double().mean())
        wanted = max(_FEWEST_PROPOSALS, round(count / _CELLS_PER_PROPOSAL))
        self.tuned["proposals"] = self.proposals or wanted

    def run(
        self, state: State, chosen: Tensor, tuning: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        whiten = self.likelihood.noise.whitener(state.society, state.beta)
        steps, growing = [], state.society.rand() < 0.5
        for _ in range(self.tuned["proposals"]):
            before = self.species.cells(state.society)
            own, after, log_ratio, shifted = self._edit(state.society, before, growing)
            tried = chosen & (log_ratio > -math.inf)
            candidate = self._refit(state, whiten, before, after, own)
            candidate.log_ratio = candidate.log_ratio + log_ratio
            state, accepted = self.settle(state, candidate, tried)
            # Births follow births until one fails, and deaths likewise, as in a lifted
            # (non-reversible) chain: it is exact, and the count moves faster than a random walk.
            growing = growing ^ ~(accepted | shifted)
            steps.append(torch.stack([tried, accepted, shifted], 1))
        tried, accepted, shifted = torch.stack(steps, 2).unbind(1)
        if tuning is not None:
            self.tune("step", tried & shifted & tuning[:, None], accepted, largest=1.0)
        # The noise sets the number of cells that the data can bear, so it must not lag behind.
        for _ in range(min(len(steps) // 2, 2 * len(state.society.globals))):
            state = self.walked(state, chosen, tuning)
        return state, tried, accepted

    def walked(self, state: State, chosen: Tensor, tuning: Tensor | None) -> State:
        """After one step of the global parameters, if there are any besides the partition's."""
        return state if self.walk is None else self.walk.step(state, chosen, tuning).state

    def _edit(
        self, society: Society, cells: Cells, growing: Tensor
    ) -> tuple[Tensor, Cells, Tensor, Tensor]:
        """A slot [C, 1], the cells after it has changed, their log ratio [C], and which shifted."""
        species, population = self.species, society[self.species.name]
        prior, count = species.prior, population.count
        jumps = society.rand() >= (1 if species.count.fixed else _SHIFTS)
        born, dies = jumps & growing, jumps & ~growing
        own = select(born, population.vacancy(), population.pick())
        normal, axes = society.randn(len(species.axes) + 1), len(species.axes)
        size = self.tuned["step"] * normal[:, :1].exp() * count[:, None].clamp(min=1) ** (-1 / axes)
        step = (size * ~dies[:, None]) * (prior.high - prior.low) * normal[:, 1:]
        place = select(born, prior.sites.sample(society), take(cells.place, own)[:, 0] + step)[
            :, None
        ]
        log_site = prior.sites.log_prob(place, society)[:, 0]
        # A chain whose slots are full makes no birth here; the sampler then gives it more.
        room = torch.where(born, count < population.slots, count > species.count.minimum * dies)
        valid = room & (log_site > -math.inf)
        log_ratio = torch.where(valid, log_site * (dies.int() - born.int()), -math.inf)
        place = select(valid, place, take(cells.place, own))
        after = Cells(
            cells.place.scatter(1, own[..., None].expand_as(place), place),
            cells.values,
            cells.alive.scatter(1, own, select(valid, ~dies[:, None], take(cells.alive, own))),
        )
        return own, after, log_ratio, ~jumps

    def _refit(
        self, state: State, whiten: Whiten, before: Cells, after: Cells, own: Tensor
    ) -> Candidate:
        """New values for the slot `own` [C, 1] and its neighbours, now that it has changed."""
        species, likelihood, society = self.species, self.likelihood, state.society
        slots, fields = before.values.shape[1:]
        # The way back must choose the same cells, so it is done from half-way.
        new = take(after.place, own)
        old = torch.where(take(before.alive, own)[..., None], take(before.place, own), new)
        size = min(self.neighbours or _NEIGHBOURS[len(species.axes)], slots - 1)
        block = torch.cat([own, species.neighbours(before, (old + new) / 2, own, size)], 1)
        moved = torch.zeros_like(before.alive).scatter_(1, own, True)
        covers = [likelihood.cover(state.cache)]
        covers.append(species.recover(after, likelihood.points, covers[0], moved))

        # Two systems, before and after, each with the block's columns and then the residual.
        n, values = (size + 1) * fields, take(before.values, block).flatten(1)
        ranks = torch.arange(size + 1, device=own.device).expand_as(block)
        number = torch.zeros_like(before.alive, dtype=torch.long).scatter_(1, block, ranks)
        member = torch.zeros_like(before.values[..., 0]).scatter_(1, block, 1)
        old_terms, new_terms = (self.entries(cover, number, member) for cover in covers)
        lost = (state.cache["field"] - covers[1].field(before.values)).flatten(1)[:, None]
        last = torch.full_like(lost, 2 * n + 1, dtype=torch.long)
        systems = likelihood.operator.apart(
            torch.cat([old_terms[0], new_terms[0] + (n + 1), last], 1),
            torch.cat([old_terms[1], new_terms[1], lost], 1),
            2 * n + 2,
        ).unflatten(1, (2, n + 1))
        systems[:, :, n].add_(state.cache["residual"][:, None])
        places = torch.cat([take(cells.place, block) for cells in (before, after)], 1)
        used = torch.cat([take(cells.alive, block) for cells in (before, after)], 1)
        centre, width = species.prior.moments(places, society)
        back, forth = Conditional.of(
            whiten(systems.flatten(1, 2), slice(None)).reshape(-1, *systems.shape[2:]),
            values.repeat_interleave(2, 0),
            (centre.reshape(-1, n), width.reshape(-1, n)),
            used[..., None].expand_as(centre).reshape(-1, n),
        ).halves()

        # Under any other prior, fresh draws of the whole block would seldom all suit it. Most
        # values then keep their normal scores, and move only as far as the new boundaries ask.
        scores, fresh = back.scores(values), society.randn(n)
        if not self.gaussian:
            fresh = torch.where(back.used & (society.rand(n) > 1 / n), scores, fresh)
        drawn = torch.where(forth.used, forth.values(fresh), values)
        residual = residual_after(systems[:, 1], drawn - values)
        drawn = drawn.unflatten(1, (-1, fields))
        changed = before.values.scatter(1, block[..., None].expand_as(drawn), drawn)
        log_ratio = back.log_prob(scores) - forth.log_prob(fresh)
        return Candidate(Cells(after.place, changed, after.alive), covers[1], residual, log_ratio)
