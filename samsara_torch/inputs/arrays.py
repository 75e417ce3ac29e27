"""Reading users' arrays: any container becomes float64 numbers, a mask and a unit.

pandas and astropy are looked up in `sys.modules`: whoever holds their objects has loaded them.
"""

import datetime
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import DataError

DAY = "d"
"""The unit of dates, which count from 1970-01-01 UTC, and of durations."""
_JULIAN_1970 = 2440587.5
_BLURRED = 0.05
"""Dates and long integers are refused if float64 rounds them by this share of their spacing."""


@dataclass(frozen=True)
class Array:
    """What a user's container holds."""

    values: np.ndarray  # float64 or complex128, a copy; NaN where missing or masked
    masked: np.ndarray  # booleans of the same shape
    unit: Any = None  # an astropy unit, `DAY`, None, or for a table a tuple of its columns' units
    grain: float = 0.0  # how far apart the largest numbers are that its own float type can hold
    tick: float = 0.0  # the step that integers or dates count in
    boolean: bool = False  # whether it held truth values

    def to(self, unit: Any, name: str, owner: str) -> "Array":
        """In `unit`, which is that of `owner`. Bare numbers are taken to be in it already."""
        if self.unit is None or self.unit == unit:
            return self
        factor = ratio(self.unit, unit)
        if factor is None:
            raise DataError(
                f"{name} is in {spelt(self.unit)}, which does not convert to {owner} "
                f"({spelt(unit)}). Give both in units that convert, or give bare numbers with "
                ".to_value(unit)."
            )
        return Array(np.asarray(self.values * factor), self.masked, unit, self.grain * factor)

    def tensor(self, name: str, used: np.ndarray | bool = True) -> Tensor:
        """The values, which must be finite where they are `used`; zero elsewhere."""
        bad = ~np.isfinite(self.values) & used
        if bad.any():
            first = np.argwhere(np.atleast_1d(bad))[0].tolist()
            if (bad & self.masked).any():
                raise DataError(
                    f"{name} has {(bad & self.masked).sum()} masked value(s), and a mask has no "
                    "meaning here. Leave those entries out of every array, or fill them with "
                    ".filled(value) and pass the mask as an array of its own."
                )
            kind = "infinite" if np.isinf(self.values[bad][0]) else "missing (NaN, NaT or NA)"
            raise DataError(
                f"{name} is not finite at index {first}, which is {kind}; {bad.sum()} of "
                f"{bad.size} values are not. Remove or mask those entries."
            )
        return torch.from_numpy(np.where(used, self.values, 0).copy())


def read(values: Any, name: str) -> Array:
    """`values` from any container. `name` is for messages."""
    try:
        return _read(values, name)
    except DataError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"{name} is not an array of numbers: {error}. Give numbers, or dates as datetime64, "
            "in rows of equal length."
        ) from None


def as_data(values: Any, name: str) -> Tensor:
    """A float64 or complex128 copy of `values` in their own unit, all finite and none masked."""
    return read(values, name).tensor(name)


def as_number(value: Any, name: str) -> float:
    """One number or date, for a parameter: nothing tells which unit that should be in."""
    array = read(value, name)
    if array.unit is not DAY:
        array = array.to(None, name, "a parameter, which is a bare number")
    if array.values.size != 1 or array.values.dtype != float:
        raise DataError(f"{name} must be one real number, not {value!r}.")
    return array.values.item()


def ratio(unit: Any, target: Any) -> float | None:
    """What turns numbers in `unit` into numbers in `target`, if a factor does."""
    units = sys.modules.get("astropy.units")
    if units is None or isinstance(unit, tuple) or isinstance(target, tuple):
        return 1.0 if unit == target else None
    try:
        old, new = (units.Unit("" if each is None else each) for each in (unit, target))
        one, two = old.to(new, [1.0, 2.0])
    except (TypeError, ValueError):
        return None
    return float(one) if np.isclose(two, 2 * one, 1e-12, 0) else None  # magnitudes have an offset


