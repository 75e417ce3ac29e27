"""However a template is written, the sampler finds out what its parameters do."""

import math

import numpy as np
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch.families.signals.filters import bank, peaks, periodogram
from samsara_torch.model.randomness import seeded

TURN = 2 * math.pi
T = np.sort(np.random.default_rng(0).uniform(0, 100, 60))
WAYS = {
    "frequency": ((0.02, 0.5), lambda p: p),
    "period": ((2, 50), lambda p: 1 / p),
    "log period": ((math.log(2), math.log(50)), lambda p: (-p).exp()),
    "log10 frequency": ((math.log10(0.02), math.log10(0.5)), lambda p: 10**p),
}
GAINS = {
    "linear": ((0.5, 6), lambda a: a),
    "log10": ((-0.3, 0.8), lambda a: 10**a),
    "distance": ((0.2, 2), lambda a: 1 / a),
}


def tones(way, gain="linear", origin=0.0, turn=TURN, data=None):
    def tone(t, p, a, angle):
        return GAINS[gain][1](a) * (TURN * (WAYS[way][1](p) * t - angle / turn)).sin()

    priors = {"p": WAYS[way][0], "a": GAINS[gain][0], "angle": (0, turn)}
    species = st.Species("s", priors, st.PoissonCount(1), periodic=["angle"])
    return st.Model(species, st.SignalLikelihood(T + origin, data, {"s": tone}, 1.0))


@pytest.mark.parametrize(
    "origin, turn, gain", [(0, TURN, "linear"), (2459000, 360, "log10"), (5e4, 1, "distance")]
)
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_writing_a_tone_gets_the_same_chart(way, origin, turn, gain):
    model = tones(way, gain, origin, turn)
    chart, theta = model.chart("s"), model.draw(50, {"s": 1}, seed=0)["s"].values[:, 0]
    assert chart.linear == [1, 2]
    torch.testing.assert_close(chart.gain.forward(theta[:, 1]), GAINS[gain][1](theta[:, 1]))
    # A place is the frequency, in units of one over 2 pi times the scatter of the times.
    frequency = WAYS[way][1](theta[:, 0])
    slopes = chart.places(theta)[:, 0].diff() / frequency.diff()
    np.testing.assert_allclose(slopes.abs(), TURN * T.std(), rtol=0.2)


def test_a_parameter_with_no_role_is_given_none():
    species = st.Species("s", {"center": (0, 100), "width": (1, 5)}, periodic=["center"])
    template = {"s": lambda t, center, width: (-(((t - center) / width) ** 2)).exp()}
    chart = st.Model(species, st.SignalLikelihood(T, None, template, 1.0)).chart("s")
    assert chart.amplitude is None and not chart.linear


@pytest.mark.parametrize("gain", GAINS)
def test_what_adds_up_in_a_plain_function_is_found(gain):
    def log_likelihood(society, t):
        s = society["s"]
        lines = (
            GAINS[gain][1](s["a"])[..., None] * (-((t - s["center"][..., None]) ** 2) / 50).exp()
        )
        return (1 + s.sum(lines)).log().sum(1)

    species = st.Species("s", {"center": (0, 100), "a": GAINS[gain][0]})
    chart = st.Model(species, st.FunctionLikelihood(log_likelihood, t=T)).chart("s")
    values = torch.tensor([0.3, 0.7], dtype=torch.float64)
    assert chart.amplitude == "a"
    torch.testing.assert_close(chart.gain.forward(values), GAINS[gain][1](values))


def test_the_bank_matches_any_source_in_the_prior():
    model = tones("period", origin=2459000)
    templates = peaks.filter_of(model, model.species["s"]).bases
    sources = model.likelihood.terms[0](model.draw(200, {"s": 1}, seed=1)["s"].values, {})[:, 0]
    matches = (templates @ sources.float().T).norm(dim=1).amax(0) / sources.norm(dim=1)
    assert matches.min() > 0.85


def test_a_period_at_julian_dates_is_found_from_nothing():
    data = 3 * np.cos(TURN * T / 7.3) + np.random.default_rng(1).normal(size=T.size)
    settings = {"chains": 8, "generations": 400, "warmup": {"max_generations": 300}}
    source = st.sample(tones("period", origin=2459000, data=data), **settings, **QUICK).catalog(
        "s"
    )[0]
    assert source.probability > 0.99 and abs(source.median["p"] - 7.3) < 0.08


