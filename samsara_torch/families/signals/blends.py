"""Where signals were in warm-up, and the ways in which the chains resolved those that overlap.

An atlas is a dict of tensors. It has G regions, each a ball of `Chart.places` (Q per individual):

- `place` [G, Q] and `radius` [G], and `centre` [G, P], an individual near the middle
- `need` [G]: how often it is to be visited
- `usual` [G]: the most individuals that `occupancy` commonly finds there
- `entries` [G, M]: its clouds, padded with -1, and `size` [G], how many

A cloud surrounds a configuration of up to K individuals, and is as wide as the posterior there:

- `count` [E] and `mean` [E, K Q]: the configuration's individuals and their places
- `whiten` [E, K Q, K Q]: the upper Cholesky factor of the precision
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.chart import OVERLAP, Chart
from samsara_torch.model.state import State

Atlas = dict[str, Tensor]

LARGEST = 4
"""The most individuals in a configuration. The density sums over their orders."""
_LEAST_RADIUS, _REACH = 4.0, 6.0
"""Of a region, in widths: beyond where templates overlap, and short of the next blend."""
_MOST_BLENDS = 128
"""The cost of a proposal grows with the regions."""
_MOST_CLOUDS, _LONE_CLOUDS, _ALL_LONE_CLOUDS = 128, (12, 48), 4000
"""Configurations kept of a blend; of a lone individual, which has one mode; and of all those."""
_DISTINCT = 24
"""Of a blend's configurations, so many are kept for being unlike the rest, which are random."""
_RARE, _PRESENT = 0.02, 0.7
"""The least share of the societies that must show a blend, and a lone individual."""
_TANGLE, _MOST_NEED = 5, 1.6
"""A blend that shares so many nats needs one visit; beyond 8 nats, steps are useless anyway."""
_LONE_NEED, _ALL_LONE_NEED = 0.06, 30
"""What any region needs for its rare splits, and all of them together."""
_CLUSTERED = 2000
"""Pairs are thinned to about this many before all their distances are taken."""


def survey(
    likelihood: SignalLikelihood, chart: SignalChart, values: Tensor, society: Tensor, state: State
) -> Atlas:
    """The atlas of individuals `values` [n, P] in `society` [n]; empty if none stayed in place."""
    places, society = chart.places(values), society.unique(return_inverse=True)[1]
    societies, found = int(society.max()) + 1, []
    for place, radius, most, least_share in _balls(chart, places, society, societies):
        apart = (places - place).norm(dim=1)
        index, present, seen = _configurations(
            (apart < radius).nonzero()[:, 0], society, places - place, most
        )
        if len(index) and seen >= least_share * societies:
            along = (places[:, chart.axis] - place[chart.axis]).abs() < radius
            usual = society[along].bincount(minlength=societies).double().quantile(0.9).round()
            found.append((place, radius, values[apart.argmin()], usual, index, present))
    if not found:
        return {}
    place, radius, centre, usual = (torch.stack([f[i] for f in found]) for i in range(4))
    index, present = (torch.cat([f[i] for f in found]) for i in (4, 5))
    region = torch.cat([torch.full_like(f[4][:, 0], g) for g, f in enumerate(found)])
    whiten, tangle = _clouds(likelihood, chart, values[index], present, centre[region], state)
    # Visits go where individuals are tangled. Each lone one gets a few, for its rare splits.
    each = (tangle.nan_to_num(0) / _TANGLE).clamp(0, _MOST_NEED)
    need = each.new_zeros(len(found)).index_add_(0, region, each) / region.bincount()
    need = need + min(_LONE_NEED, _ALL_LONE_NEED / len(found))

    clouds = present.sum(1), places[index] * present[..., None], whiten, region
    extra = _with_one_more(chart, *clouds)
    count, mean, whiten, region = (torch.cat(pair) for pair in zip(clouds, extra, strict=True))
    sound = whiten.flatten(1).isfinite().all(1).nonzero()[:, 0]
    if not len(sound):
        return {}
    size, width = region[sound].bincount(minlength=len(found)), int(count.max()) * places.shape[1]
    entries = sound[region[sound].argsort(stable=True)].split(size.tolist())
    return {
        "place": place,
        "radius": radius,
        "centre": centre,
        "need": need * (size > 0),
        "usual": usual.masked_fill(size == 0, math.inf),
        "entries": torch.nn.utils.rnn.pad_sequence(list(entries), True, -1),
        "size": size,
        "count": count,
        "mean": mean.flatten(1)[:, :width].contiguous(),
        "whiten": whiten[:, :width, :width].nan_to_num(0, 0, 0),
    }


