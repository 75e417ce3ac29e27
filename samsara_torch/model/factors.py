"""From the prior that a user wrote for a parameter to a density of its columns, and its kind."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, Gamma, Independent, Uniform, VonMises

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.arrays import as_number
from samsara_torch.inputs.discrete import Unrounded, elementwise, from_labels, from_range
from samsara_torch.inputs.distributions import LogUniform
from samsara_torch.inputs.frozen import draws, from_scipy, is_scipy
from samsara_torch.inputs.kinds import REAL, Kind, columns
from samsara_torch.model.placement import place
from samsara_torch.model.randomness import seeded

Factor = Distribution | Callable[..., Any]
Bounds = list[tuple[float, float]]

_NUMERAL = re.compile(r"\s*[-+]?(\.?\d[\d._]*(e[-+]?\d+)?|inf(inity)?|\d{4}-\d\d.*)\s*", re.I)
"""A pair of these is meant as bounds, in numbers or dates, and not as two labels."""


class Shares(Gamma):
    """Positive numbers that, over their sum, are a draw of a Dirichlet distribution."""


def factors(name: str, spec: Any) -> dict[str, Factor]:
    """The factor for a parameter's prior `spec`; or one for each column, if that is a list."""
    if not isinstance(name, str) or not name:
        raise ConfigError(f"Parameter names are non-empty strings, not {name!r}.")
    if not (isinstance(spec, list) and spec and all(map(_is_prior, spec))):
        return {name: _factor(name, spec)}
    parts = [_factor(f"{name}[{i}]", part) for i, part in enumerate(spec)]
    kinds = {layout(name, part)[1] if isinstance(part, Distribution) else None for part in parts}
    kind = kinds.pop()
    if kinds or kind is None or kind.shape:
        raise ConfigError(
            f"The priors in the list for {name!r} must be fixed and scalar, and either all "
            "continuous or all on the same values. Otherwise give each a name of its own."
        )
    return dict(zip(columns(name, replace(kind, shape=(len(parts),))), parts, strict=True))


def _is_prior(spec: Any) -> bool:
    several = isinstance(spec, list | tuple | Mapping) and len(spec) > 1
    return several or isinstance(spec, Distribution | range) or callable(spec) or is_scipy(spec)


def _are_labels(spec: Any) -> bool:
    listed = isinstance(spec, list | tuple | Mapping) or getattr(spec, "ndim", 0) == 1
    if not (listed and len(spec) and all(isinstance(label, str) for label in spec)):
        return False
    return isinstance(spec, Mapping) or len(spec) != 2 or not all(map(_NUMERAL.fullmatch, spec))


def _factor(name: str, spec: Any) -> Factor:
    found = density(name, spec)
    if isinstance(found, Distribution) or callable(found):
        return found
    try:
        first, last = spec
    except (TypeError, ValueError):
        raise ConfigError(
            f"The prior of {name!r} is {spec!r}. Give a SciPy or torch distribution, a pair "
            "(low, high), a range, a list of labels as strings, a list of priors for a vector, or "
            "a function of global parameters that returns a distribution."
        ) from None
    try:
        ends = [as_number(bound, f"A bound of {name!r}") for bound in (first, last)]
    except DataError as error:
        advice = " For a vector, give a list of pairs." * ("one real number" in str(error))
        raise ConfigError(f"{error}{advice}") from None
    low, high = torch.tensor(ends, dtype=torch.float64)
    return Uniform(low, high, validate_args=False)


def density(name: str, spec: Any) -> Any:
    """The distribution of the columns for a distribution, a range or labels; else `spec` itself."""
    if isinstance(spec, range):
        return from_range(spec, f"The prior of {name!r}")
    if not isinstance(spec, Distribution):
        if _are_labels(spec):
            return from_labels(spec, f"The prior of {name!r}")
        if not is_scipy(spec):
            return spec
        spec = from_scipy(spec, name)
    while isinstance(spec, Independent):
        spec = spec.base_dist
    if isinstance(spec, Dirichlet):
        return Shares(spec.concentration, torch.ones_like(spec.concentration), False)
    return (
        Unrounded(spec)
        if getattr(spec.support, "is_discrete", False) and not spec.event_shape
        else spec
    )


def layout(name: str, factor: Any, rows: int = 0) -> tuple[Bounds, Kind]:
    """The bounds of each column of `factor`, and its kind. It may be for `rows` societies."""
    role = f"The prior of {name!r}"
    if not isinstance(factor, Distribution):
        raise ConfigError(f"{role} returned {factor!r}, not a torch distribution.")
    shape = whole = tuple(factor.batch_shape + factor.event_shape)
    if rows and factor.batch_shape[:1] == (rows,):
        shape = whole[2:] if factor.batch_shape[1:2] == (1,) else whole[1:]
    if 0 in shape:
        raise ConfigError(f"{role} has shape {shape}, and so no entries.")
    if rows in shape:
        raise ConfigError(
            f"{role} has shape {whole} for B = {rows} societies. A scalar global comes as [B, 1] "
            "and a vector as [B, 1, n]: to combine them, give the scalar an axis with [..., None]."
        )
    support = elementwise(factor.support) if factor.event_shape else factor.support
    if support is None or support.is_discrete or support.event_dim:
        raise ConfigError(
            f"{role}, a {type(factor).__name__}, ties its entries together, and of such only "
            "Dirichlet is known. Give priors to free parameters, and build it from them."
        )

    def edge(attribute: str, default: float) -> list[float]:
        values = torch.as_tensor(getattr(support, attribute, default), dtype=torch.float64)
        if not shape:
            return [_common(values, default)]
        each = values.expand(whole).reshape(-1, math.prod(shape))
        return [_common(column, default) for column in each.T]

    bounds = list(zip(edge("lower_bound", -math.inf), edge("upper_bound", math.inf), strict=True))
    if isinstance(factor, VonMises):
        bounds = [(-math.pi, math.pi)] * len(bounds)
    if isinstance(factor, LogUniform):  # so that steps are in the log; the species finds the limits
        bounds = [(0.0, math.inf)] * len(bounds)
    for low, high in bounds:
        if not low < high or (type(factor) is Uniform and not rows and math.isinf(high - low)):
            raise ConfigError(
                f"{role} has bounds ({low}, {high}). They must be finite, with "
                "low < high; for an unbounded parameter use a distribution such as Normal."
            )
    if shape and not rows:
        _require_density(factor, role)
    if not isinstance(factor, Unrounded):
        return bounds, replace(REAL, shape=shape, shares=isinstance(factor, Shares))
    lows, highs = zip(*bounds, strict=True)
    half = factor.step / 2
    return bounds, Kind(shape, factor.step, min(lows) + half, max(highs) - half, factor.labels)


def _require_density(factor: Distribution, role: str) -> None:
    """A batch is not checked when it is made, since a step makes such too."""
    host = place(factor, "cpu", torch.float64)
    with seeded(0):
        if host.log_prob(draws(host, torch.Size())).isnan().any():
            raise ConfigError(f"{role} has an entry with invalid arguments, such as sigma <= 0.")


def _common(values: Tensor, default: float) -> float:
    values = values.unique()
    return float(values) if len(values) == 1 else default  # else it moves with the globals
