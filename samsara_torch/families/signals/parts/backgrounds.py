"""Ready-made backgrounds that are linear in their k coefficients. Shapes: n points, G other x."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.signals.model.series import Series
from samsara_torch.inputs.arrays import as_data
from samsara_torch.inputs.distributions import Normal
from samsara_torch.inputs.functions import taking
from samsara_torch.inputs.groups import grouping
from samsara_torch.model.priors import PriorSpec

_MOST = 100
"""Coefficients. More would leave little for any source to explain."""
_DEPENDENT = 1e-7
"""A column is taken to repeat those before it if they leave less than this share of it."""
_WIDE, _LOG_WIDE = 2.0, 1.5
"""The width of a default prior, in ranges of the data; and for the logarithm of a background."""


@dataclass(frozen=True)
class _Piece:
    names: Sequence[str]
    prior: PriorSpec | None
    smooth: Callable[[np.ndarray], np.ndarray] | None = None  # from x [G] to columns [G, k]
    members: Tensor | None = None  # [n, k], for offsets by group, or regressors
    labels: np.ndarray | None = None


class Background:
    """What `polynomial`, `spline`, `offsets` and `regressors` return. Add them up with `+`."""

    def __init__(self, pieces: Sequence[_Piece], x: Tensor | None, log: bool = False) -> None:
        self.pieces, self.x, self.log = pieces, x, log
        self.groups = next((p.labels for p in pieces if p.labels is not None), None)
        self.integrable = not log and all(piece.prior is None for piece in pieces)
        names = [name for piece in pieces for name in piece.names]
        if len(set(names)) < len(names):
            raise ConfigError(
                "A background takes one polynomial, one spline and one set of offsets."
            )
        sizes = {len(p.members) for p in pieces if p.members is not None}
        sizes |= set() if x is None else {len(x)}
        if len(sizes) > 1:
            raise DataError(
                f"The parts of a background are for {sorted(sizes)} points. Use the same."
            )
        self.size = sizes.pop()
        # Offsets already hold a polynomial's constant, and a spline a line.
        columns = self._columns(torch.zeros(self.size) if x is None else x, True)
        kept: list[int] = []
        for i, column in enumerate(columns.T):
            span = torch.linalg.qr(columns[:, kept]).Q
            if (column - span @ (column @ span)).norm() > _DEPENDENT * column.norm():
                kept.append(i)
        priors = [piece.prior for piece in pieces for _ in piece.names]
        self.kept, self.given = kept, {names[i]: priors[i] for i in kept}

    def __add__(self, other: "Background") -> "Background":
        if not isinstance(other, Background):
            return NotImplemented
        if self.log or other.log:
            raise ConfigError("A background with log=True cannot be added to another.")
        pieces = sorted([*self.pieces, *other.pieces], key=lambda piece: piece.members is None)
        return Background(pieces, other.x if self.x is None else self.x)

    def _columns(self, x: Tensor, own: bool) -> Tensor:
        parts = []
        for piece in self.pieces:
            if piece.smooth is not None:
                parts.append(torch.from_numpy(piece.smooth(x.numpy())))
            else:
                assert piece.members is not None
                # One group's offset is a constant like any other.
                level = float(len(piece.names) == 1 and bool((piece.members == 1).all()))
                blank = piece.members.new_full((len(x), len(piece.names)), level)
                parts.append(piece.members if own else blank)
        return torch.cat(parts, 1)

    def basis(self, x: Tensor, own: bool) -> Tensor:
        """[G, k]. The groups' offsets are left out, unless `x` are the data's `own`."""
        return self._columns(x, own)[:, self.kept]

    def check(self, series: Series) -> None:
        if self.size != len(series.x):
            raise DataError(
                f"The background was made for {self.size} points, and the data have "
                f"{len(series.x)}. Give it the same x."
            )
        basis = self.basis(series.x, True)[series.used]
        if len(basis) <= len(self.kept) or torch.linalg.matrix_rank(basis) < len(self.kept):
            raise DataError(
                f"The {len(basis)} points in use are too few, or too unevenly spread, to fix the "
                f"background's {len(self.kept)} coefficients. Use a lower degree or fewer knots."
            )

    def _fit(self, series: Series) -> tuple[Tensor, Tensor]:
        """The coefficients [k] and the residuals of a least-squares fit."""
        basis, y = self.basis(series.x, True)[series.used], series.values[series.used]
        if self.log:
            y = y.clamp(min=float(y.clamp(min=0).mean()) / 10 or 1.0).log()
        found = torch.linalg.lstsq(basis, y[:, None], driver="gelsd").solution[:, 0]
        return found, y - basis @ found

    def scatter(self, series: Series) -> float:
        """The range of what the background alone leaves of the data; never zero."""
        left = self._fit(series)[1]
        return float(left.max() - left.min()) or 1.0

    def priors(self, series: Series) -> dict[str, PriorSpec]:
        width = _LOG_WIDE if self.log else _WIDE * self.scatter(series)
        pairs = zip(self.given.items(), self._fit(series)[0].tolist(), strict=True)
        return {name: Normal(x, width) if prior is None else prior for (name, prior), x in pairs}

    def evaluated(self, coefficients: Tensor, basis: Tensor) -> Tensor:
        """[..., G] from `coefficients` [..., k] and a `basis` [G, k]."""
        return (coefficients @ basis.T).exp() if self.log else coefficients @ basis.T

    def function(self, x: Tensor) -> Callable[..., Tensor]:
        """Of the coefficients by name, at the data's `x`."""
        rows, log = self.basis(x, True).T.contiguous(), self.log

        def background(values: list[Tensor]) -> Tensor:
            total = torch.cat(values, -1) @ rows
            return total.exp() if log else total

        return taking(list(self.given), background)


