"""Ready-made templates, backgrounds and noise for `SignalLikelihood`."""

from samsara_torch.families.signals.parts.backgrounds import offsets, polynomial, regressors, spline
from samsara_torch.families.signals.parts.noises import poisson, student_t
from samsara_torch.families.signals.parts.profiles import (
    chirp,
    damped_sinusoid,
    exponential,
    gaussian,
    keplerian,
    lorentzian,
    pseudo_voigt,
    sinusoid,
    skewed_line,
    voigt,
)
from samsara_torch.noise.changes import changes
from samsara_torch.noise.independent import clipped, jitter, outliers, shot_noise, unknown_level
from samsara_torch.noise.kernels import (
    covariance,
    matern,
    misfit,
    oscillator,
    quasi_periodic,
    red_noise,
    rotation,
    smooth,
)

__all__ = [
    "changes",
    "chirp",
    "clipped",
    "covariance",
    "damped_sinusoid",
    "exponential",
    "gaussian",
    "jitter",
    "keplerian",
    "lorentzian",
    "matern",
    "misfit",
    "offsets",
    "oscillator",
    "outliers",
    "poisson",
    "polynomial",
    "pseudo_voigt",
    "quasi_periodic",
    "red_noise",
    "regressors",
    "rotation",
    "shot_noise",
    "sinusoid",
    "skewed_line",
    "smooth",
    "spline",
    "student_t",
    "unknown_level",
    "voigt",
]
