"""Green's (1995) step-function rate for the coal-mining disasters listed by Jarrett (1979).

A change point holds its position and the rate that follows it; the first rate is a global.
"""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Exponential

from samsara_torch import Curve, FunctionLikelihood, Model, PoissonCount, Society, Species, Table
from samsara_torch.errors import DataError
from samsara_torch.models import datasets, measurements


def steps(society: Society, window: float) -> tuple[Tensor, Tensor]:
    """Edges [B, S + 2] and rates [B, S + 1] of the steps. Empty slots make empty last steps."""
    change = society["change"]
    positions, order = torch.where(change.alive, change["position"], window).sort(1)
    start = torch.zeros_like(positions[:, :1])
    rates = torch.cat([society.globals["first_rate"][:, None], change["rate"].gather(1, order)], 1)
    return torch.cat([start, positions, start + window], 1), rates


def build(window: float = 40907, data: Table | None = None) -> Model:
    notes: list[str] = []
    if data is None:
        days = np.round((datasets.column("boot", "coal", "date") - 1851) * 365.25)
    else:
        data, notes = measurements.complete(data, data.names)
        days = data.single()
    if days.min() < 0 or days.max() > window:
        raise DataError(
            f"Event times must lie between 0 and model.window={window}; these run from "
            f"{days.min():.15g} to {days.max():.15g}."
        )

    def log_likelihood(society: Society, days: Tensor) -> Tensor:
        edges, rates = steps(society, window)
        before = torch.where(edges < window, torch.searchsorted(days, edges), days.shape[0])
        return (before.diff(dim=1) * rates.log() - edges.diff(dim=1) * rates).sum(1)

    def spacing(society: Society) -> Tensor:
        """From k uniform positions to the even order statistics of 2k + 1."""
        gaps, k = steps(society, window)[0].diff(dim=1) / window, society["change"].count
        real = torch.arange(gaps.shape[1], device=gaps.device) <= k[:, None]
        k = k.to(gaps.dtype)
        return (
            torch.where(real, gaps.log(), 0).sum(1) + torch.lgamma(2 * k + 2) - torch.lgamma(k + 1)
        )

    grid = torch.linspace(0, window, 500, dtype=torch.float64)

    def rate_curve(society: Society) -> Tensor:
        edges, rates = steps(society, window)
        return rates.gather(1, (edges[:, None, 1:-1] < grid[:, None]).sum(2))

    rate = Exponential(torch.tensor(200.0, dtype=torch.float64))
    return Model(
        Species("change", {"position": (0, window), "rate": rate}, PoissonCount(3, 1, 6)),
        FunctionLikelihood(log_likelihood, days=np.sort(days)),
        globals={"first_rate": rate},
        log_prior=spacing,
        about={"notes": notes or None},
        curves={
            "rate": Curve(grid, rate_curve, days, histogram=True, scale=len(days), label="day")
        },
    )
