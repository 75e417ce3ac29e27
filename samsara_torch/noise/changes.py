"""Changes of level, slope and spread, as a species whose jumps are integrated out.

A jump is then a shock to the state of a Kalman filter, and costs nothing extra (Gerlach, Carter &
Kohn 2000). Shapes: B societies, S slots, n points in ascending order.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.distributions import LogUniform
from samsara_torch.model.counts import CountPrior, PoissonCount
from samsara_torch.model.likelihood import Curve
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.society import Population, Society
from samsara_torch.model.species import Species
from samsara_torch.noise.independent import scaled
from samsara_torch.noise.kernels import Given
from samsara_torch.noise.terms import SPREAD, Changes, NoisePart, part_of

KINDS = {
    "level": (True, False, False),
    "slope": (False, True, False),
    "spread": (False, False, True),
    "level and slope": (True, True, False),
    "level and spread": (True, False, True),
}
"""What each kind changes: the level, the slope and the spread. They are equally likely."""
_CELLS = 200
"""In the plot of where the changes are."""
FACTOR = "noise_factor"
"""The parameter that multiplies the noise from a change of spread to the next one."""


def changes(
    noise: NoisePart,
    position: tuple[float, float],
    jump: Given,
    bend: Given,
    slope: Given,
    factor: float = 100.0,
    count: CountPrior | None = None,
    name: str = "change",
) -> NoisePart:
    """An unknown number of sudden changes of level, slope or spread, as a species of their own.

    The catalogue gives each one's `position`, `kind`, `jump`, `bend` and `spread` (the noise after
    it over that before), and the `level` just after it. Use it with a constant background.

    Args:
        noise: That whose spread may change: white noise and processes of linear cost.
        position: The bounds of its uniform prior.
        jump: The standard deviation of the jumps in level: a number or a prior.
        bend: Likewise of the changes in slope.
        slope: Likewise of the slope at the start.
        factor: The noise stays within this factor of what it is at the start.
        count: The prior on their number; by default Poisson, with a mean of 1.
        name: Of the species. A prior becomes the global parameter `NAME_ARGUMENT`.

    Returns:
        A part of a `sigma`.
    """
    if not 1 < factor < math.inf:
        raise ConfigError(f"factor must be a number above 1, not {factor!r}.")
    fields = {"position": position, "factor": factor, "count": count or PoissonCount(1)}
    own = part_of(
        Changes,
        name,
        {"jump": jump, "bend": bend, "slope": slope},
        label="changes",
        **fields,
        name=name,
    )
    return scaled(noise, SPREAD) + own


def species_of(term: Changes) -> Species:
    priors: dict[str, PriorSpec] = {
        "position": term.position,
        FACTOR: LogUniform(1 / term.factor, term.factor),
    }
    return Species(term.name, {**priors, "kind": list(KINDS)}, term.count)


def boundaries(term: Changes) -> Curve:
    """The chance of a change in each cell of a grid."""
    low, high = term.position
    width = (high - low) / _CELLS

    def marked(society: Society) -> Tensor:
        population = society[term.name]
        cell = ((population["position"] - low) / width).long().clamp(0, _CELLS - 1)
        return (
            society.new_zeros(_CELLS).scatter_add_(1, cell, population.alive.double()).clamp(max=1)
        )

    centres = low + width * (torch.arange(_CELLS, dtype=torch.float64) + 0.5)
    return Curve(centres, marked, label="position", averaged=True)


def effects(population: Population) -> list[Tensor]:
    """Whether [B, S] each slot changes the level, the slope and the spread."""
    kind, rows = population.values[..., 2].round(), list(KINDS.values())
    return [
        torch.stack([kind == i for i, row in enumerate(rows) if row[effect]]).any(0)
        & population.alive
        for effect in range(3)
    ]


def shocks(population: Population, x: Tensor, jump: Tensor, bend: Tensor, first: Tensor) -> Tensor:
    """The covariance [B, 3, n] that level and slope gain just before each point of `x` [n].

    Its entries are the level's, the mixed one and the slope's.
    `jump`, `bend` and the `first` slope's [B] are variances.
    """
    position, (level, slope, _) = population.values[..., 0], effects(population)
    point = torch.searchsorted(x, position.contiguous())
    lever, bends = x[point.clamp(max=len(x) - 1)] - position, slope * bend[:, None]
    each = torch.stack([level * jump[:, None] + bends * lever.square(), bends * lever, bends], 1)
    found = each.new_zeros((len(each), 3, len(x) + 1))
    found[:, 2, 0] = first
    return found.scatter_add_(2, point[:, None].expand_as(each), each)[..., :-1]


def spread(population: Population, x: Tensor) -> Tensor:
    """The factor [B, G] on the noise at `x` [G] or [B, G]."""
    position, order = population.values[..., 0].where(effects(population)[2], math.inf).sort(1)
    factors = pad(population.values[..., 1].gather(1, order), (1, 0), value=1.0)
    passed = torch.searchsorted(position, x.expand(len(position), -1).contiguous(), right=True)
    return factors.gather(1, passed)
