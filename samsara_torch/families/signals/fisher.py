"""Mutations shaped by the Fisher matrix, from autograd or from finite differences."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.local import LocalTerm
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples

_OPTIMAL_STEP, _OPTIMAL_ACCEPTANCE = 2.4, 0.3
"""For a Gaussian in a few dimensions (Gelman, Roberts & Gilks 1996)."""
_SCALES, _GAIN = (0.02, 4), 0.03
"""The range of the tuned step, and how fast it is tuned. It starts near the optimum."""
_JITTER = 0.4
"""Of the log of each step's size, since an anchor's matrix is not quite the individual's."""
_ANCHORS = 400
"""Individuals whose Fisher matrix is computed in each round, unless one society has more."""
_SAME_SOURCE = 4
"""Anchors repeat each other within this mean squared distance, in posterior widths."""
_SWEPT, _MOST_DEMAND = 6, 2.0
"""With so many globals, their steps get the whole rate that sweeps of the sources do, and with more
up to the second number times that."""


class FisherMutation(Mutation):
    """A Gaussian step as wide as the individual's own posterior, correlations included.

    Warm-up computes Fisher matrices at a set of anchors, at least one per source, and freezes
    them. A step uses the nearest anchor's, so it costs no derivative. For local templates
    that is the nearest in location.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        self.require(bool(geometry.terms_of(self.model, self.species)), geometry.NEEDS_TEMPLATE)
        size, term = len(self.species.spread), geometry.terms_of(self.model, self.species)[0]
        self.location = term.location if isinstance(term, LocalTerm) else None
        self.tuned["scale"] = torch.tensor(_OPTIMAL_STEP / math.sqrt(size), dtype=torch.float64)
        self.chart = chart_of(self.model, self.species)
        self._anchor(
            self.chart.forward(self.species.example[None]),
            9 * torch.eye(size, dtype=torch.float64)[None],
        )

    def demand(self, share: float) -> float:
        if self.species.name != GLOBALS:
            return share
        # A random walk takes as many times longer as it has parameters, however many sources
        # there are beside them, and each of its steps is cheap.
        return max(share, min(_MOST_DEMAND, len(self.species.spread) / _SWEPT))

    def _anchor(self, u: Tensor, fisher: Tensor) -> None:
        """Keep anchors at `u` [A, P] with `fisher` [A, P, P], without those that repeat."""
        information, axes = torch.linalg.eigh(fisher.nan_to_num(0, 0, 0))
        information = information.clamp(min=0)
        widths = (axes.square() / (information[:, None] + 1)).sum(2).sqrt() * self.chart.spread
        # An angle says little about which source this is.
        reach = torch.where(self.species.coordinates.periodic, 0, 1 / widths)
        column = self.location or 0
        kept = _distinct(u, reach) if self.location is None else _distinct_along(u, reach, column)
        kept.sort(key=u[:, column].tolist().__getitem__)
        self.tuned = self.tuned | {
            "borders": (u[kept[1:], column] + u[kept[:-1], column]) / 2,
            "centre": u[kept].T.contiguous(),
            "reach": reach[kept].T.contiguous(),
            "penalty": 2 * widths[kept].log().sum(1),
            "information": information[kept],
            "axes": axes[kept],
        }

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        population, found = state.society[self.species.name], []
        budget = max(_ANCHORS, 2 * int(population.count.max()))
        for row in state.beta.argsort(descending=True, stable=True).tolist():
            if population.count[row] and budget > 0:
                found.append(self.anchors(state.rows(slice(row, row + 1))))
                budget -= len(found[-1][0])
        if found:
            values, fisher = (torch.cat(parts) for parts in zip(*found, strict=True))
            self._anchor(self.chart.forward(values), fisher)

    def anchors(self, state: State) -> tuple[Tensor, Tensor]:
        """The K individuals [K, P] of one chain, and their Fisher matrices [K, P, P]."""
        name, likelihood = self.species.name, geometry.likelihood_of(self.model)
        values = state.society[name].values[state.society[name].alive][None]
        jacobian = likelihood.linearise(name, values, state.society, state.cache)[1]
        return values[0], self.information(self.chart.in_spreads(values, jacobian)[0], state)

    def information(self, jacobian: Tensor, state: State) -> Tensor:
        """Fisher matrices [K, P, P] from the `jacobian` [K, P, m] of one chain's individuals."""
        return jacobian @ jacobian.mT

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

    def fisher_step(self, theta: Tensor, beta: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        """A candidate [C, P] and its log ratio [C], from `normal` numbers [C, P + 1]."""
        chart = self.chart
        u = chart.forward(theta)
        scale, forth = self.tuned["scale"] * (_JITTER * normal[:, :1]).exp(), normal[:, 1:]
        axes, widths = self._shape(u, beta)
        unit = (axes * (widths * forth)[:, None]).sum(2)
        arrival = u + chart.coordinates.direct(
            unit * scale * chart.coordinates.holding(chart.spread)
        )
        new = chart.inverse(arrival)
        if chart.twins is not None:  # a turn to a twin costs nothing, and commutes with the step
            twin = (torch.rand_like(beta) * len(chart.twins)).long()
            new = chart.coordinates.wrap(new + chart.twins[twin])
            arrival = chart.forward(new)
        axes_back, widths_back = self._shape(chart.coordinates.wrap(arrival), beta)
        back = (axes_back * unit[..., None]).sum(1) / widths_back
        log_ratio = ((forth.square() - back.square()) / 2 + (widths / widths_back).log()).sum(1)
        return new, log_ratio + (chart.log_stretch(new) - chart.log_stretch(theta)).sum(1)

    def propose(self, state: State) -> Proposal:
        current, theta = self.choose_one(state.society)
        normal = state.society.randn(theta.shape[1] + 1)
        return self.moved(current, *self.fisher_step(theta, state.beta, normal), note=normal)

    def observe(self, note: Tensor, tried: Tensor, accepted: Tensor) -> None:
        trials = tried.sum()
        change = (
            _GAIN * (accepted.sum() - _OPTIMAL_ACCEPTANCE * trials) / trials.clamp(min=1).sqrt()
        )
        self.tuned["scale"] = (self.tuned["scale"] * change.exp()).clamp(*_SCALES)


def _distinct(u: Tensor, reach: Tensor) -> list[int]:
    """Those of the anchors `u` [A, P] that repeat no earlier one, given one over their widths."""
    kept, covered = [], torch.zeros_like(u[:, 0], dtype=torch.bool)
    while not covered.all():
        kept.append(i := int(covered.to(torch.uint8).argmin()))
        covered |= ((u - u[i]) * reach[i].maximum(reach)).square().mean(1) < _SAME_SOURCE
        covered[i] = True
    return kept


def _distinct_along(u: Tensor, reach: Tensor, column: int) -> list[int]:
    """The same for thousands, where only neighbours in one `column` need be compared."""
    order = u[:, column].argsort(stable=True)
    u, reach = u[order], reach[order]
    apart = (u.diff(dim=0) * reach[1:].maximum(reach[:-1])).square().mean(1) >= _SAME_SOURCE
    return order[torch.nn.functional.pad(apart, (1, 0), value=True)].tolist()
