"""Move the tensors that users' functions and objects hold, without touching the originals.

Only what leads to a tensor on another device is copied. The rest, such as a counter in a closure,
stays shared with the original. Dtypes are kept, so a function computes what it does on the CPU.
"""

import dis
import inspect
import sys
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import (
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    SimpleNamespace,
    new_class,
)
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Transform

T = TypeVar("T")

_LIBRARIES = {
    "torch",
    "numpy",
    "scipy",
    "pandas",
    "astropy",
    "samsara_torch",
    *sys.stdlib_module_names,
}
"""Their globals and classes hold none of a user's tensors, and lead to most of the interpreter."""
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_DICTS = (dict, OrderedDict, defaultdict)
_WRAPPERS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset", "fdel"),
}
"""Immutable types, and the attributes from which each is built."""


class Placeable:
    """Marks a class whose attributes `place` follows."""


def moved(item: T, device: torch.device) -> T:
    """`item`, with every tensor that can be reached from it on `device`."""
    return _Mover(item, device).twin(item)


def _global_names(code: CodeType) -> Iterator[str]:
    """The globals that `code` reads, in the functions and comprehensions inside it too."""
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def is_library(module: object) -> bool:
    """Whether the module of this name is other than a user's own code."""
    return str(module).partition(".")[0] in _LIBRARIES


class _Mover:
    def __init__(self, root: Any, device: torch.device) -> None:
        self.device = device
        self.twins: dict[int, Any] = {}
        self.namespaces: dict[int, dict[str, Any]] = {}
        # Each node is kept beside its parts, or its id could pass to another.
        self.found: dict[int, tuple[Any, dict[Any, Any]]] = {}
        holders: dict[int, list[int]] = defaultdict(list)
        waiting, strays = [root], []
        while waiting:
            node = waiting.pop()
            if id(node) not in self.found:
                parts = {k: part for k, part in _parts(node).items() if type(part) not in _PLAIN}
                self.found[id(node)] = node, parts
                waiting.extend(parts.values())
                for part in parts.values():
                    holders[id(part)].append(id(node))
                if isinstance(node, Tensor) and node.device != device:
                    strays.append(id(node))
        self.affected: set[int] = set()
        while strays:
            if (key := strays.pop()) not in self.affected:
                self.affected.add(key)
                strays.extend(holders[key])

    def twin(self, node: Any) -> Any:
        if id(node) not in self.affected:
            return node
        if id(node) not in self.twins:
            self.twins[id(node)] = self._copy(node)
        return self.twins[id(node)]

    def _changes(self, node: Any) -> dict[Any, Any]:
        parts = self.found[id(node)][1]
        return {key: self.twin(part) for key, part in parts.items() if id(part) in self.affected}

    def _copy(self, node: Any) -> Any:
        """A mutable twin is noted before it is filled, since its parts may lead back to it."""
        kind = type(node)
        twin: Any
        if isinstance(node, Tensor):
            twin = node.detach().to(self.device)
            return torch.nn.Parameter(twin, False) if kind is torch.nn.Parameter else twin
        if kind in _WRAPPERS:
            return kind(*(self.twin(getattr(node, name)) for name in _WRAPPERS[kind]))
        if isinstance(node, tuple):
            return tuple.__new__(kind, map(self.twin, node))
        if kind is FunctionType:
            return self._function(node)
        if kind is partial:
            twin = partial(self.twin(node.func), *self.twin(node.args), **self.twin(node.keywords))
            vars(twin).update(vars(node))
        elif kind is CellType:
            twin = self.twins[id(node)] = CellType()
            twin.cell_contents = self.twin(node.cell_contents)
        elif kind is list or kind in _DICTS:
            twin = self.twins[id(node)] = node.copy()
            for key, part in self._changes(node).items():
                twin[key] = part
        else:
            twin = self._instance(node)
        return twin

    def _function(self, node: FunctionType) -> FunctionType:
        names = [
            key[1]
            for key, part in self.found[id(node)][1].items()
            if key[0] == "global" and id(part) in self.affected
        ]
        namespace = node.__globals__
        if names:
            # Given a module's name, torch.compile would read the module's own globals instead.
            nameless = {key: value for key, value in namespace.items() if key != "__name__"}
            namespace = self.namespaces.setdefault(id(namespace), nameless)
        cells = tuple(map(self.twin, node.__closure__ or ()))
        twin = FunctionType(node.__code__, namespace, node.__name__, None, cells)
        twin = self.twins.setdefault(id(node), twin)
        twin.__qualname__, twin.__module__ = node.__qualname__, node.__module__
        twin.__defaults__ = self.twin(node.__defaults__)
        twin.__kwdefaults__ = self.twin(node.__kwdefaults__)
        vars(twin).update(self.twin(vars(node)))
        namespace.update({name: self.twin(node.__globals__[name]) for name in names})
        return twin

    def _instance(self, node: Any) -> Any:
        kind, parts = type(node), self.found[id(node)][1]
        # Methods and class attributes that lead to a tensor are overridden in a subclass.
        if any(key[0] == "class" and id(part) in self.affected for key, part in parts.items()):
            body = {"__module__": kind.__module__, "__slots__": ()}
            kind = new_class(kind.__name__, (kind,), exec_body=lambda space: space.update(body))
        twin = self.twins[id(node)] = _blank(kind)
        for (where, name), part in _state(node).items():
            if where == "slot":
                object.__setattr__(twin, name, self.twin(part))
            else:
                vars(twin)[name] = self.twin(part)
        for (where, name), part in self._changes(node).items():
            if where == "class":
                setattr(kind, name, part)
        if isinstance(twin, Transform) and isinstance(twin._inv, weakref.ref):
            twin._inv = None  # it is the original's inverse
        return twin


