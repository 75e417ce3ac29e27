"""A dense scan for the other places where a narrow anchor would fit as well, such as its aliases.

A search finds a mode as often as its basin is wide under the prior, whatever its weight. So each
anchor of the best mode is replaced by many draws from the prior, which are sorted into strata along
the parameter that is measured best. Each stratum's best draw competes only with its neighbours'.
"""

import math

import torch

from samsara_torch.model.deadline import overdue
from samsara_torch.model.family import Family
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.society import GLOBALS, Edit, Society
from samsara_torch.modes import atlas
from samsara_torch.modes.landscape import Landscape

_NARROW = 0.02
"""A width in z, below which searches from the prior can miss a mode."""
_MOST_ANCHORS = 3
"""With more, each would get too few draws."""
_NUMBERS, _STRATA, _FEWEST_DRAWS = 2**23, 512, 4
"""Evaluations times data in a scan; its strata; and the draws in each that make it worthwhile."""
_HOPEFUL, _MOST_CLIMBS = 0.25, 48
"""A draw is climbed if it has made up this share of the way from a typical stratum to the peak."""


def with_rivals(landscape: Landscape, modes: list[atlas.Mode]) -> list[atlas.Mode]:
    """`modes`, and the peaks that a scan of the heaviest one's anchors leads to."""
    model, pairs = landscape.model, zip(modes, atlas.shares(modes), strict=True)
    real = [mode for mode, share in pairs if share > atlas.NEGLIGIBLE and _anchors(mode)]
    if not real or type(model.family).search is not Family.search:  # its own has scanned already
        return modes
    best = max(real, key=lambda mode: mode.log_mass)
    anchors = _anchors(best)
    size = max([UNKNOWN_SIZE, *(x.numel() for x in model.likelihood.data.values())])
    draws = _NUMBERS // (size * landscape.thrift**2 * len(anchors) * _STRATA)
    if len(anchors) > _MOST_ANCHORS or draws < _FEWEST_DRAWS:
        return modes
    peak, found = best.layout.society(best.z[None]), []
    apart = Landscape(model, landscape.thrift)  # so that it does not use up the searches' work'
    for name, slot in anchors:
        width, column = _narrowest(real, name)
        if width < _NARROW and not overdue():
            found.append(_scan(apart, peak, name, slot, column, draws))
    found = [society.rows(slice(_MOST_CLIMBS // len(anchors))) for society in found if society.size]
    return atlas.merged(apart, modes, Society.concatenated(found), False) if found else modes


def _anchors(mode: atlas.Mode) -> list[tuple[str, int]]:
    counts = zip(mode.layout.spaces, mode.layout.counts, strict=True)
    return [(name, slot) for name, count in counts if name != GLOBALS for slot in range(count)]


def _narrowest(modes: list[atlas.Mode], name: str) -> tuple[float, int]:
    """The least width of any anchor of `name`, and the column that has it."""
    spaces = modes[0].layout.spaces
    widths = torch.cat([mode.layout.split(mode.widths)[list(spaces).index(name)] for mode in modes])
    width, column = widths.amin(0).where(spaces[name].species.coordinates.continuous, 1).min(0)
    return float(width), int(column)


def _scan(
    landscape: Landscape, peak: Society, name: str, slot: int, column: int, draws: int
) -> Society:
    """`peak` with the hopeful draws in `slot`, best first."""
    many = peak.repeat(draws * _STRATA)
    theta = landscape.model.species[name].prior.sample(many)
    theta = theta[theta[:, column].argsort()]
    slots = torch.full((many.size, 1), slot, device=many.device)
    many = many.edited(Edit(name, slots, theta[:, None], slots >= 0))
    merit, pick = landscape.evaluate(many)[1].view(_STRATA, draws).max(1)
    typical, beside = merit.median(), torch.nn.functional.pad(merit, (1, 1), value=-math.inf)
    least = torch.lerp(typical, landscape.evaluate(peak)[1][0], _HOPEFUL).nan_to_num(-math.inf)
    strata = ((merit > least) & (merit >= beside[:-2].maximum(beside[2:]))).nonzero()[:, 0]
    strata = strata[merit[strata].argsort(descending=True)]
    return many.rows(strata * draws + pick[strata])
