"""Dates and times as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache

import numpy as np

from samsara_torch.errors import DataError

_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 31557600}
_ORDERS = {"dmy": "day first", "mdy": "month first"}
_MONTHS = "january february march april may june july august september october november december"
_SHORT = [name[:3] for name in _MONTHS.split()]
_MONTH = rf"(?:{'|'.join([*_MONTHS.split(), 'sept', *_SHORT])})\.?"
_DATE = (
    r"\d{4}-\d\d?-\d\d?|\d{4}/\d\d?/\d\d?|\d{4}\.\d\d?\.\d\d?|\d{8}(?=T)"
    r"|[12]\d{3}(?:[-/](?:0[1-9]|1[0-2])|-W\d\d(?:-\d)?|-[0-3]\d\d)"
    r"|\d\d?(?:-\d\d?-|/\d\d?/|\.\d\d?\.)(?:\d{4}|\d\d)"
    rf"|(?:\d\d?[- /.]{{0,2}})?{_MONTH}[- /]?(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
# After a space, -15 or -1000 is more likely a value than an offset.
_ZONE_APART = r"Z|(?-i:UTC|[A-Z]{1,4}T)|[-+]\d\d:\d\d|(?:[-+]0\d|\+1[0-4])(?:00|30|45)"
_ZONE = rf"(?:UTC|GMT|(?<! ))[-+]\d\d(?::?\d\d)?|{_ZONE_APART}"
_CLOCK = (
    r"(?P<hour>\d{1,4}(?=:)|(?<=T)\d\d)(?::?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d)(?P<fraction>[.,]\d{1,18})?)?)?"
    rf"(?: ?(?P<half>[AP]M))?(?: ?(?P<zone>{_ZONE}))?"
)
_TIME = re.compile(rf"(?P<date>{_DATE})?(?:(?(date)(?:T|_|,? {{1,3}})){_CLOCK})?", re.I | re.A)
_TAIL = re.compile(rf"[AP]M|{_ZONE_APART}")
_EPOCH = date(1970, 1, 1).toordinal()


class BadTime(Exception):
    """Its arguments are the row, and the cause and remedy."""


@dataclass(frozen=True)
class Moments:
    """Seconds since 1970 if `dated`, else since midnight; in two parts, to lose no digit."""

    whole: np.ndarray
    fraction: np.ndarray
    dated: bool
    remark: str = ""

    @property
    def whole_days(self) -> bool:
        return self.dated and not (self.whole % _UNITS["days"]).any() and not self.fraction.any()

    def at(self, clock: "Moments") -> "Moments":
        """These days at those times of day."""
        return replace(self, whole=self.whole + clock.whole, fraction=clock.fraction)


@dataclass(frozen=True)
class Calendar:
    """The options `data.date_order`, `data.time_unit` and `data.time_origin`."""

    order: str | None = None
    unit: str | None = None
    origin: str | None = None

    def __post_init__(self) -> None:
        for option, value, known in (
            ("date_order", self.order, list(_ORDERS)),
            ("time_unit", self.unit, list(_UNITS)),
        ):
            if value is not None and value not in known:
                raise DataError(f"data.{option}={value!r} is unknown. Use {', '.join(known)}.")
        if self.origin not in (None, "first"):
            try:
                from_cells([str(self.origin)], self.order)
            except BadTime:
                raise DataError(
                    f"data.time_origin={self.origin!r} is unknown. Use first, or a date such as "
                    "2024-01-31 or 2024-01-31T12:00:00."
                ) from None

    def scale(self, moments: Moments) -> tuple[float, float]:
        """For dates: the origin of their `numbers`, since 1970, and the unit, both in seconds."""
        unit = _UNITS[self.unit or "days"]
        first = moments.whole[0] + moments.fraction[0]
        return float(first - unit * self.numbers(moments)[0][0]), float(unit)

    def numbers(self, moments: Moments) -> tuple[np.ndarray, str]:
        """The moments as numbers, and what those mean."""
        whole, fraction, unit = moments.whole, moments.fraction, self.unit or "days"
        since = "1970-01-01 00:00 UTC" if moments.dated else "00:00:00"
        if self.origin == "first":
            whole, fraction, since = whole - whole[0], fraction - fraction[0], "the first row"
        elif self.origin is not None:
            origin = from_cells([str(self.origin)], self.order)
            if origin.dated == moments.dated:
                whole, fraction = whole - origin.whole, fraction - origin.fraction
                since = str(self.origin)
        meaning = f"{unit} since {since}" + f" ({moments.remark})" * bool(moments.remark)
        return (whole + fraction) / _UNITS[unit], meaning


def is_time(cell: str) -> bool:
    """Whether the cell is meant as a date, a time or both, even one that cannot be read."""
    return bool(cell and _TIME.fullmatch(cell))


def are_times(cells: Sequence[str]) -> bool:
    """Whether a column is one of dates or times, whatever a few of its cells may hold."""
    sample = [cell for cell in cells[:: 1 + len(cells) // 200] if cell]
    return bool(sample) and 2 * sum(map(is_time, sample)) >= len(sample)


def find_cuts(row: Sequence[str]) -> list[int]:
    """The positions of the cells that a space has cut off the date or time before them."""
    cuts, before = [], ""
    for position, cell in enumerate(row):
        spelt = " ".join(row[max(0, position - 2) : position + 1])
        fits = ":" in before if is_zone(cell) else ":" in cell and is_time(f"{before} {cell}")
        if fits and is_time(before):
            cuts.append(position)
        elif position > 1 and ":" not in spelt and is_time(spelt):  # as in 31 Jan 2024
            cuts += [position - 1, position]
            cell = spelt
        before = f"{before} {cell}" if is_zone(cell) and cuts[-1:] == [position] else cell
    return cuts


def is_zone(cell: str) -> bool:
    """Whether the cell could finish a time of day, as a zone or as AM or PM."""
    return bool(_TAIL.fullmatch(cell))


def from_array(array: np.ndarray) -> Moments:
    """From `datetime64` or `timedelta64`."""
    missing = np.flatnonzero(np.ma.getmaskarray(array) | np.isnat(np.ma.getdata(array)))
    if missing.size:
        raise BadTime(int(missing[0]), "is missing. Correct or remove the row.")
    array, kind = np.ma.getdata(array), array.dtype.kind
    whole = array.astype(f"{kind}8[s]")
    fraction = (array.astype(np.result_type(array, whole)) - whole) / np.timedelta64(1, "s")
    return Moments(whole.astype(np.int64), fraction, kind == "M")


def from_cells(cells: Sequence[str], order: str | None) -> Moments:
    """From text. Dates without a zone are taken as UTC, so every day has 24 hours."""
    order, remarks = _order(cells, order)
    whole, fraction = np.zeros(len(cells), np.int64), np.zeros(len(cells))
    dated, zoned = None, None
    for row, cell in enumerate(cells):
        try:
            match = _TIME.fullmatch(cell) if cell else None
            if match is None:
                raise ValueError("it is no date or time")
            day = match["date"]
            seconds = _clock(match) if match["hour"] else 0
            whole[row] = seconds + (_days(day, order) * _UNITS["days"] if day else 0)
            if match["fraction"]:
                fraction[row] = float("." + match["fraction"][1:])
            if row and dated != bool(day):
                raise ValueError("only some rows have a date")
            if row and zoned != bool(match["zone"]):
                raise ValueError("only some rows have a time zone")
            dated, zoned = bool(day), bool(match["zone"])
        except ValueError as error:
            raise BadTime(
                row,
                f"is {cell[:60]!r}, but {error}. Write every row like 2024-01-31, 12:00:00 or "
                "2024-01-31T12:00:00+01:00.",
            ) from None
    if dated and not zoned:
        remarks.append("no zone is given, so UTC is assumed")
    if not dated and cells[0].count(":") == 1:
        remarks.append("read as hours:minutes")
    if not dated and (np.diff(whole) < -_UNITS["days"] / 2).any():
        remarks.append("they start again at midnight, since there is no date")
    return Moments(whole, fraction, bool(dated), "; ".join(remarks))


def _order(cells: Sequence[str], order: str | None) -> tuple[str | None, list[str]]:
    """Whether day or month comes first, as the option or any date after the 12th shows."""
    pattern = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d{4}", re.A)
    found = [(row, match) for row, cell in enumerate(cells) if (match := pattern.match(cell))]
    if not found:
        return order, []
    for _, match in found if order is None else ():
        # Nobody who writes dates with points puts the month first.
        if int(match[1]) > 12 or int(match[3]) > 12 or match[2] == ".":
            order = "mdy" if int(match[3]) > 12 else "dmy"
            break
    if order is None:
        row, match = found[0]
        raise BadTime(
            row,
            f"is {match[0]!r}, a date with either the day or the month first. "
            "Set data.date_order=dmy or data.date_order=mdy.",
        )
    return order, [_ORDERS[order]]


@lru_cache(4096)
def _days(text: str, order: str | None) -> int:
    """Since 1970. A month or a week stands for its first day."""
    parts = re.findall(r"\d+", text)
    numbers = list(map(int, parts))
    name = re.search(_MONTH, text, re.I)
    if "W" in text.upper() or len(parts[0]) == 8:
        return date.fromisoformat(text.upper()).toordinal() - _EPOCH
    if len(parts[0]) != 4 and len(parts[-1]) != 4:
        raise ValueError("its year has no century")
    year = numbers.pop(0 if len(parts[0]) == 4 else -1)
    if name:
        numbers.insert(0, _SHORT.index(name[0][:3].lower()) + 1)
    elif len(parts[-1]) == 3:
        ordinal = date(year, 1, 1).toordinal() + numbers[0] - 1
        if date.fromordinal(ordinal).year != year:
            raise ValueError("that year has no such day")
        return ordinal - _EPOCH
    elif len(parts[0]) != 4 and order == "dmy":
        numbers.reverse()
    return date(year, numbers[0], [*numbers, 1][1]).toordinal() - _EPOCH


def _clock(match: re.Match[str]) -> int:
    """Whole seconds since midnight UTC. Without a date it may be a duration of many hours."""
    hour, minute, second = int(match["hour"]), int(match["minute"] or 0), int(match["second"] or 0)
    most = 12 if match["half"] else 24 if match["date"] else hour
    if hour > most or minute > 59 or second > 60:
        raise ValueError("there is no such time")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    zone = (match["zone"] or "").upper().replace(":", "")
    offset = re.sub(r"^(?:UTC?|GMT|Z)", "", zone)
    if offset[:1] in ("+", "-"):
        hour, minute = hour - int(offset[:3]), minute - int(offset[0] + (offset[3:] or "0"))
    elif offset:
        raise ValueError(f"{zone} may be the name of several zones")
    return 3600 * hour + 60 * minute + second
