"""The start of warm-up for signals: add the best-matching sources, fit, prune, and repeat.

A random walk cannot untangle signals of SNR in the thousands in any useful time. This is plain
optimisation, with no claim to sample anything, and it leaves faint sources to the chain. Every
chain searches for itself, in all the parts of the data that its sources do not connect.

Shapes: C chains, S slots, R rows (each a source of one chain), K individuals, P parameters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis import fitting
from samsara_torch.families.signals.analysis.chart import SignalChart, chart_of
from samsara_torch.families.signals.analysis.population import fitted_population
from samsara_torch.families.signals.filters import peaks
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.moves.surrogate import approximation
from samsara_torch.model.chart import OVERLAP
from samsara_torch.model.deadline import optional, overdue
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society, select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.model.switches import Switches
from samsara_torch.noise.fit import NoiseFit
from samsara_torch.noise.fit import price as noise_price

_WORTH = 18.0
"""The gain in log-likelihood that a source must bring to be kept here: an SNR of 6."""
_CAUTION = 3.0
"""Each search charges a source a random multiple, up to this, of any steep fall in the count's
log prior. So modes with fewer sources are found too."""
_PROMISING = 0.6
"""A peak is fitted if the filter gives it this share of `_WORTH`; fitting recovers the rest."""
_CYCLES = 4
"""The most cycles of adding sources and then refitting them all."""
_LOUDEST = 0.5
"""Loud sources leak into other species, so a peak waits if below this share of the best gain."""
_RIVALS = 6
"""Peaks that are fitted and compared, since they may be aliases or side peaks of one source."""
_CLOSE = 0.5
"""The share of the best peak's gain that a rival needs."""
_TEMPERATURE = 6.0
"""Nats of Gumbel noise in the choice of a peak, so that searches reach different modes. Against
one other, a mode with 1% of the weight is chosen one time in three."""
_OUTRANKED = 12.0
"""A peak whose log evidence is this far below the best comes last."""
_RESEMBLANCE = 0.1
"""Templates with a larger match are fitted together, as are those that overlap in the chart."""
_NEAREST = 4
"""The sources on each side, along `chart.axis`, that may be neighbours."""
_GROUP = 4
"""Sources fitted together, at most."""
_ITERATIONS = 25
"""Gauss-Newton steps in a fit. A group has ridges to follow."""
_SPARE_SLOTS = 3
"""Extra slots added when they run out, since resizing recomputes every template."""
_COSTLY_SEARCHES = 3
"""Templates with an orientation need many calls, so the chains share this many searches."""
_MOST_SEARCHES = 256
"""More chains than this, as on a GPU, share this many."""
_UNDER_WHITE_NOISE = 24
"""Sources that are added before all of the noise is free. Red noise would give hundreds."""
_TRIES = 3
"""Times that each source is dropped, on average, before it is taken to be no noise."""
_OWN_TURNS = 6
"""Of dropping or adding, in which a search that is far behind may still catch up."""
_AGREED = 10.0
"""A shared search is used only if it ends within this many nats of the best."""


def search(model: Model, society: Society, beta: Tensor, max_count: int) -> tuple[Society, int]:
    """A start for each row of `society`, and the number of fits that it took."""
    shared = _COSTLY_SEARCHES if has_side_peaks(model) else NoiseFit.searches(model)
    shared = shared or _MOST_SEARCHES * (society.size > _MOST_SEARCHES)
    rows = beta.argsort(descending=True, stable=True)[:shared] if shared else slice(None)
    found = _Search(model, society.rows(rows), beta[rows], max_count)
    with optional():
        found.run()
    if not shared:
        return found.best.society, found.events
    score = found.score(found.best)
    good = (score >= score.max() - _AGREED).nonzero()[:, 0]
    turns = torch.arange(society.size, device=good.device) % len(good)
    return found.best.society.rows(good[turns]), found.events


def has_side_peaks(model: Model) -> bool:
    """Whether a template has an orientation, which lets it fit nearly as well beside its peak."""
    signals = (s for s in model.species.values() if likelihood_of(model).is_signal(s.name))
    return any(chart_of(model, species).subspace.size > 2 for species in signals)