def _parts(node: Any) -> dict[Any, Any]:
    """What `node` holds, if a copy of it could hold something else."""
    kind = type(node)
    if kind in _DICTS:
        return node
    if kind is list or issubclass(kind, tuple) and (kind is tuple or hasattr(kind, "_fields")):
        return dict(enumerate(node))
    if kind in _WRAPPERS:
        return {name: getattr(node, name) for name in _WRAPPERS[kind]}
    if kind is partial:
        return {"func": node.func, "args": node.args, "keywords": node.keywords}
    if kind is CellType:
        with suppress(ValueError):  # a variable that has no value yet
            return {"contents": node.cell_contents}
        return {}
    if kind is FunctionType:
        own = (node.__defaults__, node.__kwdefaults__, vars(node), *(node.__closure__ or ()))
        space = node.__globals__
        names = () if is_library(space.get("__name__")) else _global_names(node.__code__)
        return {("own", i): part for i, part in enumerate(own)} | {
            ("global", name): space[name] for name in names if name in space
        }
    if not _copyable(kind):
        return {}
    state = _state(node)
    if issubclass(kind, Placeable) and not getattr(node, "traceable", True):
        # The functions of a likelihood or move that leaves torch need their tensors on the host.
        ours = (Placeable, torch.nn.Module)
        return {key: x for key, x in state.items() if isinstance(x, ours) or not callable(x)}
    return state | {
        ("class", name): inspect.getattr_static(kind, name)
        for base in kind.__mro__
        if not _from_library(base)
        for name in vars(base)
        if name == "__call__" or not name.startswith("__")
    }


def _from_library(kind: type) -> bool:
    if kind.__module__ == "builtins":  # as is said of a class that `exec` made, too
        return getattr(sys.modules["builtins"], kind.__name__, None) is kind
    return is_library(kind.__module__)


def _copyable(kind: type) -> bool:
    """Whether an instance is no more than its attributes, unlike a file, an array or a logger."""
    standard = _from_library(kind) and kind.__module__.partition(".")[0] in sys.stdlib_module_names
    if issubclass(kind, Tensor) or hasattr(kind, "__del__") or standard:
        return kind is SimpleNamespace
    try:
        _blank(kind)
    except TypeError:
        return False
    return True


def _blank(kind: type) -> Any:
    return SimpleNamespace() if kind is SimpleNamespace else object.__new__(kind)


def _state(node: Any) -> dict[tuple[str, str], Any]:
    state = {}
    with suppress(AttributeError):
        attributes = object.__getattribute__(node, "__dict__")
        state = {("attribute", name): part for name, part in attributes.items()}
    for base in type(node).__mro__:
        for name, member in vars(base).items() if "__slots__" in vars(base) else ():
            if isinstance(member, MemberDescriptorType):
                with suppress(AttributeError):
                    state["slot", name] = member.__get__(node)
    return state
