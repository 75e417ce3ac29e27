"""The modes as padded tensors, and which of them each chain is in.

Shapes: C chains, M modes, and for each species K members of P parameters, D numbers in all.

- `centre/NAME`, `width/NAME` [M, K, P] and `used/NAME` [M, K]: each species' members
- `common/NAME` [M, M, K]: at [a, b, j], the member of a that is b's member j, or -1
- `keep/NAME` [M, M, K]: likewise, the chance that a jump leaves that individual where it is
- `precision`, its lower Cholesky `factor` [M, D, D], and the coordinates `used` [M, D]
- `log_mass`, `seen` and `chance` [M], that of being proposed
- `moments` [M, 1 + D, 1 + D]: summed products of 1 and the offsets, of the chains seen in each mode
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.society import GLOBALS, Society, take
from samsara_torch.modes.laplace import Mode, log_student, shares
from samsara_torch.modes.space import Layout, Space

Map = dict[str, Tensor]

REACH = 15
"""A mode explains a chain within a squared distance, in widths, of this plus a term in D."""
_REACH_PER_PARAMETER = 2
"""That term per parameter: twice a chi-square's mean, so nearly all of a mode lies within."""
_ALIKE = 2.0
"""Members of two modes at this mean squared distance, in widths, are kept half of the time."""
_REDRAWN = 1.5
"""Members that a move within one mode changes, on average."""
_LEAST_SHARE = 1e-5
"""Modes are proposed by the square root of their share, with this floor, so that a light one is
visited often enough to be weighed, and any can be left."""


def packed(modes: list[Mode], spaces: Mapping[str, Space]) -> Map:
    like, total = modes[0].z, len(modes)
    counts = torch.tensor([mode.layout.counts for mode in modes])
    layout = Layout(spaces, tuple(counts.amax(0).tolist()))
    members = [torch.arange(k) < counts[:, i, None] for i, k in enumerate(layout.counts)]
    used = torch.cat(
        [x.repeat_interleave(p, 1) for x, (_, p) in zip(members, layout.shapes, strict=True)], 1
    ).to(like.device)
    mean, width = like.new_zeros(used.shape), like.new_ones(used.shape)
    mean[used], width[used] = torch.cat([m.z for m in modes]), torch.cat([m.widths for m in modes])
    precision = like.new_ones(used.shape).diag_embed()
    precision[used[:, :, None] & used[:, None]] = torch.cat([m.precision.flatten() for m in modes])
    common, keep = _shared(modes, list(spaces), layout.counts)
    chance = like.new_tensor(shares(modes)).clamp(min=_LEAST_SHARE).sqrt()
    found = {
        "precision": precision,
        "factor": cholesky(precision),
        "used": used,
        "moments": like.new_zeros((total, 1 + layout.size, 1 + layout.size)),
        "chance": chance / chance.sum(),
        "log_mass": like.new_tensor([mode.log_mass for mode in modes]),
        "seen": torch.tensor([mode.seen for mode in modes]),
    }
    parts = {
        "centre": layout.split(mean),
        "width": layout.split(width),
        "used": members,
        "common": common,
        "keep": [x.to(like.dtype) for x in keep],
    }
    for key, tensors in parts.items():
        found |= {f"{key}/{name}": x for name, x in zip(spaces, tensors, strict=True)}
    return {key: x.to(like.device).contiguous() for key, x in found.items()}


def _shared(
    modes: list[Mode], names: list[str], most: tuple[int, ...]
) -> tuple[list[Tensor], list[Tensor]]:
    """The `common` and `keep` of each species. A pair has the same chance both ways."""
    total = len(modes)
    common = [np.full((total, total, k), -1) for k in most]
    keep = [np.zeros((total, total, k)) for k in most]
    for a, mode in enumerate(modes):
        counts = [k * (name != GLOBALS) for name, k in zip(names, mode.layout.counts, strict=True)]
        for s, count in enumerate(counts):
            common[s][a, a, :count] = range(count)
            keep[s][a, a, :count] = max(0, 1 - _REDRAWN / max(1, sum(counts)))
        for b in range(a):
            for s, pairs in enumerate(mode.pairs(modes[b])):
                for i, j, _, distance in pairs if names[s] != GLOBALS else []:
                    common[s][a, b, j], common[s][b, a, i] = i, j
                    keep[s][a, b, j] = keep[s][b, a, i] = 1 / (1 + (distance / _ALIKE) ** 2)
    return [torch.from_numpy(x) for x in common], [torch.from_numpy(x) for x in keep]


