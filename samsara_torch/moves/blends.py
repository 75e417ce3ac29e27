"""Where signals overlap in warm-up, and the ways in which the chains resolved them there.

An atlas is a dict of tensors over G regions, M configurations of each, K individuals in a
configuration and Q `Chart.places` per individual:

- `centre` [G, P], `place` [G, Q] and `radius` [G]: a ball of places, and an individual near its middle
- `cumulative` [G]: how often each is to be visited
- `count` [G, M]: the individuals of each configuration; 0 where a region has fewer than M
- `mean` [G, M, K Q] and `whiten` [G, M, K Q, K Q]: a Gaussian about their places, as wide as the
  posterior is there. `whiten` is the upper Cholesky factor of its precision
"""

import torch
from torch import Tensor

from samsara_torch.model.signals import SignalLikelihood
from samsara_torch.model.state import State
from samsara_torch.model.wishart import cholesky, half_log_det
from samsara_torch.moves.base import Harvest
from samsara_torch.moves.chart import Chart

Atlas = dict[str, Tensor]

LARGEST = 4
"""The most individuals in a configuration. The density sums over their orders."""
_CLOSE, _REACH = 3.0, 6.0
_REGIONS, _CONFIGURATIONS = 128, 160


def survey(likelihood: SignalLikelihood, chart: Chart, harvest: Harvest, state: State) -> Atlas:
    """The atlas of a round of warm-up; empty if no signals overlapped."""
    places = chart.places(harvest.values)
    societies = len(harvest.society.unique())
    regions = []
    for place, radius in _regions(places, harvest.society, societies):
        apart = (places - place).norm(dim=1)
        index, present = _configurations((apart < radius).nonzero()[:, 0], harvest.society)
        if len(index):
            centre = harvest.values[apart.argmin()]
            whiten, tangle = _kernels(
                likelihood, chart, harvest.values[index], present, centre, state
            )
            sound = whiten.flatten(1).isfinite().all(1) & tangle.isfinite()
            need = (tangle.clamp(0, 5) * sound).nan_to_num().mean()
            if need > 0.05:
                mean = (places[index] * present[..., None]).flatten(1)
                kernels = present.sum(1)[sound], mean[sound], whiten[sound]
                regions.append((centre, place, radius, need, *kernels))
    if not regions:
        return {}
    centre, place, radius, need = (torch.stack([r[i] for r in regions]) for i in range(4))
    count, mean, whiten = (
        torch.nn.utils.rnn.pad_sequence([r[i] for r in regions], batch_first=True)
        for i in range(4, 7)
    )
    size = int(count.max()) * places.shape[1]
    return {
        "centre": centre,
        "place": place,
        "radius": radius,
        "cumulative": (need / 5).cumsum(0),
        "count": count,
        "mean": mean[..., :size].contiguous(),
        "whiten": whiten[..., :size, :size].contiguous(),
    }


def _regions(places: Tensor, society: Tensor, societies: int) -> list[tuple[Tensor, Tensor]]:
    """The centre [Q] and radius of each ball in which close pairs are common, commonest first."""
    if len(places) < 2:
        return []
    # Sorted along the longest axis within each society, close pairs are a few rows apart.
    order = places[:, (places.amax(0) - places.amin(0)).argmax()].argsort(stable=True)
    order = order[society[order].argsort(stable=True)]
    pairs = torch.cat([torch.stack([order[:-lag], order[lag:]], 1) for lag in range(1, LARGEST)])
    first, second = places[pairs].unbind(1)
    close = (society[pairs[:, 0]] == society[pairs[:, 1]]) & ((first - second).norm(dim=1) < _CLOSE)
    paired, middles = places[pairs[close].flatten()], ((first + second) / 2)[close]
    stride = len(middles) // 3000 + 1
    middles = middles[::stride]
    near = torch.cdist(middles, middles) < _CLOSE
    company, regions = near.sum(1), []
    while len(regions) < _REGIONS and len(middles) and company.max() * stride > 0.02 * societies:
        gathered = near[company.argmax()].clone()
        centre = middles[gathered].mean(0)
        apart = (paired - centre).norm(dim=1)
        regions.append((centre, (apart * (apart < _REACH)).max() + 0.5))
        company = (company - near[:, gathered].sum(1)).masked_fill(gathered, 0)
        near[:, gathered] = False
    return regions


def _configurations(members: Tensor, society: Tensor) -> tuple[Tensor, Tensor]:
    """Each society's `members` [n], as indices [M, LARGEST] and a mask of those present."""
    members = members[society[members].argsort(stable=True)]
    count = society[members].unique_consecutive(return_counts=True)[1]
    first, fitting = count.cumsum(0) - count, (count <= LARGEST).nonzero()[:, 0]
    kept = fitting[torch.randperm(len(fitting), device=fitting.device)[:_CONFIGURATIONS]]
    rank = torch.arange(LARGEST, device=kept.device)
    present = rank < count[kept, None]
    return members[first[kept, None] + rank * present], present


def _kernels(
    likelihood: SignalLikelihood,
    chart: Chart,
    values: Tensor,
    present: Tensor,
    centre: Tensor,
    state: State,
) -> tuple[Tensor, Tensor]:
    """The precision factor of the places of `values` [M, K, P], with the amplitudes free.

    Also how tangled [M] the individuals are: the information that they share, in nats.
    """
    name, (total, slots, size) = chart.species.name, values.shape
    one = state.rows(state.beta.argmax()[None])
    fisher = values.new_zeros((total, slots, size, slots, size))
    for count in range(1, slots + 1):
        for rows in (present.sum(1) == count).nonzero()[:, 0].split(8):
            if len(rows):
                group, many = values[rows, :count], one.rows(torch.zeros_like(rows))
                jacobian = likelihood.linearise(name, group, many.society, many.cache)[1]
                jacobian = chart.derivatives(group, jacobian).mul_(chart.widths[:, None])
                flat = likelihood.aligned(name, jacobian, group, centre[None]).flatten(1, 2)
                fisher[rows, :count, :, :count] = (flat @ flat.mT).view(-1, count, size, count, size)
    identity = torch.eye(slots * size, dtype=values.dtype, device=values.device)
    precision = one.beta * fisher.view(total, slots * size, -1) + identity
    alone = precision.view_as(fisher).diagonal(dim1=1, dim2=3).movedim(3, 1)
    # With the linear parameters first, the factor's last block is that of the rest's marginal.
    index = torch.arange(slots * size, device=values.device).view(slots, size)
    order = torch.cat([index[:, chart.linear].flatten(), index[:, chart.shape].flatten()])
    factor, start = cholesky(precision[:, order][:, :, order]), slots * len(chart.linear)
    tangle = half_log_det(cholesky(alone)).sum(1) - half_log_det(factor)
    return factor[:, start:, start:].mT, tangle
