"""Gaussian noise that is a sum of terms, with any linear background integrated out.

Shapes: B societies, K series, n points, V white terms, T blocks, k columns of the background.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.distributions import LogUniform
from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.noise import changes, semiseparable
from samsara_torch.noise.law import Law, Parameters
from samsara_torch.noise.semiseparable import COLOUR, NUGGET, TRANSPOSE, WHITEN, Semiseparable
from samsara_torch.noise.terms import (
    PLAIN,
    SIGNAL,
    SOURCES,
    SPREAD,
    Changes,
    Clipping,
    Dense,
    Outliers,
    Process,
    Term,
    White,
)

T = TypeVar("T")

_UNSEEN = 1e12
"""A gap or a clipped point gets this variance, in units of the largest squared value."""
_MOST_DENSE = 3000
"""Points under a dense covariance, of which each chain holds a factor."""
_LEAST = {"timescale": 0, "period": 0, "lifetime": 0, "smoothness": 0, "turns": 0, "quality": 0.5}
"""The lowest values at which the kernels' arguments make sense."""


def _of(terms: Sequence[Term], kind: type[T], most: float = math.inf) -> list[T]:
    found: list[T] = [term for term in terms if isinstance(term, kind)]
    if len(found) > most:
        raise ConfigError(f"A noise takes only one part for {kind.__name__.lower()}.")
    return found


