"""A traced function gives what torch gives, or it is left to torch."""

import math

import numpy as np
import pytest
import torch

import samsara_torch as st
from samsara_torch.models import crowded, sine_lorentzian
from samsara_torch.native.pointwise import alike, pointwise

X = torch.linspace(0.3, 9, 37, dtype=torch.float64)
TABLE = torch.linspace(1, 2, 37, dtype=torch.float64)
STEP = (torch.arange(100) < 30).double()
COUNTER, ZERO = torch.zeros((), dtype=torch.float64), torch.zeros(1, dtype=torch.long)


def edited(y, where, value):
    y[..., where] = value
    return y


def drawn(*names, seed=0):
    random = torch.Generator().manual_seed(seed)
    return {n: 0.1 + 0.8 * torch.rand(3, 4, 1, generator=random, dtype=X.dtype) for n in names}


def in_place(x, a, b):
    found = torch.zeros((*a.shape[:2], 2, x.shape[-1]), dtype=x.dtype)
    found[:, :, 0] = (a * x).sin_()
    found[:, :, 1].add_(x, alpha=2).mul_(b)
    return found.sum(2)


def orbit(x, a, b):
    return st.parts.keplerian(4.0).function(x, 3 * a, 1 + b, a * b, 5 * b, 6 * a)


SMOOTH = {
    "gaussian": lambda x, a, b: a * torch.exp(-0.5 * ((x - 5 * b) / 0.7) ** 2),
    "chirp": lambda x, a, b: sine_lorentzian.chirping_sine(300 * x, a, b, -a, 1e3 * b),
    "lorentzian": lambda x, a, b: sine_lorentzian.lorentzian(x, a, b, 5 * a),
    "complex line": lambda x, a, b: crowded.line(x, a, 5 * b, 1 + a, 6 * b),
    "complex arithmetic": lambda x, a, b: torch.exp(1j * a * x) / (b + 1j * x) - (2 - 1j) * a,
    "polar": lambda x, a, b: torch.polar(a + 0 * x, b * x),
    "powers": lambda x, a, b: x**a + (x - 5 * b) ** 3 - x**-1.5 + 10**b / x**2 + x**0.3,
    "logs": lambda x, a, b: (a * x).log10() + (b + x).log2().exp2() + (a + x).rsqrt(),
    "branches": lambda x, a, b: torch.where((x > 5 * a) & ~(x > 8), (b * x).cos(), -x.abs() * a),
    "limits": lambda x, a, b: (a * x).clamp(1, 3).maximum(b * x).relu() + (x - 5 * b).abs(),
    "a step": lambda x, a, b: a * (x > 5 * b).to(x.dtype) + torch.sigmoid(b * x - 2),
    "sinc": lambda x, a, b: a * torch.sinc(b * x).lerp(x, a),
    "in place": in_place,
    "orbit": orbit,
}


def compiled(function, by=()):
    return pointwise(lambda x, given: function(x, **given), X, drawn("a", "b"), by)


@pytest.mark.parametrize("name", SMOOTH)
def test_values_and_derivatives_are_those_of_torch(name):
    function, given = SMOOTH[name], drawn("a", "b", seed=1)
    torch.testing.assert_close(
        compiled(function)(X, given), function(X, **given), rtol=1e-10, atol=1e-10
    )
    found = compiled(function, ["b", "unknown", "a"])(X, given).unflatten(1, (4, 3))
    assert not found[:, :, 1].any()
    for row, name in ((0, "b"), (2, "a")):
        above, below = (function(X, **given | {name: given[name] + h}) for h in (1e-9, -1e-9))
        scale = float(found[:, :, row].abs().max())
        torch.testing.assert_close(
            found[:, :, row], (above - below) / 2e-9, rtol=0, atol=1e-4 * scale
        )


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b: a * (b * (x - x.mean())).sin(),
        lambda x, a, b: a * (b * (x - x[0])).sin(),
        lambda x, a, b: a * (b * x.flip(0)).sin(),
        lambda x, a, b: a * (b * x).sin().cumsum(-1),
        lambda x, a, b: a * (b * x).sin() * TABLE,
        lambda x, a, b: a * (b * x).sin() * float(a.max()),
        lambda x, a, b: a * (b * x).sin() * a.flatten().tolist()[0],
        lambda x, a, b: a * (b * x).sin() * torch.from_numpy(np.cos(a.numpy())),
        lambda x, a, b: a * (b * x).sin() if (a > 0).all() else b * x,
        lambda x, a, b: a * (b * x).float().sin(),
        lambda x, a, b: a * torch.exp(1j * b * x).real,
        lambda x, a, b: a * (b * x).sin() + torch.randn_like(b * x),
        lambda x, a, b: a * (b * x).erf(),
        lambda x, a, b: a * x.sin() * x,
        lambda x, a, b: 1 / 0,
        lambda x, a, b: a * (b * x).sin() * edited(torch.ones_like(x), slice(30, None), 0.5),
        lambda x, a, b: edited(a * (b * x).sin(), slice(-3, None), 0),
        lambda x, a, b: edited(a * (b * x).sin(), 20, 0),
        lambda x, a, b: a * (b * x).sin() * (torch.arange(len(x)) < 30),
        lambda x, a, b: a * (b * x).sin() * STEP[: len(x)],
        lambda x, a, b: a * (b * x).sin() * (x.flip(0) if len(x) > 10 else x),
        lambda x, a, b: a * (b * x).sin() * torch.from_numpy(np.asarray(x) < 100),
        lambda x, a, b: a * (b * x).sin() * torch.rand(()),
        lambda x, a, b: a * (b * x.mul_(1)).sin(),
        lambda x, a, b: a * (b * x).sin() * COUNTER.add_(1),
        lambda x, a, b: (y := a * (b * x).sin(), y.detach().mul_(2))[0],
        lambda x, a, b: a * (b * x).sin() * (b[0, 0, 0] > torch.full((1,), 0.5)),
        lambda x, a, b: (a * (b * x).sin()).index_put_((ZERO,), a * x, accumulate=True),
    ],
)
def test_what_cannot_be_traced_faithfully_or_would_not_gain_is_refused(function):
    assert compiled(function) is None and COUNTER == 0


