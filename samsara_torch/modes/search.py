"""The search that suits any model: add an individual or drop one, refit, and keep what is better.

This is plain optimisation. Each row searches alone, with random choices of its own, so the number
of rows that reach a mode says how easily it is found.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.model.deadline import optional, overdue
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.society import Edit, Society, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.switches import Switches
from samsara_torch.modes.climb import climb
from samsara_torch.modes.landscape import Landscape

SEARCHES = 32
"""Rows that search at a time."""
_FOLLOW_UPS = 8
"""Of those, how many go on from where a family's own search has ended."""
_FIRST_RANDOM_STARTS = 24
"""Further searches in the first batch, which only climb from a draw of the prior."""
_LATER_RANDOM_STARTS = 128
"""The same in later batches, when the posterior has shown that it has modes to miss."""
_TRIES = 192
"""The most draws from the prior among which a newcomer is chosen, in the first batch."""
_CYCLES = 16
"""Of adding and dropping. A larger society is left for the chains to complete."""
_EXTRA = 6
"""The most individuals beyond the least count, in the rows that start from too many."""
_PENALTY = (3.0, 10.0)
"""The range, over the rows, of the log-likelihood that an individual must add. So some rows stop
short and some overshoot."""
_BONUS = (-1.0, 2.0)
"""Likewise the range of nats granted per individual, where Laplace's mass scores a society."""
_MARGIN = 0.5
"""Nats by which a change must be better, or rows would wander along flat ridges."""
_RECOVERABLE = 30
"""The log-likelihood that a fit without derivatives may win back after a drop."""
_STEPS = 18
"""Of a fit without derivatives, which keeps the best of several random candidates in each step."""
_OFFSPRING = 8
"""The candidates in each such step."""
_DECADES = 3
"""Their sizes range from the prior's width down by this many factors of ten."""


@dataclass
class Found:
    starts: Society  # one for each row
    independent: Society  # those that come from a search of their own
    events: int
    blind: bool = False  # whether they had only draws from the prior to go by


