"""Whatever program the tracer accepts, its C gives what torch gives.

Programs are random lines of Python over a few tensors, with views, indexing and edits in place.
"""

import random

import pytest
import torch

from samsara_torch.native import routines
from samsara_torch.native.expressions import Untraceable
from samsara_torch.native.pointwise import at_a_point
from samsara_torch.native.rules import REAL
from samsara_torch.native.tracing import Tracer, tracing

POINTS, INDIVIDUALS, PROGRAMS = 23, 6, 200
FUNCTIONS = """exp exp2 expm1 log log2 log10 log1p sqrt rsqrt reciprocal sin cos tan sinh cosh tanh
asin acos atan asinh acosh atanh erf erfc lgamma sinc sigmoid relu abs neg sign round floor ceil
trunc deg2rad rad2deg square nan_to_num"""
PAIRS = "add sub mul div pow maximum minimum atan2 copysign xlogy fmod remainder"
FORMULAS = [
    *(f"{{u}}.{name}()" for name in FUNCTIONS.split()),
    *(f"{{u}}.{name}({{v}})" for name in PAIRS.split()),
    *(f"({{u}} {sign} {{v}}).double() + {{w}}" for sign in ("<", "<=", ">", ">=", "==", "!=")),
    "{c} - {u}",
    "{c} / {u}",
    "{u} ** {c}",
    "({c}) ** {u}",
    "{u} ** x.round()",
    "torch.sub({u}, {v}, alpha={c})",
    "{u}.addcmul({v}, {w}, value={c})",
    "{u}.addcdiv({v}, {w})",
    "{u}.lerp({v}, {w})",
    "{u}.clamp(max={c}) + {v}.clamp_min({c}) + {w}.clamp_max({c})",
    "{u}.where(({v} > {c}) & ~({w} < 0) | {u}.isnan(), {w})",
    "{u}.masked_fill(({v} > 0).logical_or({w} > 0).logical_not().logical_and(x > 0), {c})",
    "{u} * (({v} > 0) + ({w} > 0))",
    "{u}.detach() * {v}",
    "{u} * x.shape[-1]",
    "torch.stack([{u}, {v}, {w}], 2).roll({i}, 2)[:, :, 1]",
    "torch.stack([{u}, {v}, {w}], -1)[..., [2, 0]].sum(-1)",
    "torch.stack([{u}, {v}]).flip(0).norm(dim=0)",
    "{u} * (torch.stack([{v}, {w}]) > 0).any(0) + (torch.stack([{v}, {w}]) > 0).all(0)",
    "torch.cat([{u}[..., :{i}], {u}[..., {i}:]], -1)",
    "{u}.flip(-1).flip(-1)",
    "{u}.mT.contiguous().mT",
    "{u}[...]",
    "{u}.view({u}.shape)",
    "torch.full_like({u}, {c})",
]
EDITS = [
    "{u}.mul_({v})",
    "{u}.add_({c})",
    "{u}.sin_()",
    "{u}.copy_({v})",
    "{u}[..., :] = {v}",
    "{u}[..., :{i}] *= {c}; {u}[..., {i}:] *= {c}",
    "{u}.mT.sub_({v}.mT * 1)",
    "{u}.masked_fill_({v} > 0, {c})",
]
UNEVEN = [
    "{u}[..., {i}:] = {c}",
    "{u}[..., {i}] += 1",
    "{u}[..., -{i}:] = {v}[..., :{i}] * 1",
    "{u}[..., 1::{i}] *= {c}",
    "{u}[..., [{i}, 2]] = 0",
    "{u}[{v} > 0] = {c}",
    "{u} = {v}.roll({i}, -1)",
    "{u} = {v} - {w}[..., {i}, None]",
    "{u} = {v} + {w}.sum(-1, keepdim=True)",
    "{u} = {v} * (torch.arange(x.shape[-1]) > {i})",
    "{u} = torch.cat([{v}[..., :{i}], {w}[..., {i}:]], -1)",
    "{u} = {v}.cumsum(-1)",
    "{u}.detach().add_({c})",
    "{u}.data.mul_({c})",
    "torch.mul({v}, {c}, out={u})",
]
"""Lines that are seldom the same formula at every point, or that write by a back door."""


