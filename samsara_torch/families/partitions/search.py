"""Starts for the chains: random partitions with the number of cells that the data favour.

Growing from a few cells can stall, since one large cell gains nothing from a fine pattern.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.partitions.cell_sweep import CellSweep
from samsara_torch.families.partitions.conditional import residual_after
from samsara_torch.families.partitions.geometry import Cells
from samsara_torch.families.partitions.sweeps import ValueDraw
from samsara_torch.model.deadline import optional, overdue
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_GROWTH = 1.6
"""The ratio of each count that is tried to the one before."""
_WORK = 2**30
"""Multiplications that one fit may take, which limits the largest count that is tried."""
_MOST_VALUES = 1000
"""In one fit, whose factorisation costs their cube."""
_FITS = 2
"""Draws of the values at each count. The second has a noise level that suits that count."""
_STEPS = 10
"""Steps of the global parameters after each of those draws."""
_SHRINK = 0.95, 0.9, 0.8, 0.7, 0.5, 0.5, 0.0
"""Factors on a value's distance from its prior's centre, until it is within the bounds."""
_PENALTY = 0.2, 1.0
"""The range, over the chains, of a penalty in nats per cell. Fewer cells do as well once their
sites have moved, and the chains' counts should start on both sides of the posterior's."""
_SWEEPS = 20
"""Sweeps that end the search, so that warm-up does not begin with far too many cells."""


def scatter(
    model: Model, species: Species, society: Society, beta: Tensor, max_count: int
) -> tuple[Society, int]:
    """The starts, and the number of societies that were tried."""
    moves = CellSweep().bind(model, species), ValueDraw().bind(model, species)
    sweep, draw = place(moves, society.device, society.dtype)
    name, everyone = species.name, torch.ones_like(beta, dtype=torch.bool)
    best, highest, events = society, torch.full_like(beta, -math.inf), 0
    penalty = _PENALTY[0] + (_PENALTY[1] - _PENALTY[0]) * society.rand()
    with optional():
        for count in _counts(draw, max_count):
            if overdue():
                break
            slots = max(count, best[name].slots)
            population = species.draw(torch.full_like(beta, count).long(), slots, society)
            state = State.of(model, society.replace(name, population), beta)
            for _ in range(_FITS):
                state, evidence = _fitted(draw, state)
                for _ in range(_STEPS):
                    state = sweep.walked(state, everyone, everyone)
            evidence = evidence - penalty * count
            society, better = state.society, evidence > highest
            better = better & (model.bounded_log_prior(society) + state.cache["total"]).isfinite()
            best = society.where(better, best.replace(name, best[name].resized(slots)))
            highest, events = torch.where(better, evidence, highest), events + _FITS * society.size
    most = species.count.maximum or max(max_count, species.count.plausible_maximum())
    room = min(int(best[name].count.max()) + _SWEEPS // 2, most)
    state = State.of(model, best.replace(name, best[name].resized(max(1, room))), beta)
    with optional():
        for _ in range(_SWEEPS):
            if overdue():
                break
            sweep.adapt(None, state)
            for move in (sweep, draw):
                state, tried, _ = move.run(state, everyone, everyone)
                events += int(tried.sum())
    return state.society, events


def _counts(draw: ValueDraw, max_count: int) -> list[int]:
    prior, operator = draw.species.count, draw.likelihood.operator
    values = min(
        _MOST_VALUES, math.isqrt(_WORK // operator.rows), operator.rows // 2, operator.columns
    )
    most = prior.plausible_maximum() if prior.proper else max_count
    most = min(most, values // len(draw.species.fields))
    counts = [prior.minimum]
    while counts[-1] < most:
        counts.append(min(most, math.floor(_GROWTH * counts[-1]) + 1))
    return counts


def _fitted(draw: ValueDraw, state: State) -> tuple[State, Tensor]:
    """The state with values from their Gaussian, and about the log-evidence [C] of its sites."""
    species, society = draw.species, state.society
    cells, parts = species.cells(society), []
    for rows, given, system in draw.conditionals(state):
        drawn = given.values(torch.randn_like(given.shift))
        residual = residual_after(system, drawn - cells.values[rows].flatten(1))
        fit = state.beta[rows] * draw.likelihood.noise.log_likelihood(residual, society.rows(rows))
        parts.append((drawn, fit + given.log_prior(drawn) - given.log_prob(given.scores(drawn))))
    drawn, evidence = (torch.cat(column) for column in zip(*parts, strict=True))
    values, centre = drawn.view_as(cells.values), species.prior.moments(cells.place, society)[0]
    for share in _SHRINK:
        inside = species.prior.log_prob_values(values, cells.place, society) > -math.inf
        values = torch.where(
            inside[..., None], values, centre + share * (values - centre).nan_to_num()
        )
    society = species.holding(society, Cells(cells.place, values, cells.alive))
    evidence = evidence + species.count_table[society[species.name].count]
    return State.of(draw.model, society, state.beta), evidence
