"""Gaussian noise, as the linear map that turns it into m independent unit normals."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.model.likelihood import as_data
from samsara_torch.model.placement import Placeable


class Noise(Placeable):
    """Independent noise of standard deviation `sigma` per point, at the points that are `used`.

    For complex data, sigma squared is the mean of |noise| squared.
    """

    def __init__(self, x: Tensor, data: Tensor, sigma: ArrayLike, used: Tensor) -> None:
        self.axis, self.shape, self.complex = x, tuple(data.shape), data.is_complex()
        try:
            widths = torch.as_tensor(sigma, dtype=torch.float64).broadcast_to(data.shape)
        except (RuntimeError, TypeError, ValueError):
            raise ConfigError(
                f"sigma must be a number, an array that matches the data's shape {self.shape}, or "
                "a function of global parameters."
            ) from None
        if not ((widths[used] > 0) & widths[used].isfinite()).all():
            raise DataError("sigma must be positive and finite at every point that is not masked.")
        scale = torch.where(used, 1 / widths, 0)
        self._finish(torch.stack([scale, scale], -1) * math.sqrt(2) if self.complex else scale)
        self.precision = scale.square()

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

    def sine_power(self, frequency: Tensor) -> Tensor:
        """Roughly the squared SNR of a sine of unit amplitude, at each `frequency`."""
        return torch.full_like(frequency, float(self.precision.sum()) / 2)


class SpectralNoise(Noise):
    """Stationary noise with a one-sided power spectral density, on real, evenly sampled data.

    The series is taken as periodic (Whittle's likelihood). An infinite density leaves a bin out.
    """

    def __init__(
        self, x: Tensor, data: Tensor, spectrum: ArrayLike | Callable[[Tensor], ArrayLike]
    ) -> None:
        self.shape, self.complex, n = tuple(data.shape), False, data.shape[-1]
        steps = x.diff() if x.ndim == 1 and n > 1 else x.new_zeros(1)
        if (
            data.is_complex()
            or not (steps > 0).all()
            or steps.std(correction=0) > 1e-6 * steps.mean()
        ):
            raise ConfigError(
                "A noise spectrum needs real data at evenly spaced x. Otherwise give sigma per "
                "point, which for data in the frequency domain is the spectrum's square root."
            )
        step = float(steps.mean())
        self.axis = torch.fft.rfftfreq(n, step, dtype=torch.float64)
        given = spectrum(self.axis) if callable(spectrum) else spectrum
        density = torch.as_tensor(given, dtype=torch.float64)
        bins = (*self.shape[:-1], len(self.axis))
        if density.shape not in ((), bins[-1:], bins) or not (density > 0).all():
            raise ConfigError(
                f"The spectrum must be positive, with one value for each of the {len(self.axis)} "
                "frequencies of numpy.fft.rfftfreq. Use inf to leave a frequency out."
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


def masked_data(data: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """The data with zeros in the gaps, and where they are used."""
    if mask is None:
        values = as_data(data, "data")
        return values, torch.ones_like(values, dtype=torch.bool)
    used = np.asarray(mask)
    if (
        used.dtype != bool
        or used.shape not in (np.shape(data), np.shape(data)[-1:])
        or not used.any()
    ):
        raise ConfigError("mask must be booleans in the data's shape, true where a point is used.")
    values = as_data(np.where(used, data, 0), "data")
    return values, torch.from_numpy(used.copy()).broadcast_to(values.shape)
