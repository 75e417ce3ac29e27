"""Priors on the parameters of one individual."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    ExpTransform,
    InverseGamma,
    TransformedDistribution,
    Uniform,
    VonMises,
)

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.model import rounding
from samsara_torch.model.arrays import as_number
from samsara_torch.model.distributions import LogUniform
from samsara_torch.model.frozen import draws, from_scipy, is_scipy
from samsara_torch.model.functions import requested
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import can_skip
from samsara_torch.model.society import GLOBALS, Society


class Frozen(Protocol):
    """One of SciPy's continuous distributions."""

    def logpdf(self, x: Any, /) -> Any: ...


PriorSpec = Distribution | Frozen | Sequence[Any] | Callable[..., Distribution | Frozen]
"""A scalar distribution, `(low, high)` for a uniform one, or a function of global parameters."""


class Prior(Placeable):
    """A normalised density over the P parameters of one individual.

    Subclass it for parameters that are not independent. `bounds` encloses the support.
    """

    names: tuple[str, ...]
    bounds: list[tuple[float, float]]
    constant: float | None = None
    """The log density, if it is the same all over the support."""
    conditional = False
    """Whether the density depends on global parameters."""
    cautions: Sequence[str] = ()
    """Sentences for the warnings of every run with this prior."""

    def connect(self, society: Society) -> None:
        """Check the prior against a `society` that holds draws of the global parameters."""

    def sample(self, society: Society) -> Tensor:
        """One draw per society, [B, P]."""
        raise NotImplementedError

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        """Log density [B, K] at `theta` [B, K, P]; -inf outside the support and at NaN."""
        raise NotImplementedError


class BoxPrior(Prior):
    """Independent uniform parameters, evaluated in one operation."""

    def __init__(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.names, self.bounds = tuple(bounds), list(bounds.values())
        self.low, self.high = torch.tensor(self.bounds, dtype=torch.float64).T.contiguous()
        self.width = self.high - self.low
        self.constant = -float(self.width.log().sum())
        self.level = torch.tensor(self.constant, dtype=torch.float64)

    def sample(self, society: Society) -> Tensor:
        return torch.addcmul(self.low, self.width, society.rand(len(self.names)))

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        inside = (theta.clamp(self.low, self.high) == theta).all(-1)
        return torch.where(inside, self.level, -math.inf)


class IndependentPrior(Prior):
    """One scalar distribution per parameter, each fixed or a function of global parameters."""

    _latest: tuple[Tensor, list[Distribution]] | None = None

    def __init__(self, factors: Mapping[str, Distribution | Callable[..., Distribution]]) -> None:
        self.names, self.factors = tuple(factors), list(factors.values())
        self.conditional = not all(isinstance(f, Distribution) for f in self.factors)
        self.arguments: list[tuple[str, ...]] = [() for _ in self.names]
        self.bounds = [
            _bounds(name, f) if isinstance(f, Distribution) else (-math.inf, math.inf)
            for name, f in factors.items()
        ]
        # The usual factors share a few operations; torch would spend ten on each.
        flat = list(map(_flat, self.factors))
        self.others = [i for i, found in enumerate(flat) if found is None]
        table = [found or (-math.inf, math.inf, 0, 0) for found in flat]
        self.low, self.high, levels, logs = torch.tensor(table, dtype=torch.float64).T.contiguous()
        self.level, self.in_logs = levels.sum(), logs.nonzero()[:, 0]

    def connect(self, society: Society) -> None:
        for i, (name, factor) in enumerate(zip(self.names, self.factors, strict=True)):
            if not isinstance(factor, Distribution):
                self.arguments[i] = requested(factor, society.globals, f"The prior of {name!r}")
                found = self._factor(i, society)
                self.bounds[i] = _bounds(name, found, (society.size, 1))
                self.cautions = [*self.cautions, *rounding.cautions(name, found)]

    def _factor(self, i: int, society: Society) -> Distribution:
        factor = self.factors[i]
        if isinstance(factor, Distribution):
            return factor
        values = society.globals
        found = factor(**{name: values[name][:, None] for name in self.arguments[i]})
        if not isinstance(found, Distribution) and is_scipy(found):
            return from_scipy(found, self.names[i])
        return found

    def _other_factors(self, society: Society) -> list[Distribution]:
        """Making a distribution costs more than using it, and most steps keep the globals."""
        given = society[GLOBALS].values if self.conditional and society.globals else None
        if given is None or not (can_skip(given) and torch.is_inference_mode_enabled()):
            return [self._factor(i, society) for i in self.others]
        if self._latest is None or not torch.equal(self._latest[0], given):
            self._latest = given.clone(), [self._factor(i, society) for i in self.others]
        return self._latest[1]

    def sample(self, society: Society) -> Tensor:
        factors = [self._factor(i, society) for i in range(len(self.names))]
        shapes = [torch.Size(() if f.batch_shape else (society.size, 1)) for f in factors]
        return torch.cat(list(map(draws, factors, shapes)), 1).to(society.dtype)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        inside = (theta.clamp(self.low, self.high) == theta).all(-1)
        total = torch.where(inside, self.level, -math.inf)
        if len(self.in_logs):
            total = total - theta.index_select(-1, self.in_logs).log().sum(-1)
        for i, factor in zip(self.others, self._other_factors(society), strict=True):
            x = theta[..., i]
            total = total + torch.where(_supports(factor, x), _log_density(factor, x), -math.inf)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)