def program(seed):
    draw = random.Random(seed)
    lines = ["p = a * x", "q = x - b", "r = torch.ones_like(p)"]
    for _ in range(draw.randint(1, 5)):
        forms = draw.choices([FORMULAS, EDITS, UNEVEN], [6, 2, 1])[0]
        u, v, w = draw.sample("pqr", 3)
        c = draw.choice([0, 1, 2, 3, -1, -2, 0.5, -0.5, 1.5, 0.3, 11])
        line = draw.choice(forms).format(u=u, v=v, w=w, c=c, i=draw.randint(3, POINTS + 3))
        lines.append(f"{draw.choice('pqr')} = {line}" if forms is FORMULAS else line)
    return "\n".join(lines)


def run(text, x, a, b):
    names = {"torch": torch, "x": x, "a": a, "b": b}
    exec(text, names)
    return torch.stack([names[name] for name in "pqr"], 2)


def inputs(seed):
    generator = torch.Generator().manual_seed(seed)
    sizes = POINTS, (1, INDIVIDUALS, 1), (1, INDIVIDUALS, 1)
    return [2 * torch.randn(size, generator=generator, dtype=torch.float64) for size in sizes]


def traced(text, name):
    """The program as a C function with its constants, or None if it is refused."""
    x, a, b = inputs(0)
    try:
        with tracing() as tracer:
            a, b = tracer.given(a[:, :1], ["a"]), tracer.given(b[:, :1], ["b"])
            series = at_a_point(tracer, lambda points: run(text, points, a, b), x)
    except Untraceable:
        return None
    head = f"{name}(const double *k, double a, double b, const double *x, int64_t n, double *out)"
    outputs = {f"out[{j} * n + i]": node for j, (node,) in enumerate(series)}
    return tracer.graph.function(head, outputs, loop=True), tracer.graph.constants


def wrong_programs(seeds):
    """How many of the programs were accepted, and those of them whose C differs from torch."""
    found = {seed: traced(program(seed), f"f{seed}") for seed in seeds}
    found = {seed: trace for seed, trace in found.items() if trace}
    calls = "".join(
        f"if (g->which == {seed}) f{seed}(g->k, g->a[r], g->b[r], g->x, g->n, out);\n"
        for seed in found
    )
    # One build for all, since the compiler takes longer to start than to compile one.
    built = routines.routine(
        "".join(source for source, _ in found.values())
        + "typedef struct { int64_t rows, which, n; const double *k, *a, *b, *x; double *out; } "
        + "Given;\n"
        + "static int64_t room(const Given *g) { return 0; }\n"
        + "static void work(const Given *g, int64_t r, double *scratch) {\n"
        + f"double *out = g->out + r * 3 * g->n; {calls} }}\n"
    )
    wrong = []
    for seed, (_, constants) in found.items():
        (x, a, b), text = inputs(seed + 1), program(seed)
        expected = run(text, x, a, b)
        out, k = torch.zeros_like(expected), torch.tensor(constants, dtype=torch.float64)
        built(rows=INDIVIDUALS, which=seed, n=POINTS, k=k, a=a, b=b, x=x, out=out)
        # Where a few last digits of the inputs change the result, so may the order of rounding.
        nudged = [run(text, x * (1 + e), a * (1 - 3 * e), b * (1 + e)) for e in (1e-13, -1e-13)]
        steady = same(nudged[0], expected) & same(nudged[1], expected)
        if (steady & ~same(out, expected)).any():
            wrong.append(text)
    return len(found), wrong


def same(found, expected):
    return torch.isclose(found, expected, rtol=1e-9, atol=1e-11, equal_nan=True)


def test_every_accepted_program_is_right():
    accepted, wrong = wrong_programs(range(PROGRAMS))
    assert not wrong and PROGRAMS / 2 < accepted < PROGRAMS


def test_the_programs_use_every_real_rule(monkeypatch):
    used, each = set(), Tracer._each
    monkeypatch.setattr(Tracer, "_each", lambda *x: (used.add(x[1]), each(*x))[1])
    for form in FORMULAS:
        line = form.format(u="p", v="q", w="r", c=3, i=5)
        assert traced(f"p, q, r = a * x, x - b, x + a\np = {line}", "f"), form
    assert set(REAL) - used == {"complex", "polar"}


@pytest.mark.parametrize("fault", ["a rule", "one point for all"])
def test_a_wrong_tracer_is_caught(fault, monkeypatch):
    if fault == "a rule":
        monkeypatch.setitem(REAL, "pow", lambda x, y: (x.call("log") * y).call("exp"))
    else:
        series = Tracer.series
        monkeypatch.setattr(Tracer, "series", lambda self, y, n: series(self, y[..., :1], 1))
    assert wrong_programs(range(60))[1]
