"""A table of numbers, and how its columns are found by name or position."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from samsara_torch.errors import DataError

LEFT_OUT = "Left out"
"""How a note on rows that are not used begins. `sample` shows such a note as a warning."""


class Aside(NamedTuple):
    """A column that is not among a table's `values`, but can be asked for."""

    name: str
    values: np.ndarray | str  # or the message that says why it has none
    place: int | None  # for dates, which count when columns go by order: how many `names` precede


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers read from a file. Rows with a gap are left out.

    Attributes:
        names: One name per column; `column 0`, `column 1`, ... where the file gives none.
        values: Array `[rows, columns]` of float64, or of complex128 for complex input.
        notes: What the reader decided, to be shown to the user.
        source: The file, for messages.
        positional: Whether `select` may go by order: the columns are unnamed, or were chosen.
        units: By column name, where the file states one.
        aside: Dates, times and row indices, which indexing and `select` also reach.
        texts: The columns of text, by name, as arrays of strings.
        dates: For each column of dates, its origin since 1970 and its unit, both in seconds.
        rows: Array `[rows]`: each row's position among the file's data rows, gaps counted.
        whole: If rows were left out, the table with all its rows, and NaN in the gaps.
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
        return self._column(self._position(name))

    def select(self, *names: str) -> tuple[np.ndarray, ...]:
        """The columns that a model needs: by name, or else by order where that is no guess."""
        found = [find(self._names, name) for name in names]
        order, plain = self._order(), list(range(len(self.names)))
        left = [position for position in order if position not in found]
        if len(left) == 1 and left[0] not in plain:
            # The one column left over holds dates, so it is the time under any name.
            is_time = [name.lower() in ("t", "time") for name in names]
            found = [left[0] if j is None and is_time[i] else j for i, j in enumerate(found)]
        positions = [position for position in found if position is not None]
        if len(set(positions)) != len(names):
            # Passing over a date would hand the model its values as times.
            unshifted = len(plain) == 1 or order[: len(plain)] == plain
            positions = plain if unshifted and len(names) == len(plain) else order
            if not self.positional or len(names) != len(positions):
                raise self._lacks(f"the columns {listing(names)}, in this order")
        if self.whole:  # gaps in the other columns cost no row
            chosen = [self._names[position] for position in positions]
            return tuple(map(self.subset(chosen).__getitem__, chosen))
        return tuple(map(self._column, positions))

    def single(self) -> np.ndarray:
        """The only column."""
        if len(self.names) != 1:
            raise self._lacks("one column")
        return self.select(*self.names)[0]

    def in_order(self) -> list[tuple[str, np.ndarray]]:
        """The name and values of each column of numbers, dates or times, as in the file."""
        return [(self._names[position], self._column(position)) for position in self._order()]

    def subset(self, names: Sequence[str]) -> "Table":
        """These columns, in which only their own gaps cost a row. Its `notes` count those rows."""
        whole, count = self.whole or self, len(self.names)
        texts = {name: whole.texts[name] for name in names if name in whole.texts}
        positions = [self._position(name) for name in names if name not in texts]
        plain = [position for position in positions if position < count]
        others = [(j, sum(k < count for k in positions[:i])) for i, j in enumerate(positions)]
        aside = [Aside(self._names[j], whole._column(j), at) for j, at in others if j >= count]
        part = replace(whole, names=tuple(self.names[j] for j in plain), aside=tuple(aside))
        part = replace(part, values=whole.values[:, plain], notes=(), texts=texts)
        if not len((part := without_gaps(part, list(texts))).values):
            raise DataError(f"{self.source}: every row has a gap in one of {listing(names)}.")
        return part

    @property
    def _names(self) -> list[str]:
        return [*self.names, *(column.name for column in self.aside)]

    def _position(self, name: str) -> int:
        if (position := find(self._names, name)) is None:
            raise self._lacks(f"a column called {name!r}")
        return position

    def _order(self) -> list[int]:
        """The positions of the numbers, dates and times, as they stand in the file."""
        places = [*(j + 0.5 for j in range(len(self.names))), *(a.place for a in self.aside)]
        return [j for _, j in sorted((at, j) for j, at in enumerate(places) if at is not None)]

    def _lacks(self, needed: str) -> DataError:
        dates = [column.name for column in self.aside if column.place is not None]
        found = listing(self.names) + f", and dates or times in {listing(dates)}" * bool(dates)
        remedy = "Set data.columns to the names, or the positions from 0, of those to use"
        return DataError(f"{self.source}: the model needs {needed}, but found {found}. {remedy}.")

    def _column(self, position: int) -> np.ndarray:
        values = [*self.values.T, *(column.values for column in self.aside)][position]
        if isinstance(values, str):
            raise DataError(f"{self.source}, {values}")
        return values.copy()


def without_gaps(whole: Table, texts: Sequence[str] = ()) -> Table:
    """Leave out the rows with NaN among the numbers or dates, or a blank in one of `texts`."""
    dates = [(a.name, a.values) for a in whole.aside if a.place is not None]
    columns = [*zip(whole.names, whole.values.T, strict=True), *dates]
    gaps = [(name, np.isnan(values)) for name, values in columns if not isinstance(values, str)]
    gaps += [(name, whole.texts[name] == "") for name in texts]
    if (kept := ~np.any([gap for _, gap in gaps], axis=0)).all():
        return whole
    holed = listing([name for name, gap in gaps if gap.any()])
    share = f"{(~kept).sum()} of {len(kept)} rows"
    note = f"{LEFT_OUT} {share}, for blank or missing values in {holed}."
    aside = [Aside(name, x if isinstance(x, str) else x[kept], at) for name, x, at in whole.aside]
    words = {name: cells[kept] for name, cells in whole.texts.items()}
    part = replace(whole, values=whole.values[kept], rows=whole.rows[kept], texts=words)
    return replace(part, notes=(*whole.notes, note), aside=tuple(aside), whole=whole)


def listing(names: Sequence[str], limit: int = 12) -> str:
    """Names for a message, cut short so that a wide file does not flood the screen."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(repr(name) for name in names[:limit]) + more


def find(names: Sequence[str], wanted: str) -> int | None:
    """The position of a column. An exact match goes first, as m and M are different quantities."""
    found = [i for i, name in enumerate(names) if name.strip().lower() == wanted.strip().lower()]
    found = [i for i in found if names[i].strip() == wanted.strip()] or found
    if len(found) > 1:
        raise DataError(f"{len(found)} columns are called {wanted!r}. Give data.columns positions.")
    return found[0] if found else None
