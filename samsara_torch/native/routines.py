"""Calling a kernel with tensors, on the CPU's threads or on a GPU, and what a run has compiled.

A kernel declares its arguments as `typedef struct {...} Given;`. See `driver.c` for the rest.
"""

import ctypes
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from samsara_torch.errors import Disagreement
from samsara_torch.native import cuda, threads
from samsara_torch.native.builds import library

_DTYPES = {"double": torch.float64, "float": torch.float32, "int64_t": torch.int64}
_DTYPES |= {"bool": torch.bool}
_NUMBERS = {"double": ctypes.c_double, "int64_t": ctypes.c_int64}
_WORTH_A_THREAD = 1e-4
"""Seconds of work for each thread: about twice what it takes to wake one."""
_CACHE_LINE = 8
"""Doubles. Each thread's scratch begins on a line of its own."""
_COMPARED_ROWS = 16
"""Rows on which a CUDA build is compared with the CPU's."""
_ALIKE = 1e-3
"""They may differ by this share of an array's size: some sums are in single precision."""
_AGREEING = 0.75
"""The share of those rows that must agree. Rounding may tip an accept test in the others."""

Arguments = dict[str, Tensor | float]
T = TypeVar("T")
Made = dict[Hashable, Any]
"""What one run has compiled, by its owner; None for what stays in torch."""

_made: ContextVar[Made | None] = ContextVar("made", default=None)
_making = threading.RLock()


@contextmanager
def using(made: Made | None) -> Iterator[None]:
    """Kernels are used only in here, and not if `made` is None."""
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
        with _making, using(None):
            made[owner] = made[owner] if owner in made else make()
    return made[owner]


def in_use() -> Made:
    """What runs compiled here."""
    return {owner: found for owner, found in (_made.get() or {}).items() if found}


@cache
def text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


class _Field(NamedTuple):
    kind: str
    array: bool
    written: bool


def _fields(source: str) -> dict[str, _Field]:
    """Those of `Given`, in order."""
    bare, found = re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL), {}
    for line in re.findall(r"struct \{([^{}]*)\} Given;", bare)[0].split(";")[:-1]:
        constant, kind, names = re.findall(r"(const )?(\w+) (.*)", line, re.DOTALL)[0]
        for star, name in re.findall(r"(\*?)(\w+)", names):
            found[name] = _Field(kind, bool(star), bool(star) and not constant)
    return found


def whole_text(source: str, on_gpu: bool) -> str:
    """A kernel's `source` as it is compiled: between `common.h` and `driver.c`."""
    fields, beside = _fields(source), Path(__file__).with_name
    parameters = ", ".join(f"{x.kind} {'*' * x.array}{name}" for name, x in fields.items())
    lists = f"#define PARAMETERS {parameters}\n#define ARGUMENTS {', '.join(fields)}\n"
    parts = text(beside("common.h")), source, lists, text(beside("driver.c"))
    return f"#define ON_GPU {int(on_gpu)}\n" + "".join(parts)


