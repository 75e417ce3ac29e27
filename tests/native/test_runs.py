"""Runs with C and without it."""

import logging
import math

import numpy as np
import pytest
import torch
from harness import IN_C, QUICK, make_sampler, mixture
from signal_problems import crowd

import samsara_torch as st
from samsara_torch.entry.api import prepare

SHORT = {**QUICK, "device": "cpu", "chains": 4, "warmup": {"max_generations": 100}}


def tone(t, amplitude, frequency, phase):
    return amplitude * (2 * math.pi * frequency * t + phase).cos()


def long_series(function=tone, kind=float):
    t, random = np.arange(2100.0), np.random.default_rng(0)
    priors = {"amplitude": (0.05, 3), "frequency": (0.1, 0.12), "phase": (0, 2 * math.pi)}
    species = st.Species("tone", priors, st.PoissonCount(3), periodic=["phase"])
    data = 2 * np.cos(0.7 * t) + np.cos(0.702 * t + 1) + random.normal(size=len(t))
    return st.Model(species, st.SignalLikelihood(t, data.astype(kind), {"tone": function}, 1.0))


def accepted(result):
    return {move["move"]: move["accepted"] for move in result.summary["moves"]}


@pytest.mark.long
@pytest.mark.parametrize("problem", [mixture, crowd, long_series])
def test_without_a_compiler_a_run_is_that_in_torch(problem, nothing_cached, monkeypatch, caplog):
    monkeypatch.setenv("CC", "no-such-compiler")
    with caplog.at_level(logging.INFO, "samsara_torch"):
        found = st.sample(problem(), generations=20, **SHORT)
    assert caplog.text.count("working C compiler") == 1
    plain = st.sample(problem(), generations=20, compile=False, **SHORT)
    np.testing.assert_array_equal(found.log_posterior, plain.log_posterior)


@pytest.mark.long
@pytest.mark.parametrize("problem", [mixture, crowd, long_series])
def test_a_resumed_run_has_the_draws_of_an_unbroken_one(problem, tmp_path):
    whole = st.sample(problem(), generations=200, **SHORT)
    st.sample(problem(), generations=100, output=tmp_path, **SHORT)
    resumed = st.sample(problem(), generations=200, output=tmp_path, resume=True, **SHORT)
    np.testing.assert_array_equal(resumed.log_posterior, whole.log_posterior)
    assert problem is not long_series or accepted(whole)["BlockJump"] > 100


@pytest.mark.parametrize(
    "settings, length",
    [({}, 100), ({"compile": False}, 200), ({"warmup": {"min_generations": 1000}}, 200)],
)
def test_warm_up_has_short_rounds_only_where_walks_serve(settings, length):
    job = prepare(long_series(), (), {"device": "cpu", "chains": 2, "cores": 1, **settings})
    sampler = job.sampler(job.options())
    while not sampler.warmup.search.progress.finished:
        sampler.warm_up()
    sampler.mark()
    restored = job.sampler(job.options())
    restored.restore(sampler.marked())
    assert restored.warmup.rounds.end == length and not restored.warmup.rounds.settling


@pytest.mark.long
def test_a_run_that_began_in_c_can_go_on_without(tmp_path):
    first = st.sample(long_series(), generations=100, output=tmp_path, **SHORT)
    before = accepted(first)
    settings = {"output": tmp_path, "resume": True, "compile": False}
    after = accepted(st.sample(long_series(), generations=200, **settings, **SHORT))
    assert after["BlockJump"] >= before["BlockJump"] > 0 and after["birth"] >= before["birth"]
    assert st.load(tmp_path).draws == 2 * first.draws


@pytest.mark.parametrize(
    "problem",
    [
        mixture,
        crowd,
        long_series,
        lambda: long_series(lambda t, **given: tone(t, **given) * (1 + 1j), complex),
    ],
)
def test_the_cache_stays_that_of_the_society(problem):
    sampler = make_sampler(problem(), chains=4, warmup_min=100, warmup_max=100, **IN_C)
    while not sampler.warm:
        sampler.warm_up()
    evolver, likelihood = sampler.evolver, sampler.model.likelihood
    with sampler.own_generator():
        chains = sampler.begin()
        for generation in range(60):
            chains = evolver.step(chains, evolver.schedule(generation))[0]
        state, removals = evolver.survey(chains)
    assert any(sampler.compiled.values())
    torch.testing.assert_close(state.cache["total"], likelihood(state.society))
    for name, removal in removals.items():
        alive = removal.removable
        without = likelihood(state.society.without_each(name, alive)).view(alive.shape)
        expected = without - state.cache["total"][:, None]
        torch.testing.assert_close(removal.likelihood[alive], expected[alive], atol=1e-4, rtol=1e-6)


@pytest.mark.long
def test_a_template_that_cannot_be_traced_stays_in_torch():
    def scaled(t, amplitude, frequency, phase):
        return tone(t, amplitude, frequency, phase) * (torch.arange(t.shape[-1]) < 2090)

    found = st.sample(long_series(scaled), generations=20, **SHORT)
    plain = st.sample(long_series(scaled), generations=20, compile=False, **SHORT)
    np.testing.assert_array_equal(found.log_posterior, plain.log_posterior)


@pytest.mark.long
def test_a_template_is_traced_anew_in_each_run():
    gain = torch.tensor(1.0, dtype=torch.float64)
    model = long_series(lambda t, **given: gain * tone(t, **given))
    for value in (1.0, 1.5):
        gain.fill_(value)
        draws = st.sample(model, generations=10, **SHORT).thinned()
        expected = model.likelihood(draws.society).numpy()
        np.testing.assert_allclose(draws.log_likelihood.ravel(), expected, rtol=1e-10)
