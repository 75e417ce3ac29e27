"""Moves on an emulator are exact however poor it is, and are used only where they pay."""

import numpy as np
import pytest
import torch
from gpu_runs import assert_on_gpu, simulated_gpu  # noqa: F401
from harness import QUICK, assert_exact, assert_rejected, blobs, hierarchy, make_sampler
from kind_problems import countable

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine import emulation, emulator_moves
from samsara_torch.engine.emulator_moves import DelayedAcceptance, EmulatorSwap
from samsara_torch.engine.sampler import Sampler
from samsara_torch.model.society import Society, take
from samsara_torch.proposals import emulator, emulator_fit, mode_jump

EXPENSIVE = {"rates": "constant", "call_seconds": 0.1, "search": False}
BRIEF = {"call_seconds": 0.1, "chains": 16, "target_ess": None, **QUICK}
BRIEF["warmup"] = {"min_generations": 500, "max_generations": 500, "search": False}


@pytest.fixture
def hasty(monkeypatch):
    """An emulator that has hardly been trained, which the accept step must then make up for."""
    monkeypatch.setattr(mode_jump, "why_unsupported", lambda model: "there is no search")
    monkeypatch.setattr(emulation, "_MOST_STEPS", 30)
    monkeypatch.setattr(emulator_moves, "_SHORTEST", 5.0)
    for cost, effort in list(emulation._EFFORT.items()):
        monkeypatch.setitem(emulation._EFFORT, cost, effort._replace(longest_walk=5, swap_steps=3))
    monkeypatch.setattr(emulation, "_FEWEST_SWAPS", 0.5)
    monkeypatch.setattr(emulation, "_MOST_SWAPS", 0.5)


def tries(result, label="DelayedAcceptance"):
    return sum(move["tried"] for move in result.summary["moves"] if move["move"] == label)


@pytest.mark.parametrize(
    "problem, beta",
    [
        (blobs, 1.0),
        pytest.param(blobs, 0.0, marks=pytest.mark.long),
        pytest.param(hierarchy, 1.0, marks=pytest.mark.long),
        pytest.param(countable, 1.0, marks=pytest.mark.long),
    ],
)
def test_emulator_moves_are_exact(problem, beta, hasty):
    assert_exact(problem(), beta=beta, generations=300, **EXPENSIVE)


@pytest.mark.long
def test_emulator_moves_are_exact_on_a_ladder(hasty):
    assert_exact(blobs(), generations=300, chains=128, temperatures=2, hottest=0.3, **EXPENSIVE)


@pytest.mark.long
def test_many_auxiliary_chains_for_each_chain_are_exact(hasty, monkeypatch):
    monkeypatch.setattr(emulator_moves, "_AUXILIARY_CHAINS", 512)
    monkeypatch.setattr(emulation, "_RATE", 1.5)
    assert_exact(hierarchy(), generations=400, chains=128, **EXPENSIVE)


@pytest.mark.long
def test_an_auxiliary_state_that_is_copied_and_not_swapped_is_rejected(hasty, monkeypatch):
    keep = EmulatorSwap._keep
    monkeypatch.setattr(EmulatorSwap, "_keep", lambda m, x, rows, _: keep(m, x, rows, x.rows(rows)))
    monkeypatch.setattr(emulator_moves, "_order", lambda evolver, length: [])
    monkeypatch.setattr(emulation, "_RATE", 5.0)
    monkeypatch.setattr(emulator.Emulated, "__call__", lambda self, s: 3 * s["blob"].count.double())
    assert_rejected(blobs(), generations=300, **EXPENSIVE)


@pytest.mark.long
@pytest.mark.parametrize("move", [DelayedAcceptance, EmulatorSwap])
def test_a_move_that_counts_the_emulator_twice_is_rejected(move, hasty, monkeypatch):
    decide = move.decide

    def careless(self, state, proposal, active):
        proposal.log_ratio = torch.zeros_like(proposal.log_ratio)
        return decide(self, state, proposal, active)

    monkeypatch.setattr(move, "decide", careless)
    assert_rejected(blobs(), generations=300, **EXPENSIVE)


