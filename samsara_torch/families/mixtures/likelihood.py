"""Mixture likelihoods, with all leave-one-out changes from one pass over the data."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.mixtures.points import as_points, as_rows
from samsara_torch.families.mixtures.wishart import GaussianLayout
from samsara_torch.inputs.arrays import ratio, read, spelt
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.translation import Translated
from samsara_torch.model.arithmetic import cholesky, exp_, half_log_det, solve_lower, sum_of_logs
from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.likelihood import Cache, Curve, Likelihood, find_species
from samsara_torch.model.memory import limited
from samsara_torch.model.skipping import idle, needed, packed
from samsara_torch.model.society import Edit, Population, Society, take
from samsara_torch.model.species import Species

Rows = Tensor | slice
ALL = slice(None)


class MixtureLikelihood(Likelihood):
    """Independent points from a mixture whose components are the individuals of a species.

    Args:
        species: The name of a `MixtureSpecies`.
        data: The points, [n, ...]. Masked rows are left out.
        log_density: `log_density(points, **parameters)` is the log density [B, K, n] of each point
            in each component, without the weight. It gets the parameters that it names, each as [B,
            K, 1].
    """

    _hot = False

    def __init__(self, species: str, data: ArrayLike, log_density: Callable[..., Tensor]) -> None:
        self.species, self.log_density = species, log_density
        points, self.unit = as_rows(data)
        self.data, self.size = {"points": points}, len(points)

    def connect(self, species: Mapping[str, Species]) -> None:
        names = find_species(species, self.species, simplex=True).prior.names
        used = requested(self.log_density, names, "log_density", positional=1)
        self.columns = {parameter: 1 + names.index(parameter) for parameter in used}
        self.density = Translated(self.log_density, "log_density", units=(self.unit, None))
        values = species[self.species].example.repeat(2, 1, 1)
        self.density.settle((self.data["points"],), self._arguments(values))

    def _arguments(self, values: Tensor) -> dict[str, Tensor]:
        return {parameter: values[..., i, None] for parameter, i in self.columns.items()}

    def heated(self) -> Self:
        twin = copy.copy(self)
        twin._hot = True
        return twin

    def numbers_per_chain(self, slots: int) -> int:
        return 4 * slots * self.data["points"].numel()

    def weighted(self, values: Tensor, alive: Tensor) -> Tensor:
        """log(weight * density) [B, K, n] of components `values` [B, K, P]; -inf if not `alive`."""
        give_up_if_late()
        logs = self.density(self.data["points"], **self._arguments(values)) + values[..., :1].log()
        return torch.where(alive[..., None], logs, -math.inf)

    def terms(self, population: Population, society: Society, rows: Rows = ALL) -> Tensor:
        """`weighted` [B, S, n] for the `rows` of `society`. A noise component adds a last slot."""
        return self.weighted(population.values, population.alive)

    def shares(
        self, population: Population, society: Society, rows: Rows = ALL
    ) -> tuple[Tensor, Tensor]:
        """exp(`terms`) relative to each point's largest, and the log [B, 1, n] of that."""
        logs = self.terms(population, society, rows)
        top = logs.amax(1, keepdim=True)
        return exp_(logs.sub_(top)), top

    def groups(self, society: Society, rows: Tensor) -> Iterator[tuple[Tensor, Population, Tensor]]:
        """The components of the societies `rows` [R], as `packed` gives them."""
        return packed(society[self.species], rows, self.data["points"].numel())

    def _totals(self, society: Society, rows: Tensor, total: Tensor) -> Tensor:
        """`total` [B], with the log-likelihoods of `rows` [R] put in."""
        for group, population, _ in self.groups(society, rows):
            shares, top = self.shares(population, society, group)
            # A point that no component can give has top = -inf, and NaN shares.
            found = sum_of_logs(shares.sum(1)).nan_to_num_(0) + top.sum((1, 2))
            total = total.index_copy(0, group, found)
        return total

    def __call__(self, society: Society) -> Tensor:
        rows = torch.arange(society.size, device=society.device)
        return self._totals(society, rows, society.new_zeros())

    def occupied(self, society: Society) -> dict[str, Tensor]:
        population = society[self.species]
        cumulative = self.shares(population, society)[0].cumsum_(1)
        # For each slot, the number of points that are allocated to it or to an earlier one.
        running = cumulative.gt_(torch.rand_like(cumulative[:, :1]) * cumulative[:, -1:]).sum(2)
        held = running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))
        return {self.species: (held[:, : population.slots] > 0).sum(1)}

    def prepare(self, society: Society) -> Cache:
        total, removal = society.new_zeros(), society.new_zeros(society[self.species].slots)
        stale = torch.ones_like(total, dtype=torch.bool)
        return self.refresh(society, {"total": total, "removal": removal, "stale": stale})

    def refresh(self, society: Society, cache: Cache) -> Cache:
        # Any event changes every weight, so a chain that has moved is recomputed whole.
        total, removal = cache["total"], cache["removal"]
        if idle(cache["stale"]):
            return cache
        for rows, population, slots in self.groups(society, needed(cache["stale"])):
            shares, top = self.shares(population, society, rows)
            relative = sum_of_logs(shares.sum(1))
            rest = self._rest(population, shares)
            others = self._without_underflow(population, rest) if self._hot else sum_of_logs(rest)
            rescaling = shares.shape[2] * population.weight_of_others().log()
            change = others - rescaling - relative[:, None]
            total = total.index_copy(0, rows, relative + top.sum((1, 2)))
            removal = removal.index_put((rows[:, None], slots), change)
        fresh = torch.zeros_like(cache["stale"])
        return {"total": total, "removal": removal, "stale": fresh, "unsummed": fresh.clone()}

    def refresh_total(self, society: Society, cache: Cache) -> Cache:
        if idle(cache["unsummed"]):
            return cache
        total = self._totals(society, needed(cache["unsummed"]), cache["total"])
        return {**cache, "total": total, "unsummed": torch.zeros_like(cache["stale"])}

    def _rest(self, population: Population, shares: Tensor) -> Tensor:
        """The sum [B, S, n] of the other `shares`, since taking one from the total could cancel."""
        return torch.bmm(population.others().to(shares.dtype), shares)

    def _without_underflow(self, population: Population, rest: Tensor) -> Tensor:
        """The summed logs [B, S] of `rest` [B, S, n], also where a point's best component goes."""
        logs = self.weighted(population.values, population.alive)
        top, best = logs.max(1, keepdim=True)
        runners_up = logs.scatter(1, best, -math.inf).logsumexp(1, keepdim=True)
        return rest.log().scatter(1, best, runners_up - top).sum(2)

    def adopt(self, society: Society, cache: Cache, changed: Tensor) -> Cache:
        """The removals are then `stale`, and the total is `unsummed`."""
        return cache | {key: cache[key] | changed for key in ("stale", "unsummed")}

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        return cache["removal"] if name == self.species else society.new_zeros(1)

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if edit.species != self.species:
            return old.new_zeros(), {}
        total = self._totals(new, needed(active), cache["total"])
        return total - cache["total"], {"total": total, "stale": active}


