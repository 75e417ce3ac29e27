"""Users' functions that mix their tensors with NumPy arrays, pandas objects or quantities.

Such a function gets a subclass of `Tensor` that converts every other operand with `arrays.read`.
That costs microseconds an operation, so a function that works without it gets plain tensors.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from datetime import date, timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import DataError, SamsaraError
from samsara_torch.inputs.arrays import Array, product, ratio, read, spelt
from samsara_torch.inputs.calling import Call, with_parameters
from samsara_torch.inputs.captured import Placeable
from samsara_torch.inputs.category import Category
from samsara_torch.inputs.kinds import all_real

_ARITHMETIC = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "truediv",
    "floor_divide": "floordiv",
    "remainder": "mod",
    "power": "pow",
    "matmul": "matmul",
    "bitwise_and": "and",
    "bitwise_or": "or",
}
_COMPARISONS = {
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "equal": "eq",
    "not_equal": "ne",
}
_OPERATORS = _ARITHMETIC | _COMPARISONS
"""NumPy's name of each operator, and Python's."""
_RENAMED = {"fabs": "abs", "conjugate": "conj", "rint": "round", "radians": "deg2rad"}
"""NumPy's functions that torch calls by another name."""
_FUNCTIONS: dict[tuple[Any, int], Callable[..., Tensor]] = {
    (np.where, 3): lambda condition, a, b: torch.where(condition != 0, a, b),
    (np.clip, 3): torch.clamp,
    (np.full_like, 2): lambda x, value: torch.zeros_like(x) + value,
    (np.ones_like, 1): torch.ones_like,
    (np.zeros_like, 1): torch.zeros_like,
}
"""What is not one of NumPy's ufuncs but works element by element, by its number of arguments."""
_POWERS = (0, 1, -1, 2, -2)
"""Of the data's unit and of x's, whose products cover levels, variances, slopes and rates."""
_SAME = 1e-6
"""Float32 code may differ by this much. A unit or a mask that was dropped differs by more."""
_KEPT = 64
"""Arrays that one function keeps on a GPU. None is dropped, since a CUDA graph may point at it."""

_running: ContextVar["Translated"] = ContextVar("running")


class Translated(Placeable):
    """A user's `function` of tensors, whose result is always a tensor in `unit`.

    `units` are those of the data and of x. A quantity inside the function is expressed in them,
    so that any formula that is right in its dimensions is right in its numbers.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        unit: Any = None,
        units: tuple[Any, Any] = (None, None),
    ) -> None:
        self.function, self.role, self.unit, self.units = function, role, unit, units
        self.mixes = False  # whether it has met anything but tensors and numbers
        self.missing = False  # whether any of that was masked or missing
        self.native = True  # whether torch copes with that by itself, on a CPU
        self.kept: dict[tuple[Any, ...], Tensor] = {}

    def settle(
        self, arguments: tuple[Tensor, ...], keywords: Mapping[str, Tensor], tracked: bool = False
    ) -> Any:
        """Find what the function needs from a call on the CPU. Its result, or None if it fails.

        `tracked` says that autograd will follow the `keywords`.
        """
        with torch.inference_mode(False), torch.enable_grad():
            # First by itself, so that whatever the function keeps is made of plain tensors.
            copies = {name: x.clone().requires_grad_(tracked) for name, x in keywords.items()}
            alone = _attempt(functools.partial(self._run, self._direct), arguments, copies)
            alone = alone.detach() if isinstance(alone, Tensor) else alone  # frees its graph
            try:
                expected = self._run(self._translated, arguments, keywords)
            except SamsaraError:
                raise
            except Exception:  # a mistake is reported when the function is first used in earnest
                expected = None
            self.native = not self.mixes or _agrees(alone, expected)
        return expected

    def __call__(self, *arguments: Tensor, **keywords: Tensor) -> Any:
        return self.apply(arguments, keywords)

    def apply(self, arguments: tuple[Tensor, ...], keywords: Mapping[str, Tensor]) -> Any:
        """A call that can be compiled even if a column's name carries a kind."""
        if self.mixes and not (
            self.native and all(x.is_cpu for x in (*arguments, *keywords.values()))
        ):
            return self._run(self._translated, arguments, keywords)
        return self._run(self._direct, arguments, keywords)

    def _run(
        self, call: Call, arguments: tuple[Tensor, ...], keywords: Mapping[str, Tensor]
    ) -> Any:
        if all_real(keywords):
            return call(arguments, keywords)
        return with_parameters(call, arguments, keywords, self.role)

    def _direct(self, arguments: tuple[Tensor, ...], keywords: Mapping[str, Tensor]) -> Any:
        return self.function(*arguments, **keywords)

    def _translated(self, arguments: tuple[Tensor, ...], keywords: Mapping[str, Tensor]) -> Any:
        token = _running.set(self)
        try:
            value = self.function(
                *map(_deferred_to, arguments),
                **{name: _deferred_to(x) for name, x in keywords.items()},
            )
        finally:
            _running.reset(token)
        if isinstance(value, Tensor):
            return value.as_subclass(Tensor)
        if value is None:
            return None
        name = f"What {self.role} returns"
        array = read(value, name).to(self.unit, name, "the unit that the data call for")
        like = next(iter((*keywords.values(), *arguments)), torch.zeros((), dtype=torch.float64))
        return self._constant(array, like)

    def operand(self, value: Any, like: Tensor) -> Any:
        """`value` as something that torch can combine with `like`."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufc":
            return value.item()
        if isinstance(value, Tensor | int | float | complex):
            return value
        if hasattr(value, "physical_type"):  # a unit, as in `level * u.Jy`
            value = 1.0 * value
        if not (hasattr(value, "__array__") or isinstance(value, list | tuple | date | timedelta)):
            return value  # an object of the user's, which may define the operator itself
        self.mixes = True
        array = read(value, f"An array in {self.role}")
        if array.unit is not None:
            array = array.to(self._unit_for(array.unit), "", "")
        found = self._constant(array, like)
        return found == 1 if array.boolean else found

    def _unit_for(self, unit: Any) -> Any:
        candidates = (
            product(*zip(self.units, powers, strict=True))
            for powers in itertools.product(_POWERS, repeat=2)
        )
        factors = {}
        for candidate in candidates:
            if (factor := ratio(unit, candidate)) == 1:
                return candidate
            if factor is not None:
                factors[f"{factor:.9g}"] = candidate
        if len(factors) != 1:
            raise DataError(
                f"A quantity in {self.role} is in {spelt(unit)}, and the units of the data and of "
                f"x ({spelt(self.units)}) do not tell what to convert it to. Use bare numbers "
                "there, from .to_value(unit)."
            )
        return factors.popitem()[1]

    def _constant(self, array: Array, like: Tensor) -> Tensor:
        values, self.mixes = array.values, True
        self.missing = self.missing or bool(np.isnan(values).any())
        dtype = torch.float32 if like.dtype == torch.float32 and values.dtype == float else None
        if like.is_cpu:
            return torch.as_tensor(values, dtype=dtype)
        # By content, since `errors ** 2` is new at each call, and a copy waits for the host.
        key = (dtype, values.shape, values.tobytes())
        found = self.kept.get(key)
        if found is None:
            with torch.inference_mode(False):
                found = torch.from_numpy(values).to(like.device, dtype)
            if len(self.kept) < _KEPT:
                self.kept[key] = found
        return found


def _deferred_to(x: Tensor) -> Tensor:
    if isinstance(x, Category):
        return Category.of(x.codes.as_subclass(_Operand), x.labels)
    return x.as_subclass(_Operand)


def _attempt(call: Call, arguments: tuple[Tensor, ...], keywords: Mapping[str, Tensor]) -> Any:
    try:
        return call(arguments, keywords)
    except Exception:
        return None


def _agrees(value: Any, expected: Tensor | None) -> bool:
    """Whether `value` is a tensor, and the `expected` one if that is known."""
    if expected is None or not isinstance(value, Tensor):
        return isinstance(value, Tensor)
    return value.shape == expected.shape and torch.allclose(value.to(expected), expected, _SAME, 0)


class _OnClassAlone:
    """A method that reads as None on instances.

    NumPy's functions look for `__array_ufunc__` on the class. A masked array looks on the instance,
    and leaves an operator to the other side only if it finds None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: type) -> Any:
        return self.method if instance is None else None


