"""Put the columns that any reader has found together as a table."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Aside, Table, choose, fill_names, listing, without_gaps
from samsara_torch.tables.times import BadTime, Calendar, Moments, from_array, from_cells

COUNTER = re.compile(r"index|idx|id|row|obs|#|no\.?|nr\.?|\.\.\.1", re.I)
"""The names under which a column that counts the rows is an index, and not a time."""
_TIME_OF_DAY = re.compile(r"|.*time.*|hour|clock|utc?|gmt|hh:?mm.*|.*zeit|heure|h?ora|tijd", re.I)

log = logging.getLogger("samsara_torch")


@dataclass
class Assembly:
    """The columns of one file, each under its position there."""

    source: str
    given: Sequence[str]
    """The file's own names, empty where it has none."""
    request: Request
    where: Callable[[int], str]
    """A row's place in the file, for messages."""
    notes: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    numbers: dict[int, np.ndarray] = field(default_factory=dict)
    """Each is [rows], or [rows, components] for a vector."""
    times: dict[int, Sequence[str] | np.ndarray] = field(default_factory=dict)
    spans: dict[int, int] = field(default_factory=dict)
    """How many of the file's columns each of the `times` takes up, if spaces have cut it."""
    labels: dict[int, np.ndarray] = field(default_factory=dict)
    """Row indices and flags, which are numbers but not data."""
    texts: dict[int, np.ndarray] = field(default_factory=dict)
    dates: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.names = fill_names(self.given)
        columns = self.request.columns
        self.chosen = None if columns is None else choose(self.names, columns, self.source)

    def table(self) -> Table:
        names, chosen = self.names, self.chosen
        times, repeats = self._times()
        for j in [j for j, x in self.numbers.items() if not chosen and np.isnan(x).all()]:
            self.notes.append(f"Set aside {names[j]!r}, which is empty.")
            del self.numbers[j]
        firsts = [position for position in times if position not in repeats]
        # Dates are labels more often than data, so they are used unasked only if nothing else is.
        used = [j for j in chosen or sorted(self.numbers) or firsts if j not in self.texts]
        if not used:
            raise DataError(
                f"{self.source}: none of the columns {listing(names)} holds data as plain numbers. "
                "Check the file, or choose a column with data.columns."
            )
        columns, headings = [], []
        for position in used:
            values = self.numbers[position] if position in self.numbers else times[position][0]
            if isinstance(values, str):
                raise DataError(values)
            columns.append(values)
            parts = [""] if values.ndim == 1 else [f"[{i}]" for i in range(values.shape[1])]
            headings += [names[position] + part for part in parts]
        self.request.admit(self.source, columns=len(headings))

        aside = [Aside(names[position], values, None) for position, values in self.labels.items()]
        for position, (values, meaning) in times.items():
            if position in used:
                self.notes.append(f"Read {names[position]!r} as {meaning}.")
            elif chosen is None:
                place = None if position in repeats else sum(j < position for j in used)
                aside.append(Aside(names[position], values, place))
                self.notes.append(
                    f"{names[position]!r} holds dates or times. It is used only if the model or "
                    f"data.columns asks for it, and then gives {meaning}."
                )
        units = {names[j]: self.units[j] for j in used if self.units.get(j)}
        if units:
            stated = ", ".join(f"{name!r} in {unit}" for name, unit in units.items())
            self.notes.append(f"Units, which are not converted: {stated}.")
            _warn_of_mixed(units, self.source)

        # Dates have a note of their own, since the model may yet take them.
        rows, unused = len(columns[0]), sorted(set(range(len(names))) - {*used, *(chosen or times)})
        summary = f"Read {rows} row{'s' * (rows != 1)} of {listing(headings)}"
        summary += f"; not used: {listing([names[j] for j in unused])}." if unused else "."
        whole = Table(
            tuple(headings),
            np.column_stack(columns),
            (summary, *self.notes),
            self.source,
            chosen is not None or not any(self.given),
            units,
            tuple(aside),
            {names[j]: texts for j, texts in self.texts.items()},
            self.dates,
        )
        return without_gaps(whole)

    def _times(self) -> tuple[dict[int, tuple[np.ndarray | str, str]], set[int]]:
        """Each column's numbers or error, and its meaning; and the columns that repeat another."""
        calendar = self.request.calendar
        if not self.times and calendar != Calendar():
            raise DataError(
                f"{self.source}: data.date_order, data.time_unit and data.time_origin have no "
                "effect, as no column holds dates or times. Remove them."
            )
        moments = {position: self._moments(position) for position in sorted(self.times)}
        repeats, joined = set(), {}
        for before, position in pairwise(list(moments)):
            if position != before + self.spans.get(before, 1):
                continue
            day, clock = moments[before], moments[position]
            if not _TIME_OF_DAY.fullmatch(self.given[position]):
                continue
            if getattr(day, "whole_days", True) and not getattr(clock, "dated", False):
                # A time of day alone would wrap around, and a date alone would give ties.
                both = day if isinstance(day, str) else clock
                if isinstance(day, Moments) and isinstance(clock, Moments):
                    both = day.at(clock)
                moments[before] = moments[position] = both
                repeats.add(position)
                joined[before], joined[position] = position, before
        found: dict[int, tuple[np.ndarray | str, str]] = {}
        for position, moment in moments.items():
            if isinstance(moment, str):
                found[position] = moment, f"an error: {moment.rstrip('.')}"
                continue
            values, meaning = calendar.numbers(moment)
            if moment.dated:
                self.dates[self.names[position]] = calendar.scale(moment)
            if position in joined:
                meaning += f", taken together with {self.names[joined[position]]!r}"
            found[position] = values, meaning
        return found, repeats

    def _moments(self, position: int) -> Moments | str:
        """A fault is kept for when the column is asked for, as it spoils no other."""
        column = self.times[position]
        try:
            if isinstance(column, np.ndarray):
                return from_array(column)
            return from_cells(column, self.request.calendar.order)
        except BadTime as error:
            row, problem = error.args
            return f"{self.where(row)}: {self.names[position]!r} {problem}"


def _warn_of_mixed(units: Mapping[str, str], source: str) -> None:
    """Columns in Jy and mJy are likely to meet in one formula, unlike those in Jy and days."""
    spellings = {unit: name for name, unit in units.items()}
    if len(spellings) < 2:
        return
    try:
        from astropy.units import Unit, UnitBase
    except ImportError:
        log.warning("%s: its columns differ in unit, and none is converted: %s", source, units)
        return
    seen: dict[object, tuple[UnitBase, str]] = {}
    for spelling, name in spellings.items():
        try:
            unit = Unit(spelling)
            plain = unit.decompose()
            kind = frozenset(zip(plain.bases, plain.powers, strict=True))
        except Exception:  # free text, or a logarithm such as mag(AB)
            continue
        other, owner = seen.setdefault(kind, (unit, name))
        if other != unit:
            log.warning(
                "%s: %r is in %s but %r is in %s, and neither is converted. Convert one before "
                "they meet, as a value and its error do.",
                *(source, name, spelling, owner, units[owner]),
            )
