"""Species: a kind of individual, with its parameters and priors."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import grouped, kind_of
from samsara_torch.model.coordinates import Coordinates
from samsara_torch.model.counts import CountPrior, DefaultCount, FlatCount
from samsara_torch.model.placement import Placeable
from samsara_torch.model.priors import Prior, PriorSpec, as_prior
from samsara_torch.model.society import Population, Society

_BISECTIONS = 45
"""Enough to find a prior's true bound to its last few digits."""
_COARSE = 0.1
"""Numbers that lie this share of a prior's width apart no longer pass for a continuum."""
_UNEVEN = 1e-3
"""The share by which rounding may change the width of a discrete value's cell."""


class Species(Placeable):
    """A kind of thing whose number is unknown.

    Args:
        name: How the likelihood and the results refer to it.
        parameters: Each parameter's prior: a torch or SciPy distribution, `(low, high)` for a
            uniform one, a range, a list of labels, a list of priors for a vector, or a function
            of global parameters that returns a distribution.
        count: The prior on the number of individuals. By default it is geometric with a mean of
            10; `FlatCount()` is flat and unbounded.
        periodic: Parameters that wrap around at the bounds of their prior.

    Example:
        >>> peaks = st.Species("peak", {"height": (1, 10), "centre": (0, 10)}, st.PoissonCount(2))
        >>> list(peaks.names)
        ['height', 'centre']
    """

    simplex = False
    """True if column 0 is a weight, and each population's weights sum to one."""
    fewest = 0
    """The smallest count that makes sense, at which the default count prior starts."""

    def __init__(
        self,
        name: str,
        parameters: Prior | Mapping[str, PriorSpec],
        count: CountPrior | None = None,
        periodic: Sequence[str] = (),
    ) -> None:
        if not isinstance(name, str) or not name:
            raise ConfigError(f"A species' name is a non-empty string, not {name!r}.")
        if not isinstance(count, CountPrior | None):
            raise ConfigError(
                f"The count prior of {name!r} is {count!r}. Use FlatCount, PoissonCount, "
                "GeometricCount, or CountPrior(log_prob) for your own."
            )
        self.name = name
        self.prior = as_prior(parameters)
        self.names = self.prior.names
        self.count = count or DefaultCount(self.fewest)
        self.count_table = self.count.table
        self.periods: dict[str, tuple[float, float]] = {}
        bounds = dict(zip(self.names, self.prior.bounds, strict=True))
        entries = {name: self.names[span] for name, (_, span) in grouped(self.names).items()}
        named = [periodic] if isinstance(periodic, str) else periodic
        for parameter in (column for name in named for column in entries.get(name, [name])):
            low, high = bounds.get(parameter, (0, math.inf))
            if math.isinf(high - low):
                raise ConfigError(
                    f"{parameter!r} cannot be periodic in {name!r}: it must be one of "
                    f"{list(self.names)} and have a prior with fixed, finite bounds."
                )
            self.periods[parameter] = low, high

    def connect(self, society: Society) -> None:
        """Fix what depends on the global parameters, given a `society` of draws of them."""
        own = self.names[: self.simplex]
        self.prior.connect(society)
        self.names = (*own, *self.prior.names)
        self.coordinates = self._coordinates()
        values = self.draw(torch.ones(society.size, dtype=torch.long), 1, society).values[:, 0]
        self.example = values[0]  # a valid individual, to fill empty slots with
        draws = self.coordinates.forward(self.free(values))
        low, high = draws.nanquantile(draws.new_tensor([0.16, 0.84]), 0)
        # [P] where the prior is and how wide, in proposal coordinates
        self.centre, self.spread = (high + low) / 2, (high - low) / 2
        self.limits = self._limits(draws, society.rows(slice(1)))

    def _coordinates(self) -> Coordinates:
        periodic = [name in self.periods for name in self.prior.names]
        cells = [kind_of(name).step for name in self.prior.names]
        return Coordinates(self.prior.bounds, periodic, cells)

    def _limits(self, draws: Tensor, society: Society) -> Tensor:
        """The lowest and highest values [2, P] that the prior allows, given its `draws` [n, P].

        A transformed distribution, such as a log-uniform one, states wider bounds than it has.
        """
        coordinates, size = self.coordinates, draws.shape[1]
        stated = torch.stack([coordinates.low, coordinates.high])
        if self.prior.constant is not None or self.prior.conditional or self.simplex:
            return stated
        axes = torch.eye(size, dtype=torch.bool)

        def allowed(u: Tensor) -> Tensor:
            theta = coordinates.inverse(torch.where(axes, u[:, None], draws[0])).flatten(0, 1)
            return self.prior.log_prob(theta[None], society).view(2, size) > -math.inf

        seen = torch.stack(draws.aminmax(dim=0))
        inner, outer = seen, seen + (seen - seen.flip(0))
        hidden = allowed(inner) & ~allowed(outer) & ~coordinates.periodic
        for _ in range(_BISECTIONS if hidden.any() else 0):
            inside = allowed(middle := (inner + outer) / 2)
            inner, outer = middle.where(inside, inner), outer.where(inside, middle)
        return coordinates.inverse(inner).where(hidden, stated)

    def fits_float32(self) -> bool:
        """Whether single precision resolves the prior of every parameter."""
        size = torch.where(self.coordinates.logarithmic, 1, self.centre.abs())
        # Every cell of a discrete column must keep its width, or its probability would change.
        size = size.where(self.coordinates.continuous, size + 2 * self.spread)
        finest = (_COARSE * self.spread).where(
            self.coordinates.continuous, _UNEVEN * self.coordinates.cell
        )
        return not (size * torch.finfo(torch.float32).eps > finest).any()

    def wrap(self, parameter: str) -> None:
        """Make a bounded parameter periodic, once the species is part of a model.

        Args:
            parameter: Its name. The bounds of its prior become one period.
        """
        self.periods[parameter] = self.prior.bounds[self.prior.names.index(parameter)]
        self.coordinates = self._coordinates()

    def capped(self, extra: int) -> Self:
        """A copy with a flat prior on its smallest count and up to `extra` more."""
        twin, least = copy.copy(self), self.count.minimum
        twin.count = FlatCount(least, min(least + extra, len(self.count.table) - 2))
        size = len(twin.count.table)
        twin.count_table = (self.count_table - self.count.table)[
            :size
        ].nan_to_num() + twin.count.table
        return twin

    def free(self, values: Tensor) -> Tensor:
        """The columns of `values` [..., P] that `prior` covers and proposals move."""
        return values

    def with_free(self, values: Tensor, theta: Tensor) -> Tensor:
        """`values` with its free columns replaced by `theta`."""
        return theta

    def supports(self, values: Tensor, society: Society) -> Tensor:
        """Whether individuals `values` [B, K, P] have a non-zero prior, [B, K]."""
        return self.prior.log_prob(self.free(values), society) > -math.inf

    def admits(self, values: Tensor, alive: Tensor, society: Society) -> Tensor:
        """Whether [B] all of `values` [B, K, P] that are `alive` [B, K] have a non-zero prior."""
        return (self.supports(values, society) | ~alive).all(1)

    def draw(self, count: Tensor, slots: int, society: Society) -> Population:
        """Populations of the given `count` [B] from the prior, given `society`'s globals."""
        theta = self.prior.sample(society.repeat(slots)).unflatten(0, (-1, slots))
        alive = torch.arange(slots, device=count.device) < count[:, None]
        return Population(theta, alive, self.names, self.simplex)

    def log_prior(self, society: Society) -> Tensor:
        """Log prior of the labelled population, count included, [B]."""
        population = society[self.name]
        total = self.count_table[population.count]
        if self.prior.constant is not None:
            return total + population.count.to(total.dtype) * self.prior.constant
        return total + population.sum(self.prior.log_prob(self.free(population.values), society))

    def log_prior_removal(self, society: Society) -> Tensor:
        """Change in `log_prior` when each individual is removed; broadcasts to [B, S]."""
        population = society[self.name]
        count = population.count[:, None]
        change = self.count_table[(count - 1).clamp(min=0)] - self.count_table[count]
        if self.prior.constant is not None:
            return change - self.prior.constant
        return change - self.prior.log_prob(self.free(population.values), society)

    def log_jacobian(self, log_rest: Tensor, count: Tensor) -> Tensor:
        """With `simplex`: of a birth that scales `count` weights by `exp(log_rest)`, or 1 - w."""
        return (count - 1) * log_rest
