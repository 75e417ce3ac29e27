"""The coordinates in which proposals are Gaussian: logs of positive parameters, wrapped angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from samsara_torch.model.placement import Placeable


class Coordinates(Placeable):
    """Maps parameters theta [..., P] to coordinates u [..., P] and back.

    `cell` [P] is the width over which a discrete column keeps its value, and 0 for a real one.
    """

    def __init__(
        self,
        bounds: Sequence[tuple[float, float]],
        periodic: Sequence[bool],
        cells: Sequence[int] = (),
    ) -> None:
        cells = cells or [0] * len(bounds)
        logarithmic = [
            low >= 0 and high == math.inf and not cell
            for (low, high), cell in zip(bounds, cells, strict=True)
        ]
        self.any_discrete, self.cell = any(cells), torch.tensor(cells, dtype=torch.float64)
        self.continuous = self.cell == 0
        self.any_log, self.any_periodic = any(logarithmic), any(periodic)
        self.logarithmic = torch.tensor(logarithmic)
        self.periodic = torch.tensor(periodic)
        self.low, self.high = torch.tensor(bounds, dtype=torch.float64).T.contiguous()
        self.period = torch.where(self.periodic, self.high - self.low, math.inf)

    def forward(self, theta: Tensor) -> Tensor:
        return torch.where(self.logarithmic, theta.log(), theta) if self.any_log else theta

    def inverse(self, u: Tensor) -> Tensor:
        return self.wrap(torch.where(self.logarithmic, u.exp(), u) if self.any_log else u)

    def log_jacobian(self, u: Tensor) -> Tensor:
        """log |d theta / d u|, [...]."""
        return (u * self.logarithmic).sum(-1) if self.any_log else torch.zeros_like(u[..., 0])

    def wrap(self, x: Tensor) -> Tensor:
        if not self.any_periodic:
            return x
        return torch.where(self.periodic, self.low + (x - self.low) % self.period, x)

    def shortest(self, step: Tensor) -> Tensor:
        """The difference `step` [..., P], taken the short way round."""
        if not self.any_periodic:
            return step
        return torch.where(self.periodic, step - self.period * (step / self.period).round(), step)

    def centred(self, theta: Tensor) -> Tensor:
        """`theta` [..., P] with each discrete column in the middle of its cell."""
        if not self.any_discrete:
            return theta
        edge = self.low.nan_to_num(neginf=-0.5)
        index = ((theta - edge) / self.cell).floor().minimum((self.high - edge) / self.cell - 1)
        return theta.where(self.continuous, edge + (index + 0.5) * self.cell)

    def holding(self, step: Tensor) -> Tensor:
        """`step` [..., P] without its discrete columns, whose change would spoil a fine step."""
        return step * self.continuous if self.any_discrete else step

    def direct(self, step: Tensor) -> Tensor:
        """`step`, with NaN where it goes more than half-way round.

        A NaN candidate has zero prior and is rejected. That leaves one way to reach each point,
        so a plain Gaussian density of `shortest` is exact and needs no sum over windings.
        """
        if not self.any_periodic:
            return step
        return torch.where(step.abs() <= self.period / 2, step, math.nan)


@dataclass(frozen=True)
class Warp:
    """A monotone function q of one parameter: `scale` times its `kind`."""

    kind: Literal["same", "reciprocal", "exp", "log"] = "same"
    rate: float = 1.0  # in the exponent
    scale: float = 1.0

    @staticmethod
    def named(parameter: str) -> "Warp":
        """The quantity that a parameter stands for, if "log_" marks a natural logarithm."""
        return Warp("exp" if parameter.startswith("log_") else "same")

    def forward(self, theta: Tensor) -> Tensor:
        if self.kind == "exp":
            theta = (self.rate * theta).exp()
        elif self.kind != "same":
            theta = getattr(theta, self.kind)()
        return theta if self.scale == 1 else self.scale * theta

    def inverse(self, q: Tensor) -> Tensor:
        q = q if self.scale == 1 else q / self.scale
        if self.kind == "exp":
            return q.log() / self.rate
        return q if self.kind == "same" else q.exp() if self.kind == "log" else q.reciprocal()

    def log_stretch(self, theta: Tensor) -> Tensor:
        """log |d theta / d q|."""
        if self.kind == "exp":
            return -self.rate * theta - math.log(abs(self.rate * self.scale))
        if self.kind == "same":
            return torch.full_like(theta, -math.log(abs(self.scale)))
        return (1 if self.kind == "log" else 2) * theta.abs().log() - math.log(abs(self.scale))


GAINS = (
    Warp(),
    Warp("exp"),
    Warp("exp", math.log(10)),
    Warp("reciprocal"),  # a distance
    Warp("exp", -0.4 * math.log(10)),  # a magnitude
)
"""The usual ways in which a parameter sets an amplitude."""
