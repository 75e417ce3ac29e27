"""The chart of a species that has a template."""

import math

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals import geometry, roles, switching
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.families.signals.span import Span
from samsara_torch.inputs.shapes import broadcast
from samsara_torch.model.chart import Chart
from samsara_torch.model.coordinates import Warp
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species

_PRIOR_DRAWS, _PROBES = 256, 32
"""Enough to measure the prior's width to a tenth, and a typical template's derivatives."""
_PROBED_NUMBERS = 2**21
"""In the probes' templates together, which takes about two seconds. So long data get fewer."""
_FEWEST_PROBES = 4
"""For a median and a scatter."""
_RESOLUTIONS = (1e-12, 100)
"""The range of a resolution, in prior widths; it is infinite for a parameter with no effect."""
_UNIT_QUANTILE = 0.9
"""Amplitudes are counted in a `unit` that is large, yet inside the prior."""


class SignalChart(Chart):
    """Coordinates in which a template's parameters act evenly, and nearly independently.

    Each parameter has a warp, and the results are sheared (see `roles`). So however an oscillating
    template is written, it has its frequency on a linear scale and its phase at mid-time. The
    resolution is how far each coordinate moves to make another template.

    Parameters that only mix the series of a `span` say nothing of which source this is, and are no
    part of the `shape`. `twins` [T, P] are the turns of the angles that leave a template as it is.
    """

    measured = True
    span: Span | None = None
    twins: Tensor | None = None

    def __init__(self, model: Model, species: Species, amplitude: str | None = None) -> None:
        likelihood, names = geometry.likelihood_of(model), species.prior.names
        terms, local = (
            likelihood.terms_of(species.name),
            isinstance(likelihood, LocalSignalLikelihood),
        )
        template = terms[0].template
        probes = min(_PROBES, max(_FEWEST_PROBES, _PROBED_NUMBERS // terms[0].width))
        society = model.draw(probes, dict.fromkeys(model.species, 1))
        amplitude, phase, gains = amplitude or template.amplitude, template.phase, {}
        signal = species.name != GLOBALS and not any(term.stochastic for term in terms)
        if signal:
            probe = roles.Probe(terms[0], species, society)
            gains = {name: gain for i, name in enumerate(names) if (gain := probe.gain(i))}
            amplitude = amplitude or next(iter(gains), None)
            # A polarisation angle rotates a template too, but not rigidly.
            rotating = [] if phase else [i for i in range(len(names)) if probe.rotates(i)]
            phase = names[min(rotating, key=probe.skew)] if rotating else phase
        super().__init__(species, amplitude, phase if phase in species.periods else None)
        self.gain = gains.get(amplitude or "", self.gain)
        self.location = names.index(template.location or "") if local else None
        self.cost = roles.cost(terms[0], society)
        self.warps: dict[int, Warp] = {}  # those that differ from the proposal coordinates'
        self.shears: list[tuple[int, int, float]] = []  # off the diagonal of `roles.shear`

        values, draws = society[species.name].values, model.individuals(species.name, _PRIOR_DRAWS)
        if self.linear:
            amplitudes = self.gain.forward(draws[:, self.linear[0]])
            self.unit = float(
                amplitudes[amplitudes.abs().argsort()[int(_UNIT_QUANTILE * len(draws))]]
            )
        if signal:
            self.twins = probe.twins()
        if len(self.linear) == 2 and signal and not (local or species.prior.conditional):
            with seeded(0):
                span = Span(terms[0], self, self.unit, society)
            if span.mixing:
                self.span = span
                self.periods = {i: x for i, x in self.periods.items() if i not in span.mixing}
                self.shape = torch.tensor(list(self.periods))
        cache = likelihood.prepare(society)
        try:
            each, jacobian, _ = likelihood.linearise(species.name, values, society, cache)
        except ConfigError:  # the moves that need derivatives say so; others can do without
            self.measured = False
            return
        values, relative = values[:, 0], jacobian[:, 0] / each.norm(dim=2)[..., None]
        self._measure(values, relative, draws)
        if signal and not local:
            self._straighten(values, relative, draws)
        if self.coordinates.any_discrete:
            found = switching.resolutions(terms[0], species, society, self.resolution)
            self.set_scales(found, self.spread)
            # A Fisher matrix is blind to them, and would leave them as wide as their prior.
            self.spread = self.spread.where(self.coordinates.continuous, self.widths)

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

    def with_coefficients(self, u: Tensor, coefficients: Tensor) -> Tensor:
        """Individuals [..., P] shaped as `u` [..., P], with linear `coefficients` [..., L].

        Those are the amplitude in `unit`s, times the cosine and sine of the phase if there is one.
        """
        amplitude = coefficients[..., 0]
        u = u.expand(*broadcast(u.shape[:-1], amplitude.shape), -1).clone()
        if len(self.linear) == 2:
            u[..., self.linear[1]] = coefficients[..., 1].atan2(amplitude) * self.radian
            amplitude = coefficients.norm(dim=-1)
        theta = self.inverse(u)
        theta[..., self.linear[0]] = self.gain.inverse(self.unit * amplitude)
        return theta

    def coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Those [..., L] of `theta`, and log |d linear parameters / d coefficients| [...]."""
        amplitude = self.gain.forward(theta[..., self.linear[0]]) / self.unit
        if len(self.linear) == 1:
            return amplitude[..., None], self.log_linear(theta)
        phase = self.forward(theta)[..., self.linear[1]] / self.radian
        return torch.view_as_real(torch.polar(amplitude, phase)), self.log_linear(theta)

    def log_linear(self, theta: Tensor) -> Tensor:
        """The second result of `coefficients`."""
        stored = theta[..., self.linear[0]]
        logs = self.gain.log_stretch(stored) + math.log(abs(self.unit))
        if len(self.linear) == 1:
            return logs
        # With a phase, an amplitude of the other sign has no coefficients, and gives NaN.
        return logs - (self.gain.forward(stored) / self.unit).log() + math.log(self.radian)

    @property
    def radian(self) -> float:
        """In the phase's own units."""
        low, high = self.species.periods[self.species.names[self.linear[1]]]
        return (high - low) / (2 * math.pi)

    def newton_step(
        self,
        values: Tensor,
        alive: Tensor,
        jacobian: Tensor,
        misfit: Tensor,
        beta: Tensor,
        damping: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """`values` [R, K, P] after one damped step within the prior, and the gain [R] hoped for.

        `jacobian` [R, K, P, m] is by the parameters themselves, and is used up.
        """
        jacobian = self.in_spreads(values, jacobian)
        (low, high), periodic = self.species.limits, self.coordinates.periodic
        push = torch.bmm(misfit[:, None], jacobian.flatten(1, 2).mT).view_as(values)
        pinned = ((values <= low) & (push < 0)) | ((values >= high) & (push > 0))
        free = (alive[..., None] & ~(pinned & ~periodic)).flatten(1)
        factor, drift = geometry.newton(jacobian, misfit, free, beta, damping)
        unit = torch.linalg.solve_triangular(factor.mT, drift[..., None], upper=True)
        new = self.inverse(self.forward(values) + unit.view_as(values) * self.spread)
        return new.clamp(low, high), drift.square().sum(1) / 2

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
