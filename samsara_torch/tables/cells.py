"""What a cell holds: a number in either decimal convention, a unit, nothing, or text."""

import re

_GROUP_SPACES = " \u00a0\u2009\u202f'\u2019"
_SPELLING = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e", "---+.")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_GROUP_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


#: The form of a number for each decimal mark; the other mark may group thousands.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", "," + _GROUP_SPACES),
    ",": str.maketrans("dD,", "ee.", "." + _GROUP_SPACES),
}
_MISSING = re.compile(
    r"|[-+]?(?:nan|inf|infinity|∞)|na|n/a|n\.a\.|<na>|null|none|missing|\\nodata|[?.]|#\S+", re.I
)
_SYMBOL = (
    r"(?:[pnuµμmckMGT]?(?:s|m|g|Hz|V|A|W|J|K|eV|pc|Jy|yr|Pa|rad)|(?i:sec|seconds?|min|minutes?"
    r"|hours?|days?|years?|deg|mag|counts?|strain|msun|a\.u\.)|h|d|°[CF]?)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|[-=:–—]+|%|(?:1/)?{_SYMBOL}(?:[/*· ]{_SYMBOL})*")
_WITH_UNIT = re.compile(rf".*\d(\s*{_SYMBOL}(?:/{_SYMBOL})*)")
_DECORATED = re.compile(r"[^\w(\[]*\d[\d.,\s]*(?:[eEdD][-+]?\d+)?\D*")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d?\.\d\d?")
LONGEST_CELL = 400
"""Anything longer is prose, on which the looser patterns would take quadratic time."""


def tidy(cell: str) -> str:
    """Strip the cell and spell its signs in ASCII."""
    cell = cell.strip()
    return cell if cell.isascii() else cell.translate(_SPELLING)


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether the cell is a number with this decimal mark, or with either if none is given."""
    cell = tidy(cell)
    return any(NUMBER[mark].fullmatch(cell) for mark in decimal or ".,")


def to_python(cell: str, decimal: str) -> str:
    """Respell a cell that matches `NUMBER[decimal]` for `float`."""
    return cell.translate(_TO_PYTHON[decimal])


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a usual stand-in for a value."""
    return bool(_MISSING.fullmatch(tidy(cell)))


def is_unit(cell: str) -> bool:
    """Whether the cell could belong to a row of units or a rule under the header."""
    return bool(_UNIT.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """Whether the cell is meant as a number, even if written as `<5`, `5 %` or `1.2.3`."""
    cell = tidy(cell)
    return is_number(cell) or bool(
        len(cell) <= LONGEST_CELL and _DECORATED.fullmatch(cell) and not _DATE.fullmatch(cell)
    )


def common_unit(cells: list[str]) -> str:
    """The unit that ends every cell, with the space before it, or an empty string."""
    match = len(cells[0]) <= LONGEST_CELL and _WITH_UNIT.fullmatch(cells[0])
    if match and all(cell.endswith(match[1]) for cell in cells):
        return match[1]
    return ""
