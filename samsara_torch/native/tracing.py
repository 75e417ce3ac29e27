"""What a torch function does to each number of its inputs, as expressions.

The function runs on real tensors, with as many points as it will be used on. Each block of memory
that depends on an input has a *shadow*, which holds a code in place of each number: which
expression gives that number, and at which point. Views of the memory are thus views of its shadow,
and an operation that only moves numbers about is done to both. So indexing and in-place edits are
followed exactly, and an operation that is not listed here or in `rules` is refused.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from samsara_torch.native.expressions import Graph, Real, Untraceable
from samsara_torch.native.rules import COMPLEX, REAL, Complex, both, either

_MOVING = {"cat", "clone", "copy", "flip", "gather", "index", "index_copy", "index_put"}
_MOVING |= {"index_select", "repeat", "roll", "stack", "_unsafe_view"}
_MAKING = {"empty_like", "full_like", "ones_like", "zeros_like"}
_MAKING |= {"new_empty", "new_full", "new_ones", "new_zeros"}
_REDUCING = {"sum": Real.__add__, "linalg_vector_norm": Real.__add__, "all": both, "any": either}
_READING = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "storage", "untyped_storage"}
"""Methods that hand over a tensor's numbers without an operation that could be recorded."""
_MOST_DISTINCT = 256
"""Different expressions in one tensor. More are a table of values, and no formula."""
_MOST_ROWS = 32
"""Of a constant matrix that is read from tables, row by row."""
_PER_POINT = 2**16
"""A code is the expression's index, plus this times the point counted from 1 if there is one."""


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph, self.resting = Graph(), False
        self.table: list[Any] = []  # each expression, real or complex, at its index
        self.tables: list[Tensor] = []  # each with a number for every one of `length` points
        self.length: int | None = None
        self.indices: dict[Any, int] = {}
        # These three are keyed by block of memory, and forget one when it is freed.
        self.shadows = WeakIdKeyDictionary()  # the type of its numbers, and their codes
        self.made = WeakIdKeyDictionary()  # by the function, which may write to these alone
        self.frozen = WeakIdKeyDictionary()  # but for these, of which `detach` took a copy

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it takes a second's import

    def given(self, example: Tensor, forms: Sequence[str]) -> Tensor:
        """An input, whose numbers C reads as `forms`."""
        with self._at_rest():
            made = example.clone()
            self._write(made, self._coded([Real(self.graph, form) for form in forms]))
        return made

    def array(self, example: Tensor, name: str) -> Tensor:
        return self.given(example, [f"{name}[{i}]" for i in range(example.numel())])

    def points(self, x: Tensor, tables: bool = False) -> Tensor:
        """An input [..., n] with one row of points, which C reads as `x[i]`.

        If C will always be given all n, other arrays of that length may be read from `tables`.
        """
        self.length = x.numel() if tables else None
        with self._at_rest():
            made = x.clone()
            code = self._coded([Real(self.graph, "x[i]", along=True)])
            self._write(made, code + _PER_POINT * torch.arange(1, x.numel() + 1))
        return made

    def reals(self, x: Tensor) -> list[Real]:
        """The expressions of `x`, which depends on no point; two for each complex number."""
        with self._at_rest():
            return [part for i in self._codes(x).flatten().tolist() for part in self._parts(i)]

    def series(self, found: Tensor, n: int) -> list[list[Real]]:
        """For each series of `found` [..., n], its one or two real numbers at `x[i]`."""
        with self._at_rest():
            codes = self._codes(found).reshape(-1, n)
            indices, points = codes % _PER_POINT, codes // _PER_POINT
            if ((points != 0) & (points != torch.arange(1, n + 1))).any():
                raise Untraceable("it mixes the points")
            if (indices != indices[:, :1]).any():
                raise Untraceable("it treats some points differently")
            return [self._parts(index) for index in indices[:, 0].tolist()]

    def follows(self, x: Tensor) -> bool:
        """Whether `x` may depend on an input."""
        return x.untyped_storage() in self.shadows

    @contextmanager
    def _at_rest(self) -> Iterator[None]:
        before, self.resting = self.resting, True
        try:
            with torch._C.DisableTorchFunction():
                yield
        finally:
            self.resting = before

    def _parts(self, index: int) -> list[Real]:
        node = self.table[index]
        return list(node) if isinstance(node, Complex) else [node]

    def _coded(self, nodes: Sequence[Any]) -> Tensor:
        for node in nodes:
            if self.indices.setdefault(node, len(self.table)) == len(self.table):
                self.table.append(node)
        if len(self.table) > _PER_POINT:
            raise Untraceable("it has too many operations")
        return torch.tensor([self.indices[node] for node in nodes], dtype=torch.long)

    def _constant(self, value: Any) -> Any:
        number = self.graph.number
        if isinstance(value, complex):
            return Complex(number(value.real), number(value.imag))
        return number(value)

    def _codes(self, x: Tensor) -> Tensor:
        """Those of `x`, in its shape."""
        if x.is_conj() or x.is_neg():
            raise Untraceable("it takes a conjugate")
        if self.follows(x):
            dtype, codes = self.shadows[x.untyped_storage()]
            if x.dtype != dtype:
                raise Untraceable("it takes a part of a complex number")
            return codes.as_strided(x.shape, x.stride(), x.storage_offset())
        if (
            x.shape[-1:] == (self.length,)
            and x.numel() <= _MOST_ROWS * x.shape[-1]
            and not x.is_complex()
        ):
            return torch.stack([self._table(row) for row in x.reshape(-1, x.shape[-1])]).view(
                x.shape
            )
        # By their bits, so that NaN equals itself and the sign of a zero is kept.
        parts = (x.real, x.imag) if x.is_complex() else (x,)
        places, which = _distinct([part.double().flatten().view(torch.long) for part in parts])
        values = x.flatten()[places].tolist()
        return self._coded([self._constant(value) for value in values])[which].view(x.shape)

    def _table(self, row: Tensor) -> Tensor:
        """The codes [n] of a constant at each point."""
        if (row == row[0]).all():
            return self._coded([self._constant(row[0].item())]).expand(len(row))
        node = Real(self.graph, f"tables[{len(self.tables)} * n + i]", along=True)
        self.tables.append(row.to(torch.float64, copy=True))
        return self._coded([node]) + _PER_POINT * torch.arange(1, len(row) + 1)

    def _write(self, x: Tensor, codes: Tensor) -> None:
        if x.dtype not in (torch.float64, torch.complex128, torch.bool):
            raise Untraceable(f"it uses {x.dtype}")
        self._shadow(x, blank=True)
        self._codes(x).copy_(codes.reshape(x.shape))

    def _shadow(self, x: Tensor, blank: bool = False) -> None:
        """Give the memory of `x` a shadow if it has none: its constants, unless `blank`."""
        if not self.follows(x):
            memory = x.untyped_storage()
            whole = x.as_strided((memory.nbytes() // x.element_size(),), (1,), 0)
            codes = torch.zeros(whole.shape, dtype=torch.long) if blank else self._codes(whole)
            self.shadows[memory] = x.dtype, codes

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.resting:
            return op(*args, **kwargs or {})
        if op is torch.ops.aten.mm.default and self.length and len(args[1]) <= _MOST_ROWS:
            with self:  # a background's coefficients times its basis
                return (args[0][:, :, None] * args[1]).sum(1)
        with self._at_rest():
            return self._apply(op, args, kwargs or {})

    def _apply(self, op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name, tensors = op.overloadpacket.__name__.removesuffix("_"), _tensors([args, kwargs])
        if torch.Tag.nondeterministic_seeded in op.tags:
            raise Untraceable("it draws random numbers")
        if op._schema.is_mutable:
            memory = args[0].untyped_storage()
            if "out" in kwargs or memory not in self.made or memory in self.frozen:
                raise Untraceable("it writes to a tensor that is not its own")
        if name in _MAKING or not any(map(self.follows, tensors)):
            result = op(*args, **kwargs)
            if "empty" in name:
                result.zero_()  # or whatever lay in the memory would count as constants
        elif op.is_view and name != "detach":
            result = op(*args, **kwargs)
        else:
            result = self._follow(op, name, args, kwargs)
        if not op.is_view or name == "lift_fresh":
            self.made.update({x.untyped_storage(): True for x in _tensors(result)})
        return result

    def _follow(self, op: Any, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        """Do an operation on some of the inputs' numbers, and to their codes."""
        if not (name in _MOVING or name in _REDUCING or name in REAL):
            raise Untraceable(f"it uses {name}")
        operands = [x for x in _tensors(args) if not _is_index(x, name)]
        if op._schema.is_mutable:
            self._shadow(args[0])  # its constants must be read before they are written over
        given = _mapped(args, lambda x: x if _is_index(x, name) else self._codes(x).clone())
        if name == "detach":  # a copy, since it has other derivatives
            result = args[0].clone()
            self.frozen.update({x.untyped_storage(): True for x in (result, args[0])})
        else:
            result = op(*args, **kwargs)
        if name in _MOVING:
            adding = name == "index_put" and any(args[3:])
            if adding or len({x.dtype for x in (*operands, result)}) > 1:
                raise Untraceable("it mixes types, or adds by index")
            codes = op(*given, **kwargs)
        elif name in _REDUCING:
            codes = self._reduced(name, result, *given)
        elif _in_single_precision(operands):
            raise Untraceable("it uses single precision")
        else:
            codes = self._each(name, result, given, kwargs)
        self._write(result, codes)
        return result

    def _combined(self, columns: Sequence[Tensor], rule: Callable[..., Any]) -> Tensor:
        """The codes [N] of `rule(place, *expressions)`, for operands whose codes are `columns` [N].

        The rule is applied once for each different row of expressions, with a place that has it.
        """
        points = [column // _PER_POINT for column in columns]
        point = reduce(torch.maximum, points)
        if any(((x != 0) & (x != point)).any() for x in points):
            raise Untraceable("it mixes the points")
        indices = [column % _PER_POINT for column in columns]
        places, which = _distinct(indices)
        rows = torch.stack([places, *(column[places] for column in indices)], 1).tolist()
        nodes = [rule(place, *(self.table[i] for i in row)) for place, *row in rows]
        return self._coded(nodes)[which] + _PER_POINT * point

    def _each(self, name: str, result: Tensor, given: list[Any], kwargs: dict[str, Any]) -> Tensor:
        zero = self.graph.number(0)

        def rule(place: int, *nodes: Any) -> Any:
            taken = iter(nodes)
            parts: list[Any] = [
                next(taken) if isinstance(x, Tensor) else None if x is None else self._constant(x)
                for x in given
            ]
            if result.is_complex() and name not in ("complex", "polar"):
                whole = (x if isinstance(x, Complex) else Complex(x, zero) for x in parts)
                return COMPLEX[name](*whole, **kwargs)
            if all(x is None or x.value is not None for x in parts):
                return self._constant(result.flatten()[place].item())
            if name == "where" and parts[0].value is not None:
                return parts[1 if parts[0].value else 2]
            node = REAL[name](*parts, **kwargs)
            cast = result.dtype == torch.bool and name in ("_to_copy", "add")
            return REAL["ne"](node, 0) if cast else node

        return self._combined([x.expand(result.shape).flatten() for x in _tensors(given)], rule)

    def _reduced(self, name: str, result: Tensor, codes: Tensor, *rest: Any) -> Tensor:
        if (norm := name == "linalg_vector_norm") and rest and rest[0] != 2:
            raise Untraceable("it uses an unusual norm")
        if result.dtype == torch.bool and name == "sum":
            raise Untraceable("it adds up truths")
        axes = next(iter(rest[norm:]), None)
        axes = [axes] if isinstance(axes, int) else axes or list(range(codes.ndim))
        if math.prod(codes.shape[axis] for axis in axes) > _MOST_DISTINCT:
            raise Untraceable("it takes a long sum")

        def rule(_: int, *nodes: Real) -> Real:
            parts = [node * node if norm else node for node in nodes]
            total = reduce(_REDUCING[name], parts, self.graph.number(name == "all"))
            return total.call("sqrt") if norm else total

        terms = codes.movedim(axes, list(range(len(axes)))).reshape(-1, result.numel())
        return self._combined(terms.unbind(), rule)


class _NoReading(TorchFunctionMode):
    """Refuses to let numbers that depend on an input leave torch unseen."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.__name__ in _READING and self.tracer.follows(args[0]):
            raise Untraceable("it takes numbers out of torch")
        return function(*args, **kwargs or {})


def _distinct(columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """One place [U] of each different row of the integer `columns` [N], and which [N] each is."""
    size = len(columns[0])
    which, count = torch.zeros(size, dtype=torch.long), min(size, 1)
    for column in columns:
        if (column != column[:1]).any():  # seldom, and sorting is slow
            own = column.unique(return_inverse=True)[1]
            kinds, which = (which * size + own).unique(return_inverse=True)
            if (count := len(kinds)) > _MOST_DISTINCT:
                raise Untraceable("it holds a long array")
    return which.new_zeros(count).scatter_(0, which, torch.arange(size)), which


def _mapped(tree: Any, change: Callable[[Tensor], Any]) -> Any:
    if isinstance(tree, list | tuple | dict):
        return [_mapped(x, change) for x in (tree.values() if isinstance(tree, dict) else tree)]
    return change(tree) if isinstance(tree, Tensor) else tree


def _tensors(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _mapped(tree, found.append)
    return found


def _is_index(x: Tensor, name: str) -> bool:
    return name in _MOVING and x.dtype == torch.long


def _in_single_precision(operands: Sequence[Tensor]) -> bool:
    """Whether torch rounds them to fewer digits, which the result of a comparison cannot show."""
    floats = [x for x in operands if x.is_floating_point() or x.is_complex()]
    deciding = [x for x in floats if x.ndim] or floats  # a tensor without axes follows the others
    return bool(deciding) and all(x.real.dtype != torch.float64 for x in deciding)


@contextmanager
def tracing() -> Iterator[Tracer]:
    """Any failure in here is `Untraceable`: torch will run the function, or say what is wrong."""
    try:
        # In inference mode, operations would arrive before they are broken down.
        with torch.inference_mode(False), torch.no_grad(), Tracer() as tracer, _NoReading(tracer):
            yield tracer
    except Exception as error:
        raise Untraceable(str(error)) from error
