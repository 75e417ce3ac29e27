"""Which parameter adds up, found from a likelihood's values alone."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch

from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.coordinates import GAINS, Warp
from samsara_torch.model.society import Edit
from samsara_torch.model.species import Species

if TYPE_CHECKING:
    from samsara_torch.model.model import Model

_PROBES = 24
"""Societies from the prior on which each parameter is tested."""
_FEWEST = 3
"""Of those, how many must allow the test, so that a match is no accident."""
_SHARES = (0.37, 0.63)
"""Unequal, so that no symmetry of the likelihood passes for a sum."""
_TOLERANCE = 1e-6
"""Relative to what halving the parameter does to the likelihood."""


def additive(model: Model, species: Species) -> tuple[str, Warp] | None:
    """A parameter whose gain can be shared between two copies of an individual, to no effect."""
    if species.count.fixed or species.simplex:
        return None
    counts = {
        n: min(max(1, s.count.minimum), len(s.count.table) - 2) for n, s in model.species.items()
    }
    name, count = species.name, counts[species.name]
    if count == species.count.maximum:
        return None
    society = model.draw(_PROBES, counts, {n: k + 1 for n, k in counts.items()})
    slots = torch.tensor([0, count]).expand(_PROBES, -1)
    for column, parameter in enumerate(species.names):
        for gain in () if kind_of(parameter).step else GAINS:
            values = society[name].values[:, :1].repeat(1, 2, 1)
            shares = values.new_tensor(_SHARES)
            values[..., column] = gain.inverse(gain.forward(values[..., column]) * shares)
            pair = society.edited(Edit(name, slots, values, slots >= 0))
            half = society.edited(Edit(name, slots, values, slots == 0))
            allowed = species.supports(values, society).all(1)
            try:
                for each in (society, pair, half):
                    allowed &= model.log_prior(each) > -math.inf
                if allowed.sum() < _FEWEST:
                    continue
                rows = allowed.nonzero()[:, 0]
                whole, split, less = (model.likelihood(s.rows(rows)) for s in (society, pair, half))
                effect, error = (less - whole).abs(), (split - whole).abs()
            except Exception:  # the sampler reports it properly, with the society at fault
                return None
            telling = effect.isfinite() & (effect > 1e-6 * whole.abs())
            if telling.sum() >= _FEWEST and (error <= _TOLERANCE * effect)[telling].all():
                return parameter, gain
    return None
