"""The compiled walk of the background's and the noise's globals, through the harness."""

from functools import cache

import numpy as np
import pytest
import torch
from harness import IN_C, assert_exact, assert_rejected, make_sampler, miswrite
from signal_problems import (
    NOISE,
    X,
    bump,
    bump_species,
    bumps_on_a_slope,
    counted_bumps,
    outliers_on_a_slope,
)
from torch.distributions import Normal

import samsara_torch as st
from samsara_torch.families.signals.moves import block_jump, globals_walk

BRIEF = {"warmup_min": 200, "warmup_max": 200, "search": False, **IN_C}
BRIEF["rates"] = "constant"
MOVES = {"bump": st.moves.BlockJump(), "globals": st.moves.FisherMutation()}
long = pytest.mark.long


@pytest.fixture(autouse=True)
def short_walks(monkeypatch):
    monkeypatch.setattr(block_jump, "_EFFORTS", (0.7, 0.7))


@cache
def two_instruments():
    """Its functions hold arrays as long as the data, and one point is masked."""
    second, errors = torch.tensor(X > 0.5).double(), torch.tensor(0.5 + X)
    likelihood = st.SignalLikelihood(
        X,
        1.5 * np.exp(-0.5 * ((X - 0.4) / 0.2) ** 2) + NOISE[0],
        {"bump": bump},
        sigma=lambda jitter: (errors**2 + jitter**2 * second).sqrt(),
        background=lambda x, offset: offset * second,
        mask=np.arange(len(X)) != 1,
    )
    priors = {"offset": Normal(0.0, 0.7), "jitter": (0, 2)}
    return st.Model(bump_species(), likelihood, globals=priors)


def is_compiled(model):
    sampler = make_sampler(model, chains=4, **BRIEF | {"warmup_min": 0, "warmup_max": 0})
    sampler.advance()
    return any(isinstance(x, globals_walk.GlobalsWalk) for x in sampler.compiled.values())


@pytest.mark.parametrize(
    "problem, beta",
    [
        (two_instruments, 1.0),
        pytest.param(two_instruments, 0.0, marks=long),
        pytest.param(bumps_on_a_slope, 1.0, marks=long),
        pytest.param(outliers_on_a_slope, 1.0, marks=long),
        pytest.param(counted_bumps, 1.0, marks=long),
    ],
)
def test_it_is_exact(problem, beta):
    assert is_compiled(problem())
    assert_exact(problem(), None, MOVES, beta=beta, generations=300, **BRIEF)


@long
def test_torch_accepts_every_walk_and_corrects_a_wrong_target(monkeypatch):
    def acceptance():
        sampler = make_sampler(two_instruments(), chains=32, **BRIEF)
        rejected, accepted = sampler.advance().tally[
            sampler.evolver.labels.index(("globals", "FisherMutation"))
        ]
        return accepted / (rejected + accepted)

    assert acceptance() > 0.999
    miswrite(monkeypatch, globals_walk, "g->beta[row] * total", "3 * g->beta[row] * total")
    assert acceptance() < 0.9
    assert_exact(two_instruments(), None, MOVES, generations=500, **BRIEF)


@long
def test_steps_that_are_not_symmetric_are_rejected(monkeypatch):
    miswrite(
        monkeypatch, globals_walk, "stride * normal(&random)", "stride * (normal(&random) + 0.3)"
    )
    assert_rejected(two_instruments(), None, MOVES, **BRIEF)


def test_a_background_that_mixes_the_points_stays_in_torch():
    likelihood = st.SignalLikelihood(
        X, NOISE[0], {"bump": bump}, 1.0, background=lambda x, slope: (slope * x).cumsum(-1)
    )
    assert not is_compiled(st.Model(bump_species(), likelihood, globals={"slope": (-1, 1)}))
