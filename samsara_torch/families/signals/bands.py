"""Stretches of a template's longest coordinate in which sources last, and a small basis for each.

Within a few widths, templates of m numbers span a few dozen dimensions, and their values at as many
points tell where in that span they lie (Chaturantabut & Sorensen 2010). Shapes: G bands, D
coordinates of a shape, r dimensions, q points.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.patch_series import individuals
from samsara_torch.families.signals.templates import Term
from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.chart import OVERLAP
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.parallel.forks import one_thread

_LASTING = 0.5
"""The share of the societies that have an individual within a width of a place that lasts."""
_MARGIN, _LONGEST = 3, 6
"""In widths: how far a band reaches beyond such places, and how long a run of them it takes in."""
_EXAMPLES, _LARGEST = 160, 112
"""Series from which a basis is found, and the most dimensions that they can be trusted to show."""
_ERROR, _FINEST = 0.02, 3e-7
"""What a basis may miss of a template: in units of the noise, and of its own length."""
_LONGEST_DATA = 2**18
"""Beyond it, those series would take over 300 MiB."""
_LOT = 16
"""Ranks are multiples of this, as `band_walk.c` needs."""


class Basis(NamedTuple):
    series: Tensor  # [r, m] orthonormal, in single precision
    nodes: Tensor  # [q] values of x
    map: Tensor  # [q or 2q, r] from a template's numbers there to its coordinates


def lasting(x: Tensor, societies: int) -> list[tuple[int, int]]:
    """The ends of the bands about individuals at `x` [n] in so many `societies`, all in widths."""
    x = x.sort().values
    company = torch.searchsorted(x, x + 1) - torch.searchsorted(x, x - 1)
    x = x[company >= _LASTING * societies]
    found = []
    for run in (
        x.tensor_split(((x.diff() > OVERLAP).nonzero()[:, 0] + 1).tolist()) if len(x) else ()
    ):
        low, high = (round(float(end)) for end in run.quantile(run.new_tensor([0.02, 0.98])))
        starts = range(low, max(low + 1, high), _LONGEST)
        found += [(a - _MARGIN, min(high, a + _LONGEST) + _MARGIN) for a in starts]
    return found


def blind(term: Term) -> Basis:
    """One that sees nothing, and so leaves all to the test with the real templates."""
    nothing = term.axis.new_zeros((1 + term.noise.complex, _LOT))
    return Basis(torch.zeros((_LOT, term.width), dtype=torch.float32), term.axis[:1], nothing)


def basis(model: Model, chart: SignalChart, term: Term, ends: Tensor, snr: float) -> Basis | None:
    """That of the band with `ends` [2], for sources up to an `snr`; None if it would be too large.

    The same arguments always give the same basis, so none is checkpointed.
    """
    linear = len(chart.linear)
    if term.width > _LONGEST_DATA:
        return None
    with seeded(0), one_thread():
        shapes = chart.forward(model.individuals(term.name, _EXAMPLES // linear))[:, chart.shape]
        angles = torch.linspace(0, math.pi, len(shapes), dtype=shapes.dtype)
        shapes[:, chart.axis] = ends.mean() + ends.diff() / 2 * angles.cos()  # dense at the ends
        theta = individuals(chart, shapes[:, None], torch.eye(linear, dtype=shapes.dtype))
        series = term(theta.clamp(*chart.species.limits), {}).flatten(0, 1).nan_to_num_(0, 0, 0)
        series /= series.norm(dim=1, keepdim=True).clamp(min=1e-300)
        powers, mixtures = (x.flip(-1) for x in torch.linalg.eigh(series @ series.T))
        needed = int((powers > len(series) * max(_FINEST, _ERROR / snr) ** 2).sum())
        if not 0 < needed <= _LARGEST:
            return None
        rank = min(_LOT * -(-needed // _LOT), int((powers > _FINEST**2).sum()))
        found = (mixtures[:, :rank] * powers[:rank].rsqrt()).T @ series
        # The weakest directions have lost digits.
        factor = cholesky(found @ found.T)
        if factor.isnan().any():
            return None
        found = factor.inverse() @ found
        order, stride = list(range(found.shape[1])), 1 + term.noise.complex
        for i, pivot in enumerate(torch.linalg.lu_factor(found.T)[1].tolist()):
            order[i], order[pivot - 1] = order[pivot - 1], order[i]
        points = (torch.tensor(order[:rank]) // stride).unique()
        numbers = (stride * points[:, None] + torch.arange(stride)).flatten()
        mapping = term.noise.scale[numbers, None] * torch.linalg.pinv(found[:, numbers])
    spare = -rank % _LOT
    return Basis(pad(found.float(), (0, 0, 0, spare)), term.axis[points], pad(mapping, (0, spare)))
