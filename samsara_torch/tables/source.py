"""Unpack a file or a pipe, and tell its format from its content."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from typing import IO, Any

from samsara_torch.errors import DataError
from samsara_torch.tables.request import Request

_CHUNK = 2**22
"""Bytes that are read at a time, so that the limit on size is noticed before memory runs out."""
_MOST_LAYERS = 4  # of compression, as an archive can be made to hold itself
_PACKINGS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "OpenDocument (.ods)": rb"PK.{28}mimetypeapplication/vnd.oasis",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    ".npy": rb"\x93NUMPY",
    "FITS": rb"SIMPLE  =",
    "Parquet": rb"PAR1[\x15P\0]",
    "ECSV": rb"# %ECSV",
    # The rest are not read, and are known only so that the refusal can name them.
    ".xls or password-protected Excel": rb"\xd0\xcf\x11\xe0",
    "tar, zstd, 7z or RAR": rb".{257}ustar[\0 ]|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "Feather": rb"ARROW1|FEA1",
    "MATLAB .mat (before version 7.3)": rb"MATLAB 5",
    "netCDF-3 (unlike netCDF-4)": rb"CDF[\x01\x02\x05]",
    "ROOT": rb"root\0",
    "SQLite, R, SPSS or Stata": rb"SQLite format|RD[AX][23]\n|X\n\0\0\0|\$FL[23]|<stata_dta>",
    "pickle": rb"\x80[\x02-\x05]",
    "WAV": rb"RIFF.{4}WAVE",
    "PDF": rb"%PDF-",
    "PNG, JPEG, GIF or TIFF image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*",
    ".spe or JCAMP-DX": rb"\$SPEC_ID:|\$DATA:|##TITLE=.*##JCAMP",
    "JSON": rb'\s*(?:\{\s*"|\[\s*[{\[]|\[\s*[-\d.eE]+\s*,)',
    "XML or HTML": rb"(?i)\s*<(?:\?xml|!doctype|html|table|votable)",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"


def is_pipe(path: str) -> bool:
    """Whether what `path` gives can be read only once."""
    file = os.path.expanduser(path)  # noqa: PTH111 (Path.expanduser raises on "~name.csv")
    return path == "-" or (os.path.exists(file) and not os.path.isfile(file))  # noqa: PTH110, PTH113


def drained(stream: IO[bytes], request: Request) -> io.BytesIO:
    """All that is left of a stream, in memory."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        request.admit(size=content.tell() + len(chunk))
        content.write(chunk)
    return content


def unpacked(stream: IO[bytes], request: Request) -> tuple[str, IO[bytes]]:
    """The format and the content under any layers of compression."""
    for _ in range(_MOST_LAYERS):
        kind = _kind(stream)
        stream.seek(0)
        if kind in _PACKINGS:
            stream = drained(_PACKINGS[kind](stream), request)
        elif kind == "zip":
            archive = zipfile.ZipFile(stream)
            members = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
            if "[Content_Types].xml" in members:
                # zipfile gives no more of a member than it declares, so the sum cannot be cheated.
                request.admit(size=sum(member.file_size for member in archive.infolist()))
                return "Excel" if any(m.startswith("xl/") for m in members) else "Word", stream
            if members and all(member.endswith(".npy") for member in members):
                return ".npz", stream
            if len(members) != 1:
                raise DataError(f"a zip archive of {len(members)} files. Extract the table.")
            stream = drained(archive.open(members[0]), request)
        else:
            return kind, stream
    raise DataError("compressed again and again. Unpack it first.")


def _kind(stream: IO[bytes]) -> str:
    size, _ = stream.seek(0, os.SEEK_END), stream.seek(0)
    head = stream.read(512).removeprefix(b"\xef\xbb\xbf")
    # HDF5 may follow a block of the writer's own, as in MATLAB's files.
    offsets = (0, *(2**power for power in range(9, size.bit_length())))
    marks = (stream.read(len(_HDF5)) for _ in map(stream.seek, offsets))
    known = (kind for kind, signature in _SIGNATURES.items() if re.match(signature, head, re.S))
    return next(known, "") or ("HDF5" if _HDF5 in marks else "text")
