"""Calling C with tensors, and what a run has compiled.

A source declares its arguments as `typedef struct {...} Given;`, and defines
`int run(const Given *)`, which returns 1 if it is out of memory.
"""

import ctypes
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from samsara_torch.native.builds import library

_DTYPES = {"double": torch.float64, "float": torch.float32, "int64_t": torch.int64}
_DTYPES |= {"bool": torch.bool}
_NUMBERS = {"double": ctypes.c_double, "int64_t": ctypes.c_int64}

T = TypeVar("T")
Made = dict[Hashable, Any]
"""What one run has compiled, by its owner; None for what stays in torch."""

_made: ContextVar[Made | None] = ContextVar("made", default=None)


@contextmanager
def using(made: Made | None) -> Iterator[None]:
    """C is used only in here, and not if `made` is None."""
    previous = _made.set(made)
    try:
        yield
    finally:
        _made.reset(previous)


def once(owner: Hashable, make: Callable[[], T | None]) -> T | None:
    """What `make` gave for `owner` in this run. A function may have changed since the last one."""
    if (made := _made.get()) is None:
        return None
    if owner not in made:
        with using(None):
            made[owner] = make()
    return made[owner]


def in_use() -> Made:
    """What runs in C here."""
    return {owner: found for owner, found in (_made.get() or {}).items() if found}


@cache
def text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


class Routine:
    """Call it with each field of `Given` by name, but for `seed`, which torch's generator gives."""

    def __init__(self, built: ctypes.CDLL, source: str) -> None:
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
        self.given, self.run = type("Given", (ctypes.Structure,), {"_fields_": layout}), built.run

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


def defined(constants: Mapping[str, float | Sequence[int]]) -> str:
    """C that defines these numbers, and these lists of whole ones."""
    return "".join(
        f"static const int {name}[] = {{{''.join(f'{int(x)}, ' for x in value)}0}};\n"
        if isinstance(value, Sequence)
        else f"#define {name} ({value!r})\n"
        for name, value in constants.items()
    )


@cache
def routine(source: str) -> Routine | None:
    """The compiled `source`; None, with a note in the log, where that cannot be had."""
    built = library(text(Path(__file__).with_name("common.h")) + source)
    return Routine(built, source) if built else None
