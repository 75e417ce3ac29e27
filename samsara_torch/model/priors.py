"""Priors on the parameters of one individual."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    ExpTransform,
    InverseGamma,
    Normal,
    TransformedDistribution,
    Uniform,
    VonMises,
)

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.discrete import Even, Unrounded
from samsara_torch.inputs.distributions import LogUniform
from samsara_torch.inputs.frozen import draws
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.kinds import REAL, Column, columns
from samsara_torch.model import rounding
from samsara_torch.model.factors import Factor, density, factors, layout
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import can_skip
from samsara_torch.model.society import GLOBALS, Society


class Frozen(Protocol):
    """One of SciPy's distributions."""

    def entropy(self) -> Any: ...


PriorSpec = Distribution | Frozen | Sequence[Any] | Mapping[str, Any] | Callable[..., Any]
"""A distribution; `(low, high)` for a uniform one; a range; labels, perhaps with their chances; a
list of priors, for a vector; or a function of global parameters."""
Law = list[Any]
"""The word uniform, log-uniform or normal and that law's two numbers; or else just a name."""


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

    def factor_laws(self) -> dict[str, Law]:
        """By parameter, what a run records of its prior."""
        return {str(name): [type(self).__name__] for name in self.names}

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

    def factor_laws(self) -> dict[str, Law]:
        return {str(n): ["uniform", *ends] for n, ends in zip(self.names, self.bounds, strict=True)}

    def sample(self, society: Society) -> Tensor:
        return torch.addcmul(self.low, self.width, society.rand(len(self.names)))

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        inside = (theta.clamp(self.low, self.high) == theta).all(-1)
        return torch.where(inside, self.level, -math.inf)


class IndependentPrior(Prior):
    """One distribution per parameter, each fixed or a function of global parameters."""

    _latest: tuple[Tensor, list[Distribution]] | None = None

    def __init__(self, factors: Mapping[str, Factor]) -> None:
        self.keys, self.factors = tuple(factors), list(factors.values())
        self.conditional = not all(isinstance(f, Distribution) for f in self.factors)
        self.arguments: list[tuple[str, ...]] = [() for _ in self.keys]
        self.batched = [False] * len(self.keys)  # whether it has an axis for the societies
        # What a function of the globals stands for is known only once it has been called.
        self.layouts = [
            layout(name, f) if isinstance(f, Distribution) else ([(-math.inf, math.inf)], REAL)
            for name, f in factors.items()
        ]
        self._arrange()

    def _arrange(self) -> None:
        self.names, self.bounds, self.spans, self.others, table = (), [], [], [], []
        for i, (key, (bounds, kind)) in enumerate(zip(self.keys, self.layouts, strict=True)):
            self.spans.append(slice(len(self.names), len(self.names) + len(bounds)))
            self.names += (key,) if isinstance(key, Column) else columns(key, kind)
            self.bounds += bounds
            # The usual factors share a few operations; torch would spend ten on each.
            flat = None if kind.shape else _flat(self.factors[i])
            self.others += [i] * (flat is None)
            table += [flat or (-math.inf, math.inf, 0, 0)] * len(bounds)
        self.low, self.high, levels, logs = torch.tensor(table, dtype=torch.float64).T.contiguous()
        self.level, self.in_logs = levels.sum(), logs.nonzero()[:, 0]

    def connect(self, society: Society) -> None:
        for i, (name, factor) in enumerate(zip(self.keys, self.factors, strict=True)):
            if not isinstance(factor, Distribution):
                self.arguments[i] = requested(factor, society.globals, f"The prior of {name!r}")
                found = self.factor(i, society)
                self.layouts[i] = layout(name, found, society.size)
                self.batched[i] = found.batch_shape[:1] == (society.size,)
                self.cautions = [*self.cautions, *rounding.cautions(name, found)]
        self._arrange()

    def factor_laws(self) -> dict[str, Law]:
        return {str(key): _law(f) for key, f in zip(self.keys, self.factors, strict=True)}

    def factor(self, i: int, society: Society) -> Distribution:
        factor = self.factors[i]
        if isinstance(factor, Distribution):
            return factor
        values = society.globals
        found = factor(**{name: values[name][:, None] for name in self.arguments[i]})
        return density(self.keys[i], found)

    def _other_factors(self, society: Society) -> list[Distribution]:
        """Making a distribution costs more than using it, and most steps keep the globals."""
        given = society[GLOBALS].values if self.conditional and society.globals else None
        if given is None or not (can_skip(given) and torch.is_inference_mode_enabled()):
            return [self.factor(i, society) for i in self.others]
        if self._latest is None or not torch.equal(self._latest[0], given):
            self._latest = given.clone(), [self.factor(i, society) for i in self.others]
        return self._latest[1]

    def sample(self, society: Society) -> Tensor:
        parts = [
            draws(self.factor(i, society), torch.Size(() if batched else (society.size, 1)))
            for i, batched in enumerate(self.batched)
        ]
        flat = [x if x.ndim == 2 else x.unsqueeze(-1).flatten(1) for x in parts]
        return torch.cat(flat, 1).to(society.dtype)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        inside = (theta.clamp(self.low, self.high) == theta).all(-1)
        total = torch.where(inside, self.level, -math.inf)
        if len(self.in_logs):
            total = total - theta.index_select(-1, self.in_logs).log().sum(-1)
        for i, factor in zip(self.others, self._other_factors(society), strict=True):
            if self.layouts[i][1].shape or len(factor.batch_shape) == 1:
                total = total + _log_joint(factor, theta[..., self.spans[i]], self.batched[i])
            else:
                total = total + _log_density(factor, theta[..., self.spans[i].start])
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
    parts = [part for name, spec in parameters.items() for part in factors(name, spec).items()]
    given = dict(parts)
    fixed = {name: f for name, f in given.items() if isinstance(f, Distribution)}
    prior: Prior = IndependentPrior(given | {n: rounding.restored(f) for n, f in fixed.items()})
    if len(given) < len(parts) or len(set(prior.names)) < len(prior.names):
        raise ConfigError(f"Among {list(parameters)}, one has the name of a vector's entry.")
    if all(type(factor) is Uniform and not factor.batch_shape for factor in given.values()):
        prior = BoxPrior(dict(zip(prior.names, prior.bounds, strict=True)))
    prior.cautions = [text for name, f in fixed.items() for text in rounding.cautions(name, f)]
    return prior


