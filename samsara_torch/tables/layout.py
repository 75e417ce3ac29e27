"""Find the tables in a text file: their delimiter, header, and first and last rows."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from samsara_torch.tables.cells import UNIT, is_missing, is_number, is_quantity, mostly
from samsara_torch.tables.lines import Lines, split
from samsara_torch.tables.request import Request
from samsara_torch.tables.times import is_time

Names = list[str] | None
_STARTS_WITH_NUMBER = re.compile(r'[\s"|,;]*[-+−]?\.?\d(?![A-Za-z]{2})')
_SAMPLE_SIZE = 400  # lines, which bounds the time spent on a long file
_SAMPLE_LENGTH = 200_000  # characters, which bounds the time spent on a wide one
# Cells such as "about 3" or "1-2", which are more likely a spoilt value than a name.
_NEAR_NUMBER = re.compile(r".{0,40}\s[-+]?\d[\d.,]*(?:[eE][-+]?\d+)?|\d[\d\W_]*")
_UNIT_OR_RULE = re.compile(rf"{UNIT.pattern}|\[.*\]|\(.*\)|[-=:–—]+")  # as under a header
_SUMMARY = re.compile(r"(?i)\W*(?:\w*totals?|sum|mean|average|std|stdev|\d+ (?:row|point|line)s)\b")
_WORD = "[A-Za-z]{4}"
# What differs between the headings of two blocks, and what is never a heading.
_PARTICULARS = re.compile(r"[:=].*|\d+|\b(scan|region|block|run|spectrum|sweep|frame|trace)\b.*")
_REMARK = re.compile(r"[\W\d]*$|\W*(?:[-+]?\d|n/?an?\b|note|comment|remark|warning)", re.I)
_FEWEST = 3  # rows, to show which way x runs
_MOST_TURNS = 0.1  # the share of steps at which a column may change direction and still be x


@dataclass
class Layout:
    """Where the table is: `texts[start:end]`. A column with no name or unit has an empty one."""

    delimiter: str
    names: list[str]
    units: list[str]
    start: int
    end: int
    notes: list[str]


def sample(texts: list[str]) -> list[str]:
    """Lines that show what the rows of data look like."""
    spread = texts[:: 1 + len(texts) // _SAMPLE_SIZE]
    rows = list(filter(_STARTS_WITH_NUMBER.match, spread))
    rows = rows if len(rows) >= min(3, len(spread) / 2) else spread
    # Titles and headers are at the top.
    rows = [text for text in rows[len(rows) // 2 :] if re.search(r"\d", text)] or rows
    return rows[:: 1 + sum(map(len, rows)) // _SAMPLE_LENGTH]


def find_delimiter(lines: Lines) -> str:
    """The stated one or that of the rows, which is an empty string if they are one column."""
    texts = sample(lines.texts)
    if lines.delimiter is not None:
        return lines.delimiter
    if all(is_time(text.strip()) and ("," not in text or ", " in text) for text in texts):
        return ""
    words = [split(text, " ") for text in texts]
    values = (is_number(w) and w[-1] != "," or is_time(w) and "," not in w for w in chain(*words))
    spaced = len(set(map(len, words))) == 1 and len(words[0]) > 1 and all(values)
    for holds in (is_quantity, is_time):
        for delimiter in "\t;|, ":
            rows = [split(text, delimiter) for text in texts]
            if 2 * sum(len(row) > 1 and any(map(holds, row)) for row in rows) >= len(rows):
                # Columns lined up with a mix of tabs and spaces, or "1,5 2,5" with decimal commas.
                several = (" " in c and not (is_number(c) or is_time(c)) for c in chain(*rows))
                untidy = len(set(map(len, rows))) > 1 or any(several)
                return " " if spaced and (untidy or delimiter == ",") else delimiter
    return ""


def find_blocks(lines: Lines) -> list[Lines]:
    """The file, cut wherever its heading comes again, or x starts again after a break."""
    rows, delimiter = sample(lines.texts), find_delimiter(lines)
    cells = split(rows[0], delimiter)
    x = next((j for j, cell in enumerate(cells) if is_number(cell) or is_time(cell)), 0)
    # A line such as "250 observations" is no row, unless the rows hold words too.
    wordless = "" if re.search(_WORD, "\n".join(rows)) else rf"(?=.*\d$|(?!.*{_WORD}))"
    labels = r'(?:.*?[\s",;|])?' if any(cells[:x]) else ""
    pattern = re.compile(wordless + labels + _STARTS_WITH_NUMBER.pattern)
    is_data = np.fromiter(map(pattern.match, lines.texts), bool)
    data, numbers = np.flatnonzero(is_data), np.array(lines.numbers)[is_data]
    if not len(breaks := np.flatnonzero(np.diff(numbers) > 1) + 1):
        return [lines]
    words = lines.comments | {lines.numbers[i]: lines.texts[i] for i in np.flatnonzero(~is_data)}
    words = {n: text for n, text in words.items() if not (_REMARK.match(text) or is_missing(text))}
    headings = {n: _PARTICULARS.sub(r"\1", text.lower()).strip() for n, text in words.items()}
    first = {text for number, text in headings.items() if number < numbers[0]}
    cuts = set(np.searchsorted(numbers, [n for n, text in headings.items() if text in first]))
    cuts.update(_restarts([split(lines.texts[i], delimiter) for i in data], x, breaks))
    starts, blocks = [data[cut - 1] + 1 for cut in sorted(cuts - {0, len(data)})], []
    for start, end in pairwise([0, *starts, len(lines.texts)]):
        texts, numbered = lines.texts[start:end], lines.numbers[start:end]
        own = range(lines.numbers[start - 1] if start else 0, numbered[-1])
        comments = {number: lines.comments[number] for number in own if number in lines.comments}
        blocks.append(replace(lines, texts=texts, numbers=numbered, comments=comments))
    return blocks


def _restarts(rows: list[list[str]], column: int, breaks: np.ndarray) -> list[int]:
    """Those of the `breaks` across which the rows change in width, or x turns back."""
    import pandas as pd

    cells = [row[column] if len(row) > max(column, 1) else "" for row in rows]
    x = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce")
    if np.isnan(x).all():  # ISO dates are in the order of their digits
        x = pd.to_numeric([re.sub(r"\D", "", c) * c[:4].isdigit() for c in cells], errors="coerce")
    steps = np.sign(np.diff(x), dtype=float)
    within = pd.Series(np.where(steps == 0, np.nan, steps))
    within[breaks - 1] = np.nan
    turns = (within * within.shift()).dropna() < 0
    is_x = len(turns) > 1 and turns.mean() <= _MOST_TURNS
    before, after = within.ffill().to_numpy(), within.bfill().to_numpy()
    back = is_x & ~np.isnan(after) & ((steps * before < 0) | (after * before < 0))
    widths = np.pad(list(map(len, rows)), _FEWEST)
    near = np.lib.stride_tricks.sliding_window_view(widths, 2 * _FEWEST)[breaks]
    above, below = near[:, :_FEWEST, None], near[:, None, _FEWEST:]
    return breaks[(near.min(1) > 1) & (back[breaks - 1] | (above != below).all((1, 2)))].tolist()


def find_layout(lines: Lines, request: Request) -> Layout:
    """Work out whatever the options and a `sep=` line leave open."""
    texts, delimiter = sample(lines.texts), find_delimiter(lines)
    decimal, stated = request.decimal, lines.delimiter is not None
    if stated or delimiter not in (",", " ") or not all(is_number(t, decimal) for t in texts):
        return _locate(lines, delimiter, request.header)
    # Lines such as `9,172` or `10 200` are one number or two.
    one = _locate(lines, "", request.header)
    body, name = lines.texts[one.start : one.end], one.names[0]
    widths = {len(split(text, delimiter)) for text in body}
    named = widths == {len(split(name, delimiter))} and ", " not in name and decimal != delimiter
    if named or not all(is_number(text, decimal) or is_missing(text) for text in body):
        return _locate(lines, delimiter, request.header)
    # Nobody pads the second of two integers, so 16,084 is one number.
    padded = any(re.search(r"[, ]0\d", text.strip()) for text in body)
    one_name = name and (len(widths) > 1 or not re.search("[, ]", name))
    if padded or one_name or decimal == delimiter:
        return one
    raise lines.error(
        one.start,
        f"a line such as {texts[0].strip()!r} may be one number (set data.decimal=comma, or for "
        "thousands data.delimiter=none) or columns (set data.delimiter=comma, or space).",
    )


def _locate(lines: Lines, delimiter: str, header: bool | None) -> Layout:
    texts, rows = lines.texts, [split(text, delimiter) for text in sample(lines.texts)]
    full = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [cells for cells in rows if len(cells) == full]
    width, columns = max(len(_trimmed(cells)) for cells in rows), list(zip(*rows, strict=True))
    tests = {j: t for t in (is_time, is_quantity) for j in range(width) if mostly(t, columns[j])}
    if not tests:
        raise lines.error(-1, f"expected a row of numbers, found {texts[-1][:60]!r}.")
    usual = {j for j in tests if 2 * sum(map(is_missing, columns[j])) <= len(rows)} or set(tests)

    def row(index: int) -> list[str]:
        cells = split(texts[index], delimiter)
        return cells + [""] * (full - len(cells))

    def complete(index: int) -> bool:
        return all(tests[j](cell) for j, cell in enumerate(row(index)) if j in usual)

    def is_row(index: int) -> bool:
        """Whether a line beside the complete rows is one with gaps or damage, and not prose."""
        cells = split(texts[index], delimiter)
        if len(cells) < width or (delimiter == " " and len(cells) > width):
            return 2 * sum(is_number(cell) or is_time(cell) for cell in cells) > len(cells)
        lead, gaps = cells[min(tests)], all(is_missing(cells[j]) for j in tests)
        valued = any(is_number(cells[j]) or is_time(cells[j]) for j in tests)
        if index > start:
            valued = valued or any(tests[j](cells[j]) for j in tests) or all(map(is_missing, cells))
            return valued and (is_missing(lead) or bool(re.search(r"\d", lead)))
        # "Channel 1,Channel 2" is a header, unless another one stands above it.
        headed = index > 0 and all(row(index - 1)[:width])
        near = all(_NEAR_NUMBER.fullmatch(cells[j]) for j in tests)
        gaps = gaps and (headed or is_missing(cells[0]))
        return valued or gaps or (near and (headed or width == 1))

    start = 0 if header is False else next(filter(complete, range(len(texts))), 0)
    last = (i for i in reversed(range(len(texts))) if complete(i) and not _SUMMARY.match(texts[i]))
    end = 1 + next(last, len(texts) - 1)
    while start and is_row(start - 1):
        start -= 1
    while end < len(texts) and is_row(end) and not _SUMMARY.match(texts[end]):
        end += 1

    # Where spaces delimit, one name may stand for a date and the time of day after it.
    pairs = [" ".join(rows[0][j - 1 : j + 1]) for j in range(width)] * (delimiter == " ")
    clocks = [j for j, pair in enumerate(pairs) if ":" in rows[0][j] and is_time(pair)]
    fit, notes, top = partial(_fitted, width=width, clocks=clocks), [], start - 1
    remarks = [text for number, text in lines.comments.items() if number < lines.numbers[start]]
    commented, units = _commented(remarks, lambda text: fit(text, delimiter) or fit(text, " "))
    while top > 0 and any(map(_UNIT_OR_RULE.fullmatch, row(top))):
        # Units stand below names, of which only that of a leading row index may be absent.
        above = [row(top - 1)[j] for j in tests if j or width == 1]
        if not clocks and (not all(above) or any(map(is_number, above))):
            break
        if "--" not in texts[top]:
            units = fit(texts[top], delimiter) or row(top)
        notes.append(f"Skipped line {lines.numbers[top]} as units: {texts[top][:60]!r}.")
        top -= 1
    names = _header(lines, top, start, delimiter, range(width, full + 1), fit) if start else None
    if names is None and header is not False:
        top, names = start, commented
    if names is None and (header or (header is None and _numbered(lines, start, delimiter))):
        names, start = row(start)[:width], start + 1
    if start >= end:
        raise lines.error(top, "no data follow the header. Check data.header.")
    for what, count, index in (("title", top, top - 1), ("footer", len(texts) - end, end)):
        if count > 0:
            place = f"line {lines.numbers[index]}: {texts[index][:60]!r}"
            notes.append(f"Skipped {count} line(s) of {what}, such as {place}.")
    names = names or [""] * width
    units = [unit.strip("[]() ").strip("-–—") for unit in [*units, *[""] * full][: len(names)]]
    return Layout(delimiter, names, units, start, end, notes)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=0)]


def _fitted(text: str, delimiter: str, width: int, clocks: list[int]) -> Names:
    """The names on a line, if it has one for each column."""
    options = [_trimmed(split(text, delimiter))]
    if delimiter == " ":
        # Names may contain spaces if followed by a bracketed unit, or set apart by wider gaps.
        gaps = (r"(?<!\s)\s+(?![\s(\[])", r"\s{2,}|\t", ",")
        options += [[name.strip(' ",') for name in re.split(gap, text.strip())] for gap in gaps]
        options = options[1:] + options if clocks or "," in text else options
    for names in options:
        if 0 <= (lacking := width - len(names)) <= len(clocks):
            for position in clocks[len(clocks) - lacking :]:
                names.insert(position, "")
            return names
    return None


def _header(lines: Lines, index: int, start: int, mark: str, widths: range, fit: Any) -> Names:
    """The column names on a line above the data, or None if it is a title."""
    text, width = lines.texts[index], widths[0]
    names = fit(text, mark) or _trimmed(split(text, mark))
    if len(names) in widths:  # the last columns may be blank in the rows that were looked at
        return names
    if len(names) == width - 1:
        # R and pandas print no name above their row labels. A lone word must be indented past them.
        labels = [split(text, mark)[0] for text in lines.texts[start : start + 3]]
        counted = labels in (["0", "1", "2"], ["1", "2", "3"]) and (width > 2 or text[0] == " ")
        if counted or ('"' in text and lines.texts[start].startswith('"')):
            return ["", *names]
    if len(names) == 1 or (mark == " " and len(names) != width - 1):
        return None
    if len(split(text, mark)) >= width:
        return names + [""] * (width - len(names))
    remedy = f"Check data.delimiter, or skip it with data.skip_rows={lines.numbers[start] - 1}"
    raise lines.error(index, f"the header has {len(names)} names for {width} cells. {remedy}.")


def _commented(comments: list[str], fit: Any) -> tuple[Names, list[str]]:
    """The names and units in the last comments above the data, as numpy.savetxt writes them."""
    units: list[str] = []
    for comment in reversed(comments):
        names = fit(text := re.sub(r"(?i)^[#%/ ]+((columns?|units?):)?", "", comment)) or []
        alone = comment is comments[0] and "unit" not in comment.lower()  # as the names s and m are
        if alone or not names or not all(map(_UNIT_OR_RULE.fullmatch, filter(None, names))):
            prose = re.search("[:=`]", text) or any(map(is_number, names))
            return None if prose else names or None, units
        units = names
    return None, units


def _numbered(lines: Lines, index: int, delimiter: str) -> bool:
    """Whether the line is the `0,1,...` that pandas writes above unnamed columns."""
    cells, *below = (split(text, delimiter) for text in lines.texts[index : index + _SAMPLE_SIZE])
    counting = [str(j) for j in range(len(cells))]
    if below and cells == counting and all("." in cell for row in below for cell in row):
        raise lines.error(index, "may be data, or pandas' column numbers. Set data.header.")
    return cells == ["", *counting[:-1]] and bool(below) and below[0][0] == "0"
