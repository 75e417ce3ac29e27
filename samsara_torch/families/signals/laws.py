"""Noise that is not Gaussian. Shapes: B societies, m whitened numbers, one for each point.

A law gives the exact likelihood of the cached residual. Proposals and the search still see Gaussian
noise of about the same size, which can cost time but not accuracy.
"""

import math

import scipy
import torch
from scipy import special
from torch import Tensor

from samsara_torch.errors import DataError
from samsara_torch.families.signals.noise import Noise
from samsara_torch.families.signals.series import Series
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import Society

_NEAR, _STANDS_OUT = 9, 4
"""A point's variance is guessed from so many points, unless it is so many sigmas above them."""
_WHOLE = 1e-3
"""How far from a whole number a count may be, for the rounding of a file."""


class Law(Placeable):
    """For data `values` [m] that are `white` [m] once whitened. `number` is the law's own."""

    def __init__(self, noise: Noise, white: Tensor, values: Tensor, number: float) -> None:
        raise NotImplementedError

    def entries(self, society: Society) -> Cache:
        """What it adds to the cache."""
        return {}

    def log_density(self, residual: Tensor, variance: Tensor | None) -> Tensor:
        """Of each point, given the whitened `residual` [..., m] and its squared scale."""
        raise NotImplementedError

    def scores(self, residual: Tensor, scaled: Tensor) -> Tensor:
        """[B, m], about standard normal if the law holds. `scaled` is `residual` over its scale."""
        raise NotImplementedError

    def draw(self, signal: Tensor, scale: Tensor) -> Tensor:
        """Data [B, m] around `signal` [B, m]."""
        raise NotImplementedError


class StudentLaw(Law):
    """`number` is the degrees of freedom."""

    def __init__(self, noise: Noise, white: Tensor, values: Tensor, number: float) -> None:
        self.freedom = number
        level = math.lgamma((number + 1) / 2) - math.lgamma(number / 2)
        level -= math.log(number * math.pi) / 2
        self.level = torch.where(noise.used, noise.scale.log() + level, 0)

    def entries(self, society: Society) -> Cache:
        return {"freedom": society.new_zeros(1) + self.freedom}

    def log_density(self, residual: Tensor, variance: Tensor | None) -> Tensor:
        squares = residual.square() if variance is None else residual.square() / variance
        logs = self.level - (self.freedom + 1) / 2 * (squares / self.freedom).log1p()
        return logs if variance is None else logs - variance.log() / 2

    def scores(self, residual: Tensor, scaled: Tensor) -> Tensor:
        tail = scipy.stats.t.logsf(scaled.abs().cpu().numpy(), self.freedom)
        return -scaled.sign() * torch.from_numpy(special.ndtri_exp(tail)).to(scaled)

    def draw(self, signal: Tensor, scale: Tensor) -> Tensor:
        unit = torch.distributions.StudentT(signal.new_tensor(self.freedom))
        return signal + scale * unit.sample(signal.shape)


def discounted(precision: Tensor, cache: Cache) -> Tensor:
    """`precision` [B, m] as the weights with which least squares would maximise Student's law."""
    if "freedom" not in cache:
        return precision
    freedom = cache["freedom"]
    return precision * (freedom + 1) / (freedom + precision * cache["residual"].square())


class PoissonLaw(Law):
    """`number` is the value of one count."""

    def __init__(self, noise: Noise, white: Tensor, values: Tensor, number: float) -> None:
        counts = torch.where(noise.used, values / number, 0)
        wrong = (counts < 0) | ((counts - counts.round()).abs() > _WHOLE)
        if wrong.any():
            raise DataError(
                f"Poisson's noise needs counts, and the data hold {float(values[wrong][0]):.9g}. "
                "Give the raw counts, with no background taken off, or use Gaussian noise."
            )
        self.unit, self.counts = number, counts.round()
        # The expected count is `origin` less `step` times the residual.
        self.origin, self.step = counts, torch.where(noise.used, 1 / (noise.scale * number), 0)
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

    def log_density(self, residual: Tensor, variance: Tensor | None) -> Tensor:
        expected = self._expected(residual)
        logs = torch.xlogy(self.counts, expected.clamp(min=0)) - expected + self.level
        return logs.masked_fill(expected < 0, -math.inf)

    def scores(self, residual: Tensor, scaled: Tensor) -> Tensor:
        # A point drawn within each count's share of the probability is uniform, however few.
        counts, expected = self.counts.cpu().numpy(), self._expected(residual).cpu().numpy()
        share = torch.rand_like(residual).cpu().numpy()
        law = scipy.stats.poisson(expected)
        tail = law.sf(counts) + share * law.pmf(counts)
        normal = torch.from_numpy(-special.ndtri(tail.clip(1e-300, 1 - 1e-16))).to(residual)
        return normal * (self.step > 0)

    def draw(self, signal: Tensor, scale: Tensor) -> Tensor:
        return self.unit * torch.poisson(signal.clamp(min=0) / self.unit)