class Routine:
    """Call it with each field of `Given` by name, but for `seed`, which torch's generator gives.

    It runs where its tensors are. Each array that it writes must have one entry per row.
    """

    def __init__(self, built: ctypes.CDLL, source: str) -> None:
        self.built, self.source, self.fields = built, source, _fields(source)
        layout = [
            (name, ctypes.c_void_p if field.array else _NUMBERS[field.kind])
            for name, field in self.fields.items()
        ]
        self.given = type("Given", (ctypes.Structure,), {"_fields_": layout})
        built.room_of_row.restype = built.width_of_item.restype = ctypes.c_int64
        self.width = built.width_of_item()
        self.on_gpu: dict[torch.device, cuda.Build] = {}
        self.seconds_per_row = 0.0  # of one thread, in the last call

    def __call__(self, trial: Mapping[str, float] | None = None, **values: Tensor | float) -> None:
        """`trial` caps some arguments in the comparison of the two builds, to keep a walk short."""
        device = next(x.device for x in values.values() if isinstance(x, Tensor))
        if "seed" in self.fields:
            values["seed"] = torch.randint(2**62, (1,), device=device)
        values = self._checked(values, device)
        if device.type == "cpu":
            return self._on_cpu(values)
        if device not in self.on_gpu:
            self.on_gpu[device] = cuda.Build(whole_text(self.source, on_gpu=True), device)
        capped = ((name, self._capped(values[name], x)) for name, x in (trial or {}).items())
        once((self, device), lambda: self._compare(self.on_gpu[device], values | dict(capped)))
        return self._on_gpu(self.on_gpu[device], values)

    @staticmethod
    def _capped(value: Tensor | float, most: float) -> Tensor | float:
        return value.clamp(max=most) if isinstance(value, Tensor) else min(value, most)

    def _checked(self, values: Arguments, device: torch.device) -> Arguments:
        """The arguments in the order of `Given`, as it needs them."""
        if values.keys() != self.fields.keys():
            raise TypeError(f"Missing or unknown: {sorted(values.keys() ^ self.fields.keys())}")
        found: Arguments = {}
        for name, (kind, array, written) in self.fields.items():
            x = values[name]
            if not array:
                found[name] = float(x) if kind == "double" else int(x)
            elif not (isinstance(x, Tensor) and x.dtype == _DTYPES[kind] and x.device == device):
                raise TypeError(f"{name} must be a tensor of {kind} on {device}.")
            elif written and not x.is_contiguous():
                raise TypeError(f"{name} is written to, so it must be contiguous.")
            else:
                found[name] = x.contiguous()
        return found

    def _packed(self, values: Arguments) -> tuple[list[float], Any, int]:
        """The arguments as numbers and as a `Given`, and the doubles of scratch for a row."""
        numbers = [x.data_ptr() if isinstance(x, Tensor) else x for x in values.values()]
        given = ctypes.byref(self.given(*numbers))
        return numbers, given, -(-self.built.room_of_row(given) // _CACHE_LINE) * _CACHE_LINE

    def _on_cpu(self, values: Arguments) -> None:
        (_, given, room), rows = self._packed(values), int(values["rows"])
        worth = int(rows * self.seconds_per_row / _WORTH_A_THREAD)
        count = max(1, min(threads.cores(), worth, -(-rows // self.width)))
        scratch = torch.empty((count, self.width * room), dtype=torch.float64)
        addresses = [
            ctypes.c_void_p(scratch.data_ptr() + 8 * i * scratch.shape[1]) for i in range(count)
        ]
        following, started = ctypes.c_int64(0), time.perf_counter()

        # A thread holds on to the tensors, in case Ctrl-C ends the call before it is done.
        def job(number: int, held: object = (values, scratch)) -> None:
            self.built.run(given, ctypes.byref(following), addresses[number])

        threads.together(job, count)
        self.seconds_per_row = count * (time.perf_counter() - started) / max(1, rows)

    def _on_gpu(self, build: cuda.Build, values: Arguments) -> None:
        numbers, _, room = self._packed(values)
        build.launch(numbers, int(values["rows"]), room)

    def _compare(self, build: cuda.Build, values: Arguments) -> None:
        """Raise unless both builds do the same to the first rows, on the same random numbers."""
        rows, first = int(values["rows"]), min(int(values["rows"]), _COMPARED_ROWS)
        written = [name for name, field in self.fields.items() if field.written]
        there: dict[str, Any] = values | {"rows": first}
        there |= {name: there[name].clone() for name in written}
        here: dict[str, Any] = {
            k: x.cpu() if isinstance(x, Tensor) else x for k, x in there.items()
        }
        self._on_cpu(here)
        self._on_gpu(build, there)
        try:
            there |= {name: there[name].cpu() for name in written}
        except RuntimeError as error:
            raise Disagreement(f"A kernel failed on the GPU: {error}") from error
        agree = torch.ones(first, dtype=torch.bool)
        for name in (name for name in written if here[name].numel()):
            a, b = (x[name].reshape(rows, -1)[:first].double() for x in (here, there))
            size = float(a.nan_to_num(0, 0, 0).abs().mean())
            agree &= torch.isclose(b, a, _ALIKE, _ALIKE * size, equal_nan=True).all(1)
        if agree.sum() < _AGREEING * first:
            raise Disagreement(
                f"A kernel's CUDA build differs from its CPU build in {int((~agree).sum())} of "
                f"{first} chains, on the same random numbers."
            )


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
    built = library(whole_text(source, on_gpu=False))
    return Routine(built, source) if built else None
