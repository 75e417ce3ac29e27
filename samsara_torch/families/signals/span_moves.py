"""Moves that draw a source's linear parameters from nearly their posterior, given its shape."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.events import Sweep, Swept
from samsara_torch.families.signals.shapes import ShapePeaks, Shapes
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import Edit, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State, Trial
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical

_JUMPS = 0.85
"""The share of redraws that change the shape too."""
_MORTAL = 40.0
"""An individual worth more nats, an SNR of 9, is always there, and needs no births."""
_FAINT, _STEEP = 0.95, 4
"""The odds of being offered death fall with this power of the amplitude, beyond this quantile of
the amplitudes of the peaks that get births."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` has no span to draw in, if there is a reason."""
    if not geometry.terms_of(model, species):
        return geometry.NEEDS_TEMPLATE
    if chart_of(model, species).span is None:
        return "it needs an amplitude, a phase, and parameters that only mix a few fixed series"
    return geometry.needs_gaussian(model)


class _Evidence(NamedTuple):
    """What residuals say of the linear parameters, at K shapes in each of R chains."""

    gram: Tensor  # [R, K, L, L] of the basis
    match: Tensor  # [R, K, L] of the basis with the residual


class _SpanMove(Mutation):
    """The peaks of the shapes, learned in warm-up, and draws of the linear parameters."""

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.chart = chart_of(self.model, self.species)
        assert self.chart.span is not None
        self.span, self.shapes = self.chart.span, Shapes(self.model, self.species)

    def demand(self, share: float) -> float:
        return 1.0

    def _peaks(self, samples: WarmupSamples | None, state: State, loudest: float) -> ShapePeaks:
        """The known ones, brought up to date for individuals worth up to `loudest` nats."""
        known = ShapePeaks(*self.tuned.get("peaks", self.shapes.none()))
        if samples is not None and len(samples.values):
            prior = self.species.prior.log_prob(samples.values[None], state.society.rows(slice(1)))
            values = samples.values[samples.log_removal + prior[0] >= -loudest]
            known = self.shapes.refitted(known, values, len(samples.society.unique()), state)
        return self.shapes.surveyed(known, state, loudest)

    def _evidence(
        self, state: State, rows: Tensor, slots: Tensor, values: Tensor, wanted: Tensor
    ) -> _Evidence:
        """For the chains `rows` [R] without `slots` [R], at the `wanted` of `values` [R, K, P]."""
        term, cache, beta = self.span.term, state.cache, state.beta[rows, None, None]
        shared = {name: state.society.globals[name][rows] for name in term.shared}
        basis = self.span.basis(values, shared, wanted)
        residual = cache["residual"][rows] + cache[term.key][rows, slots]
        weighted = basis / cache["variance"][rows, None, None] if "variance" in cache else basis
        match = (residual[:, None] @ weighted.flatten(1, 2).mT).view(basis.shape[:3])
        return _Evidence(beta[..., None] * (weighted @ basis.mT), beta * match)

    def _drawn(self, evidence: _Evidence, logs: Tensor, values: Tensor) -> Tensor:
        """`values` [R, P] with linear parameters for the last of the K shapes."""
        span = self.span
        cell = categorical(logs[:, -1].exp().cumsum(1), torch.rand_like(values[:, :1]))[:, 0]
        middle = span.middles[cell]
        new = span.mixed(values, middle + (torch.rand_like(middle) - 0.5) * span.cell)
        mean, precision = span.gaussian(evidence.gram[:, -1], evidence.match[:, -1], new)
        return span.scaled(new, mean + torch.randn_like(mean) * precision.rsqrt()[:, None])

    def _log_density(self, evidence: _Evidence, logs: Tensor, values: Tensor) -> Tensor:
        """That [R, K] of the linear parameters of `values` [R, K, P], given the cells' `logs`."""
        span = self.span
        mean, precision = span.gaussian(*evidence, values)
        squares = precision * (span.z(values) - mean).square().sum(-1)
        cell = logs.gather(2, span.cells(values)[..., None])[..., 0] - span.cell.log().sum()
        normal = (precision / (2 * math.pi)).log() - squares / 2
        return cell + normal - self.chart.coefficients(values)[1]


