"""The Cholesky factor L of a diagonal plus damped oscillations, at a cost linear in the points.

The kernel in `filter.h` goes point by point. The torch code here is its reference, and serves
derivatives and machines without a compiler: it factors a chunk of points densely, and hands a small
state on to the next.

Shapes: R rows, K series, n points, T blocks with J = 2 T states, b points in a chunk.
"""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import can_skip, compiled
from samsara_torch.native.routines import Routine, defined, routine, text
from samsara_torch.noise.law import Parameters

WHITEN, COLOUR, TRANSPOSE = range(3)
"""Multiplying by the inverse of L, by L, and by the transposed inverse."""
NUGGET = 1e-10
"""A process has this share of its variance again as white noise, so rounding cannot spoil L."""
WIDTH = 8
"""Rows that compiled code takes side by side: the numbers in the widest vector registers."""
_CHUNK = 48
"""Points that torch factors at once. Fewer cost more operations, and more cost more numbers."""
_LONG = 2000
"""From this many points torch takes too long to set a run up or to check it. C then serves
throughout, and torch checks its first chunks."""
_CHECKED = 4 * _CHUNK
"""That many points."""
_SAME = 1e-4
"""The difference allowed there, as a share of a series' largest value."""
_EVEN = 1e-9
"""Gaps within this share of the median one are taken to equal it, so they share transitions."""


class _Chunk(NamedTuple):
    points: slice
    root: Tensor  # [R, b, b] the factor of its covariance, given the points before
    left: Tensor  # [R, b, J] from the state before it to its predictions
    right: Tensor  # [R, b, J] from its whitened series to the state after it
    transition: Tensor  # [R, J, J] from the state before it to that after


