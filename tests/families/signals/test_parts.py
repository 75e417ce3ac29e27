"""The ready-made parts, against SciPy, astropy and lmfit."""

import math

import numpy as np
import pytest
import torch
from astropy.modeling import models
from lmfit import lineshapes
from scipy import interpolate, optimize, special, stats
from scipy.signal import chirp
from signal_problems import bump, bump_species, bumps_with_outliers, counted_bumps, tones_on_a_trend

import samsara_torch as st
from samsara_torch import parts
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.model.state import State, Trial

X = np.sort(np.random.default_rng(0).uniform(-4, 9, 60))
Y = np.random.default_rng(1).normal(size=60) + X
ERRORS, GROUPS = np.linspace(0.5, 2, 60), np.array(["a", "b-2", "c"])[np.arange(60) % 3]


def at(template, x=X, **parameters):
    given = {
        name: torch.tensor([[[value]]], dtype=torch.float64) for name, value in parameters.items()
    }
    return template.function(torch.from_numpy(x), **given)[0, 0].numpy()


def test_lines():
    line, close = {"height": 3, "center": 2, "width": 1.7}, np.testing.assert_allclose
    close(at(parts.gaussian(), **line), models.Gaussian1D(3, 2, 1.7 / 2.354820045)(X), atol=1e-8)
    close(at(parts.lorentzian(), **line), models.Lorentz1D(3, 2, 1.7)(X))
    # lmfit's fraction is a share of the area.
    theirs, top = (lineshapes.pvoigt(x, 1, 2, 0.85, 0.4) for x in (X, 2.0))
    share = 0.4 * lineshapes.lorentzian(2.0, 1, 2, 0.85) / top
    close(at(parts.pseudo_voigt(), **line, fraction=share), 3 * theirs / top)


@pytest.mark.parametrize("fraction", [1e-9, 0.01, 0.3, 0.8, 0.999, 1 - 1e-9])
def test_voigt(fraction):
    line = {"height": 3, "center": 2, "width": 1.7, "fraction": fraction}
    gaussian = 1.7 * math.sqrt((1 - 0.5346 * fraction) ** 2 - (0.4654 * fraction) ** 2)
    widths = gaussian / 2.354820045, 1.7 * fraction / 2
    expected = special.voigt_profile(X - 2, *widths) / special.voigt_profile(0, *widths)
    np.testing.assert_allclose(at(parts.voigt(), **line), 3 * expected, atol=1e-7)
    assert at(parts.voigt(), np.array([2.85]), **line)[0] == pytest.approx(1.5, rel=1e-3)


def test_oscillations_and_decays():
    tone, close = {"amplitude": 2, "frequency": 0.7, "phase": 1.1}, np.testing.assert_allclose
    wave = models.Cosine1D(2, 0.7, 1.1 / (2 * math.pi))(X - 3)
    close(at(parts.sinusoid(3), **tone), wave)
    close(
        at(parts.damped_sinusoid(3), **tone, rate=0.2), wave * lineshapes.exponential(X - 3, 1, 5)
    )
    swept = 2 * chirp(X - 3, 0.7, 1, 0.75, phi=math.degrees(1.1))
    close(at(parts.chirp(3), **tone, chirp=0.05), swept)
    close(at(parts.exponential(3), amplitude=2, rate=0.2), lineshapes.exponential(X - 3, 2, 5))


@pytest.mark.parametrize("e", [0, 0.1, 0.6, 0.9, 0.99, 0.999])
def test_keplerian_and_its_derivatives(e):
    elements = {"period": 3.3, "amplitude": 7, "eccentricity": e, "omega": 2.0, "anomaly": 0.4}
    periastron = 1 - 0.4 * 3.3 / (2 * math.pi)
    t = np.r_[X, periastron + np.geomspace(1e-7, 0.1, 13), periastron - 1e-5]

    def reference(period, amplitude, eccentricity, omega, anomaly):
        e, means = eccentricity, 2 * math.pi * (t - 1) / period + anomaly
        roots = [
            optimize.brentq(lambda x, m=m: x - e * math.sin(x) - m, m - 1.1, m + 1.1, xtol=1e-15)
            for m in means
        ]
        true = 2 * np.arctan(math.sqrt((1 + e) / (1 - e)) * np.tan(np.array(roots) / 2))
        return amplitude * (np.cos(true + omega) + e * math.cos(omega))

    orbit = parts.keplerian(1)
    np.testing.assert_allclose(at(orbit, t, **elements), reference(**elements), atol=1e-7)
    point = torch.tensor([*elements.values()], dtype=torch.float64)
    slopes = torch.func.jacfwd(lambda p: orbit.function(torch.from_numpy(t), *p))(point)
    for step, slope in zip(1e-8 * np.eye(5), slopes.T, strict=True):
        expected = (reference(*point.numpy() + step) - reference(*point.numpy() - step)) / 2e-8
        np.testing.assert_allclose(slope, expected, atol=1e-3 * np.abs(expected).max() + 1e-5)