def search(
    model: Model,
    society: Society,
    beta: Tensor,
    max_count: int,
    effort: int,
    cost_factor: int = 1,
) -> Found:
    """The family's search from `society`, if it has one, and then the general one."""
    own = model.family.search(model, society, beta, max_count)
    starts, events = own or (society, 0)
    first = starts.rows(slice(SEARCHES // cost_factor))
    if any(s.simplex for s in model.species.values()) or not model.family.maps_modes(model):
        return Found(starts, first, events)
    landscape = Landscape(place(model, society.device, torch.float64), cost_factor)
    general = Greedy(landscape, first.to(society.device, torch.float64), max_count, effort)
    with optional():
        (general.follow_up if own else general.from_nothing)()
    first = general.society.to(society.device, society.dtype)
    rows = torch.arange(society.size, device=society.device)
    starts = with_rows(starts, rows[: first.size], first) if own else first.rows(rows % first.size)
    if not own:
        with optional():
            random_starts = general.random_starts().to(society.device, society.dtype)
            first = Society.concatenated([first, random_starts])
    return Found(starts, first, events + landscape.events, not own)


class Greedy:
    """Improves the rows of `society`. Each further `effort` doubles the draws that it tries."""

    def __init__(self, landscape: Landscape, society: Society, max_count: int, effort: int) -> None:
        self.landscape, self.model, self.society = landscape, landscape.model, society
        self.tries = _TRIES * 2**effort // landscape.cost_factor
        self.smooth = landscape.has_residual(society)
        self.varying = [s for s in self.model.species.values() if not s.count.fixed]
        self.most = {s.name: s.count.maximum or max_count for s in self.varying}
        starts = _LATER_RANDOM_STARTS if effort else _FIRST_RANDOM_STARTS
        self.climbs = starts // landscape.cost_factor
        self.eagerness = society.rand()  # each row's place in `_PENALTY` and `_BONUS`

    def from_nothing(self) -> None:
        """Search from both ends: every other row starts with too many individuals."""
        size = self.society.size
        crowded = self._drawn(size, 1, _EXTRA)
        usable = torch.stack(self.landscape.evaluate(crowded)).sum(0) > -math.inf
        rows = (usable & (torch.arange(size, device=usable.device) % 2 == 1)).nonzero()[:, 0]
        society = with_rows(self.society, rows, crowded.rows(rows))
        for species in self.model.species.values():
            for rank in range(min(species.count.minimum, _CYCLES)):
                slot = society[species.name].nth(
                    torch.full_like(usable, rank, dtype=torch.long)[:, None]
                )
                society = self._best_draw(society, species, slot)
        self.society = society
        self._improve(torch.arange(size, device=rows.device))

    def random_starts(self) -> Society:
        """Small societies straight from the prior, which are only climbed.

        Choosing the best of many funnels the other rows into the mode that looks best from afar.
        """
        society = self._drawn(self.climbs, 0, 2)
        possible = torch.stack(self.landscape.evaluate(society)).sum(0) > -math.inf
        return society.rows(possible.nonzero()[:, 0])

    def _drawn(self, size: int, least: int, most: int) -> Society:
        """Draws from the prior with `least` to `most` more individuals than the fewest."""
        counts = {}
        for name, species in self.model.species.items():
            extra = torch.randint(least, most + 1, (size,), device=self.society.device)
            fewest = species.count.minimum
            counts[name] = (fewest + extra).clamp(max=self.most.get(name, fewest))
        return self.model.draw(size, counts)

    def follow_up(self) -> None:
        """Go on from a family's search, which weighs a newcomer before the rest have made room."""
        if self.smooth:
            self.tries = _OFFSPRING
            rows = self.landscape.climbable(self.society).nonzero()[:_FOLLOW_UPS, 0]
            self._improve(rows)

    def _improve(self, rows: Tensor) -> None:
        """Add, drop and switch in `rows` until none improves."""
        if not len(rows):
            return
        self.score = torch.full_like(self.eagerness, -math.inf)
        self._offer(rows, _trimmed(self.society.rows(rows)), None)
        for _ in range(_CYCLES):
            better = [
                change(species, rows)
                for species in self.varying
                for change in (self._add, self._drop)
            ]
            better += [self._switch(species, rows) for species in self.model.species.values()]
            rows = torch.cat([rows[:0], *better]).unique()
            if not len(rows) or overdue():
                break

    def _offer(self, rows: Tensor, society: Society, focus: tuple[str, Tensor] | None) -> Tensor:
        """Fit `society` in place of `rows`, and keep it where it is better; return those rows."""
        count = sum((society[s.name].count for s in self.varying), 0 * rows)
        if self.smooth:
            society, score = self._climbed(society)
            score = score + count * (_BONUS[0] + self.eagerness[rows] * (_BONUS[1] - _BONUS[0]))
        else:
            society, score = self._evolved(society, focus)
            score = score - count * (
                _PENALTY[1] - self.eagerness[rows] * (_PENALTY[1] - _PENALTY[0])
            )
        better = (score > self.score[rows] + _MARGIN).nonzero()[:, 0]
        self.society = with_rows(self.society, rows[better], society.rows(better))
        self.score[rows[better]] = score[better]
        return rows[better]

    def _add(self, species: Species, rows: Tensor) -> Tensor:
        name = species.name
        rows = rows[self.society[name].count[rows] < self.most[name]]
        if not len(rows):
            return rows
        society = _trimmed(self.society.rows(rows))
        society = society.replace(name, society[name].resized(int(society[name].count.max()) + 1))
        slot = society[name].vacancy()
        return self._offer(rows, self._best_draw(society, species, slot), (name, slot))

    def _drop(self, species: Species, rows: Tensor) -> Tensor:
        """Offer each row the loss of the individual that it would miss least."""
        name = species.name
        rows = rows[self.society[name].count[rows] > species.count.minimum]
        if not len(rows):
            return rows
        society = _trimmed(self.society.rows(rows))
        alive = society[name].alive
        without = society.without_each(name, alive)
        total = self.landscape.evaluate(without)[1]
        merit = total.view_as(alive).masked_fill(~alive, -math.inf)
        smaller = _best_of(without, merit)
        if not self.smooth:  # random steps cannot make up for a great loss
            least = self.landscape.evaluate(society)[1] - _RECOVERABLE
            hopeful = (merit.amax(1) > least).nonzero()[:, 0]
            rows, smaller = rows[hopeful], smaller.rows(hopeful)
        return self._offer(rows, smaller, None) if len(rows) else rows

    def _switch(self, species: Species, rows: Tensor) -> Tensor:
        """Offer each row the other value of a discrete parameter that fits best as things are."""
        if not species.coordinates.any_discrete:
            return rows[:0]
        name, society = species.name, _trimmed(self.society.rows(rows))
        others = Switches(species).nearest(society[name].values)
        if not others:
            return rows[:0]
        values, size = torch.stack(others, 1), society[name].slots
        many = society.repeat(len(others) * size)
        slots = torch.arange(many.size, device=rows.device)[:, None] % size
        alive = take(many[name].alive, slots)
        many = many.edited(Edit(name, slots, values.flatten(0, 2)[:, None], alive))
        merit, tried = many.new_zeros() - math.inf, alive.nonzero()[:, 0]
        if len(tried):
            merit[tried] = torch.stack(self.landscape.evaluate(many.rows(tried))).sum(0)
        merit = merit.view(len(rows), -1)
        found = (merit.amax(1) > -math.inf).nonzero()[:, 0]
        return (
            self._offer(rows[found], _best_of(many, merit).rows(found), None)
            if len(found)
            else found
        )

    def _best_draw(self, society: Society, species: Species, slot: Tensor) -> Society:
        """`slot` [R, 1] filled by the best of some draws from the prior, if any is possible.

        Some rows see few, and so come to the modes that the best draw would never lie in.
        """
        many = society.repeat(self.tries)
        slots = slot.repeat_interleave(self.tries, 0)
        many = many.edited(
            Edit(species.name, slots, species.prior.sample(many)[:, None], slots >= 0)
        )
        seen = torch.arange(self.tries, device=slot.device) < self.tries ** (0.3 + society.rand(1))
        merit = society.new_zeros(self.tries) - math.inf
        merit[seen] = self.landscape.evaluate(many.rows(seen.flatten().nonzero()[:, 0]))[1]
        return _best_of(many, merit).where(merit.amax(1) > -math.inf, society)

    def _climbed(self, society: Society) -> tuple[Society, Tensor]:
        score = society.new_zeros() - math.inf
        small = self.landscape.climbable(society).nonzero()[:, 0]
        for rows, peaks in climb(self.landscape, society.rows(small)) if len(small) else []:
            society = with_rows(society, small[rows], peaks.layout.society(peaks.z))
            score[small[rows]] = peaks.log_mass
        return society, score

    def _evolved(
        self, society: Society, focus: tuple[str, Tensor] | None
    ) -> tuple[Society, Tensor]:
        """Take the best of a few random steps, again and again; at first of the `focus` alone.

        The score is the log-likelihood, with the priors that concern more than one individual.
        """
        best, total = self.landscape.evaluate(society)
        best = best + total
        names = [name for name in society if society[name].alive.any()]
        for step in range(_STEPS if names else 0):
            name = names[step % len(names)]
            if focus is not None and step < _STEPS // 3:
                name = focus[0]
                many = self._stepped(society, name, focus[1].repeat_interleave(_OFFSPRING, 0))
            else:
                many = self._stepped(society, name, None)
            prior, found = (x.view(-1, _OFFSPRING) for x in self.landscape.evaluate(many))
            merit, pick = (prior + found).max(1)
            better = merit > best
            society = _best_of(many, prior + found).where(better, society)
            best, total = (
                merit.maximum(best),
                select(better, take(found, pick[:, None])[:, 0], total),
            )
        for species in self.varying:
            total = total + species.count_table[society[species.name].count]
        if self.model.joint_prior is not None:
            total = total + self.model.joint_prior(society)
        return society, total

    def _stepped(self, society: Society, name: str, slots: Tensor | None) -> Society:
        many, species = society.repeat(_OFFSPRING), self.model.species[name]
        current = many.contents(name, many[name].pick() if slots is None else slots)
        size, coordinates = len(species.names), species.coordinates
        uniform = many.rand(1, size + 1)
        moved = (uniform[..., 1:] < 1 / 3) | (
            uniform[..., 1:] == uniform[..., 1:].amin(2, keepdim=True)
        )
        step = many.randn(1, size) * moved * species.spread * 10 ** (-_DECADES * uniform[..., :1])
        values = coordinates.inverse(coordinates.forward(current.values) + step)
        values = values.where(species.supports(values, many)[..., None], current.values)
        return many.edited(Edit(name, current.slots, values, current.alive))


def _trimmed(society: Society) -> Society:
    return Society({n: society[n].resized(max(1, int(society[n].count.max()))) for n in society})


def _best_of(many: Society, merit: Tensor) -> Society:
    """From each run of n societies in `many`, the one with the largest `merit` [R, n]."""
    first = merit.shape[1] * torch.arange(len(merit), device=merit.device)
    return many.rows(first + merit.argmax(1))


def with_rows(society: Society, rows: Tensor, new: Society) -> Society:
    if not len(rows):
        return society
    index = torch.arange(society.size, device=rows.device)
    index[rows] = society.size + torch.arange(len(rows), device=rows.device)
    return Society.concatenated([society, new]).rows(index)
