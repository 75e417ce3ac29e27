"""Noise that is a sum of parts, against celerite2 and dense algebra, in C and in torch."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from harness import miswrite
from scipy import linalg, stats

import samsara_torch as st
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.model.state import State
from samsara_torch.native import routines
from samsara_torch.noise import posterior, semiseparable
from samsara_torch.noise.law import prefixed

P = st.parts
RANDOM = np.random.default_rng(0)
X = np.r_[RANDOM.uniform(0, 100, 108), 40.0, 40.0]  # in no order, over three chunks, with a tie
Y, ERRORS = RANDOM.normal(size=len(X)), RANDOM.uniform(0.3, 0.6, len(X))
LAGS = np.abs(X[:, None] - X)
LINES = st.Species("line", {"height": (1, 5), "center": (0, 100), "width": (2, 9)})
LINE = {"height": 3.0, "center": 30.0, "width": 8.0}
SIGNAL = 3 * np.exp(-4 * np.log(2) * ((X - 30) / 8) ** 2)
both_ways = pytest.mark.parametrize("compiled", [False, True], ids=["torch", "C"])


def model_of(noise, y=Y, **more):
    return st.Model(LINES, st.SignalLikelihood(X, y, {"line": P.gaussian()}, noise, **more))


def value(model, compiled=False, **individuals):
    with routines.using({}) if compiled else nullcontext():
        found = float(model.likelihood(model.society({"line": [LINE], **individuals})))
        assert bool(routines.in_use()) == compiled
    return found


def dense(covariance, residual=Y - SIGNAL):
    return stats.multivariate_normal(cov=covariance).logpdf(residual)


def matern(amplitude, timescale):
    return amplitude**2 * (1 + 3**0.5 * LAGS / timescale) * np.exp(-(3**0.5) * LAGS / timescale)


@both_ways
def test_the_kernels_agree_with_celerite(compiled):
    celerite2 = pytest.importorskip("celerite2")
    terms = celerite2.terms
    kernel = terms.RealTerm(a=1.5**2, c=1 / 4) + terms.Matern32Term(sigma=0.7, rho=9, eps=1e-5)
    kernel += terms.SHOTerm(sigma=2.0, rho=11.0, Q=3.0)
    order = X.argsort()
    process = celerite2.GaussianProcess(kernel, X[order], yerr=ERRORS[order])
    noise = ERRORS + P.red_noise(1.5, 4) + P.matern(0.7, 9) + P.oscillator(2, 11, 3)
    expected = process.log_likelihood((Y - SIGNAL)[order])
    assert value(model_of(noise), compiled) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("wrong", [False, True])
def test_long_series_are_whitened_in_c_outside_a_run_if_torch_agrees(wrong, monkeypatch):
    x, y = np.arange(2500.0), np.random.default_rng(1).normal(size=2500)
    model = st.Model(LINES, st.SignalLikelihood(x, y, {"line": P.gaussian()}, P.red_noise(1, 4)))
    lengths, in_torch = [], semiseparable.Semiseparable._in_torch

    def noted(self, mode, series, parameters):
        lengths.append(series.shape[2])
        return in_torch(self, mode, series, parameters)

    monkeypatch.setattr(semiseparable.Semiseparable, "_in_torch", noted)
    if wrong:
        miswrite(
            monkeypatch, semiseparable, "x = innovation * root", "x = 1.01 * innovation * root"
        )
    found, rho = float(model.likelihood(model.society({}))), math.exp(-1 / 4)
    steps = stats.norm.logpdf(y[1:], rho * y[:-1], (1 - rho**2) ** 0.5)
    assert found == pytest.approx(stats.norm.logpdf(y[0]) + steps.sum(), abs=1e-4)
    assert (max(lengths) == len(x)) == wrong


def test_the_smooth_kernel_is_near_a_gaussian():
    model = model_of(P.smooth(2, 5) + 1e-3)
    law, cache = model.likelihood.law, model.likelihood.prepare(model.society({}))
    found = law.filter.matrix(prefixed(cache))[0].numpy() / law.scale**2
    lags = np.abs(np.sort(X)[:, None] - np.sort(X))
    assert np.abs(found / 4 - np.exp(-((lags / 5) ** 2) / 2)).max() < 0.03


def test_dense_terms_add_to_the_others_and_to_jitter_by_group():
    groups, given = X > 50, 0.3 * np.exp(-LAGS / 20)
    noise = P.jitter(ERRORS, (0, 2), groups) + P.covariance(given) + P.red_noise(1, 3)
    noise += P.quasi_periodic(st.LogUniform(0.1, 3), 17, 40, 0.6)
    shared = {"jitter_False": 0.2, "jitter_True": 0.9, "activity_amplitude": 1.3}
    spots = 1.3**2 * np.exp(-((LAGS / 40) ** 2 + (np.sin(np.pi * LAGS / 17) / 0.6) ** 2) / 2)
    white = np.diag(ERRORS**2 + np.where(groups, 0.9, 0.2) ** 2)
    expected = dense(white + given + np.exp(-LAGS / 3) + spots)
    assert value(model_of(noise), globals=shared) == pytest.approx(expected, abs=1e-6)


def everything():
    """A model with most parts, its noise's individuals, and its covariance in pieces."""
    noise = P.changes(P.red_noise(0.8, 3) + 0.4, (0, 100), 2.0, 0.1, 0.05, factor=5)
    noise += P.matern(1.2, 30, background=True) + P.misfit(0.2, 4) + P.shot_noise(0.3)
    noise += P.rotation(1.0, 12, 2, 0.5) + P.outliers((1, 20))
    own = {
        "outlier": [{"index": 7.6, "size": 9.0}],
        "change": [
            {"position": 20.0, "noise_factor": 4.0, "kind": "level"},
            {"position": 55.0, "noise_factor": 2.0, "kind": "level and spread"},
            {"position": 70.0, "noise_factor": 0.5, "kind": "slope"},
        ],
    }
    spread, envelope = np.where(X > 55, 2, 1), np.sqrt(SIGNAL * SIGNAL.max())
    rest = np.outer(spread, spread) * (0.64 * np.exp(-LAGS / 3) + 0.16 * np.eye(len(X)))
    rest += np.outer(envelope, envelope) * matern(0.2, 4) + np.diag(0.09 * SIGNAL)
    rest[7, 7] += 81
    for k, power in enumerate(np.array([16, 4, 1]) / 21, 1):
        w = 2 * np.pi * k / 12
        rest += power * np.exp(-LAGS / 24) * (np.cos(w * LAGS) + np.sin(w * LAGS) / (24 * w))
    ramps = [0.05 * (X - X.min()), 0.1 * (X - 70).clip(0)]
    return noise, own, rest, np.column_stack([2.0 * (X > 20), 2.0 * (X > 55), *ramps])


