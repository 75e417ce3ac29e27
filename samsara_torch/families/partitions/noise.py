"""One or several sets of data, with Gaussian noise: independent, or for one set a sum of parts."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.arrays import read
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.translation import Translated
from samsara_torch.model.placement import Placeable, place
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import Parameters, signal_of
from samsara_torch.noise.terms import Changes, NoisePart

Sigma = ArrayLike | str | Callable[..., Any] | NoisePart
"""A number, one for each datum, the name of a global parameter, a function of such, or a part."""
Whiten = Callable[[Tensor, slice], Tensor]
"""From series [R, K, m] of some rows of a batch, to those in units of the noise."""


class DataSet(Placeable):
    """`values` [m], of which the masked ones are not `used`."""

    def __init__(self, name: str, data: ArrayLike, sigma: Any) -> None:
        array = read(data, name)
        if array.values.ndim != 1 or not array.values.size or array.values.dtype != float:
            raise DataError(
                f"{name} must be a list of real numbers, and has the shape {array.values.shape}. "
                "Flatten it, or give a dict of data sets."
            )
        self.name, self.values = name, array.tensor(name, ~array.masked)
        self.used = torch.from_numpy(~array.masked) if array.masked.any() else None
        self.number, self.unit = int((~array.masked).sum()), array.unit
        self.unknown = sigma if isinstance(sigma, str) or callable(sigma) else None
        if self.unknown is None:
            known = read(sigma, "sigma").to(array.unit, "sigma", f"the unit of {name}")
            self.sigma = self._checked(torch.from_numpy(known.values))

    def _checked(self, sigma: Tensor) -> Tensor:
        sigma = sigma.reshape(1, -1) if sigma.ndim < 2 else sigma
        if sigma.shape not in ((1, 1), (1, len(self.values))):
            raise DataError(
                f"sigma has {sigma.numel()} values for the {len(self.values)} of {self.name}. "
                "Give one number, or one for each."
            )
        if self.used is not None:
            sigma = torch.where(self.used, sigma, 1)
        if not ((sigma > 0) & sigma.isfinite()).all():
            raise DataError(
                f"The sigma of {self.name} must be positive and finite. Correct or mask the "
                "data where it is not, and give an unknown one a prior on positive numbers."
            )
        return sigma

    def connect(self, species: Mapping[str, Species]) -> None:
        shared = species.get(GLOBALS)
        example = (
            dict(zip(shared.names, shared.example[:, None, None], strict=True)) if shared else {}
        )
        if isinstance(self.unknown, str):
            if self.unknown not in example:
                raise ConfigError(
                    f"sigma={self.unknown!r} names a global parameter, and the model has "
                    f"{list(example)}. Give it globals={{{self.unknown!r}: (low, high)}}."
                )
        elif self.unknown is not None:
            self.arguments = requested(self.unknown, example, "sigma")
            self.function = Translated(self.unknown, "sigma", self.unit, (self.unit, None))
            given = {name: example[name] for name in self.arguments}
            self.function.settle((), given)
            self._checked(torch.as_tensor(self.function(**given)))

    def precision(self, society: Society) -> tuple[Tensor, Tensor]:
        """One over the variance, [B or 1, m or 1], and the log of the normalisation, [B or 1]."""
        if self.unknown is None:
            sigma = self.sigma
        elif isinstance(self.unknown, str):
            sigma = society.globals[self.unknown][:, None]
        else:
            given = {name: society.globals[name][:, None] for name in self.arguments}
            sigma = torch.atleast_2d(self.function(**given)).to(society.dtype)
        precision, logs = sigma.square().reciprocal(), sigma.log() + math.log(2 * math.pi) / 2
        if self.used is None:
            return precision, -self.number * logs.mean(1)
        return torch.where(self.used, precision, 0), -torch.where(self.used, logs, 0).sum(1)


def _plain(sigma: Sigma) -> Any:
    """A part's own sigma. A sum of parts has none, and multiplies a sigma of 1."""
    return (
        sigma if not isinstance(sigma, NoisePart) else 1.0 if sigma.sigma is None else sigma.sigma
    )


