"""Births, deaths and steps after which the neighbours restore the fit, however curved the ridge.

Let F(u) be a group's summed templates, followed by its coordinates u in chart widths, which stand
for the prior; J its Jacobian, and L L' = J J'. From u, a proposal draws a Gaussian x, and solves

    L^-1 J (F(new u) + what is born - F(u) - what dies) = x

by Newton's method, with L and J held at u. The density of the new u is that of x times the
determinant of the left side's Jacobian. The proposal stands only if the same solver, started from
there, comes back (Zappa, Holmes-Cerfon & Goodman 2018).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.model.arithmetic import cholesky, half_log_det, solve_lower
from samsara_torch.model.chart import OVERLAP
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import GLOBALS, Edit, Society, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical, log_normal

_ITERATIONS, _SOLVED, _RETURNED = 7, 1e-5, 1e-2
"""Of Newton's method; the error in x at which it has converged; and how near it must come back."""
_STEPS = 0.3
"""The share of proposals that keep the count."""
_STRIDES = (0.01, 1.0)
"""The range of the share of the way to the optimum that x goes. Its noise follows from that."""
_FROM_PRIOR = 0.4
"""The share of newcomers drawn from the prior. The others take part of a parent's amplitude."""
_OFFSETS = (0.03, 0.1, 0.3)
"""From a parent to its child, in widths."""
_PROBES, _NUDGE = 9, 1e-3
"""Derivatives are checked at so many draws, by steps of this many widths, to this precision."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` cannot be refitted, if there is a reason."""
    terms = geometry.terms_of(model, species)
    if not terms or species.name == GLOBALS or isinstance(model.likelihood, LocalSignalLikelihood):
        return "it needs a template in a SignalLikelihood that is not local"
    if any(term.stochastic for term in terms):
        return "it adds to the noise"
    if not model.chart(species.name).periods:
        return "it needs a parameter that is not linear"
    if terms[0].differences is not None:
        return "autograd's derivatives of it are wrong or missing"
    return None if _true_derivatives(model, species) else "autograd's derivatives of it are wrong"


def _true_derivatives(model: Model, species: Species) -> bool:
    """Other moves are exact with any Jacobian, but this one's determinants need the real one."""
    chart, term = chart_of(model, species), geometry.terms_of(model, species)[0]
    society = model.draw(_PROBES, dict.fromkeys(model.species, 1), seed=0)
    values, steps = society[species.name].values, _NUDGE * chart.widths.diag()
    stated = chart.derivatives(values, term.linearised(values, society.globals)[1])[:, 0]
    stated = stated * _NUDGE * chart.widths[:, None]
    around = chart.inverse(chart.forward(values) + torch.cat([steps, -steps]))
    inside = species.supports(around, society)
    up, down = term(around.where(inside[..., None], values), society.globals).chunk(2, 1)
    error = ((up - down) / 2 - stated).norm(dim=2) / stated.norm(dim=2)
    telling = inside.unflatten(1, (2, -1)).all(1) & error.isfinite()
    # The median passes over the draws that straddle a kink.
    return not (error.where(telling, math.nan).nanmedian(0).values > _NUDGE).any()


class _Group(NamedTuple):
    """R groups of K individuals, F = K P coordinates, and the m whitened numbers that they fit."""

    values: Tensor  # [R, K, P]
    u: Tensor  # [R, F] in widths, not wrapped
    signal: Tensor  # [R, m]
    jacobian: Tensor  # [R, F, m]; zero for coordinates that are held

    def rows(self, index: Tensor) -> "_Group":
        return _Group(*(part[index] for part in self))


@dataclass
class _Setting:
    """What stays the same along the way."""

    society: Society
    weight: Tensor  # [R, m] the root of beta over the variance
    free: Tensor  # [R, K] the individuals that move

    def rows(self, index: Tensor) -> "_Setting":
        return _Setting(self.society.rows(index), self.weight[index], self.free[index])


