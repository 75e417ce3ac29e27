"""Mutations shaped by the Fisher matrix, which autograd gives for any template."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, half_log_det, solve_lower
from samsara_torch.model.local import LocalTerm
from samsara_torch.model.signals import SignalLikelihood
from samsara_torch.model.society import GLOBALS, Edit, Society, take
from samsara_torch.model.sparse import idle, needed
from samsara_torch.model.state import State
from samsara_torch.moves import geometry
from samsara_torch.moves.base import Harvest, Mutation, Proposal, categorical
from samsara_torch.moves.chart import Chart

_NEEDS_TEMPLATE = "it needs a template in a SignalLikelihood; use mutation=gaussian"


class FisherMutation(Mutation):
    """A Gaussian step as wide as the individual's own posterior, correlations included.

    Warm-up computes Fisher matrices at a set of anchors, at least one per source, and freezes
    them. A step uses the nearest anchor's, so it costs no derivative. For local templates
    that is the nearest in location.
    """

    def setup(self) -> None:
        self.require(bool(geometry.terms_of(self.model, self.species)), _NEEDS_TEMPLATE)
        size, term = len(self.species.spread), geometry.terms_of(self.model, self.species)[0]
        self.location = term.location if isinstance(term, LocalTerm) else None
        self.tuned["scale"] = torch.tensor(2.4 / math.sqrt(size), dtype=torch.float64)
        self._anchor(self.species.centre[None], 9 * torch.eye(size, dtype=torch.float64)[None])

    def _anchor(self, u: Tensor, fisher: Tensor) -> None:
        """Keep anchors at `u` [A, P] with `fisher` [A, P, P], without those that repeat."""
        information, axes = torch.linalg.eigh(fisher.nan_to_num(0, 0, 0))
        information = information.clamp(min=0)
        widths = (axes.square() / (information[:, None] + 1)).sum(2).sqrt() * self.species.spread
        # An angle says little about which source this is.
        reach = torch.where(self.species.coordinates.periodic, 0, 1 / widths)
        kept: list[int] = []
        covered = torch.zeros_like(u[:, 0], dtype=torch.bool)
        while not covered.all():
            kept.append(i := int(covered.to(torch.uint8).argmin()))
            covered |= ((u - u[i]) * reach[i].maximum(reach)).square().mean(1) < 4
            covered[i] = True
        column = self.location or 0
        kept.sort(key=u[:, column].tolist().__getitem__)
        self.tuned = self.tuned | {
            "borders": (u[kept[1:], column] + u[kept[:-1], column]) / 2,
            "centre": u[kept].T.contiguous(),
            "reach": reach[kept].T.contiguous(),
            "penalty": 2 * widths[kept].log().sum(1),
            "information": information[kept],
            "axes": axes[kept],
        }

    def adapt(self, harvest: Harvest | None, state: State) -> None:
        population, found = state.society[self.species.name], []
        budget = max(400, 2 * int(population.count.max()))
        for row in state.beta.argsort(descending=True, stable=True).tolist():
            values = population.values[row][population.alive[row]][None]
            if values.numel() and budget > 0:
                one = state.rows(slice(row, row + 1))
                jacobian = geometry.linearise(self.model, self.species, values, one)[1][0]
                found.append((values[0], jacobian @ jacobian.mT))
                budget -= values.shape[1]
        if found:
            values, fisher = (torch.cat(parts) for parts in zip(*found, strict=True))
            self._anchor(self.species.coordinates.forward(values), fisher)

    def _nearest(self, u: Tensor) -> Tensor:
        """The anchor [C] for each of `u` [C, P]."""
        if self.location is not None:
            return torch.searchsorted(self.tuned["borders"], u[:, self.location].contiguous())
        offsets = (u[..., None] - self.tuned["centre"]).mul_(self.tuned["reach"])
        return (offsets.square_().sum(1) + self.tuned["penalty"]).argmin(1)

    def _shape(self, u: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Principal axes [C, P, P] and widths along them [C, P] at `u` [C, P], in prior widths."""
        nearest = self._nearest(u)
        information = self.tuned["information"].index_select(0, nearest)
        return self.tuned["axes"].index_select(0, nearest), (
            beta[:, None] * information + 1
        ).rsqrt()

    def step(self, theta: Tensor, beta: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        """A candidate [C, P] and its log ratio [C], from `normal` numbers [C, P + 1]."""
        coordinates = self.species.coordinates
        u = coordinates.forward(theta)
        scale, forth = self.tuned["scale"] * (0.4 * normal[:, :1]).exp(), normal[:, 1:]
        axes, widths = self._shape(u, beta)
        unit = (axes * (widths * forth)[:, None]).sum(2)
        step = coordinates.direct(unit * scale * self.species.spread)
        new = coordinates.inverse(u + step)
        axes_back, widths_back = self._shape(coordinates.forward(new), beta)
        back = (axes_back * unit[..., None]).sum(1) / widths_back
        log_ratio = ((forth.square() - back.square()) / 2 + (widths / widths_back).log()).sum(1)
        return new, log_ratio + coordinates.log_jacobian(step)

    def propose(self, state: State) -> Proposal:
        current, theta = self.choose_one(state.society)
        normal = state.society.randn(theta.shape[1] + 1)
        return self.moved(current, *self.step(theta, state.beta, normal), note=normal)

    def observe(self, note: Tensor, tried: Tensor, accepted: Tensor) -> None:
        trials = tried.sum()
        change = 0.03 * (accepted.sum() - 0.3 * trials) / trials.clamp(min=1).sqrt()
        self.tuned["scale"] = (self.tuned["scale"] * change.exp()).clamp(0.02, 4)


class LangevinMutation(Mutation):
    """Move an individual and its nearest neighbours, `group` in all, along the gradient.

    The metric is their joint Fisher matrix at the current point (simplified manifold MALA, in
    Crank-Nicolson form). For loud signals a full step is nearly an independent draw, however
    strongly they overlap. It costs two Jacobians, so it goes mostly to individuals that overlap;
    with `blends_only`, it leaves alone those with no neighbour within two widths.
    """

    traceable = False  # it differentiates twice, which compilation does not follow

    def __init__(self, group: int = 3, blends_only: bool = False, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.group, self.blends_only = group, blends_only

    def demand(self, share: float) -> float:
        return 1.0 if self.blends_only else share

    def setup(self) -> None:
        terms = geometry.terms_of(self.model, self.species)
        self.require(bool(terms), _NEEDS_TEMPLATE)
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
        self.require_whole("group", self.group)
        self.chart = Chart(self.model, self.species)
        self.require(
            bool(self.chart.periods) or self.group == 1 or self.species.count.maximum == 1,
            "neighbours need a parameter besides amplitude and phase; use group=1",
        )

    def _choice(self, society: Society, slot: Tensor) -> tuple[Tensor, Tensor]:
        """The group [C, K] around `slot` [C, 1], and the chance [C] that a step moves it."""
        odds = self.chart.closeness(society)
        own = take(odds, slot)[:, 0]
        # A step that is not taken counts as a chance of zero, which also bars the way there.
        chance = own / odds.sum(1) * (own > self.blends_only * 0.2)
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
        stride = (2 - 7 * society.rand(1)).clamp(max=0).exp()
        spread = (stride * (2 - stride)).sqrt()

        before, jacobian, misfit = self._linearise(current.values, state)
        factor, drift = newton(jacobian, misfit, living, state.beta)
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
        factor_back, drift_back = newton(jacobian, misfit, living, state.beta)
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


def newton(
    jacobian: Tensor, misfit: Tensor, free: Tensor, beta: Tensor, damping: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The Cholesky factor L [C, F, F] of the metric, and L^-1 gradient [C, F], over F = K * P.

    Coordinates that are not `free` [C, F] get a unit metric and no gradient.
    """
    rows = jacobian.flatten(1, 2)
    weight = free * beta[:, None].sqrt()
    metric = (rows @ rows.mT) * weight[:, :, None] * weight[:, None]
    ridge = metric.diagonal(dim1=1, dim2=2) * (1e-12 if damping is None else damping[:, None])
    factor = cholesky(metric + (1 + ridge).diag_embed())
    gradient = torch.bmm(misfit[:, None], rows.mT)[:, 0] * free * beta[:, None]
    return factor, solve_lower(factor, gradient[..., None])[..., 0]