def _axis(x: ArrayLike, name: str, number: Any, least: int) -> tuple[Tensor, float, float]:
    if (
        isinstance(number, bool)
        or not isinstance(number, Integral)
        or not least <= int(number) < _MOST
    ):
        raise ConfigError(
            f"{name} must be a whole number from {least} to {_MOST - 1}, not {number!r}."
        )
    axis = as_data(x, "x")
    if axis.ndim != 1 or not len(axis) or axis.min() == axis.max():
        raise DataError("A background needs x as a list of numbers that are not all the same.")
    return axis, float(axis.min()), float(axis.max())


def polynomial(
    x: ArrayLike, degree: int, prior: PriorSpec | None = None, *, log: bool = False
) -> Background:
    """A polynomial background, as a sum of Legendre's over the range of `x`.

    Args:
        x: The data's.
        degree: 0 is a constant.
        prior: Of each coefficient, `background_0`, `background_1` and so on. Without one they are
            integrated out where that is exact, and otherwise get wide normal priors.
        log: Whether the polynomial is the background's logarithm, as suits counts.

    Returns:
        A `background` for `SignalLikelihood`.
    """
    axis, low, high = _axis(x, "degree", degree, 0)

    def columns(x: np.ndarray) -> np.ndarray:
        return np.polynomial.legendre.legvander(2 * (x - low) / (high - low) - 1, degree)

    names = [f"background_{i}" for i in range(degree + 1)]
    return Background([_Piece(names, prior, columns)], axis, log)


def spline(
    x: ArrayLike, knots: int, prior: PriorSpec | None = None, *, log: bool = False
) -> Background:
    """A cubic spline as a background. Beyond the data it goes on as its last pieces do.

    Args:
        x: The data's.
        knots: How many lie between the ends. Each stretch has as many distinct x as the next.
        prior: As for `polynomial`, of the B-splines' `spline_0`, `spline_1` and so on.
        log: Whether the spline is the background's logarithm.

    Returns:
        A `background` for `SignalLikelihood`.
    """
    axis, low, high = _axis(x, "knots", knots, 0)
    inner = np.quantile(np.unique(axis.numpy()), np.linspace(0, 1, knots + 2)[1:-1])
    places = np.r_[[low] * 4, inner, [high] * 4] - low

    def columns(x: np.ndarray) -> np.ndarray:
        return scipy.interpolate.BSpline.design_matrix(
            x - low, places, 3, extrapolate=True
        ).toarray()

    return Background(
        [_Piece([f"spline_{i}" for i in range(knots + 4)], prior, columns)], axis, log
    )


def regressors(columns: Mapping[str, ArrayLike], prior: PriorSpec | None = None) -> Background:
    """Other measurements that the data may follow, such as a star's activity or a temperature.

    Predictions and the fit's plot leave them out.

    Args:
        columns: By name, a value for each point.
        prior: As for `polynomial`, of each one's `factor_NAME`.

    Returns:
        A `background` for `SignalLikelihood`.
    """
    values = [as_data(column, f"The regressor {name!r}") for name, column in columns.items()]
    if len({column.shape for column in values}) != 1 or values[0].ndim != 1:
        raise DataError("regressors needs at least one column, each with a value for every point.")
    names = [f"factor_{name}" for name in columns]
    return Background([_Piece(names, prior, members=torch.stack(values, 1))], None)


def offsets(groups: ArrayLike, prior: PriorSpec | None = None) -> Background:
    """A constant for each group of points. Predictions and the fit's plot leave them out.

    Args:
        groups: A label for each point, such as its instrument.
        prior: As for `polynomial`, of each `offset_GROUP`.

    Returns:
        A `background` for `SignalLikelihood`.
    """
    labels, names, members = grouping("offset", groups, 0)
    return Background([_Piece(names, prior, members=members, labels=labels)], None)
