"""The Normal-Inverse-Wishart prior on a Gaussian component's mean and covariance."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.mixtures.points import as_points, outliers
from samsara_torch.inputs.arrays import product, read
from samsara_torch.model.arithmetic import cholesky, half_log_det, solve_lower
from samsara_torch.model.placement import Placeable
from samsara_torch.model.priors import Prior
from samsara_torch.model.society import Society


class GaussianLayout(Placeable):
    """How a mean [M] and covariance [M, M] sit in a parameter vector: mean, then lower triangle."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.rows, self.columns = torch.tril_indices(dimension, dimension)
        self.pairs = list(zip(self.rows.tolist(), self.columns.tolist(), strict=True))
        axes = range(dimension)
        self.entries = torch.tensor(
            [dimension + math.comb(max(i, j) + 1, 2) + min(i, j) for i in axes for j in axes]
        )
        names = [f"mean_{i}" for i in axes] + [f"covariance_{i}_{j}" for i, j in self.pairs]
        self.names = ("mean", "variance") if dimension == 1 else tuple(names)

    def unpack(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        m = self.dimension
        if m == 1:
            return theta[..., :1], theta[..., 1:, None]
        return theta[..., :m], theta.index_select(-1, self.entries).unflatten(-1, (m, m))

    def pack(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return torch.cat([mean, covariance[..., self.rows, self.columns]], -1)


class NormalInverseWishart(Prior):
    """covariance ~ InverseWishart(`scale`, `nu`) and mean ~ Normal(`mean`, covariance / `kappa`).

    The parameters are `mean, variance` in one dimension, and `mean_i, covariance_i_j` (i >= j)
    in more.

    Args:
        mean: Where the components' means are centred, [M] or a number.
        kappa: How many points that centre is worth, above 0.
        scale: A positive definite matrix [M, M], or a number in one dimension.
        nu: The degrees of freedom, above M - 1.
    """

    def __init__(self, mean: ArrayLike, kappa: float, scale: ArrayLike, nu: float) -> None:
        centre = read(mean, "mean")
        self.mean, self.unit = centre.tensor("mean").reshape(-1), centre.unit
        m = len(self.mean)
        squares = read(scale, "scale").to(product((self.unit, 2)), "scale", "mean's unit squared")
        self.scale = torch.atleast_2d(squares.tensor("scale"))
        if self.scale.shape != (m, m) or not half_log_det(cholesky(self.scale)).isfinite():
            raise ConfigError(
                f"scale must be a positive definite matrix of shape {(m, m)}, for a mean of {m} "
                f"number(s); it has shape {tuple(self.scale.shape)}."
            )
        if not (0 < kappa < math.inf and m - 1 < nu < math.inf):
            raise ConfigError(f"This prior needs kappa > 0 and nu > {m - 1}, not {kappa} and {nu}.")
        self.kappa, self.nu = float(kappa), float(nu)
        self.layout = GaussianLayout(m)
        self.names = self.layout.names
        real = (-math.inf, math.inf)
        self.bounds = [real] * m + [(0, math.inf) if i == j else real for i, j in self.layout.pairs]
        self.factor = cholesky(self.scale)
        self.log_norm = float(
            nu * half_log_det(self.factor)
            - nu * m / 2 * math.log(2)
            - torch.special.multigammaln(torch.tensor(nu / 2, dtype=torch.float64), m)
            + m / 2 * math.log(kappa / (2 * math.pi))
        )

    @classmethod
    def from_data(
        cls, data: ArrayLike, kappa: float = 0.2, nu: float | None = None
    ) -> "NormalInverseWishart":
        """The paper's choice: the data's mean, scale = kappa^2 Cov(data), and nu = M + 2.

        Args:
            data: The points, [n] or [n, M], with n above M.
            kappa: As for the class. It also sets the scale.
            nu: The degrees of freedom; M + 2 by default.

        Returns:
            The prior.
        """
        points, unit = as_points(data)
        n, m = points.shape
        remedy = "or give NormalInverseWishart a mean and scale of your own."
        if n <= m:
            raise DataError(
                f"The prior is scaled by the data's covariance, which takes at least {m + 1} "
                f"points in {m} dimension(s); got {n}. Add data, {remedy}"
            )
        constant = (points == points[0]).all(0).nonzero().flatten().tolist()
        if constant:
            raise DataError(
                f"Column {constant[0]} (counting from 0) is constant, so it cannot scale the "
                f"prior. Leave it out with data.columns, {remedy}"
            )
        if torch.linalg.eigvalsh(torch.atleast_2d(points.T.corrcoef()))[0] < 1e-10:
            raise DataError(
                "One column is a linear function of the others, so the data's covariance is "
                f"singular. Leave it out with data.columns, {remedy}"
            )
        scale = kappa**2 * points.T.cov()
        prior = cls(points.mean(0), kappa, scale, m + 2 if nu is None else nu)
        prior.unit = unit
        prior.cautions = [
            f"Outliers set the scale of the mixture's prior in column {i} (counting from 0): "
            f"{found[0]}. Clusters may then merge. Remove or mask them if they stand for missing "
            f"values, {remedy}"
            for i, column in enumerate(points.T.numpy())
            if (found := outliers(column))
        ]
        return prior

    def draw(self, mean: Tensor, kappa: Tensor, scale: Tensor, nu: Tensor) -> Tensor:
        """Draws [..., P] given `mean` [..., M], `kappa`, `nu` [...] and `scale` [..., M, M]."""
        axes = torch.arange(self.layout.dimension, device=mean.device)
        chi = (2 * torch._standard_gamma((nu[..., None] - axes) / 2)).sqrt()
        bartlett = torch.diag_embed(chi) + torch.randn_like(scale).tril(-1)
        root = solve_lower(bartlett, cholesky(scale).mT).mT
        offset = (root * torch.randn_like(mean)[..., None, :]).sum(-1) * kappa.rsqrt()[..., None]
        covariance = (root[..., :, None, :] * root[..., None, :, :]).sum(-1)
        return self.layout.pack(mean + offset, covariance)

    def sample(self, society: Society) -> Tensor:
        zeros, m = society.new_zeros(), self.layout.dimension
        mean = self.mean + society.new_zeros(m)
        scale = self.scale + society.new_zeros(m, m)
        return self.draw(mean, zeros + self.kappa, scale, zeros + self.nu)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        if self.layout.dimension == 1:  # the same formula, in a third of the operations
            mean, variance = theta.unbind(-1)
            squares = torch.add(self.scale[0], (mean - self.mean).square(), alpha=self.kappa)
            total = self.log_norm - ((self.nu + 3) * variance.log() + squares / variance) / 2
            return total.nan_to_num(-math.inf, -math.inf, -math.inf)
        mean, covariance = self.layout.unpack(theta)
        factor = cholesky(covariance)
        offset = math.sqrt(self.kappa) * (mean - self.mean)[..., None]
        squares = solve_lower(factor, torch.cat([self.factor.expand_as(factor), offset], -1))
        power = self.nu + self.layout.dimension + 2
        total = self.log_norm - power * half_log_det(factor) - squares.square().sum((-2, -1)) / 2
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)
