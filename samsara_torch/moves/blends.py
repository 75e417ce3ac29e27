"""Where signals were in warm-up, and the ways in which the chains resolved those that overlap.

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
from samsara_torch.moves.chart import OVERLAP, Chart

Atlas = dict[str, Tensor]

LARGEST = 4
"""The most individuals in a configuration. The density sums over their orders."""
_LEAST_RADIUS, _REACH = 4.0, 6.0
_REGIONS = 128
_LONE_NEED, _MOST_NEED = 0.06, 1.6
"""A region's share of visits: the first, plus a fifth of its tangle up to the second."""


def survey(
    likelihood: SignalLikelihood, chart: Chart, values: Tensor, society: Tensor, state: State
) -> Atlas:
    """The atlas of individuals `values` [n, P] in `society` [n]; empty if none stayed in place."""
    places, societies = chart.places(values), len(society.unique())
    pairs = _close_pairs(places, society)
    balls, free = [], torch.ones_like(society, dtype=torch.bool)
    for place in _clusters(places[pairs].mean(1), 0.02 * societies):
        apart = (places - place).norm(dim=1)
        paired = apart[pairs.flatten()]
        radius = (0.5 + (paired * (paired < _REACH)).max()).clamp(min=_LEAST_RADIUS)
        balls.append((place, radius, 128))
        free &= apart > OVERLAP
    # A lone source matters here only for the faint companions that it can take on. In a crowd,
    # its turn would come too seldom to help.
    if len(places) < _REGIONS * societies:
        lone = _clusters(places[free], 0.7 * societies)
        balls += [(place, place.new_tensor(_LEAST_RADIUS), 32) for place in lone]

    regions = []
    for place, radius, most in balls[:_REGIONS]:
        apart = (places - place).norm(dim=1)
        index, present = _configurations((apart < radius).nonzero()[:, 0], society, most)
        if not len(index):
            continue
        centre = values[apart.argmin()]
        whiten, tangle = _kernels(likelihood, chart, values[index], present, centre, state)
        sound = whiten.flatten(1).isfinite().all(1) & tangle.isfinite()
        if sound.any():
            need = _LONE_NEED + (tangle[sound] / 5).clamp(0, _MOST_NEED).mean()
            kernels = present.sum(1), places[index] * present[..., None], whiten
            regions.append(
                (centre, place, radius, need, *_with_companions(*(x[sound] for x in kernels)))
            )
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
        "cumulative": need.cumsum(0),
        "count": count,
        "mean": mean[..., :size].contiguous(),
        "whiten": whiten[..., :size, :size].contiguous(),
    }


def _close_pairs(places: Tensor, society: Tensor) -> Tensor:
    """Indices [pairs, 2] into `places` [n, Q] of individuals that overlap in one `society` [n]."""
    # Sorted along the longest axis within each society, they are a few rows apart.
    order = places[:, (places.amax(0) - places.amin(0)).argmax()].argsort(stable=True)
    order = order[society[order].argsort(stable=True)]
    pairs = torch.cat([torch.stack([order[:-lag], order[lag:]], 1) for lag in range(1, LARGEST)])
    first, second = pairs.T
    close = (places[first] - places[second]).norm(dim=1) < OVERLAP
    return pairs[close & (society[first] == society[second])]


def _clusters(points: Tensor, least: float) -> list[Tensor]:
    """The centres [Q] of clumps of more than `least` of `points` [n, Q], the largest first."""
    stride = len(points) // 2000 + 1
    points = points[torch.randperm(len(points), device=points.device)[::stride]]
    near = torch.cdist(points, points) < OVERLAP
    company, centres = near.sum(1), []
    while len(centres) < _REGIONS and len(points) and company.max() * stride > least:
        gathered = near[company.argmax()].clone()
        centres.append(points[gathered].mean(0))
        company = (company - near[:, gathered].sum(1)).masked_fill(gathered, 0)
        near[:, gathered] = False
    return centres


def _with_companions(count: Tensor, mean: Tensor, whiten: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The kernels, and half of them again with one more individual, anywhere near the first.

    A state with a faint companion that warm-up never saw can then be proposed, and so also left.
    """
    extra, size = (count < LARGEST).nonzero()[::2, 0], mean.shape[2]
    last = torch.arange(LARGEST, device=count.device) == count[extra, None]
    placed = torch.where(last[..., None], mean[extra, :1], mean[extra])
    wide = whiten[extra] / torch.where(last, OVERLAP, 1).repeat_interleave(size, 1)[..., None]
    return (
        torch.cat([count, count[extra] + 1]),
        torch.cat([mean, placed]).flatten(1),
        torch.cat([whiten, wide]),
    )


def _configurations(members: Tensor, society: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The `members` [n] of at `most` M societies: indices [M, LARGEST], and which are present."""
    members = members[society[members].argsort(stable=True)]
    count = society[members].unique_consecutive(return_counts=True)[1]
    first, fitting = count.cumsum(0) - count, (count <= LARGEST).nonzero()[:, 0]
    kept = fitting[torch.randperm(len(fitting), device=fitting.device)[:most]]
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
    batch = 8 if chart.location is None else total  # long Jacobians are faster in small lots
    fisher = values.new_zeros((total, slots, size, slots, size))
    for count in range(1, slots + 1):
        for rows in (present.sum(1) == count).nonzero()[:, 0].split(batch):
            if len(rows):
                group, many = values[rows, :count], one.society.repeat(len(rows))
                jacobian = likelihood.linearise(name, group, many, one.cache)[1]
                jacobian = chart.derivatives(group, jacobian).mul_(chart.widths[:, None])
                flat = likelihood.aligned(name, jacobian, group, centre[None]).flatten(1, 2)
                fisher[rows, :count, :, :count] = (flat @ flat.mT).view(
                    -1, count, size, count, size
                )
    identity = torch.eye(slots * size, dtype=values.dtype, device=values.device)
    precision = one.beta * fisher.view(total, slots * size, -1) + identity
    alone = precision.view_as(fisher).diagonal(dim1=1, dim2=3).movedim(3, 1)
    # With the linear parameters first, the factor's last block is that of the rest's marginal.
    index = torch.arange(slots * size, device=values.device).view(slots, size)
    order = torch.cat([index[:, chart.linear].flatten(), index[:, chart.shape].flatten()])
    factor, start = cholesky(precision[:, order][:, :, order]), slots * len(chart.linear)
    tangle = half_log_det(cholesky(alone)).sum(1) - half_log_det(factor)
    return factor[:, start:, start:].mT, tangle