def model_with(sigma, background=None, y=Y, **keywords):
    likelihood = st.SignalLikelihood(X, y, {"bump": bump}, sigma, background=background, **keywords)
    return st.Model(bump_species(), likelihood)


def drawn(model):
    """One society, its bumps' sum, and its globals."""
    society = model.draw(1, {"bump": 2}, seed=1)
    plain = society.individuals(0)
    signal = sum(bump(torch.from_numpy(X), **one) for one in plain["bump"]).numpy()
    return society, signal, plain.get("globals", [{}])[0]


def test_noise_against_scipy():
    model = model_with(parts.unknown_level((1, 2), ERRORS))
    society, signal, shared = drawn(model)
    expected = stats.norm.logpdf(Y, signal, shared["noise"] * ERRORS).sum()
    assert float(model.likelihood(society)) == pytest.approx(expected)

    for freedom in (None, 3):
        sigma = parts.jitter(ERRORS, (0, 2), GROUPS)
        model = model_with(parts.student_t(sigma, freedom) if freedom else sigma)
        society, signal, shared = drawn(model)
        scale = np.hypot(ERRORS, [shared[f"jitter_{label}"] for label in GROUPS])
        law = stats.t(freedom, signal, scale) if freedom else stats.norm(signal, scale)
        assert float(model.likelihood(society)) == pytest.approx(law.logpdf(Y).sum())

    used = np.arange(60) != 7
    model = model_with(parts.student_t(ERRORS), mask=used)
    society, signal, _ = drawn(model)
    expected = stats.t.logpdf(Y, 4, signal, ERRORS)[used].sum()
    assert float(model.likelihood(society)) == pytest.approx(expected)

    counts = np.random.default_rng(0).poisson(2, 60)
    model = model_with(parts.poisson(0.25), 0.5, counts / 4, mask=used)
    society, signal, _ = drawn(model)
    expected = stats.poisson.logpmf(counts, 4 * (signal + 0.5))[used].sum()
    assert float(model.likelihood(society)) == pytest.approx(expected)
    assert model_with(parts.poisson(), -5.0, counts).likelihood(society) == -math.inf


@pytest.mark.parametrize("problem", [bumps_with_outliers, counted_bumps, tones_on_a_trend])
def test_changes_and_removals_agree_with_the_whole(problem):
    model = problem()
    name = next(name for name in model.species if name != "globals")
    society, other = (model.draw(8, {name: 3}, seed=seed) for seed in (0, 1))
    state, whole = State.of(model, society, society.new_zeros() + 1), model.likelihood
    cache, alive = whole.refresh(society, state.cache), society[name].alive
    expected = whole(society.without_each(name, alive)).view_as(alive) - whole(society)[:, None]
    torch.testing.assert_close(whole.leave_one_out(society, cache, name, alive), expected)
    for species in model.species:
        edit = other.contents(species, torch.zeros(8, 1, dtype=torch.long))
        trial = Trial(model, state, edit, alive[:, 0])
        torch.testing.assert_close(trial.change, whole(trial.society) - whole(society))


def test_sampled_backgrounds_against_numpy_and_scipy():
    model = model_with(1.0, parts.polynomial(X, 3, (-1, 1)) + parts.offsets(GROUPS, (-5, 5)))
    society, signal, shared = drawn(model)
    assert "background_0" not in shared  # the offsets hold the constant
    smooth = np.polynomial.Legendre(
        [0, *(shared[f"background_{i}"] for i in (1, 2, 3))], X[[0, -1]]
    )
    expected = signal + smooth(X) + [shared[f"offset_{label}"] for label in GROUPS]
    np.testing.assert_allclose(model.simulate(society, noise=False)[0], expected)

    model = model_with(1.0, parts.spline(X, 2, (-1, 1), log=True))
    society, signal, shared = drawn(model)
    found = np.log(model.simulate(society, noise=False)[0] - signal)
    fit = interpolate.LSQUnivariateSpline(X, found, np.quantile(X, [1 / 3, 2 / 3]))
    np.testing.assert_allclose(fit.get_coeffs(), list(shared.values()), atol=1e-9)


