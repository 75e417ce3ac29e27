"""Dates and times as numbers. pandas parses them; what it would only guess at is refused."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from samsara_torch.errors import DataError

SECOND = np.timedelta64(1, "s")
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 31557600}
MONTH = r"(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)(?:r?uary|ch|il|[eyt]|ust|\w*ber)?\.?"
# After a space, -15 or -1000 is more likely a value than an offset.
ZONE = r"(?:Z|(?-i:UTC|[A-Z]{1,4}T)|[-+]\d\d:\d\d|(?:[-+]0\d|\+1[0-4])(?:00|30|45))"
_DATE = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)|\d{8}(?=T)"
    r"|[12]\d{3}(?:[-/](?:0[1-9]|1[0-2])|-W\d\d(?:-\d)?|-[0-3]\d\d)"
    rf"|(?:\d\d?[- /.]{{0,2}})?{MONTH}[- /]?(?:\d{{4}}|\d\d)|{MONTH} \d\d?,? \d{{4}}"
    rf"|\d{{4}}[- /]{MONTH}[- /]\d\d?"
)
_CLOCK = r"(?:\d{1,4}(?=:)|(?<=T)\d\d)(?::?\d\d(?::?\d\d(?:[.,]\d{1,18})?)?)?(?: ?[AP]M)?"
_TIME = re.compile(
    rf"(?:{_DATE})?(?:(?:^|(?<=\d)(?:T|_|,? {{1,3}}))(?P<clock>{_CLOCK})"
    rf"(?: ?(?P<zone>(?:UTC|GMT|(?<! ))[-+]\d\d(?::?\d\d)?|{ZONE}))?)?",
    re.I | re.A,
)
_YEAR_LAST = re.compile(r"^(\d\d?)([-/.])(\d\d?)\2(\d{4})", re.M)
_FORMATS = ("ISO8601", "%Y-%j", "%G-W%V-%u", "%Y-%m-%d %I:%M:%S %p", "mixed")  # the last is slow
_LATE = re.compile(r"2(?<=[ T]2)(?:4:00(?::00)?(?!:)|3:59:60)")  # one second after 23:59:59
_Y = r"(1[5-9]\d\d|2[01]\d\d)"
_M = r"(0[1-9]|1[0-2])"
_D = r"(0[1-9]|[12]\d|3[01])"
# Dates written as one whole number, each with its usual spelling.
_DIGITS = {
    _Y + _M + _D: r"\1-\2-\3",
    _Y + _M + _D + r"((?:[01]\d|2[0-3])(?:[0-5]\d){0,2})": r"\1\2\3T\4",
    _Y + _M: r"\1-\2",
    _Y + r"([0-2]\d\d|3[0-6]\d)": r"\1-\2",
    r"([0-3]?\d)" + _D + _Y: r"\1/\2/\3",
    r"([0-3]\d)" + _M + _D: r"\1/\2/\3",  # to be refused, for want of a century
}
_DATE_WORDS = {"date", "dates", "datetime", "datum", "fecha", "month", "ymd", "yyyymmdd", "yyyymm"}
_TIME_WORDS = {"time", "timestamp", "t", "day", "night", "epoch", "when", "utc"}


def is_time(cell: str) -> bool:
    """Whether the cell is meant as a date, a time or both, even one that cannot be read."""
    return bool(cell and _TIME.fullmatch(cell))


def spell_digits(name: str, values: np.ndarray) -> list[str] | None:
    """Numbers such as 20240131 as the text of dates, if they and their column's name say so."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    named, known = bool(words & _DATE_WORDS), values[np.isfinite(values)]
    if not (named or words & _TIME_WORDS or not name) or (known % 1).any():
        return None
    # Under a name that is not plainly a date's, it takes a full date in every row.
    for pattern, spelling in list(_DIGITS.items())[: None if named else 2]:
        fits = [bool(re.fullmatch(pattern, f"{x:.0f}")) for x in known[:: 1 + len(known) // 1000]]
        if np.mean(fits) >= (0.9 if named else 1):
            text = "\n".join(f"{value:.0f}" for value in values).replace("nan", "")
            return re.sub(f"(?m)^{pattern}$", spelling, text).split("\n")
    return None


def from_count(values: np.ndarray, unit: str) -> np.ndarray | None:
    """Numbers in a unit such as `days since 1990-01-01` as `datetime64`."""
    # Before 1600 the origin may be a date in the Julian calendar.
    if match := re.fullmatch(r"(second|minute|hour|day)s? since ((?:1[6-9]|2\d)\d\d-[^(]+)", unit):
        origin = _parsed(match[2], True)[0].astype("M8[us]")
        return origin + (values * SECONDS[match[1] + "s"] * 1e6).round().astype("m8[us]")
    return None


def from_cells(cells: Sequence[str], order: str | None, where: Callable[[int], str]) -> np.ndarray:
    """Text as `datetime64` in UTC, or as `timedelta64` if it has no dates. A blank gives NaT."""

    def refuse(row: int, problem: str) -> DataError:
        remedy = "Write every row like 2024-01-31, 12:00:00 or 2024-01-31T12:00:00+01:00"
        return DataError(f"{where(row)} is {cells[row][:60]!r}, but {problem}. {remedy}.")

    text, forms, dated = "\n".join(cells).upper(), set[tuple[bool, bool]](), False
    # Cells that differ only in their digits have one form, which is checked once.
    shapes = text.translate(str.maketrans("123456789", "0" * 9)).split("\n")
    for row in map(shapes.index, filter(None, dict.fromkeys(shapes))):
        if not (match := _TIME.fullmatch(cell := cells[row])):
            raise refuse(row, "it is no date or time")
        dated, zone = match.start("clock") != 0, match["zone"] or ""
        if len(forms := forms | {(dated, bool(zone))}) > 1:
            raise refuse(row, "only some rows have a date, or a time zone")
        if zone.isalpha() and zone.upper() not in ("Z", "UT", "UTC", "GMT"):
            raise refuse(row, f"{zone} may be the name of several zones")
        if dated and not re.match(r"[^:]*\d{4}", cell):
            raise refuse(row, "its year has no century")
    if found := _YEAR_LAST.search(text):
        # Any date after the 12th shows the order, and nobody who writes points puts months first.
        telling = (m for m in _YEAR_LAST.finditer(text) if max(int(m[1]), int(m[3])) > 12)
        order = order or next(("mdy" if int(m[3]) > 12 else "dmy" for m in telling), None)
        if order is None and found[2] != ".":
            place = where(text.count("\n", 0, found.start()))
            remedy = "Set data.date_order=dmy or data.date_order=mdy"
            raise DataError(f"{place} is {found[0]!r}, with the day or the month first. {remedy}.")
        text = _YEAR_LAST.sub(r"\4-\1-\3" if order == "mdy" else r"\4-\3-\1", text)
        text = re.sub(r"(?m)^\d{4}-(?:1[3-9]|[2-9]\d)-.*", "?", text)  # pandas would swap these
    times = _parsed(text, dated)
    if bad := [row for row in np.flatnonzero(np.isnat(times)).tolist() if cells[row]]:
        raise refuse(bad[0], "there is no such time, day or month")
    return times


def _parsed(text: str, dated: bool) -> np.ndarray:
    """Each line's date or time, or NaT."""
    import pandas as pd

    # pandas would reverse the sign of GMT+1, as POSIX does, and wants a day in a week.
    text = re.sub(r"(?m)W\d\d$", r"\g<0>-1", re.sub("(?:UTC|GMT)(?=[-+])", "", text))
    text = text.replace(", ", " ").replace("_", " ").replace(",", ".")
    if not dated and not re.search("[-+A-Z]", text):  # which may be durations, as 36:00:00 is
        spans = re.sub(r"(?m)^\d+:\d\d$", r"\g<0>:00", text).split("\n")
        return pd.to_timedelta(spans, errors="coerce").to_numpy()
    text = text if dated else re.sub(r"(?m)^(?=.)", "1970-01-01 ", text)
    cells = np.array(_LATE.sub("23:59:59", text).split("\n"), object)
    times = np.full(len(cells), np.datetime64("NaT", "us"))
    for form in _FORMATS:
        left = np.isnat(times) & (cells != "")
        found = pd.to_datetime(cells[left], format=form, utc=True, errors="coerce")
        times = times.astype(np.result_type(times, found.dtype.base))
        times[left] = found.tz_localize(None)
    if _LATE.search(text):
        times += np.array([bool(_LATE.search(cell)) for cell in text.split("\n")], "m8[s]")
    return times if dated else times - np.datetime64(0, "s")
