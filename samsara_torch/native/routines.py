"""C sources, compiled on first use and kept between runs.

A source declares its arguments as `typedef struct {...} Given;`, and defines
`int run(const Given *)`, which returns 1 if it is out of memory.
"""

import ctypes
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

_FLAGS = "-O3 -std=c11 -shared -fPIC -fopenmp-simd -ffp-contract=fast -fno-math-errno"
_FLAGS += " -fno-trapping-math"
_PATIENCE = 120
"""Seconds for the compiler, which takes one or two."""
_DTYPES = {"double": torch.float64, "float": torch.float32, "int64_t": torch.int64}
_DTYPES |= {"bool": torch.bool}
_NUMBERS = {"double": ctypes.c_double, "int64_t": ctypes.c_int64}

T = TypeVar("T")
Made = dict[int, tuple[Any, Any]]
"""What one run has compiled, with its owner, by the owner's identity."""

log = logging.getLogger("samsara_torch")
_made: ContextVar[Made | None] = ContextVar("made", default=None)


@contextmanager
def using(made: Made | None) -> Iterator[None]:
    """C is used only in here, and not if `made` is None."""
    previous = _made.set(made)
    try:
        yield
    finally:
        _made.reset(previous)


def once(owner: object, make: Callable[[], T | None]) -> T | None:
    """What `make` gave for `owner` in this run. A function may have changed since the last one."""
    if (made := _made.get()) is None:
        return None
    if id(owner) not in made:
        with using(None):
            made[id(owner)] = owner, make()
    return made[id(owner)][1]


@cache
def text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


class Routine:
    """Call it with each field of `Given` by name, but for `seed`, which torch's generator gives."""

    def __init__(self, library: ctypes.CDLL, source: str) -> None:
        bare = re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL)
        self.fields: dict[str, tuple[str, bool, bool]] = {}  # its type; is it an array, written?
        for line in re.findall(r"struct \{([^{}]*)\} Given;", bare)[0].split(";")[:-1]:
            constant, kind, names = re.findall(r"(const )?(\w+) (.*)", line, re.DOTALL)[0]
            for star, name in re.findall(r"(\*?)(\w+)", names):
                self.fields[name] = kind, bool(star), not constant
        layout = [
            (name, ctypes.c_void_p if array else _NUMBERS[kind])
            for name, (kind, array, _) in self.fields.items()
        ]
        self.given, self.run = type("Given", (ctypes.Structure,), {"_fields_": layout}), library.run

    def __call__(self, **values: Tensor | float) -> None:
        if "seed" in self.fields:
            values["seed"] = int(torch.randint(2**62, ()))
        if values.keys() != self.fields.keys():
            raise TypeError(f"Missing or unknown: {sorted(values.keys() ^ self.fields.keys())}")
        given = self.given()
        for name, (kind, array, written) in self.fields.items():
            value = values[name]
            if not array:
                setattr(given, name, float(value) if kind == "double" else int(value))
                continue
            if not (isinstance(value, Tensor) and value.is_cpu and value.dtype == _DTYPES[kind]):
                raise TypeError(f"{name} must be a tensor of {kind} on the CPU.")
            if not value.is_contiguous():
                if written:
                    raise TypeError(f"{name} is written to, so it must be contiguous.")
                value = values[name] = value.contiguous()  # kept until the call is over
            setattr(given, name, value.data_ptr())
        if self.run(ctypes.byref(given)):
            raise MemoryError


@cache
def routine(source: str) -> Routine | None:
    """The compiled `source`; None, with a note in the log, where that cannot be had."""
    whole = text(Path(__file__).with_name("common.h")) + source
    name = hashlib.sha256((whole + _FLAGS + _processor()).encode()).hexdigest()[:32] + ".so"
    folder = _cache_folder()
    if folder is not None:
        with suppress(OSError):
            return Routine(ctypes.CDLL(str(folder / name)), source)
    try:
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            built = _compiled(whole, Path(scratch, name))
            # Renaming is atomic, so runs that start together never load half a file.
            return Routine(
                ctypes.CDLL(str(built.replace(folder / name) if folder else built)), source
            )
    except (OSError, subprocess.SubprocessError) as error:
        _note((getattr(error, "stderr", None) or str(error)).strip().splitlines()[0])
        return None


@cache
def _note(reason: str) -> None:
    log.info("Some moves would be faster with a working C compiler (%s).", reason)


def _compiled(source: str, target: Path) -> Path:
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    compiler = shlex.split(os.environ.get("CC", "")) or [found or "cc"]
    target.with_suffix(".c").write_text(source, encoding="utf-8")
    # Code for this very processor is kept only where it can be told from others.
    tuning = ["-march=native"] * ("flags" in _processor())
    files = [str(target.with_suffix(".c")), "-o", str(target), "-lm"]
    subprocess.run(
        [*compiler, *_FLAGS.split(), *tuning, *files],
        check=True,
        capture_output=True,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
        timeout=_PATIENCE,
        start_new_session=True,  # or Ctrl-C would pass for a broken compiler
    )
    return target


@cache
def _processor() -> str:
    """What compiled code depends on, since the nodes of a cluster share a home and may differ."""
    found = platform.system() + platform.machine() + platform.libc_ver()[1]
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return found + next((line for line in lines if line.startswith("flags")), "")
    return found


def _cache_folder() -> Path | None:
    """None unless it can be written, and by its owner alone: what is in it gets run."""
    with suppress(OSError, RuntimeError):
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(root, "samsara_torch").absolute()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        own = not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o022
        )
        if own and os.access(folder, os.W_OK):
            return folder
    return None
