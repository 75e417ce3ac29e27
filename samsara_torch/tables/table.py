"""A table of numbers, and how its columns are found by name or position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samsara_torch.errors import DataError

Column = str | int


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
    """

    names: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...] = ()
    source: str = "data"
    positional: bool = False

    def __getitem__(self, name: str) -> np.ndarray:
        """The column called `name`, ignoring letter case and surrounding space."""
        position = _find(self.names, name, self.source)
        if position is None:
            raise DataError(
                f"{self.source}: no column is called {name!r}; found {listing(self.names)}. "
                "Rename it in the file, or include it in data.columns."
            )
        return self._column(position)

    def select(self, *names: str) -> tuple[np.ndarray, ...]:
        """The columns that a model needs: by name, or else by order where that is no guess."""
        found = [_find(self.names, name, self.source) for name in names]
        positions = [position for position in found if position is not None]
        if len(set(positions)) != len(names):
            if not self.positional or len(names) != len(self.names):
                raise DataError(
                    f"{self.source}: the model needs the columns {listing(names)}, but found "
                    f"{listing(self.names)}. Set data.columns to the names or positions (from 0) "
                    f"of {len(names)} of the file's columns, in the model's order."
                )
            positions = list(range(len(names)))
        return tuple(self._column(position) for position in positions)

    def single(self) -> np.ndarray:
        """The only column."""
        if len(self.names) != 1:
            raise DataError(
                f"{self.source}: the model needs one column, but found {listing(self.names)}. "
                "Set data.columns to its name or its position (from 0) in the file."
            )
        return self._column(0)

    def _column(self, position: int) -> np.ndarray:
        return self.values[:, position].copy()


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


def assemble(
    names: Sequence[str],
    columns: dict[int, np.ndarray],
    notes: Sequence[str],
    source: str,
    positional: bool,
) -> Table:
    """Build the table from the columns in use, keyed by their position in the file."""
    if not columns:
        raise DataError(
            f"{source}: none of the columns {listing(names)} holds data as plain numbers. "
            "Check the file, or choose a column with data.columns."
        )
    used = tuple(names[position] for position in columns)
    values = np.column_stack(list(columns.values()))
    summary = f"Read {len(values)} row{'s' * (len(values) != 1)} of {listing(used)}"
    unused = [name for position, name in enumerate(names) if position not in columns]
    summary += f"; not used: {listing(unused)}." if unused else "."
    return Table(used, values, (summary, *notes), source, positional)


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
