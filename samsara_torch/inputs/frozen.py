"""SciPy's distributions as priors: in torch where it has the same one, and else on the host."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.discrete import Even, Listed, Unrounded
from samsara_torch.inputs.distributions import Bounded, LogUniform, Normal, TruncatedNormal, exact

_STANDARD: dict[str, Callable[..., td.Distribution]] = {
    "beta": lambda one, a, b: td.Beta(a, b, False),
    "cauchy": lambda one: td.Cauchy(0 * one, one, False),
    "chi2": lambda one, df: td.Gamma(df / 2, one / 2, False),
    "erlang": lambda one, a: td.Gamma(a, one, False),
    "expon": lambda one: td.Exponential(one, False),
    "f": lambda one, dfn, dfd: td.FisherSnedecor(dfn, dfd, False),
    "gamma": lambda one, a: td.Gamma(a, one, False),
    "gumbel_r": lambda one: td.Gumbel(0 * one, one, False),
    "halfcauchy": lambda one: td.HalfCauchy(one, False),
    "halfnorm": lambda one: td.HalfNormal(one, False),
    "invgamma": lambda one, a: td.InverseGamma(a, one, False),
    "laplace": lambda one: td.Laplace(0 * one, one, False),
    "lognorm": lambda one, s: td.LogNormal(0 * one, s, False),
    "loguniform": lambda one, a, b: LogUniform(a, b),
    "pareto": lambda one, b: td.Pareto(one, b, False),
    "powerlaw": lambda one, a: td.Beta(a, one, False),
    "rayleigh": lambda one: td.Weibull(math.sqrt(2) * one, 2 * one, False),
    "reciprocal": lambda one, a, b: LogUniform(a, b),
    "t": lambda one, df: td.StudentT(df, 0 * one, one, False),
    "truncnorm": lambda one, a, b: TruncatedNormal(0 * one, one, a, b),
    "weibull_min": lambda one, c: td.Weibull(one, c, False),
}
"""Each of SciPy's at loc=0 and scale=1, from a tensor of ones and its shape parameters."""
_DISCRETE: dict[str, Callable[..., tuple[td.Distribution, Tensor | int]]] = {
    "bernoulli": lambda p: (Listed(torch.stack([1 - p, p], -1).log()), 0),
    "binom": lambda n, p: (td.Binomial(n, p, validate_args=False), 0),
    "geom": lambda p: (td.Geometric(p, validate_args=False), 1),
    "nbinom": lambda n, p: (td.NegativeBinomial(n, 1 - p, validate_args=False), 0),
    "poisson": lambda mu: (td.Poisson(mu, False), 0),
    "randint": lambda low, high: (Even(high - low), low),
}
"""Likewise, as a distribution that counts from 0 and the value that it starts at."""
_LONGEST = 2**20
"""Any other with fewer values than this becomes a table."""


def is_scipy(spec: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(spec).__mro__)


def from_scipy(spec: Any, name: str) -> td.Distribution:
    """The torch distribution with the density of `spec`, the prior of the parameter `name`."""
    stats = sys.modules["scipy.stats"]
    if isinstance(spec, stats.rv_histogram):
        spec = spec.freeze()
    role = f"The prior of {name!r}"
    if isinstance(spec, stats.rv_continuous | stats.rv_discrete) and not hasattr(spec, "xk"):
        if isinstance(spec, stats.rv_continuous) or spec.shapes:
            raise ConfigError(
                f"{role} is a family of distributions. Freeze it by giving its "
                "parameters, as in scipy.stats.norm(0, 1)."
            )
        spec = spec.freeze()
    if any("discrete" in kind.__name__.lower() for kind in type(spec).__mro__):
        return _discrete(spec, role)
    if type(spec).__name__ == "multivariate_normal_frozen":
        mean, covariance = torch.tensor(spec.mean), torch.tensor(spec.cov)
        if torch.linalg.cholesky_ex(covariance).info:
            raise ConfigError(f"{role} has a singular covariance. Leave out what is not free.")
        return td.MultivariateNormal(mean, covariance, validate_args=False)
    if type(spec).__name__ == "dirichlet_frozen":
        return td.Dirichlet(torch.tensor(spec.alpha, dtype=torch.float64), False)
    if not all(hasattr(spec, method) for method in ("logpdf", "support")):
        raise ConfigError(
            f"{role} is a {type(spec).__name__}. Of SciPy's joint distributions, a frozen "
            "multivariate_normal or dirichlet will do; or use torch's, or subclass "
            "samsara_torch.Prior."
        )
    if not hasattr(spec, "dist"):  # one of SciPy's random variables, such as scipy.stats.Normal
        low, high = exact(role, low=spec.support()[0], high=spec.support()[1])
        if type(spec) is getattr(stats, "Normal", None):
            return Normal(spec.mu, spec.sigma)
        if type(spec) is getattr(stats, "Uniform", None):
            return td.Uniform(low, high, validate_args=False)
        return OnHost(spec, low, high)
    family = spec.dist
    kind, (*shapes, loc, scale) = _arguments(spec, role)
    if kind == "norm":
        return Normal(loc, scale)
    if kind == "uniform":
        return td.Uniform(loc, loc + scale, validate_args=False)
    if kind in _STANDARD:
        standard = _STANDARD[kind](torch.ones_like(loc), *shapes)
        if isinstance(standard, LogUniform) and "loc" not in spec.kwds and len(spec.args) < 3:
            return LogUniform(scale * standard.low, scale * standard.high)
        return Shifted(standard, loc, scale)
    # SciPy repeats the density of `vonmises` along the whole line; one turn of it is normalised.
    family = stats.vonmises_line if kind == "vonmises" else family
    *numbers, where, size = (x.detach().cpu().numpy() for x in (*shapes, loc, scale))
    frozen = family(*numbers, loc=where, scale=size)
    low, high = (torch.as_tensor(end).to(loc).expand_as(loc) for end in frozen.support())
    return OnHost(frozen, low, high)


