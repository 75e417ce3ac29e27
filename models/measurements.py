"""A user's table as y against x, in consistent units, and the scales that priors follow."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from samsara_torch import Table
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.models import headings, roles, units
from samsara_torch.models.origins import require_one_origin

_FEWEST = 8
"""Distinct values of x. Fewer say nothing about the noise."""
_WIDEST_ERROR = 10
"""Errors that are this many times the scatter of y are in another unit, or are no errors."""
_WIDEST_ERROR_OF_NO_UNIT = 3
"""The same where only one of the two columns states its unit."""
_DATE_UNITS = "s", "min", "h", "d", "yr"
"""What data.time_unit can make dates count."""
_MAD = 1.4826
"""A normal's standard deviation over its median absolute deviation."""
_FINEST = 1e-6
"""The least noise that is assumed, as a share of the data's range."""


@dataclass
class Measurements:
    """Points in order of x. `about` is for `Model`."""

    x: np.ndarray
    y: np.ndarray
    errors: np.ndarray | None = None
    groups: np.ndarray | None = None
    about: dict[str, Any] = field(default_factory=dict)
    x_unit: str | None = None
    y_unit: str | None = None
    """Of the errors too. Either is None unless the data state it."""
    may_be_days: bool = False
    """Whether x is a time that could be a Julian date."""
    indicators: dict[str, np.ndarray] = field(default_factory=dict)
    """Of a star's activity, with NaN where they are missing."""

    @property
    def span(self) -> float:
        return float(np.ptp(self.x))

    @property
    def gaps(self) -> np.ndarray:
        return np.diff(np.unique(self.x))

    def noise(self) -> float:
        """The scatter of a point about its neighbours, to which peaks and steps add little."""
        bends = np.diff(self.y, 2) / np.sqrt(6)
        found = _MAD * np.median(np.abs(bends)) or bends.std()
        return max(float(found), _FINEST * float(np.ptp(self.y)))

    def step(self) -> float | None:
        """That of the grid which x lies on, if it does."""
        steps = self.gaps / np.quantile(self.gaps, 0.25)
        near = steps[steps < 5.5]
        if np.mean((np.abs(near - near.round()) < 0.15) & (near > 0.5)) > 0.9:
            return float(np.median(self.gaps[steps < 1.5]))
        return None

    def without_offsets(self) -> np.ndarray:
        """y less the median of each group, whose zero points may differ by more than any signal."""
        offsets = np.zeros_like(self.y)
        for label in set(self.groups) if self.groups is not None else ():
            offsets[self.groups == label] = np.median(self.y[self.groups == label])
        return self.y - offsets

    def shortest_period(self, fraction: float, cycles: int) -> float:
        """Nyquist's on a grid. Else the longer of `fraction` of a short gap and span / `cycles`."""
        if step := self.step():
            return 2 * step
        return max(fraction * float(np.quantile(self.gaps, 0.1)), self.span / cycles)

    def finished(self, what: str, x_range: Sequence[float | str | None] | None) -> "Measurements":
        """Those inside `x_range`, in an order that owes nothing to the file's."""
        kept = np.ones(len(self.x), dtype=bool)
        if x_range is not None:
            low, high = self.ends(x_range)
            kept = (self.x >= low) & (self.x <= high)
        if self.may_be_days:
            groups = None if self.groups is None else self.groups[kept]
            require_one_origin(self.x[kept], groups, self.about["x"])
        if len(np.unique(self.x[kept])) < _FEWEST:
            raise DataError(
                f"There are {len(np.unique(self.x[kept]))} distinct values of {self.about['x']!r} "
                f"to fit, and it takes {_FEWEST}. The file's run from {self.x.min():.12g} to "
                f"{self.x.max():.12g}; check model.range and data.columns."
            )
        if not np.ptp(self.y[kept]):
            raise DataError(f"{self.about['y']!r} is constant. Check data.columns and model.range.")
        order = np.flatnonzero(kept)[np.lexsort((self.y[kept], self.x[kept]))]
        errors = None if self.errors is None else self.errors[order]
        if errors is not None and errors.min() <= 0:
            raise DataError(
                f"The errors must be positive, and one is {errors.min():g}. Correct the file, or "
                "leave that column out with data.columns."
            )
        return replace(
            self.rows(order), about={**self.about, "title": f"{what} in {self.about['title']}"}
        )

    def rows(self, index: np.ndarray) -> "Measurements":
        columns = {role: getattr(self, role) for role in ("x", "y", "errors", "groups")}
        kept = {role: values[index] for role, values in columns.items() if values is not None}
        return replace(self, **kept, indicators={k: v[index] for k, v in self.indicators.items()})

    def ends(self, x_range: Any, key: str = "range") -> list[float]:
        try:
            low, high = x_range
            ends = []
            for end, otherwise in ((low, -np.inf), (high, np.inf)):
                if isinstance(end, str) and "dates" in self.about:
                    origin, unit = self.about["dates"]
                    end = (np.datetime64(end, "s").astype(float) - origin) / unit
                ends.append(otherwise if end is None else float(end))
        except (TypeError, ValueError):
            raise ConfigError(
                f"model.{key}={x_range!r} will not do. Give [low,high], with null for no limit; "
                "if x holds dates, as in [2020-01-31,null]."
            ) from None
        return ends