class Covariance(Law):
    """That of `terms`, for `values` [n] at `x` [n], of which some are `used`.

    Residuals come multiplied by `scale`. Any mixture of the `basis` [n, k] is integrated out under
    a flat prior. The `Parameters` are those of `Semiseparable`, and:

        white [B, n]         the diagonal if every point were seen, and none an outlier
        root [B, n, n]       the Cholesky factor in ascending x, if a term is dense
        axes [B, k, n]       the whitened basis, made orthonormal
        triangle [B, k, k]   the lower factor that turns the axes into that basis
        level [B]            the log density of a residual of zero
    """

    correlated = True
    alone = True
    """False if the residual depends on some of its globals too."""

    def __init__(
        self,
        terms: Sequence[Term],
        x: Tensor,
        values: Tensor,
        used: Tensor,
        scale: float = 1.0,
        basis: Tensor | None = None,
    ) -> None:
        self.terms, self.x, self.scale = list(terms), x, scale
        self.whites, self.processes = _of(terms, White), _of(terms, Process)
        self.dense = _of(terms, Dense)
        self.spikes = next(iter(_of(terms, Outliers, 1)), None)
        self.changes = next(iter(_of(terms, Changes, 1)), None)
        self.clipping = next(iter(_of(terms, Clipping, 1)), None)
        self._check(len(x))
        self.names = tuple(name for term in terms for name in term.names)
        self.own_species = self._species()
        self.species = tuple(species.name for species in self.own_species)
        self.basis = (x.new_zeros((len(x), 0)) if basis is None else basis).T.contiguous()
        self.plain_axes = torch.linalg.qr(self.basis.T).Q.T.contiguous()

        # 1 where a value is clipped from above, and -1 from below.
        limits = self.clipping or Clipping(label="", low=-math.inf, high=math.inf)
        self.side = ((values >= limits.high).double() - (values <= limits.low).double()) * used
        self.excess = ((values - values.clamp(limits.low, limits.high)) * scale).where(used, 0)
        self.seen = used & (self.side == 0)
        if self.seen.sum() <= len(self.basis):
            raise DataError("Too few values lie between the limits. Check parts.clipped.")
        self.hides = not self.seen.all()
        self.unseen = _UNSEEN * (float((values * scale).square().max()) or 1.0)
        columns = [term.column.expand(len(x)) for term in self.whites]
        # The last coefficient is the nugget of the changes.
        self.columns = torch.stack([*columns, torch.ones_like(x)])
        self.column_scaling = [*(term.scaled_by for term in self.whites), PLAIN]

        scalings = {term.scaled_by for term in (*self.whites, *self.processes)}
        self.follows_signal = bool({SIGNAL, SOURCES} & scalings)
        self.scalings = [SIGNAL, SOURCES] * self.follows_signal + [SPREAD] * bool(self.changes)
        ones, zero = dict.fromkeys(self.names, x.new_ones(1)), x.new_zeros(1)
        pairs = [(p, block) for p in self.processes for block in p.blocks(**p.values(ones, zero))]
        self.owners = [self.processes.index(process) for process, _ in pairs]
        trend = [None] * bool(self.changes)
        self.filter = Semiseparable(
            x,
            [block[3] is not None for _, block in pairs] + [False for _ in trend],
            [self.scale_index(s) for s in [*(process.scaled_by for process, _ in pairs), *trend]],
            len(self.scalings),
            3 * len(trend),
        )
        self.widest_gap = float(self.filter.gaps.max())
        seen = int(self.seen.sum())
        self.constant = (seen - len(self.basis)) * (math.log(scale) - math.log(2 * math.pi) / 2)
        self.constant += (len(x) - seen) * math.log(self.unseen) / 2

    def _check(self, size: int) -> None:
        if (
            not any(t.scaled_by in (PLAIN, SPREAD) for t in (*self.whites, *self.processes))
            and not self.dense
        ):
            raise ConfigError(
                "This noise has no variance of its own. Add errors, or parts.unknown_level(...)."
            )
        given = [t.column.shape for t in self.whites]
        given += [t.matrix.shape[:1] for t in self.dense if t.matrix is not None]
        if wrong := [shape[0] for shape in given if shape not in ((), (size,))]:
            raise DataError(f"A part of the noise is for {wrong[0]} points, and there are {size}.")
        if self.dense and size > _MOST_DENSE:
            raise ConfigError(
                f"A dense covariance takes up to {_MOST_DENSE} points, and there are {size}. Use "
                "kernels of linear cost, such as parts.rotation."
            )

    def _species(self) -> list[Species]:
        found = [changes.species_of(self.changes)] if self.changes else []
        if term := self.spikes:
            priors: dict[str, Any] = {"index": (0, len(self.x)), "size": LogUniform(*term.size)}
            found.append(Species(term.name, priors, term.count))
        return found

    def scale_index(self, scaling: str | None) -> int:
        return -1 if scaling is PLAIN else self.scalings.index(scaling)

    def connect(self, species: Mapping[str, Species]) -> None:
        for term in self.terms:
            for key, given in term.arguments.items():
                least = given
                if isinstance(given, str):
                    shared = species[GLOBALS]
                    least = float(shared.limits[0, shared.names.index(given)])
                if float(least) < _LEAST.get(key, -math.inf) * (1 - 1e-9):
                    raise ConfigError(
                        f"The {key} of {term.label} must stay above {_LEAST[key]}, and can be "
                        f"{least:.3g}. Give it a prior such as LogUniform(low, high)."
                    )

    def coefficients(self, shared: Mapping[str, Tensor], zero: Tensor) -> Tensor:
        """All that the globals decide, [B, V + 1 + 4 T + 3], given `zero` [B].

        They are the factors on the `columns`, the blocks, and the variances of jumps, bends and
        the first slope.
        """
        unit, jump, bend, first = self.scale**2, zero, zero, zero
        # A scale that follows the signal brings the residuals' unit along, or its root.
        found = [
            term.values(shared, zero)["amplitude"].square()
            * (self.scale if term.scaled_by == SIGNAL else unit)
            for term in self.whites
        ]
        if self.changes:
            jump, bend, first = (
                unit * x.square() for x in self.changes.values(shared, zero).values()
            )
        found.append(NUGGET * (jump + (bend + first) * self.widest_gap**2))
        for process in self.processes:
            factor = 1 if process.scaled_by == SOURCES else unit
            for a, b, decay, rate in process.blocks(**process.values(shared, zero)):
                found += [a * factor, b * factor, decay, zero if rate is None else rate]
        return torch.stack([*found, *[zero] * 4 * bool(self.changes), jump, bend, first], 1)

    def unfactored(self, society: Society, signal: Tensor | None) -> Parameters:
        """The parameters of `Semiseparable`, and any `dense` covariance [B, n, n] besides."""
        size, zero, columns = len(self.x), society.new_zeros(), len(self.columns)
        found = self.coefficients(society.globals, zero)
        scales, shocks = dict[str, Tensor](), society.new_zeros(0, size)
        if self.follows_signal:
            signal = society.new_zeros(2, size) if signal is None else signal
            scales |= {SIGNAL: signal[:, 0], SOURCES: signal[:, 1]}
        if self.changes:
            population = society[self.changes.name]
            scales[SPREAD] = changes.spread(population, self.x)
            shocks = changes.shocks(population, self.filter.x, *found[:, -3:].T)
        diagonal = zero[:, None]
        for scaling in dict.fromkeys(self.column_scaling):
            own = [i for i, its in enumerate(self.column_scaling) if its == scaling]
            part = sum(found[:, i, None] * self.columns[i] for i in own)
            if scaling is not PLAIN:
                part = part * scales[scaling].square()
            diagonal = diagonal + part
        white, diagonal = diagonal, diagonal + self.outlying(society)
        parameters = {
            "blocks": found[:, columns:-3].unflatten(1, (len(self.filter.turns), 4)),
            "diagonal": diagonal.where(self.seen, self.unseen) if self.hides else diagonal,
            "white": white,
            "scales": torch.stack(list(scales.values()), 1) if scales else shocks[:, :0],
            "shocks": shocks,
        }
        if self.dense:
            parameters["dense"] = self.scale**2 * sum(self._dense(t, society) for t in self.dense)
            parameters["dense diagonal"] = parameters["dense"].diagonal(dim1=1, dim2=2)[
                :, self.filter.rank
            ]
        return parameters

    def outlying(self, society: Society) -> Tensor:
        """The variance [B, n] that outliers add."""
        found = society.new_zeros(len(self.x))
        if not self.spikes:
            return found
        population = society[self.spikes.name]
        variance = (population["size"] * self.scale).square() * population.alive
        return found.scatter_add_(1, population["index"].long().clamp(0, len(self.x) - 1), variance)

    def _dense(self, term: Dense, society: Society) -> Tensor:
        """In ascending x, [B, n, n]."""
        x, order = self.filter.x, self.filter.order
        if term.kernel is None:
            assert term.matrix is not None
            return term.matrix[order][:, order].expand(society.size, -1, -1)
        given = term.values(society.globals, society.new_zeros())
        found = term.kernel(x[:, None] - x, **{k: v[:, None, None] for k, v in given.items()})
        return found + (NUGGET * found.diagonal(dim1=1, dim2=2)).diag_embed()

    def with_root(self, parameters: Parameters) -> Parameters:
        """`unfactored` parameters, with a `root` in place of any dense covariance."""
        if "dense" not in parameters:
            return parameters
        matrix = parameters["dense"] + self.filter.matrix(parameters)
        if self.changes:
            matrix = matrix + semiseparable.shocked(parameters["shocks"], self.filter.x)[0]
        return {k: x for k, x in parameters.items() if k != "dense"} | {"root": cholesky(matrix)}

    def parameters(self, society: Society, signal: Tensor | None) -> Parameters:
        found = self.with_root(self.unfactored(society, signal))
        white, log_det = self.apply(WHITEN, self.basis.expand(society.size, -1, -1), found)
        found["triangle"] = triangle = cholesky(white @ white.mT)
        found["axes"] = solve_triangular(triangle, white, upper=False)
        volume = triangle.diagonal(dim1=1, dim2=2).log().sum(1)
        return found | {"level": self.constant - log_det / 2 - volume}

    def apply(self, mode: int, series: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """`Semiseparable.apply` for the whole covariance, without the background."""
        if "root" not in parameters:
            return self.filter.apply(mode, series, parameters)
        root, given = parameters["root"], series[..., self.filter.order].mT
        if mode == COLOUR:
            found = root @ given
        else:
            upper = mode == TRANSPOSE
            found = solve_triangular(root.mT if upper else root, given, upper=upper)
        return found.mT[..., self.filter.rank], 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)

    def without_background(self, series: Tensor) -> Tensor:
        """`series` [B, n] less a least-squares fit of the basis."""
        return _projected(series[:, None], self.plain_axes.expand(len(series), -1, -1))[:, 0]

    def whiten(self, series: Tensor, parameters: Parameters) -> Tensor:
        return _projected(self.apply(WHITEN, series, parameters)[0], parameters["axes"])

    def transposed(self, white: Tensor, parameters: Parameters) -> Tensor:
        left = _projected(white[:, None], parameters["axes"])
        return self.apply(TRANSPOSE, left, parameters)[0][:, 0]

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        white = self.whiten(residual[:, None], parameters)[:, 0]
        logs = parameters["level"][:, None] / len(self.x) - white.square() / 2
        if not self.clipping:
            return logs
        # At a point of huge variance, that times this is the value less what the others predict.
        beyond = self.side * (self.excess - self.unseen * self.transposed(white, parameters))
        chance = torch.special.log_ndtr(beyond * self._lone_variance(parameters).rsqrt())
        return logs + chance.where(self.side != 0, 0)

    def _lone_variance(self, parameters: Parameters) -> Tensor:
        """The variance [B, n] at each point of all but the background, which the others fix."""
        blocks, scales = parameters["blocks"], pad(parameters["scales"], (0, 0, 0, 1), value=1.0)
        found = parameters["white"]
        for t, process in enumerate(self.owners):
            if not self.processes[process].background:
                found = found + blocks[:, t, :1] * scales[:, self.filter.scale_of[t]].square()
        return found + parameters["dense diagonal"] if self.dense else found

    def scores(self, residual: Tensor, scaled: Tensor, parameters: Parameters) -> Tensor:
        # With a draw of the background, and not its best fit, they are independent.
        axes = parameters["axes"]
        return (scaled + (torch.randn_like(axes[..., :1]) * axes).sum(1)) * self.seen

    def draw(self, signal: Tensor, scale: Tensor, parameters: Parameters) -> Tensor:
        if self.hides and self.dense:
            raise ConfigError("A dense covariance is simulated without gaps and clipped values.")
        everywhere = parameters | {
            "diagonal": parameters["diagonal"].where(self.seen, parameters["white"])
        }
        noise = self.apply(COLOUR, torch.randn_like(signal)[:, None], everywhere)[0][:, 0]
        data = signal + noise / self.scale
        return data.clamp(self.clipping.low, self.clipping.high) if self.clipping else data


def covariance_of(model: Model) -> Covariance | None:
    """The model's noise, if that is one. Its cache then has the `residual`, and the parameters."""
    law = getattr(model.likelihood, "law", None)
    return law if isinstance(law, Covariance) else None


def _projected(white: Tensor, axes: Tensor) -> Tensor:
    """`white` [B, K, n] without its parts along the orthonormal `axes` [B, k, n]."""
    return torch.baddbmm(white, white @ axes.mT, axes, alpha=-1) if axes.shape[1] else white
