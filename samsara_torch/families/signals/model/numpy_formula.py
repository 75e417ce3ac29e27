"""Calling a template that works in NumPy: sources go out as numbers, and come back as arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import ConfigError, ForwardFailure, ModelError
from samsara_torch.families.signals.model.formula import Formula
from samsara_torch.inputs.arrays import read
from samsara_torch.inputs.kinds import on_host
from samsara_torch.model import calls
from samsara_torch.model.calls import Raised, outcomes

_BATCH = 128
"""Sources in a batched call, at most. Its arrays then stay in the cache, and the batches are the
same for any number of workers."""

Piece = tuple[np.ndarray, np.ndarray] | None
"""The first points [n] of some windows and their values [n, ..., w]; None for a failure."""


def failure(role: str, error: BaseException, point: dict[str, Any]) -> ModelError:
    return ModelError(
        f"{role[0].upper()}{role[1:]} raised {error!r} at {point}. Narrow the priors to where it "
        "is defined, or have a NumpyTemplate return None there, which gives zero likelihood."
    )


@dataclass(frozen=True)
class _Call:
    """One call of the user's function, with all that a worker needs for it."""

    function: Callable[..., Any]
    role: str
    arguments: tuple[np.ndarray, ...]
    keywords: dict[str, np.ndarray]
    names: tuple[str, ...]
    batched: bool
    shape: tuple[int, ...]
    unit: Any

    def __call__(self, points: np.ndarray) -> Piece:
        """For `points` [n, P], of which there is one unless the function is batched."""
        named = on_host(self.names, points if self.batched else points[0])
        try:
            result = self.function(*self.arguments, **self.keywords, **named)
        except ForwardFailure:
            result = None
        except Exception as error:
            if len(points) == 1:
                raise failure(self.role, error, on_host(self.names, points[0])) from error
            for row in points:
                self(row[None])
            raise
        if result is None:
            # A batch that fails must not take its sound members along.
            return None if len(points) == 1 else self._one_by_one(points)
        return self._piece(result, len(points))

    def _one_by_one(self, points: np.ndarray) -> Piece:
        pieces = [self(row[None]) for row in points]
        return np.zeros(len(points), int), _laid_out(pieces, len(points), self.shape)

    def _piece(self, result: Any, size: int) -> Piece:
        windowed = isinstance(result, tuple) and len(result) == 2
        windowed = windowed and np.ndim(result[0]) < np.ndim(result[1])
        first, values = result if windowed else (0, result)
        if type(values) is not np.ndarray or values.dtype.kind not in "fc":
            name = f"What {self.role} returns"
            values = (
                read(values, name).to(self.unit, name, "the unit that the data call for").values
            )
        first, batch = np.asarray(first), (size,) * self.batched
        wanted = (*batch, *self.shape[:-1], values.shape[-1] if windowed else self.shape[-1])
        if values.shape != wanted or first.shape not in ((), batch) or first.dtype.kind not in "iu":
            got = f"shape {values.shape}" + f" after {first!r}" * windowed
            raise ConfigError(
                f"Here {self.role} must return an array of shape {(*batch, *self.shape)}, or the "
                "whole-number index of a window's first point and then such an array, cut to the "
                f"window along its last axis. It returned {got}."
            )
        # A copy, since compiled code often fills the same buffer at each call.
        return np.broadcast_to(first, size).astype(int), np.array(values, ndmin=len(self.shape) + 1)


def _pieces(call: _Call, batches: list[np.ndarray]) -> list[Piece]:
    """Every call of a user's function is made here, by the run's pool if it has one."""
    pieces = outcomes(call, batches, {})
    for piece in pieces:
        if isinstance(piece, Raised):
            raise piece.error
    return pieces


def _laid_out(pieces: list[Piece], size: int, shape: tuple[int, ...]) -> np.ndarray:
    """`size` templates [size, *shape]. One that has failed is NaN throughout."""
    is_complex = any(piece is not None and piece[1].dtype.kind == "c" for piece in pieces)
    whole, row, length = np.zeros((size, *shape), complex if is_complex else float), 0, shape[-1]
    for piece in pieces:
        if piece is None:
            whole[row], row = math.nan, row + 1
            continue
        starts, values = piece
        width = values.shape[-1]
        failed = np.isnan(values).reshape(len(values), -1).all(1) & (width > 0)
        for first, window, lost in zip(starts.tolist(), values, failed.tolist(), strict=True):
            low, high = max(first, 0), min(first + width, length)
            if lost:
                whole[row] = math.nan
            elif low < high:
                whole[row, ..., low:high] = window[..., low - first : high - first]
            row += 1
    return whole


class NumpyFormula(Formula):
    """A `Formula` whose function takes NumPy arrays or floats. Where it fails, all is NaN."""

    traceable, fallible = False, True
    batched = False
    call: _Call | None = None

    def settle(self, x: Tensor, parameters: dict[str, Tensor], used: Tensor | None) -> None:
        self.gaps = None if used is None else ~used

    def __call__(self, x: Tensor, parameters: dict[str, Tensor], wanted: tuple[int, ...]) -> Tensor:
        size, shape = math.prod(wanted[:2]), wanted[2:]
        columns = [p.flatten(1).expand(wanted[:2]).flatten() for p in parameters.values()]
        points = torch.stack(columns, 1).cpu().numpy() if columns else np.zeros((size, 0))
        if self.call is None:  # made once, since a pool sends each function to its workers once
            self.call = self._prepared(x, tuple(parameters), shape)
        step = _BATCH if self.batched else 1
        pieces = _pieces(self.call, [points[i : i + step] for i in range(0, size, step)])
        whole = _laid_out(pieces, size, shape)
        if not all(piece is None or np.isfinite(piece[1]).all() for piece in pieces):
            self._mend(whole, points, self.call.names)
        calls.count(size, int(np.isnan(whole.reshape(size, math.prod(shape))[:, 0]).sum()))
        value = torch.from_numpy(whole).view(wanted).to(x.device)
        return value**2 if self.squared else value

    def _prepared(self, x: Tensor, names: tuple[str, ...], shape: tuple[int, ...]) -> _Call:
        axis, given = x.cpu().numpy().view(), self.function
        axis.flags.writeable = False
        arguments, keywords = (axis,) * self.leads, {"x": axis} if self.named else {}
        return _Call(
            given.function, self.role, arguments, keywords, names, self.batched, shape, given.unit
        )

    def _mend(self, whole: np.ndarray, points: np.ndarray, names: tuple[str, ...]) -> None:
        """Clear the gaps of templates that are partly not finite, and refuse what is left."""
        for template, point in zip(whole, points, strict=True):
            if np.isnan(template).all():
                continue
            if self.gaps is not None:
                template[self.gaps.cpu().numpy() & ~np.isfinite(template)] = 0
            if not np.isfinite(template).all():
                raise ModelError(
                    f"Part of {self.role} is not finite at {on_host(names, point)}. "
                    "Where the model is not defined, return None or NaN throughout, which gives "
                    "zero likelihood."
                )
