"""What moves and searches see of a signal likelihood: a residual and templates, all whitened.

A frame has R rows. Each is one chain's view of W whitened numbers, which are all of the data or,
for windowed templates, a box of them. In a frame the log-likelihood is -|residual|^2 / 2. That is
exact for Gaussian noise, and otherwise a surrogate that the accept test corrects.

Shapes: C chains, S slots, K individuals, P parameters, m numbers in all the data, w in a cached
template, and B global parameters of the background.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from samsara_torch.families.signals.model.support import Windows
from samsara_torch.families.signals.model.templates import Term
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import Law, Parameters

_GATHERED = 2**22
"""Numbers of a law's parameters that are copied out for their rows at a time."""

Approximation = dict[str, Tensor]
"""What a frame may assume of the noise and the background. A move freezes it in warm-up.

    outliers [m]     multiplies each number's precision, if the noise has long tails
    signal [2, m]    at which noise that grows with the signal is taken
    columns [B]      the background's globals that offset changes of the signals
    slopes [B, m]    the background's derivatives by them
    follow [B, m]    their least-squares response to a change of the data
    reference [B]    where the background is linearised

Any entry may be missing, and the last four go together.
"""


class Pointwise(NamedTuple):
    """A frame's whitening in the plain form that compiled code can follow.

    A template s at the points `x` becomes `weight * (u - slopes' follow u)`, where u = `scale * s`,
    and is then whitened by any `covariance`.
    """

    x: Tensor  # [n]
    window: int  # the points that a template touches
    scale: Tensor  # [m]
    used: Tensor  # [m] the weight is zero elsewhere
    slopes: Tensor  # [B, m]
    follow: Tensor  # [B, m]
    integrated: bool  # whether the background is integrated out, so no globals shift
    covariance: Covariance | None


