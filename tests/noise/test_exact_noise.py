"""The noise's walk, and the moves of signals and partitions under such noise, in the harness."""

from functools import cache

import numpy as np
import pytest
from harness import IN_C, assert_exact, assert_rejected, miswrite

import samsara_torch as st
from samsara_torch.families.signals.moves import walk as block_walk
from samsara_torch.noise import walk

P, pytestmark = st.parts, pytest.mark.long
RANDOM = np.random.default_rng(5)
X = RANDOM.permutation(np.r_[0, 0.3, 0.3, np.linspace(1, 6, 6) ** 1.2])
Y = RANDOM.normal(size=9) + 1.5 * (X > 3) + 2.5 * (np.arange(9) == 4)
LINES = st.Species("line", {"height": (0.5, 2.5), "center": (0, 9)}, st.PoissonCount(1, maximum=4))
SHORT = {
    "rates": "constant",
    "generations": 200,
    "warmup_min": 100,
    "warmup_max": 100,
    "chains": 128,
}
LONGER = SHORT | {"generations": 300}
"""Beside the compiled walk plain births are rare, and the harness wants a hundred of each move."""


def line(x, height, center):
    return height * (-0.5 * (x - center) ** 2).exp()


@cache
def shifting():
    """All that the walk moves, with amplitudes in logarithmic and in plain coordinates."""
    varying = P.unknown_level((0.5, 2)) + P.red_noise(st.LogUniform(0.3, 2), 2)
    few = st.PoissonCount(1.5, maximum=4)
    noise = P.changes(varying, (0.2, 8), st.LogUniform(0.5, 3), 0.3, 0.2, 2, few) + P.outliers(
        (1, 4), few
    )
    noise += P.oscillator(st.LogUniform(0.3, 2), st.LogUniform(1, 12), 3)
    return st.Model([], st.SignalLikelihood(X, Y, {}, noise, background=P.polynomial(X, 0)))


@cache
def lines(kind="growing"):
    noise = 0.8 + P.red_noise(st.LogUniform(0.3, 2), 2)
    background = P.polynomial(X, 1)
    if kind == "growing":
        noise += P.misfit(0.3, 1) + P.shot_noise((0.1, 0.6)) + P.clipped(high=np.sort(Y)[-2])
        noise += P.outliers((1, 4), st.PoissonCount(0.7, maximum=3))
    else:
        noise += P.quasi_periodic(0.7, (2, 5), 6, 0.7) if kind == "dense" else 0.1
        background = P.polynomial(X, 0, st.Normal(0.5, 1))
    return st.Model(LINES, st.SignalLikelihood(X, Y, {"line": line}, noise, background=background))


def test_the_compiled_walk():
    assert_exact(shifting(), **LONGER, **IN_C)


def test_the_moves_that_serve_without_a_compiler():
    assert_exact(shifting(), **SHORT | {"generations": 900, "chains": 256})


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("log_counts[fewer] - log_place(g, &p, first)", "log_counts[fewer] + 0.3"),
        ("up += fast_log(fewer + 1) - log_apart(&p, second - first)", "up += 2"),
        ("log_ratio += log_height(edges, NULL, BINS, w->u[j]);", "log_ratio += 1;"),
        (
            "*u *= factor, log_ratio += fast_log(factor)",
            "*u *= factor, log_ratio -= fast_log(factor)",
        ),
    ],
)
def test_a_wrong_ratio_in_the_walk_is_rejected(monkeypatch, right, wrong):
    miswrite(monkeypatch, walk, right, wrong)
    assert_rejected(shifting(), **SHORT, **IN_C)


def test_the_trade_of_changes_for_outliers(monkeypatch):
    miswrite(monkeypatch, walk, "#define BURSTS 0.08", "#define BURSTS 0.8")
    assert_exact(shifting(), **LONGER, **IN_C)
    miswrite(monkeypatch, walk, "(count + 1) * LONGEST * (others", "(count + 1) * (others")
    assert_rejected(shifting(), **SHORT, **IN_C)


def test_a_wrong_likelihood_in_the_walk_costs_only_time(monkeypatch):
    miswrite(monkeypatch, walk, "+ LANE(f.log_det, l)) / 2", "+ LANE(f.log_det, l)) / 3")
    assert_exact(shifting(), **LONGER, **IN_C)


@pytest.mark.parametrize("kind", ["growing", "explicit background", "dense"])
def test_signals_keep_their_compiled_walk(kind):
    assert_exact(lines(kind), **SHORT | {"generations": 700 if kind == "growing" else 300}, **IN_C)


def test_the_walk_of_signals_whitens_as_torch_does(monkeypatch):
    """Then its result is always accepted. With a mistake it is not."""

    def acceptance():
        settings = {"chains": 16, "generations": 100, "progress": False, "report": False}
        settings["warmup"] = {"max_generations": 100, "search": False}
        moves = st.sample(lines("dense"), mutation="block_jump", **settings).summary["moves"]
        return next(m["accepted"] / m["tried"] for m in moves if m["move"] == "BlockJump")

    right = acceptance()
    miswrite(monkeypatch, block_walk, "dot(row, noise->factor, i)) / row[i]", "0) / row[i] * 3")
    assert acceptance() < right - 0.1


def test_signals_in_torch():
    assert_exact(lines(), **SHORT | {"generations": 600, "chains": 256})


def test_partitions():
    count = st.PoissonCount(1.2, maximum=4)
    layers = st.Layers("step", {"at": (0, 9)}, {"level": st.Normal(0.5, 1)}, count)
    noise = 0.8 + P.red_noise(st.LogUniform(0.3, 2), 2) + P.shot_noise(0.4)
    noise += P.outliers((1, 4), st.PoissonCount(0.7, maximum=3))
    model = st.Model(layers, st.FieldLikelihood(X, Y, noise), globals=layers.ends)
    assert_exact(model, **SHORT | {"generations": 800, "chains": 256}, **IN_C)
