"""Mixture likelihoods, with all leave-one-out changes from one pass over the data."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.functions import requested
from samsara_torch.model.likelihood import Cache, Curve, Likelihood, as_data, find_species
from samsara_torch.model.society import Edit, Population, Society, take
from samsara_torch.model.sparse import needed, packed
from samsara_torch.model.species import Species
from samsara_torch.model.wishart import (
    GaussianLayout,
    as_points,
    cholesky,
    half_log_det,
    solve_lower,
)


class MixtureLikelihood(Likelihood):
    """Independent points from a mixture whose components are the individuals of `species`.

    `log_density(points, **parameters)` gets each parameter as [B, K, 1] and returns [B, K, n].
    """

    def __init__(self, species: str, data: ArrayLike, log_density: Callable[..., Tensor]) -> None:
        self.species, self.log_density = species, log_density
        self.data = {"points": as_data(data, "The mixture's data")}
        self.size = len(self.data["points"])

    def connect(self, species: Mapping[str, Species]) -> None:
        names = find_species(species, self.species, simplex=True).prior.names
        used = requested(self.log_density, names, "log_density", positional=1)
        self.columns = {parameter: 1 + names.index(parameter) for parameter in used}

    def numbers_per_chain(self, slots: int) -> int:
        return 4 * slots * self.data["points"].numel()

    def weighted(self, values: Tensor, alive: Tensor) -> Tensor:
        """log(weight * density) [B, K, n] of components `values` [B, K, P]; -inf if not `alive`."""
        arguments = {parameter: values[..., i, None] for parameter, i in self.columns.items()}
        logs = self.log_density(self.data["points"], **arguments) + values[..., :1].log()
        return torch.where(alive[..., None], logs, -math.inf)

    def shares(self, population: Population) -> tuple[Tensor, Tensor]:
        """weight * density [B, S, n] relative to each point's largest, and its log [B, 1, n]."""
        logs = self.weighted(population.values, population.alive)
        top = logs.amax(1, keepdim=True)
        # The floor, 700 nats down in float64, keeps exp off its slow denormal path. It touches
        # only death rates that are zero for every purpose.
        floor = math.log(torch.finfo(logs.dtype).tiny) + 8
        return logs.sub_(top).clamp_(min=floor).exp_(), top

    def _total(self, population: Population) -> Tensor:
        shares, top = self.shares(population)
        # A point that no component can give has top = -inf, and NaN shares.
        return shares.sum(1).log_().nan_to_num_(0).add_(top[:, 0]).sum(1)

    def __call__(self, society: Society) -> Tensor:
        return self._total(packed(society[self.species])[0])

    def occupied(self, society: Society) -> dict[str, Tensor]:
        population = society[self.species]
        logs = self.weighted(population.values, population.alive)
        owners = torch.distributions.Categorical(logits=logs.mT).sample()
        return {self.species: torch.zeros_like(population.alive).scatter(1, owners, True).sum(1)}

    def prepare(self, society: Society) -> Cache:
        total, removal = society.new_zeros(), society.new_zeros(society[self.species].slots)
        stale = torch.ones_like(total, dtype=torch.bool)
        return self.refresh(society, {"total": total, "removal": removal, "stale": stale})

    def refresh(self, society: Society, cache: Cache) -> Cache:
        # Any event changes every weight, so a chain that has moved is recomputed whole.
        rows = needed(cache["stale"])
        population, slots = packed(society[self.species], rows)
        shares, top = self.shares(population)
        relative = shares.sum(1).log_().sum(1)
        # Summing the others, rather than subtracting one share from the total, cannot cancel.
        others = torch.bmm(population.others().to(shares.dtype), shares).log_().sum(2)
        change = others - shares.shape[2] * population.weight_of_others().log() - relative[:, None]
        removal = cache["removal"].index_select(0, rows).scatter(1, slots, change)
        return {
            "total": cache["total"].index_copy(0, rows, relative + top.sum((1, 2))),
            "removal": cache["removal"].index_copy(0, rows, removal),
            "stale": torch.zeros_like(cache["stale"]),
        }

    def adopt(self, society: Society, cache: Cache, changed: Tensor) -> Cache:
        return {**cache, "stale": cache["stale"] | changed}

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        return cache["removal"] if name == self.species else society.new_zeros(1)

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if edit.species != self.species:
            return old.new_zeros(), {}
        rows = needed(active)
        total = cache["total"].index_copy(0, rows, self._total(packed(new[self.species], rows)[0]))
        return total - cache["total"], {"stale": active}