@dataclass
class Whitening:
    """The part of the whitening that depends on the chain, for R rows."""

    weight: Tensor | None = None  # [R, m] one over the standard deviation
    law: Law | None = None
    parameters: Parameters = field(default_factory=dict)  # of the law, for each chain
    approximation: Approximation = field(default_factory=dict)
    chain: Tensor | None = None  # [R] of each row, unless the rows are the chains

    def rows(self, index: Tensor) -> "Whitening":
        weight = None if self.weight is None else self.weight[index]
        chain = index if self.chain is None else self.chain[index]
        return replace(self, weight=weight, chain=chain if self.parameters else None)

    def _by_law(self, function: Callable[[Tensor, Parameters], Tensor], series: Tensor) -> Tensor:
        if self.chain is None:
            return function(series, self.parameters)
        step = max(1, _GATHERED // max(1, sum(x[0].numel() for x in self.parameters.values())))
        parts = [
            function(part, {key: x[rows] for key, x in self.parameters.items()})
            for part, rows in zip(series.split(step), self.chain.split(step), strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def of_noise(self, series: Tensor) -> Tensor:
        """`series` [R, K, m] in units of the noise."""
        if self.weight is not None:
            series = series * self.weight[:, None]
        return series if self.law is None else self._by_law(self.law.whiten, series)

    def __call__(self, series: Tensor) -> Tensor:
        """`of_noise`, less what the background absorbs."""
        if "follow" in self.approximation:
            series = series - series @ self.approximation["follow"].T @ self.approximation["slopes"]
        return self.of_noise(series)

    def transposed(self, white: Tensor) -> Tensor:
        """The transpose of this linear map, applied to `white` [R, m]."""
        if self.law is not None:
            white = self._by_law(self.law.transposed, white)
        if self.weight is not None:
            white = white * self.weight
        if "follow" in self.approximation:
            white = white - white @ self.approximation["slopes"].T @ self.approximation["follow"]
        return white


@dataclass
class Frame:
    """All the data, as the chains `chain` [R] of `society` see them, for the species of `term`."""

    term: Term
    society: Society  # of all C chains
    cached: Tensor  # [C, S, m] their templates
    chain: Tensor
    whitening: Whitening
    residual: Tensor  # [R, W]
    nuisance: Tensor | None = None  # [R, X, W] orthonormal series that are projected out
    every: bool = True  # whether the rows are still all the chains, in order

    def rows(self, index: Tensor, centre: Tensor | None = None) -> Self:
        """The rows `index` [R']. Windowed data are cut to a box about `centre` [R', P]."""
        return replace(
            self,
            every=False,
            chain=self.chain[index],
            whitening=self.whitening.rows(index),
            residual=self.residual[index],
            nuisance=None if self.nuisance is None else self.nuisance[index],
        )

    @property
    def shared(self) -> Society:
        """Each row's global parameters, which a prior or a template may depend on."""
        return self.society.without_individuals().rows(self.chain)

    def seen(self, series: Tensor, values: Tensor) -> Tensor:
        """Whiten X `series` for each of `values` [R, K, P] into the frame, as [R, K, X, W]."""
        white = self.whitening(series.flatten(1, 2))
        if self.nuisance is not None:
            white = white - white @ self.nuisance.mT @ self.nuisance
        return white.unflatten(1, series.shape[1:3])

    def holds(self, values: Tensor) -> Tensor:
        """Whether [R, K] the supports of `values` [R, K, P] lie inside the frame."""
        return torch.ones_like(values[..., 0], dtype=torch.bool)

    def unwhitened(self, values: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The templates [R, K, w] of the `wanted` [R, K] `values` as cached, and which failed."""
        return self.term.living(values, self._globals(), wanted)

    def templates(self, values: Tensor, wanted: Tensor) -> Tensor:
        """Templates [R, K, W] of `values` [R, K, P]; zero if not `wanted` [R, K] or failed."""
        return self.seen(self.unwhitened(values, wanted)[0][:, :, None], values)[:, :, 0]

    def linearised(self, values: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """`templates`, and their derivatives [R, K, P, W]."""
        each, jacobian = self.term.linearised(values, self._globals(), wanted)
        both = torch.cat([each[:, :, None], jacobian], 2).masked_fill_(~wanted[..., None, None], 0)
        both = self.seen(both, values)
        return both[:, :, 0], both[:, :, 1:]

    def members(self, slots: Tensor) -> Tensor:
        """The parameters [R, K, P] in `slots` [R, K] of each row's chain."""
        return self.society[self.term.name].values[self.chain[:, None], slots]

    def held(self, slots: Tensor) -> Tensor:
        """The templates [R, K, W] in `slots` [R, K], without evaluating any."""
        each = self.cached[self.chain[:, None], slots]
        return self.seen(each[:, :, None], self.members(slots))[:, :, 0]

    def power(self) -> Tensor:
        """The squared SNR [R, S] of each slot of each row's chain."""
        return self.whitening(self._own()).square().sum(2)

    def without(self, gone: Tensor) -> Self:
        """This frame of all the data, without the individuals that are `gone` [R, S]."""
        signal = gone[:, None].to(self.cached.dtype) @ self._own()
        return self.adding(self.whitening.of_noise(signal)[:, 0])

    def adding(self, series: Tensor) -> Self:
        """This frame with `series` [R, W] put back into its residual."""
        return replace(self, residual=self.residual + series)

    def ignoring(self, series: Tensor) -> Self:
        """This frame with `series` [R, X, W] projected out."""
        _, sizes, axes = torch.linalg.svd(series, full_matrices=False)
        axes = axes * (sizes > 1e-8 * sizes[:, :1])[..., None]
        residual = self.residual - (self.residual[:, None] @ axes.mT @ axes)[:, 0]
        return replace(self, residual=residual, nuisance=axes)

    def shift(self, change: Tensor) -> Tensor:
        """How far [R, B] the background's globals move as the signal gains `change` [R, m]."""
        follow = self.whitening.approximation.get("follow")
        return change[:, :0] if follow is None else -change @ follow.T

    def shifted(self, society: Society, shift: Tensor) -> Society:
        """`society` with the `shift` [R, B] of each row added to its chain's globals."""
        if not shift.shape[1]:
            return society
        own, columns = society[GLOBALS], self.whitening.approximation["columns"]
        shift = shift.new_zeros((society.size, len(columns))).index_add_(0, self.chain, shift)
        return society.replace(
            GLOBALS, own.like(own.values.index_add(2, columns, shift[:, None]), own.alive)
        )

    def _own(self) -> Tensor:
        """The cached templates [R, S, w] of each row's chain."""
        return self.cached if self.every else self.cached[self.chain]

    def _globals(self) -> dict[str, Tensor]:
        return {name: self.society.globals[name][self.chain] for name in self.term.shared}


@dataclass(kw_only=True)
class WindowFrame(Frame):
    """For windowed templates: in each row, a box of `size` points from `origin` [R, A].

    Without an origin it is all the data.
    """

    support: Windows
    size: tuple[int, ...]
    origin: Tensor | None = None

    def rows(self, index: Tensor, centre: Tensor | None = None) -> Self:
        if self.origin is not None:
            return replace(super().rows(index), origin=self.origin[index])
        if centre is None:
            return super().rows(index)
        # With a window on each side, a source and its neighbours have room to move.
        support = self.support
        size = tuple(min(3 * a, b) for a, b in zip(support.window, support.shape, strict=True))
        last = (support.lengths - 3 * support.sides).clamp(min=0)
        origin = (support.corner(centre) - support.sides).clamp(min=0).minimum(last)
        residual = self.residual[index[:, None], support.indices(origin, size, support.stride)]
        rows = replace(self, every=False, chain=self.chain[index], residual=residual)
        return replace(rows, size=size, origin=origin)

    def _offsets(self, values: Tensor) -> Tensor:
        corner = self.support.corner(values)
        return corner if self.origin is None else corner - self.origin[:, None]

    def seen(self, series: Tensor, values: Tensor) -> Tensor:
        return self.support.placed(series, self._offsets(values), self.size)

    def without(self, gone: Tensor) -> Self:
        values = self.society[self.term.name].values[self.chain]
        numbers = self.support.numbers(self.support.corner(values)).flatten(1)
        each = (self._own() * gone[..., None]).flatten(1)
        return replace(self, residual=self.residual.scatter_add(1, numbers, each))

    def holds(self, values: Tensor) -> Tensor:
        offsets, support = self._offsets(values), self.support
        room = (
            support.lengths if self.origin is None else support.lengths.minimum(3 * support.sides)
        )
        return ((offsets >= 0) & (offsets <= room - support.sides)).all(2)