@both_ways
def test_all_the_parts_together_with_gaps_and_an_integrated_background(compiled):
    (noise, own, rest, columns), used = everything(), np.arange(len(X)) % 9 > 0
    used[SIGNAL.argmax()] = True
    model = model_of(noise, np.where(used, Y, np.nan), mask=used, background=P.polynomial(X, 0))
    covariance = (rest + matern(1.2, 30) + columns @ columns.T)[np.ix_(used, used)]
    # The constant's flat prior, as the limit of a wide one.
    expected = dense(covariance + 1e6, (Y - SIGNAL)[used]) + math.log(2 * math.pi * 1e6) / 2
    assert value(model, compiled, **own) == pytest.approx(expected, abs=1e-4)


@both_ways
def test_draws_of_the_background_and_the_jumps_have_their_conditional_distribution(compiled):
    noise, own, rest, columns = everything()
    model = model_of(noise, background=P.polynomial(X, 0))
    society, at = model.society({"line": [LINE], **own}).repeat(600), torch.tensor(np.r_[X[3], X])
    torch.manual_seed(0)
    with routines.using({}) if compiled else nullcontext():
        cache = model.likelihood.prepare(society)
        drawn = posterior.decomposed(model.likelihood.law, society, cache, at)
    background = matern(1.2, 30) + columns @ columns.T + 1e6
    whole = linalg.inv(rest + background)
    level = drawn.background[:, 0] + drawn.coefficients[:, 0]
    cases = (level, background[3], background[3, 3]), (drawn.jumps[:, 1], 2 * columns[:, 1], 4)
    for found, shared, variance in cases:
        mean, width = shared @ whole @ (Y - SIGNAL), (variance - shared @ whole @ shared) ** 0.5
        assert float(found.mean()) == pytest.approx(mean, abs=4 * width / 600**0.5)
        assert float(found.std()) == pytest.approx(width, rel=0.12)
    assert not drawn.jumps[:, 2].any() and drawn.bends[:, 2].all()