class Semiseparable(Placeable):
    """For points at `x` [n] in any order, and blocks that each `turn` or not.

    A row's covariance is given by its `Parameters`:

        blocks [R, T, 4]    see `terms.Block`
        diagonal [R, n]     the white noise's variance
        scales [R, W, n]    series, of which number `scale_of[t]` multiplies block t; -1 for none
        shocks [R, 3, n]    see `changes.shocks`, for a last block of zeros; [R, 0, n] for none
    """

    def __init__(
        self, x: Tensor, turns: Sequence[bool], scale_of: Sequence[int], scales: int, shocks: int
    ) -> None:
        # Points at one place may have been sorted by value, which would show in their innovations.
        mixed = torch.randperm(len(x), generator=torch.Generator().manual_seed(0)).to(x.device)
        self.order = mixed[x[mixed].argsort(stable=True)]
        self.x = x[self.order]
        self.rank = self.order.argsort()
        gaps = self.x.diff()
        usual = gaps.median() if len(gaps) else 0
        self.gaps = pad(gaps.where((gaps - usual).abs() > _EVEN * usual, usual), (1, 0))
        self.turns, self.scale_of, self.sizes = list(turns), list(scale_of), (scales, shocks)
        self.identity: Hashable = object()  # which its copies share, so that it is compiled once

    def source(self, width: int = WIDTH) -> str:
        """`filter.h`, for work items of `width` rows on the CPU."""
        sizes: dict[str, Any] = {"BLOCKS": len(self.turns)}
        sizes |= dict(zip(("SCALES", "SHOCKS"), self.sizes, strict=True))
        sizes |= {"NUGGET": NUGGET, "TURNS": self.turns, "SCALE_OF": self.scale_of}
        lanes = f"#define WIDTH (ON_GPU ? 1 : {width})\n"
        return defined(sizes) + lanes + text(Path(__file__).with_name("filter.h"))

    def arguments(self, parameters: Parameters) -> dict[str, Any]:
        """For compiled code, the arrays of the `Covariances` in `filter.h`."""
        own = {key: parameters[key] for key in ("blocks", "diagonal", "scales", "shocks")}
        return {"order": self.order, "gaps": self.gaps, **own}

    def _routine(self) -> Routine | None:
        return routine(self.source() + text(Path(__file__).with_name("filter.c")))

    def apply(self, mode: int, series: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """`series` [R, K, n] multiplied as `mode` says, and each covariance's log determinant."""
        if not self.turns:
            variance = parameters["diagonal"]
            factor = variance.sqrt() if mode == COLOUR else variance.rsqrt()
            return series * factor[:, None], variance.log().sum(1)
        result = None
        if series.requires_grad:
            pass
        elif built := compiled(series, self.identity, self._routine):
            result = self._in_c(built, mode, series, parameters)
        elif len(self.x) >= _LONG and can_skip(series) and series.dtype == torch.float64:
            result = self._checked(mode, series, parameters)
        if result is not None:
            return result
        found, log_det = self._in_torch(mode, series[..., self.order], parameters)
        return found[..., self.rank], log_det

    def _in_c(
        self, built: Routine, mode: int, series: Tensor, parameters: Parameters
    ) -> tuple[Tensor, Tensor]:
        rows, count, n = series.shape
        found, log_det = series.new_empty(series.shape), series.new_empty(rows)
        given = {"rows": rows, "count": count, "n": n, "mode": mode, **self.arguments(parameters)}
        built(**given, series=series, out=found, log_det=log_det)
        return found, log_det

    def _checked(
        self, mode: int, series: Tensor, parameters: Parameters
    ) -> tuple[Tensor, Tensor] | None:
        """What C gives, if it can be had and torch agrees on the first points."""
        if (built := self._routine()) is None:
            return None
        found, first = self._in_c(built, mode, series, parameters), self.order[:_CHECKED]
        if mode == TRANSPOSE:  # which begins at the far end, with the same factor
            return found
        expected = self._in_torch(mode, series[..., first], parameters)[0]
        slack = _SAME * expected.abs().amax(2, keepdim=True)
        return None if ((found[0][..., first] - expected).abs() > slack).any() else found

    def _in_torch(self, mode: int, series: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """For the first points, in ascending x."""
        state = series.new_zeros((len(series), 2 * len(self.turns), series.shape[1]))
        chunks = self._chunks(parameters, series.shape[2])
        parts, log_det = [], series.new_zeros(len(series))
        for chunk in reversed(list(chunks)) if mode == TRANSPOSE else chunks:
            given = series[..., chunk.points].mT
            if mode == TRANSPOSE:
                found = solve_triangular(chunk.root.mT, given + chunk.right @ state, upper=True)
                state = chunk.transition.mT @ state - chunk.left.mT @ found
            elif mode == WHITEN:
                found = solve_triangular(chunk.root, given - chunk.left @ state, upper=False)
                state = chunk.transition @ state + chunk.right.mT @ found
            else:
                found = chunk.root @ given + chunk.left @ state
                state = chunk.transition @ state + chunk.right.mT @ given
            parts.append(found.mT)
            log_det = log_det + 2 * chunk.root.diagonal(dim1=1, dim2=2).log().sum(1)
        return torch.cat(parts[::-1] if mode == TRANSPOSE else parts, 2), log_det

    def _decayed(self, blocks: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
        """exp(-c t) cos(w t) and exp(-c t) sin(w t) / w, [R, T, ...], at `lags` t [...]."""
        decay, rate = (blocks[..., i].view(*blocks.shape[:2], *[1] * lags.ndim) for i in (2, 3))
        fall, rate = (-decay * lags).clamp(min=-300).exp(), rate.clamp(min=1e-150)
        return fall * (rate * lags).cos(), fall * (rate * lags).sin() / rate

    def _scales(self, parameters: Parameters, points: Tensor) -> Tensor:
        """What multiplies each block at some `points` [b], [R, T, b]."""
        padded = pad(parameters["scales"][..., points], (0, 0, 0, 1), value=1.0)
        return torch.stack([padded[:, index] for index in self.scale_of], 1)

    def matrix(self, parameters: Parameters, points: slice = slice(None)) -> Tensor:
        """The covariance [R, b, b] among some `points` in ascending x, without any shocks."""
        x, index, blocks = self.x[points], self.order[points], parameters["blocks"]
        found = parameters["diagonal"][:, index].diag_embed()
        if not self.turns:
            return found
        # Evenly spaced points have few distinct lags, but finding those would stall a GPU.
        cosine, sine = self._decayed(blocks, (x[:, None] - x).abs())
        scales, (a, b) = self._scales(parameters, index), blocks[..., :2, None, None].unbind(2)
        each = torch.addcmul(a * cosine, b, sine) * scales[..., None] * scales[:, :, None]
        return found + each.sum(1) + (NUGGET * a[..., 0] * scales.square()).sum(1).diag_embed()

    def _chunks(self, parameters: Parameters, stop: int) -> Iterator[_Chunk]:
        blocks, shocks, size = parameters["blocks"], parameters["shocks"], 2 * len(self.turns)
        a, b, squared = blocks[..., 0, None], blocks[..., 1, None], blocks[..., 3, None].square()
        known = blocks.new_zeros((len(blocks), size, size))  # as in filter.h
        apart = torch.eye(len(self.turns), dtype=blocks.dtype, device=blocks.device)

        def by_point(first: Tensor, second: Tensor) -> Tensor:
            return torch.stack([first, second], 2).flatten(1, 2).mT

        for start in range(0, stop, _CHUNK):
            points = slice(start, start + _CHUNK)
            x, scales = self.x[points], self._scales(parameters, self.order[points])
            cosine, sine = self._decayed(blocks, x - self.x[max(0, start - 1)])
            left = by_point(cosine * scales, sine * scales)
            own, cross, back = cosine[..., -1], sine[..., -1], -(squared * sine)[..., -1]
            pairs = torch.stack([own, cross, back, own], 2).unflatten(2, (2, 1, 2))
            transition = (pairs * apart[:, None, :, None]).reshape(-1, size, size)
            cosine, sine = self._decayed(blocks, x[-1] - x)
            right = by_point(
                (a * cosine + b * sine) * scales, (b * cosine - a * squared * sine) * scales
            )
            matrix, after = self.matrix(parameters, points), transition @ known @ transition.mT
            if shocks.shape[1]:
                within, with_end, at_end = shocked(shocks[..., points], x)
                matrix, right = matrix + within, right + pad(with_end, (size - 2, 0))
                after = after - pad(at_end, (size - 2, 0, size - 2, 0))
            explained = left @ known
            root = cholesky(matrix - explained @ left.mT)
            right = solve_triangular(root, right - explained @ transition.mT, upper=False)
            known = after + right.mT @ right
            known = (known + known.mT) / 2
            yield _Chunk(points, root, left, right, transition)


def shocked(shocks: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The covariances that `shocks` [R, 3, b] at `x` [b] give a line that has no other variance.

    They are among the points [R, b, b], with the last level and slope [R, b, 2], and of those two.
    """
    (level, mixed, slope), ahead = shocks.unbind(1), x[-1] - x
    level, mixed = level + ahead * (2 * mixed + ahead * slope), mixed + ahead * slope
    so_far = torch.stack([level, mixed, mixed, slope], 2).cumsum(1).unflatten(2, (2, 2))
    rows = torch.stack([torch.ones_like(x), -ahead], 1)
    with_end = (so_far * rows[:, None]).sum(3)
    upper = (with_end @ rows.T).triu()
    return upper + upper.triu(1).mT, with_end, so_far[:, -1]