def test_the_length_of_x_is_the_true_one():
    def function(x, a, b):
        return a * (b * x).sin() * (len(x) if len(x) > 10 else 1)

    given = drawn("a", "b")
    torch.testing.assert_close(compiled(function)(X, given), function(X, **given))


def test_powers_are_those_of_torch_whatever_the_signs():
    values = [math.nan, math.inf, -math.inf, 0.0, -0.0, 1, -1, 2, -3, 0.5, -0.5, 1.5, -7.25, 59]
    x = torch.tensor(values, dtype=X.dtype)
    given = {"a": x.view(1, -1, 1), "b": torch.ones(1, len(x), 1, dtype=X.dtype)}
    for function in (
        lambda x, a, b: a ** (x * b) * b,
        lambda x, a, b: (x * b) ** a * b,
        lambda x, a, b: (x * b * a) ** 1.5,
        lambda x, a, b: (x * b * a) ** -11,
    ):
        found, expected = compiled(function)(x, given), function(x, **given)
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=0, equal_nan=True)


def test_other_constants_need_no_other_code():
    first, second = (compiled(lambda x, a, b, c=c: a * (c * b * x).sin()) for c in (2.5, 3.5))
    given = drawn("a", "b")
    assert first.routine is second.routine and not alike(first(X, given), second(X, given))


@pytest.mark.parametrize(
    "name, x, ulps",
    [
        ("exp", torch.linspace(-707, 708, 20001, dtype=X.dtype), 4),
        ("log", torch.logspace(-307, 308, 20001, dtype=X.dtype), 4),
        ("log", torch.linspace(0.5, 2, 20001, dtype=X.dtype), 4),
        ("sin", torch.linspace(-3e4, 3e4, 200001, dtype=X.dtype), 4),
        ("cos", torch.linspace(-3e4, 3e4, 200001, dtype=X.dtype), 4),
    ],
)
def test_the_vectorised_functions_are_accurate_and_keep_nan_and_infinity(name, x, ulps):
    def function(x, a, b):
        return getattr(x * a, name)() * b

    ones = dict.fromkeys("ab", torch.ones(1, 1, 1, dtype=X.dtype))
    fused, expected = compiled(function), getattr(x, name)()
    scale = 1 if name in ("sin", "cos") else expected.abs()
    assert ((fused(x, ones)[0, 0] - expected).abs() <= ulps * 2**-52 * scale).all()
    odd = torch.tensor([math.nan, math.inf, -math.inf, 0, -1, 800, -800], dtype=X.dtype)
    torch.testing.assert_close(fused(odd, ones)[0, 0], getattr(odd, name)(), equal_nan=True)


@pytest.mark.parametrize("points", [2, 31, 32, 33, 64, 95])
def test_a_loop_reaches_each_point_whatever_is_left_over_of_a_chunk(points):
    def function(x, given):
        return (given["a"] * x).sin().exp() + x

    x, given = torch.arange(points).double(), {"a": torch.tensor([[[0.3], [0.7]]]).double()}
    torch.testing.assert_close(pointwise(function, x, given)(x, given), function(x, given))
