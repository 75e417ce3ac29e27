"""Tuning the size of a step towards an acceptance rate, in warm-up."""

import math

from torch import Tensor

_GAIN = 0.15
"""The change in log size for each standard error, about, by which the acceptance is off target."""
_MOST_GAIN = 3.0
"""The largest change in log size for each unit of acceptance. More would overshoot the target."""


def adapt_step_size(
    size: Tensor,
    tried: Tensor,
    accepted: Tensor,
    target: float,
    low: Tensor | float = 0.0,
    high: Tensor | float = math.inf,
) -> Tensor:
    """One stochastic-approximation update of a step's size, with no host sync.

    The size grows if more than `target` of the steps were accepted, and shrinks if fewer. Keep it
    in the move's `tuned`, and update it in warm-up only.

    Args:
        size: The present size: one number [], or several, such as one for each parameter [P].
        tried: Marks or counts the steps that were proposed, `[..., *size.shape]`. It is summed over
            the leading axes.
        accepted: The same for those of them that were accepted.
        target: The acceptance rate to reach: 0.44 suits one parameter, and 0.23 many.
        low: The smallest size allowed.
        high: The largest.

    Returns:
        The new size.
    """
    trials, successes = (x.reshape(-1, *size.shape).sum(0) for x in (tried, accepted))
    surplus = successes - target * trials
    scale = trials.clamp(min=1).sqrt().maximum(trials * (_GAIN / _MOST_GAIN))
    return (size * (_GAIN * surplus / scale).exp()).clamp(min=low).clamp(max=high)
