"""Forms of exp, log and small factorisations that are faster than torch's, or do not sync."""

import math

import torch
from torch import Tensor


def exp_(x: Tensor) -> Tensor:
    """exp in place. On the CPU exp2 is three times as fast, and has no slow path for -inf.

    On CUDA torch compiles exp2 and prod when they are first used, which needs NVRTC.
    """
    return x.exp_() if x.is_cuda else x.mul_(1 / math.log(2)).exp2_()


def product(x: Tensor) -> Tensor:
    """x.prod(-1) for a short last axis, without the kernel that CUDA would have to compile."""
    return x.cumprod(-1)[..., -1] if x.is_cuda and x.shape[-1] else x.prod(-1)


def sum_of_logs(x: Tensor) -> Tensor:
    """log(x).sum(-1) for `x` [..., n] below 1e4, as logs of products of a few numbers.

    It is -inf once such a product underflows, which takes 400 nats in float64 and 50 in float32.
    On CUDA, where logs are cheap, no products are taken.
    """
    if x.is_cuda:
        return x.log().sum(-1)
    group = 25 if x.dtype == torch.float64 else 4
    whole = x.shape[-1] // group * group
    total = x[..., :whole].unflatten(-1, (group, -1)).prod(-2).log_().sum(-1) if whole else 0
    return x[..., whole:].log().sum(-1) + total


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors of `matrix` [..., M, M]; NaN, and no host sync, where there is none."""
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    factor, info = torch.linalg.cholesky_ex(matrix)
    return torch.where(info[..., None, None] == 0, factor, math.nan)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """factor^-1 right, for a lower triangular `factor` [..., M, M]."""
    if factor.shape[-1] == 1:
        return right / factor
    return torch.linalg.solve_triangular(factor, right, upper=False)


def half_log_det(factor: Tensor) -> Tensor:
    """Log determinant [...] of a triangular `factor`: half that of its square."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
