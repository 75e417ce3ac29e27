"""Splits of a Gaussian component that keep the pair's mean and covariance."""

import torch
from torch import Tensor

from samsara_torch.families.mixtures.wishart import GaussianLayout
from samsara_torch.model.arithmetic import product
from samsara_torch.model.chart import Chart, Splitting
from samsara_torch.model.species import Species

_SCALES = (0.4, 1.0)
"""Factors on the offsets below: one for halves that overlap, and one for halves that separate."""
_MEAN_OFFSET = 1.3
"""The spread of the offset between the halves' means, in the component's standard deviations."""
_COVARIANCE_OFFSET = 0.6
"""The same for their covariances. Wider offsets mostly leave one that is not positive definite."""


class GaussianChart(Chart):
    def __init__(self, species: Species, layout: GaussianLayout) -> None:
        super().__init__(species)
        self.layout = layout

    def splitting(self) -> Splitting:
        return GaussianSplitting(self, self.layout)


class GaussianSplitting(Splitting):
    """Offsets in the parameters themselves, as wide as the component that splits."""

    def __init__(self, chart: Chart, layout: GaussianLayout) -> None:
        super().__init__(chart, _SCALES)
        self.layout = layout

    def forward(self, theta: Tensor) -> Tensor:
        return theta

    def inverse(self, u: Tensor) -> Tensor:
        return u

    def log_stretch(self, theta: Tensor) -> Tensor:
        return torch.zeros_like(theta)

    def widths(self, centre: Tensor) -> Tensor:
        sigma = self.layout.unpack(centre)[1].diagonal(dim1=1, dim2=2).sqrt()
        widths = self.layout.pack(
            _MEAN_OFFSET * sigma, _COVARIANCE_OFFSET * sigma[:, :, None] * sigma[:, None]
        )
        return self.scales[:, None] * widths[:, None]

    def between(self, offset: Tensor, shares: Tensor) -> Tensor:
        apart = self.layout.unpack(offset)[0]
        return product(shares)[:, None] * self.layout.pack(
            0 * apart, apart[:, :, None] * apart[:, None]
        )
