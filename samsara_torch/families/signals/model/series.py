"""A user's x, data, errors and masks, brought to one set of units and one set of gaps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.arrays import Array, product, read, reordered
from samsara_torch.inputs.translation import Translated
from samsara_torch.model.placement import Placeable

_JITTER = 1e-6
"""Steps whose scatter is a smaller share of their mean are even, whatever their type."""
_ROUNDINGS = 2
"""How far from an even grid rounding can put a time, in its type's smallest steps."""
_FLOAT_SHARE, _TICK_SHARE = 0.25, 0.02
"""The most of a step that is put down to rounding. One lost sample shifts the grid by half a step,
and small whole numbers are seldom rounded at all."""


class Series(Placeable):
    """`x` [n, ...], and `values`, `used` and any fixed `sigma`, each [n] or [channels, n].

    A point is a gap if `mask` is false there, or if its x, its value or its sigma is masked.
    `units` are those of the data and of x, in which everything else is expressed.
    """

    def __init__(self, x: Any, data: Any, sigma: Any, mask: Any) -> None:
        axis = read(x, "x")
        self._grain, self._tick = axis.grain, axis.tick
        given = read(np.zeros(axis.values.shape[:1]) if data is None else data, "data")
        shape = given.values.shape
        if len(shape) not in (1, 2) or axis.values.shape[:1] != shape[-1:] or 0 in shape:
            raise DataError(
                f"data must be [n] or [channels, n] for x of [n]; got {shape} for "
                f"{axis.values.shape}."
            )
        widths = None if sigma is None or callable(sigma) else read(sigma, "sigma")
        # Data that are yet to be simulated will be in the unit of their errors.
        self.units = (widths.unit if data is None and widths else given.unit), axis.unit
        self.sigma_unit = product((self.units[0], 1))
        used = _chosen(mask, shape) & ~given.masked & ~axis.masked.reshape(shape[-1], -1).any(1)
        if widths is not None:
            widths = _fitted(widths, shape, "sigma").to(self.sigma_unit, "sigma", "the data's unit")
            used = used & ~widths.masked
        if not used.any():
            raise DataError("Every point is masked. In mask=, true marks a point that is used.")
        self.x = _bridged(axis, used.reshape(-1, shape[-1]).any(0))
        self.values, self.used = given.tensor("data", used), torch.from_numpy(used)
        self.sigma = None if widths is None else widths.tensor("sigma", used)
        self.cautions = reordered({"data": data, "x": x, "sigma": sigma, "mask": mask})
        if self.x.ndim == 1 and (span := float(np.ptp(self.x.numpy().real))):
            step = span / (len(self.x) - 1)
            if axis.grain > _FLOAT_SHARE * step:
                self.cautions.append(
                    f"The type that holds x rounds it to steps of {axis.grain:.3g}, and its points "
                    f"are about {step:.3g} apart. Read it as float64, from an origin nearby."
                )

    def fixed(self, values: Any, name: str) -> Tensor:
        """`values` in the data's shape and unit, with zeros in the gaps."""
        array = _fitted(read(values, name), tuple(self.used.shape), name)
        found = array.to(self.units[0], name, "the data's unit").tensor(name, self.used.numpy())
        if found.is_complex() and not self.values.is_complex():
            raise ConfigError(f"{name} is complex, and must be real like the data.")
        return found

    def step(self) -> float | None:
        """The spacing of x, if it ascends evenly to the precision that its type can hold."""
        x = self.x
        if x.ndim > 1 or len(x) < 2 or not ((steps := x.diff()) > 0).all():
            return None
        step = float(steps.mean())
        rounding = max(
            min(_ROUNDINGS * self._grain, _FLOAT_SHARE * step),
            min(_ROUNDINGS * self._tick, _TICK_SHARE * step),
        )
        offsets = (x - x[0]) - step * torch.arange(len(x), dtype=x.dtype)
        even = steps.std(correction=0) <= _JITTER * step or offsets.abs().max() <= rounding
        return step if even else None

    def density(self, spectrum: Any, frequencies: Tensor) -> Tensor:
        """`spectrum` at `frequencies`, per unit of frequency; inf where it is masked."""
        unit = self.variance_unit(spectral=True)
        if callable(spectrum):
            spectrum = _evaluated(spectrum, frequencies, unit, self.units)
        array = read(spectrum, "spectrum").to(unit, "spectrum", "the data's unit squared times x's")
        return torch.from_numpy(np.where(array.masked, math.inf, array.values))

    def variance_unit(self, spectral: bool) -> Any:
        return product((self.units[0], 2), (self.units[1], int(spectral)))


def _fitted(array: Array, shape: tuple[int, ...], name: str) -> Array:
    """`array` broadcast to the data's `shape`."""
    try:
        values, masked = (np.broadcast_to(x, shape) for x in (array.values, array.masked))
    except ValueError:
        raise ConfigError(
            f"{name} has shape {array.values.shape} and the data have shape {shape}. Give one "
            "number, one per point, or a function of global parameters."
        ) from None
    return Array(values, masked, array.unit)


def _chosen(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Where `mask` is true, in the data's `shape`. A masked entry of it is not."""
    if mask is None:
        return np.ones(shape, dtype=bool)
    array = read(mask, "mask")
    if array.values.shape not in (shape, shape[-1:]):
        raise ConfigError(
            f"mask has shape {array.values.shape} and the data have shape {shape}. Give one "
            "boolean per point, true where it is used."
        )
    # Zeros and ones may be quality flags, whose sense is the opposite.
    if not array.boolean or np.isnan(array.values[~array.masked]).any():
        raise ConfigError("mask must be booleans, none missing, true where a point is used.")
    return np.broadcast_to(array.values == 1, shape)


def _bridged(axis: Array, needed: np.ndarray) -> Tensor:
    """x, interpolated where it is missing at a gap, since templates are evaluated there too."""
    shape = axis.values.shape
    columns = axis.values.reshape(len(needed), -1)
    axis.tensor("x", np.broadcast_to(needed[:, None], columns.shape).reshape(shape))
    index, filled = np.arange(len(needed)), columns.copy()
    for column, known in zip(filled.T, np.isfinite(columns).T, strict=True):
        column[~known] = np.interp(index[~known], index[known], column[known])
    return torch.from_numpy(filled.reshape(shape))


def _evaluated(
    spectrum: Callable[..., Any], frequencies: Tensor, unit: Any, units: tuple[Any, Any]
) -> Any:
    """A function of frequency, whether it is written for tensors or for NumPy arrays."""
    try:
        found = spectrum(frequencies)
    except Exception:
        found = Translated(spectrum, "the spectrum", unit, units).settle((frequencies,), {})
    return spectrum(frequencies.numpy().copy()) if found is None else found
