"""exp and sums of logs for the long tensors, where torch's own take most of a CPU's step."""

import math

import torch
from torch import Tensor


def exp_(x: Tensor) -> Tensor:
    """exp in place. exp2 is three times as fast, and has no slow path for -inf."""
    return x.mul_(1 / math.log(2)).exp2_()


def sum_of_logs(x: Tensor) -> Tensor:
    """log(x).sum(-1) for `x` [..., n] below 1e4, as logs of products of a few numbers.

    It is -inf once such a product underflows, which takes 400 nats in float64 and 50 in float32.
    """
    group = 25 if x.dtype == torch.float64 else 4
    whole = x.shape[-1] // group * group
    total = x[..., :whole].unflatten(-1, (group, -1)).prod(-2).log_().sum(-1) if whole else 0
    return x[..., whole:].log().sum(-1) + total
