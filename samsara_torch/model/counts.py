"""Priors on the number of individuals."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError

LARGEST_COUNT = 2**16
"""No population grows past this; a run that tries to is stopped, never truncated."""
_DEFAULT_MEAN = 10
"""Each further individual is then 10/11 as probable, so data that say anything decide the count,
and the prior leaves nothing beyond the default `run.max_count`."""


class CountPrior:
    """Any prior on the count.

    Args:
        log_prob: A function of a float tensor of counts, normalised or not, or a list of
            probabilities (not logs) that starts at `minimum`.
        minimum: The smallest count.
        maximum: The largest, or None for no bound.
    """

    law = "As given"

    def __init__(
        self,
        log_prob: Callable[[Tensor], Tensor] | Sequence[float],
        minimum: int = 0,
        maximum: int | None = None,
    ) -> None:
        if not callable(log_prob) and maximum is None:
            maximum = minimum + len(log_prob) - 1
        top = LARGEST_COUNT if maximum is None else maximum
        whole = isinstance(minimum, Integral) and isinstance(top, Integral)
        if not whole or not 0 <= minimum <= top <= LARGEST_COUNT:
            raise ConfigError(
                f"A count prior needs whole numbers with 0 <= minimum <= maximum <= "
                f"{LARGEST_COUNT}, not minimum={minimum}, maximum={maximum}. "
                "No run holds more. Use maximum=None (null) for no bound; run.max_count then "
                "says how far the count may grow."
            )
        counts = torch.arange(minimum, top + 1, dtype=torch.float64)
        if callable(log_prob):
            logs = torch.as_tensor(log_prob(counts), dtype=torch.float64)
        else:
            logs = torch.tensor(list(log_prob), dtype=torch.float64).log()
        if logs.shape != counts.shape or not (logs < math.inf).all() or logs.max() == -math.inf:
            raise ConfigError(
                f"A count prior must give one probability for each count in {minimum}..{top}: "
                "none negative, infinite or NaN, and not all zero."
            )
        allowed = counts[logs > -math.inf].long()
        self.minimum = int(allowed[0])
        last = int(allowed[-1])
        if len(allowed) != last - self.minimum + 1:
            raise ConfigError(
                "This count prior is zero between two allowed counts, and births and deaths move "
                "the count by one. Give the counts in between a small probability."
            )
        self.maximum = None if maximum is None and last == top else last
        normalised = logs - logs.logsumexp(0)
        # An unbounded prior counts as proper when nothing is left in the far half of the table,
        # or when it falls there faster than the count's inverse square.
        tail = normalised[len(logs) // 2 :].logsumexp(0)
        falls = logs[-1] - logs[len(logs) * 3 // 4] < 2 * math.log(3 / 4)
        self.proper = self.maximum is not None or bool(tail < math.log(1e-4) or falls)
        self.table = torch.full((last + 2,), -math.inf, dtype=torch.float64)
        self.table[minimum : last + 1] = (normalised if self.proper else logs)[: last + 1 - minimum]

    def __str__(self) -> str:
        if self.fixed:
            return f"Fixed at {self.minimum}"
        top = "up" if self.maximum is None else f"to {self.maximum}"
        return f"{self.law}, from {self.minimum} {top}"

    @property
    def fixed(self) -> bool:
        return self.minimum == self.maximum

    def plausible_maximum(self) -> int:
        """The count above which a proper prior leaves under 1e-9; otherwise the minimum."""
        if self.maximum is not None:
            return self.maximum
        if not self.proper:
            return self.minimum
        return int((self.table.cpu().exp().cumsum(0) < 1 - 1e-9).sum())


class FlatCount(CountPrior):
    """Every count equally likely.

    Args:
        minimum: The smallest count.
        maximum: The largest. Without one the prior is improper.
    """

    law = "Flat"

    def __init__(self, minimum: int = 0, maximum: int | None = None) -> None:
        super().__init__(torch.zeros_like, minimum, maximum)


class PoissonCount(CountPrior):
    """A Poisson prior on the count.

    Args:
        mean: Before the restriction to the bounds.
        minimum: The smallest count.
        maximum: The largest, or None for no bound.
    """

    def __init__(self, mean: float, minimum: int = 0, maximum: int | None = None) -> None:
        _check_mean(mean)
        self.law = f"Poisson of mean {mean:g}"
        super().__init__(lambda n: n * math.log(mean) - torch.lgamma(n + 1), minimum, maximum)


class GeometricCount(CountPrior):
    """A geometric prior on the count, whose tail is longer than a Poisson prior's.

    Args:
        mean: On 0, 1, 2, ..., before the restriction to the bounds.
        minimum: The smallest count.
        maximum: The largest, or None for no bound.
    """

    def __init__(self, mean: float, minimum: int = 0, maximum: int | None = None) -> None:
        _check_mean(mean)
        self.law = f"Geometric of mean {mean:g}"
        super().__init__(lambda n: n * math.log(mean / (1 + mean)), minimum, maximum)


class DefaultCount(GeometricCount):
    """The prior of a species that was given none.

    A flat one would leave the posterior improper wherever individuals can be too faint to matter.
    A geometric one assumes the least for a given mean: every further individual costs the same.
    """

    def __init__(self, minimum: int) -> None:
        super().__init__(_DEFAULT_MEAN, minimum)

    def __str__(self) -> str:
        return f"{super().__str__()} (the default)"


def _check_mean(mean: float) -> None:
    if not isinstance(mean, int | float) or not 0 < mean < math.inf:
        raise ConfigError(f"A count prior's mean must be a positive number, not {mean!r}.")