class SpanRedraw(_SpanMove, Sweep):
    """Redraws each individual in turn, in random order, as one event.

    Its shape comes from one of the peaks that warm-up has found for that source, side peaks
    included. Its amplitude, its phase and the parameters that only mix a few fixed series then
    come from nearly their posterior at that shape, however degenerate they are.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    compilable = False  # its loop would unroll once for each slot

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        known, self.tuned = self._peaks(samples, state, math.inf), {}
        if len(known.mass):
            self.tuned = {"peaks": known.stored(), "table": self.shapes.routes(known, state)}

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        name = self.species.name
        alive = state.society[name].alive
        order = (state.society.rand(alive.shape[1]) + alive).argsort(1, descending=True)
        tried, taken = take(alive, order) & chosen[:, None], []
        for slot, active in zip(order.split(1, 1), tried.unbind(1), strict=True):
            if idle(active):
                taken.append(active)
                continue
            current = state.society.contents(name, slot)
            new, log_ratio = self._candidate(state, current, active)
            edit = Edit(name, slot, new[:, None], current.alive)
            trial = Trial(self.model, state, edit, log_ratio > -math.inf, current)
            # Written so that a NaN is kept, and stops the run at the next step.
            refused = trial.log_ratio + log_ratio <= torch.rand_like(log_ratio).log()
            taken.append(trial.possible & ~refused)
            state = trial.commit(taken[-1])
        return Swept(state.society[name].values, tried, torch.stack(taken, 1), state.cache)

    def _candidate(self, state: State, current: Edit, active: Tensor) -> tuple[Tensor, Tensor]:
        """Candidates [C, P] and their log ratios [C], which are -inf where there is none."""
        society, old = state.society, current.values[:, 0]
        moved, log_ratio = old, society.new_zeros()
        jumping = society.rand() < _JUMPS * bool(self.tuned)
        if self.tuned:
            moved, log_ratio = self.shapes.jump(self.tuned["table"], old)
            inside = self.species.supports(moved[:, None], society)[:, 0]
            log_ratio = log_ratio.where(inside, -math.inf).where(jumping, 0)
        active = active & (log_ratio > -math.inf)
        moved, rows = select(jumping & active, moved, old), needed(active)

        both = torch.stack([old, moved], 1)[rows]
        wanted = torch.stack([active, active & jumping], 1)[rows]
        found = self._evidence(state, rows, current.slots[rows, 0], both, wanted)
        evidence = _Evidence(*(select(jumping[rows], x, x[:, :1].expand_as(x)) for x in found))
        logs = self.span.log_chances(*evidence)
        new = self._drawn(evidence, logs, both[:, 1])
        back, forth = self._log_density(evidence, logs, torch.stack([both[:, 0], new], 1)).unbind(1)
        log_ratio = log_ratio.index_add(0, rows, back - forth)
        possible = active & log_ratio.isfinite()
        return old.index_copy(0, rows, new), log_ratio.where(possible, -math.inf)


class SpanTurnover(_SpanMove):
    """Adds a faint individual or removes one, as a Metropolis-Hastings step.

    A newcomer's shape comes from the peaks where warm-up saw the residual match, and its linear
    parameters from the chain's own residual, as in `SpanRedraw`.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted = True  # rightly so, where the data leave no room for a faint source

    def setup(self) -> None:
        super().setup()
        self.require(not self.species.count.fixed, "its count is fixed")

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        known = self.shapes.scanned(self._peaks(samples, state, _MORTAL), state)
        haze, self.tuned = self.tuned.get("table", {}).get("haze"), {}
        if len(known.mass):
            faint = self.span.z(known.values).norm(dim=1).quantile(_FAINT)
            table = self.shapes.births(known, state, haze)
            self.tuned = {"peaks": known.stored(), "table": table, "faint": faint}

    def _mortality(self, values: Tensor) -> Tensor:
        """The odds [...] that each of `values` [..., P] is the one to be offered death."""
        return 1 / (1 + (self.span.z(values).norm(dim=-1) / self.tuned["faint"]) ** _STEEP)

    def propose(self, state: State) -> Proposal:
        society, name, shapes = state.society, self.species.name, self.shapes
        population, uniform = society[name], society.rand(2)
        if not self.tuned:
            return Proposal(
                society.contents(name, population.vacancy()), uniform[:, 0], uniform[:, 0] < 0
            )
        born, table = uniform[:, 0] < 0.5, self.tuned["table"]
        odds = self._mortality(population.values) * population.alive
        victim = categorical(odds.cumsum(1), uniform[:, 1:2].contiguous())
        current = society.contents(name, select(born, population.vacancy(), victim))
        old = current.values[:, 0]
        theta = select(born, shapes.newcomers(table, society), old)
        valid = state.among(born != current.alive[:, 0])
        valid = valid & (born | (population.count > self.species.count.minimum))
        active = valid & self.species.supports(theta[:, None], society)[:, 0]
        theta, rows = select(active, theta, self.species.example.expand_as(old)), needed(active)

        own = theta[rows]
        evidence = self._evidence(
            state, rows, current.slots[rows, 0], own[:, None], active[rows, None]
        )
        logs = self.span.log_chances(*evidence)
        own = select(born[rows], self._drawn(evidence, logs, own), own)
        log_birth = self._log_density(evidence, logs, own[:, None])[:, 0]
        log_birth = society.new_zeros().index_copy(
            0, rows, log_birth + shapes.log_density(table, own)
        )
        theta = theta.index_copy(0, rows, own)
        # From the smaller population to the larger, which has so many times more labellings.
        mortality, larger = self._mortality(theta), (population.count + born).to(theta.dtype)
        chance = mortality / (odds.sum(1) + mortality * born)
        log_up = (larger * chance).log() - log_birth
        log_ratio = log_up.where(born, -log_up).where(active & log_up.isfinite(), -math.inf)
        edit = Edit(name, current.slots, select(born, theta, old)[:, None], born[:, None])
        return Proposal(edit, log_ratio, valid)
