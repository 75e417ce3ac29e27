"""The prior of one cell: its position, and then its values, which may depend on that."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.distributions import Bounded, exact
from samsara_torch.inputs.frozen import draws
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.kinds import REAL, grouped
from samsara_torch.model.placement import Placeable
from samsara_torch.model.priors import Law, Prior, PriorSpec, as_prior
from samsara_torch.model.society import Society

FieldPrior = PriorSpec | Callable[..., tuple[Any, Any]] | Mapping[float, PriorSpec]
"""A prior; a function of the axes and global parameters that returns a distribution or a pair
(low, high); or on one axis a table from positions to pairs or to normal distributions."""


class Fixed(Placeable):
    """A field's prior that is the same everywhere. `place` is [B, K, D] in every method."""

    bounds = -math.inf, math.inf

    def __init__(self, name: str, spec: PriorSpec) -> None:
        self.name, self.spec, self.prior = name, spec, as_prior({name: spec})
        _require_real(self.prior)
        self.bounds, self.gaussian = self.prior.bounds[0], isinstance(spec, Normal)

    def connect(self, place: Tensor, society: Society) -> None:
        found = self.sample(place, society)
        _require_continuous(self.name, found)
        low, high = found.quantile(found.new_tensor([0.16, 0.84]))
        self.centre, self.width = (high + low) / 2, (high - low) / 2
        if isinstance(self.spec, Normal):
            self.centre, self.width = self.spec.loc.double(), self.spec.scale.double()

    def sample(self, place: Tensor, society: Society) -> Tensor:
        """[B, 1], for one place each."""
        return self.prior.sample(society)

    def log_prob(self, value: Tensor, place: Tensor, society: Society) -> Tensor:
        return self.prior.log_prob(value[..., None], society)

    def moments(self, place: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        """The mean and width of a Gaussian like the prior; each broadcasts to [B, K]."""
        return self.centre, self.width

    def at(self, position: float) -> PriorSpec:
        """The prior at one position on a single axis, as that of a global parameter."""
        return self.spec


class Positional(Fixed):
    """A field's prior that is a function of the axes and of global parameters."""

    def __init__(self, name: str, function: Callable[..., Any], axes: tuple[str, ...]) -> None:
        self.name, self.spec, self.function, self.axes = name, None, function, axes  # type: ignore[assignment]

    def connect(self, place: Tensor, society: Society) -> None:
        role = f"The prior of {self.name!r}"
        self.arguments = requested(self.function, [*self.axes, *society.globals], role)
        found = self._distribution(place, society)
        if not isinstance(found, Distribution) or found.event_shape:
            raise ConfigError(
                f"{role} returned {found!r}. Return a pair (low, high) or a scalar distribution "
                "such as samsara_torch.Normal, made with torch from the arguments."
            )
        self.gaussian = isinstance(found, Normal)
        super().connect(place, society)
        try:
            self.stated = bool((found.mean + found.stddev).isfinite().all())
        except NotImplementedError:
            self.stated = False
        inside = self.log_prob(self.sample(place, society), place, society) > -math.inf
        if not inside.all():
            raise ConfigError(
                f"{role} is not a distribution at {place[~inside][0].tolist()}. It needs "
                "low < high, or a positive width, everywhere between the bounds of the axes."
            )

    def _distribution(self, place: Tensor, society: Society) -> Distribution:
        known = {name: values[:, None] for name, values in society.globals.items()}
        known |= dict(zip(self.axes, place.unbind(2), strict=True))
        return _distribution(self.name, self.function(**{k: known[k] for k in self.arguments}))

    def sample(self, place: Tensor, society: Society) -> Tensor:
        found = self._distribution(place, society)
        return draws(found, torch.Size(() if found.batch_shape else place.shape[:2])).to(place)

    def log_prob(self, value: Tensor, place: Tensor, society: Society) -> Tensor:
        found = self._distribution(place, society)
        assert found.support is not None
        density = torch.where(found.support.check(value), found.log_prob(value), -math.inf)
        return density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def moments(self, place: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        found = self._distribution(place, society)
        if isinstance(found, Bounded):
            low, high = (found.icdf(torch.full_like(place[..., 0], q)) for q in (0.16, 0.84))
            return (high + low) / 2, (high - low) / 2
        return (found.mean, found.stddev) if self.stated else (self.centre, self.width)

    def at(self, position: float) -> PriorSpec:
        arguments = inspect.signature(self.function).parameters
        own = [name for name in arguments if name in self.axes]
        others = [each for name, each in arguments.items() if name not in self.axes]

        def prior(**shared: Tensor) -> Distribution:
            like = next(iter(shared.values()), torch.zeros((), dtype=torch.float64))
            place = {name: torch.full_like(like, position) for name in own}
            return _distribution(self.name, self.function(**place, **shared))

        if all(each.default is not each.empty for each in others):
            return prior()
        prior.__signature__ = inspect.Signature(others)  # type: ignore[attr-defined]
        return prior


class Tabulated(Positional):
    """Uniform or normal priors at some positions, interpolated between them and level beyond."""

    def __init__(self, name: str, table: Mapping[Any, Any], axes: tuple[str, ...]) -> None:
        rows = [(key, _distribution(name, table[key])) for key in sorted(table)]
        self.gaussian = all(isinstance(found, Normal) for _, found in rows)
        uniform = all(isinstance(found, Uniform) for _, found in rows)
        if len(axes) > 1 or len(rows) < 2 or not (self.gaussian or uniform):
            raise ConfigError(
                f"The prior of {name!r} is a table, which needs a single axis and two or more "
                "positions, each with a pair (low, high) or each with a Normal. Otherwise give "
                "a function of the axes."
            )
        keys = ("loc", "scale") if self.gaussian else ("low", "high")
        numbers = [[key, *(float(getattr(found, k)) for k in keys)] for key, found in rows]
        self.table = torch.tensor(numbers, dtype=torch.float64).T.contiguous()
        super().__init__(name, lambda: None, axes)

    def _distribution(self, place: Tensor, society: Society | None) -> Distribution:
        knots, x = self.table[0], place[..., 0].contiguous()
        right = torch.searchsorted(knots, x).clamp(1, len(knots) - 1)
        before, after = self.table[:, (right - 1)[None]][:, 0], self.table[:, right[None]][:, 0]
        share = ((x - before[0]) / (after[0] - before[0])).clamp(0, 1)
        first, second = before[1:] + share * (after[1:] - before[1:])
        return (Normal if self.gaussian else Uniform)(first, second, validate_args=False)

    def at(self, position: float) -> PriorSpec:
        return self._distribution(self.table.new_tensor([position]), None)


class CellPrior(Prior):
    """Over the D coordinates of a cell, and then its F values."""

    def __init__(self, axes: Mapping[str, PriorSpec], fields: Mapping[str, FieldPrior]) -> None:
        self.sites = as_prior(axes)
        _require_real(self.sites)
        if not isinstance(fields, Mapping) or not fields or set(fields) & set(axes):
            raise ConfigError(
                "The fields are a mapping from names, other than those of the axes, to priors, "
                f"such as {{'speed': (2, 4)}}; got {fields!r}."
            )
        self.fields = [_field(name, spec, self.sites.names) for name, spec in fields.items()]
        self.names = (*axes, *fields)
        self.bounds = [*self.sites.bounds, *(field.bounds for field in self.fields)]
        self.conditional = any(isinstance(field, Positional) for field in self.fields)
        parts = [self.sites, *(f.prior for f in self.fields if not isinstance(f, Positional))]
        self.cautions = [text for part in parts for text in part.cautions]
        self.box = [
            (float(spec.low), float(spec.high)) if isinstance(spec, Bounded) else bounds
            for spec, bounds in zip(axes.values(), self.sites.bounds, strict=True)
        ]
        if self.sites.conditional or not all(high - low < math.inf for low, high in self.box):
            raise ConfigError(
                f"Each of the axes {list(axes)} needs fixed, finite bounds: give a pair "
                "(low, high), or a bounded distribution such as TruncatedNormal."
            )
        self.low, self.high = torch.tensor(self.box, dtype=torch.float64).T.contiguous()
        levels = [part.constant for part in parts]
        if not self.conditional and None not in levels:
            self.constant = sum(level or 0.0 for level in levels)

    def connect(self, society: Society) -> None:
        place = self.sites.sample(society)[:, None]
        for field in self.fields:
            field.connect(place, society)

    def factor_laws(self) -> dict[str, Law]:
        laws = self.sites.factor_laws()
        for field in self.fields:
            varies = isinstance(field, Positional)
            laws |= (
                {field.name: ["a function of position"]} if varies else field.prior.factor_laws()
            )
        return laws

    def sample(self, society: Society) -> Tensor:
        place = self.sites.sample(society)
        return torch.cat([place, self.sample_values(place, society)], 1)

    def sample_values(self, place: Tensor, society: Society) -> Tensor:
        """[B, F] at `place` [B, D]."""
        return torch.cat([field.sample(place[:, None], society) for field in self.fields], 1)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        place, values = theta[..., : len(self.box)], theta[..., len(self.box) :]
        return self.sites.log_prob(place, society) + self.log_prob_values(values, place, society)

    def log_prob_values(self, values: Tensor, place: Tensor, society: Society) -> Tensor:
        """[B, K] of `values` [B, K, F] at `place` [B, K, D]."""
        place = place.clamp(self.low, self.high) if self.conditional else place
        terms = [f.log_prob(values[..., i], place, society) for i, f in enumerate(self.fields)]
        return sum(terms[1:], terms[0])

    def moments(self, place: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        """The means and widths [B, K, F] of Gaussians like the priors at `place` [B, K, D]."""
        place = place.clamp(self.low, self.high) if self.conditional else place
        pairs = [field.moments(place, society) for field in self.fields]
        centre, width = (
            torch.stack([x.expand(place.shape[:2]) for x in column], 2)
            for column in zip(*pairs, strict=True)
        )
        return centre, width


def _field(name: str, spec: FieldPrior, axes: tuple[str, ...]) -> Fixed:
    if isinstance(spec, Mapping):
        return Tabulated(name, spec, axes)
    if callable(spec) and not hasattr(spec, "logpdf"):
        return Positional(name, spec, axes)
    return Fixed(name, spec)  # type: ignore[arg-type]


def _distribution(name: str, found: Any) -> Distribution:
    """A pair stands for a uniform distribution."""
    if isinstance(found, tuple | list) and len(found) == 2:
        low, high = exact(f"The prior of {name!r}", low=found[0], high=found[1])
        return Uniform(low, high, validate_args=False)
    return found


def _require_continuous(name: str, sample: Tensor) -> None:
    if (sample == sample.round()).all() and len(sample.unique()) < len(sample) / 2:
        raise _not_real(name)


def _require_real(prior: Prior) -> None:
    for name, (kind, _) in grouped(prior.names).items():
        if kind != REAL:
            raise _not_real(name)


def _not_real(name: str) -> ConfigError:
    return ConfigError(
        f"The prior of {name!r} is discrete or a vector, and each axis and field of a partition is "
        "one real number. Give continuous priors, and round the values in a ForwardLikelihood."
    )