@pytest.mark.parametrize("problem", [blobs, hierarchy, countable])
def test_the_emulator_ignores_slots_and_what_empty_ones_hold(problem):
    model = problem()
    society, other = (model.draw(50, slots=dict.fromkeys(model.species, 7), seed=s) for s in (1, 2))
    fit, shuffled = emulator_fit.begin(model, society), {}
    network = emulator.layers(fit["network"])
    for name, p in society.populations.items():
        order = torch.rand(p.alive.shape).argsort(1)
        values = p.values.where(p.alive[..., None], other[name].values)
        shuffled[name] = (
            p if name == "globals" else p.like(take(values, order), take(p.alive, order))
        )
    first, second = (
        emulator.emulate(network, fit["scale"], emulator.features(model, s), s)
        for s in (society, Society(shuffled))
    )
    assert first.std() > 1e-3
    torch.testing.assert_close(first, second, rtol=1e-5, atol=1e-5)


def test_the_emulator_learns_societies_that_it_has_not_seen():
    model = blobs()
    torch.manual_seed(0)
    seen, unseen = model.draw(3000, seed=1), model.draw(500, seed=2)
    fit = emulator_fit.begin(model, seen)
    fit = emulator_fit.train(model, fit, seen, model.likelihood(seen), 300)[0]
    guess = emulator.Emulated(model, fit, {})(unseen)
    truth = model.likelihood(unseen)
    assert (guess - truth).abs().median() < 0.1 * truth.std()


@pytest.mark.parametrize(
    "change, mutation",
    [
        ({"call_seconds": 1e-5}, None),
        ({"emulate": False}, None),
        ({"rates": "varying"}, None),
        ({}, moves.GaussianMutation()),
    ],
)
def test_cheap_calls_and_chosen_moves_are_left_alone(change, mutation):
    assert make_sampler(blobs(), **EXPENSIVE).emulation
    assert not make_sampler(blobs(), None, mutation, **EXPENSIVE | change).emulation


def test_chains_that_agree_by_themselves_train_nothing():
    warmup = {"search": False}
    result = st.sample(blobs(), generations=100, **BRIEF | {"call_seconds": 1e-3, "warmup": warmup})
    assert not tries(result) and "emulator" not in str(result)


def test_an_emulator_that_cannot_help_is_given_up(hasty, monkeypatch):
    monkeypatch.setattr(emulation, "_HOPELESS", 1)
    monkeypatch.setattr(emulator.Emulated, "__call__", lambda self, s: 100 * s["blob"].count)
    monkeypatch.setattr(emulator_moves, "_ACCEPTANCE", 0.99)
    assert not tries(st.sample(blobs(), generations=100, **BRIEF))


@pytest.mark.long
def test_a_run_broken_off_in_training_resumes_to_the_same_draws(hasty, tmp_path, monkeypatch):
    whole = st.sample(blobs(), generations=200, **BRIEF)
    assert tries(whole) and tries(whole, "EmulatorSwap")
    assert "taken on an emulator" in str(whole)
    warm_up = Sampler.warm_up

    def interrupted(self):
        if self.warmup.generations == 300:
            raise SystemExit
        return warm_up(self)

    kept = {"output": tmp_path, "resume": True, "checkpoint_seconds": 1e-9, **BRIEF}
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Sampler, "warm_up", interrupted)
        st.sample(blobs(), generations=100, **kept)
    st.sample(blobs(), generations=100, **kept)
    resumed = st.sample(blobs(), generations=200, **kept)
    np.testing.assert_array_equal(resumed.log_posterior, whole.log_posterior)


@pytest.mark.long
def test_on_the_simulated_gpu(hasty, gpu, caplog):
    warmup = {"max_generations": 250, "search": False}
    result = st.sample(hierarchy(), generations=100, **BRIEF | {"device": "cuda", "warmup": warmup})
    assert_on_gpu(gpu, caplog)
    assert tries(result) and tries(result, "EmulatorSwap")
