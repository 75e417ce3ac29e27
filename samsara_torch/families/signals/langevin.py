"""Joint gradient steps for signals that overlap."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.families.signals.local import LocalTerm
from samsara_torch.model.arithmetic import half_log_det
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import GLOBALS, Edit, Society, take
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, categorical

_CLOSE = 0.2
"""The `closeness` of an individual whose nearest neighbour is two widths away."""
_STRIDES = (2, 7)
"""A stride is exp(min(0, 2 - 7 u)): whole in 2 steps of 7, and otherwise down to 0.7%."""


class LangevinMutation(Mutation):
    """Move an individual and its nearest neighbours, `group` in all, along the gradient.

    The metric is their joint Fisher matrix at the current point (simplified manifold MALA, in
    Crank-Nicolson form). For loud signals a full step is nearly an independent draw, however
    strongly they overlap. It costs two Jacobians, so it goes mostly to individuals that overlap.

    Args:
        group: How many individuals move together.
        blends_only: Whether to leave alone those with no neighbour within two widths.
        rate: How often it is tried, relative to the other moves.
    """

    traceable = False  # it differentiates twice, which compilation does not follow

    def __init__(self, group: int = 3, blends_only: bool = False, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.group, self.blends_only = group, blends_only

    def demand(self, share: float) -> float:
        return 1.0 if self.blends_only else share

    def setup(self) -> None:
        terms = geometry.terms_of(self.model, self.species)
        self.require(bool(terms), geometry.NEEDS_TEMPLATE)
        self.require(
            not isinstance(terms[0], LocalTerm), "its template is local; use mutation=fisher"
        )
        self.require(
            not any(t.stochastic for t in terms), "it adds to the noise; use mutation=fisher"
        )
        self.require(
            self.species.name != GLOBALS or not geometry.coupled(self.model),
            "other templates depend on it; use mutation=gaussian",
        )
        reason = geometry.needs_gaussian(self.model)
        self.require(reason is None, reason or "")
        self.require_whole("group", self.group)
        self.chart = chart_of(self.model, self.species)
        self.require(
            bool(self.chart.periods) or self.group == 1 or self.species.count.maximum == 1,
            "neighbours need a parameter besides amplitude and phase; use group=1",
        )

    def _choice(self, society: Society, slot: Tensor) -> tuple[Tensor, Tensor]:
        """The group [C, K] around `slot` [C, 1], and the chance [C] that a step moves it."""
        odds = self.chart.closeness(society)
        own = take(odds, slot)[:, 0]
        # A step that is not taken counts as a chance of zero, which also bars the way there.
        chance = own / odds.sum(1) * (own > self.blends_only * _CLOSE)
        return self.chart.neighbourhood(society, slot, self.group), chance

    def _linearise(self, values: Tensor, state: State) -> tuple[Tensor, Tensor, Tensor]:
        likelihood, chart = self.model.likelihood, self.chart
        assert isinstance(likelihood, SignalLikelihood)
        each, jacobian, misfit = likelihood.linearise(
            self.species.name, values, state.society, state.cache
        )
        return each, chart.derivatives(values, jacobian).mul_(chart.widths[:, None]), misfit

    def propose(self, state: State) -> Proposal:
        society = state.society
        slot = categorical(self.chart.closeness(society).cumsum(1), society.rand(1))
        slots, chance = self._choice(society, slot)
        current, valid = society.contents(self.species.name, slots), chance > 0
        if idle(valid):
            return Proposal(current, chance, valid)
        rows = needed(valid)
        new, log_ratio = self._step(state.rows(rows), slot[rows], slots[rows])
        edit = replace(current, values=current.values.index_copy(0, rows, new))
        return Proposal(edit, (-chance.log()).index_add(0, rows, log_ratio), valid)

    def _step(self, state: State, slot: Tensor, slots: Tensor) -> tuple[Tensor, Tensor]:
        """New values [C, K, P] for the group `slots` around `slot`, and a log ratio [C].

        That includes the chance of choosing the group on the way back, but not on the way there.
        """
        society, name, chart = state.society, self.species.name, self.chart
        current = society.contents(name, slots)
        living = current.alive[..., None].expand_as(current.values).flatten(1)
        # The share of the way to the Gauss-Newton optimum: often all of it, sometimes very little.
        stride = (_STRIDES[0] - _STRIDES[1] * society.rand(1)).clamp(max=0).exp()
        spread = (stride * (2 - stride)).sqrt()

        before, jacobian, misfit = self._linearise(current.values, state)
        factor, drift = geometry.newton(jacobian, misfit, living, state.beta)
        forth = torch.randn_like(drift) * living
        unit = torch.linalg.solve_triangular(
            factor.mT, (stride * drift + spread * forth)[..., None], upper=True
        )
        step = chart.coordinates.direct(unit.view_as(current.values) * chart.widths)
        values = chart.inverse(chart.forward(current.values) + step)
        values = torch.where(current.alive[..., None], values, current.values)
        valid = current.alive[:, 0] & self.species.admits(values, current.alive, society)
        edit = Edit(name, current.slots, values, current.alive).where(valid, current)

        after, jacobian, _ = self._linearise(edit.values, state)
        misfit = misfit - ((after - before) * current.alive[..., None]).sum(1)
        factor_back, drift_back = geometry.newton(jacobian, misfit, living, state.beta)
        back = ((factor_back.mT @ unit)[..., 0] + stride * drift_back) / spread
        log_ratio = (
            (forth.square() - back.square()).sum(1) / 2
            + half_log_det(factor_back)
            - half_log_det(factor)
            + (chart.log_stretch(edit.values) - chart.log_stretch(current.values)).sum((1, 2))
        )
        # The way back must pick the same group, and a metric that fails at one end bars both ways.
        again, chance = self._choice(society.edited(edit), slot)
        member = (again[:, :, None] == current.slots[:, None]).any(2)
        same = (member | ~take(society[name].alive, again)).all(1)
        possible = valid & same & ~log_ratio.isnan()
        return edit.values, torch.where(possible, log_ratio + chance.log(), -math.inf)
