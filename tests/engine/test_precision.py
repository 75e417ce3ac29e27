"""A run in float32 says when it has lost the digits that matter."""

import pytest
import torch
from harness import blobs, make_sampler, mixture

import samsara_torch as st


def slope(society):
    return society["a"].sum(-3 * society["a"]["x"])


def model_of(likelihood, **extra):
    return st.Model(st.Species("a", {"x": (0, 1)}, st.PoissonCount(2)), likelihood, **extra)


LOSSES = {
    "a large total": lambda: model_of(lambda s: slope(s) + 1e8),
    "a fairly large total": lambda: model_of(lambda s: slope(s) - 5e6),
    "a total that cancels": lambda: model_of(lambda s: (slope(s) + 1e8) - 1e8),
    "a parameter at a Julian date": lambda: model_of(
        lambda s: -((s.globals["epoch"] - 2459000) ** 2) / 0.08,
        globals={"epoch": (2458990, 2459010)},
    ),
}


def problems(model, dtype):
    sampler = make_sampler(
        model, dtype=dtype, chains=32, warmup_min=100, warmup_max=100, search=False
    )
    sampler.advance()
    return sampler.doubts().problems


@pytest.mark.parametrize("name", LOSSES)
def test_lost_digits_are_a_problem(name):
    (problem,) = problems(LOSSES[name](), torch.float32)
    assert "dtype=float64" in problem
    assert not problems(LOSSES[name](), torch.float64)


@pytest.mark.parametrize("model", [blobs, mixture, lambda: model_of(lambda s: slope(s) - 1e4)])
def test_a_modest_model_has_none(model):
    assert not problems(model(), torch.float32)
