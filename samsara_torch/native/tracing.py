"""What a torch function does to each number of a few small tensors, as expressions.

The function runs on real tensors. Each block of memory that depends on an input has a *shadow*,
which holds the index of an expression in place of each number. Views of the memory are thus views
of its shadow, and an operation that only moves numbers about is done to both.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from samsara_torch.native.expressions import Graph, Real, Untraceable
from samsara_torch.native.rules import COMPLEX, REAL, Complex, both, either

_MOVING = {"cat", "clone", "copy", "flip", "gather", "index", "index_copy", "index_put"}
_MOVING |= {"index_select", "repeat", "roll", "stack", "_unsafe_view"}
_MAKING = {"empty_like", "full_like", "ones_like", "zeros_like"}
_MAKING |= {"new_empty", "new_full", "new_ones", "new_zeros"}
_REDUCING = {"sum": Real.__add__, "linalg_vector_norm": Real.__add__, "all": both, "any": either}
_LARGEST = 256
"""Numbers in a tensor."""


class _Input(Tensor):
    """It and all that is made of it refuse to be read where no operation would show that."""

    def tolist(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it takes numbers out of torch")

    numpy = __array__ = __dlpack__ = data_ptr = tolist  # type: ignore[assignment]


def _mapped(tree: Any, change: Callable[[Tensor], Any]) -> Any:
    if isinstance(tree, list | tuple):
        return [_mapped(x, change) for x in tree]
    return change(tree) if isinstance(tree, Tensor) else tree


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph, self.table = Graph(), list[Real]()
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}  # with what keeps the memory taken
        self.resting = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it takes a second's import

    def given(self, example: Tensor, forms: Sequence[str], points: bool = False) -> Tensor:
        """An input, whose numbers C reads as `forms`. Expressions note which `points` they use."""
        nodes = [Real(self.graph, form, along=frozenset([form] * points)) for form in forms]
        made = example.clone()
        with self._at_rest():
            self._write(made, self._numbered(nodes, made))
        return made.as_subclass(_Input)

    def array(self, example: Tensor, name: str) -> Tensor:
        return self.given(example, [f"{name}[{i}]" for i in range(example.numel())])

    def reals(self, x: Tensor) -> list[Real]:
        """The expressions of `x`, flattened; two for each complex number."""
        with self._at_rest():
            found = self._nodes(self._numbers(x))
        return [part for node in found for part in (node if isinstance(node, Complex) else [node])]

    @contextmanager
    def _at_rest(self) -> Iterator[None]:
        before, self.resting = self.resting, True
        try:
            with torch._C.DisableTorchFunctionSubclass():
                yield
        finally:
            self.resting = before

    def _shadow(self, x: Tensor) -> Tensor | None:
        found = self.shadows.get(x.untyped_storage().data_ptr())
        return (
            None if found is None else found[1].as_strided(x.shape, x.stride(), x.storage_offset())
        )

    def _numbers(self, x: Tensor) -> Tensor:
        """The indices of its expressions, as float64 or complex128."""
        if x.numel() > _LARGEST:
            raise Untraceable("it holds a long array")
        if (found := self._shadow(x)) is not None:
            return found
        return self._numbered([self._constant(value) for value in _values(x)], x)

    def _write(self, x: Tensor, numbers: Tensor) -> None:
        if x.dtype not in (torch.float64, torch.complex128, torch.bool):
            raise Untraceable(f"it uses {x.dtype}")
        if self._shadow(x) is None:
            memory = x.untyped_storage()
            whole = x.as_strided((memory.nbytes() // x.element_size(),), (1,), 0)
            self.shadows[memory.data_ptr()] = x, self._numbers(whole)
        self._numbers(x).copy_(numbers)

    def _numbered(self, nodes: list[Any], like: Tensor) -> Tensor:
        first = len(self.table)
        self.table += [part for node in nodes for part in (node if like.is_complex() else [node])]
        numbers = torch.arange(first, len(self.table), dtype=torch.float64)
        return (numbers.view(torch.complex128) if like.is_complex() else numbers).view(like.shape)

    def _nodes(self, numbers: Tensor) -> list[Any]:
        table, listed = self.table, numbers.flatten().tolist()
        if numbers.is_complex():
            return [Complex(table[int(i.real)], table[int(i.imag)]) for i in listed]
        return [table[int(i)] for i in listed]

    def _constant(self, value: Any) -> Any:
        number = self.graph.number
        if isinstance(value, complex):
            return Complex(number(value.real), number(value.imag))
        return number(value)

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.resting:
            return op(*args, **kwargs or {})
        with self._at_rest():
            return self._apply(op, args, kwargs or {})

    def _apply(self, op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name, tensors = op.overloadpacket.__name__.removesuffix("_"), list[Tensor]()
        _mapped([args, list(kwargs.values())], tensors.append)
        if name in _MAKING or all(self._shadow(x) is None for x in tensors):
            return op(*args, **kwargs)
        if name == "detach":  # a copy, which can have other expressions
            result = args[0].clone()
        elif op.is_view:
            result = op(*args, **kwargs)
            if any(x.dtype != args[0].dtype or x.is_conj() for x in tensors + _listed(result)):
                raise Untraceable("it takes a part of a complex number")
            return result
        # Constants must be read before they are written to.
        given = _mapped(args, lambda x: x if _is_index(x, name) else self._numbers(x).clone())
        if name != "detach":
            result = op(*args, **kwargs)
        if name in _MOVING:
            if len({x.dtype for x in (*tensors, result) if not _is_index(x, name)}) > 1:
                raise Untraceable("it mixes types")
            numbers = op(*given, **kwargs)
        elif name in _REDUCING:
            numbers = self._reduced(name, result, *given)
        elif name in REAL and "out" not in kwargs:
            numbers = self._each(name, result, given, kwargs)
        else:
            raise Untraceable(f"it uses {name}")
        self._write(result, numbers)
        return result

    def _each(self, name: str, result: Tensor, given: list[Any], kwargs: dict[str, Any]) -> Tensor:
        columns = [
            self._nodes(x.expand(result.shape))
            if isinstance(x, Tensor)
            else [None if x is None else self._constant(x)] * result.numel()
            for x in given
        ]
        found, zero = [], self.graph.number(0)
        for value, *parts in zip(_values(result), *columns, strict=True):
            if result.is_complex() and name not in ("complex", "polar"):
                whole = (x if isinstance(x, Complex) else Complex(x, zero) for x in parts)
                found.append(COMPLEX[name](*whole, **kwargs))
            elif all(x is None or x.value is not None for x in parts):
                found.append(self._constant(value))
            elif name == "where" and parts[0].value is not None:
                found.append(parts[1 if parts[0].value else 2])
            else:
                node = REAL[name](*parts, **kwargs)
                cast = result.dtype == torch.bool and name in ("_to_copy", "add")
                found.append(REAL["ne"](node, 0) if cast else node)
        return self._numbered(found, result)

    def _reduced(self, name: str, result: Tensor, numbers: Tensor, *rest: Any) -> Tensor:
        if (norm := name == "linalg_vector_norm") and rest and rest[0] != 2:
            raise Untraceable("it uses an unusual norm")
        axes = next(iter(rest[norm:]), None)
        axes = [axes] if isinstance(axes, int) else axes or list(range(numbers.ndim))
        found = []
        for row in numbers.movedim(axes, list(range(-len(axes), 0))).reshape(result.numel(), -1):
            parts = [part * part if norm else part for part in self._nodes(row)]
            total = reduce(_REDUCING[name], parts, self.graph.number(name == "all"))
            found.append(total.call("sqrt") if norm else total)
        return self._numbered(found, result)


def _values(x: Tensor) -> list[Any]:
    return Tensor.tolist(x.flatten())  # an `_Input` too


def _is_index(x: Tensor, name: str) -> bool:
    return name in _MOVING and x.dtype == torch.long


def _listed(result: Any) -> list[Tensor]:
    return [result] if isinstance(result, Tensor) else list(result)


@contextmanager
def tracing() -> Iterator[Tracer]:
    """Any failure in here is `Untraceable`: torch will run the function, or say what is wrong."""
    try:
        # In inference mode, operations would arrive before they are broken down.
        with torch.inference_mode(False), torch.no_grad(), Tracer() as tracer:
            yield tracer
    except Exception as error:
        raise Untraceable(str(error)) from error
