"""Gaussian noise, as the linear map that turns it into m independent unit normals."""

import math
from collections.abc import Callable

import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.signals.model.series import Series
from samsara_torch.model.placement import Placeable


class Noise(Placeable):
    """Independent noise of standard deviation `sigma` per point, at the points that are `used`.

    For complex data, sigma squared is the mean of |noise| squared.
    """

    def __init__(self, series: Series, sigma: Tensor) -> None:
        data, used = series.values, series.used
        self.axis, self.shape, self.complex = series.x, tuple(data.shape), data.is_complex()
        widths = sigma.broadcast_to(data.shape)
        bad = used if widths.is_complex() else used & ~((widths > 0) & widths.isfinite())
        if bad.any():
            raise DataError(
                f"sigma must be positive and finite, and is {widths[bad][0].item()} at index "
                f"{bad.nonzero()[0].tolist()}. Correct or mask such points."
            )
        scale = torch.where(used, 1 / widths, 0)
        self._finish(torch.stack([scale, scale], -1) * math.sqrt(2) if self.complex else scale)
        self.precision = scale.square()

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex128 if self.complex else torch.float64

    def _finish(self, scale: Tensor) -> None:
        self.scale = scale.flatten()  # [m]; zero where a number is not used
        self.used = self.scale > 0
        self.log_norm = float((self.scale[self.used].log() - math.log(2 * math.pi) / 2).sum())

    def numbers(self, signal: Tensor) -> Tensor:
        """Signals [B, K, ...] as real numbers [B, K, m], not yet scaled."""
        if self.complex:
            signal = torch.view_as_real(signal.to(torch.complex128).resolve_conj())
        return signal.flatten(2)

    def whiten(self, signal: Tensor) -> Tensor:
        """[B, K, m] from signals that broadcast to [B, K, *shape]."""
        return (
            self.numbers(signal.expand(*signal.shape[:2], *self.shape)) * self.scale
        ).contiguous()

    def relative(self, variance: Tensor) -> Tensor:
        """What an added `variance` [B, K, ...] is in each whitened number, [B, K, m]."""
        ratio = (variance * self.precision).flatten(2)
        return ratio.repeat_interleave(self.scale.shape[0] // ratio.shape[2], 2) * self.used

    def colour(self, white: Tensor) -> Tensor:
        """Series [B, *shape] whose whitened form is `white` [B, m]; zero where unused."""
        real = torch.where(self.used, white / self.scale, 0)
        if self.complex:
            return torch.view_as_complex(real.reshape(-1, *self.shape, 2))
        return real.reshape(-1, *self.shape)

    def weigh(self, white: Tensor) -> Tensor:
        """The series [B, *shape] of `white` [B, m], times the inverse noise covariance."""
        return self.colour(white * self.scale.square())

    def low_rank(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """`whiten` as a scale [m] and then u - U' V u, with U and V [k, m]; None if it is not that.

        This holds only for the numbers that are `used`.
        """
        nothing = self.scale.new_zeros((0, len(self.scale)))
        return self.scale, nothing, nothing

    def sine_power(self, frequency: Tensor) -> Tensor:
        """Roughly the squared SNR of a sine of unit amplitude, at each `frequency`."""
        return torch.full_like(frequency, float(self.precision.sum()) / 2)


class MarginalNoise(Noise):
    """Independent noise on top of any mixture of k `basis` series [n, k], under a flat prior.

    Integrating the mixture out leaves the n - k numbers that it cannot reach. They are Theil's
    (1965) residuals: of all such sets, the closest to the plain residuals at n - k of the points.
    """

    def __init__(self, series: Series, sigma: Tensor, basis: Tensor) -> None:
        super().__init__(series, sigma)
        self.weight, size = self.scale, basis.shape[1]
        self.axes, self.triangle = torch.linalg.qr(basis * self.weight[:, None])
        spent = torch.from_numpy(
            scipy.linalg.qr(self.axes.T.numpy(), mode="r", pivoting=True)[1][:size]
        ).long()
        left, stretch, right = torch.linalg.svd(self.axes[spent])
        reflected = self.axes.index_add(0, spent, left @ right)
        self.probe = reflected @ (right.T / (1 + stretch)) @ right  # [n, k]
        level = self.log_norm + size * math.log(2 * math.pi) / 2
        self._finish(self.weight.index_fill(0, spent, 0))
        self.log_norm = level - float(self.triangle.diagonal().abs().log().sum())

    def numbers(self, signal: Tensor) -> Tensor:
        flat = signal.flatten(2)
        shares = flat @ (self.probe * self.weight[:, None])
        return flat - shares @ (self.axes / self.weight.where(self.used, 1)[:, None]).T

    def low_rank(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weight, self.axes.T, self.probe.T

    def colour(self, white: Tensor) -> Tensor:
        return torch.where(self.weight > 0, self._projected(white) / self.weight, 0)

    def weigh(self, white: Tensor) -> Tensor:
        return self._projected(white) * self.weight

    def _projected(self, white: Tensor) -> Tensor:
        """The residuals [B, n] of a least-squares fit, in sigmas, that give `white` [B, n]."""
        white = white * self.used
        return white - white @ self.axes @ self.probe.T

    def coefficients(self, series: Tensor, level: Tensor) -> Tensor:
        """A draw [B, k] of the mixture in `series` [B, n], for noise of `level` [B, 1] sigmas."""
        along = (series * self.weight) @ self.axes
        along = along + level * torch.randn_like(along)
        return torch.linalg.solve_triangular(self.triangle, along.T, upper=True).T


class SpectralNoise(Noise):
    """Stationary noise with a one-sided power spectral density, on real, evenly sampled data.

    The series is taken as periodic (Whittle's likelihood). An infinite density leaves a bin out.
    """

    def __init__(self, series: Series, spectrum: ArrayLike | Callable[[Tensor], ArrayLike]) -> None:
        data, step = series.values, series.step()
        self.shape, self.complex, n = tuple(data.shape), False, data.shape[-1]
        if not series.used.all():
            raise ConfigError(
                "Gaps correlate the frequencies, so a spectrum cannot go with a mask. Give sigma, "
                "or pass the unbroken stretches as channels of equal length."
            )
        if data.is_complex() or step is None:
            raise ConfigError(
                "A noise spectrum needs real data at evenly spaced x. Otherwise give sigma per "
                "point, which for data in the frequency domain is the spectrum's square root."
            )
        self.axis = torch.fft.rfftfreq(n, step, dtype=torch.float64)
        density = series.density(spectrum, self.axis)
        bins = (*self.shape[:-1], len(self.axis))
        if density.shape not in ((), bins[-1:], bins):
            raise ConfigError(
                f"The spectrum has shape {tuple(density.shape)}, and needs {bins}: one value for "
                "each frequency of numpy.fft.rfftfreq."
            )
        bad = torch.ones_like(density, dtype=torch.bool) if density.is_complex() else ~(density > 0)
        if bad.any():
            raise ConfigError(
                f"The spectrum must be positive, and is {density[bad][0].item()} at index "
                f"{torch.atleast_1d(bad).nonzero()[0].tolist()}. Use inf to leave a frequency out."
            )
        self.precision = (1 / density).broadcast_to(bins).clone()
        # Bins at zero and at the Nyquist frequency are real, and hold all their variance there.
        parts = torch.full((len(self.axis), 2), 4 * step, dtype=torch.float64)
        real = [0, -1] if n % 2 == 0 else [0]
        parts[real] = parts.new_tensor([2 * step, 0])
        self._finish((parts * self.precision[..., None]).sqrt())
        # The two parts of a complex bin are each 1/sqrt(2) of an orthonormal coordinate.
        paired = self.used.reshape(-1, 2)[:, 1].sum()
        self.log_norm -= float(paired) * math.log(2)
        self.step = step
        self.doubling = (parts[:, :1] / (2 * step)).expand(*bins, 2).flatten()

    def numbers(self, signal: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.rfft(signal, norm="ortho")).flatten(2)

    def low_rank(self) -> None:
        return None

    def colour(self, white: Tensor) -> Tensor:
        real = torch.where(self.used, white / self.scale, 0)
        bins = torch.view_as_complex(real.reshape(-1, *self.precision.shape, 2))
        return torch.fft.irfft(bins, self.shape[-1], norm="ortho")

    def weigh(self, white: Tensor) -> Tensor:
        return self.colour(white * self.scale.square() / self.doubling)

    def sine_power(self, frequency: Tensor) -> Tensor:
        duration = self.step * self.shape[-1]
        index = (frequency * duration).round().long().clamp(0, len(self.axis) - 1)
        return duration * self.precision.reshape(-1, len(self.axis)).sum(0)[index]
