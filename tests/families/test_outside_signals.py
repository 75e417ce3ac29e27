"""Correlated noise, several data sets and an image, each written with public names alone.

Each gets the default moves, and agrees with weighted draws from its prior under a likelihood that
is written out here by dense algebra.
"""

import math
from functools import cache

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact, assert_rejected, known
from scipy import stats

import samsara_torch as st

NOISE = np.random.default_rng(3).normal(size=(3, 48))
X, FINE = np.linspace(0, 1, 14), np.linspace(0.3, 0.7, 9)
PRIORS = {"height": (0.5, 2.5), "center": (0, 1)}
BUMPS = st.Species("s", PRIORS, st.PoissonCount(1.2, maximum=5))


def bump(x, height, center):
    return height * (-0.5 * ((x - center) / 0.15) ** 2).exp()


def narrow(x, height, center):
    return 1.5 * height * (-0.5 * ((x - center) / 0.06) ** 2).exp()


def summed(society, template, x):
    s = society["s"]
    x = torch.as_tensor(x, device=s.alive.device)
    return s.sum(template(x, **{name: s[name][..., None] for name in s.names}))


def log_normal(residual, sigma):
    return (-((residual / sigma) ** 2 + math.log(2 * math.pi)) / 2 - sigma.log()).sum(1)


class Autoregressive(st.NoiseModel):
    priors = {"rho": (-0.5, 0.9)}

    def whiten(self, series, rho):
        first = series[..., :1] * (1 - rho**2).sqrt()
        return torch.cat([first, series[..., 1:] - rho * series[..., :-1]], -1)

    def log_det(self, rho):
        return -(1 - rho**2).log()


RED = 2 * np.exp(-0.5 * ((X - 0.4) / 0.15) ** 2) + np.convolve(NOISE[0], 0.6 ** np.arange(9))[:14]


def dense_autoregressive(society):
    rho, lags = society.globals["rho"][:, None, None], torch.arange(14)
    covariance = rho ** (lags - lags[:, None]).abs() / (1 - rho**2)
    law = torch.distributions.MultivariateNormal(summed(society, bump, X), covariance)
    return law.log_prob(torch.tensor(RED))


@cache
def red_noise(kind=Autoregressive):
    return st.Model(BUMPS, st.SignalLikelihood(X, RED, {"s": bump}, kind())), dense_autoregressive


COARSE = 1.5 * np.exp(-0.5 * ((X - 0.5) / 0.15) ** 2) + NOISE[1, :14]
SHARP = 0.5 + 2 * np.exp(-0.5 * ((FINE - 0.5) / 0.06) ** 2) + NOISE[2, :9]


@cache
def two_data_sets():
    def dense(society):
        shared = {name: x[:, None] for name, x in society.globals.items()}
        first = torch.tensor(COARSE) - summed(society, bump, X)
        second = torch.tensor(SHARP) - summed(society, narrow, FINE) - shared["level"]
        return log_normal(first, torch.tensor(1.2).double()) + log_normal(second, shared["noise"])

    first = st.SignalLikelihood(X, COARSE, {"s": bump}, 1.2)
    second = st.SignalLikelihood(
        FINE, SHARP, {"s": narrow}, lambda noise: noise, background=lambda x, level: level
    )
    return st.Model(BUMPS, [first, second], globals={"level": (-1, 2), "noise": (0.6, 2)}), dense


ROWS, COLUMNS = np.arange(6.0), np.arange(8.0)
PIXELS = np.stack(np.meshgrid(ROWS, COLUMNS, indexing="ij"), -1).reshape(-1, 2)
IMAGE = (NOISE[0] + 2.5 * np.exp(-((PIXELS - [2.2, 5.4]) ** 2).sum(1) / 0.8)).reshape(6, 8)


def star(x, flux, row, column):
    """It falls to zero 1.5 pixels from its centre, which a window of 4 always holds."""
    squares = (x[..., 0] - row) ** 2 + (x[..., 1] - column) ** 2
    return flux * (1 - squares / 1.5**2).clamp(min=0) ** 2