def as_prior(parameters: Prior | Mapping[str, PriorSpec]) -> Prior:
    """Turn what a user wrote into a prior, or say what is wrong with it."""
    if isinstance(parameters, Prior):
        return parameters
    if not isinstance(parameters, Mapping) or not parameters:
        raise ConfigError(
            "Parameters are a non-empty mapping from names to priors, such as "
            f"{{'x': (0, 1), 'y': Normal(0, 1)}}; got {parameters!r}."
        )
    factors = {name: _as_factor(name, spec) for name, spec in parameters.items()}
    fixed = {name: f for name, f in factors.items() if isinstance(f, Distribution)}
    prior: Prior = IndependentPrior(factors | {n: rounding.restored(f) for n, f in fixed.items()})
    if all(type(factor) is Uniform for factor in factors.values()):
        prior = BoxPrior(dict(zip(prior.names, prior.bounds, strict=True)))
    prior.cautions = [text for name, f in fixed.items() for text in rounding.cautions(name, f)]
    return prior


def _as_factor(name: str, spec: Any) -> Distribution | Callable[..., Distribution]:
    if not isinstance(name, str) or not name:
        raise ConfigError(f"Parameter names are non-empty strings, not {name!r}.")
    if is_scipy(spec):
        return from_scipy(spec, name)
    if isinstance(spec, Distribution) or callable(spec):
        return spec
    try:
        first, last = spec
    except (TypeError, ValueError):
        raise ConfigError(
            f"The prior of {name!r} is {spec!r}. Give a SciPy or torch distribution, a pair "
            "(low, high), or a function of global parameters that returns a distribution."
        ) from None
    try:
        ends = [as_number(bound, f"A bound of {name!r}") for bound in (first, last)]
    except DataError as error:
        raise ConfigError(str(error)) from None
    low, high = torch.tensor(ends, dtype=torch.float64)
    return Uniform(low, high, validate_args=False)


def _bounds(name: str, factor: Distribution, batch: tuple[int, ...] = ()) -> tuple[float, float]:
    if not isinstance(factor, Distribution):
        raise ConfigError(f"The prior of {name!r} returned {factor!r}, not a torch distribution.")
    if factor.event_shape or factor.batch_shape not in ((), batch):
        raise ConfigError(
            f"The prior of {name!r} is not scalar. Give each parameter its own distribution, or "
            "subclass samsara_torch.Prior."
        )
    support = factor.support
    if support is None or support.is_discrete:
        raise ConfigError(
            f"The prior of {name!r} is discrete, and parameters are continuous. Round a continuous "
            "parameter inside the likelihood, or make each kind a species."
        )
    if isinstance(factor, VonMises):
        return -math.pi, math.pi
    if isinstance(factor, LogUniform):
        return 0.0, math.inf  # so that steps are taken in the log; the species finds the limits

    def edge(attribute: str, default: float) -> float:
        values = torch.as_tensor(getattr(support, attribute, default), dtype=torch.float64).unique()
        return float(values) if len(values) == 1 else default  # else it moves with the globals

    low, high = edge("lower_bound", -math.inf), edge("upper_bound", math.inf)
    if not low < high or (type(factor) is Uniform and not batch and math.isinf(high - low)):
        raise ConfigError(
            f"The prior of {name!r} has bounds ({low}, {high}). They must be finite, with "
            "low < high; for an unbounded parameter use a distribution such as Normal."
        )
    return low, high


def _flat(factor: object) -> tuple[float, float, float, int] | None:
    """For a factor that is uniform in its parameter or in the log: its ends, level, and which."""
    if type(factor) is Uniform:
        low, high = float(factor.low), float(factor.high)
        return low, high, -math.log(high - low), 0
    if type(factor) is LogUniform:
        return float(factor.low), float(factor.high), float(factor.level), 1
    if type(factor) is TransformedDistribution and factor.transforms == [ExpTransform()]:
        base = _flat(factor.base_dist)
        if base is not None and not base[3]:
            low, high = torch.tensor(base[:2], dtype=torch.float64).exp().tolist()
            return low, high, base[2], 1
    return None


def _log_density(factor: Distribution, x: Tensor) -> Tensor:
    """Torch takes the usual prior of a variance through a general power, at four times the cost."""
    if type(factor) is not InverseGamma:
        return factor.log_prob(x)
    shape, ratio = factor.concentration, factor.rate / x
    return shape * ratio.log() - ratio - x.log() - shape.lgamma()


def _supports(factor: Distribution, x: Tensor) -> Tensor:
    """Whether `x` is in the support. Torch's own answer is too wide for some distributions."""
    if isinstance(factor, VonMises):
        return x.abs() <= math.pi
    assert factor.support is not None
    inside = factor.support.check(x)
    if type(factor) is TransformedDistribution:
        for transform in reversed(factor.transforms):
            x = transform.inv(x)
        inside = inside & _supports(factor.base_dist, x)
    return inside
