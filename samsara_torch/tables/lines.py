"""Decode a text file and separate its content from comments and empty lines."""

import codecs
import re
from dataclasses import dataclass, field
from itertools import pairwise

from samsara_torch.errors import DataError
from samsara_torch.settings import past_limit
from samsara_torch.tables.cells import is_number
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source

SPARE_LINES = 10_000
"""For headers and comments, where lines are counted before it is known which are rows."""
_CELL_LINES, _HEAD_LINES = 20, 10
"""The most that a quoted cell, and the titles and names above a row of types, may take up."""
_CELL_LENGTH = 100
"""Characters that a line may have for each column of `limits.columns`."""
# UTF-32 goes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PICKLE = b"\x80"
# Spreadsheet errors such as #N/A, #DIV/0! and ##### look like comments but stand for a value.
_ERROR = r"#(?:N/[AD]\b|NV\b|[A-ZÀ-Ý/0]+[!?]|#{2,}[,;\t])"
_COMMENT = re.compile(rf"(?!{_ERROR})(?:#|%|//|```)")
_END_COMMENT = re.compile(rf"(?<=\d)[ \t]+(?!{_ERROR})#")
# A width and N, S, D or M, for numbers, strings, dates or months.
_RDB_TYPE = re.compile(r"\d*[NSDM][<>]?", re.I)


@dataclass
class Lines:
    """The lines that hold a table, and the notes gathered while it is being read."""

    source: str
    texts: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    declared_delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    noun: str = "line"

    def where(self, index: int) -> str:
        """The place of `texts[index]`, for messages."""
        return f"{self.source}, {self.noun} {self.numbers[index]}"

    def error(self, index: int, message: str) -> DataError:
        return DataError(f"{self.where(index)}: {message}")


def read_rows(source: Source, request: Request, lines: Lines) -> list[str]:
    """Every line of the file. Text that is far too long is refused before it is cut up."""
    raw = source.content(request)
    count = max(raw.count(b"\n"), raw.count(b"\r"))
    if count > request.limits.rows + request.skip_rows + SPARE_LINES:
        raise DataError(past_limit(f"{source.name}: {count:,} lines", "rows", request.limits.rows))
    text = _decode(raw, request.encoding, lines).lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def read_lines(source: Source, request: Request) -> Lines:
    """Read the file, keeping the line numbers that an editor shows."""
    lines = Lines(source.name, notes=source.notes)
    rows = read_rows(source, request, lines)
    _join_broken_cells(rows, lines)
    _admit_width(max(gather(rows, lines, request.skip_rows).texts, key=len), source.name, request)
    _drop_types(lines, source.suffix == ".rdb")
    return lines


def gather(rows: list[str], lines: Lines, skip_rows: int) -> Lines:
    """Sort `rows` into `lines`."""
    empty = []
    for number, row in enumerate(rows[skip_rows:], skip_rows + 1):
        bare = row.strip()
        if bare[:1].isdigit() and "#" not in bare:
            pass  # Nearly every line of a large file, spared the tests below.
        elif not bare or (bare != '""' and not bare.strip(',;|" \t')):
            # A lone "" is kept: it is how a one-column CSV file spells a missing value.
            empty.append(number)
            continue
        elif _COMMENT.match(bare) and (lines.texts or bare[:2] not in ("#,", "#;")):
            lines.comments[number] = bare
            continue
        elif not lines.texts and (declared := re.match(r'"?sep=([^"])"?[,;\s]*$', row, re.I)):
            lines.declared_delimiter = declared[1]
            continue
        elif "#" in row and (comment := _END_COMMENT.search(row, row.rfind('"') + 1)):
            row = row[: comment.start()]
        lines.texts.append(row)
        lines.numbers.append(number)
    while lines.texts and lines.texts[-1].strip() == '""':
        lines.texts.pop()
        lines.notes.append(f"Skipped the empty last row on line {lines.numbers.pop()}.")
    if not lines.texts:
        remedy = "Lower data.skip_rows" if skip_rows else "Check how it was saved"
        raise DataError(f"{lines.source}: the file is empty or holds only comments. {remedy}.")

    if skip_rows:
        lines.notes.append(f"Skipped {skip_rows} line(s) at the top, as data.skip_rows asks.")
    inner = [number for number in empty if lines.numbers[0] < number < lines.numbers[-1]]
    for kind, numbers in (("empty", inner), ("comment", list(lines.comments))):
        if numbers:
            lines.notes.append(f"Found {len(numbers)} {kind} line(s), from line {numbers[0]}.")
    return lines


