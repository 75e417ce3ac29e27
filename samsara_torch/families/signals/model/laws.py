"""Student's and Poisson's noise. Shapes: R rows, m whitened numbers, one per point."""

import math

import scipy
import torch
from scipy import special
from torch import Tensor

from samsara_torch.errors import DataError
from samsara_torch.families.signals.model.noise import Noise
from samsara_torch.families.signals.model.series import Series
from samsara_torch.noise.law import Law, Parameters

_NEAR = 9
"""The variance of a count is guessed from the mean of this many points about it."""
_STANDS_OUT = 4
"""A count that is this many sigmas above that mean is its own guess."""
_WHOLE = 1e-3
"""How far from a whole number a count may be, for the rounding of a file."""


class StudentLaw(Law):
    label = "independent, with the long tails of Student's t"

    def __init__(self, freedom: float, noise: Noise, values: Tensor) -> None:
        self.freedom = freedom
        level = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
        level -= math.log(freedom * math.pi) / 2
        self.level = torch.where(noise.used, noise.scale.log() + level, 0)

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        squares = residual.square() if variance is None else residual.square() / variance
        logs = self.level - (self.freedom + 1) / 2 * (squares / self.freedom).log1p()
        return logs if variance is None else logs - variance.log() / 2

    def outliers(self, scaled: Tensor) -> Tensor:
        return (self.freedom + 1) / (self.freedom + scaled.square())

    def scores(self, residual: Tensor, scaled: Tensor, parameters: Parameters) -> Tensor:
        tail = scipy.stats.t.logsf(scaled.abs().cpu().numpy(), self.freedom)
        return -scaled.sign() * torch.from_numpy(special.ndtri_exp(tail)).to(scaled)

    def draw(self, signal: Tensor, scale: Tensor, parameters: Parameters) -> Tensor:
        unit = torch.distributions.StudentT(signal.new_tensor(self.freedom))
        return signal + scale * unit.sample(signal.shape)


class PoissonLaw(Law):
    """Of the data `values` [m], to which one count adds `unit`."""

    label = "that of independent counts"

    def __init__(self, unit: float, noise: Noise, values: Tensor) -> None:
        counts = torch.where(noise.used, values / unit, 0)
        wrong = (counts < 0) | ((counts - counts.round()).abs() > _WHOLE)
        if wrong.any():
            raise DataError(
                f"Poisson's noise needs counts, and the data hold {float(values[wrong][0]):.9g}. "
                "Give the raw counts, with no background taken off, or use Gaussian noise."
            )
        self.unit, self.counts = unit, counts.round()
        # The expected count is `origin` less `step` times the residual.
        self.origin, self.step = counts, torch.where(noise.used, 1 / (noise.scale * unit), 0)
        self.level = -(self.counts + 1).lgamma()

    @staticmethod
    def guide(series: Series, unit: float) -> Tensor:
        """The sigma [m] of Gaussian noise like that of the counts."""
        order = series.x.argsort()
        counts = (series.values / unit).clamp(min=0)[order]
        near = torch.nn.functional.avg_pool1d(
            counts[None], _NEAR, 1, _NEAR // 2, count_include_pad=False
        )[0]
        guess = counts.where(counts > near + _STANDS_OUT * (near + 1).sqrt(), near).clamp(min=0.5)
        return unit * guess.sqrt()[order.argsort()]

    def _expected(self, residual: Tensor) -> Tensor:
        return torch.addcmul(self.origin, self.step, residual, value=-1)

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        expected = self._expected(residual)
        logs = torch.xlogy(self.counts, expected.clamp(min=0)) - expected + self.level
        return logs.masked_fill(expected < 0, -math.inf)

    def scores(self, residual: Tensor, scaled: Tensor, parameters: Parameters) -> Tensor:
        # A point drawn within each count's share of the probability is uniform, however few.
        counts, expected = self.counts.cpu().numpy(), self._expected(residual).cpu().numpy()
        share = torch.rand_like(residual).cpu().numpy()
        law = scipy.stats.poisson(expected)
        tail = law.sf(counts) + share * law.pmf(counts)
        normal = torch.from_numpy(-special.ndtri(tail.clip(1e-300, 1 - 1e-16))).to(residual)
        return normal * (self.step > 0)

    def draw(self, signal: Tensor, scale: Tensor, parameters: Parameters) -> Tensor:
        return self.unit * torch.poisson(signal.clamp(min=0) / self.unit)
