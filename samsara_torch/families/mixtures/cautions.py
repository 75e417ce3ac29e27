"""Components that come from how the data were recorded, and not from clusters in them."""

import numpy as np
import torch
from torch import Tensor

from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.noise import NoisyMixture
from samsara_torch.families.mixtures.points import listed, outliers
from samsara_torch.model.society import Population, Society
from samsara_torch.model.species import Species

_CHAINS = 8
"""Chains that are inspected for ties. A caution needs half of them to show one."""
_TIES = 5
"""The fewest equal values that a component must hold to count as sitting on a tie."""
_SPIKE = 0.9
"""The least share of the component's points that those values must be."""
_DIGITS = 6
"""Of an outlier's value: enough to find it in the file."""
_WIDE = 3.0
"""A prior on the means this many times as wide as the bulk may have been scaled by outliers."""


def scaled_by_outliers(likelihood: GaussianMixture, species: Species) -> list[str]:
    """For a prior that cannot say for itself whether the data scaled it."""
    if species.prior.cautions:
        return []
    columns = likelihood.data["points"].T.cpu().numpy()
    return [
        f"The data have outliers in {label}: {found[0]}. If the prior of {species.name} is scaled "
        "by the data, they have widened it, and clusters may merge. Remove or mask them if they "
        "stand for missing values, or scale the prior by the rest."
        for label, column, spread in zip(
            likelihood.labels, columns, species.spread.tolist(), strict=False
        )
        if (found := outliers(column)) and spread > _WIDE * found[1]
    ]


def held_by_noise(likelihood: NoisyMixture, society: Society) -> list[str]:
    """The points that are more likely outliers than members of any cluster."""
    chance = likelihood.chances(society)
    points = likelihood.data["points"][chance > 0.5].cpu()
    if not len(points):
        return []
    bulk = likelihood.bulk.cpu()
    axes = ((points - bulk.mean(0)) / bulk.std(0)).abs().argmax(1)
    where = "; ".join(
        f"{likelihood.labels[i]} = {listed(points[axes == i, i].numpy(), _DIGITS)}"
        for i in axes.unique().tolist()
    )
    return [
        f"{len(points)} of {len(chance)} points are probably outliers, which belong to no "
        f"component of {likelihood.species}. By their most extreme column they are {where}."
    ]


def made_by_ties(likelihood: GaussianMixture, population: Population) -> list[str]:
    """A caution for each column in which components have shrunk onto repeated values."""
    found = []
    for label, column in zip(likelihood.labels, likelihood.data["points"].T.cpu(), strict=False):
        distinct, index, times = column.unique(return_inverse=True, return_counts=True)
        if len(distinct) < 2 or times.max() < _TIES:
            continue
        chains = range(min(_CHAINS, len(population.alive)))
        spikes = [_spikes(likelihood, population, chain, index) for chain in chains]
        if 2 * sum(len(each) > 0 for each in spikes) >= len(spikes):
            tied = column[torch.isin(index, torch.cat(spikes))]
            found.append(
                f"Components of {likelihood.species} sit on tied values of {label}: "
                f"{listed(tied.numpy())}. Its {len(column)} values have {len(distinct)} distinct "
                f"ones, at least {np.diff(distinct.numpy()).min():.3g} apart, so the count may "
                "reflect rounding and not clusters. Add uniform noise as wide as the rounding, "
                "or mask a value that stands for missing data."
            )
    return found


def _spikes(
    likelihood: GaussianMixture, population: Population, chain: int, index: Tensor
) -> Tensor:
    """The distinct values, numbered as in `index` [n], that a component of `chain` sits on."""
    rows = slice(chain, chain + 1)
    shares = likelihood.weighted(population.values[rows], population.alive[rows])[0].softmax(0)
    held = torch.zeros(len(shares), int(index.max()) + 1, dtype=torch.float64)
    most, which = held.index_add_(1, index, shares.cpu().double()).max(1)
    return which[(most >= _TIES) & (most >= _SPIKE * held.sum(1))]