@both_ways
def test_transposing_and_colouring_match_whitening(compiled):
    noise, own, _, _ = everything()
    model, series = model_of(noise), torch.from_numpy(RANDOM.normal(size=(2, 1, len(X))))
    law, society = model.likelihood.law, model.society({"line": [LINE], **own})
    with routines.using({}) if compiled else nullcontext():
        given = prefixed(model.likelihood.prepare(society))
        white, back = law.whiten(series[:1], given), law.transposed(series[1], given)
        assert float((white * series[1]).sum()) == pytest.approx(float((back * series[0]).sum()))
        torch.testing.assert_close(law.apply(1, white, given)[0], series[:1])


def test_the_death_rates_follow_what_a_removal_does_to_the_noise():
    noise, own, _, _ = everything()
    model = model_of(noise)
    society = model.society({"line": [LINE, LINE | {"center": 60.0}], **own})
    likelihood = model.likelihood
    cache = likelihood.refresh(society, likelihood.prepare(society))
    for name in ("line", "outlier", "change"):
        alive = society[name].alive
        expected = likelihood(society.without_each(name, alive)) - cache["total"]
        torch.testing.assert_close(
            likelihood.leave_one_out(society, cache, name, alive)[0], expected
        )


def test_a_clipped_value_counts_with_the_chance_of_lying_beyond_its_limit():
    y = Y.clip(-1.5, 1)
    inside, scores = (y > -1.5) & (y < 1), (y - SIGNAL) / ERRORS
    beyond = stats.norm.logsf(np.sign(y) * scores)
    expected = np.where(inside, stats.norm.logpdf(scores) - np.log(ERRORS), beyond).sum()
    for coded in y, np.where(y > -1.5, y, -99):
        found = value(model_of(ERRORS + P.clipped(-1.5, 1), coded))
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_loud_background_does_not_reward_flux_that_the_clipping_hides():
    y = (SIGNAL + 0.1 * Y).clip(max=2.5)
    model = model_of(0.1 + P.smooth(3, 60, background=True) + P.clipped(high=2.5), y)
    hidden = {"height": 5.0, "center": 30.0, "width": 1.0}
    assert value(model, line=[LINE, hidden]) < value(model) + 1


def test_the_walk_is_not_compiled_where_a_template_shares_a_global_with_the_noise():
    def tone(x, height, center, width, red_timescale):
        return height * ((x - center) / red_timescale).cos() / width

    likelihood = st.SignalLikelihood(X, Y, {"line": tone}, 1.0 + P.red_noise(1, (2, 5)))
    for model, compiled in (
        (st.Model(LINES, likelihood), False),
        (model_of(1.0 + P.red_noise(1, (2, 5))), True),
    ):
        move, society = (
            st.moves.NoiseWalk().bind(model, model.species["globals"]),
            model.draw(2, seed=0),
        )
        with routines.using({}):
            move.adapt(None, State.of(model, society, torch.ones(2).double()))
        assert move.is_thorough() == compiled


def test_simulated_noise_has_the_covariance():
    model = model_of(P.red_noise(2, 30) + P.outliers((1, 9)) + 0.5)
    society = model.society({"outlier": [{"index": 3.2, "size": 5.0}]}).repeat(3000)
    torch.manual_seed(0)
    expected = 4 * np.exp(-LAGS / 30) + np.diag(0.25 + 25 * (np.arange(len(X)) == 3))
    found = np.cov(model.likelihood.simulate(society, True).numpy().T)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((found - expected) / scale).max() < 0.12


