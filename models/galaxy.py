"""Richardson & Green's (1997) hierarchical mixture, on the galaxy velocities of Roeder (1990)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma, InverseGamma, Normal

from samsara_torch import FlatCount, GaussianMixture, MixtureSpecies, Model, Society, Table
from samsara_torch.errors import DataError
from samsara_torch.models import datasets, measurements
from samsara_torch.moves import Kernel


def velocities() -> np.ndarray:
    """In 1000 km/s. R's copy has 26690 where Richardson & Green used 26960."""
    values = datasets.column("MASS", "galaxies", "dat")
    return np.where(values == 26690, 26960, values) / 1000


class Gibbs(Kernel):
    """Allocations, weights, means and variances in turn, each from its full conditional."""

    moves_weights = True
    species: MixtureSpecies

    def setup(self) -> None:
        self.require(
            "beta" in getattr(self.model.species.get("globals"), "names", ()),
            "it is for +experiment=galaxy",
        )
        self.points = self.model.likelihood.data["points"][:, 0]
        self.centre = (self.points.max() + self.points.min()) / 2
        self.kappa = (self.points.max() - self.points.min()) ** -2

    def update(self, society: Society) -> Tensor:
        mix, x = society["mix"], self.points
        mean, variance = mix["mean"][..., None], mix["variance"][..., None]
        level = torch.where(
            mix.alive[..., None], mix["weight"][..., None].log() - variance.log() / 2, -torch.inf
        )
        below = (level - (x - mean).square() / (2 * variance)).softmax(1).cumsum(1)
        beyond = (below > torch.rand_like(below[:, :1]) * below[:, -1:]).to(x.dtype)
        member = beyond.diff(dim=1, prepend=torch.zeros_like(beyond[:, :1]))  # [C, S, n]
        number = member.sum(2)
        precision = number / mix["variance"] + self.kappa
        mean = (member @ x / mix["variance"] + self.kappa * self.centre) / precision
        mean = mean + torch.randn_like(mean) * precision.rsqrt()
        scatter = (member * (x - mean[..., None]).square()).sum(2)
        variance = InverseGamma(
            2 + number / 2, society.globals["beta"][:, None] + scatter / 2
        ).sample()
        return torch.stack([self.species.draw_weights(mix.alive, number), mean, variance], 2)


def build(data: Table | None = None) -> Model:
    data, notes = (None, []) if data is None else measurements.complete(data, data.names)
    points, label = (
        (velocities(), "velocity (1000 km/s)") if data is None else (data.single(), data.names[0])
    )
    low, high = torch.tensor([points.min(), points.max()])
    if low == high:
        raise DataError(
            "The priors are scaled by the data's range, so it takes two distinct values."
        )
    parameters: dict[str, Any] = {
        "mean": Normal((low + high) / 2, high - low),
        "variance": lambda beta: InverseGamma(torch.full_like(beta, 2.0), beta),
    }
    return Model(
        MixtureSpecies("mix", parameters, FlatCount(1, 30)),
        GaussianMixture("mix", points, (label,)),
        globals={"beta": Gamma(0.2, 10 / (high - low) ** 2)},
        about={"notes": notes or None},
    )
