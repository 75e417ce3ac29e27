"""The start of warm-up for signals: add the best-matching source, fit, prune, and repeat.

A random walk cannot untangle signals of SNR in the thousands in any useful time. This is plain
optimisation, with no claim to sample anything; it leaves faint sources to the chain. Every chain
searches for itself, with its own random choices, and none is copied from another.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import bank, geometry, peaks
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.model.deadline import optional, overdue
from samsara_torch.model.model import Model
from samsara_torch.model.society import Edit, Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State, Trial
from samsara_torch.model.switches import Switches

WORTH = 18.0
"""The gain in log-likelihood that a source must bring to be kept here: an SNR of 6."""
_CYCLES = 4
"""Of adding sources, then refitting and pruning them all."""
PROMISING = 1.2
"""A candidate is fitted if its squared SNR is this many `WORTH`; fitting recovers the rest."""
HOPELESS = 1e4
"""A fit has failed once its damping is beyond this."""
_LOUDEST = 0.7
"""A species adds its candidate if that has this share of the best SNR over all species."""
_RIVALS, _CLOSE, _EXCLUSIVE = 6, 0.5, 0.25
"""So many peaks are fitted and compared, if they have this share of the best one's gain, and if
their match with it is at least this: then they are other readings of the same signal."""
_CHEAP = 10_000
"""The cost of a template below which fitting a few more does not matter."""
_JITTER, _TEMPERATURE, _OUTRANKED = 0.1, 6.0, 12.0
"""What makes searches differ: the relative noise in the gains that pick the rivals, and the nats
of noise in the choice among them. Against one other, a mode with 1% of the weight is then chosen
one time in three. One that is lighter by the last number of nats is never chosen."""
_RESEMBLANCE = 0.1
"""Templates with a larger match are fitted together."""
_GROUP = 4
"""Sources fitted together, at most."""
_LONE_FIT, _FIXED_FIT, _GROUP_FIT = 6, 10, 25
"""Iterations. A group has ridges to follow."""


class Search:
    """Improves `society`, one per row of `beta`. `events` counts the societies that it tries."""

    def __init__(self, model: Model, society: Society, beta: Tensor, max_count: int) -> None:
        assert isinstance(model.likelihood, SignalLikelihood)
        self.model, self.likelihood, self.max_count = model, model.likelihood, max_count
        self.state, self.events = State.of(model, society, beta), 0
        self.fitted = [s for s in model.species.values() if geometry.terms_of(model, s)]
        self.charts = {s.name: chart_of(model, s) for s in self.fitted}
        self.signals = [s for s in self.fitted if bank.obstacle(model, s) is None]
        self.growing = [s for s in self.signals if not s.count.fixed]

    def run(self) -> Society:
        with optional():
            self._improve()
        return self.state.society

    def _improve(self) -> None:
        for species in self.signals:
            if species.count.minimum:
                self._fit_fixed()
                self._choose_required(species)
        for _ in range(_CYCLES):
            self._fit_fixed()
            self._switch_all()
            added = 0
            while not overdue() and self._add():
                added += 1
                self._fit_fixed()
            if overdue() or not (self._sweep() or added):
                break

    def _score(self) -> Tensor:
        counts = sum(self.state.society[s.name].count for s in self.growing)
        return self.state.beta * self.state.cache["total"] - WORTH * counts

    def _keep_if_better(self, society: Society, score: Tensor) -> Tensor:
        """Go back to `society` in chains that have not beaten its `score`; return the others."""
        better = self._score() > score + 1e-3
        for name in society:
            slots = torch.arange(society[name].slots, device=score.device).expand(len(score), -1)
            now, then = self.state.society.contents(name, slots), society.contents(name, slots)
            differs = ((now.values != then.values).any(2) | (now.alive != then.alive)) & ~better[
                :, None
            ]
            if differs.any():
                changed = differs.to(torch.uint8).topk(int(differs.sum(1).max())).indices
                self._apply(society.contents(name, changed), differs.any(1))
        return better

    def _apply(self, edit: Edit, chosen: Tensor, if_better: bool = False) -> Tensor:
        """Make `edit` in the `chosen` chains; return the gain [C], -inf where it was not made."""
        trial = Trial(self.model, self.state, edit, chosen)
        made = trial.log_ratio.isfinite() & (trial.log_ratio > (0 if if_better else -math.inf))
        self.state, self.events = trial.commit(made), self.events + int(chosen.sum())
        return torch.where(made, trial.log_ratio, -math.inf)

    def _choose_required(self, species: Species) -> None:
        """Give the individuals that the count's minimum requires the best matches, one by one."""
        name, before, score = species.name, self.state.society, self._score()
        population, beta = before[name], self.state.beta
        society = before.replace(name, population.like(population.values, population.alive & False))
        slots = population.nth(
            torch.arange(species.count.minimum, device=beta.device).repeat(len(beta), 1)
        )
        for slot in slots.split(1, 1):
            values = self._candidate(species, State.of(self.model, society, beta), 0)[0][:, None]
            allowed = species.supports(values, society)[..., None]
            values = values.where(allowed, take(population.values, slot))
            society = society.edited(Edit(name, slot, values, slot >= 0))
        self._apply(society.contents(name, slots), beta >= 0)
        self._fit(species, slots, beta >= 0, _FIXED_FIT)
        self._keep_if_better(before, score)

    def _candidate(
        self, species: Species, state: State, least: float = PROMISING * WORTH
    ) -> tuple[Tensor, Tensor]:
        """Each chain's newcomer [C, P] and its SNR [C]: the best, or one of its close rivals.

        Rivals are not fitted where the best one's squared SNR is below `least`.
        """
        name, chart = species.name, self.charts[species.name]
        values, gain = peaks.shortlist(self.model, species, state)
        merit = gain * (1 + _JITTER * torch.randn_like(gain))
        picks, found = peaks.distinct(chart, values, merit.nan_to_num(-math.inf), _RIVALS)
        values, gain, term = (
            take(values, picks),
            take(gain, picks),
            self.likelihood.terms_of(name)[0],
        )
        allowed = species.supports(values, state.society)
        values = values.where(allowed[..., None], species.example)
        templates = term(values, state.society.globals)
        alike = torch.cosine_similarity(templates[:, :1], templates, dim=2).abs() > _EXCLUSIVE
        # Separate peaks compete too, if there may be no room for all. That is cheap to allow for.
        contested = species.count.maximum is not None or chart.cost < _CHEAP
        rival = found & allowed & (gain > _CLOSE * gain[:, :1]) & (alike | contested)
        rival &= (rival.sum(1) > 1)[:, None] & (2 * gain[:, :1] > least)
        if not rival.any():
            return values[:, 0], (2 * gain[:, 0]).clamp(min=0).sqrt()
        rows = rival.nonzero()[:, 0]
        values[rival], gain[rival], fisher = peaks.fitted(term, chart, state, rows, values[rival])
        self.events += int(rival.sum())
        mass = gain + species.prior.log_prob(values, state.society)
        mass[rival] += peaks.log_volume(chart, values[rival], fisher)
        mass = mass.nan_to_num(-math.inf, -math.inf, -math.inf).masked_fill(~rival, -math.inf)
        merit = mass - _TEMPERATURE * torch.empty_like(gain).exponential_().log()
        merit = merit.masked_fill(mass < mass.amax(1, keepdim=True) - _OUTRANKED, -math.inf)
        pick = merit.argmax(1, keepdim=True)
        return take(values, pick)[:, 0], (2 * take(gain, pick)[:, 0]).clamp(min=0).sqrt()

    def _add(self) -> bool:
        """Offer each chain one newcomer of the species that matches best."""
        candidates = [self._candidate(species, self.state) for species in self.growing]
        added = False
        for species, (values, snr) in zip(self.growing, candidates, strict=True):
            # A loud source of one species leaks into the others, so the loudest goes first.
            best = torch.stack([other for _, other in candidates]).amax(0)
            name, population = species.name, self.state.society[species.name]
            most = species.count.maximum or max(self.max_count, species.count.plausible_maximum())
            chosen = (
                (snr >= _LOUDEST * best)
                & (self.state.beta * snr.square() > PROMISING * WORTH)
                & (population.count < most)
            )
            if not chosen.any():
                continue
            if (population.count == population.slots).any():
                grown = self.state.society.replace(name, population.resized(population.slots + 6))
                self.state = State.of(self.model, grown, self.state.beta)
            before, score = self.state.society, self._score()
            slot = before[name].vacancy()
            chosen = (
                self._apply(Edit(name, slot, values[:, None], chosen[:, None]), chosen) > -math.inf
            )
            self._fit(species, slot, chosen, _LONE_FIT)
            self._fit_around(species, slot, chosen)
            self._switch(species, slot, chosen)
            added |= bool(self._keep_if_better(before, score).any())
        return added

    def _sweep(self) -> bool:
        """Refit every source with its neighbours, and drop those that they can replace."""
        dropped = False
        for species in self.growing:
            name = species.name
            for index in range(self.state.society[name].slots):
                alive = self.state.society[name].alive[:, index]
                slot = torch.full_like(alive, index, dtype=torch.long)[:, None]
                group = self._fit_around(species, slot, alive, alone=True)
                before, score = self.state.society, self._score()
                self.state.cache = self.likelihood.refresh(before, self.state.cache)
                loss = -self.state.beta * self.state.cache[f"removal/{name}"][:, index]
                near = self._overlapping(species, slot, group)
                chosen = alive & (near | (loss < WORTH))
                if chosen.any():
                    victim = before.contents(name, slot)
                    gone = Edit(name, slot, victim.values, victim.alive & False)
                    chosen = self._apply(gone, chosen) > -math.inf
                    self._fit(species, group, chosen & near, _GROUP_FIT)
                    dropped |= bool(self._keep_if_better(before, score).any())
        return dropped

    def _switch_all(self) -> None:
        for species in self.fitted:
            for index, alive in enumerate(self.state.society[species.name].alive.unbind(1)):
                self._switch(
                    species, torch.full_like(alive, index, dtype=torch.long)[:, None], alive
                )

    def _switch(self, species: Species, slot: Tensor, chosen: Tensor) -> None:
        """Refit `slot` with other values of its discrete parameters, and keep the best."""
        if not (species.coordinates.any_discrete and chosen.any()):
            return
        current = self.state.society.contents(species.name, slot)
        for values in Switches(species).nearest(current.values):
            before, score = self.state.society, self._score()
            made = self._apply(Edit(species.name, slot, values, current.alive), chosen) > -math.inf
            self._fit(species, slot, made, _LONE_FIT)
            if species.count.maximum != 1:
                self._fit_around(species, slot, made)
            self._keep_if_better(before, score)

    def _overlapping(self, species: Species, slot: Tensor, group: Tensor) -> Tensor:
        """Whether [C] the template in `slot` resembles that of a neighbour in `group`."""
        templates = take(self.state.cache[f"mean/{species.name}"], group)
        match = torch.cosine_similarity(templates[:, :1], templates[:, 1:], dim=2)
        return (match.abs() > _RESEMBLANCE).any(1)

    def _fit_around(
        self, species: Species, slot: Tensor, chosen: Tensor, alone: bool = False
    ) -> Tensor:
        """Fit `slot` with the neighbours that it overlaps, or `alone`; return its neighbourhood."""
        group = self.charts[species.name].neighbourhood(self.state.society, slot, _GROUP)
        near = self._overlapping(species, slot, group)
        self._fit(species, group, chosen & near, _GROUP_FIT)
        if alone:
            self._fit(species, slot, chosen & ~near, _LONE_FIT)
        return group

    def _fit_fixed(self) -> None:
        """Fit the global parameters and any other species of fixed count."""
        for species in self.fitted:
            if species.count.fixed and species.count.minimum:
                alive = self.state.society[species.name].alive
                slots = alive.to(torch.uint8).topk(species.count.minimum).indices
                self._fit(species, slots, alive.any(1), _FIXED_FIT)

    def _fit(self, species: Species, slots: Tensor, chosen: Tensor, iterations: int) -> None:
        """Levenberg-Marquardt on `slots` [C, K], within the prior's bounds."""
        damping = torch.full_like(self.state.beta, 1e-4)
        for _ in range(iterations):
            rows = chosen.nonzero()[:, 0]
            if not len(rows):
                return
            current = self.state.society.contents(species.name, slots)
            values, part = current.values[rows], self.state.rows(rows)
            _, jacobian, misfit = self.likelihood.linearise(
                species.name, values, part.society, part.cache, current.alive[rows]
            )
            new, hoped = self.charts[species.name].newton_step(
                values, current.alive[rows], jacobian, misfit, part.beta, damping[rows]
            )
            edit = Edit(species.name, slots, current.values.index_copy(0, rows, new), current.alive)
            damping = geometry.next_damping(damping, self._apply(edit, chosen, if_better=True) > 0)
            chosen = chosen.index_copy(0, rows, hoped > 0.5) & (damping < HOPELESS)