class Refit(Mutation):
    """Add an individual, remove one or take a step, while its `neighbours` make up for it.

    It costs about ten Jacobians, and is for signals that are so alike that they trade parameters
    along curved ridges, such as decaying exponentials or blended peaks.

    Args:
        neighbours: How many of the nearest individuals are refitted.
        rate: How often it is tried, relative to the other moves.
    """

    traceable = False  # it differentiates twice, which compilation does not follow
    seldom_accepted, useful = True, 0.1

    def __init__(self, neighbours: int = 4, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.neighbours = neighbours

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.require_whole("neighbours", self.neighbours)
        self.chart = chart_of(self.model, self.species)
        self.term = geometry.terms_of(self.model, self.species)[0]
        self.offsets = torch.tensor(_OFFSETS, dtype=torch.float64)[:, None] * self.chart.widths
        self.from_prior = _FROM_PRIOR if self.chart.linear else 1.0

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        gaps = self.chart.gaps(state.society).where(
            state.society[self.species.name].alive, math.inf
        )
        self.tuned["blended"] = (gaps.amin(1) < OVERLAP**2).double().mean()

    def demand(self, share: float) -> float:
        return float(self.tuned.get("blended", 0))

    def propose(self, state: State) -> Proposal:
        society, name, count = state.society, self.species.name, self.species.count
        population, uniform = society[name], society.rand(3)
        stepping = (uniform[:, 0] < _STEPS) | count.fixed
        born, dies = ~stepping & (uniform[:, 1] < 0.5), ~stepping & (uniform[:, 1] >= 0.5)
        chosen = categorical(self.chart.closeness(society).cumsum(1), uniform[:, 2:].contiguous())
        pivot, newcomer = select(born, population.vacancy(), chosen), self._newcomer(society)
        possible = self.species.supports(newcomer, society)[:, 0] & (
            population.count < population.slots
        )
        valid = (population.count > dies * max(1, count.minimum)) & (possible | ~born)
        entering = society.contents(name, pivot)
        entering = Edit(name, pivot, newcomer, born[:, None]).where(born & valid, entering)
        larger = society.edited(entering)  # with the newcomer, or still with the one that dies
        slots = self.chart.neighbourhood(larger, pivot, self.neighbours + 1)
        group, rows = larger.contents(name, slots), needed(valid)
        values, log_ratio = group.values.clone(), society.new_zeros() - math.inf
        if not idle(valid):
            free = group.alive.clone()
            free[:, 0] = stepping
            weight = (state.beta[:, None] * geometry.steady_precision(state.cache)).sqrt()
            setting = _Setting(society, weight, free).rows(rows)
            own = self.term(values[rows, :1], setting.society.globals)[:, 0]
            extra = own * setting.weight * (born.double() - dies.double())[rows, None]
            misfit = state.cache["residual"][rows] * setting.weight
            values[rows], log_ratio[rows] = self._travel(setting, values[rows], extra, misfit)

        moved = larger.edited(Edit(name, slots, values, group.alive))
        again = self.chart.neighbourhood(moved, pivot, self.neighbours + 1)
        same = (
            (again[:, :, None] == slots[:, None]).any(2) | ~take(larger[name].alive, again)
        ).all(1)
        alive = group.alive.clone()
        alive[:, 0] &= ~dies
        edit = Edit(name, slots, values, alive)
        parents = society.where(born, society.edited(edit))
        log_birth = self._log_newcomer(values[:, :1], parents)
        log_orders = larger[name].count.to(log_birth.dtype).log()
        forth = torch.where(born, log_birth - log_orders, self._log_choice(larger, pivot))
        back = torch.where(dies, log_birth - log_orders, self._log_choice(moved, pivot))
        log_ratio = log_ratio + back - forth
        return Proposal(
            edit, log_ratio.where(valid & same & log_ratio.isfinite(), -math.inf), valid
        )

    def _log_choice(self, society: Society, pivot: Tensor) -> Tensor:
        odds = self.chart.closeness(society)
        return (take(odds, pivot)[:, 0] / odds.sum(1)).log()

    def _newcomer(self, society: Society) -> Tensor:
        """[C, 1, P] from the prior, or a child of a uniformly chosen parent."""
        chart, population, uniform = self.chart, society[self.species.name], society.rand(3)
        drawn = self.species.prior.sample(society)
        if chart.linear:
            parent, column = take(population.values, population.pick())[:, 0], chart.linear[0]
            step = self.offsets[(uniform[:, 0] * len(self.offsets)).long()] * torch.randn_like(
                parent
            )
            child = chart.inverse(chart.forward(parent) + chart.coordinates.direct(step))
            child[:, column] = chart.gain.inverse(
                chart.gain.forward(parent[:, column]) * uniform[:, 1] ** 2
            )
            drawn = select(uniform[:, 2] < self.from_prior, drawn, child)
        return drawn[:, None]

    def _log_newcomer(self, theta: Tensor, society: Society) -> Tensor:
        chart, population = self.chart, society[self.species.name]
        prior = self.species.prior.log_prob(theta, society)[:, 0] + math.log(self.from_prior)
        if not chart.linear:
            return prior
        column = chart.linear[0]
        apart = chart.coordinates.shortest(chart.forward(theta) - chart.forward(population.values))
        logs = log_normal(apart[:, :, None], self.offsets) - chart.log_stretch(theta)[:, None]
        logs[..., column] = 0
        whole = chart.gain.forward(population.values[..., column])
        share = chart.gain.forward(theta[..., column]) / whole
        amplitude = -(2 * share.sqrt() * whole.abs()).log() - chart.gain.log_stretch(
            theta[..., column]
        )
        logs = (logs.sum(3).logsumexp(2) + amplitude).where(
            population.alive & (share > 0) & (share < 1), -math.inf
        )
        child = logs.logsumexp(1) - (population.count.to(logs.dtype) * len(self.offsets)).log()
        return torch.logaddexp(prior, child + math.log1p(-self.from_prior))

    def _travel(
        self, setting: _Setting, values: Tensor, extra: Tensor, misfit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """New `values` [R, K, P] as the signal gains `extra` [R, m], and the log ratio [R]."""
        chart = self.chart
        start = self._at(setting, values, (chart.forward(values) / chart.widths).flatten(1))
        free = setting.free[..., None].expand_as(values).flatten(1)
        low, high = _STRIDES
        stride = low * (high / low) ** setting.society.rand(1)
        noise, spread = torch.randn_like(start.u) * free, (stride * (2 - stride)).sqrt()
        factor = _metric(start)
        x = stride * _whitened(factor, start, misfit, 0 * start.u) + spread * noise
        end, solved = self._solve(setting, start, factor, extra, x)

        factor_back, change = _metric(end), end.signal + extra - start.signal
        x_back = _whitened(factor_back, end, -change, start.u - end.u)
        drift = _whitened(factor_back, end, misfit - change, 0 * end.u)
        noise_back = (x_back - stride * drift) / spread
        # The determinants of both ways share det(J J_new'), which leaves those of the metrics.
        log_ratio = (noise.square() - noise_back.square()).sum(1) / 2
        log_ratio = log_ratio + half_log_det(factor) - half_log_det(factor_back)
        log_ratio = log_ratio + (chart.log_stretch(end.values) - chart.log_stretch(values)).sum(
            (1, 2)
        )
        step = (end.u - start.u).view_as(values) * chart.widths
        solved &= chart.coordinates.direct(step).isfinite().flatten(1).all(1)

        rows, returned = needed(solved), solved
        if not idle(solved):
            home, again = self._solve(
                setting.rows(rows), end.rows(rows), factor_back[rows], -extra[rows], x_back[rows]
            )
            apart = ((home.u - start.u[rows])[:, None] @ factor[rows]).norm(dim=2)[:, 0]
            returned = solved.index_copy(0, rows, solved[rows] & again & (apart < _RETURNED))
        return select(returned, end.values, values), log_ratio.where(returned, -math.inf)

    def _at(self, setting: _Setting, values: Tensor, u: Tensor) -> _Group:
        each, jacobian = self.term.linearised(values, setting.society.globals)
        weight = setting.weight[:, None] * setting.free[..., None]
        jacobian = self.chart.derivatives(values, jacobian).mul_(self.chart.widths[:, None])
        return _Group(
            values, u, (each * weight).sum(1), jacobian.mul_(weight[:, :, None]).flatten(1, 2)
        )

    def _solve(
        self, setting: _Setting, start: _Group, factor: Tensor, extra: Tensor, x: Tensor
    ) -> tuple[_Group, Tensor]:
        """The group that solves the equation for `x` [R, F], and whether [R] one was found."""
        chart, rows = self.chart, torch.arange(len(x), device=x.device)
        found, solved = start.rows(rows), rows < 0
        tangent = solve_lower(
            factor, torch.cat([start.jacobian, torch.ones_like(x).diag_embed()], 2)
        )
        tangent, anchor = tangent.split([start.signal.shape[1], x.shape[1]], 2)
        now, going = start, rows >= 0
        for iteration in range(_ITERATIONS + 1):
            change = now.signal + extra[rows] - start.signal[rows]
            error = x[rows, :, None] - tangent[rows] @ change[..., None]
            error = error - anchor[rows] @ (now.u - start.u[rows])[..., None]
            done = going & (error.norm(dim=(1, 2)) < _SOLVED)
            if not idle(done):
                for kept, latest in zip(found, now, strict=True):
                    kept[rows] = select(done, latest, kept[rows])
                solved[rows] |= done
            slope = tangent[rows] @ now.jacobian.mT + anchor[rows]
            u = now.u + torch.linalg.solve_ex(slope, error)[0][..., 0]
            part = setting.rows(rows)
            values = chart.inverse(u.view_as(now.values) * chart.widths).where(
                part.free[..., None], now.values
            )
            going = going & ~done & self.species.admits(values, part.free, part.society)
            if iteration == _ITERATIONS or idle(going):
                break
            left, values = needed(going), select(going, values, now.values)
            rows, going = rows[left], going[left]
            now = self._at(part.rows(left), values[left], u[left])
        return found, solved


def _metric(group: _Group) -> Tensor:
    return cholesky(group.jacobian @ group.jacobian.mT + torch.ones_like(group.u).diag_embed())


def _whitened(factor: Tensor, group: _Group, series: Tensor, offset: Tensor) -> Tensor:
    """L^-1 J [R, F] of a change in F, whose two parts are `series` [R, m] and `offset` [R, F]."""
    return solve_lower(factor, group.jacobian @ series[..., None] + offset[..., None])[..., 0]