def unpacked(table: Map, spaces: Mapping[str, Space], refitted: bool = False) -> list[Mode]:
    """The modes, heaviest first; if `refitted`, to the chains that were seen in them."""
    if "used" not in table:
        return []
    mean = torch.cat([table[f"centre/{name}"].flatten(1) for name in spaces], 1)
    counts = torch.stack([table[f"used/{name}"].sum(1) for name in spaces], 1).tolist()
    modes = [
        Mode(
            Layout(spaces, tuple(counts[m])),
            mean[m, used],
            table["precision"][m, used][:, used],
            float(table["log_mass"][m]),
            int(table["seen"][m]),
        )
        for m, used in enumerate(table["used"])
    ]
    for m, mode in enumerate(modes if refitted else []):
        kept = torch.nn.functional.pad(table["used"][m], (1, 0), value=True)
        mode.refit(table["moments"][m, kept][:, kept])
    return modes


@dataclass
class Location:
    """Each society as seen from each mode, whose members take their nearest individuals in turn."""

    z: dict[str, Tensor]  # [C, S, P]
    slots: dict[str, Tensor]  # [C, M, K] the individual that each member takes
    offsets: Tensor  # [C, M, D] from the members to those; zero where unused
    squares: Tensor  # [C, M] their squared length in widths; inf with too few individuals
    log_share: Tensor  # [C, M] how likely the society is to belong to each mode; NaN if to none
    log_stretch: Tensor  # [C] log |d theta / d z| of all its individuals


def locate(table: Map, spaces: Mapping[str, Space], society: Society) -> Location:
    total = table["used"].shape[0]
    every, taken, offsets = {}, {}, []
    log_stretch, log_prior = society.new_zeros(), society.new_zeros(total)
    enough = torch.ones_like(log_prior, dtype=torch.bool)
    for name, space in spaces.items():
        population, used = society[name], table[f"used/{name}"]
        if not used.shape[1]:
            continue
        z = every[name] = space.forward(population.values)
        mean, width = table[f"centre/{name}"], table[f"width/{name}"]
        squares = _squares(space, z, mean, width)
        free, slots = population.alive[:, None].expand(-1, total, -1), []
        for member in squares:
            slots.append(member.masked_fill(~free, math.inf).argmin(2, keepdim=True))
            free = free.scatter(2, slots[-1], False)
        slot = taken[name] = torch.cat(slots, 2)
        offsets.append(
            space.shortest(take(z, slot.flatten(1)).view(-1, *mean.shape) - mean).flatten(2)
        )
        stretch = space.log_stretch(z)
        log_stretch = log_stretch + population.sum(stretch)
        # An individual that no member takes counts as a draw from the prior.
        density = stretch + space.species.prior.log_prob(population.values, society)
        log_prior = log_prior + take(density, slot.flatten(1)).view_as(slot).where(used, 0).sum(2)
        enough = enough & (population.count[:, None] >= used.sum(1))
    offset = torch.cat(offsets, 2).where(table["used"], 0)
    squares = torch.bmm(offset.transpose(0, 1), table["factor"]).square_().sum(2).T
    squares = squares.nan_to_num(math.inf, math.inf).where(enough, math.inf)
    logs = log_student(squares, table["used"].sum(1).to(squares.dtype)) + half_log_det(
        table["factor"]
    )
    logs = (logs + table["chance"].log() - log_prior).nan_to_num(-math.inf, -math.inf, -math.inf)
    return Location(every, taken, offset, squares, logs.log_softmax(1), log_stretch)


def explained(table: Map, spaces: Mapping[str, Space], loud: Society) -> Tensor:
    """Whether [C, M] each society has just a mode's members, and lies within it."""
    near = locate(table, spaces, loud).squares < _REACH_PER_PARAMETER * table["used"].sum(1) + REACH
    for name in loud:
        near &= loud[name].count[:, None] == table[f"used/{name}"].sum(1)
    return near


def _squares(space: Space, z: Tensor, mean: Tensor, width: Tensor) -> Tensor:
    """Squared distances [K, C, M, S] from members [M, K, P] to individuals `z` [C, S, P]."""
    # The short axis of the parameters goes first, where a sum over it is fast.
    mean, width = (x.permute(2, 1, 0)[:, :, None, :, None] for x in (mean, width))
    apart = z.permute(2, 0, 1).contiguous()[:, None, :, None] - mean.contiguous()
    apart = space.shortest(apart.movedim(0, 4)).movedim(4, 0)
    return apart.div_(width).square_().sum(0).nan_to_num_(1e30, 1e30)