class _Operand(Tensor):
    """A tensor that NumPy, pandas and astropy defer to, and that passes this on to its results."""

    __pandas_priority__ = 10**6
    __array_priority__ = 10**6
    __hash__ = Tensor.__hash__

    @_OnClassAlone
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        running, name = _running.get(), ufunc.__name__
        # `array += tensor` rebinds the name to the result, so `out` need not be written.
        plain = method == "__call__" and set(options) <= ({"out"} if name in _OPERATORS else set())
        operands = [running.operand(x, self) for x in inputs]
        if plain and name in _OPERATORS:
            return getattr(operator, f"__{_OPERATORS[name]}__")(*operands)
        running.mixes, name = True, _RENAMED.get(name, name)
        twin = getattr(torch, name, None) or getattr(torch.special, name, None)
        if plain and twin:
            return twin(*(_filled(x, self) for x in operands))
        arrays = (np.asarray(x) if isinstance(x, Tensor) else x for x in operands)
        return running.operand(getattr(ufunc, method)(*arrays, **options), self)

    def __array_function__(self, function: Any, kinds: Any, inputs: Any, options: Any) -> Any:
        running = _running.get()
        running.mixes = True
        twin = _FUNCTIONS.get((function, len(inputs)))
        if twin and not options:
            return twin(*(_filled(running.operand(x, self), self) for x in inputs))
        if function is np.polyval and len(inputs) == 2:
            terms = (running.operand(term, self) for term in inputs[0])
            x = running.operand(inputs[1], self)
            return functools.reduce(lambda total, term: total * x + term, terms, 0 * x)
        # As if this method did not exist: NumPy converts the tensor, if it can.
        return function.__wrapped__(*inputs, **options)


def _filled(value: Any, like: Tensor) -> Any:
    """A number as a tensor beside `like`."""
    if not isinstance(value, int | float | complex):
        return value
    real = torch.float32 if like.dtype == torch.float32 else torch.float64
    return like.new_full((), value, dtype=torch.complex128 if isinstance(value, complex) else real)


def _translating(name: str) -> Callable[[Tensor, Any], Any]:
    method = getattr(Tensor, name)

    def translating(self: Tensor, other: Any) -> Any:
        running = _running.get(None)  # None for a tensor that the function has kept
        return method(self, running.operand(other, self) if running else other)

    return translating


for _name in (
    *(f"__{side}{name}__" for name in _ARITHMETIC.values() for side in ("", "r", "i")),
    *(f"__{name}__" for name in _COMPARISONS.values()),
):
    if hasattr(Tensor, _name):
        setattr(_Operand, _name, _translating(_name))