def product(*powers: tuple[Any, int]) -> Any:
    """The unit that is the product of each (unit, power), for differences between values."""
    units = sys.modules.get("astropy.units")
    powers = tuple((unit, power) for unit, power in powers if unit is not None and power)
    if units is None or not powers or any(isinstance(unit, tuple) for unit, _ in powers):
        return powers[0][0] if [power for _, power in powers] == [1] else None
    total = units.Unit("")
    for unit, power in powers:
        total *= units.Unit(getattr(unit, "function_unit", unit)) ** power
    return total


def spelt(unit: Any) -> str:
    if isinstance(unit, tuple):
        return ", ".join(map(spelt, unit))
    return "no unit" if unit is None or not str(unit) else f"'{unit}'"


def reordered(arrays: Mapping[str, Any]) -> list[str]:
    """A caution if two pandas objects have the same labels in different orders."""
    indexed = [(k, x.index) for k, x in arrays.items() if _is(x, "pandas", "Series", "DataFrame")]
    return [
        f"{name} and {indexed[0][0]} have the same pandas labels in different orders. They are "
        "paired by position; to pair them by label, reindex one like the other."
        for name, index in indexed[1:]
        if len(index) == len(first := indexed[0][1])
        and not index.equals(first)
        and set(index) == set(first)
    ]


