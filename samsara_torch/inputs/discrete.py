"""Discrete priors, as densities of the real numbers that round to their values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, constraints

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.distributions import exact
from samsara_torch.inputs.shapes import broadcast

_INSIDE = 1 - 2**-16
"""The share of a cell that draws fill, so that rounding leaves none on the next one's edge."""


class Even(Distribution):
    """Whole numbers from 0 to `size` - 1, all equally likely."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, size: Tensor) -> None:
        self.size = size
        super().__init__(size.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self.size - 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return (torch.rand_like(self.size.expand(shape)) * self.size).floor().minimum(self.size - 1)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value) - self.size.log()


class Listed(Distribution):
    """Whole numbers from 0, with the log probabilities `logs` [..., n], which may be -inf."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, logs: Tensor) -> None:
        self.logs = logs.log_softmax(-1)
        super().__init__(logs.shape[:-1], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self.logs.shape[-1] - 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        ends = self.logs.exp().cumsum(-1)
        u = torch.rand_like(ends[..., -1].expand(self._extended_shape(torch.Size(sample_shape))))
        u = u * ends[..., -1]
        if ends.ndim == 1:
            index = torch.searchsorted(ends, u, right=True)
        else:
            index = (ends <= u[..., None]).sum(-1)
        return index.clamp(max=ends.shape[-1] - 1).to(u.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        shape = broadcast(value.shape, self.batch_shape)
        return self.logs.expand(*shape, -1).gather(-1, value.long().expand(shape)[..., None])[
            ..., 0
        ]


class Unrounded(Distribution):
    """Real numbers, spread evenly within half a `step` of `first` + `step` * a draw of `base`."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(
        self,
        base: Distribution,
        first: Tensor | int = 0,
        step: int = 1,
        labels: Sequence[str | int] = (),
    ) -> None:
        if isinstance(base, Categorical):  # torch would give an impossible class a small chance
            labels = range(base.param_shape[-1])
            base = Listed(base.logits.masked_fill(base.probs == 0, -math.inf))
        self.base, self.first, self.step, self.labels = base, first, step, tuple(labels)
        super().__init__(base.batch_shape, validate_args=False)

    def _ends(self) -> tuple[Any, Any]:
        support = elementwise(self.base.support)
        if isinstance(support, type(constraints.boolean)):
            return 0, 1
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)

    @property
    def support(self) -> constraints.Constraint:
        low, high = self._ends()
        return constraints.interval(
            self.first + self.step * (low - 0.5), self.first + self.step * (high + 0.5)
        )

    def sample(self, sample_shape: Any = ()) -> Tensor:
        whole = self.base.sample(sample_shape)
        whole = whole if whole.is_floating_point() else whole.double()
        return self.first + self.step * (whole + (torch.rand_like(whole) - 0.5) * _INSIDE)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.step == 1:  # the very operations of `Kind.plain`, so that both agree on an edge
            whole = (value + 0.5).floor() - self.first
        else:
            whole = ((value - self.first) / self.step + 0.5).floor()
        low, high = self._ends()
        inside = (whole >= low) & (whole <= high) & whole.isfinite()
        safe = whole.where(inside, 0 if isinstance(low, float) and math.isinf(low) else low)
        return (self.base.log_prob(safe) - math.log(self.step)).where(inside, -math.inf)


def elementwise(support: Any) -> Any:
    """The constraint that `support` puts on each entry, if it only gathers such."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def from_range(values: range, role: str) -> Unrounded:
    if not values:
        raise ConfigError(f"{role} is {values!r}, which is empty. A range leaves out its end.")
    size = torch.tensor(len(values), dtype=torch.float64)
    return Unrounded(Even(size), min(values[0], values[-1]), abs(values.step))


def from_labels(labels: Sequence[str] | Mapping[str, Any], role: str) -> Unrounded:
    """A category: of equal chances, or of those in proportion to a mapping's values."""
    words = [str(label) for label in labels]
    if len(set(words)) < len(words):
        raise ConfigError(f"{role} has a label twice: {words}.")
    if not isinstance(labels, Mapping):
        return Unrounded(Even(torch.tensor(len(words), dtype=torch.float64)), labels=words)
    chances = torch.stack(exact(role, **{f"chance of {k!r}": x for k, x in labels.items()}), -1)
    if chances.ndim == 1 and not ((chances >= 0).all() and 0 < chances.sum() < math.inf):
        raise ConfigError(f"{role} needs a chance of 0 or more for each label, not {labels}.")
    return Unrounded(Listed(chances.log()), labels=words)
