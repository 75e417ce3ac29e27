"""A sweep of the signals in which the background gives way to each step.

The sweep runs on a stand-in for the posterior, whose background is linear in the globals and has a
flat prior. There a step that changes the signal by d shifts the globals by -Q d, which is a shear.
In random order the steps are reversible, so the whole sweep is a proposal, and the true posterior
accepts it (Liu 2001, section 9.4). Shapes: C chains, S slots, G globals, m whitened numbers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, readings, sweep
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import GLOBALS, Society, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Harvest, Leap

_LOOSE, _TIGHT = 0.15, 0.6
"""Nats that the globals tell about an individual: where the move starts, and has its whole rate."""
_PASSES = 3
"""Over the individuals in one proposal. Each costs about a third of what its acceptance does."""
_SWAPS = 0.35
"""The share of steps that go to a rival reading, or anywhere within their own."""
_PRIOR_DRAWS = 256
"""Enough to measure the width of the globals' prior."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why the background cannot follow the steps of `species`, if there is a reason."""
    if not geometry.terms_of(model, species):
        return geometry.NEEDS_TEMPLATE
    terms = geometry.likelihood_of(model).terms
    if not any(term.name == GLOBALS and not term.stochastic for term in terms):
        return "the likelihood has no background"
    if geometry.coupled(model) or species.prior.conditional:
        return "a template or its prior depends on the globals"
    if any(term.stochastic and term.name != GLOBALS for term in terms):
        return "a species adds to the noise"
    return sweep.obstacle(model, species)


class _Walk(NamedTuple):
    """How far the passes have got."""

    society: Society  # still with the first globals
    each: Tensor  # [C, S, m] its templates
    residual: Tensor  # [C, m] of the stand-in
    shift: Tensor  # [C, G] of the globals
    log_prior_ratio: Tensor  # [C] of the individuals


class JointSweep(FisherMutation, Leap):
    """Fisher steps of every individual, each as wide as it can be once the background adjusts."""

    compilable = False  # its loop would unroll once for each slot
    seldom_accepted, useful, supplants = True, 0.4, sweep.FisherSweep

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        super().setup()
        self.likelihood = geometry.likelihood_of(self.model)
        draws = self.model.individuals(GLOBALS, _PRIOR_DRAWS)
        self.reach = (draws.quantile(0.84, 0) - draws.quantile(0.16, 0)) / 2

    def adapt(self, harvest: Harvest | None, state: State) -> None:
        best = (state.log_prior + state.cache["total"]).where(
            state.beta == state.beta.max(), -math.inf
        )
        one = state.rows(best.argmax()[None])
        values = one.society[GLOBALS].values
        term = next(t for t in self.likelihood.terms_of(GLOBALS) if not t.stochastic)
        slopes = term.linearised(values, one.society.globals)[1][0, 0]  # [G, m]
        scaled = slopes * self.reach[:, None]
        weighted = scaled * geometry.precision(one.cache)
        metric = weighted @ scaled.T + torch.ones_like(self.reach).diag_embed()
        follow = torch.cholesky_solve(weighted, cholesky(metric)) * self.reach[:, None]
        self.tuned = self.tuned | {
            "reference": values[0, 0],
            "slopes": slopes.contiguous(),
            "follow": follow.nan_to_num(0, 0, 0).contiguous(),  # as a checkpoint gives it back
            "moved": (slopes != 0).any(1),
            "coupling": 0.0,
        }
        super().adapt(harvest, state)
        if harvest is not None and len(harvest.values):
            self._read(harvest, one)

    def _read(self, harvest: Harvest, one: State) -> None:
        """Fit the readings, with the anchors of the Fisher steps as new seeds."""
        tuned, chart, mean = self.tuned, self.chart, self.tuned["centre"].T
        root = tuned["axes"] * (tuned["information"][:, None] + 1).rsqrt() * chart.spread[:, None]
        old = tuned.get("readings", [mean[:0, 0], mean[:0], root[:0]])
        found = readings.fitted(chart, old, mean, root @ root.mT, harvest)
        if not len(found[0]):
            return
        values = chart.inverse(found[1])[None]
        values = values.where(
            self.species.supports(values, one.society)[..., None], self.species.example
        )
        each = self.likelihood.terms_of(self.species.name)[0](values, {})[0]
        each = each - each @ tuned["follow"].T @ tuned["slopes"]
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
        shifts = (jacobian / root) @ self.tuned["follow"].T
        left = jacobian - (shifts @ self.tuned["slopes"]) * root
        alone, joint = jacobian @ jacobian.mT, left @ left.mT
        joint = joint + (shifts / self.reach) @ (shifts / self.reach).mT
        unit = torch.ones_like(alone[0, 0]).diag_embed()
        nats = half_log_det(cholesky(alone + unit)) - half_log_det(cholesky(joint + unit))
        self.tuned["coupling"] = max(self.tuned["coupling"], float(nats.nan_to_num(0).max()))
        return joint

    def demand(self, share: float) -> float:
        return min(1.0, max(0.0, self.tuned.get("coupling", 0) - _LOOSE) / (_TIGHT - _LOOSE))

    def _stand_in(self, state: State) -> tuple[Tensor, Tensor]:
        """The residual [C, m] with a linear background, and one over its variance."""
        tuned, cache, shared = self.tuned, state.cache, state.society[GLOBALS].values
        held = shared.where(~tuned["moved"], tuned["reference"])
        residual = cache["residual"] + cache[f"mean/{GLOBALS}"][:, 0]
        residual, variance = (
            residual - (shared - held)[:, 0] @ tuned["slopes"],
            self.likelihood.floor,
        )
        for term in self.likelihood.terms_of(GLOBALS):
            if term.stochastic:
                variance = variance + term(held, {})[:, 0]
            else:
                residual = residual - term(held, {})[:, 0]
        return residual, (1 / variance).expand_as(residual)

    def leap(self, state: State, tuning: Tensor | None = None) -> tuple[Society, Tensor]:
        society, name = state.society, self.species.name
        if "follow" not in self.tuned:
            return society, society.new_zeros() - math.inf
        first, precision = self._stand_in(state)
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
        log_ratio, shared = -state.beta * gain - walk.log_prior_ratio, society[GLOBALS]
        moved = (walk.society[name].values != society[name].values).flatten(1).any(1)
        shifted = shared.like(shared.values + walk.shift[:, None], shared.alive)
        return walk.society.replace(GLOBALS, shifted), log_ratio.where(
            moved & log_ratio.isfinite(), -math.inf
        )

    def _pass(self, walk: _Walk, state: State, precision: Tensor, tuning: Tensor | None) -> _Walk:
        """One step of every individual, on the stand-in."""
        name = self.species.name
        population, term = walk.society[name], self.likelihood.terms_of(name)[0]
        steps, swapped, normal = self._candidates(state)
        cells = needed(steps.possible.flatten())
        new = term(steps.values.flatten(0, 1)[cells, None], {})[:, 0]
        new = walk.each.flatten(0, 1).index_copy(0, cells, new).view_as(walk.each)
        lost = take(walk.each - new, steps.order)
        shifts = lost @ self.tuned["follow"].T
        lost = lost - shifts @ self.tuned["slopes"]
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
