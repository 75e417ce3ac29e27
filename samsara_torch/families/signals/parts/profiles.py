"""Ready-made templates: lines, oscillations, decays and orbits."""

import math

import numpy as np
import torch
from torch import Tensor

from samsara_torch.families.signals.model.templates import Template

_TURN = 2 * math.pi
_GAUSS = 4 * math.log(2)
_BEND = 0.5
"""Within this many widths of its top, a skewed line is still nearly symmetric. It then follows a
Gaussian with an exponential tail of up to four standard deviations to 1.5%."""
_TERMS = 24
"""Of Weideman's (1994) series for the Faddeeva function, which is then good to 1e-9."""


def _gauss(u: Tensor) -> Tensor:
    # Beyond the clamp the result is zero anyway, and exponentials that underflow are slow.
    return (-_GAUSS * u.square()).clamp(min=-300).exp()


def _lorentz(u: Tensor) -> Tensor:
    return 1 / (1 + 4 * u.square())


def gaussian() -> Template:
    """A Gaussian line of `height`, `center` and `width`, the full width at half maximum.

    Returns:
        A template for `SignalLikelihood`.
    """

    def line(x: Tensor, height: Tensor, center: Tensor, width: Tensor) -> Tensor:
        return height * _gauss((x - center) / width)

    return Template(line, amplitude="height")


def lorentzian() -> Template:
    """A Lorentzian line of `height`, `center` and `width`, the full width at half maximum.

    Returns:
        A template for `SignalLikelihood`.
    """

    def line(x: Tensor, height: Tensor, center: Tensor, width: Tensor) -> Tensor:
        return height * _lorentz((x - center) / width)

    return Template(line, amplitude="height")


def pseudo_voigt() -> Template:
    """A Gaussian and a Lorentzian of one `center` and `width`, which add up to `height`.

    `fraction`, from 0 to 1, is the Lorentzian's share of the height.

    Returns:
        A template for `SignalLikelihood`.
    """

    def line(x: Tensor, height: Tensor, center: Tensor, width: Tensor, fraction: Tensor) -> Tensor:
        u = (x - center) / width
        return height * (1 - fraction) * _gauss(u) + height * fraction * _lorentz(u)

    return Template(line, amplitude="height")


def skewed_line() -> Template:
    """A `pseudo_voigt` whose flanks differ, for lines of an unknown shape.

    It is highest at `center`, and `width` is its full width at half height. Far out, the right
    flank is stretched by 1 + `asymmetry` and the left by 1 - `asymmetry`, and the Lorentzian's
    shares there are `right_fraction` and `left_fraction`.

    Returns:
        A template for `SignalLikelihood`.
    """

    def line(
        x: Tensor,
        height: Tensor,
        center: Tensor,
        width: Tensor,
        asymmetry: Tensor,
        left_fraction: Tensor,
        right_fraction: Tensor,
    ) -> Tensor:
        # The solution u of (x - center) / width = u + asymmetry * (hypot(u, _BEND) - _BEND).
        v, rest = (x - center) * (1 / width) + asymmetry * _BEND, 1 - asymmetry.square()
        root = (v.square() + _BEND**2 * rest).sqrt()
        u = (v - asymmetry * root) * (1 / rest)
        side = (v - asymmetry * root) / (root - asymmetry * v)  # u / hypot(u, _BEND)
        fraction = (right_fraction + left_fraction + (right_fraction - left_fraction) * side) / 2
        return height * _gauss(u) + height * fraction * (_lorentz(u) - _gauss(u))

    return Template(line, amplitude="height")


def _weideman() -> tuple[float, list[float]]:
    """The series' scale, and its coefficients from the highest power down."""
    scale, size = math.sqrt(_TERMS / math.sqrt(2)), 2 * _TERMS
    angles = np.arange(1 - size, size) * math.pi / size
    t = scale * np.tan(angles / 2)
    cosines = np.cos(np.arange(_TERMS, 0, -1)[:, None] * angles)
    return scale, (cosines @ (np.exp(-(t**2)) * (scale**2 + t**2)) / (2 * size)).tolist()


def voigt() -> Template:
    """A Gaussian convolved with a Lorentzian, of `height` and `center`.

    `width` is the full width at half maximum, to 0.03%, and `fraction`, above 0 and below 1, is the
    Lorentzian's own as a share of it (Olivero & Longbothum 1977). It costs about ten Gaussians.

    Returns:
        A template for `SignalLikelihood`.
    """
    scale, coefficients = _weideman()

    def line(x: Tensor, height: Tensor, center: Tensor, width: Tensor, fraction: Tensor) -> Tensor:
        # The Gaussian's share, with Olivero's two numbers rounded so that it ends at zero.
        share = ((1 - 0.5346 * fraction).square() - (0.4654 * fraction).square()).clamp(min=1e-12)
        unit = width * (share / _GAUSS).sqrt()
        damping, along = fraction * width / (2 * unit), (x - center) / unit
        inverse = 1 / torch.complex((scale + damping).expand_as(along), -along)
        ratio, series = 2 * scale * inverse - 1, torch.zeros_like(inverse)
        for coefficient in coefficients:
            series = series * ratio + coefficient
        profile = (inverse * (2 * series * inverse + 1 / math.sqrt(math.pi))).real
        return height / torch.special.erfcx(damping) * profile

    return Template(line, amplitude="height")


