"""A table of numbers, and how its columns are found by name or position."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from samsara_torch.errors import DataError

Column = str | int


class Aside(NamedTuple):
    """A column that is not among a table's `values`, but can be asked for."""

    name: str
    values: np.ndarray | str
    """Or the message that says why it has none."""
    place: int | None
    """For dates and times, which count when columns go by order: how many `names` precede it."""


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers read from a file.

    Attributes:
        names: One name per column; `column 0`, `column 1`, ... where the file gives none.
        values: Array `[rows, columns]` of float64, or of complex128 for complex input.
        notes: What the reader decided, to be shown to the user.
        source: The file, for messages.
        positional: Whether `select` may go by order, because the file names no columns or the
            user chose them.
        units: By column name, where the file states one. Nothing is converted.
        aside: Dates, times and row indices, which indexing and `select` also reach.
        texts: The columns of text, by name, as arrays of strings.
        dates: For each column of dates, the origin of its numbers since 1970 and their unit, both
            in seconds.
        rows: Array `[rows]`: each row's position among the file's data rows, gaps counted.
        whole: The same table before rows with gaps were left out, with NaN in the gaps. `None` if
            no row was.
    """

    names: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...] = ()
    source: str = "data"
    positional: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    aside: tuple[Aside, ...] = field(default=(), repr=False)
    texts: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    dates: Mapping[str, tuple[float, float]] = field(default_factory=dict, repr=False)
    rows: np.ndarray = field(default_factory=lambda: np.arange(0), repr=False)
    whole: "Table | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not len(self.rows):
            object.__setattr__(self, "rows", np.arange(len(self.values)))

    def __getitem__(self, name: str) -> np.ndarray:
        """The column called `name`, ignoring letter case and surrounding space."""
        return self._column(self._required(name))

    def subset(self, names: Sequence[str]) -> "Table":
        """These columns of numbers, dates or text, in which only their own gaps cost a row.

        Its `notes` are empty, or count the rows that were left out.
        """
        texts = [name for name in names if name in self.texts]
        return self._subset([self._required(name) for name in names if name not in texts], texts)

    def select(self, *names: str) -> tuple[np.ndarray, ...]:
        """The columns that a model needs: by name, or else by order where that is no guess."""
        found = [self._position(name) for name in names]
        order, plain = self._order(), list(range(len(self.names)))
        left = [position for position in order if position not in found]
        if len(left) == 1 and left[0] not in plain:
            # The one column left over holds dates, so it is the time under any name.
            found = [
                left[0] if position is None and name.lower() in ("t", "time") else position
                for name, position in zip(names, found, strict=True)
            ]
        positions = [position for position in found if position is not None]
        if len(set(positions)) != len(names):
            # Passing over a date would hand the model its values as times.
            unshifted = len(plain) == 1 or order[: len(plain)] == plain
            positions = plain if unshifted and len(names) == len(plain) else order
            if not self.positional or len(names) != len(positions):
                raise DataError(
                    f"{self.source}: the model needs the columns {listing(names)}, but found "
                    f"{self._found()}. Set data.columns to the names or positions (from 0) "
                    f"of {len(names)} of the file's columns, in the model's order."
                )
        return tuple(self._column(position) for position in positions)

    def single(self) -> np.ndarray:
        """The only column."""
        if len(self.names) != 1:
            raise DataError(
                f"{self.source}: the model needs one column, but found {listing(self.names)}. "
                "Set data.columns to its name or its position (from 0) in the file."
            )
        return self._column(0)

    def in_order(self) -> list[tuple[str, np.ndarray]]:
        """The name and values of each column of numbers, dates or times, as in the file."""
        names = [*self.names, *(column.name for column in self.aside)]
        return [(names[position], self._column(position)) for position in self._order()]

    def _subset(self, positions: list[int], texts: Sequence[str] = ()) -> "Table":
        whole, count = self.whole or self, len(self.names)
        plain = [position for position in positions if position < count]
        aside = [
            Aside(
                self.aside[j - count].name, whole._column(j), sum(k < count for k in positions[:i])
            )
            for i, j in enumerate(positions)
            if j >= count
        ]
        names = tuple(self.names[position] for position in plain)
        part = replace(
            whole,
            names=names,
            values=whole.values[:, plain],
            notes=(),
            units={name: unit for name, unit in self.units.items() if name in names},
            aside=tuple(aside),
            texts={name: whole.texts[name] for name in texts},
        )
        return without_gaps(part, texts)

    def _required(self, name: str) -> int:
        position = self._position(name)
        if position is None:
            raise DataError(
                f"{self.source}: no column is called {name!r}; found {self._found()}. "
                "Rename it in the file, or include it in data.columns."
            )
        return position

    def _position(self, name: str) -> int | None:
        """Among `names` followed by `aside`."""
        position = _find(self.names, name, self.source)
        if position is not None:
            return position
        position = _find([column.name for column in self.aside], name, self.source)
        return None if position is None else len(self.names) + position

    def _order(self) -> list[int]:
        """The positions of the numbers, dates and times, as they stand in the file."""
        places = {position: position + 0.5 for position in range(len(self.names))}
        for position, column in enumerate(self.aside, len(self.names)):
            if column.place is not None:
                places[position] = column.place
        return sorted(places, key=places.__getitem__)

    def _found(self) -> str:
        dates = [column.name for column in self.aside if column.place is not None]
        return listing(self.names) + f", and dates or times in {listing(dates)}" * bool(dates)

    def _column(self, position: int) -> np.ndarray:
        if position < len(self.names):
            return self.values[:, position].copy()
        values = self.aside[position - len(self.names)].values
        if isinstance(values, str):
            raise DataError(values)
        return values.copy()


def without_gaps(whole: Table, texts: Sequence[str] = ()) -> Table:
    """Leave out the rows with NaN among the numbers or dates, or a blank in one of `texts`."""
    aside = [(name, values) for name, values, _ in whole.aside if not isinstance(values, str)]
    gaps = [
        (name, np.isnan(x)) for name, x in (*zip(whole.names, whole.values.T, strict=True), *aside)
    ]
    gaps += [(name, whole.texts[name] == "") for name in texts]
    kept = ~np.any([gap for _, gap in gaps], axis=0)
    if kept.all():
        return whole
    note = (
        f"Left out {(~kept).sum()} of {len(kept)} rows, which have a gap "
        f"in {listing([name for name, gap in gaps if gap.any()])}. Later rows keep their place."
    )
    return replace(
        whole,
        values=whole.values[kept],
        notes=(*whole.notes, note),
        aside=tuple(
            Aside(name, values if isinstance(values, str) else values[kept], place)
            for name, values, place in whole.aside
        ),
        texts={name: cells[kept] for name, cells in whole.texts.items()},
        rows=whole.rows[kept],
        whole=whole,
    )


def listing(names: Sequence[str], limit: int = 12) -> str:
    """Names for a message, cut short so that a wide file does not flood the screen."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(repr(name) for name in names[:limit]) + more