def _arguments(spec: Any, role: str) -> tuple[str, list[Tensor]]:
    """The name of a frozen distribution if it is SciPy's own, and its shapes, `loc` and `scale`."""
    family = spec.dist
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(keys, spec.args, strict=False)), **spec.kwds}
    values = exact(role, **{key: given[key] for key in keys})
    if values[-1].ndim < 2 and np.isnan(spec.support()).any():
        raise ConfigError(f"{role} has parameters that SciPy refuses: {given}.")
    # A user's subclass may have borrowed the name, with another density.
    is_stock = type(family) is type(getattr(sys.modules["scipy.stats"], family.name, None))
    return family.name if is_stock else "", values


def _discrete(spec: Any, role: str) -> Unrounded:
    listed = getattr(getattr(spec, "dist", spec), "xk", None)
    if hasattr(spec, "dist") and listed is None:
        kind, (*shapes, loc, _) = _arguments(spec, role)
        if kind in _DISCRETE and (loc.ndim > 1 or (loc == loc.round()).all()):
            base, first = _DISCRETE[kind](*shapes)
            return Unrounded(base, first + loc)
    low, high = torch.broadcast_tensors(*(torch.as_tensor(x).double() for x in spec.support()))
    values = low.flatten().numpy() if listed is None else listed - listed[0] + float(low)
    if (values != values.round()).any():
        raise ConfigError(
            f"{role} has values that are not whole numbers. Give the prior of an index, and look "
            "the value up in the likelihood."
        )
    step = 1 if listed is None else max(1, int(np.gcd.reduce(np.diff(values).astype(int))))
    if low.ndim or (high - low) / step >= _LONGEST:
        return Unrounded(_Counted(spec, low, high))
    with np.errstate(divide="ignore"):
        logs = spec.logpmf(np.arange(float(low), float(high) + 1, step))
    return Unrounded(Listed(torch.tensor(logs)), int(low), step)


class Shifted(Bounded):
    """`loc` + `scale` * `standard`. Unlike a TransformedDistribution, it states its true bounds."""

    def __init__(self, standard: td.Distribution, loc: Tensor, scale: Tensor) -> None:
        self.standard, self.loc, self.scale = standard, loc, scale
        low = getattr(standard.support, "lower_bound", -math.inf)
        high = getattr(standard.support, "upper_bound", math.inf)
        super().__init__(loc + scale * low, loc + scale * high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + self.scale * draws(self.standard, torch.Size(sample_shape))

    def _inside(self, value: Tensor) -> Tensor:
        return self.standard.log_prob((value - self.loc) / self.scale) - self.scale.log()


class OnHost(Bounded):
    """A distribution that SciPy alone can evaluate. On a GPU, each call waits for the host."""

    method = "logpdf"

    def __init__(self, frozen: Any, low: Tensor, high: Tensor) -> None:
        self.frozen = frozen
        super().__init__(low, high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        # Seeded from torch, whose generator is the one that a run seeds and saves.
        random = np.random.default_rng(int(torch.randint(2**62, (), device=self.low.device)))
        if hasattr(self.frozen, "rvs"):
            shape = tuple(self._extended_shape(torch.Size(sample_shape)))
            found = self.frozen.rvs(shape, random_state=random)
        else:
            found = self.frozen.sample(tuple(sample_shape), rng=random)
        return torch.as_tensor(found).to(self.low)

    def _inside(self, value: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            found = getattr(self.frozen, self.method)(value.detach().cpu().numpy())
        return torch.as_tensor(found).to(value)


class _Counted(OnHost):
    """One of whole numbers."""

    method = "logpmf"


def draws(distribution: td.Distribution, shape: torch.Size) -> Tensor:
    """On CUDA, a normal's `sample` waits for the host and its `rsample` does not."""
    return distribution.rsample(shape) if distribution.has_rsample else distribution.sample(shape)
