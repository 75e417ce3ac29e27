"""The search for local signals: as `Search`, in all the separate stretches of the data at once."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.geometry import next_damping
from samsara_torch.families.signals.local import Frames, LocalSignalLikelihood, LocalTerm, windows
from samsara_torch.families.signals.local_moves import scan
from samsara_torch.families.signals.search import (
    HOPELESS,
    PROMISING,
    WORTH,
)
from samsara_torch.model.deadline import optional, overdue
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society, select
from samsara_torch.model.species import Species
from samsara_torch.model.switches import Switches

_GROUP = 3
"""Sources fitted together: one and its neighbours on either side."""
_ROUNDS, _ITERATIONS = 8, 20
"""Of adding and pruning, and of one fit. Both usually end sooner, when nothing changes."""
_FAR = 2**40
_NEGLIGIBLE = 0.3
"""A fit that hopes to gain less log-likelihood than this has ended."""


class LocalSearch:
    """Improves `society`, one chain after another. `events` counts the fits that it tries."""

    def __init__(self, model: Model, society: Society, beta: Tensor, max_count: int) -> None:
        assert isinstance(model.likelihood, LocalSignalLikelihood)
        self.model, self.likelihood, self.society, self.beta = (
            model,
            model.likelihood,
            society,
            beta,
        )
        self.max_count, self.events = max_count, 0

    def run(self) -> Society:
        found = [self._chain(row) for row in range(self.society.size)]
        return Society.concatenated(found)

    def _chain(self, row: int) -> Society:
        self.one, self.worth = self.society.rows(slice(row, row + 1)), WORTH / float(self.beta[row])
        growing = [
            s
            for s in self.model.species.values()
            if s.name in self.likelihood.by_name and not s.count.fixed
        ]
        with optional():
            for _ in range(0 if overdue() else _ROUNDS):
                changes = 0
                for species in growing:
                    changes += self._add(species) + self._prune(species)
                if not changes or overdue():
                    break
        # The search does not look at the joint prior, so it may have ended where that is zero.
        return (
            self.one
            if self.model.log_prior(self.one).isfinite()
            else self.society.rows(slice(row, row + 1))
        )

    def _apart(self, term: LocalTerm, points: Tensor, merit: Tensor) -> list[Tensor]:
        """Two sets of indices into `points`, each best in its stretch and far from the rest."""
        length = 2 * term.points
        stretch = (points + int(torch.randint(2 * length, ()))) // length
        top = merit.new_full((len(term.axis) // length + 4,), -math.inf)
        best = merit == top.scatter_reduce(0, stretch, merit, "amax")[stretch]
        return [(best & (stretch % 2 == parity)).nonzero()[:, 0] for parity in (0, 1)]

    def _add(self, species: Species) -> int:
        term, added = self.likelihood.by_name[species.name], 0
        values, match, _ = scan(
            self.model, species, self.likelihood.prepare(self.one)["residual"][0]
        )
        points = (match.square() * match.sign() > PROMISING * self.worth).nonzero()[:, 0]
        most = species.count.maximum or max(self.max_count, species.count.plausible_maximum())
        for index in self._apart(
            term, points, match[points] + 1e-3 * torch.randn_like(match[points])
        ):
            population = self.one[species.name]
            newcomers = values[points[index]][: int(most - int(population.count))]
            newcomers = newcomers[species.supports(newcomers[None], self.one)[0]]
            if len(newcomers):
                slots = population.slots + torch.arange(len(newcomers), device=points.device)
                wider = population.resized(population.slots + max(len(newcomers), _GROUP))
                wider.values[0, slots] = newcomers
                self.one = self.one.replace(species.name, wider)
                added += self._toggle(species, slots)
        return added

    def _prune(self, species: Species) -> int:
        """Offer to drop sources that have a close neighbour, which may be able to replace them."""
        term, population, dropped = self.likelihood.by_name[species.name], self.one[species.name], 0
        living = population.alive[0].nonzero()[:, 0]
        points, order = term.first(population.values[0, living, term.location]).sort()
        close = torch.nn.functional.pad(points.diff() < term.points // 2, (1, 1))
        crowded = close[1:] | close[:-1] if len(living) else close[:0]
        slots, points = living[order][crowded], points[crowded]
        for index in self._apart(term, points, torch.rand_like(points, dtype=torch.float64)):
            spare = int(self.one[species.name].count) - species.count.minimum
            if len(index) and spare:
                dropped += self._toggle(species, slots[index][:spare])
        return dropped

    def _toggle(self, species: Species, targets: Tensor) -> int:
        """Fit each target slot's neighbours with it and without it, and keep the better."""
        term, population = self.likelihood.by_name[species.name], self.one[species.name]
        starts = term.start(population.values[0])
        slots, member = _groups(starts, population.alive[0], targets, term.width // 2)
        values, alive = population.values[0, slots], population.alive[0, slots] & member
        frames = Frames.around(term, population.values[0, targets], 3)
        data = windows(self.likelihood.prepare(self.one)["residual"], frames.origin, frames.size)
        data = data + frames.signal(values, alive)

        without = member.clone()
        without[:, 0] = False
        full, fit_full = self._switched(species, frames, data, values, member, 0)
        reduced, fit_reduced = self._switched(species, frames, data, values, without, 1)
        keep = fit_full - fit_reduced > self.worth
        new_values, new_alive = population.values.clone(), population.alive.clone()
        new_values[0, slots[member]] = torch.where(keep[:, None, None], full, reduced)[member]
        new_alive[0, targets] = keep
        self.one = self.one.replace(species.name, population.like(new_values, new_alive))
        return int((keep != alive[:, 0]).sum())

    def _switched(
        self, species: Species, frames: Frames, data: Tensor, values: Tensor, alive: Tensor, i: int
    ) -> tuple[Tensor, Tensor]:
        """`_fit`, with the best of the values near those of member `i`'s discrete parameters."""
        values, best = self._fit(species, frames, data, values, alive)
        for other in Switches(species).nearest(values[:, i : i + 1]):
            tried = species.supports(other.transpose(0, 1), self.one)[0] & alive[:, i : i + 1].any(
                1
            )
            start = torch.cat([values[:, :i], other, values[:, i + 1 :]], 1)
            start = select(tried, start, values)
            new, fit = self._fit(species, frames, data, start, alive & tried[:, None])
            better = tried & (fit > best)
            values, best = select(better, new, values), fit.where(better, best)
        return values, best

    def _fit(
        self, species: Species, frames: Frames, data: Tensor, values: Tensor, alive: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Levenberg-Marquardt on groups `values` [R, K, P]; returns them and their fits [R]."""
        values, misfit = values.clone(), data - frames.signal(values, alive)
        damping, rows = torch.full_like(data[:, 0], 1e-3), alive.any(1).nonzero()[:, 0]
        for _ in range(_ITERATIONS):
            if not len(rows):
                break
            part, old, living = frames.rows(rows), values[rows], alive[rows]
            jacobian = part.embed(frames.term.linearised(old, {})[1], old)
            new, hoped = chart_of(self.model, species).newton_step(
                old,
                living,
                jacobian,
                misfit[rows],
                torch.ones_like(damping[rows]),
                damping[rows],
            )
            allowed = species.supports(new.flatten(0, 1)[None], self.one).view_as(living).all(1)
            new = torch.where(allowed[:, None, None], new, old)
            after = data[rows] - part.signal(new, living)
            better = part.holds(new, living) & (
                after.square().sum(1) < misfit[rows].square().sum(1)
            )
            values[rows[better]], misfit[rows[better]] = new[better], after[better]
            damping[rows] = next_damping(damping[rows], better)
            self.events += len(rows)
            rows = rows[(hoped > _NEGLIGIBLE) & (damping[rows] < HOPELESS)]
        return values, -misfit.square().sum(1) / 2


def _groups(starts: Tensor, alive: Tensor, targets: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """Each of `targets` [R] and its nearest living neighbours by `starts` [S], as slots [R, K].

    Also which of them [R, K] are within `reach`.
    """
    ranked, order = starts.masked_fill(~alive, _FAR).sort()
    around = torch.arange(-_GROUP, _GROUP + 1, device=starts.device)
    at = torch.searchsorted(ranked, starts[targets])[:, None] + around
    near = at.clamp(0, len(order) - 1)
    apart = (ranked[near] - starts[targets, None]).abs()
    apart = apart.masked_fill((near != at) | (order[near] == targets[:, None]), _FAR)
    apart, nearest = apart.topk(_GROUP - 1, largest=False)
    slots = torch.cat([targets[:, None], order[near].gather(1, nearest)], 1)
    return slots, torch.nn.functional.pad(apart < reach, (1, 0), value=True)
