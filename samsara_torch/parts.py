"""Ready-made templates, backgrounds and noise for `SignalLikelihood`."""

from samsara_torch.families.signals.parts.backgrounds import offsets, polynomial, spline
from samsara_torch.families.signals.parts.noises import jitter, poisson, student_t, unknown_level
from samsara_torch.families.signals.parts.profiles import (
    chirp,
    damped_sinusoid,
    exponential,
    gaussian,
    keplerian,
    lorentzian,
    pseudo_voigt,
    sinusoid,
    voigt,
)

__all__ = [
    "chirp",
    "damped_sinusoid",
    "exponential",
    "gaussian",
    "jitter",
    "keplerian",
    "lorentzian",
    "offsets",
    "poisson",
    "polynomial",
    "pseudo_voigt",
    "sinusoid",
    "spline",
    "student_t",
    "unknown_level",
    "voigt",
]