def test_a_phase_that_was_not_declared_periodic_is_made_so():
    def wave(t, a, center, phase):
        return a * (t / 9 + phase).sin() * (-(((t - 100 * center) / 20) ** 2)).exp()

    species = st.Species("s", {"a": (1, 2), "center": (0, 1), "phase": (-math.pi, math.pi)})
    model = st.Model(species, st.SignalLikelihood(T, None, {"s": wave}, 1.0))
    assert model.species["s"].periods == {"phase": (-math.pi, math.pi)} and not species.periods
    assert model.chart("s").linear == [0, 2]


@pytest.mark.parametrize("way, origin", [("period", 2459000), ("log10 frequency", 0)])
def test_a_tone_too_long_for_a_bank_is_found_by_fft(way, origin, monkeypatch):
    monkeypatch.setattr(bank, "_MOST_NUMBERS", 1)
    monkeypatch.setattr(bank, "Bank", None)
    model = tones(way, origin=origin, data=3 * np.cos(TURN * T / 7.3))
    empty = model.society({})
    frame = model.likelihood.frame(st.State.of(model, empty, empty.new_zeros() + 1), "s")
    found = peaks.find(peaks.filter_of(model, model.species["s"]), frame, 1)
    assert float(WAYS[way][1](found.values[0, 0])) == pytest.approx(1 / 7.3, abs=2e-3)
    assert float(found.gain[0]) > 0.98 * float(model.likelihood.white.square().sum()) / 2


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_a_numpy_template_still_runs_with_moves_that_need_no_derivative():
    species = st.Species("s", {"a": (0, 1)}, st.FlatCount(0, 1))
    model = st.Model(species, st.SignalLikelihood(T, None, {"s": lambda t, a: np.exp(a - t)}, 1.0))
    settings = {**QUICK, "device": "cpu", "warmup": {"search": False, "max_generations": 100}}
    assert set(
        st.sample(model, mutation="gaussian", generations=100, **settings).count_posterior("s")
    ) == {0, 1}


@pytest.mark.parametrize("count", [st.FlatCount(2, 2), st.FlatCount(2, 3)], ids=["fixed", "least"])
def test_the_individuals_that_a_count_requires_are_searched_for(count):
    model = tones("frequency", data=4 * np.cos(TURN * 0.137 * T) + 3 * np.cos(TURN * 0.31 * T))
    model = st.Model(st.Species("s", model.species["s"].prior, count), model.likelihood)
    with seeded(0):
        start = model.draw(8, {"s": 2}, {"s": 3})
        found = model.family.search(model, start, start.new_zeros() + 1, 300)[0]["s"]
    frequencies = found["p"][found.alive].view(8, 2).sort(1).values
    np.testing.assert_allclose(frequencies, [[0.137, 0.31]] * 8, atol=1e-3)


def test_where_the_count_has_no_room_for_all_each_peak_is_found_by_some_search():
    x, centers = np.linspace(0, 1, 120), np.array([0.2, 0.5, 0.8])
    data = 5 * np.exp(-0.5 * ((x - centers[:, None]) / 0.02) ** 2).sum(0)
    peak = {"s": lambda x, a, center: a * (-0.5 * ((x - center) / 0.02) ** 2).exp()}
    species = st.Species("s", {"a": (1, 10), "center": (0, 1)}, st.FlatCount(0, 1))
    model = st.Model(species, st.SignalLikelihood(x, data, peak, 1.0))
    with seeded(0):
        start = model.draw(32, {"s": 0})
        found = model.family.search(model, start, start.new_zeros() + 1, 300)[0]["s"]
    hits = (abs(found["center"][found.alive].numpy()[:, None] - centers) < 0.01).sum(0)
    assert hits.sum() == 32 and hits.min() >= 4


def test_a_periodogram_that_cannot_hold_every_chirp_says_how_many_it_has(monkeypatch):
    def coverage():
        priors = {"amplitude": (1, 2), "frequency": (0.1, 0.2), "chirp": (0, 1e-3)}
        species = st.Species("s", priors | {"phase": (0, TURN)}, st.PoissonCount(1), ["phase"])
        template = st.Template(
            lambda t, amplitude, frequency, chirp, phase: (
                amplitude * (TURN * (frequency + chirp * t / 2) * t + phase).cos()
            ),
            *species.names,
        )
        model = st.Model(species, st.SignalLikelihood(np.arange(301), None, {"s": template}, 1.0))
        return peaks.filter_of(model, model.species["s"]).coverage

    assert coverage() == 1
    monkeypatch.setattr(periodogram, "_MOST_TRANSFORMED", 6 * 1000)
    assert coverage() == pytest.approx(6 / 60, rel=0.02)