def occupancy(atlas: Atlas, chart: Chart, places: Tensor, alive: Tensor) -> Tensor:
    """How many [C, G] of `places` [C, S, Q] are level with each region, along `Chart.axis`."""
    x = places[..., chart.axis].masked_fill(~alive, math.inf).sort(1).values
    middle, radius = atlas["place"][:, chart.axis], atlas["radius"]
    ends = torch.stack([middle - radius, middle + radius]).flatten().repeat(len(x), 1)
    below, above = torch.searchsorted(x, ends).chunk(2, 1)
    return above - below


def _balls(
    chart: Chart, places: Tensor, society: Tensor, societies: int
) -> list[tuple[Tensor, Tensor, int, float]]:
    """Candidate regions: blends, then lone individuals.

    Each has a place, a radius, how many configurations to keep, and the least share of the
    societies that must have an individual in it.
    """
    pairs = _close_pairs(chart, places, society)
    balls, lone = [], places[society == societies - 1]
    for place in _clusters(places[pairs].mean(1), _RARE * societies):
        paired = (places[pairs.flatten()] - place).norm(dim=1)
        radius = (0.5 + (paired * (paired < _REACH)).max()).clamp(min=_LEAST_RADIUS)
        balls.append((place, radius, _MOST_CLOUDS, 0.0))
        lone = lone[(lone - place).norm(dim=1) > OVERLAP]
    most = min(_LONE_CLOUDS[1], max(_LONE_CLOUDS[0], _ALL_LONE_CLOUDS // max(1, len(lone))))
    return balls + [(place, place.new_tensor(_LEAST_RADIUS), most, _PRESENT) for place in lone]


def _close_pairs(chart: Chart, places: Tensor, society: Tensor) -> Tensor:
    """Indices [pairs, 2] into `places` [n, Q] of individuals that overlap in one `society` [n]."""
    # Sorted along the longest axis within each society, they are a few rows apart.
    order = places[:, chart.axis].argsort(stable=True)
    order = order[society[order].argsort(stable=True)]
    pairs = torch.cat([torch.stack([order[:-lag], order[lag:]], 1) for lag in range(1, LARGEST)])
    first, second = pairs.T
    close = (places[first] - places[second]).norm(dim=1) < OVERLAP
    return pairs[close & (society[first] == society[second])]


def _clusters(points: Tensor, least: float) -> list[Tensor]:
    """The centres [Q] of clumps of more than `least` of `points` [n, Q], the largest first."""
    stride = len(points) // _CLUSTERED + 1
    points = points[torch.randperm(len(points), device=points.device)[::stride]]
    near, centres = torch.cdist(points, points) < OVERLAP, list[Tensor]()
    company = near.sum(1)
    while len(centres) < _MOST_BLENDS and len(points) and company.max() * stride > least:
        gathered = near[company.argmax()].clone()
        centres.append(points[gathered].mean(0))
        company = (company - near[:, gathered].sum(1)).masked_fill(gathered, 0)
        near[:, gathered] = False
    return centres


def _configurations(
    members: Tensor, society: Tensor, offsets: Tensor, most: int
) -> tuple[Tensor, Tensor, int]:
    """The `members` [n] of at `most` M societies: indices [M, LARGEST], and which are present.

    Also the number of societies that have any. `offsets` are all individuals' from the region.
    """
    members = members[society[members].argsort(stable=True)]
    count = society[members].unique_consecutive(return_counts=True)[1]
    first, fitting = count.cumsum(0) - count, (count <= LARGEST).nonzero()[:, 0]
    fitting = fitting[torch.randperm(len(fitting), device=fitting.device)]
    rank = torch.arange(LARGEST, device=fitting.device)
    present = rank < count[fitting, None]
    index = members[first[fitting, None] + rank * present]
    if len(index) <= most or most < _MOST_CLOUDS:
        return index[:most], present[:most], len(count)
    # Each further one is the farthest from those kept, so that a light mode is not left to chance.
    shapes = offsets[index].where(present[..., None], 2 * _REACH).sort(1).values.flatten(1)
    kept = torch.arange(most - _DISTINCT, device=index.device)
    apart = torch.cdist(shapes, shapes[kept]).amin(1)
    for _ in range(_DISTINCT):
        kept = torch.cat([kept, apart.argmax()[None]])
        apart = apart.minimum((shapes - shapes[kept[-1:]]).norm(dim=1))
    return index[kept], present[kept], len(count)


def _clouds(
    likelihood: SignalLikelihood,
    chart: SignalChart,
    values: Tensor,
    present: Tensor,
    centre: Tensor,
    state: State,
) -> tuple[Tensor, Tensor]:
    """The precision factor of the places of `values` [E, K, P], with the amplitudes free.

    Also how tangled [E] the individuals are: the information that they share, in nats.
    """
    name, (total, slots, size) = chart.species.name, values.shape
    one = state.rows(state.beta.argmax()[None])
    batch = 8 if chart.location is None else 256  # long Jacobians are faster in small lots
    fisher = values.new_zeros((total, slots, size, slots, size))
    for count in range(1, slots + 1):
        for rows in filter(len, (present.sum(1) == count).nonzero()[:, 0].split(batch)):
            group, many = values[rows, :count], one.society.repeat(len(rows))
            jacobian = likelihood.linearise(name, group, many, one.cache)[1]
            jacobian = chart.derivatives(group, jacobian).mul_(chart.widths[:, None])
            flat = likelihood.aligned(name, jacobian, group, centre[rows]).flatten(1, 2)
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


def _with_one_more(
    chart: Chart, count: Tensor, mean: Tensor, whiten: Tensor, region: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Some of the clouds with one more individual: a companion, or half of a split.

    Rare states that warm-up never saw can then be proposed, and so also left.
    """
    kind = torch.arange(len(count), device=count.device) % 3
    chosen = (kind < 2) & (count < LARGEST)
    count, mean, whiten, region, kind = (x[chosen] for x in (count, mean, whiten, region, kind))
    rank, split = torch.arange(LARGEST, device=count.device), kind[:, None] == 0
    uniform = mean.new_empty((2, len(count), 1)).uniform_()
    parent = (rank == (uniform[0] * count[:, None]).long()).to(mean.dtype)[..., None]
    child = (rank == count[:, None]).to(mean.dtype)[..., None]
    share = torch.where(split, 0.01 + 0.49 * uniform[1], 0)

    # A split leaves the weighted mean of the two where the parent was, to within a few errors.
    # Their offset adds a misfit of second order, so it can be as large as the error's square root.
    errors = (parent / whiten.diagonal(dim1=1, dim2=2).view_as(mean)).sum(1)
    room = (chart.resolution / chart.widths)[chart.shape]
    offset = (3 * (errors * room / (share * (1 - share))).sqrt()).clamp(max=OVERLAP)
    # The rest widen together, which keeps the direction of any ridge among them.
    wider = torch.where(split, 4 ** count[:, None].to(mean.dtype).rsqrt(), 1)[..., None]
    widths = torch.where(
        child > 0, offset[:, None], torch.where((rank < count[:, None])[..., None], wider, 1)
    )
    # This turns the new places into the weighted mean (parent's slot) and the offset (child's).
    mixing = share[..., None] * parent * (child - parent).mT - child * parent.mT
    identity = torch.eye(whiten.shape[1], dtype=mean.dtype, device=mean.device)
    axes = identity[: mean.shape[2], : mean.shape[2]]
    shear = identity + (mixing[:, :, None, :, None] * axes[:, None]).reshape(whiten.shape)
    root = whiten @ (shear / widths.flatten(1)[..., None])
    mean = mean + child * (parent * mean).sum(1, keepdim=True)
    return count + 1, mean, cholesky(root.mT @ root).mT, region
