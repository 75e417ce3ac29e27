"""A dense scan for the other places where a well-measured individual would fit, such as aliases.

A search finds a mode as often as its basin is wide under the prior, whatever its weight. So each
member of the best mode is replaced by many draws from the prior, which are sorted into strata along
the parameter that is measured best. Each stratum's best draw competes only with its neighbours'.
"""

import math

import torch

from samsara_torch.model.deadline import overdue
from samsara_torch.model.family import Family
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.society import GLOBALS, Edit, Society
from samsara_torch.modes import laplace
from samsara_torch.modes.landscape import Landscape

_NARROW = 0.02
"""A width in z, below which searches from the prior can miss a mode."""
_MOST_MEMBERS = 3
"""In a mode that is scanned. With more, each would get too few draws."""
_WORK = 2**23
"""Evaluations times data that a scan may cost. It sets the draws per stratum."""
_STRATA = 512
"""Aliases that fall in one stratum, or in neighbouring ones, are found as one."""
_FEWEST_DRAWS = 4
"""Per stratum. A thinner scan would miss most narrow peaks, and is skipped."""
_PROMISING = 0.25
"""A draw is climbed if its log-likelihood is this share of the way from the median to the peak."""
_MOST_CLIMBS = 48
"""From one scan, which is as many modes as a jump keeps."""


def with_aliases(landscape: Landscape, modes: list[laplace.Mode]) -> list[laplace.Mode]:
    """`modes`, and the peaks that a scan of the heaviest one's members leads to."""
    model, pairs = landscape.model, zip(modes, laplace.shares(modes), strict=True)
    real = [mode for mode, share in pairs if share > laplace.NEGLIGIBLE and _members(mode)]
    if not real or type(model.family).search is not Family.search:  # its own search covers aliases
        return modes
    best = max(real, key=lambda mode: mode.log_mass)
    members = _members(best)
    size = max([UNKNOWN_SIZE, *(x.numel() for x in model.likelihood.data.values())])
    draws = _WORK // (size * landscape.cost_factor**2 * len(members) * _STRATA)
    if len(members) > _MOST_MEMBERS or draws < _FEWEST_DRAWS:
        return modes
    peak, found = best.layout.society(best.z[None]), []
    separate = Landscape(model, landscape.cost_factor)  # outside the searches' budget
    for name, slot in members:
        width, column = _narrowest(real, name)
        if width < _NARROW and not overdue():
            found.append(_scan(separate, peak, name, slot, column, draws))
    found = [society.rows(slice(_MOST_CLIMBS // len(members))) for society in found if society.size]
    return laplace.merged(separate, modes, Society.concatenated(found), False) if found else modes


def _members(mode: laplace.Mode) -> list[tuple[str, int]]:
    counts = zip(mode.layout.spaces, mode.layout.counts, strict=True)
    return [(name, slot) for name, count in counts if name != GLOBALS for slot in range(count)]


def _narrowest(modes: list[laplace.Mode], name: str) -> tuple[float, int]:
    """The least width of any member of `name`, and the column that has it."""
    spaces = modes[0].layout.spaces
    widths = torch.cat([mode.layout.split(mode.widths)[list(spaces).index(name)] for mode in modes])
    width, column = widths.amin(0).where(spaces[name].species.coordinates.continuous, 1).min(0)
    return float(width), int(column)


def _scan(
    landscape: Landscape, peak: Society, name: str, slot: int, column: int, draws: int
) -> Society:
    """`peak` with the promising draws in `slot`, best first."""
    many = peak.repeat(draws * _STRATA)
    theta = landscape.model.species[name].prior.sample(many)
    theta = theta[theta[:, column].argsort()]
    slots = torch.full((many.size, 1), slot, device=many.device)
    many = many.edited(Edit(name, slots, theta[:, None], slots >= 0))
    merit, pick = landscape.evaluate(many)[1].view(_STRATA, draws).max(1)
    typical, beside = merit.median(), torch.nn.functional.pad(merit, (1, 1), value=-math.inf)
    least = torch.lerp(typical, landscape.evaluate(peak)[1][0], _PROMISING).nan_to_num(-math.inf)
    strata = ((merit > least) & (merit >= beside[:-2].maximum(beside[2:]))).nonzero()[:, 0]
    strata = strata[merit[strata].argsort(descending=True)]
    return many.rows(strata * draws + pick[strata])