def _law(factor: Factor) -> Law:
    if not isinstance(factor, Distribution):
        return ["a function of global parameters"]
    if isinstance(factor, Unrounded):
        return ["discrete"]
    if factor.batch_shape or factor.event_shape:
        return [type(factor).__name__]
    if flat := _flat(factor):
        return ["log-uniform" if flat[3] else "uniform", *flat[:2]]
    if isinstance(factor, Normal):
        return ["normal", float(factor.loc), float(factor.scale)]
    keys = ["loc", "scale", "low", "high"]
    with suppress(NotImplementedError):  # a user's own distribution need not name its arguments
        keys = [*factor.arg_constraints, *keys]
    found = {key: getattr(factor, key, None) for key in keys}
    numbers = {key: x for key, x in found.items() if isinstance(x, Tensor) and not x.ndim}
    listed = ", ".join(f"{key}={float(x):.6g}" for key, x in numbers.items())
    return [f"{type(factor).__name__}({listed})"]


def _flat(factor: object) -> tuple[float, float, float, int] | None:
    """For a factor that is uniform in its parameter or in the log: its ends, level, and which."""
    if type(factor) is Uniform:
        low, high = float(factor.low), float(factor.high)
        return low, high, -math.log(high - low), 0
    if type(factor) is Unrounded and type(factor.base) is Even:
        low, width = float(factor.first) - factor.step / 2, factor.step * float(factor.base.size)
        return low, low + width, -math.log(width), 0
    if type(factor) is LogUniform:
        return float(factor.low), float(factor.high), float(factor.level), 1
    if type(factor) is TransformedDistribution and factor.transforms == [ExpTransform()]:
        base = _flat(factor.base_dist)
        if base is not None and not base[3]:
            low, high = torch.tensor(base[:2], dtype=torch.float64).exp().tolist()
            return low, high, base[2], 1
    return None


def _log_density(factor: Distribution, x: Tensor) -> Tensor:
    """-inf outside the support."""
    if type(factor) is Unrounded:
        return factor.log_prob(x)
    if type(factor) is InverseGamma:  # torch goes through a general power, at four times the cost
        shape, ratio = factor.concentration, factor.rate / x
        logs = shape * ratio.log() - ratio - x.log() - shape.lgamma()
    else:
        logs = factor.log_prob(x)
    return torch.where(_supports(factor, x), logs, -math.inf)


def _log_joint(factor: Distribution, x: Tensor, batched: bool) -> Tensor:
    """The log density [B, K] of the columns `x` [B, K, n], whatever the factor's own axes."""
    own = (factor.batch_shape + factor.event_shape)[batched:]
    logs = _log_density(factor, x.transpose(0, 1).reshape(x.shape[1], len(x), *own))
    return logs.reshape(*logs.shape[:2], logs.shape[2:].numel()).sum(2).T


def _supports(factor: Distribution, x: Tensor) -> Tensor:
    """Whether `x` is in the support. Torch's own answer is too wide for some distributions."""
    if isinstance(factor, VonMises):
        return x.abs() <= math.pi
    assert factor.support is not None
    inside = factor.support.check(x)
    if type(factor) is TransformedDistribution:
        for transform in reversed(factor.transforms):
            x = transform.inv(x)
        base = _supports(factor.base_dist, x)
        inside = inside & (base.flatten(inside.ndim).all(-1) if base.ndim > inside.ndim else base)
    return inside