class GaussianMixture(MixtureLikelihood):
    """Points `data` [n] or [n, M] from a mixture of Gaussians.

    The species' parameters are `mean, variance` in one dimension, and those of
    `NormalInverseWishart` in more. `labels` names the data's columns in plots.
    """

    def __init__(self, species: str, data: ArrayLike, labels: tuple[str, ...] = ()) -> None:
        points = as_points(data)
        self.species, self.data, self.size = species, {"points": points}, points.numel()
        self.layout = GaussianLayout(points.shape[1])
        self.labels = labels or tuple(f"column {i}" for i in range(points.shape[1]))
        self.centre = points.mean(0)
        self.centred = (points - self.centre).T.contiguous()  # [M, n]

    def connect(self, species: Mapping[str, Species]) -> None:
        names = find_species(species, self.species, simplex=True).prior.names
        if names != self.layout.names:
            raise ConfigError(
                f"For data in {self.layout.dimension} dimension(s), {self.species!r} needs the "
                f"parameters {list(self.layout.names)}, in that order; it has {list(names)}."
            )

    def weighted(self, values: Tensor, alive: Tensor) -> Tensor:
        m = self.layout.dimension
        mean, covariance = self.layout.unpack(values[..., 1:])
        factor = cholesky(covariance)
        level = values[..., 0].log() - half_log_det(factor) - m / 2 * math.log(2 * math.pi)
        level = torch.where(alive, level, -math.inf)[..., None]
        offsets = self.centred - (mean - self.centre)[..., None]  # [B, K, M, n]
        if m == 1:
            return torch.addcmul(level, offsets[:, :, 0].square_(), -0.5 / covariance[..., 0])
        identity = torch.eye(m, dtype=values.dtype, device=values.device).expand_as(factor)
        whitened = solve_lower(factor, identity) @ offsets
        return torch.add(level, whitened.square_().sum(2), alpha=-0.5)

    def simulate(self, society: Society, noise: bool) -> Tensor:
        if not noise:
            raise ConfigError("A mixture's points have no noise to leave out; use noise=True.")
        population = society[self.species]
        weights = population.values[..., 0] * population.alive
        owners = torch.multinomial(weights, len(self.data["points"]), replacement=True)
        mean, covariance = self.layout.unpack(take(population.values, owners)[..., 1:])
        return mean + (cholesky(covariance) @ torch.randn_like(mean)[..., None])[..., 0]

    def curves(self) -> dict[str, Curve]:
        curves = {}
        for axis, column in enumerate(self.data["points"].T):
            low, high = float(column.min()), float(column.max())
            margin = 0.1 * (high - low) or 1.0
            grid = torch.linspace(low - margin, high + margin, 500, dtype=torch.float64)
            name = "density" if self.layout.dimension == 1 else f"density_{axis}"
            marginal = partial(self._marginal, axis, grid)
            curves[name] = Curve(grid, marginal, column, histogram=True, label=self.labels[axis])
        return curves

    def _marginal(self, axis: int, grid: Tensor, society: Society) -> Tensor:
        population = society[self.species]
        mean, covariance = self.layout.unpack(population.values[..., 1:])
        normal = torch.distributions.Normal(
            mean[..., axis, None], covariance[..., axis, axis, None].sqrt(), validate_args=False
        )
        return population.sum(population.values[..., :1] * normal.log_prob(grid).exp())