def example(x: np.ndarray, y: np.ndarray, names: tuple[str, str], **more: Any) -> Measurements:
    about = {"title": "a simulated example", "x": names[0], "y": names[1], "notes": []}
    return Measurements(x, y, about=about, **more)


def complete(table: Table, names: Sequence[str]) -> tuple[Table, list[str]]:
    """The rows that have no gap in these columns, and a note of how many do."""
    part = table.subset(names) if table.whole or table.texts else replace(table, notes=())
    if not len(part.rows):
        raise DataError(
            f"{table.source}: every row has a gap in one of {list(names)}. Choose other columns "
            "with data.columns."
        )
    return part, list(part.notes)


def selected(table: Table, wanted: dict[str, str | None]) -> tuple[list[np.ndarray], list[str]]:
    """`Table.select`, converted to the units `wanted` from stated ones; and notes of gaps."""
    names = [name for name, _ in (table.whole or table).in_order()]
    parsed = headings.parse(names, table.units)
    known = {heading.words: name for name, heading in parsed.items()}
    found = [known.get(headings.words(name), "") for name in wanted]
    if not all(found) or len(known) < len(names):
        # Tell which columns `select` takes by their values, since it may go by order.
        whole = table.whole or table
        found = [
            next(name for name, x in whole.in_order() if np.array_equal(x, column, equal_nan=True))
            for column in whole.select(*wanted)
        ]
    part, notes = complete(table, list(dict.fromkeys(found)))
    columns = []
    for name, target in zip(found, wanted.values(), strict=True):
        unit = parsed[name].unit if parsed[name].sure else None
        factor = units.ratio(unit, target) if unit and target else 1.0
        if factor is None:
            raise DataError(f"{table.source}: {name!r} is in {unit}, and the model needs {target}.")
        columns.append(factor * part[name])
    return columns, notes


def read(table: Table, usual: Sequence[str] = "xy", grouped: str | None = None) -> Measurements:
    """x, y, the errors and any groups of the kind `grouped`.

    The `usual` names label the axes of a file that has none.
    """
    found = roles.assign(table, grouped)
    chosen = {role: column.name for role, column in vars(found).items() if column is not None}
    if found.x is None and len(table.aside) == 1:
        chosen = {"x": table.aside[0].name, **chosen}  # the file's own numbers for its rows
    part, gaps = complete(table, list(chosen.values()))
    values: dict[str, Any] = {
        role: part.texts[name] if name in part.texts else part[name]
        for role, name in chosen.items()
    }
    if "x" not in chosen:
        chosen, values["x"] = {"x": "row", **chosen}, part.rows.astype(float)

    def label(name: str, otherwise: str) -> str:
        unit = table.units.get(name, "")
        name = otherwise if headings.UNNAMED.fullmatch(name) else name
        return name if not unit or unit in headings.in_brackets(name) else f"{name} ({unit})"

    whole, indicators = table.whole or table, {}
    for name in roles.indicators(whole) if grouped == roles.INSTRUMENTS else ():
        if name not in chosen.values():
            indicators[name] = whole[name][whole.rows.searchsorted(part.rows)]
    used = ", ".join(f"{name!r} as {role}" for role, name in chosen.items())
    unused = [name for name in table.names if name not in (*chosen.values(), *indicators)]
    notes = [f"Using {used}" + f"; not {', '.join(map(repr, unused[:12]))}" * bool(unused) + "."]
    about: dict[str, Any] = {"title": PurePath(table.source).name, "notes": notes + gaps}
    about |= {role: label(chosen[role], word) for role, word in zip("xy", usual, strict=True)}
    points = Measurements(
        **values, about=about, y_unit=_stated(found.y, "m/s"), indicators=indicators
    )
    if chosen["x"] in table.dates:
        about["dates"] = table.dates[chosen["x"]]
        points.x_unit = next(
            unit for unit in _DATE_UNITS if units.ratio(unit, "s") == about["dates"][1]
        )
    elif found.x is not None:
        points.x_unit = _stated(found.x, "s")
        in_days = points.x_unit is None or units.ratio(points.x_unit, "d") == 1
        points.may_be_days = in_days and (found.x.is_time or usual[0] == "time")
    if found.errors is not None:
        points = _with_deviations(points, found.y, found.errors, table.source)
    return points