@pytest.mark.parametrize("level", [False, True], ids=["known", "unknown level"])
def test_an_integrated_background_is_the_limit_of_a_wide_prior(level):
    background, used = parts.spline(X, 1) + parts.offsets(GROUPS), np.arange(60) != 7
    model = model_with(
        parts.unknown_level((1, 2), ERRORS) if level else ERRORS, background, mask=used
    )
    society, signal, shared = drawn(model)
    assert list(shared) == ["noise"] * level
    basis, wide = background.basis(torch.from_numpy(X), True).numpy()[used], 3e3
    noise = np.diag((shared.get("noise", 1) * ERRORS[used]) ** 2)
    covariance = stats.Covariance.from_cholesky(
        np.linalg.cholesky(noise + wide**2 * basis @ basis.T)
    )
    expected = stats.multivariate_normal.logpdf((Y - signal)[used], np.zeros(59), covariance)
    expected += basis.shape[1] * math.log(wide * math.sqrt(2 * math.pi))
    assert float(model.likelihood(society)) == pytest.approx(expected, abs=1e-3)

    # The coefficients that curves are drawn with follow generalised least squares.
    spread = np.linalg.inv(basis.T @ np.linalg.solve(noise, basis))
    mean = spread @ basis.T @ np.linalg.solve(noise, (Y - signal)[used])
    torch.manual_seed(0)
    draws = model.likelihood.integrated(
        society.repeat(4000), model.likelihood.x
    ).coefficients.numpy()
    white = np.linalg.solve(np.linalg.cholesky(spread), (draws - mean).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(len(mean)), atol=0.1)


def test_a_background_is_sampled_where_integrating_it_would_not_be_exact():
    for sigma in (parts.jitter(ERRORS, (0, 1)), parts.student_t(1.0)):
        assert "background_1" in model_with(sigma, parts.polynomial(X, 1)).species["globals"].names


@pytest.mark.parametrize("problem", [bumps_with_outliers, counted_bumps])
def test_simulated_data_follow_the_law(problem):
    model = problem()
    truth = model.draw(1, {"bump": 1}, seed=0)
    torch.manual_seed(0)
    data = model.likelihood.simulate(truth.repeat(3000), True)[:, 4].numpy()
    mean = model.simulate(truth, noise=False)[0][4]
    if problem is counted_bumps:
        np.testing.assert_allclose([data.mean(), data.var()], mean, rtol=0.12)
    else:
        scale = np.hypot(np.linspace(0.7, 1, 12)[4], float(truth.globals["jitter_0"]))
        assert stats.kstest(data, stats.t(3, mean, scale).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "build, error, words",
    [
        (lambda: model_with(parts.poisson()), DataError, "needs counts"),
        (
            lambda: parts.student_t(parts.poisson()),
            ConfigError,
            "scale of independent Gaussian noise",
        ),
        (lambda: parts.student_t(1, 0), ConfigError, "freedom must be a positive"),
        (lambda: parts.jitter([1, 0], (0, 1)), DataError, "errors must be positive"),
        (lambda: parts.jitter(ERRORS, (0, 1), GROUPS[1:]), DataError, "59 group labels"),
        (lambda: parts.polynomial(X, 1.5), ConfigError, "degree must be a whole"),
        (lambda: model_with(1, parts.polynomial(X[1:], 1)), DataError, "made for 59 points"),
        (lambda: model_with(1, parts.polynomial(X, 3), mask=X[3] > X), DataError, "too few"),
        (lambda: parts.polynomial(X, 1) + parts.polynomial(X, 2), ConfigError, "one polynomial"),
        (lambda: model_with(parts.student_t(1), y=Y * 1j), ConfigError, "real data"),
    ],
)
def test_bad_input(build, error, words):
    with pytest.raises(error, match=words):
        build()
