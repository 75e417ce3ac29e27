"""The linear parameters of a template, and their conditional distribution given its shape.

A template is a combination of L basis series, which depend on its shape (the other parameters)
alone. L is 1 with an amplitude, and 2 with a phase too. Shapes: R rows, P parameters, W numbers.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.inputs.shapes import broadcast
from samsara_torch.model.arithmetic import cholesky, half_log_det, solve_lower
from samsara_torch.model.chart import Chart
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import select

Templates = Callable[[Tensor, Tensor], Tensor]
"""From individuals [R, K, P], and which [R, K] are wanted, to their templates [R, K, W]."""

_UNIT_QUANTILE = 0.9
"""Amplitudes are counted in a `unit` that is large, yet inside the prior."""
_WIDER = 1.1
"""The Gaussian that approximates an amplitude's prior is wider than that by this factor."""


class Subspace(Placeable):
    """That of the amplitude and the phase of a `chart`, given `draws` [n, P] from the prior.

    A Gaussian of this `mean` and `precision` approximates each coefficient's prior, and the
    amplitude lies within `bounds`. All three are in `unit`s.
    """

    def __init__(self, chart: Chart, draws: Tensor) -> None:
        self.chart, self.size = chart, len(chart.linear)
        self.unit, self.bounds, self.mean, self.precision = 1.0, (1.0, 1.0), 0.0, 1.0
        if not self.size:
            return
        amplitudes = chart.gain.forward(draws[:, chart.linear[0]])
        self.unit = float(amplitudes[amplitudes.abs().argsort()[int(_UNIT_QUANTILE * len(draws))]])
        ends = chart.gain.forward(chart.species.limits[:, chart.linear[0]]) / self.unit
        self.bounds = float(ends.min()), float(ends.max())
        if self.size == 1:
            self.mean = float(amplitudes.mean()) / self.unit
            self.precision = (self.unit / float(_WIDER * amplitudes.std())) ** 2
        else:
            low, high = chart.species.periods[chart.species.names[chart.linear[1]]]
            self.radian = (high - low) / (2 * math.pi)  # in the phase's own units

    def individuals(self, u: Tensor, coefficients: Tensor) -> Tensor:
        """Those [..., P] with the shapes of coordinates `u` [..., P] and `coefficients` [..., L].

        The coefficients are the amplitude, times the cosine and sine of the phase if there is one.
        """
        chart, amplitude = self.chart, coefficients[..., 0]
        u = u.expand(*broadcast(u.shape[:-1], amplitude.shape), -1).clone()
        if len(chart.linear) == 2:
            u[..., chart.linear[1]] = coefficients[..., 1].atan2(amplitude) * self.radian
            amplitude = coefficients.norm(dim=-1)
        theta = chart.inverse(u)
        theta[..., chart.linear[0]] = chart.gain.inverse(self.unit * amplitude)
        return theta

    def coefficients(self, theta: Tensor) -> Tensor:
        """Those [..., L] of `theta` [..., P]."""
        chart = self.chart
        amplitude = chart.gain.forward(theta[..., chart.linear[0]]) / self.unit
        if len(chart.linear) == 1:
            return amplitude[..., None]
        phase = chart.forward(theta)[..., chart.linear[1]] / self.radian
        return torch.stack([amplitude * phase.cos(), amplitude * phase.sin()], -1)

    def log_jacobian(self, theta: Tensor) -> Tensor:
        """log |d (amplitude, phase) / d coefficients|, [...]."""
        chart = self.chart
        stored = theta[..., chart.linear[0]]
        logs = chart.gain.log_stretch(stored) + math.log(abs(self.unit))
        if len(chart.linear) == 1:
            return logs
        # With a phase, an amplitude of the other sign has no coefficients, and gives NaN.
        return logs - (chart.gain.forward(stored) / self.unit).log() + math.log(self.radian)

    def units(self, values: Tensor) -> Tensor:
        """Individuals [..., L, P] whose templates are the basis at the shapes of `values`."""
        if not self.size:
            return values[..., None, :]
        each = torch.eye(self.size, dtype=values.dtype, device=values.device)
        found = self.individuals(self.chart.forward(values)[..., None, :], each)
        return found.clamp(*self.chart.species.limits)

    def basis(self, templates: Templates, values: Tensor, wanted: Tensor) -> Tensor:
        """[R, L, W] at the shapes of `values` [R, P]; zero where not `wanted` [R]."""
        units = self.units(values)
        return templates(units, wanted[:, None].expand(units.shape[:2]))

    def products(self, frame: Frame, values: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Of the basis at `values` [R, P]: with itself [R, L, L], and with the residual [R, L]."""

        def templates(units: Tensor, wanted: Tensor) -> Tensor:
            allowed = self.chart.species.supports(units, frame.shared)
            units = units.where(allowed[..., None], self.chart.species.example)
            return frame.templates(units, wanted & allowed)

        basis = self.basis(templates, values, wanted)
        return basis @ basis.mT, (basis @ frame.residual[..., None])[..., 0]

    def _gaussian(self, gram: Tensor, match: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor F [R, L, L] of the coefficients' precision, and F' mean [R, L, 1]."""
        factor = cholesky(gram + torch.full_like(match, self.precision).diag_embed())
        return factor, solve_lower(factor, (match + self.precision * self.mean)[..., None])

    def _with(self, values: Tensor, factor: Tensor, white: Tensor) -> Tensor:
        coefficients = torch.linalg.solve_triangular(factor.mT, white, upper=True)[..., 0]
        found = self.individuals(self.chart.forward(values), coefficients)
        # The round trip through the chart must not nudge a shape across a bound of its prior.
        return found.index_copy(1, self.chart.shape, values[:, self.chart.shape])

    def best(self, gram: Tensor, match: Tensor, values: Tensor) -> Tensor:
        """`values` [R, P] with about the linear parameters that fit best."""
        return self._with(values, *self._gaussian(gram, match)) if self.size else values

    def redraw(
        self, gram: Tensor, match: Tensor, values: Tensor, drawn: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`values` [R, P] with new linear parameters where `drawn` [R], and their densities [R]."""
        if not self.size:
            return values, torch.zeros_like(values[:, 0])
        factor, mean = self._gaussian(gram, match)
        values = select(drawn, self._with(values, factor, mean + torch.randn_like(mean)), values)
        white = factor.mT @ self.coefficients(values)[..., None] - mean
        level = half_log_det(factor) - self.size / 2 * math.log(2 * math.pi)
        return values, level - white.square().sum((1, 2)) / 2 - self.log_jacobian(values)

    def gain(self, match: Tensor, norm: Tensor) -> Tensor:
        """The best log-likelihood ratio [...] that the amplitude's bounds allow.

        `match` [..., L] is with an orthonormal basis, and `norm` [...] that of a unit template.
        """
        snr = match[..., 0] if match.shape[-1] == 1 else match.square().sum(-1).sqrt()
        fitted = snr.clamp(self.bounds[0] * norm, self.bounds[1] * norm)
        return (fitted * (snr - fitted / 2)).nan_to_num(-math.inf)
