"""A sweep of the signals in which the background gives way to each step.

The sweep runs on the `stand_in`. In random order its steps are reversible, so the whole sweep is a
proposal. Shapes: C chains, S slots, G globals, m whitened numbers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, readings, stand_in, sweep
from samsara_torch.families.signals.events import Leap, Leapt
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Society, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import WarmupSamples

_LOOSE, _TIGHT = 0.15, 0.6
"""Nats that the globals tell about an individual: where the move starts, and has its whole rate."""
_PASSES = 3
"""Over the individuals in one proposal. Each costs about a third of what its acceptance does."""
_SWAPS = 0.35
"""The share of steps that go to a rival reading, or anywhere within their own."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why the background cannot follow the steps of `species`, if there is a reason."""
    if reason := stand_in.obstacle(model, species):
        return reason
    return None if stand_in.has_background(model) else "the likelihood has no background"


class _Walk(NamedTuple):
    """How far the passes have got."""

    society: Society  # still with the first globals
    each: Tensor  # [C, S, m] its templates
    residual: Tensor  # [C, m] of the stand-in
    shift: Tensor  # [C, G] of the globals
    log_prior_ratio: Tensor  # [C] of the individuals


class JointSweep(FisherMutation, Leap):
    """Fisher steps of every individual, each as wide as it can be once the background adjusts.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    compilable = False  # its loop would unroll once for each slot
    seldom_accepted, useful, supplants = True, 0.4, (sweep.FisherSweep,)

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        super().setup()
        self.likelihood = geometry.likelihood_of(self.model)
        self.reach = stand_in.prior_reach(self.model)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        one = stand_in.best_chain(state)
        shear = stand_in.fitted(self.model, one, self.reach)
        self.tuned = self.tuned | {"shear": shear, "coupling": 0.0}
        super().adapt(samples, state)
        if samples is not None and len(samples.values) and self.demand(1):
            self._read(samples, one)

    def _read(self, samples: WarmupSamples, one: State) -> None:
        """Fit the readings, with the anchors of the Fisher steps as new seeds."""
        tuned, chart, mean = self.tuned, self.chart, self.tuned["centre"].T
        root = tuned["axes"] * (tuned["information"][:, None] + 1).rsqrt() * chart.spread[:, None]
        old = tuned.get("readings", [mean[:0, 0], mean[:0], root[:0]])
        found = readings.fitted(chart, old, mean, root @ root.mT, samples)
        if not len(found[0]):
            return
        values = chart.inverse(found[1])[None]
        values = values.where(
            self.species.supports(values, one.society)[..., None], self.species.example
        )
        each = self.likelihood.terms_of(self.species.name)[0](values, {})[0]
        each = stand_in.split(tuned["shear"], each)[0]
        table = readings.table(found, each * geometry.precision(one.cache).sqrt())
        self.tuned = tuned | {"readings": found, "rivals": table}

    def _candidates(self, state: State) -> tuple[sweep.Steps, Tensor, Tensor]:
        """All the steps, which of them [C, S] are swaps, and the others' normal numbers."""
        population = state.society[self.species.name]
        new, log_ratio, normal = sweep.fisher_steps(self, state)
        swapped = state.society.rand(population.slots) < _SWAPS * ("rivals" in self.tuned)
        if "rivals" in self.tuned:
            cells = needed((swapped & population.alive).flatten())
            theta = population.values.flatten(0, 1)[cells]
            other, ratio = readings.step(self.tuned["rivals"], self.chart, theta)
            new = select(swapped.flatten(), new.index_copy(0, cells, other), new)
            log_ratio = log_ratio.index_copy(0, cells, ratio).where(swapped.flatten(), log_ratio)
        return sweep.steps(self.species, state, population.alive, new, log_ratio), swapped, normal

    def information(self, jacobian: Tensor, state: State) -> Tensor:
        root = geometry.precision(state.cache).sqrt()
        left, shifts = stand_in.split(self.tuned["shear"], jacobian / root)
        left = left * root
        alone, joint = jacobian @ jacobian.mT, left @ left.mT
        joint = joint + (shifts / self.reach) @ (shifts / self.reach).mT
        unit = torch.ones_like(alone[0, 0]).diag_embed()
        nats = half_log_det(cholesky(alone + unit)) - half_log_det(cholesky(joint + unit))
        self.tuned["coupling"] = max(self.tuned["coupling"], float(nats.nan_to_num(0).max()))
        return joint

    def demand(self, share: float) -> float:
        return min(1.0, max(0.0, self.tuned.get("coupling", 0) - _LOOSE) / (_TIGHT - _LOOSE))

    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        society, name = state.society, self.species.name
        if "shear" not in self.tuned:
            return Leapt(society, society.new_zeros() - math.inf)
        first, precision = stand_in.residual(self.model, self.tuned["shear"], state)
        walk = _Walk(
            society,
            state.cache[f"mean/{name}"],
            first,
            society.new_zeros(len(self.reach)),
            society.new_zeros(),
        )
        for _ in range(_PASSES):
            walk = self._pass(walk, replace(state, society=walk.society), precision, tuning)
        gain = ((first - walk.residual) * (first + walk.residual) * precision).sum(1) / 2
        log_ratio = -state.beta * gain - walk.log_prior_ratio
        moved = (walk.society[name].values != society[name].values).flatten(1).any(1)
        log_ratio = log_ratio.where(moved & log_ratio.isfinite(), -math.inf)
        known = stand_in.known(self.likelihood.terms_of(name)[0], walk.each)
        return Leapt(stand_in.shifted(walk.society, walk.shift), log_ratio, known)

    def _pass(self, walk: _Walk, state: State, precision: Tensor, tuning: Tensor | None) -> _Walk:
        """One step of every individual, on the stand-in."""
        name = self.species.name
        population, term = walk.society[name], self.likelihood.terms_of(name)[0]
        steps, swapped, normal = self._candidates(state)
        cells = needed(steps.possible.flatten())
        new = term(steps.values.flatten(0, 1)[cells, None], {})[:, 0]
        new = walk.each.flatten(0, 1).index_copy(0, cells, new).view_as(walk.each)
        lost, shifts = stand_in.split(self.tuned["shear"], take(walk.each - new, steps.order))
        products = (lost * precision[:, None]) @ torch.cat([lost, walk.residual[:, None]], 1).mT
        taken = sweep.decide(
            products, take(steps.possible, steps.order), take(steps.wanted, steps.order)
        )
        accepted = torch.zeros_like(population.alive).scatter(1, steps.order, taken)
        if tuning is not None:
            walked = population.alive & tuning[:, None] & ~swapped
            self.observe(normal, walked, accepted & walked)
        change, shift = (x.where(taken[..., None], 0).sum(1) for x in (lost, shifts))
        values = steps.values.where(accepted[..., None], population.values)
        return _Walk(
            walk.society.replace(name, population.like(values, population.alive)),
            new.where(accepted[..., None], walk.each),
            walk.residual + change,
            walk.shift + shift,
            walk.log_prior_ratio + steps.log_prior_ratio.where(accepted, 0).sum(1),
        )
