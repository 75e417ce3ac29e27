"""The two rate prescriptions, in terms of A = (N + 1) p(y + theta) / (p(y) h(theta | y)).

Births tick at a constant rate b under both, so no fresh draw enters the total rate.
"""

import math

import torch
from torch import Tensor


class FixedBirth:
    """Every possible birth happens; individual j dies at rate b / A."""

    def log_death(self, log_inverse: Tensor) -> Tensor:
        """log(death rate / b), given log(1 / A)."""
        return log_inverse

    def log_keep(self, log_a: Tensor) -> Tensor:
        """Log probability that a birth is kept, given log A. NaN stays NaN."""
        return torch.where(log_a > -math.inf, 0, log_a)


class Varying(FixedBirth):
    """A birth is kept with probability min(1, A); individual j dies at rate b min(1, 1 / A)."""

    def log_death(self, log_inverse: Tensor) -> Tensor:
        return log_inverse.clamp(max=0)

    def log_keep(self, log_a: Tensor) -> Tensor:
        return log_a


RATES = {"fixed_birth": FixedBirth, "varying": Varying}