class GaussianMixture(MixtureLikelihood):
    """Points from a mixture of Gaussians.

    Args:
        species: The name of a `MixtureSpecies`. Its parameters are `mean, variance` in one
            dimension, and those of `NormalInverseWishart` in more.
        data: The points, [n] or [n, M]. Masked rows are left out.
        labels: The names of the data's columns, for plots.
        steps: What each column is rounded to, [M] or a number; 0 where it is exact. A point's log
            density is then averaged over its cell, so no component can shrink onto tied values.
            A component's variance comes out wider than before rounding, by about step^2 / 6.

    Example:
        >>> points = np.random.default_rng(0).normal(size=(100, 2))
        >>> prior = st.NormalInverseWishart.from_data(points)
        >>> mix = st.MixtureSpecies("mix", prior, st.PoissonCount(1, minimum=1))
        >>> model = st.Model(mix, st.GaussianMixture("mix", points))
    """

    @limited()
    def __init__(
        self, species: str, data: ArrayLike, labels: tuple[str, ...] = (), steps: ArrayLike = 0.0
    ) -> None:
        points, self.unit = as_points(data)
        self.species, self.data, self.size = species, {"points": points}, points.numel()
        self.layout = GaussianLayout(points.shape[1])
        self.labels = labels or tuple(f"column {i}" for i in range(points.shape[1]))
        steps = read(steps, "steps").to(self.unit, "steps", "the points").tensor("steps")
        if steps.shape not in ((), points.shape[1:]) or (steps < 0).any():
            raise ConfigError("steps takes one number for each column, and none is negative.")
        # [M] the variance of a point within its cell
        self.blur, self.rounded = steps.square().expand(points.shape[1]) / 12, bool(steps.any())
        self._centre_on(points)

    def _centre_on(self, bulk: Tensor) -> None:
        """`bulk` [b, M] are the points that set origins and scales."""
        self.bulk, self.centre = bulk, bulk.mean(0)
        self.centred = (self.data["points"] - self.centre).T.contiguous()  # [M, n]

    def connect(self, species: Mapping[str, Species]) -> None:
        names = find_species(species, self.species, simplex=True).prior.names
        if names != self.layout.names:
            raise ConfigError(
                f"For data in {self.layout.dimension} dimension(s), {self.species!r} needs the "
                f"parameters {list(self.layout.names)}, in that order; it has {list(names)}."
            )
        unit = getattr(species[self.species].prior, "unit", None)
        if unit is not None and self.unit is not None and ratio(unit, self.unit) != 1:
            raise ConfigError(
                f"The prior of {self.species!r} is in {spelt(unit)} and the points are in "
                f"{spelt(self.unit)}. Convert one to the other's unit with .to(unit)."
            )

    def weighted(self, values: Tensor, alive: Tensor) -> Tensor:
        give_up_if_late()
        m = self.layout.dimension
        mean, covariance = self.layout.unpack(values[..., 1:])
        factor = cholesky(covariance)
        level = values[..., 0].log() - half_log_det(factor) - m / 2 * math.log(2 * math.pi)
        level = torch.where(alive, level, -math.inf)[..., None]
        if m == 1:
            if self.rounded:
                level = level - self.blur / (2 * covariance[..., 0])
            offsets = self.centred - (mean - self.centre)
            return offsets.square_().mul_(-0.5 / covariance[..., 0]).add_(level)
        identity = torch.eye(m, dtype=values.dtype, device=values.device).expand_as(factor)
        affine = solve_lower(factor, torch.cat([identity, (self.centre - mean)[..., None]], -1))
        if self.rounded:
            level = level - (affine[..., :m].square() @ self.blur).sum(2, keepdim=True) / 2
        # With a row of ones, one product shifts and whitens the points for every component.
        lifted = torch.nn.functional.pad(self.centred, (0, 0, 0, 1), value=1.0)
        whitened = (affine.flatten(0, 2) @ lifted).unflatten(0, mean.shape)  # [B, K, M, n]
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
        for axis, column in enumerate(self.bulk.T):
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
        row, slot = population.alive.nonzero().unbind(1)
        mean, variance = mean[row, slot, axis, None], covariance[row, slot, axis, axis, None]
        heights = population.values[row, slot, :1] / (2 * math.pi * variance).sqrt()
        each = exp_((grid - mean).square_().div_(-2 * variance)).mul_(heights)
        return society.new_zeros(len(grid)).index_add_(0, row, each)
