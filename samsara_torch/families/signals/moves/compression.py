"""Reduced bases, in which a block of long data is a few dozen numbers.

The templates of one block span few dimensions, and their values at as many points tell where in
that space they lie (empirical interpolation; Chaturantabut & Sorensen 2010).

Shapes: m whitened numbers, r dimensions, q points.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.model.frames import Pointwise
from samsara_torch.families.signals.model.templates import Term

LANES = 16
"""Ranks are padded to multiples of this, to fill vector registers."""
SHORTEST = 2048
"""With fewer numbers in the data, a basis saves too little."""
LONGEST = 2**18
"""With more, the training templates would take over 300 MiB."""
USUAL_RANK = 48
"""About that of a basis, for a budget of memory."""
_EXAMPLES = 160
"""Training templates for a basis."""
_LARGEST = 112
"""The highest rank that `_EXAMPLES` templates can be trusted to determine."""
_ERROR = 0.02
"""What a basis may miss of a template, in units of the noise."""
_FINEST = 3e-7
"""The least relative error, since the basis is in single precision."""


class Basis(NamedTuple):
    series: Tensor  # [r, m] orthonormal
    nodes: Tensor  # [q] values of x
    map: Tensor  # [q', r] from a template's q' numbers at the nodes to coordinates


def basis(
    chart: SignalChart,
    term: Term,
    data: Pointwise,
    ends: Tensor,
    snr: float,
    shared: dict[str, Tensor],
) -> Basis | None:
    """The basis of the block with `ends` [2], for sources up to `snr`; None if it is too large.

    It is deterministic, so it is not checkpointed.
    """
    values = chart.draws[: _EXAMPLES // len(chart.linear)]
    shapes, angles = chart.shapes(values), torch.linspace(0, math.pi, len(values)).to(values)
    shapes[:, chart.axis] = ends.mean() + ends.diff() / 2 * angles.cos()  # dense at the ends
    units = chart.subspace.units(chart.with_shapes(values, shapes)).flatten(0, 1)
    raw = term.raw(list(units[None].unbind(2)), shared).to(term.noise.dtype)
    series = (torch.view_as_real(raw) if raw.is_complex() else raw)[0].flatten(1) * data.scale
    series = torch.nn.functional.normalize(series.nan_to_num_(0, 0, 0), eps=1e-300)
    powers, mixtures = (x.flip(-1) for x in torch.linalg.eigh(series @ series.T))
    needed = int((powers > len(series) * max(_FINEST, _ERROR / snr) ** 2).sum())
    if not 0 < needed <= _LARGEST:
        return None
    rank = min(LANES * -(-needed // LANES), int((powers > _FINEST**2).sum()))
    found = (mixtures[:, :rank] * powers[:rank].rsqrt()).T @ series

    stride, order = 1 + term.noise.complex, list(range(found.shape[1]))
    for i, pivot in enumerate(torch.linalg.lu_factor_ex(found.T)[1].tolist()):
        order[i], order[pivot - 1] = order[pivot - 1], order[i]
    points = (torch.tensor(order[:rank], device=found.device) // stride % len(data.x)).unique()
    numbers = torch.arange(found.shape[1]).to(points).view(-1, len(data.x), stride)
    numbers = numbers[:, points].flatten()
    if len(numbers) > SHORTEST:  # with many channels, little is saved
        return None
    mapping = data.scale[numbers, None] * torch.linalg.pinv(found[:, numbers])
    # Project out an integrated background. The floor is for directions wholly within it.
    found = (found - found @ data.follow.T @ data.slopes) * data.used
    sizes, axes = torch.linalg.eigh(found @ found.T)
    sizes = sizes.clamp(min=_FINEST).sqrt()
    found, mapping = (axes / sizes).T @ found, mapping @ (axes * sizes)
    spare = -rank % LANES
    return Basis(pad(found.float(), (0, 0, 0, spare)), data.x[points], pad(mapping, (0, spare)))


def packed(bases: list[Basis], like: Tensor) -> dict[str, object]:
    """`bases` as flat arrays for walk.h, on the device of `like`."""
    flat = [
        torch.cat([like.new_zeros(0, dtype=kind), *(one[i].flatten() for one in bases)])
        for i, kind in enumerate((torch.float32, torch.float64, torch.float64))
    ]
    sizes = torch.tensor([[x.numel() for x in one] for one in bases], dtype=torch.long).view(-1, 3)
    ranks = torch.tensor([len(one.series) for one in bases], dtype=torch.long)
    layouts = torch.cat([ranks[:, None], sizes[:, 1:2], sizes.cumsum(0) - sizes], 1)
    arrays = {"layouts": layouts.to(like.device), "bases": flat[0], "nodes": flat[1]}
    return arrays | {"maps": flat[2], "most_nodes": max((len(x.nodes) for x in bases), default=0)}