class _Groups(NamedTuple):
    """In each row, a source and then its neighbours."""

    frame: Frame  # with their templates not subtracted
    slots: Tensor  # [R, K]
    values: Tensor  # [R, K, P]
    member: Tensor  # [R, K]


class _Search:
    """`state` is being worked on, and `best` is the best that each chain has finished with."""

    def __init__(self, model: Model, society: Society, beta: Tensor, max_count: int) -> None:
        self.model, self.likelihood, self.max_count = model, likelihood_of(model), max_count
        self.noise = NoiseFit(model, society)
        self.best = self.state = State.of(model, self.noise.start, beta)
        fitted = [s for s in model.species.values() if self.likelihood.terms_of(s.name)]
        self.signals = [s for s in fitted if self.likelihood.is_signal(s.name)]
        self.others = [s for s in fitted if s not in self.signals and s.count.fixed]
        self.signals = [s for s in self.signals if chart_of(model, s).periods]
        self.events, self.turns, self.caution = 0, 0, _CAUTION * society.rand()
        self.falls = {species.name: _steep_falls(species.count_table) for species in self.signals}

    def _price(self, species: Species, chain: Tensor | slice, count: Tensor) -> Tensor:
        """The gain [R] that `count` [R] sources must bring, in the search of each `chain`."""
        return _WORTH * count + self.caution[chain] * self.falls[species.name][count]

    def score(self, state: State) -> Tensor:
        price = sum(self._price(s, slice(None), state.society[s.name].count) for s in self.signals)
        score = state.beta * state.cache["total"] - price - noise_price(self.model, state)
        return score.where(state.log_prior > -math.inf, -math.inf).nan_to_num(-math.inf)

    def run(self) -> None:
        self._finish()
        for species in (s for s in self.signals if s.count.minimum):
            self._choose_required(species)
        if self.noise.holds_back:
            self._grow(_UNDER_WHITE_NOISE)
            for _ in range(0 if self.signals else _CYCLES):  # changes are found by the walk alone
                if self._finish() < _WORTH / 2:
                    break
            self.noise.release()
            self._finish()
        unsettled = True
        for _ in range(_CYCLES):
            unsettled |= self._grow(math.inf)
            if overdue() or not unsettled:
                break
            for species in self.signals:
                self._review(species)
            unsettled = self._finish() > _WORTH / 2
            if self.noise.walk is not None:
                unsettled |= self._trade()

    def _trade(self) -> bool:
        """Drop or add sources and refit the noise, which may stand in for them. True if that paid.

        Each search drops another source. In time, those that are far behind go on from the best.
        """
        gained, idle_turns = False, 0
        while self.signals and not overdue():
            score, self.turns = self.score(self.best), self.turns + 1
            rows = torch.arange(len(score), device=score.device)
            if self.turns > _OWN_TURNS:
                rows = rows.where(score >= score.max() - _AGREED, score.argmax())
                self.best = self.state = State.of(
                    self.model, self.best.society.rows(rows), self.best.beta
                )
            counts = [self.best.society[s.name].count - s.count.minimum for s in self.signals]
            tried = (idle_turns - 1) * len(score) >= _TRIES * int(sum(counts, 0 * rows).max())
            if tried and (self.turns > _OWN_TURNS or score.min() >= score.max() - _AGREED):
                break
            chain = (counts[turn := idle_turns % len(self.signals)] > 0).nonzero()[:, 0]
            if not idle_turns:
                self._add_to_quiet()
            elif len(chain):
                self._drop(self.signals[turn], chain)
            self.state = self.noise.fitted(self.state)
            for species in self.signals:
                self._review(species)
            better = self._finish(overall=True) > _WORTH / 4
            gained, idle_turns = gained or better, 0 if better else idle_turns + 1
        return gained

    def _add_to_quiet(self) -> None:
        """Silence the fast part of the noise, and add the sources that stand out then.

        It may have taken up several, and adding one of them alone would gain little.
        """
        every, beta = self.state.beta >= 0, self.state.beta
        quiet = self.noise.muted(self.state.society, every, ~every, every)
        self.noise.release()
        self.state = State.of(self.model, quiet, beta)
        # Each search adds another number of them, since the later ones may be noise after all.
        wanted, found = 1 + torch.arange(len(beta), device=beta.device) // 2, self.state.society
        for added in range(1, int(wanted.max()) + 1):
            if not self._add(self.signals):
                break
            both = Society.concatenated([found, self.state.society])
            found = both.rows(
                torch.arange(len(beta), device=beta.device) + len(beta) * (wanted >= added)
            )
        self.state = State.of(self.model, found, beta)

    def _drop(self, species: Species, chain: Tensor) -> None:
        """Drop a random source of each `chain`, sometimes with its neighbours, and refit."""
        population = self.state.society[species.name]
        groups = self._groups(species, chain, population.pick()[chain, 0])
        spare = population.count[chain] - groups.member.sum(1) >= species.count.minimum
        stays = groups.member & ~(spare & (torch.rand_like(groups.values[:, 0, 0]) < 0.5))[:, None]
        stays[:, 0] = False
        chart = chart_of(self.model, species)
        self._keep(species, groups._replace(values=self._fit(chart, groups, stays, 1)[0]), stays)

    def _grow(self, most: float) -> bool:
        """Add sources while that pays, in up to `most` turns. True if it did."""
        turns = 0
        while turns < most and not overdue() and self._add(self.signals) and self._finish() > 1:
            turns += 1
        return turns > 0

    def _finish(self, overall: bool = False) -> float:
        """Fit the globals, and go on from each chain's best.

        Returns the largest gain in a chain's score, or the `overall` gain in the best score.
        """
        for species in self.others:
            self.state = fitted_population(self.model, species, self.state, _ITERATIONS)
        self.state = self.noise.fitted(self.state)
        before, after = self.score(self.best), self.score(self.state)
        gain = after - before
        old, new = Society.concatenated([self.best.society, self.state.society]), gain > 0
        rows = torch.arange(len(new), device=new.device) + len(new) * new
        if not new.all():
            self.state = State.of(self.model, old.rows(rows), self.best.beta)
        self.best = self.state
        return float((after.max() - before.max() if overall else gain).nan_to_num(0).max())

    def _frame(self, species: Species) -> Frame:
        assumed = approximation(self.model, self.state, follow=True)
        assumed.pop("reference", None)  # each chain keeps its own background
        return self.likelihood.frame(self.state, species.name, assumed)

    def _write(
        self, species: Species, chain: Tensor, slots: Tensor, new: Tensor, alive: Tensor
    ) -> None:
        """Put the individuals `new` [n, P], `alive` [n] or not, in `slots` [n] of each `chain`."""
        old = self.state.society[species.name]
        values, living = old.values.clone(), old.alive.clone()
        values[chain, slots], living[chain, slots] = new, alive
        society = self.state.society.replace(species.name, old.like(values, living))
        cache = self.likelihood.revised(self.state.society, self.state.cache, society)
        assert cache is not None
        self.state = State(society, cache, self.model.log_prior(society), self.state.beta)

    def _choose_required(self, species: Species) -> None:
        """Replace the individuals that the count's minimum requires by the best matches."""
        population = self.state.society[species.name]
        chain, slots = population.alive.nonzero().unbind(1)
        self._write(species, chain, slots, population.values[chain, slots], slots < 0)
        for _ in range(species.count.minimum):
            self._add([species], required=True)
        self._finish()

    def _add(self, offered: list[Species], required: bool = False) -> bool:
        """Offer each chain the peaks of its residual. True if any was kept."""
        beta, found = self.state.beta, {}
        least = -math.inf if required else (_PROMISING * _WORTH / beta)[:, None]
        for species in offered:
            most = species.count.maximum or max(self.max_count, species.count.plausible_maximum())
            count = self.state.society[species.name].count
            if (room := (species.count.minimum if required else most) - count).max() > 0:
                matched, frame = peaks.filter_of(self.model, species), self._frame(species)
                found[species.name] = peaks.find(matched, frame, _RIVALS, least, _CLOSE), room
        best, added = torch.zeros_like(beta), False
        for own, _ in found.values():
            best = best.scatter_reduce(0, own.row, own.gain, "amax")
        for name, (own, room) in found.items():
            self.events += len(own.row)
            whole = self.likelihood.signal_term(name).support.whole
            wanted = (beta[own.row] * own.gain > _PROMISING * _WORTH) | required
            if whole and not required:
                wanted &= own.gain >= _LOUDEST * best[own.row]
            chosen = _chosen(own, wanted, room.clamp(max=1) if whole else room)
            if len(chosen):
                added |= self._insert(self.model.species[name], own, chosen, required)
        return added

    def _insert(
        self, species: Species, own: peaks.Candidates, chosen: Tensor, required: bool
    ) -> bool:
        chain, population = own.row[chosen], self.state.society[species.name]
        rank = torch.arange(len(chain), device=chain.device) - torch.searchsorted(chain, chain)
        needed = int((population.count[chain] + rank).max()) + 2
        if needed > population.slots:
            population = population.resized(needed + _SPARE_SLOTS)
            society = self.state.society.replace(species.name, population)
            self.state = State.of(self.model, society, self.state.beta)
        slots = population.alive.long().argsort(dim=1, stable=True)[chain, rank]
        self._write(species, chain, slots, own.values[chosen], slots >= 0)
        return bool(self._weigh(species, chain, slots, required).any())

    def _review(self, species: Species) -> None:
        """Refit every source with its neighbours, and drop those that they can replace."""
        support = self.likelihood.signal_term(species.name).support
        waiting = self.state.society[species.name].alive.clone()
        while waiting.any() and not overdue():
            population = self.state.society[species.name]
            priority = torch.rand_like(population.values[..., 0]).where(waiting, -math.inf)
            chosen = support.exclusive(population.values, priority)
            waiting &= ~chosen
            chain, slot = chosen.nonzero().unbind(1)
            if chart_of(self.model, species).subspace.size > 2:
                self._choose_again(species, chain, slot)
            needed = chosen.cumsum(1) > (population.count - species.count.minimum)[:, None]
            self._weigh(species, chain, slot, needed[chosen])

    def _groups(self, species: Species, chain: Tensor, slot: Tensor) -> _Groups:
        chart, population = chart_of(self.model, species), self.state.society[species.name]
        places = chart.places(population.values)
        order = places[..., chart.axis].where(population.alive, math.inf).argsort(1)
        steps = torch.arange(1, _NEAREST + 1, device=slot.device)
        ranks = order.argsort(1)[chain, slot, None] + torch.cat([0 * steps[:1], steps, -steps])
        slots = order[chain[:, None], ranks.clamp(0, population.slots - 1)]
        frame = self._frame(species).rows(chain, population.values[chain, slot])
        held, near = frame.held(slots), places[chain[:, None], slots]
        match = torch.cosine_similarity(held[:, :1], held, dim=2).abs()
        match = match + _RESEMBLANCE * ((near - near[:, :1]).norm(dim=2) < OVERLAP)
        real = (ranks >= 0) & (ranks < population.count[chain, None])
        match = match.where(real & frame.holds(frame.members(slots)), 0)
        match[:, 0] = math.inf
        match, picks = match.topk(_GROUP)
        size = int((match >= _RESEMBLANCE).sum(1).max())
        slots, member = slots.gather(1, picks[:, :size]), match[:, :size] >= _RESEMBLANCE
        frame = frame.adding((frame.held(slots) * member[..., None]).sum(1))
        return _Groups(frame, slots, frame.members(slots), member)

    def _weigh(
        self, species: Species, chain: Tensor, slot: Tensor, needed: Tensor | bool
    ) -> Tensor:
        """Fit each `slot` [R]'s neighbours with and without that source, and keep the better fit.

        Returns which sources [R] stay. The `needed` ones always do.
        """
        chart, groups = chart_of(self.model, species), self._groups(species, chain, slot)
        others = groups.member.clone()
        others[:, 0] = False
        full, gain = self._fit(chart, groups, groups.member, 0)
        reduced, lesser = self._fit(chart, groups, others, 1)
        count = self.state.society[species.name].count[chain]
        price = self._price(species, chain, count) - self._price(species, chain, count - 1)
        stays = (self.state.beta[chain] * (gain - lesser) > price) | needed
        others[:, 0] = stays
        self._keep(species, groups._replace(values=select(stays, full, reduced)), others)
        return stays

    def _keep(self, species: Species, groups: _Groups, alive: Tensor) -> None:
        chain = groups.frame.chain[:, None].expand_as(alive)
        self._write(
            species, *(x[groups.member] for x in (chain, groups.slots, groups.values, alive))
        )

    def _fit(
        self, chart: SignalChart, groups: _Groups, alive: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        """`fitting.fit`, with the best of the nearby discrete values of the `first` member."""
        values, gain = fitting.fit(chart, groups.frame, groups.values, alive, _ITERATIONS)
        self.events += len(values)
        for other in Switches(chart.species).nearest(values[:, first : first + 1]):
            start = torch.cat([values[:, :first], other, values[:, first + 1 :]], 1)
            new, found = fitting.fit(chart, groups.frame, start, alive, _ITERATIONS)
            values, gain = select(found > gain, new, values), gain.maximum(found)
        return values, gain

    def _choose_again(self, species: Species, chain: Tensor, slot: Tensor) -> None:
        """Move each source to its best peak, with its neighbours' linear parameters free.

        In a crowd a greedy search takes some side peaks, and false sources fit what is left.
        """
        chart, groups = chart_of(self.model, species), self._groups(species, chain, slot)
        frame, rows = groups.frame, torch.arange(len(chain), device=chain.device)
        members = [groups.values[:, k] for k in range(groups.member.shape[1])]
        bases = [
            chart.subspace.basis(frame.templates, values, groups.member[:, k] & (k > 0))
            for k, values in enumerate(members)
        ]
        free = frame.ignoring(torch.cat(bases, 1))
        own = peaks.fitted(chart, free, rows, members[0])
        rivals = peaks.find(peaks.filter_of(self.model, species), free, 2 * _RIVALS, share=_CLOSE)
        best = own.gain.scatter_reduce(0, rivals.row, rivals.gain, "amax")
        better = (rivals.gain == best[rivals.row]) & (rivals.gain > own.gain[rivals.row] + 1)
        if not better.any():
            return
        values = groups.values.clone()
        values[rivals.row[better], 0] = rivals.values[better]
        for k in 2 * [*range(1, len(members)), 0]:  # the neighbours' old amplitudes are stale
            rest = groups.member & (torch.arange(len(members), device=rows.device) != k)
            left = frame.adding(-frame.templates(values, rest).sum(1))
            values[:, k] = peaks.with_best_amplitudes(chart, left, values[:, k])
        values, gain = fitting.fit(chart, frame, values, groups.member, _ITERATIONS)
        before = fitting.fit(chart, frame, groups.values, groups.member, 0)[1]
        values = select(gain > before, values, groups.values)
        self._keep(species, groups._replace(values=values), groups.member)


def _steep_falls(table: Tensor) -> Tensor:
    """For each count, the summed falls of its log prior `table` beyond `ROOMY` nats a source."""
    falls = (-table.diff() - peaks.ROOMY).nan_to_num(0, 0, 0).clamp(min=0)
    return torch.nn.functional.pad(falls.cumsum(0), (1, 0))


def _chosen(found: peaks.Candidates, wanted: Tensor, room: Tensor) -> Tensor:
    """Indices, by chain, of the `wanted` [n] peaks that fill each chain's `room` [C].

    Peaks rank by their log evidence plus noise.
    """
    mass = found.log_mass.where(wanted, -math.inf)
    top = torch.full_like(room, -math.inf, dtype=mass.dtype).scatter_reduce(
        0, found.row, mass, "amax"
    )
    merit = mass - _TEMPERATURE * torch.empty_like(mass).exponential_().log()
    order = merit.where(mass >= top[found.row] - _OUTRANKED, mass - 1e6).argsort(descending=True)
    order = order[wanted[order]]
    order = order[found.row[order].argsort(stable=True)]
    chain = found.row[order]
    rank = torch.arange(len(chain), device=chain.device) - torch.searchsorted(chain, chain)
    return order[rank < room[chain]]