@cache
def image():
    def dense(society):
        residual = torch.tensor(IMAGE.ravel()) - summed(society, star, PIXELS)
        return log_normal(residual, torch.tensor(1.0).double())

    priors = {"flux": (0.8, 3), "row": (0, 5), "column": (0, 7)}
    template = st.Template(star, amplitude="flux", location=("row", "column"))
    likelihood = st.LocalSignalLikelihood((ROWS, COLUMNS), IMAGE, {"s": template}, 1.0, (4, 4))
    return st.Model(st.Species("s", priors, st.PoissonCount(1.5, maximum=6)), likelihood), dense


every_problem = pytest.mark.parametrize("problem", [red_noise, two_data_sets, image])


@every_problem
def test_the_likelihood_is_the_dense_one(problem):
    model, dense = problem()
    society = model.draw(50, seed=0)
    torch.testing.assert_close(model.likelihood(society), dense(society))


@every_problem
def test_a_run_has_the_default_moves_for_signals(problem, tmp_path):
    short = {"chains": 16, "generations": 200, "warmup": {"max_generations": 100}}
    result = st.sample(problem()[0], output=tmp_path, **short, **QUICK | {"report": True})
    accepted = {move["move"]: move["accepted"] for move in result.summary["moves"]}
    assert accepted["BlockJump"] > 10 and accepted["FisherSweep"] > 10
    assert st.load(tmp_path).draws == result.draws and (tmp_path / "report.html").exists()


@cache
def expected(problem):
    model, dense = problem()
    return known(model.with_likelihood(dense), 1.0)


@pytest.mark.long
@every_problem
def test_the_posterior_is_exact(problem):
    assert_exact(problem()[0], expected=expected(problem), rates="constant", generations=700)


@pytest.mark.long
def test_noise_without_its_determinant_is_rejected():
    class Unnormalised(Autoregressive):
        def log_det(self, rho):
            return 4 * rho

    assert_rejected(red_noise(Unnormalised)[0], expected=expected(red_noise), rates="constant")


def test_data_sets_may_each_have_their_own_law_and_species():
    red = st.SignalLikelihood(X, RED, {"s": bump}, Autoregressive())
    tails = st.SignalLikelihood(FINE, SHARP, {"s": narrow, "t": bump}, st.parts.student_t(1.0, 3))
    plain = st.SignalLikelihood(X, COARSE, {"t": bump}, 1.2)
    model = st.Model([BUMPS, st.Species("t", PRIORS, st.PoissonCount(1))], [red, tails, plain])
    society = model.draw(20, seed=0)
    other = st.Society({"s": society["t"]})
    residual = SHARP - (summed(society, narrow, FINE) + summed(other, bump, FINE)).numpy()
    dense = dense_autoregressive(society).numpy() + stats.t(3).logpdf(residual).sum(1)
    dense += stats.norm(summed(other, bump, X).numpy(), 1.2).logpdf(COARSE).sum(1)
    np.testing.assert_allclose(model.likelihood(society), dense)
    draws = st.sample(model, chains=4, generations=20, warmup={"max_generations": 20}, **QUICK)
    draws = draws.thinned()
    np.testing.assert_allclose(draws.log_likelihood.ravel(), model.likelihood(draws.society))


def test_likelihoods_of_any_kind_can_be_listed():
    signal = st.SignalLikelihood(X, COARSE, {"s": bump}, 1.2)

    def fewer(society):
        return -society["s"].count.double()

    society = st.Model(BUMPS).draw(20, seed=0)
    alone = st.Model(BUMPS, signal).likelihood(society)
    together = st.Model(BUMPS, [signal, fewer]).likelihood(society)
    torch.testing.assert_close(together, alone + fewer(society))


def test_data_sets_do_not_share_a_parameter_by_accident():
    both = [st.SignalLikelihood(X, y, {"s": bump}, Autoregressive()) for y in (RED, COARSE)]
    with pytest.raises(st.errors.ConfigError, match=r"bring the global parameters \['rho'\]"):
        st.Model(BUMPS, both)
