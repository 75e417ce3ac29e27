"""The three rate prescriptions, in terms of A = (N + 1) p(y + theta) / (p(y) h(theta | y)).

Here p is the posterior, y a society of N individuals, theta a newcomer and h the birth density.
Births tick at a constant rate b under all, so no fresh draw enters the total rate.
"""

import math

import torch
from torch import Tensor


class FixedBirth:
    """Every possible birth happens; individual j dies at rate b / A."""

    tabled = True
    """Whether each individual has a death rate of its own, which needs `leave_one_out`."""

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


class Constant(Varying):
    """Deaths are offered at rate b too, each to one of the N individuals at random.

    A birth is kept with probability min(1, A / (N + 1)), and a death with min(1, N / A). So an
    event costs one evaluation, and the total rate is the same in every state.
    """

    tabled = False


RATES = {"fixed_birth": FixedBirth, "varying": Varying, "constant": Constant}
