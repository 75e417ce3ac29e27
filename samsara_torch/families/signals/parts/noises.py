"""Ready-made noise that is not Gaussian, for the `sigma` of a `SignalLikelihood`."""

from dataclasses import replace
from functools import partial
from typing import Any

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.model.laws import PoissonLaw, StudentLaw
from samsara_torch.noise.terms import NoisePart, positive


def student_t(sigma: Any, freedom: float = 4.0) -> NoisePart:
    """Noise with long tails, in which an outlier has little pull and needs no source.

    Args:
        sigma: Its scale: anything that `SignalLikelihood` takes for Gaussian noise.
        freedom: The degrees of freedom. Fewer allow more outliers.

    Returns:
        A `sigma` for `SignalLikelihood`.
    """
    part = sigma if isinstance(sigma, NoisePart) else NoisePart(sigma)
    if part.law is not None or part.sigma is None:
        raise ConfigError(
            "student_t takes the scale of independent Gaussian noise, such as unknown_level(...). "
            "To a sum of parts, add parts.outliers(...) instead."
        )
    return replace(
        part, terms=(), shape=None, law=partial(StudentLaw, positive("freedom", freedom))
    )


def poisson(unit: float = 1.0) -> NoisePart:
    """Counts, whose mean is the sum of the background and the templates. It must not be negative.

    Args:
        unit: What one count adds to the data, if they have been scaled.

    Returns:
        A `sigma` for `SignalLikelihood`.
    """
    count = positive("unit", unit)
    return NoisePart(1.0, law=partial(PoissonLaw, count), count=count)
