"""Decode a text file and separate its content from comments and empty lines."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path

from samsara_torch.errors import DataError

# UTF-32 goes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Zip (.xlsx, .npz), .xls, gzip, pickle, Parquet and FITS.
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80", b"PAR1", b"SIMPLE  =")
# Spreadsheet errors such as #N/A, #DIV/0! and ##### look like comments but stand for a value.
_ERROR = r"#(?:N/[AD]\b|NV\b|[A-ZÀ-Ý/0]+[!?]|#{2,}[,;\t])"
_COMMENT = re.compile(rf"(?!{_ERROR})(?:#|%|//|```)")
_END_COMMENT = re.compile(rf'(?<=\d)[ \t]+(?!{_ERROR})#[^"]*$')


@dataclass
class Lines:
    """The lines that hold a table, and the notes gathered while it is being read."""

    source: str
    texts: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    declared_delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def error(self, index: int, message: str) -> DataError:
        """An error that points at the line of `texts[index]`."""
        return DataError(f"{self.source}, line {self.numbers[index]}: {message}")


def read_lines(file: Path, encoding: str | None, skip_rows: int) -> Lines:
    """Read the file, keeping the line numbers that an editor shows."""
    lines = Lines(str(file))
    text = _decode(file.read_bytes(), encoding, lines).lstrip("\ufeff").rstrip("\x1a")
    rows = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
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
        elif not lines.texts and (declared := re.match(r'"?sep=(.)"?[,;\s]*$', row, re.I)):
            lines.declared_delimiter = declared[1]
            continue
        elif "#" in row:
            row = _END_COMMENT.sub("", row)
        lines.texts.append(row)
        lines.numbers.append(number)
    while lines.texts and lines.texts[-1].strip() == '""':
        lines.texts.pop()
        lines.notes.append(f"Skipped the empty last row on line {lines.numbers.pop()}.")
    if not lines.texts:
        remedy = "Lower data.skip_rows" if skip_rows else "Check how it was saved"
        raise DataError(f"{file}: the file is empty or holds only comments. {remedy}.")

    if skip_rows:
        lines.notes.append(f"Skipped {skip_rows} line(s) at the top, as data.skip_rows asks.")
    inner = [number for number in empty if lines.numbers[0] < number < lines.numbers[-1]]
    for kind, numbers in (("empty", inner), ("comment", list(lines.comments))):
        if numbers:
            lines.notes.append(f"Found {len(numbers)} {kind} line(s), from line {numbers[0]}.")
    return lines


def _decode(raw: bytes, encoding: str | None, lines: Lines) -> str:
    not_text = DataError(
        f"{lines.source}: not a text, .npy or HDF5 file. Unpack it or export it as CSV; "
        "if it is text, set data.encoding."
    )
    if raw.startswith(_BINARY):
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
