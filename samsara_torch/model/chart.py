"""Coordinates in which a species' individuals are compared, and distances in them."""

import math

import torch
from torch import Tensor

from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.coordinates import Warp
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import Society, take
from samsara_torch.model.species import Species

OVERLAP = 3.0
"""Individuals overlap when their places are closer than this."""
_LEAST_ODDS = 1e-4
"""The floor under `closeness`, so that even a lone individual is sometimes chosen."""
_SPLIT_SCALES = (0.03, 0.1, 0.3, 1.0)
"""Offsets of a split, in resolutions: the louder an individual, the closer its halves must stay."""
_BLIND_SCALES = (0.003, 0.01, *_SPLIT_SCALES)
"""The same where no resolution is known, and the prior's width is used for it."""
_ACROSS = 0.4
"""The standard deviation of the offset between two points of a discrete value's cell, in cells."""


class Chart(Placeable):
    """A species' coordinates u [..., P]: here its proposal coordinates, which a family may refine.

    `resolution` [P] is how far each coordinate moves to make another individual, `spread` [P] the
    prior's width, and `widths` [P] the smaller. `linear` lists the columns that only scale or
    rotate what an individual adds (`amplitude`, then `phase`), and `shape` the rest. An
    individual adds in proportion to the `gain` of its amplitude. Its *place* is its shape
    coordinates, in widths.
    """

    measured = False
    """True if the resolution is known, and is not just the prior's width."""
    sheared = False
    """True if a periodic coordinate depends on other parameters."""

    def __init__(
        self, species: Species, amplitude: str | None = None, phase: str | None = None
    ) -> None:
        self.species, self.coordinates, self.amplitude = species, species.coordinates, amplitude
        names, self.gain = species.prior.names, Warp.named(amplitude or "")
        self.linear = [names.index(n) for n in (amplitude, phase) if n in names and amplitude]
        bounds = [species.periods.get(name, (0, 0)) for name in names]
        self.periods = {i: b - a for i, (a, b) in enumerate(bounds) if i not in self.linear}
        self.shape = torch.tensor(list(self.periods), dtype=torch.long)
        self.set_scales(species.spread, species.spread)

    def set_scales(self, resolution: Tensor, spread: Tensor) -> None:
        self.resolution, self.spread, self.widths = resolution, spread, resolution.minimum(spread)
        lengths = (spread / self.widths)[self.shape]
        self.axis = int(lengths.argmax()) if len(lengths) else 0  # of `places`: the longest

    def forward(self, theta: Tensor) -> Tensor:
        return self.coordinates.forward(theta)

    def inverse(self, u: Tensor) -> Tensor:
        return self.coordinates.inverse(u)

    def log_stretch(self, theta: Tensor) -> Tensor:
        """The factors [..., P] of log |d theta / d u|."""
        return torch.where(self.coordinates.logarithmic, theta.log(), 0)

    def splitting(self) -> "Splitting":
        return Splitting(self, _SPLIT_SCALES if self.measured else _BLIND_SCALES)

    def places(self, theta: Tensor) -> Tensor:
        """The `shape` coordinates [..., Q] in `widths`."""
        return (self.forward(theta) / self.widths).index_select(-1, self.shape)

    def distances(self, society: Society, slots: Tensor | None = None) -> Tensor:
        """Squared distances [C, K, S] between the places of `slots` [C, K] and of every slot.

        By default K = S. The distance to an empty slot, or from a slot to itself, is inf.
        """
        population = society[self.species.name]
        u = self.forward(self.species.free(population.snapped().values))
        every = torch.arange(population.slots, device=u.device)
        slots = every.expand_as(population.alive) if slots is None else slots
        squares = torch.where(population.alive[:, None] & (every != slots[..., None]), 0, math.inf)
        for column, period in self.periods.items():
            if kind_of(self.species.prior.names[column]).labels and len(self.periods) > 1:
                continue  # what an individual is says nothing of where it is
            x = u[..., column] / self.widths[column]
            offsets = x[:, None] - take(x, slots)[..., None]
            if period:
                turn = period / self.widths[column]
                offsets = offsets - turn * (offsets / turn).round()
            squares = squares + offsets.square_()
        return squares

    def closeness(self, society: Society) -> Tensor:
        """Odds [C, S] for choosing an individual, which favour those with a close neighbour."""
        alive = society[self.species.name].alive
        if not (self.measured or self.species.simplex):  # in widths of the prior, all have one
            return alive.to(society.dtype)
        return alive * (_LEAST_ODDS + 1 / (1 + self.gaps(society)))

    def gaps(self, society: Society) -> Tensor:
        """The squared distance [C, S] from each slot to its nearest neighbour."""
        return self.distances(society).amin(2)


class Splitting(Placeable):
    """How the parameters of one individual are shared between two: as offsets in the chart."""

    def __init__(self, chart: Chart, scales: tuple[float, ...]) -> None:
        self.chart, self.scales = chart, torch.tensor(scales, dtype=torch.float64)

    def forward(self, theta: Tensor) -> Tensor:
        """The coordinates [..., P] in which offsets are taken."""
        return self.chart.forward(theta)

    def inverse(self, u: Tensor) -> Tensor:
        return self.chart.inverse(u)

    def log_stretch(self, theta: Tensor) -> Tensor:
        return self.chart.log_stretch(theta)

    def widths(self, centre: Tensor) -> Tensor:
        """For each of the G `scales`, the offset's widths [C, G, P] in a split of `centre`."""
        widths = (self.scales[:, None] * self.chart.resolution).minimum(self.chart.spread)
        if self.chart.coordinates.any_discrete:  # a merge must reach across a value's whole cell
            widths = widths.maximum(_ACROSS * self.chart.coordinates.cell)
        return widths.expand(len(centre), -1, -1)

    def between(self, offset: Tensor, shares: Tensor) -> Tensor | float:
        """What the whole [C, P] has only because its halves are apart. Removing it is a shear."""
        return 0.0
