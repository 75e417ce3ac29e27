"""A Gaussian mixture with a noise component for outliers, as in Fraley & Raftery (1998)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta

from samsara_torch.families.mixtures.likelihood import ALL, GaussianMixture, Rows
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Edit, Population, Society

SHARE = "outlier_share"
"""The global parameter that is the noise component's weight."""
CLEAN = 9.0
"""Its prior is Beta(1, this): none is likeliest, and over 40% has a chance of 1%."""
_CHAINS = 16
"""That are asked which points are noise. Few points are in doubt, so few chains will do."""
_BIN = 10.0
"""The noise's bins grow by at most this factor, so that one huge value does not thin it out."""


class NoisyMixture(GaussianMixture):
    """Each point is noise with probability `outlier_share`, and otherwise from the Gaussians.

    The noise's columns are independent, and each is uniform within a few wide bins.

    Args:
        plain: The mixture without noise.
        suspects: Marks [n] on points that may be outliers. They shape the noise's density and set
            no scale. The posterior decides which points are noise, among all of them.
    """

    single_precision = False  # the square of a fill value overflows it

    def __init__(self, plain: GaussianMixture, suspects: np.ndarray) -> None:
        vars(self).update(vars(plain))
        points, steps = plain.data["points"].numpy(), (12 * plain.blur).sqrt().numpy()
        self.without_suspects = GaussianMixture(self.species, points[~suspects], steps=steps)
        self._centre_on(self.without_suspects.bulk)
        self.suspects = torch.from_numpy(suspects)
        self.own_globals = {SHARE: Beta(*torch.tensor([1.0, CLEAN], dtype=torch.float64))}
        self.bins = [_histogram(column, suspects) for column in points.T]
        logs = [
            np.log(mass / np.diff(edges))[np.digitize(column, edges[1:-1])]
            for column, (edges, mass) in zip(points.T, self.bins, strict=True)
        ]
        self.log_noise = torch.from_numpy(np.sum(logs, 0))  # [n]

    def terms(self, population: Population, society: Society, rows: Rows = ALL) -> Tensor:
        share = society.globals[SHARE][rows, None, None]
        clusters = self.weighted(population.values, population.alive).add_((-share).log1p())
        return torch.cat([clusters, share.log() + self.log_noise], 1)

    def chances(self, society: Society) -> Tensor:
        """The probability [n] that each point is noise, as the first few chains have it."""
        some = society.rows(slice(_CHAINS))
        return self.terms(some[self.species], some).softmax(1)[:, -1].mean(0)

    def _rest(self, population: Population, shares: Tensor) -> Tensor:
        # The caller divides by the others' weight, as a death does, and that spares the noise.
        rest = super()._rest(population, shares[:, :-1])
        return rest.addcmul_(population.weight_of_others()[..., None], shares[:, -1:])

    def _without_underflow(self, population: Population, rest: Tensor) -> Tensor:
        return rest.log().sum(2)  # the noise is a floor under every point

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        total = self._totals(new, needed(active), cache["total"])  # the share counts too
        return total - cache["total"], {"total": total, "stale": active}

    def simulate(self, society: Society, noise: bool) -> Tensor:
        points = super().simulate(society, noise)
        quantiles = torch.rand_like(points).cpu().numpy()
        wild = [
            np.interp(quantiles[..., i], np.r_[0, mass.cumsum()], edges)
            for i, (edges, mass) in enumerate(self.bins)
        ]
        chosen = torch.rand_like(points[..., :1]) < society.globals[SHARE][:, None, None]
        return torch.where(chosen, points.new_tensor(np.stack(wild, -1)), points)


def _histogram(column: np.ndarray, suspects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges [G + 1] that span `column` [n], and each bin's share [G] of the `suspects` [n]."""
    bulk = column[~suspects]
    middle, half = (bulk.max() + bulk.min()) / 2, np.ptp(bulk) / 2
    # A thin bin would fit its points as a cluster does, so one just past the bulk is not made.
    low, high = (
        np.geomspace(half, reach, 1 + math.ceil(math.log(reach / half, _BIN)))
        if reach > 2 * half
        else np.array([reach])
        for reach in (middle - column.min(), column.max() - middle)
    )
    edges = middle + np.r_[-low[::-1], high]
    counts = np.bincount(np.digitize(column[suspects], edges[1:-1]), minlength=len(edges) - 1)
    mass = counts + 1 / len(counts)  # so that no bin is impossible
    return edges, mass / mass.sum()
