"""C sources as shared libraries: compiled on first use, kept between runs, and tested on loading.

A build is kept under a key for its source, compiler, flags and processor, followed by a checksum.
"""

import ctypes
import hashlib
import logging
import math
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import torch

_FLAGS = [
    *("-O3", "-std=c11", "-shared", "-fPIC", "-fopenmp-simd"),
    # These follow any flags in $CC, and so undo those that would change the arithmetic.
    *("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-finite-math-only"),
    *("-fno-associative-math", "-fno-reciprocal-math", "-fsigned-zeros"),
    # These let loops be vectorised, and change no result by more than its rounding.
    *("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"),
]
_PATIENCE = 120
"""Seconds for the compiler, which takes one or two."""
_ACCURACY = 1e-12
"""Relative, in the self-test: powers lose three digits, and single precision would lose nine."""

log = logging.getLogger("samsara_torch")


def library(source: str) -> ctypes.CDLL | None:
    """The build of `source`, which has `common.h`; None, with a note in the log, if that fails."""
    try:
        command, folder = _command(), _cache_folder()
        key = _digest(repr([source, command, _version(command), _processor()]).encode())
        for path in folder.glob(f"{key}-*.so") if folder else ():
            with suppress(OSError):
                # Loading a file that was cut short would crash the process.
                if path.name == _name(key, path):
                    return _tested(path)
            path.unlink(missing_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            written, built = Path(scratch, "source.c"), Path(scratch, f"{key}.so")
            written.write_text(source, encoding="utf-8")
            _run([*command, str(written), "-o", str(built), "-lm"])
            found = _tested(built)
            if folder:  # renaming is atomic, so runs that start together never load half a file
                built.replace(folder / _name(key, built))
            return found
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        _note((str(getattr(error, "stderr", None) or "").strip() or str(error)).splitlines()[0])
        return None


@cache
def _note(reason: str) -> None:
    log.info("Some moves would be faster with a working C compiler (%s).", reason)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _name(key: str, built: Path) -> str:
    return f"{key}-{_digest(key.encode() + built.read_bytes())}.so"


def _command() -> tuple[str, ...]:
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    program, *own = shlex.split(os.environ.get("CC", "")) or [found or "cc"]
    # Code for this very processor is kept only where it can be told from others.
    tuning = ["-march=native"] * ("flags" in _processor())
    return shutil.which(program) or program, *own, *_FLAGS, *tuning


@cache
def _version(command: tuple[str, ...]) -> str:
    """What the compiler says that it is, and when it was installed, since it may be a script."""
    return _run([*command, "--version"]) + str(Path(command[0]).stat().st_mtime_ns)


def _run(command: list[str]) -> str:
    return subprocess.run(
        command,
        check=True,
        capture_output=True,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
        timeout=_PATIENCE,
        start_new_session=True,  # or Ctrl-C would pass for a broken compiler
    ).stdout


def _tested(path: Path) -> ctypes.CDLL:
    """The library at `path`, once its `self_test` has given what NumPy gives."""
    flushing = _flushes_subnormals()
    found = ctypes.CDLL(str(path))
    if _flushes_subnormals() != flushing:  # -Ofast links in code that switches this for the process
        torch.set_flush_denormal(flushing)
    values = [math.nan, math.inf, -math.inf, 0, 1, -1, 2, -3, 0.3, -0.7, 1e-9, 12.5, -41.1, 800]
    x, y = (np.ascontiguousarray(a).ravel() for a in np.meshgrid(values, values))
    with np.errstate(all="ignore"):
        functions = np.exp(x), np.log(x), np.sin(x), np.cos(x), np.power(x, y)
        plain = x != x, x < y, (x + 2.0**60) - 2.0**60, x / y * 0
        expected = np.stack([*functions, *plain, np.arctan2(x, y)])
    out = np.zeros_like(expected)
    found.self_test(*(ctypes.c_void_p(a.ctypes.data) for a in (x, y, out)), ctypes.c_int64(len(x)))
    if not np.allclose(out, expected, rtol=_ACCURACY, atol=0, equal_nan=True):
        raise OSError("the code that it builds does not do exact arithmetic")
    return found


def _flushes_subnormals() -> bool:
    return sys.float_info.min / 2 == 0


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
