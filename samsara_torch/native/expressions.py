"""Expressions in real numbers, and the C function that evaluates them. True is 1, and false 0."""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

_MOST = 3000
"""Operations. More would keep the compiler busy for longer than they could save."""
_VECTORISED = {"exp": "fast_exp", "log": "fast_log", "sin": "fast_sin", "cos": "fast_cos"}
_VECTORISED |= {"pow": "fast_pow", "atan2": "fast_atan2", "abs": "fabs", "round": "rint"}
_VECTORISED |= {name: name for name in ("sqrt", "floor", "ceil", "trunc", "copysign")}
_SLOW = "tan tanh sinh cosh asin acos atan asinh acosh atanh erf erfc log1p expm1 lgamma fmod"
FUNCTIONS = _VECTORISED | {name: name for name in _SLOW.split()}
"""By their names in torch."""
CHOICE, DETACHED = "{} != 0 ? {} : {}", "({})"
FLAT = DETACHED, "rint({})", "floor({})", "ceil({})", "trunc({})"
"""Forms whose derivative is zero."""


class Untraceable(Exception):
    pass


@dataclass(eq=False)
class Real:
    """`form` is C, with a {} for each of the `parts`. It is `along` x if it uses `x[i]`."""

    graph: "Graph"
    form: str
    parts: tuple["Real", ...] = ()
    along: bool = False
    value: float | None = None  # of a constant

    def __add__(self, other: Any) -> "Real":
        return self.graph.node("{} + {}", self, other)

    def __sub__(self, other: Any) -> "Real":
        return self.graph.node("{} - {}", self, other)

    def __mul__(self, other: Any) -> "Real":
        if self.value == 1 or other == 1:
            return self if other == 1 else self.graph.number(other)
        return self.graph.node("{} * {}", self, other)

    def __truediv__(self, other: Any) -> "Real":
        return self.graph.node("{} / {}", self, other)

    def __neg__(self) -> "Real":
        return self.graph.node("-{}", self)

    def call(self, name: str, *others: Any) -> "Real":
        holes = ", ".join(["{}"] * (1 + len(others)))
        return self.graph.node(f"{FUNCTIONS[name]}({holes})", self, *others)


@dataclass
class Graph:
    """Constants are read from an array `k`, so that other data need no other compiled code."""

    constants: list[float] = field(default_factory=list)
    known: dict[Any, Real] = field(default_factory=dict)

    def number(self, value: Any) -> Real:
        if isinstance(value, Real):
            return value
        key = struct.pack("d", value := float(value))
        if key not in self.known:
            self.known[key] = Real(self, "", value=value)
        return self.known[key]

    def node(self, form: str, *given: Any) -> Real:
        parts = tuple(map(self.number, given))
        if (key := (form, *parts)) not in self.known:
            if len(self.known) > _MOST:
                raise Untraceable("it has too many operations")
            self.known[key] = Real(self, form, parts, any(part.along for part in parts))
        return self.known[key]

    def function(self, head: str, outputs: Mapping[str, Real], loop: bool = False) -> str:
        """C with the signature `head` that assigns `outputs`; in a `loop`, at each `x[i]` of `n`.

        The loop takes a `CHUNK` of points through each operation in turn. One point's operations
        must wait for each other, and this way a processor has other points to work on meanwhile.
        """
        names: dict[Real, str] = {}
        before, inside = list[str](), list[str]()
        for node in ordered(list(outputs.values())):
            form = node.form.format(*(names[part] for part in node.parts))
            if node.value is not None:
                form = self._constant(node.value)
            name = f"v{len(names)}"
            names[node] = f"{name}[l]" if node.along else name
            if not node.along:
                before.append(f"const double {name} = {form};")
            elif node.parts:
                inside.append(f"double {name}[CHUNK]; VECTOR EACH(l, CHUNK) {name}[l] = {form};")
            else:
                inside.append(f"double {name}[CHUNK]; IN_CHUNK({name}[l] = {form};) FILL({name})")
        last = " ".join(f"{target} = {names[node]};" for target, node in outputs.items())
        inside = ["EACH_CHUNK {", *inside, f"IN_CHUNK({last})", "}"] if loop else [last]
        return "\n".join([f"static void {head} {{", *before, *inside, "}", ""])

    def _constant(self, value: float) -> str:
        if not math.isfinite(value):
            return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        if value in (0, 1):
            return repr(value)
        self.constants.append(value)
        return f"k[{len(self.constants) - 1}]"


def ordered(outputs: Sequence[Real]) -> list[Real]:
    """All that `outputs` need, each after its parts."""
    done: dict[Real, None] = {}
    waiting = list(reversed(outputs))
    while waiting:
        missing = [part for part in waiting[-1].parts if part not in done]
        if missing:
            waiting += reversed(missing)
        else:
            done[waiting.pop()] = None
    return list(done)


def is_slow(node: Real) -> bool:
    """Whether it stops a loop from being vectorised."""
    return node.form.split("(")[0] in _SLOW.split()


def _slopes(node: Real) -> Sequence[Any]:
    """Its derivative by each of its parts."""
    form, (a, *others), one = node.form, node.parts, node.graph.number(1)
    b = others[0] if others else one
    if form in FLAT or form.endswith("? 1.0 : 0.0"):
        return [0] * len(node.parts)
    rules: dict[str, Callable[[], Sequence[Any]]] = {
        "{} + {}": lambda: (1, 1),
        "{} - {}": lambda: (1, -1),
        "-{}": lambda: (-1,),
        "{} * {}": lambda: (b, a),
        "{} / {}": lambda: (one / b, -(node / b)),
        "fast_exp({})": lambda: (node,),
        "fast_log({})": lambda: (one / a,),
        "fast_pow({}, {})": lambda: (b * a.call("pow", b - 1), node * a.call("log")),
        "fast_sin({})": lambda: (a.call("cos"),),
        "fast_cos({})": lambda: (-a.call("sin"),),
        "fast_atan2({}, {})": lambda: (b / (a * a + b * b), -a / (a * a + b * b)),
        "sqrt({})": lambda: (node.graph.number(0.5) / node,),
        "fabs({})": lambda: (one.call("copysign", a),),
        "copysign({}, {})": lambda: (one.call("copysign", a * b), 0),
    }
    if form not in rules:
        raise Untraceable(f"{form} has no derivative here")
    return rules[form]()


def derivatives(outputs: Sequence[Real], by: Real) -> list[Real]:
    found: dict[Real, Real] = {by: by.graph.number(1)}  # but for those that are zero
    zero = by.graph.number(0)
    for node in ordered(outputs):
        if not any(part in found for part in node.parts):
            continue
        if node.form == CHOICE:
            branches = (found.get(part, zero) for part in node.parts[1:])
            found[node] = node.graph.node(CHOICE, node.parts[0], *branches)
            continue
        pairs = zip(node.parts, _slopes(node), strict=True)
        if terms := [found[part] * slope for part, slope in pairs if part in found and slope != 0]:
            found[node] = sum(terms[1:], terms[0])
    return [found.get(node, zero) for node in outputs]
