"""A user's file as y against x: which columns those are, and the scales that priors follow."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np

from samsara_torch import Table
from samsara_torch.errors import ConfigError, DataError

_X = re.compile(r"x|t|time|date|[bhmr]?jd\w*|year", re.I)
_Y = re.compile(r"y|value|velocity|vel|rv|vrad|mnvel", re.I)
_ERROR = re.compile(
    r".*(err|sigma|uncert|\bunc|std|\bsd\b|\bs\.d\.|_sd|_sig|\bsig).*"
    r"|d[_ ]?(y|rv|vel|mag|flux)|e_.*|e(y|rv|mag|flux)|s(y|vrad)",
    re.I,
)
_GROUP = re.compile(r"(inst|tel|spectro|group|observ|facility|source|set|dataset).*", re.I)
_FEWEST, _MOST_GROUPS = 8, 20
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

    def shortest_period(self, fraction: float, cycles: int) -> float:
        """Nyquist's if x is on a grid. Else a `fraction` of a short gap, or so many `cycles`."""
        steps = self.gaps / np.quantile(self.gaps, 0.25)
        near = steps[steps < 5.5]
        if np.mean((np.abs(near - near.round()) < 0.15) & (near > 0.5)) > 0.9:
            return 2 * float(np.median(self.gaps[steps < 1.5]))
        return max(fraction * float(np.quantile(self.gaps, 0.1)), self.span / cycles)

    def finished(self, what: str, x_range: Sequence[float | str | None] | None) -> "Measurements":
        """Those inside `x_range`, in an order that owes nothing to the file's."""
        kept = np.ones(len(self.x), dtype=bool)
        if x_range is not None:
            low, high = self.ends(x_range)
            kept = (self.x >= low) & (self.x <= high)
        if len(np.unique(self.x[kept])) < _FEWEST:
            raise DataError(
                f"There are {len(np.unique(self.x[kept]))} distinct values of {self.about['x']!r} "
                f"to fit, and it takes {_FEWEST}. The file's run from {self.x.min():.12g} to "
                f"{self.x.max():.12g}; check model.range and data.columns."
            )
        if not np.ptp(self.y[kept]):
            raise DataError(f"{self.about['y']!r} is constant. Check data.columns and model.range.")
        order = np.flatnonzero(kept)[np.lexsort((self.y[kept], self.x[kept]))]
        errors, groups = (None if c is None else c[order] for c in (self.errors, self.groups))
        if errors is not None and errors.min() <= 0:
            raise DataError(
                f"The errors must be positive, and one is {errors.min():g}. Correct the file, or "
                "leave that column out with data.columns."
            )
        about = {**self.about, "title": f"{what} in {self.about['title']}"}
        return Measurements(self.x[order], self.y[order], errors, groups, about)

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


def _claim(columns: dict[str, np.ndarray], pattern: re.Pattern[str]) -> str | None:
    """The only one of the `columns` that has such a name, whatever unit follows that."""
    bare = {name: re.sub(r"\s*[(\[].*[)\]]$", "", name).strip() for name in columns}
    found = [name for name in columns if pattern.fullmatch(bare[name])]
    return found[0] if len(found) == 1 else None


def read(table: Table, usual: Sequence[str] = "xy", grouped: bool = False) -> Measurements:
    """x, y, the errors and, if `grouped`, the instruments: by name, or else in that order.

    The `usual` names label the axes of a file that has none.
    """
    listed = table.in_order()
    left, chosen = dict(listed), dict.fromkeys(("x", "y", "errors", "groups")[: 3 + grouped], "")
    if len(left) < len(listed) or np.iscomplexobj(table.values):
        raise DataError(f"{table.source}: the columns must be real, and have distinct names.")
    names = list(left)
    if not table.positional:
        patterns = {"errors": _ERROR, "groups": _GROUP, "x": _X, "y": _Y}
        for role, pattern in patterns.items():
            if role in chosen and len(names) > 1 and (name := _claim(left, pattern)):
                chosen[role] = name
                del left[name]
    # With a header, a column is taken for the errors only if its name says so.
    wanted = [r for r in chosen if not chosen[r] and (table.positional or r in ("x", "y"))]
    wanted = wanted[1:] if len(names) == 1 else wanted
    if wanted and (len(left) > len(wanted) or (not table.positional and len(left) < len(wanted))):
        order = (
            "time, velocity, error and instrument" if grouped else "x, y and optionally the error"
        )
        raise DataError(
            f"{table.source}: it is not clear which of the columns {names} to use. Set "
            f"data.columns to the names or positions (from 0) of {order}."
        )
    chosen |= dict(zip(wanted, left, strict=False))
    columns: dict[str, Any] = dict(listed)
    if not chosen["x"]:
        chosen["x"] = table.aside[0].name if len(table.aside) == 1 else "row"
        columns[chosen["x"]] = (
            table[chosen["x"]]
            if len(table.aside) == 1
            else np.arange(len(table.values), dtype=float)
        )
    if grouped and not chosen["groups"]:
        few = {name: x for name, x in table.texts.items() if len(set(x)) <= _MOST_GROUPS}
        chosen["groups"] = (
            _claim(dict(table.texts), _GROUP) or (len(few) == 1 and next(iter(few))) or ""
        )
        columns |= table.texts
    if chosen.get("groups") and len(set(columns[chosen["groups"]])) > _MOST_GROUPS:
        raise DataError(
            f"{table.source}: {chosen['groups']!r} has over {_MOST_GROUPS} distinct values, too "
            "many for instruments. Choose the columns with data.columns."
        )

    def label(name: str, otherwise: str) -> str:
        if re.fullmatch(r"column \d+", name):
            return otherwise
        return f"{name} ({table.units[name]})" if name in table.units else name

    used = ", ".join(f"{name!r} as {role}" for role, name in chosen.items() if name)
    about: dict[str, Any] = {"title": PurePath(table.source).name, "notes": [f"Using {used}."]}
    about |= {role: label(chosen[role], word) for role, word in zip("xy", usual, strict=True)}
    if chosen["x"] in table.dates:
        about["dates"] = table.dates[chosen["x"]]
    found = {role: columns[name] for role, name in chosen.items() if name}
    return Measurements(**found, about=about)
