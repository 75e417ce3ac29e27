"""The chart of a species that has a template."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.model.chart import Chart
from samsara_torch.model.coordinates import is_log, natural
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species

_PRIOR_DRAWS = 256
"""Enough to measure the prior's width to a tenth."""
_RESOLUTIONS = (1e-12, 100)
"""The range of a resolution, in prior widths; it is infinite for a parameter with no effect."""


class SignalChart(Chart):
    """Coordinates in which a template's parameters are nearly independent.

    An oscillating template has its frequency and phase at mid-time, and its frequency and chirp
    on a linear scale. The resolution is how far each coordinate moves to make another template.
    """

    def __init__(self, model: Model, species: Species, amplitude: str | None = None) -> None:
        likelihood, names = geometry.likelihood_of(model), species.prior.names
        template = likelihood.terms_of(species.name)[0].template
        low, high = species.periods.get(template.phase or "", (0, 0))
        turns = abs(high - low - 2 * math.pi) < 1e-9
        super().__init__(
            species, amplitude or template.amplitude, template.phase if turns else None
        )
        self.roles: dict[int, str] = {}  # frequency, and chirp if there is one
        local = isinstance(likelihood, LocalSignalLikelihood)
        self.location = names.index(template.location or "") if local else None
        if template.frequency and len(self.linear) == 2 and likelihood.x.ndim == 1 and not local:
            self.middle = float(likelihood.x.min() + likelihood.x.max()) / 2
            roles = filter(None, (template.frequency, template.chirp))
            self.roles = {names.index(role): role for role in roles}
        self.set_scales(*self._measure(model))

    def _measure(self, model: Model) -> tuple[Tensor, Tensor]:
        values, each, jacobian = geometry.typical(model, self.species)
        widths = each.norm(dim=2)[..., None] / self.derivatives(values, jacobian).norm(dim=3)
        draws = model.individuals(self.species.name, _PRIOR_DRAWS)
        low, high = self.forward(draws).quantile(draws.new_tensor([0.16, 0.84]), 0)
        spread = (high - low) / 2
        relative = (widths[:, 0].nanmedian(0).values / spread).nan_to_num(1.0)
        return relative.clamp(*_RESOLUTIONS) * spread, spread

    def forward(self, theta: Tensor) -> Tensor:
        u = self.coordinates.forward(theta)
        if not self.roles:
            return u
        columns, t = list(u.unbind(-1)), self.middle
        frequency, *chirp = (natural(role, theta[..., i]) for i, role in self.roles.items())
        drift = t * chirp[0] if chirp else 0.0
        columns[self.linear[1]] = columns[self.linear[1]] + math.pi * t * (2 * frequency + drift)
        for i, value in zip(self.roles, [frequency + drift, *chirp], strict=True):
            columns[i] = value
        return self.coordinates.wrap(torch.stack(columns, -1))

    def inverse(self, u: Tensor) -> Tensor:
        if not self.roles:
            return self.coordinates.inverse(u)
        columns, t = list(self.coordinates.inverse(u).unbind(-1)), self.middle
        middle, *chirp = (u[..., i] for i in self.roles)
        drift = t * chirp[0] if chirp else 0.0
        columns[self.linear[1]] = columns[self.linear[1]] - math.pi * t * (2 * middle - drift)
        for (i, role), value in zip(self.roles.items(), [middle - drift, *chirp], strict=True):
            columns[i] = value.log() if is_log(role) else value
        return self.coordinates.wrap(torch.stack(columns, -1))

    def log_stretch(self, theta: Tensor) -> Tensor:
        logs = super().log_stretch(theta)  # the shears have no Jacobian
        if not self.roles:
            return logs
        columns = list(logs.unbind(-1))
        for i, role in self.roles.items():
            columns[i] = -theta[..., i] if is_log(role) else torch.zeros_like(columns[i])
        return torch.stack(columns, -1)

    def derivatives(self, theta: Tensor, jacobian: Tensor) -> Tensor:
        """Turn `jacobian` [..., P, m] by `theta` [..., P] into that by u, in place."""
        jacobian.mul_(self.log_stretch(theta).exp()[..., None])
        if self.roles:
            t, by_phase = self.middle, jacobian[..., self.linear[1], :]
            by_frequency, *by_chirp = (jacobian[..., i, :] for i in self.roles)
            for column in by_chirp:
                column.add_(by_frequency, alpha=-t).add_(by_phase, alpha=math.pi * t**2)
            by_frequency.add_(by_phase, alpha=-2 * math.pi * t)
        return jacobian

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
