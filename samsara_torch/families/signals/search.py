"""The start of warm-up for signals: add the best-matching source, fit, prune, and repeat.

A random walk cannot untangle signals of SNR in the thousands in any useful time. This is plain
optimisation, with no claim to sample anything; it leaves faint sources to the chain. Every chain
searches for itself, with its own random choices, and none is copied from another.
"""

import logging
import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, periodogram
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.model.coordinates import is_log, natural
from samsara_torch.model.model import Model
from samsara_torch.model.society import Edit, Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State, Trial

WORTH = 18.0
"""The gain in log-likelihood that a source must bring to be kept here: an SNR of 6."""
_BANK_NUMBERS = 2**24
"""In the templates drawn from the prior: 64 MiB in single precision."""
_CYCLES = 4
"""Of adding sources, then refitting and pruning them all."""
PROMISING = 1.2
"""A candidate is fitted if its squared SNR is this many `WORTH`; fitting recovers the rest."""
HOPELESS = 1e4
"""A fit has failed once its damping is beyond this."""
_LOUDEST = 0.7
"""A species adds its candidate if that has this share of the best SNR over all species."""
_HIDDEN, _JITTER, _RIVALS = 0.3, 0.5, 8
"""What makes chains search differently: the share of the bank that each overlooks, and the noise
in SNR with which it picks among the periodogram's best few cells."""
_RESEMBLANCE = 0.1
"""Templates with a larger match are fitted together."""
_GROUP = 4
"""Sources fitted together, at most."""
_LONE_FIT, _FIXED_FIT, _GROUP_FIT = 6, 10, 25
"""Iterations. A group has ridges to follow."""


log = logging.getLogger("samsara_torch")


class Search:
    """Improves `society`, one per row of `beta`. `events` counts the societies that it tries."""

    def __init__(self, model: Model, society: Society, beta: Tensor, max_count: int) -> None:
        assert isinstance(model.likelihood, SignalLikelihood)
        self.model, self.likelihood, self.max_count = model, model.likelihood, max_count
        self.state, self.events = State.of(model, society, beta), 0
        self.fitted = [s for s in model.species.values() if geometry.terms_of(model, s)]
        self.charts = {s.name: chart_of(model, s) for s in self.fitted}
        self.growing = [
            s for s in self.fitted if not s.count.fixed and s.name in self.likelihood.means
        ]
        self.grids = {
            s.name: periodogram.Periodogram(
                self.likelihood, s, self.likelihood.terms_of(s.name)[0].template
            )
            for s in self.growing
            if periodogram.obstacle(model, s) is None
        }
        self.banks = {s.name: self._bank(s) for s in self.growing if s.name not in self.grids}

    def run(self) -> Society:
        for _ in range(_CYCLES):
            self._fit_fixed()
            added = 0
            while self._add():
                added += 1
                self._fit_fixed()
            if not (self._sweep() or added):
                break
        return self.state.society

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

    def _bank(self, species: Species) -> tuple[Tensor, Tensor, Tensor]:
        """Individuals from the prior [n, P], their templates at unit norm [n, m], and the norms."""
        size = max(64, min(4096, _BANK_NUMBERS // len(self.likelihood.white)))
        society = self.model.draw(size, dict.fromkeys(self.model.species, 1))
        values = society[species.name].values
        templates = self.likelihood.terms_of(species.name)[0](values, society.globals)[:, 0]
        norms = templates.norm(dim=1)
        self.events += size
        if norms.max() < 0.01:
            log.warning(
                "Every %r drawn from the prior leaves the data untouched, so its posterior will be "
                "its prior. Do the priors match the units and range of x?",
                species.name,
            )
        return values[:, 0], (templates / norms[:, None]).nan_to_num_(0, 0, 0).float(), norms

    def _candidate(self, species: Species) -> tuple[Tensor, Tensor]:
        """Each chain's best newcomer [C, P] and its SNR [C], with a little noise in the choice."""
        cache, coordinates = self.state.cache, species.coordinates
        if species.name in self.grids:
            grid = self.grids[species.name]
            snr, level = grid.scan(self.state)
            power = torch.view_as_real(snr).square().sum(2)
            cells = power.topk(min(_RIVALS, power.shape[1]))
            pick = (cells.values.sqrt() + _JITTER * torch.randn_like(cells.values)).argmax(
                1, keepdim=True
            )
            cell = cells.indices.gather(1, pick)
            best = snr.gather(1, cell)[:, 0].to(torch.complex128)
            inside = 0.25 + self.state.society.rand(len(species.names)) / 2
            values = grid.parameters(
                cell[:, 0], inside, grid.fitted(cell[:, 0], best, level)[0], best.angle()
            )
            return values.nan_to_num(-math.inf).clamp(coordinates.low, coordinates.high), best.abs()
        bank, templates, norms = self.banks[species.name]
        precision = geometry.precision(cache)
        level = precision.mean(1, keepdim=True).sqrt()
        snr = ((cache["residual"] * precision / level).float() @ templates.T).double()
        snr, index = snr.masked_fill(torch.rand_like(snr) < _HIDDEN, -math.inf).max(1)
        values, amplitude = (
            bank[index],
            self.likelihood.terms_of(species.name)[0].template.amplitude,
        )
        if amplitude is not None:
            column = species.names.index(amplitude)
            fit = (
                natural(amplitude, values[:, column])
                * snr.clamp(min=1)
                / (level[:, 0] * norms[index])
            )
            values[:, column] = fit.log() if is_log(amplitude) else fit
        return values.clamp(coordinates.low, coordinates.high), snr

    def _add(self) -> bool:
        """Offer each chain one newcomer of the species that matches best."""
        candidates = [self._candidate(species) for species in self.growing]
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
            _, jacobian, misfit = geometry.linearise(self.model, species, values, part)
            new, hoped = damped_step(
                species, values, current.alive[rows], jacobian, misfit, part.beta, damping[rows]
            )
            edit = Edit(species.name, slots, current.values.index_copy(0, rows, new), current.alive)
            damping = next_damping(damping, self._apply(edit, chosen, if_better=True) > 0)
            chosen = chosen.index_copy(0, rows, hoped > 0.5) & (damping < HOPELESS)


def damped_step(
    species: Species,
    values: Tensor,
    alive: Tensor,
    jacobian: Tensor,
    misfit: Tensor,
    beta: Tensor,
    damping: Tensor,
) -> tuple[Tensor, Tensor]:
    """`values` [R, K, P] after one step within the prior's bounds, and the gain [R] hoped for."""
    coordinates = species.coordinates
    push = torch.bmm(misfit[:, None], jacobian.flatten(1, 2).mT).view_as(values)
    pinned = ((values <= coordinates.low) & (push < 0)) | (
        (values >= coordinates.high) & (push > 0)
    )
    free = (alive[..., None] & ~(pinned & ~coordinates.periodic)).flatten(1)
    factor, drift = geometry.newton(jacobian, misfit, free, beta, damping)
    unit = torch.linalg.solve_triangular(factor.mT, drift[..., None], upper=True).view_as(values)
    new = coordinates.inverse(coordinates.forward(values) + unit * species.spread)
    return new.clamp(coordinates.low, coordinates.high), drift.square().sum(1) / 2


def next_damping(damping: Tensor, improved: Tensor) -> Tensor:
    return torch.where(improved, damping / 10, (damping * 30).clamp(min=1e-5))
