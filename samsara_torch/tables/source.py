"""Open a file or a pipe, unpack it, and tell its format from its content."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from samsara_torch.errors import DataError, SamsaraError
from samsara_torch.tables.request import Request

STANDARD_INPUT = "-"
_CHUNK = 2**22
_MOST_LAYERS = 4
"""Of compression. An archive can be made to hold itself."""
_PACKINGS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    ".npy": rb"\x93NUMPY",
    "FITS": rb"SIMPLE  =",
    "Parquet": rb"PAR1[\x15P\0]",
    "ECSV": rb"(?:\xef\xbb\xbf)?# %ECSV",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|\x1f\x9d|7z\xbc\xaf|Rar!\x1a": "packed in a way that is not read. "
    "Unpack it, or pipe it to data.path=-",
    rb"(?s).{257}ustar[\0 ]": "a tar archive. Extract the table from it",
    rb"ARROW1|FEA1": "a Feather file. Save it as Parquet",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".h5", ".hdf5")


@dataclass
class Source:
    """Unpacked content that can be read in any order."""

    name: str
    stream: IO[bytes]
    suffix: str
    path: Path | None = None
    """Where the content is on disk just as it is, if it is."""
    kind: str = "text"
    notes: list[str] = field(default_factory=list)

    def content(self, request: Request) -> bytes:
        """All of it, for the formats that are read whole."""
        request.admit(self.name, size=self.stream.seek(0, os.SEEK_END))
        self.stream.seek(0)
        return self.stream.read()

    def library(self, module: str, extra: str, otherwise: str = "export it as CSV") -> ModuleType:
        """The optional package that reads this format."""
        try:
            return import_module(module)
        except ImportError as error:
            raise DataError(
                f"{self.name}: {self.kind} files need {module.partition('.')[0]} ({error}). "
                f'Install the `{extra}` extra, in the checkout with pip install ".[{extra}]", '
                f"or {otherwise}."
            ) from error

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """A library raises whatever it likes on a damaged file."""
        try:
            yield
        except (SamsaraError, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"{self.name}: a damaged or incomplete {self.kind} file "
                f"({type(error).__name__}: {str(error)[:200]}). Save or download it again."
            ) from error


def is_pipe(path: str) -> bool:
    """Whether what `path` gives can be read only once."""
    file = _expanded(path)
    return path == STANDARD_INPUT or (os.path.exists(file) and not file.is_file())  # noqa: PTH110


@contextmanager
def opened(path: str | os.PathLike[str], request: Request) -> Iterator[Source]:
    with ExitStack() as stack:
        source = _open(path, request, stack)
        for _ in range(_MOST_LAYERS):
            source.kind = _kind(source)
            with source.blamed():
                packed = _unpack(source, request)
            if not packed:
                break
        else:
            raise DataError(f"{source.name}: compressed again and again. Unpack it first.")
        source.stream.seek(0)
        yield source


def _expanded(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on "~name.csv")


def _open(path: str | os.PathLike[str], request: Request, stack: ExitStack) -> Source:
    file = _expanded(path)
    name = "standard input" if path == STANDARD_INPUT else str(file)
    try:
        stream = _standard_input() if path == STANDARD_INPUT else None
        if stream is None:
            stream = stack.enter_context(file.open("rb"))
            status = os.fstat(stream.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_size:
                return Source(name, stream, file.suffix.lower(), file)
        # A pipe cannot be rewound after a look at its first bytes, so all of it is kept.
        content = _drained(stream, name, request)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"{file.absolute()}: cannot be read ({cause}). Check data.path.") from error
    if not content.tell() and is_pipe(os.fspath(path)):
        raise DataError(
            f"{name}: the pipe is empty. Check the command that feeds it. A pipe can be read only "
            "once, so several runs need a file."
        )
    return Source(name, content, file.suffix.lower())


def _standard_input() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise DataError("data.path=- reads standard input, but nothing is piped in. Name a file.")
    return getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())


def _drained(stream: IO[bytes], name: str, request: Request) -> io.BytesIO:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        request.admit(name, size=content.tell() + len(chunk))
        content.write(chunk)
    return content


def _kind(source: Source) -> str:
    stream = source.stream
    size, _ = stream.seek(0, os.SEEK_END), stream.seek(0)
    head = stream.read(512)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    for signature, what in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise DataError(f"{source.name}: this is {what}.")
    # HDF5 may follow a block of the writer's own, as in MATLAB's files.
    for offset in (0, *(2**power for power in range(9, size.bit_length()))):
        stream.seek(offset)
        if stream.read(len(_HDF5)) == _HDF5:
            return "HDF5"
    if source.suffix in _BINARY_SUFFIXES:
        raise DataError(
            f"{source.name}: the content is not that of a {source.suffix} file. Save it again, "
            "or rename it to .txt if it is text."
        )
    return "text"


def _unpack(source: Source, request: Request) -> bool:
    """Take off one layer of compression, if there is one."""
    source.stream.seek(0)
    if source.kind in _PACKINGS:
        inner, name = _PACKINGS[source.kind](source.stream), Path(source.name).stem
    elif source.kind == "zip":
        archive = zipfile.ZipFile(source.stream)
        members = [
            member.filename
            for member in archive.infolist()
            if not (member.is_dir() or member.filename.startswith("__MACOSX/"))
        ]
        if "[Content_Types].xml" in members:
            source.kind = "Excel"
            # zipfile gives no more of a member than it declares, so the sum cannot be cheated.
            request.admit(source.name, size=sum(m.file_size for m in archive.infolist()))
            return False
        if members and all(member.endswith(".npy") for member in members):
            source.kind = ".npz"
            return False
        if len(members) != 1:
            raise DataError(
                f"{source.name}: a zip archive of {len(members)} files, and no .npz or .xlsx. "
                "Extract the table, or save a spreadsheet as .xlsx or CSV."
            )
        request.admit(source.name, size=archive.getinfo(members[0]).file_size)
        inner, name = archive.open(members[0]), members[0]
    else:
        return False
    with inner:
        source.stream = _drained(inner, source.name, request)
    source.suffix, source.path = Path(name).suffix.lower(), None
    source.notes.append(f"Unpacked it as {source.kind}.")
    return True
