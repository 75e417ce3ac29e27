"""What warm-up learns of a crowded field: where the work is, and where sources come and go."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.families.signals import patch_pairs
from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.local_moves import ScanBirth
from samsara_torch.families.signals.patches import Patches
from samsara_torch.model.society import Society

Tables = dict[str, Any]
"""For G patches, their cells, and the n intervals of the data:

    attention [G]   the chance that an open patch is worked on while it has its usual count
    odds [G]        of its opening
    usual [G]       its count
    effort [G]      multiplies its steps in C, where patches need not keep pace
    need [cells]    from which the first two follow
    shares [n]      in proportion to which newcomers are placed, beside an even share
    shapes [n, D]   that suit a newcomer there
    pairs           to jump to; see `patch_pairs`
    log_mean        of the Poisson prior that stands in for the count's own

and, gathered for the next round:

    seen [2, G]     how often a patch had another count than usual, and how often it was open
    turns [n, 1+D]  the births and deaths in each interval, and the sum of their shapes
"""

_QUIET, _SOURCE = 0.001, 0.03
"""The least attention for a patch with nothing in it, and with a lone source."""
_FAINT = 12.0
"""Below this SNR a source is too skewed for `LocalSweep`, and needs attention as 1 / SNR^2."""
_EFFORTS = (0.5, 1.0, 3.5)
"""Of a quiet patch, of one that gets attention, and of a close blend."""
_FREE = 2
"""So many patches of each chain cost less than a step's fixed costs, and are never neglected."""
_DOUBT = 2.5
"""A patch gets so many times the variance of whether it has its usual count."""
_BLEND = 0.55
"""In widths: sources this close get all the attention. It falls with the fourth power beyond."""
_PAIRED = 0.25
"""The least attention where there are usually two neighbours, which may have another reading."""
_MEMORY = 0.5
"""The share of its need, and of its turns, that a place keeps from one round to the next."""
_SCANNED = 10.0
"""A source that the scan of the residual expects counts as so many turns."""


def first_tables(patches: Patches, chart: SignalChart) -> Tables:
    """With all the attention everywhere."""
    nothing, species = torch.zeros(patches.cells, dtype=torch.float64), chart.species
    turns = nothing.new_zeros((patches.intervals, 1 + len(chart.shape)))
    tables = _frozen(patches, chart, nothing + 1, nothing.repeat(2), species.count.minimum)
    shapes = species.centre[chart.shape].expand(patches.intervals, -1)
    tables["pairs"] = patch_pairs.none(patches, chart)
    tables["effort"] = torch.ones_like(tables["odds"])
    return tables | {"need": nothing, "turns": turns, "shares": turns[:, 0], "shapes": shapes}


def learned(
    old: Tables,
    patches: Patches,
    chart: SignalChart,
    society: Society,
    snr: Tensor,
    scan: ScanBirth | None,
) -> Tables:
    """The tables for the next round, given the cold chains' `society` and its `snr` [C, S]."""
    population = society[chart.species.name]
    location = population.values[..., chart.location][population.alive]
    interval, occupancy = patches.interval(location), patches.by_half(location) / society.size
    blend = (_BLEND**2 / chart.gaps(society)[population.alive]).square().clamp(max=1)
    pairs = patch_pairs.gathered(old["pairs"], patches, chart, society)
    middles = pairs["interval"][pairs["age"] == 1]
    paired = patches.by_cell(middles, location.new_ones(len(middles))) > 0
    # Where two are usual, one chain's blend is enough. Elsewhere it is a passing split.
    lasting = pad(occupancy, (4, 4)).unfold(0, 10, 2).sum(1) > 1.5
    need = patches.by_cell(interval, blend)
    close = (need / society.size).where(lasting, 0)
    need = need.maximum(_PAIRED * paired).where(lasting, need / society.size)
    faintness = (_FAINT / snr[population.alive].clamp(_FAINT / 3, _FAINT)).square()
    sources = patches.by_cell(interval, faintness) / occupancy.view(-1, 2).sum(1) / society.size
    need = need.maximum(_SOURCE * sources.nan_to_num(0, 0))
    unusual = patches.centred(old["seen"])
    doubt = unusual * (1 - unusual)  # what was always unusual is usual from now on
    shares, shapes = old["turns"][:, 0] * 0, old["shapes"]
    if scan is not None and scan.tuned:
        shares = scan.claims()[:-1]
        claims = patches.by_cell(torch.arange(len(shares), device=shares.device), shares)
        near = pad(occupancy, (2, 2)).unfold(0, 6, 2).sum(1)
        doubt = doubt.maximum(claims * (near < 1))  # a source that all have is not in doubt
        shapes = scan.tuned["centre"][:-1].index_select(1, chart.shape).to(shares.dtype)
    need = need.maximum(_DOUBT * doubt).maximum(_MEMORY * old["need"]).clamp(max=1)
    turns = pad(old["turns"], (0, 0, 1, 1))
    turns = (turns[:-2] + turns[2:]) / 4 + turns[1:-1] / 2
    tables = _frozen(patches, chart, need, occupancy, round(len(location) / society.size))
    quiet, usual, most = _EFFORTS
    effort = quiet + (usual - quiet) * (tables["attention"] / _PAIRED).clamp(max=1)
    return tables | {
        "effort": effort + (most - usual) * (patches.totals(close) / 2).clamp(max=1),
        "pairs": pairs,
        "turns": _MEMORY * old["turns"],
        "shares": turns[:, 0] + _SCANNED * shares,
        "shapes": (turns[:, 1:] + shapes) / (turns[:, :1] + 1),
    }


def _frozen(
    patches: Patches, chart: SignalChart, need: Tensor, occupancy: Tensor, count: int
) -> Tables:
    """From the cells' `need`, their halves' mean `occupancy`, and the chains' mean `count`."""
    table = chart.species.count_table
    count = max(chart.species.count.minimum, min(count, len(table) - 3))
    least = min(1, max(_QUIET, _FREE * patches.block / patches.number))
    attention, odds = patches.attention(need.clamp(least, 1))
    return {
        "need": need,
        "attention": attention,
        "odds": odds * patches.quiet(occupancy),
        "usual": patches.totals(occupancy.view(-1, 2).sum(1)).round(),
        "log_mean": (table[count + 1] - table[count]).nan_to_num(0, 0, 0) + math.log(count + 1),
        "seen": need.new_zeros((2, patches.number)),
    }
