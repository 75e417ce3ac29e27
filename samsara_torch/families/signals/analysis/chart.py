"""The chart of a species that has a template."""

import math

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.analysis import roles
from samsara_torch.families.signals.analysis.orientation import OrientedSubspace
from samsara_torch.families.signals.analysis.subspace import Subspace
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.model.chart import Chart
from samsara_torch.model.coordinates import Coordinates, Warp
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_PRIOR_DRAWS = 4096
"""Enough to find the ends of the prior, and its histogram along each coordinate."""
_PROBES = 32
"""Individuals at which a typical template's derivatives are measured."""
_PROBED_NUMBERS = 2**21
"""In the probes' templates together, which takes about two seconds. So long data get fewer."""
_FEWEST_PROBES = 4
"""For a median and a scatter."""
_RESOLUTIONS = (1e-12, 100)
"""The range of a resolution, in prior widths; it is infinite for a parameter with no effect."""
_TAIL = 0.002
"""The share of the prior at each end that lies beyond its `extent`, before the margin is added."""
_MARGIN = 0.05
"""Of the extent. A prior that is thin at one end, as a log-uniform period's is in frequency, goes
on beyond its quantile."""
_LONG = 6
"""A coordinate is long if its prior spans this many resolutions. Others are left to fitting."""


class SignalChart(Chart):
    """Coordinates in which a template's parameters act evenly, and nearly independently.

    Each parameter has a warp, and the results are sheared (see `roles`). So however an oscillating
    template is written, it has its frequency on a linear scale and its phase at mid-time. The
    resolution is how far each coordinate moves to make another template.

    The `shape` is the D coordinates that are not in the linear `subspace`. The prior's `extent`
    [2, D] in them holds `lengths` [D] resolutions, where short ones count as 1. `twins` [T, P] are
    the turns of the angles that leave a template as it is.
    """

    measured = True
    twins: Tensor | None = None

    def __init__(self, model: Model, species: Species, amplitude: str | None = None) -> None:
        likelihood, names = likelihood_of(model), species.prior.names
        term, signal = likelihood.terms_of(species.name)[0], likelihood.is_signal(species.name)
        probes = min(_PROBES, max(_FEWEST_PROBES, _PROBED_NUMBERS // term.width))
        society = model.draw(probes, dict.fromkeys(model.species, 1))
        amplitude, phase, gains = amplitude or term.template.amplitude, term.template.phase, {}
        if signal:
            probe = roles.Probe(term, species, society)
            gains = {name: gain for i, name in enumerate(names) if (gain := probe.gain(i))}
            amplitude = amplitude or next(iter(gains), None)
            # A polarisation angle rotates a template too, but not rigidly.
            rotating = [] if phase else [i for i in range(len(names)) if probe.rotates(i)]
            phase = names[min(rotating, key=probe.skew)] if rotating else phase
            self.twins = probe.twins()
        super().__init__(species, amplitude, phase if phase in species.periods else None)
        self.gain = gains.get(amplitude or "", self.gain)
        self.whole = term.support.whole
        self.location = None if self.whole else names.index(term.template.locations[0])
        self.cost = roles.cost(term, society)
        self.warps: dict[int, Warp] = {}  # those that differ from the proposal coordinates'
        self.shears: list[tuple[int, int, float]] = []  # off the diagonal of `roles.shear`

        self.draws = draws = model.individuals(species.name, _PRIOR_DRAWS)
        self.subspace = Subspace(self, draws)
        if len(self.linear) == 2 and signal and self.whole and not species.prior.conditional:
            with seeded(0):
                oriented = OrientedSubspace(self, draws, term, society)
            if oriented.mixing:
                self.subspace = oriented
                self.periods = {i: x for i, x in self.periods.items() if i not in oriented.mixing}
                self.shape = torch.tensor(list(self.periods))
        values, state = society[species.name].values, State.of(model, society, society.new_zeros())
        try:
            each, jacobian, _ = likelihood.linearise(species.name, values, state)
        except ConfigError:  # the moves that need derivatives say so; others can do without
            self.measured = False
        else:
            values, relative = values[:, 0], jacobian[:, 0] / each.norm(dim=2)[..., None]
            self._measure(values, relative, draws)
            if signal and self.whole:
                self._straighten(values, relative, draws)
        if self.measured and self.coordinates.any_discrete:
            found = roles.discrete_resolutions(term, species, society, self.resolution)
            self.set_scales(found, self.spread)
            # A Fisher matrix is blind to them, and would leave them as wide as their prior.
            self.spread = self.spread.where(self.coordinates.continuous, self.widths)
        if self.periods:
            self._survey()

    def _survey(self) -> None:
        """Describe the space of shapes."""
        columns = list(self.periods)
        if self.location in columns:
            self.axis = columns.index(self.location)
        self.shape_coordinates = angles = Coordinates(
            [self.species.prior.bounds[i] for i in columns], [self.periods[i] > 0 for i in columns]
        )
        self.shape_widths = self.widths[self.shape]
        low, high = self.shapes(self.draws).quantile(self.draws.new_tensor([_TAIL, 1 - _TAIL]), 0)
        extent = torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
        self.extent = torch.stack([angles.low, angles.high]).where(angles.periodic, extent)
        lengths = self.extent.diff(dim=0)[0] / self.shape_widths
        self.lengths = lengths.where(lengths > _LONG, 1)

    def _measure(self, values: Tensor, relative: Tensor, draws: Tensor) -> None:
        """Set the scales, from the Jacobians [B, P, m] at `values` over the templates' norms."""
        widths = 1 / self.derivatives(values, relative.clone()).norm(dim=2)
        low, high = self.forward(draws).quantile(draws.new_tensor([0.16, 0.84]), 0)
        spread = (high - low) / 2
        share = (widths.nanmedian(0).values / spread).nan_to_num(1.0)
        self.set_scales(share.clamp(*_RESOLUTIONS) * spread, spread)

    def _straighten(self, values: Tensor, relative: Tensor, draws: Tensor) -> None:
        coordinates, lengths = self.coordinates, (self.spread / self.widths).tolist()
        for column, period in self.periods.items():
            if not period and lengths[column] > 1:
                usual = Warp("log" if coordinates.logarithmic[column] else "same")
                positive = bool(self.species.limits[0, column] > 0) or usual.kind == "log"
                effect = relative[:, column].norm(dim=1)
                warp = roles.evenest(values[:, column], effect, usual, positive)
                self.warps |= {column: warp} if warp != usual else {}
        self._measure(values, relative, draws)
        lengths = (self.spread / self.widths).tolist()
        # A faint pull on a short coordinate is not worth a shear.
        angles = [column for column, period in self.periods.items() if period]
        long = [c for c, period in self.periods.items() if not period and lengths[c] > 1]
        order = [*self.linear[1:], *angles, *sorted(long, key=lambda c: -lengths[c])]
        jacobian = self.derivatives(values, relative.nan_to_num(0, 0, 0))
        matrix = roles.shear(jacobian, order, coordinates.period)
        identity = torch.eye(len(lengths), dtype=torch.float64)
        # A column is changed only after all those that draw on it.
        self.shears = [
            (row, column, float(matrix[row, column]))
            for column in reversed(order)
            for row in order
            if matrix[row, column] != identity[row, column]
        ]
        self.sheared = bool(self.shears)
        self._measure(values, relative, draws)

    def forward(self, theta: Tensor) -> Tensor:
        u = self.coordinates.forward(theta)
        if not (self.warps or self.shears):
            return u
        columns = list(u.unbind(-1))
        for i, warp in self.warps.items():
            columns[i] = warp.forward(theta[..., i])
        for row, column, entry in self.shears:
            columns[row] = torch.add(columns[row], columns[column], alpha=-entry)
        return self.coordinates.wrap(torch.stack(columns, -1))

    def inverse(self, u: Tensor) -> Tensor:
        if not (self.warps or self.shears):
            return self.coordinates.inverse(u)
        columns = list(u.unbind(-1))
        for row, column, entry in self.shears:
            columns[row] = torch.add(columns[row], u[..., column], alpha=entry)
        theta = self.coordinates.inverse(torch.stack(columns, -1))
        for i, warp in self.warps.items():
            theta[..., i] = warp.inverse(columns[i])
        return theta

    def log_stretch(self, theta: Tensor) -> Tensor:
        logs = super().log_stretch(theta)  # the shears have no Jacobian
        for i, warp in self.warps.items():
            logs[..., i] = warp.log_stretch(theta[..., i])
        return logs

    def derivatives(self, theta: Tensor, jacobian: Tensor) -> Tensor:
        """Turn `jacobian` [..., P, m] by `theta` [..., P] into that by u, in place."""
        jacobian.mul_(self.log_stretch(theta).exp()[..., None])
        for row, column, entry in self.shears:
            jacobian[..., column, :].add_(jacobian[..., row, :], alpha=entry)
        return jacobian

    def shapes(self, theta: Tensor) -> Tensor:
        """The coordinates [..., D] of the shapes of `theta` [..., P]."""
        return self.forward(theta).index_select(-1, self.shape)

    def with_shapes(self, theta: Tensor, shapes: Tensor) -> Tensor:
        """`theta` [..., P] with other `shapes` [..., D]."""
        u = self.forward(theta).expand(*shapes.shape[:-1], -1)
        return self.inverse(u.index_copy(-1, self.shape, shapes))

    def log_shape_stretch(self, theta: Tensor) -> Tensor:
        """log |d parameters / d coordinates| [...] of the shape."""
        return self.log_stretch(theta).index_select(-1, self.shape).sum(-1)

    def in_spreads(self, theta: Tensor, jacobian: Tensor) -> Tensor:
        """As `derivatives`, with u measured in widths of the prior."""
        return self.derivatives(theta, jacobian).mul_(self.spread[:, None])

    def gaps(self, society: Society) -> Tensor:
        if self.location is None:
            return super().gaps(society)
        population = society[self.species.name]  # comparing every pair would cost too much
        x = self.forward(population.values)[..., self.location] / self.widths[self.location]
        x, order = x.masked_fill(~population.alive, math.inf).sort(1)
        gaps = torch.nn.functional.pad(x.diff(), (1, 1), value=math.inf).nan_to_num(math.inf)
        return x.scatter(1, order, gaps[:, 1:].minimum(gaps[:, :-1]).square())


def chart_of(model: Model, species: Species) -> SignalChart:
    chart = model.chart(species.name)
    assert isinstance(chart, SignalChart)
    return chart