def fill_names(names: Sequence[str]) -> list[str]:
    """Give each unnamed column its position as a name."""
    return [name or f"column {position}" for position, name in enumerate(names)]


def choose(names: Sequence[str], columns: Sequence[Column], source: str) -> list[int]:
    """Positions in the file of the columns that `data.columns` asks for."""
    positions: list[int] = []
    for column in columns:
        position = column if isinstance(column, int) else _find(names, column, source)
        if position is None or not 0 <= position < len(names):
            raise DataError(
                f"{source}: data.columns asks for {column!r}, but the file has {listing(names)}. "
                f"Give one of these names, or a position from 0 to {len(names) - 1}."
            )
        if position in positions:
            raise DataError(f"{source}: data.columns gives {names[position]!r} twice. Drop one.")
        positions.append(position)
    return positions


def _find(names: Sequence[str], wanted: str, source: str) -> int | None:
    wanted = wanted.strip()
    # An exact match goes first because m and M are different quantities.
    matches = [i for i, name in enumerate(names) if name.strip() == wanted] or [
        i for i, name in enumerate(names) if name.strip().casefold() == wanted.casefold()
    ]
    if len(matches) > 1:
        raise DataError(
            f"{source}: {len(matches)} columns are called {wanted!r}. "
            "Choose by position (from 0) with data.columns."
        )
    return matches[0] if matches else None
