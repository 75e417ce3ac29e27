"""What torch's elementwise operations do to expressions, by the names that its dispatcher uses."""

import math
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from samsara_torch.native.expressions import CHOICE, DETACHED, FUNCTIONS, Real

_HIGHEST_POWER = 8
"""Up to this, a whole exponent makes a product, which is faster than a logarithm."""


class Complex(NamedTuple):
    real: Real
    imag: Real


def _formula(form: str) -> Callable[..., Real]:
    return lambda x, *others: x.graph.node(form, x, *others)


def _function(name: str) -> Callable[..., Real]:
    return lambda x, *others: x.call(name, *others)


def _extreme(sign: str) -> Callable[..., Real]:
    """It keeps a NaN, as torch's do."""
    wins = _formula(f"({{0}} {sign} {{1}}) | ({{0}} != {{0}}) ? 1.0 : 0.0")
    return lambda a, b: _where(wins(a, b), a, b)


_where, _maximum, _minimum = _formula(CHOICE), _extreme(">"), _extreme("<")
both = _formula("({} != 0) & ({} != 0) ? 1.0 : 0.0")
either = _formula("({} != 0) | ({} != 0) ? 1.0 : 0.0")
_isnan = _formula("{0} != {0} ? 1.0 : 0.0")


def _reciprocal(x: Real) -> Real:
    return x.graph.number(1) / x


def _power(x: Real, exponent: Real) -> Real:
    power = exponent.value
    if power is None or not (power % 1 == 0 or abs(power) == 0.5) or abs(power) > _HIGHEST_POWER:
        return x.call("pow", exponent)
    factors = [x] * int(abs(power)) + [x.call("sqrt")] * bool(power % 1)
    found = reduce(Real.__mul__, factors) if factors else x.graph.number(1)
    return found if power >= 0 else _reciprocal(found)


def _clamp(x: Real, low: Real | None = None, high: Real | None = None) -> Real:
    x = x if low is None else _maximum(x, low)
    return x if high is None else _minimum(x, high)


def _lerp(a: Real, b: Real, share: Real) -> Real:
    """From the nearer end, as torch's is, so that it gives each end exactly."""
    near = a.graph.node("fabs({}) < 0.5 ? 1.0 : 0.0", share)
    return _where(near, a, b) + (b - a) * _where(near, share, share - 1)


def _remainder(x: Real, y: Real) -> Real:
    rest = x.call("fmod", y)
    return x.graph.node("{0} != 0 && ({0} < 0) != ({1} < 0) ? {0} + {1} : {0}", rest, y)


def _nan_to_num(x: Real, nan: Any = None, high: Any = None, low: Any = None) -> Real:
    most = sys.float_info.max
    given = (b if a is None else a for a, b in zip((nan, high, low), (0, most, -most), strict=True))
    form = "{0} != {0} ? {1} : {0} == INFINITY ? {2} : {0} == -INFINITY ? {3} : {0}"
    return x.graph.node(form, x, *given)


def _polar(size: Real, angle: Real) -> Complex:
    return Complex(size * angle.call("cos"), size * angle.call("sin"))


def _product(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _inverse(a: Complex) -> Complex:
    power = a.real * a.real + a.imag * a.imag
    return Complex(a.real / power, -a.imag / power)


_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
REAL: dict[str, Callable[..., Any]] = {
    **{name: _function(name) for name in FUNCTIONS},
    **{name: _formula(f"{{}} {sign} {{}} ? 1.0 : 0.0") for name, sign in _COMPARISONS.items()},
    **dict.fromkeys(("bitwise_and", "logical_and"), both),
    **dict.fromkeys(("bitwise_or", "logical_or"), either),
    **dict.fromkeys(("bitwise_not", "logical_not"), _formula("{} == 0 ? 1.0 : 0.0")),
    **dict.fromkeys(("maximum", "clamp_min"), _maximum),
    **dict.fromkeys(("minimum", "clamp_max"), _minimum),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": Real.__mul__,
    "div": Real.__truediv__,
    "neg": Real.__neg__,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "lerp": _lerp,
    "reciprocal": _reciprocal,
    "rsqrt": lambda x: _reciprocal(x.call("sqrt")),
    "detach": _formula(DETACHED),
    "exp2": lambda x: (x * math.log(2)).call("exp"),
    "log2": lambda x: x.call("log") / math.log(2),
    "log10": lambda x: x.call("log") / math.log(10),
    "sigmoid": lambda x: _reciprocal((-x).call("exp") + 1),
    "sinc": lambda x: _where(x, (x * math.pi).call("sin") / (x * math.pi), 1),
    "sign": _formula("{0} < 0 ? -1.0 : {0} > 0 ? 1.0 : 0.0"),
    "isnan": _isnan,
    "xlogy": lambda x, y: _where(either(x, _isnan(y)), x * y.call("log"), 0),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "relu": lambda x: _maximum(x, 0),
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "where": _where,
    "pow": _power,
    "clamp": _clamp,
    "remainder": _remainder,
    "nan_to_num": _nan_to_num,
    "complex": Complex,
    "polar": _polar,
    "_to_copy": lambda x, **_: x,
}
COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: Complex(a.real + b.real, a.imag + b.imag),
    "sub": lambda a, b: Complex(a.real - b.real, a.imag - b.imag),
    "rsub": lambda a, b: Complex(b.real - a.real, b.imag - a.imag),
    "neg": lambda a: Complex(-a.real, -a.imag),
    "mul": _product,
    "div": lambda a, b: _product(a, _inverse(b)),
    "reciprocal": _inverse,
    "exp": lambda a: _polar(a.real.call("exp"), a.imag),
    "_to_copy": lambda a, **_: a,
}
