"""What a cell holds: a number in either decimal convention, a gap, a unit, or text."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.times import is_time

Where = Callable[[int], str]  # gives a row's place in the file, for messages
_GROUP_SPACES = " \u00a0\u2009\u202f'\u2019"
_SPELLING = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e", "---+.")
# The form of a number for each decimal mark; the other mark may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUP_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {m: str.maketrans("dD" + m, "ee.", other + _GROUP_SPACES) for m, other in (".,", ",.")}
_MISSING = re.compile(r"(?i)|[-+]?nan|n[/.]?a[.t]?|<na>|null|none|missing|.nodata|[-?.—]{1,3}|#\S+")
_SYMBOL = (
    r"(?:[pnuµμmckMGT]?(?:s|m|g|Hz|V|A|W|J|K|eV|pc|Jy|yr|Pa|rad|mag)|(?i:sec|seconds?|min|minutes?"
    r"|hours?|days?|years?|deg|counts?|strain|msun|a\.u\.|angstroms?|pp[mt]|[bhm]?jd|erg)|h|d|Å|°[CF]?)"
    r"(?:\^?-?\d|[²³])?"
)
UNIT = re.compile(rf"%|(?:1/)?{_SYMBOL}(?:[/*· ]{_SYMBOL})*")
_WITH_UNIT = re.compile(rf".*\d(\s*{_SYMBOL}(?:/{_SYMBOL})*)")
_DECORATED = re.compile(r"[^\w(\[]*\d[\d.,\s]*(?:[eEdD][-+]?\d+)?\D*|[-+]?(?i:inf|infinity|∞)")
_LONGEST_CELL = 400  # anything longer is prose, on which the looser patterns take quadratic time


def _tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().translate(_SPELLING)


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether the cell is a number with this decimal mark, or with either if none is given."""
    return any(_NUMBER[mark].fullmatch(_tidy(cell)) for mark in decimal or ".,")


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a usual stand-in for a value."""
    return bool(_MISSING.fullmatch(_tidy(cell)))


def is_quantity(cell: str) -> bool:
    """Whether the cell is meant as a number, even if written as `<5`, `5 %` or `1.2.3`."""
    decorated = len(cell) <= _LONGEST_CELL and _DECORATED.fullmatch(_tidy(cell))
    return is_number(cell) or bool(decorated and not is_time(cell))


def mostly(holds: Callable[[str], bool], cells: Iterable[str]) -> bool:
    """Whether it holds for at least half of the cells that are not gaps."""
    votes = [holds(cell) for cell in cells if not is_missing(cell)]
    return any(votes) and 2 * sum(votes) >= len(votes)


def holds_times(cells: Iterable[str]) -> bool:
    """Whether a column is one of dates or times, whatever a few of its cells may hold."""
    return mostly(is_time, islice(filter(None, cells), 200))


def without_unit(cells: list[str]) -> tuple[list[str], str]:
    """The cells without the unit that ends them all but the gaps, and that unit."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    match = _WITH_UNIT.fullmatch(first[:_LONGEST_CELL])
    if match and all(cell.endswith(match[1]) or is_missing(cell) for cell in cells):
        return [cell.removesuffix(match[1]) for cell in cells], match[1].strip()
    return cells, ""


def find_decimal(columns: Iterable[Sequence[str]], delimiter: str, where: Where) -> str:
    """The file's decimal mark, as shown by any number that can be read in only one way."""
    shown, unclear = {}, dict[str, tuple[int, str]]()
    for cells in columns:
        marked = []
        for row, cell in ((i, c) for i, c in enumerate(cells) if "." in c or "," in c):
            marked.append((row, cell))
            if (point := is_number(cell, ".")) != is_number(cell, ","):
                shown["." if point else ","] = f"{where(row)}: {cell!r}"
                break
        else:
            # A fixed format would write 500 as 500.000 and a shortest one 1.500 as 1.5, so 500
            # beside 1.500 suggests thousands, as does the semicolon of the countries that do so.
            grouped = delimiter == ";" or any(cell[-1] == "0" for _, cell in marked)
            grouped = grouped and any(cell.lstrip("+-").isdecimal() for cell in cells)
            for row, cell in marked:
                if (grouped or "," in cell) and is_number(cell):
                    unclear.setdefault("," if "," in cell else ".", (row, cell))
    if len(shown) == 2:
        raise DataError(f"{shown[',']} has a decimal comma, unlike {shown['.']}. Use one mark.")
    if "," not in shown and (doubt := unclear.get(".") or (not shown and unclear.get(","))):
        one, two = (float(_tidy(doubt[1]).translate(_TO_PYTHON[mark])) for mark in ".,")
        # data.decimal=comma is no help if another column has decimal points.
        second = "remove the thousands separators" if shown else "data.decimal=comma"
        raise DataError(
            f"{where(doubt[0])}: {doubt[1]!r} may mean {one:.15g} or {two:.15g}. Set "
            f"data.decimal=point for the first, or {second} for the second."
        )
    return "," if "," in shown else "."


def to_numbers(cells: Sequence[str], decimal: str, name: str, where: Where) -> np.ndarray:
    """The cells as float64, with NaN in the gaps."""
    joined = "".join(cells)
    # The quick way, where float cannot accept too much: it would take 1_000, and 1.000 as 1.
    if "_" not in joined and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            return np.array([float(cell.replace(decimal, ".") or "nan") for cell in cells])
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(map(_tidy, cells)):
        if _NUMBER[decimal].fullmatch(cell):
            values[row] = float(cell.translate(_TO_PYTHON[decimal]))
        elif not is_missing(cell):
            raise DataError(
                f"{where(row)}: {name!r} is {cell[:60]!r}, not a number with a decimal "
                f"{'point' if decimal == '.' else 'comma'}. Correct or empty the cell, leave the "
                "column out with data.columns, or check data.header and data.skip_rows."
            )
    return values
