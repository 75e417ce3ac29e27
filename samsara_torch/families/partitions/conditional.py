"""The Gaussian that some of the cells' values follow, given the boundaries and the other values.

It is exact for normal priors. Any other prior is replaced by a normal one of the same centre and
width, and the moves that use it make up the difference in their accept step.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from samsara_torch.proposals.base import log_normal


def residual_after(system: Tensor, step: Tensor) -> Tensor:
    """The residual [B, m] once the values of a `Conditional`'s `system` have taken a `step`."""
    return (torch.nn.functional.pad(-step, (0, 1), value=1)[:, None] @ system)[:, 0]


@dataclass
class Conditional:
    """Over n values. Those that are not `used`, in empty slots, have the score zero."""

    root: Tensor  # [B, n, n] lower Cholesky factor of the precision of (value - centre) / width
    shift: Tensor  # [B, n] the transposed root times their mean
    centre: Tensor  # [B, n] of the prior
    width: Tensor  # [B, n]
    used: Tensor  # [B, n]
    log_norm: Tensor  # [B] of the density; NaN where rounding has spoilt the factor

    @classmethod
    def of(
        cls,
        system: Tensor,
        values: Tensor,
        moments: tuple[Tensor, Tensor],
        used: Tensor,
    ) -> "Conditional":
        """`system` [B, n + 1, m] holds the data of one unit of each value, and then the residual.

        That is the residual of `values` [B, n]. All of it is in units of the noise.
        """
        centre, width = moments
        products = (system[:, :-1] @ system.mT) * width[..., None]
        gram = products[..., :-1]
        pull = torch.baddbmm(products[..., -1:], gram, (values - centre)[..., None])
        matrix = gram * width[:, None]
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        root, failed = torch.linalg.cholesky_ex(matrix)
        shift = solve_triangular(root, pull, upper=False)[..., 0]
        logs = (root.diagonal(dim1=1, dim2=2) / (width * (2 * torch.pi) ** 0.5)).log()
        log_norm = torch.where(used, logs, 0).sum(1).masked_fill(failed > 0, torch.nan)
        return cls(root, shift, centre, width, used, log_norm)

    def halves(self) -> tuple["Conditional", "Conditional"]:
        """The even rows, and the odd."""
        even, odd = (Conditional(*(x[i::2] for x in vars(self).values())) for i in range(2))
        return even, odd

    def scores(self, values: Tensor) -> Tensor:
        """`values` [B, n] as independent unit normals, each given the values after it."""
        standard = torch.where(self.used, (values - self.centre) / self.width, 0)
        return (standard[:, None] @ self.root)[:, 0] - self.shift

    def values(self, scores: Tensor) -> Tensor:
        standard = solve_triangular(self.root.mT, (scores + self.shift)[..., None], upper=True)
        return torch.addcmul(self.centre, self.width, standard[..., 0])

    def log_prob(self, scores: Tensor) -> Tensor:
        """The log density [B] of the values that have these `scores` [B, n]."""
        return self.log_norm - (scores * self.used).square().sum(1) / 2

    def log_prior(self, values: Tensor) -> Tensor:
        """The log density [B] of `values` [B, n] under the normal priors."""
        return torch.where(self.used, log_normal(values - self.centre, self.width), 0).sum(1)