def _is(value: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _read(values: Any, name: str) -> Array:
    if isinstance(values, Tensor):
        values = values.detach().cpu().resolve_conj().resolve_neg()
        return _plain((values.float() if values.dtype == torch.bfloat16 else values).numpy(), name)
    if _is(values, "astropy.time", "Time", "TimeDelta"):
        date = _is(values, "astropy.time", "Time")
        times = values.utc if date else values
        days = _read((times.jd1 - date * _JULIAN_1970) + times.jd2, name)
        return replace(days, unit=DAY)
    if _is(values, "pandas", "DataFrame"):
        return _table([column for _, column in values.items()], name)
    if _is(values, "astropy.table", "Table"):
        return _table(list(values.itercols()), name)
    if _is(values, "xarray", "DataArray"):
        return _read(values.data, name)
    values = _as_numpy_scalar(values)
    if _is(values, "pandas", "Series", "Index") or _is(
        values, "pandas.api.extensions", "ExtensionArray"
    ):
        return _from_pandas(values, name)
    if isinstance(values, Sequence) and not isinstance(values, str | bytes):
        if _alike(values) or _alike(values := list(map(_as_numpy_scalar, values))):
            return _plain(np.array(values), name)
        return _stacked([_read(item, name) for item in values], name)
    if hasattr(values, "units") and hasattr(values, "to"):
        raise DataError(
            f"{name} has units ({values.units}) from {type(values).__module__}, and only astropy's "
            "are converted. Give bare numbers, all in the same units."
        )
    if getattr(getattr(values, "dtype", None), "names", None):
        return _table([values[field] for field in values.dtype.names], name)
    mask = getattr(values, "mask", None)
    array = _plain(np.asarray(getattr(values, "unmasked", values)), name, mask)
    unit = getattr(values, "unit", None)
    return replace(array, unit=unit) if type(unit).__module__.startswith("astropy") else array


def _as_numpy_scalar(item: Any) -> Any:
    """A date, a duration or a missing value as NumPy holds it. Anything else as it is."""
    pandas = sys.modules.get("pandas")
    if item is None or (pandas and (item is pandas.NA or item is pandas.NaT)):
        return np.nan
    if pandas and isinstance(item, pandas.Period):
        item = item.to_timestamp()
    if pandas and isinstance(item, pandas.Timestamp | pandas.Timedelta):
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def _alike(items: Sequence[Any]) -> bool:
    """Whether nested lists hold only numbers, or only dates, so that NumPy drops nothing."""
    kinds = set(map(type, items))
    if kinds <= {list, tuple}:
        return not items or _alike([item for row in items for item in row])
    if kinds & {np.datetime64, np.timedelta64}:
        return len(kinds) == 1
    return all(issubclass(kind, int | float | complex | np.number | np.bool_) for kind in kinds)


def _from_pandas(values: Any, name: str) -> Array:
    pandas = sys.modules["pandas"]
    column = pandas.Series(values)
    if isinstance(column.dtype, pandas.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and getattr(column.dt, "tz", None):
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    if column.dtype.kind in "iufb" and column.hasnans:
        return _plain(column.to_numpy(float, na_value=np.nan), name)
    return _plain(column.to_numpy(), name)


def _plain(raw: np.ndarray, name: str, mask: Any = None) -> Array:
    masked = np.broadcast_to(False if mask is None else np.asarray(mask, dtype=bool), raw.shape)
    kind, unit, tick = raw.dtype.kind, None, 0.0
    if kind == "O" and raw.ndim:
        items = _read(np.where(masked, np.nan, raw).tolist(), name)
        if items.values.shape != raw.shape:
            return items
        return replace(items, masked=items.masked | masked)
    if kind in "Mm":
        values, tick = _days(raw)
        unit = DAY
    else:
        values = np.array(raw, dtype=complex if kind == "c" else float, order="C")
        tick = float(kind in "iu")
    values[masked] = np.nan
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    grain = float(np.spacing(largest))
    if 0 < tick < grain:
        _require_resolved(raw[np.isfinite(values)], tick, grain, name)
    if kind == "f":
        grain = max(grain, float(np.spacing(raw.dtype.type(largest))))
    return Array(values, masked, unit, grain, tick, kind == "b")


def _days(raw: np.ndarray) -> tuple[np.ndarray, float]:
    """Dates or durations in days, and the step of their type."""
    day, step = np.timedelta64(1, "D"), np.datetime_data(raw.dtype)
    raw = raw.astype(raw.dtype.newbyteorder("="))
    # Whole days apart, or a count of nanoseconds would be rounded twice.
    whole = raw.astype(f"{raw.dtype.kind}8[D]")
    days = np.where(np.isnat(raw), np.nan, whole.astype(np.int64))
    if step[0] in ("Y", "M", "W", "generic"):
        if raw.dtype.kind == "m" and step[0] in "YM":
            raise ValueError("months and years have no fixed length")
        return days, 0.0
    return np.asarray(days + (raw - whole) / day), float(
        np.ones((), f"m8[{step[1]}{step[0]}]") / day
    )


def _require_resolved(counts: np.ndarray, tick: float, grain: float, name: str) -> None:
    steps = np.diff(np.unique(counts)).astype(float) * tick
    if len(steps) and grain / 2 > _BLURRED * np.median(steps):
        raise DataError(
            f"{name} has values too close together for float64 to tell apart at their size. "
            "Subtract the first of them, and count the priors from there too."
        )


def _stacked(parts: list[Array], name: str) -> Array:
    """Items along a new first axis, in the unit of the first that has one."""
    unit = next((part.unit for part in parts if part.unit is not None), None)
    if unit is not None and any(p.unit is None and np.isfinite(p.values).any() for p in parts):
        raise DataError(f"{name} mixes bare numbers with {spelt(unit)}. Give all one unit.")
    parts = [part.to(unit, f"Part of {name}", "the unit of its first part") for part in parts]
    values, masked = np.stack([p.values for p in parts]), np.stack([p.masked for p in parts])
    grain, tick = max(p.grain for p in parts), max(p.tick for p in parts)
    return Array(values, masked, unit, grain, tick, all(p.boolean for p in parts))


def _table(columns: list[Any], name: str) -> Array:
    """Columns side by side, each in its own unit."""
    parts = [_read(column, name) for column in columns]
    units = tuple(part.unit for part in parts)
    values = np.stack([part.values for part in parts], -1)
    masked = np.stack([part.masked for part in parts], -1)
    return Array(values, masked, units[0] if len(set(units)) == 1 else units)
