"""Find the delimiter, the header and the first row of data in a text file."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from samsara_torch.tables.cells import LONGEST_CELL, is_missing, is_number, is_quantity, is_unit
from samsara_torch.tables.lines import Lines
from samsara_torch.tables.times import find_cuts, is_time

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|", "none": ""}
_SAMPLE_SIZE, _SAMPLE_LENGTH = 200, 200_000
"""Lines and characters, which bound the time spent on a long file and on a wide one."""
# Cells such as "about 3" or "1-2", which are more likely a spoilt value than a name.
_NEAR_NUMBER = re.compile(r".*\s[-+]?\d[\d.,]*(?:[eE][-+]?\d+)?|\d[\d\W_]*")


@dataclass(frozen=True)
class Layout:
    """Where the table is. `names` has one entry per column, empty where the file gives none."""

    delimiter: str
    names: list[str]
    start: int
    notes: list[str]
    units: list[str] = field(default_factory=list)


def split(text: str, delimiter: str) -> list[str]:
    """The cells of one line. Lines are split singly so that a stray quote cannot swallow rows."""
    if delimiter == " ":
        if text.isascii() and '"' not in text:
            return text.split()
        # str.split would also break at the no-break spaces that group thousands.
        text = text.replace("\t", " ").strip()
    elif '"' not in text:
        return text.split(delimiter) if delimiter else [text]
    try:
        return next(csv.reader([text], delimiter=delimiter or "\x1f", skipinitialspace=True))
    except csv.Error:
        return [text]  # Too long for csv; reported later as a bad row, with its line.


def find_layout(
    lines: Lines, delimiter: str | None, decimal: str | None, header: bool | None
) -> Layout:
    """Work out whatever the options and a `sep=` line leave open."""
    # Titles and headers are at the top, so the lower half shows what data rows look like.
    lower = lines.texts[len(lines.texts) // 2 :]
    sample = lower[:: 1 + len(lower) // _SAMPLE_SIZE]
    sample = [text for text in sample if re.search(r"\d", text)] or sample
    sample = sample[:: 1 + sum(map(len, sample)) // _SAMPLE_LENGTH]
    if delimiter is None:
        delimiter = lines.declared_delimiter
    if delimiter is not None:
        return _locate(lines, sample, delimiter, header)
    delimiter = _delimiter(sample)
    if delimiter in (",", " ") and all(is_number(text, decimal) for text in sample):
        return _one_or_several(lines, sample, delimiter, decimal, header)
    return _locate(lines, sample, delimiter, header)


def _cells(text: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in split(text, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(sample: list[str]) -> str:
    if all(is_time(text.strip()) and "," not in text for text in sample):
        return ""
    words = [split(text, " ") for text in sample]
    spaced = len({len(row) for row in words}) == 1 and len(words[0]) > 1
    spaced = spaced and all(
        (is_number(w) and w[-1] != ",") or (is_time(w) and "," not in w) for r in words for w in r
    )
    for holds in (is_quantity, _is_time):
        for delimiter in "\t;|, ":
            rows = [split(text, delimiter) for text in sample]
            if 2 * sum(len(row) > 1 and any(map(holds, row)) for row in rows) < len(rows):
                continue
            # Columns lined up with a mix of tabs and spaces, or "1,5 2,5" with decimal commas.
            untidy = len({len(row) for row in rows}) > 1 or any(
                " " in cell.strip() and not (is_number(cell) or _is_time(cell))
                for row in rows
                for cell in row
            )
            return " " if spaced and (untidy or delimiter == ",") else delimiter
    return ""


def _is_time(cell: str) -> bool:
    return is_time(cell.strip())


def _one_or_several(
    lines: Lines, sample: list[str], delimiter: str, decimal: str | None, header: bool | None
) -> Layout:
    """Settle lines such as `9,172` or `10 200`, which are one number or two."""
    one = _locate(lines, sample, "", header)
    body = lines.texts[one.start :]
    if not all(is_number(text, decimal) or is_missing(text) for text in body):
        return _locate(lines, sample, delimiter, header)
    if decimal == "," == delimiter:
        return one
    name = one.names[0]
    # Nobody pads the second of two integers, so 16,084 is one number.
    padded = any(re.search(r"[, ]0\d", text.strip()) for text in body)
    widths = {len(split(text, delimiter)) for text in body}
    if widths == {len(split(name, delimiter))} and ", " not in name:
        return _locate(lines, sample, delimiter, header)
    if padded or (name and not re.search(r"[, ]", name)) or (name and len(widths) > 1):
        one.notes.append("Read each line as one number; data.delimiter splits it into columns.")
        return one
    index = next(i for i, text in enumerate(body) if len(split(text, delimiter)) > 1)
    single, word = (
        ("data.decimal=comma (or data.delimiter=none for thousands commas)", "comma")
        if delimiter == ","
        else ("data.delimiter=none", "space")
    )
    raise lines.error(
        one.start + index,
        f"{body[index].strip()!r} may be one number or several columns. Set {single} for one "
        f"number, or data.delimiter={word} for columns.",
    )


def _locate(lines: Lines, sample: list[str], delimiter: str, header: bool | None) -> Layout:
    rows = [_cells(text, delimiter) for text in sample]
    width = max(1, Counter(map(len, rows)).most_common(1)[0][0])
    rows = [row for row in rows if len(row) == width]

    def mostly(holds: Callable[[str], bool]) -> list[int]:
        return [j for j in range(width) if 2 * sum(holds(r[j]) for r in rows) >= len(rows)]

    numeric, dated, is_value = mostly(is_quantity), mostly(is_time), is_quantity
    if not numeric:
        numeric, is_value = dated, is_time
    if not rows or not numeric:
        raise lines.error(
            -1,
            f"expected a row of numbers, found {lines.texts[-1][:60]!r}. "
            "Check that the file holds data, and data.delimiter.",
        )
    if header is False:
        return Layout(delimiter, [""] * width, 0, [])

    def row(index: int) -> list[str]:
        cells = _cells(lines.texts[index], delimiter)
        return cells + [""] * (width - len(cells))

    def complete(index: int) -> bool:
        cells = row(index)
        return all(is_value(cells[j]) for j in numeric)

    def damaged(index: int) -> bool:
        cells = row(index)
        if any(is_time(cells[j]) for j in dated) and delimiter in lines.texts[index]:
            return True
        if any(map(is_number, cells)):
            # A title such as "Run 5 of 12" splits into words and numbers too.
            return delimiter != " " or len(cells) <= width or is_number(cells[0])
        if all(is_missing(cells[j]) for j in numeric):
            return index > 0 or len(numeric) == width
        # "Channel 1,Channel 2" is a header, unless another one stands above it.
        return all(_NEAR_NUMBER.fullmatch(cells[j][:LONGEST_CELL]) for j in numeric) and (
            width == 1 or (index > 0 and all(row(index - 1)))
        )

    def units(index: int) -> bool:
        # Units stand below names, of which only that of a leading row index may be absent.
        above = row(index - 1)
        named = all(above[j] and not is_number(above[j]) for j in numeric if j or width == 1)
        return named and any(map(is_unit, row(index)))

    first = next((i for i in range(len(lines.texts)) if complete(i)), len(lines.texts) - 1)
    # Damaged rows at the top must be reported as data, not skipped as a title.
    start = first
    while start and damaged(start - 1):
        start -= 1
    if header and start < first:
        start += 1

    # Under one name, spaces cut a date and its time into several cells.
    cut = find_cuts(rows[0]) if delimiter == " " else []
    notes = []
    stated: list[str] = []
    top = start - 1
    while top > 0 and units(top):
        stated = stated if "--" in lines.texts[top] else _spread(row(top), width, cut)
        notes.append(f"Skipped line {lines.numbers[top]} as units: {lines.texts[top][:60]!r}.")
        top -= 1
    names = _names(lines, top, start, delimiter, width, cut) if top >= 0 else None
    if names is None:
        top = start
        names = _comment_names(lines, start, delimiter, width, cut, notes)
    if names is None and (header or _numbered_header(lines, start, delimiter)):
        if start + 1 == len(lines.texts):
            raise lines.error(start, "no data follow the header. Check data.header.")
        names, start = row(start), start + 1
        notes.append(f"Took line {lines.numbers[top]} as the header.")
    if top:
        notes.append(
            f"Skipped {top} line(s) of title above the table, the last on line "
            f"{lines.numbers[top - 1]}: {lines.texts[top - 1][:60]!r}."
        )
    if names is None:
        notes.append("Found no header, so columns go by position.")
    return Layout(delimiter, names or [""] * width, start, notes, stated)


def _spread(names: list[str], width: int, cut: list[int]) -> list[str]:
    """`names` with a gap above each `cut` cell that has no name of its own, if they then fit."""
    given = [name for name in names if name]
    lacking = width - len(given)
    if not given or not 0 < lacking <= len(cut):
        return names
    for position in cut[-lacking:]:
        given.insert(position, "")
    return given


def _names(
    lines: Lines, index: int, start: int, delimiter: str, width: int, cut: list[int]
) -> list[str] | None:
    """The column names on a line above the data, or None if it is a title."""
    text = lines.texts[index]
    names = _cells(text, delimiter)
    if delimiter == " ":
        names = _spaced_names(text, width, cut, names) or names
    if len(names) == width:
        return names
    if len(names) == width - 1:
        # R and pandas print no name above their row labels.
        labels = [split(text, delimiter)[0].strip() for text in lines.texts[start : start + 3]]
        quoted = '"' in text and lines.texts[start].startswith('"')
        # A lone word is a title unless it is indented past the labels.
        if quoted or (
            (len(names) > 1 or text[0] == " ") and labels in (["0", "1", "2"], ["1", "2", "3"])
        ):
            return ["", *names]
    if len(names) == 1 or (delimiter == " " and len(names) != width - 1):
        return None
    if len(split(text, delimiter)) >= width:
        return names + [""] * (width - len(names))
    raise lines.error(
        index,
        f"the header has {len(names)} names but the rows have {width} cells. Check data.delimiter, "
        f"or set data.skip_rows={lines.numbers[start] - 1} to read the rows without it.",
    )


def _spaced_names(text: str, width: int, cut: list[int], words: list[str]) -> list[str] | None:
    """Names may contain spaces if set apart by wider gaps, or followed by a bracketed unit."""
    gaps = (r"\s{2,}|\t", r"(?<!\s)\s+(?![\s(\[])", ",")
    options = [[name.strip() for name in re.split(gap, text.strip())] for gap in gaps]
    # "time value (m)" has a word for each of a date, its time and a value, but only two names.
    for names in [options[1], words, *options] if cut and '"' not in text else [words, *options]:
        if len(spread := _spread(names, width, cut)) == width:
            return spread
    return None


def _comment_names(
    lines: Lines, start: int, delimiter: str, width: int, cut: list[int], notes: list[str]
) -> list[str] | None:
    """A header in the comments just above the data, as numpy.savetxt writes it."""
    above = [number for number in lines.comments if number < lines.numbers[start]]
    for number in reversed(above):
        text = re.sub(r"^[#%/ ]+(columns?:)?", "", lines.comments[number], flags=re.I)
        names = _cells(text, delimiter)
        if names and all(map(is_unit, names)) and number != above[0]:
            continue
        if len(names) != width or cut or (delimiter == " " and "," in text):
            names = _spaced_names(text.replace(",", "  "), width, cut, []) or []
        if not names or re.search("[:=`]", text) or any(map(is_number, names)):
            return None
        notes.append(f"Took the names from the comment on line {number}; see data.header.")
        return names
    return None


def _numbered_header(lines: Lines, index: int, delimiter: str) -> bool:
    """Whether the line is the `0,1,...` that pandas writes above unnamed columns."""
    cells = _cells(lines.texts[index], delimiter)
    below = [_cells(text, delimiter) for text in lines.texts[index + 1 : index + _SAMPLE_SIZE]]
    counting = [str(j) for j in range(len(cells))]
    if len(cells) > 1 and cells == ["", *counting[:-1]]:
        return bool(below) and below[0][:1] == ["0"]
    if below and cells == counting and all("." in cell for row in below for cell in row):
        raise lines.error(
            index,
            f"{lines.texts[index]!r} may be data, or column numbers as pandas writes them. "
            "Set data.header=false to keep it as data, or data.header=true.",
        )
    return False