def sinusoid(epoch: float = 0.0) -> Template:
    """`amplitude` * cos(2 pi `frequency` t + `phase`), where t is x less the epoch.

    Args:
        epoch: The x at which the phase is stated. One in the middle of the data is best known.

    Returns:
        A template for `SignalLikelihood`.
    """

    def tone(x: Tensor, amplitude: Tensor, frequency: Tensor, phase: Tensor) -> Tensor:
        return amplitude * torch.addcmul(phase, _TURN * frequency, x - epoch).cos()

    return Template(tone, "amplitude", "frequency", phase="phase", epoch=epoch)


def chirp(epoch: float = 0.0) -> Template:
    """A sinusoid whose `frequency` changes by `chirp` per unit of x.

    Args:
        epoch: The x at which the frequency and the phase are stated.

    Returns:
        A template for `SignalLikelihood`.
    """

    def tone(
        x: Tensor, amplitude: Tensor, frequency: Tensor, chirp: Tensor, phase: Tensor
    ) -> Tensor:
        t = x - epoch
        rate = torch.addcmul(_TURN * frequency, math.pi * chirp, t)
        return amplitude * torch.addcmul(phase, rate, t).cos()

    return Template(tone, "amplitude", "frequency", "chirp", "phase", epoch=epoch)


def damped_sinusoid(epoch: float = 0.0) -> Template:
    """A sinusoid times exp(-`rate` t), where t is x less the epoch.

    Args:
        epoch: The x at which the amplitude and the phase are stated, usually the first.

    Returns:
        A template for `SignalLikelihood`.
    """

    def tone(
        x: Tensor, amplitude: Tensor, frequency: Tensor, rate: Tensor, phase: Tensor
    ) -> Tensor:
        t = x - epoch
        return amplitude * (-rate * t).exp() * torch.addcmul(phase, _TURN * frequency, t).cos()

    return Template(tone, amplitude="amplitude", phase="phase")


def exponential(epoch: float = 0.0) -> Template:
    """`amplitude` * exp(-`rate` t), where t is x less the epoch.

    Args:
        epoch: The x at which the amplitude is stated, usually the first.

    Returns:
        A template for `SignalLikelihood`.
    """

    def decay(x: Tensor, amplitude: Tensor, rate: Tensor) -> Tensor:
        return amplitude * (-rate * (x - epoch)).exp()

    return Template(decay, amplitude="amplitude")


def _eccentric_anomaly(mean: Tensor, e: Tensor) -> Tensor:
    """The root of Kepler's equation for a `mean` anomaly from 0 to pi, good to about 1e-8.

    Mikkola's (1987) cubic comes within 0.004 at any eccentricity, and Halley's method cubes that.
    """
    width = 4 * e + 0.5
    alpha, beta = (1 - e) / width, mean * (0.5 / width)
    z = torch.addcmul(alpha**3, beta, beta).sqrt_().add_(beta).log_().div_(3).exp_()
    s = z - alpha / z
    s = torch.addcmul(s, s.square().square_().mul_(s), -0.078 / (1 + e))
    angle = torch.addcmul(mean, s.square().mul_(-4).add_(3).mul_(s), e)
    sine, slope = angle.sin().mul_(e), angle.cos().mul_(-e).add_(1)
    error = (angle - mean).sub_(sine)
    return angle.addcdiv_(error, slope.addcdiv(error * sine, slope, value=-0.5), value=-1)


def keplerian(epoch: float = 0.0) -> Template:
    """A star's radial velocity due to one companion, at any `eccentricity` below 1.

    `amplitude` is the semi-amplitude K, `omega` the argument of the star's periastron, and
    `anomaly` the mean anomaly at the epoch, both in radians. `period` is in the unit of x.

    Args:
        epoch: A time, best in the middle of the data.

    Returns:
        A template for `SignalLikelihood`.
    """

    def orbit(
        x: Tensor,
        period: Tensor,
        amplitude: Tensor,
        eccentricity: Tensor,
        omega: Tensor,
        anomaly: Tensor,
    ) -> Tensor:
        e, turns = eccentricity, torch.addcmul(anomaly / _TURN, x - epoch, 1 / period)
        mean = _TURN * (turns - turns.detach().round())
        # Autograd follows only a last step of Newton's method, which has the root's derivatives.
        guess = _eccentric_anomaly(mean.detach().abs(), e.detach()).copysign(mean.detach())
        sine, cosine = guess.sin(), guess.cos()
        step = torch.addcmul(mean - guess, e, sine) / (1 - e.detach() * cosine)
        sine, cosine = (
            torch.addcmul(sine, cosine, step),
            torch.addcmul(cosine, sine, step, value=-1),
        )
        root = (1 - e.square()).sqrt()
        first, second = amplitude * root.square() * omega.cos(), -amplitude * root * omega.sin()
        return torch.addcmul(first * cosine, second, sine) / (1 - e * cosine)

    return Template(orbit, amplitude="amplitude")