def _stated(column: roles.Column, kind: str) -> str | None:
    """The column's unit, if it surely has one or what may be one is of that `kind`."""
    heading = column.heading
    return heading.unit if heading.sure or heading.unit_is(kind) else None


def _with_deviations(
    points: Measurements, y: roles.Column, errors: roles.Column, source: str
) -> Measurements:
    """`points` with its errors as standard deviations in the unit of y."""
    assert points.errors is not None
    power, notes = roles.power(errors, y), points.about["notes"]
    if power == -2 and (empty := points.errors == 0).any():
        notes.append(f"Left out {empty.sum()} rows in which {errors.name!r} is zero.")
        points = points.rows(~empty)
    raw = np.asarray(points.errors)
    factor, one_sided = _error_scale(points, y.heading, errors.heading, power, source)
    # A sign is kept for `finished` to refuse, unless model.range leaves that row out.
    points.errors = factor * (np.sign(raw) * np.abs(raw) ** (1 / power) if power != 1 else raw)
    if power != 1:
        notes.append(f"{errors.name!r} is taken as {'1 / ' * (power < 0)}the variance.")
    if np.ndim(factor):
        notes.append(f"{errors.name!r} is taken as relative to {y.name!r}.")
    elif factor != 1:
        notes.append(f"The errors are multiplied by {factor:.6g}, to be in the unit of {y.name!r}.")
    elif one_sided:
        notes.append(f"{y.name!r} and {errors.name!r} are taken to be in the same unit.")
    if points.y_unit is None and errors.heading.unit_is("m/s") and power == 1:
        points.y_unit = errors.heading.unit
    typical, scatter = (np.median(points.errors), points.y.std()) if len(raw) else (0, 0)
    if typical > (_WIDEST_ERROR_OF_NO_UNIT if one_sided else _WIDEST_ERROR) * scatter > 0:
        raise DataError(
            f"{source}: {errors.name!r} is {typical / scatter:.3g} times the scatter of "
            f"{y.name!r}, too large to be its error. If their units differ, state both in the "
            "names, as in 'rv (km/s)' and 'error (m/s)'. Else leave it out with data.columns."
        )
    return points


def _error_scale(
    points: Measurements, y: headings.Heading, errors: headings.Heading, power: int, source: str
) -> tuple[Any, bool]:
    """What turns errors into the unit of y, and whether only one of the two states a unit."""
    own, target = errors.unit, y.unit
    magnitudes = any(word.endswith(("mag", "magnitude")) for word in y.words)
    if magnitudes and (target is None or (len(target) == 1 and errors.unit_is("mag"))):
        target = "mag"  # the V of mag (V) is a filter
    if own and target and (factor := units.ratio(own, target, power)) is not None:
        return factor, False
    own = own if errors.sure or (own and units.is_fraction(own)) else None
    relative = {"rel", "relative", "frac", "fractional"} & {*errors.words, *errors.remarks}
    relative -= {*y.words, *y.remarks}
    if power == 1 and (units.is_fraction(own) if own else relative):
        # Beside magnitudes, or values about zero, they could as well be absolute.
        if target != "mag" and (y.sure or points.y.min() >= 0 or points.y.max() <= 0):
            return units.parse(own or "").size * np.abs(points.y), False
    elif not (own and (y.sure or not units.parse(own).powers)):
        return 1.0, bool(own) != y.sure
    raise DataError(
        f"{source}: the unit of {errors.name!r} ({own or 'relative'}) does not convert to that of "
        f"{y.name!r} ({target or 'not stated'}), so it cannot be its error. Correct the units in "
        "the file, or choose the columns with data.columns."
    )
