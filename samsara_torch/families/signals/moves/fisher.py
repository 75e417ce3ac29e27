"""Mutations shaped by the Fisher matrix, from autograd or from finite differences."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.model.likelihood import likelihood_of, templated
from samsara_torch.families.signals.moves import globals_walk
from samsara_torch.families.signals.moves.surrogate import cold_chains
from samsara_torch.model.skipping import compiled
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples
from samsara_torch.proposals.step_size import adapt_step_size

_OPTIMAL_STEP = 2.4
"""The best step for a Gaussian is this / sqrt(dimension) (Gelman, Roberts & Gilks 1996)."""
_OPTIMAL_ACCEPTANCE = 0.3
"""The acceptance rate of that best step, in a few dimensions."""
_SCALES = (0.02, 4)
"""The range of the tuned step."""
_JITTER = 0.4
"""The scatter of a step's log size, since a reference point's matrix is only approximate."""
_REFERENCES = 200
"""Individuals whose Fisher matrix is computed in each round, unless two societies have more."""
_REFERENCE_NUMBERS = 2**23
"""Caps the numbers in the references' Jacobians, so long data get fewer, down to one society."""
_SAME_SOURCE = 4
"""Reference points are duplicates within this mean squared distance, in posterior widths."""
_USUAL_GLOBALS = 6
"""With this many global parameters, their steps get the move's whole rate."""
_MOST_DEMAND = 2.0
"""More globals than `_USUAL_GLOBALS` raise the move's rate, up to this factor."""


class FisherMutation(Mutation):
    """A Gaussian step as wide as the individual's own posterior, correlations included.

    Warm-up computes Fisher matrices at reference points, at least one per source, and freezes
    them. A step uses the nearest point's, so it costs no derivative. For the globals of a
    background and of independent noise, an event is many such steps if they can be compiled.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        size = len(self.species.spread)
        self.require(
            templated(self.model, self.species.name),
            "it needs a template in a SignalLikelihood; use mutation=gaussian",
        )
        self.tuned["scale"] = torch.tensor(_OPTIMAL_STEP / math.sqrt(size), dtype=torch.float64)
        self.chart = chart_of(self.model, self.species)
        self._keep(
            self.chart.forward(self.species.example[None]),
            9 * torch.eye(size, dtype=torch.float64)[None],
        )

    def demand(self, share: float) -> float:
        if self.species.name != GLOBALS:
            return share
        # A random walk of the globals mixes in a time proportional to their number, whatever
        # the number of sources, and its steps are cheap.
        return max(share, min(_MOST_DEMAND, len(self.species.spread) / _USUAL_GLOBALS))

    def _keep(self, u: Tensor, fisher: Tensor) -> None:
        """Keep the distinct ones of the reference points `u` [A, P], with `fisher` [A, P, P]."""
        information, axes = torch.linalg.eigh(fisher.nan_to_num(0, 0, 0))
        information = information.clamp(min=0)
        widths = (axes.square() / (information[:, None] + 1)).sum(2).sqrt() * self.chart.spread
        # An angle says little about which source this is.
        reach = torch.where(self.species.coordinates.periodic, 0, 1 / widths)
        column = self.chart.location or 0
        kept = (
            _distinct(u, reach)
            if self.chart.location is None
            else _distinct_along(u, reach, column)
        )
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
        population, cold = state.society[self.species.name], cold_chains(state)
        row, slot = population.alive[cold].nonzero().unbind(1)
        largest, each = int(population.count.max()), len(self.species.names)
        each *= likelihood_of(self.model).terms_of(self.species.name)[0].width
        number = max(largest, min(max(_REFERENCES, 2 * largest), _REFERENCE_NUMBERS // each))
        chain = cold[row[:number]]
        if len(chain):
            values = population.values[chain, slot[:number]]
            self._keep(self.chart.forward(values), self.information(state, chain, values))

    def information(self, state: State, chain: Tensor, values: Tensor) -> Tensor:
        """Fisher matrices [n, P, P], in prior widths, of `values` [n, P] in each `chain` [n]."""
        found = []
        for row in chain.unique_consecutive()[:, None]:
            own, one = values[None, chain == row], state.rows(row)
            jacobian = likelihood_of(self.model).linearise(self.species.name, own, one)[1]
            jacobian = self.chart.in_spreads(own, jacobian)[0]
            found.append(jacobian @ jacobian.mT)
        return torch.cat(found)

    def _nearest(self, u: Tensor) -> Tensor:
        """The reference point [C] for each of `u` [C, P]."""
        if self.chart.location is not None:
            return torch.searchsorted(self.tuned["borders"], u[:, self.chart.location].contiguous())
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
        if chart.twins is not None:  # a symmetry of the template, which commutes with the step
            twin = (torch.rand_like(beta) * len(chart.twins)).long()
            new = chart.coordinates.wrap(new + chart.twins[twin])
            arrival = chart.forward(new)
        axes_back, widths_back = self._shape(chart.coordinates.wrap(arrival), beta)
        back = (axes_back * unit[..., None]).sum(1) / widths_back
        log_ratio = ((forth.square() - back.square()) / 2 + (widths / widths_back).log()).sum(1)
        return new, log_ratio + (chart.log_stretch(new) - chart.log_stretch(theta)).sum(1)

    def propose(self, state: State) -> Proposal:
        current, theta = self.choose_one(state.society)
        chart, build = self.chart, partial(globals_walk.build, self.model, state)
        if self.species.name == GLOBALS and (walk := compiled(theta, (self, GLOBALS), build)):
            # One reference point serves all, so that every step is symmetric.
            axes, widths = self._shape(self.tuned["centre"].T[:1].expand_as(theta), state.beta)
            u = chart.forward(theta)
            arrival, gain = walk.run(state, u, chart.spread[:, None] * axes * widths[:, None])
            new = chart.inverse(arrival).where(arrival != u, theta)
            stretch = (chart.log_stretch(new) - chart.log_stretch(theta)).sum(1)
            return self.moved(current, new, stretch - gain)
        normal = state.society.randn(theta.shape[1] + 1)
        return self.moved(current, *self.fisher_step(theta, state.beta, normal), note=normal)

    def observe(self, note: Any, tried: Tensor, accepted: Tensor) -> None:
        scale = self.tuned["scale"]
        self.tuned["scale"] = adapt_step_size(scale, tried, accepted, _OPTIMAL_ACCEPTANCE, *_SCALES)


def _distinct(u: Tensor, reach: Tensor) -> list[int]:
    """Indices of the points `u` [A, P] that repeat no earlier one; `reach` is 1 / width."""
    kept, covered = [], torch.zeros_like(u[:, 0], dtype=torch.bool)
    while not covered.all():
        kept.append(i := int(covered.to(torch.uint8).argmin()))
        covered |= ((u - u[i]) * reach[i].maximum(reach)).square().mean(1) < _SAME_SOURCE
        covered[i] = True
    return kept


def _distinct_along(u: Tensor, reach: Tensor, column: int) -> list[int]:
    """`_distinct` for thousands of points, comparing only neighbours in one `column`."""
    order = u[:, column].argsort(stable=True)
    u, reach = u[order], reach[order]
    apart = (u.diff(dim=0) * reach[1:].maximum(reach[:-1])).square().mean(1) >= _SAME_SOURCE
    return order[torch.nn.functional.pad(apart, (1, 0), value=True)].tolist()