def _join_broken_cells(rows: list[str], lines: Lines) -> None:
    """Undo the line breaks inside quoted cells, leaving empty lines so that the numbers hold."""
    odd = [index for index, row in enumerate(rows) if '"' in row and row.count('"') % 2]
    last = next((row for row in reversed(rows) if row.strip() and not row.count('"') % 2), "")
    delimiter = max(",;\t", key=last.count)
    for first, end in pairwise(odd):
        pieces = rows[first : min(end, first + _CELL_LINES) + 1]
        before = rows[first].replace('""', "").rpartition('"')[0]
        opens = rows[first].count('"') % 2 and before[-1:] in ("", delimiter)
        # If each line could be a row, these are stray quotes, which must swallow none.
        short = any(piece.count(delimiter) < last.count(delimiter) for piece in pieces)
        if opens and short and end - first <= _CELL_LINES and not _COMMENT.match(rows[first]):
            rows[first : end + 1] = [" ".join(pieces), *[""] * (end - first)]
            if not any("quoted cell" in note for note in lines.notes):
                lines.notes.append(f"Joined the lines of each quoted cell, from line {first + 1}.")


def _admit_width(longest: str, source: str, request: Request) -> None:
    """Refuse a line that is far too wide, before every delimiter is tried on it."""
    limit = request.limits.columns
    spare = max(2 * limit, 1000)  # decimal commas and spaces in text look like delimiters
    cells = max(map(longest.count, "\t;|,"))
    if len(longest) > _CELL_LENGTH * spare or cells > spare or len(longest.split()) > spare:
        found = f"{source}: a line of {len(longest):,} characters"
        raise DataError(past_limit(found, "columns", limit))


def _drop_types(lines: Lines, is_rdb: bool) -> None:
    """Skip the row of types under the names of an RDB table, which may come on a pipe too."""
    rows = [re.findall(r'[^\s,;"]+', text) for text in lines.texts[:_HEAD_LINES]]
    for index, (above, types, below) in enumerate(zip(rows, rows[1:], rows[2:], strict=False), 1):
        if not above or not types or is_number(above[0]):
            return
        typed, tabbed = list(map(_RDB_TYPE.fullmatch, types)), "\t" in lines.texts[index]
        if is_rdb:
            found = 2 * sum(map(bool, typed)) > len(types) and not any(map(is_number, types))
        else:
            # s, m and d alone are units.
            telling = any(word[-1] in "Nn" or word[0].isdigit() for word in types)
            found = index == 1 and tabbed and telling and all(typed) and not above[0][0].isdigit()
        if found and not all(map(_RDB_TYPE.fullmatch, below)):
            lines.notes.append(f"Skipped line {lines.numbers.pop(index)} as the columns' types.")
            del lines.texts[index]
            if tabbed and lines.texts[-1].count("\t") == len(types) - 1:
                lines.declared_delimiter = "\t"
            return


def _decode(raw: bytes, encoding: str | None, lines: Lines) -> str:
    not_text = DataError(
        f"{lines.source}: not a text, .npy, .npz, HDF5, FITS, Parquet or Excel file. Export it as "
        "CSV; if it is text, set data.encoding."
    )
    if raw.startswith(_PICKLE):
        raise not_text
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
        lines.notes.append(f"Assumed the encoding {encoding}; data.encoding sets another.")
    try:
        text = raw.decode(str(encoding or "utf-8"))
    except LookupError as error:
        raise DataError(
            f"{lines.source}: data.encoding={encoding} is unknown. Use a name such as utf-8, "
            "utf-16 or cp1252."
        ) from error
    except UnicodeError as error:
        if encoding is not None:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{lines.source}, line {line}: not valid {encoding}. "
                "Set data.encoding to the file's encoding."
            ) from error
        # Digits are the same in every legacy code page, so a wrong guess only garbles names.
        text = raw.decode("cp1252", errors="replace")
        lines.notes.append("Not UTF-8, so assumed cp1252; data.encoding sets another encoding.")
    if "\0" in text:
        raise not_text
    return text
