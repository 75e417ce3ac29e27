"""Decode a text file and separate its content from comments and empty lines."""

import csv
import re
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import IO

from charset_normalizer import from_bytes

from samsara_torch.errors import DataError
from samsara_torch.tables.request import Request

SPARE_LINES = 10_000  # for headers and comments, while it is not yet known which lines are rows
_CELL_LINES = 20  # the most that a quoted cell may take up
# Digits are the same in every legacy code page, so a wrong one only garbles names. Columns of
# numbers are no language either, so the library's judgement of prose is turned off.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_decoded = partial(from_bytes, cp_isolation=_ENCODINGS, steps=1, chunk_size=1, threshold=100)
# Spreadsheet errors such as #N/A, #DIV/0! and ##### look like comments but stand for a value.
_ERROR = r"#(?:N/[AD]\b|NV\b|[A-ZÀ-Ý/0]+[!?]|#{2,}[,;\t])"
_COMMENT = re.compile(rf"(?!{_ERROR})(?:#|%|//|```)")
_END_COMMENT = re.compile(rf"(?<=\d)[ \t]+(?!{_ERROR})#")
_FILLED = re.compile(r"(?:-9{3,}(?:\.0*)?(?:[\s,;]+|$)){2,}")  # a row of -999, as an end marker


@dataclass
class Lines:
    """The lines that hold a table, with the numbers that an editor shows."""

    noun: str
    delimiter: str | None  # if the file or the user states one
    texts: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    empty: dict[int, str] = field(default_factory=dict)

    def error(self, index: int, message: str) -> DataError:
        return DataError(f"{self.noun} {self.numbers[index]}: {message}")


def split(text: str, delimiter: str) -> list[str]:
    """The stripped cells of one line."""
    text = text.replace("\t", " ").strip(" ") if delimiter == " " else text
    cells = next(csv.reader([text], delimiter=delimiter or "\x1f", skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]


def decode(stream: IO[bytes], request: Request) -> list[str]:
    """Every line of the file. Text that is far too long is refused before it is cut up."""
    request.admit(size=stream.seek(0, 2))
    stream.seek(0)
    raw, encoding = stream.read(), str(request.given.get("encoding", ""))
    request.admit(max(raw.count(b"\n"), raw.count(b"\r")) - request.skip_rows - SPARE_LINES)
    try:
        text = raw.decode(encoding) if encoding else str(_decoded(raw).best())
    except (LookupError, UnicodeError) as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"line {line}: cannot be decoded ({error}). Check data.encoding.") from None
    if re.search("[\x01-\x08\x0e-\x19]", text[:SPARE_LINES]):
        raise DataError("not a text file, but a binary format that is not read. Export it as CSV.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0\0", "  ").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def gather(rows: list[str], lines: Lines, request: Request) -> Lines:
    """Sort `rows` into `lines`."""
    _join_broken_cells(rows)
    for number, row in enumerate(rows[request.skip_rows :], request.skip_rows + 1):
        if not row[:1].isdigit() or "#" in row:  # which spares nearly every line these tests
            if not (bare := row.strip()).strip(',;|" \t') or _FILLED.fullmatch(bare):
                lines.empty[number] = row
                continue
            if _COMMENT.match(bare) and bare[:2] not in ("#,", "#;"):
                lines.comments[number] = bare
                continue
            if not lines.texts and (declared := re.match(r'"?sep=([^"])"?[,;\s]*$', row, re.I)):
                lines.delimiter = declared[1] if lines.delimiter is None else lines.delimiter
                continue
            if comment := "#" in row and _END_COMMENT.search(row, row.rfind('"') + 1):
                row = row[: comment.start()]
        lines.texts.append(row)
        lines.numbers.append(number)
    if not lines.texts:
        raise DataError("the file is empty or holds only comments. Check it, and data.skip_rows.")
    # A line that is far too wide is refused before every delimiter is tried on it. Decimal commas
    # and spaces in text look like delimiters too.
    longest = max(lines.texts, key=len)
    cells = max(*map(longest.count, "\t;|,"), len(longest) // 100, len(longest.split(None, 10**6)))
    request.admit(columns=cells // 2 if cells > 1000 else 0)
    return lines


def _join_broken_cells(rows: list[str]) -> None:
    """Undo the line breaks inside quoted cells, leaving empty lines so that the numbers hold."""
    odd = [index for index, row in enumerate(rows) if '"' in row and row.count('"') % 2]
    last = next((row for row in reversed(rows) if row.strip() and not row.count('"') % 2), "")
    delimiter = max(",;\t", key=last.count)
    for first, end in pairwise([*odd, len(rows) + _CELL_LINES]):
        pieces = rows[first : end + 1] if end - first <= _CELL_LINES else []
        # If each line could be a row, these are stray quotes, which must swallow none.
        short = any(piece.count(delimiter) < last.count(delimiter) for piece in pieces)
        if short and re.match(rf'(?!#)(?:.*{delimiter})?"(?:[^"]|"")*$', rows[first]):
            rows[first : end + 1] = [" ".join(pieces), *[""] * (end - first)]
        elif rows[first].count('"') % 2:
            rows[first] = rows[first].replace('"', "″")
