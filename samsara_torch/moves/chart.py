"""Coordinates in which a signal's parameters are nearly independent, and distances in them."""

import math

import torch
from torch import Tensor

from samsara_torch.model.local import LocalSignalLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.signals import SignalLikelihood
from samsara_torch.model.society import Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.templates import is_log, natural
from samsara_torch.moves import geometry

OVERLAP = 3.0
"""Templates overlap when their places are closer than this."""


class Chart(Placeable):
    """A species' proposal coordinates u [..., P], made natural for an oscillating template.

    That has its frequency and phase at mid-time, and its frequency and chirp on a linear scale.
    `resolution` [P] is how far each coordinate moves to make another template, `spread` [P] the
    prior's width, and `widths` [P] the smaller. `linear` lists the columns that only scale or
    rotate a template (amplitude, then phase) and `shape` the rest.
    """

    def __init__(self, model: Model, species: Species, amplitude: str | None = None) -> None:
        self.species, self.coordinates = species, species.coordinates
        template, names = geometry.template_of(model, species), species.prior.names
        low, high = species.periods.get(template and template.phase or "", (0, 0))
        turns = abs(high - low - 2 * math.pi) < 1e-9
        amplitude = amplitude or (template.amplitude if template else None)
        linear = [amplitude, template.phase if template and turns else None]
        self.linear = [names.index(name) for name in linear if name in names and amplitude]
        bounds = [species.periods.get(name, (0, 0)) for name in names]
        self.periods = {i: b - a for i, (a, b) in enumerate(bounds) if i not in self.linear}
        self.shape = torch.tensor(list(self.periods), dtype=torch.long)
        self.roles: dict[int, str] = {}  # frequency, and chirp if there is one
        likelihood = model.likelihood
        local = template is not None and isinstance(likelihood, LocalSignalLikelihood)
        self.location = names.index(template.location) if template and local else None
        if template and template.frequency and len(self.linear) == 2:
            assert isinstance(likelihood, SignalLikelihood)
            if likelihood.x.ndim == 1 and not local:
                self.middle = float(likelihood.x.min() + likelihood.x.max()) / 2
                roles = filter(None, (template.frequency, template.chirp))
                self.roles = {names.index(role): role for role in roles}
        self.resolution = self.spread = species.spread
        if template is not None:
            self.resolution, self.spread = self._measure(model)
        self.widths = self.resolution.minimum(self.spread)
        lengths = (self.spread / self.widths)[self.shape]
        self.axis = int(lengths.argmax()) if len(lengths) else 0  # of `places`: the longest

    def _measure(self, model: Model) -> tuple[Tensor, Tensor]:
        values, each, jacobian = geometry.typical(model, self.species)
        widths = each.norm(dim=2)[..., None] / self.derivatives(values, jacobian).norm(dim=3)
        draws = model.draw(256, dict.fromkeys(model.species, 1))[self.species.name].values[:, 0]
        low, high = self.forward(draws).quantile(draws.new_tensor([0.16, 0.84]), 0)
        spread = (high - low) / 2
        return (widths[:, 0].nanmedian(0).values / spread).nan_to_num(1.0).clamp(
            1e-12, 100
        ) * spread, spread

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
        """The factors [..., P] of log |d theta / d u|. The shears have none."""
        logs = torch.where(self.coordinates.logarithmic, theta.log(), 0)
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

    def places(self, theta: Tensor) -> Tensor:
        """The `shape` coordinates [..., Q] in `widths`."""
        return (self.forward(theta) / self.widths).index_select(-1, self.shape)

    def distances(self, society: Society, slots: Tensor | None = None) -> Tensor:
        """Squared distances [C, K, S] between the places of `slots` [C, K] and of every slot.

        By default K = S. The distance to an empty slot, or from a slot to itself, is inf.
        """
        population = society[self.species.name]
        u = self.forward(self.species.free(population.values))
        every = torch.arange(population.slots, device=u.device)
        slots = every.expand_as(population.alive) if slots is None else slots
        squares = torch.where(population.alive[:, None] & (every != slots[..., None]), 0, math.inf)
        for column, period in self.periods.items():
            x = u[..., column] / self.widths[column]
            offsets = x[:, None] - take(x, slots)[..., None]
            if period:
                turn = period / self.widths[column]
                offsets = offsets - turn * (offsets / turn).round()
            squares = squares + offsets.square_()
        return squares

    def closeness(self, society: Society) -> Tensor:
        """Odds [C, S] for choosing an individual, which favour those with a close neighbour."""
        population = society[self.species.name]
        if self.location is None:
            squares = self.distances(society).amin(2)
        else:  # comparing every pair of a crowd would cost too much
            x = self.forward(population.values)[..., self.location] / self.widths[self.location]
            x, order = x.masked_fill(~population.alive, math.inf).sort(1)
            gaps = torch.nn.functional.pad(x.diff(), (1, 1), value=math.inf).nan_to_num(math.inf)
            squares = x.scatter(1, order, gaps[:, 1:].minimum(gaps[:, :-1]).square())
        return population.alive * (1e-4 + 1 / (1 + squares))

    def neighbourhood(self, society: Society, slot: Tensor, size: int) -> Tensor:
        """`slot` [C, 1] and its nearest neighbours, [C, size]; padded with empty slots."""
        apart = self.distances(society, slot)[:, 0].scatter(1, slot, -1.0)
        return apart.topk(min(size, apart.shape[1]), largest=False).indices