def test_a_spectrum_may_depend_on_global_parameters():
    t, society = np.arange(len(Y)) / 2, {"line": [LINE], "globals": {"knee": 0.2}}

    def made(spectrum):
        likelihood = st.SignalLikelihood(t, Y, {"line": P.gaussian()}, spectrum=spectrum)
        return st.Model(LINES, likelihood, globals={"knee": (0.1, 1)})

    models = made(lambda f, knee: 3 / (1 + (f / knee) ** 2)), made(lambda f: 3 / (1 + 25 * f**2))
    sampled, fixed = (float(model.likelihood(model.society(society))) for model in models)
    assert sampled == pytest.approx(fixed)


@pytest.mark.parametrize("kind", ["field", "forward", "batched"])
def test_partitions_take_the_same_noise(kind):
    layers = st.Layers("step", {"at": (0, 100)}, {"level": st.Normal(0, 2)}, st.PoissonCount(1))
    noise = ERRORS + P.red_noise(st.LogUniform(0.1, 3), 4) + P.outliers((1, 9))
    likelihood = st.FieldLikelihood(X, Y, noise)
    lags = LAGS if kind == "field" else np.abs(np.arange(len(X))[:, None] - np.arange(len(X)))
    if kind != "field":
        batched = kind == "batched"
        likelihood = st.ForwardLikelihood(lambda level: level, Y, noise, points=X, batched=batched)
    model = st.Model(layers, likelihood, globals=layers.ends)
    given = {"step": [{"at": 40.5, "level": 1.0}], "outlier": [{"index": 2.5, "size": 3.0}]}
    society = model.society(given | {"globals": {"red_amplitude": 0.7, "first_level": -0.3}})
    covariance = np.diag(ERRORS**2 + 9 * (np.arange(len(X)) == 2)) + 0.49 * np.exp(-lags / 4)
    expected = dense(covariance, Y - np.where(X > 40.5, 1, -0.3))
    assert float(model.likelihood(society)) == pytest.approx(expected, abs=1e-6)


def test_each_data_set_may_have_its_own_correlated_noise():
    noises = ERRORS + P.red_noise(1, 3), P.student_t(ERRORS)
    parts = [st.SignalLikelihood(X, Y, {"line": P.gaussian()}, noise) for noise in noises]
    expected = sum(value(st.Model(LINES, part)) for part in parts)
    assert value(st.Model(LINES, parts)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: P.red_noise(1, (1, 2)) + P.red_noise(2, (1, 2)), ConfigError, "another name"),
        (lambda: P.poisson() + P.red_noise(1, 2), ConfigError, "Only Gaussian noise adds"),
        (lambda: P.student_t(1.0 + P.red_noise(1, 2)), ConfigError, "add parts.outliers"),
        (lambda: P.red_noise(1, -2), ConfigError, "timescale must be a positive"),
        (lambda: P.outliers((5, 1)), ConfigError, "0 < low < high"),
        (lambda: P.covariance([[1, 2], [2, 1]]), DataError, "negative eigenvalue"),
        (lambda: P.covariance([1, 2]), DataError, "symmetric matrix"),
        (lambda: P.changes(P.outliers((1, 2)), (0, 1), 1, 1, 1), ConfigError, "follow the spread"),
        (lambda: model_of(P.outliers((1, 2))), ConfigError, "no variance of its own"),
        (lambda: model_of(ERRORS[:5] + P.red_noise(1, 2)), DataError, "is for 5 points"),
        (lambda: model_of(P.oscillator(1, 2, (0.1, 3))), ConfigError, "must stay above 0.5"),
        (lambda: model_of(P.red_noise(1, st.Normal(3, 1))), ConfigError, "must stay above 0"),
        (lambda: model_of(1.0 + P.clipped(9, 10)), DataError, "between the limits"),
    ],
)
def test_a_mistake_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