class Noise(Placeable):
    """The data sets end to end, as `values` [m]. `names` are theirs if they came in a dict.

    A sum of parts is a `law`, whose lags are in `x` [m], or else in the data's numbers.
    """

    law: Covariance | None = None

    def __init__(
        self,
        data: ArrayLike | Mapping[str, ArrayLike],
        sigma: Sigma | Mapping[str, Sigma],
        x: Tensor | None = None,
    ) -> None:
        self.names = list(data) if isinstance(data, Mapping) else []
        sets: Mapping[str, Any] = data if isinstance(data, Mapping) else {"data": data}
        sigmas: Mapping[str, Any] = (
            sigma if isinstance(sigma, Mapping) else dict.fromkeys(sets, sigma)
        )
        if not sets or set(sigmas) != set(sets):
            raise ConfigError(
                f"The data sets are {list(sets)}, and sigma is given for {list(sigmas)}. Give one "
                "for each, by the same names."
            )
        parts = [part for part in sigmas.values() if isinstance(part, NoisePart)]
        self.priors = {name: prior for part in parts for name, prior in part.priors.items()}
        self.sets = [DataSet(name, values, _plain(sigmas[name])) for name, values in sets.items()]
        self.values = torch.cat([each.values for each in self.sets])
        for part in parts:
            summed, changing = part.sigma is None, any(isinstance(t, Changes) for t in part.terms)
            if not part.terms or changing or (summed and len(sets) > 1):
                raise ConfigError(
                    "A partition takes Gaussian noise without parts.changes, and a sum of parts "
                    "only for a single data set. For long tails add parts.outliers(...)."
                )
            if summed:
                terms = [replace(t, background=False) for t in part.terms]
                numbers, used = torch.arange(len(self.values)).double(), self.sets[0].used
                if (
                    x is not None
                    and x.ndim > 1
                    and any("period" in t.arguments or "timescale" in t.arguments for t in terms)
                ):
                    raise ConfigError(
                        "The kernels have one axis. On a map, give parts.covariance(matrix)."
                    )
                at = x if x is not None and x.shape == numbers.shape else numbers
                self.law = Covariance(
                    terms, at, self.values, numbers >= 0 if used is None else used
                )

    def connect(self, species: Mapping[str, Species]) -> "Noise":
        """A copy that serves the model of these `species`."""
        twin = place(self, "cpu")
        for each in twin.sets:
            each.connect(species)
        if twin.law:
            twin.law.connect(species)
        return twin

    def parameters(self, residual: Tensor, society: Society) -> Parameters:
        """Those of the `law`, if there is one."""
        if self.law is None:
            return {}
        signal = signal_of(self.values - residual) if self.law.follows_signal else None
        return self.law.parameters(society, signal)

    def whitener(self, society: Society, beta: Tensor) -> Whiten:
        """For the likelihood to the power `beta` [B]. It does not depend on the fields."""
        law, root = self.law, (self.precision(society)[0] * beta[:, None]).sqrt()[:, None]
        if law is None:
            return lambda series, rows: series * root[rows]
        own = law.parameters(society, None)
        return lambda series, rows: (
            root[rows] * law.whiten(series, {k: x[rows] for k, x in own.items()})
        )

    def precision(self, society: Society) -> tuple[Tensor, Tensor]:
        """As `DataSet.precision`."""
        parts = [each.precision(society) for each in self.sets]
        if len(parts) == 1:
            return parts[0]
        widened = [
            p.expand(society.size, len(s.values))
            for (p, _), s in zip(parts, self.sets, strict=True)
        ]
        return torch.cat(widened, 1), sum((norm for _, norm in parts), society.new_zeros())

    def log_likelihood(
        self, residual: Tensor, society: Society, parameters: Parameters | None = None
    ) -> Tensor:
        """[B] of `residual` [B, m], given the law's `parameters` if they are at hand."""
        if self.law:
            own = parameters or self.parameters(residual, society)
            return self.law.log_density(residual, None, own).sum(1)
        precision, norm = self.precision(society)
        return norm - (residual.square() * precision).sum(1) / 2

    def simulate(self, society: Society, predicted: Tensor, noise: bool) -> Tensor:
        if self.law and noise:
            return self.law.draw(
                predicted, predicted, self.parameters(self.values - predicted, society)
            )
        sigma = self.precision(society)[0].rsqrt().nan_to_num(posinf=0)
        return predicted + sigma * torch.randn_like(predicted) if noise else predicted
