"""The posterior predictive checks: seldom on a right model, and with advice that is new."""

import re

import numpy as np
import pytest
import torch

import samsara_torch as st
from samsara_torch.model.state import State
from samsara_torch.noise.checks import misfits
from samsara_torch.noise.description import described

X = torch.arange(400.0)
LINES = st.Species("line", {"height": (1, 5), "center": (0, 100), "width": (2, 9)})


def found(white, law=None, learned=False, remedy=None):
    return misfits(torch.from_numpy(white)[None], len(white), X, law, learned, remedy)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(X))


def correlated(seed=0):
    return (noise(seed) + 0.25 * np.roll(noise(seed), 1)) / 1.03


def test_right_noise_seldom_fails():
    assert sum(bool(found(noise(seed))) for seed in range(500)) <= 5


@pytest.mark.parametrize(
    ("white", "words"),
    [
        (1.3 * noise(), "times the noise's.*unknown level"),
        (0.7 * noise(), "times the noise's.*unknown level"),
        (noise() + 6.5 * (X == 9).numpy(), "standard deviations.*parts.outliers"),
        (correlated(), "points 1 apart.*parts.red_noise"),
        (noise() * np.where(abs(X - 200) < 50, 1.45, 0.8), "from 1.. to 2.. its scatter"),
    ],
)
def test_each_fault_is_named_with_its_remedy(white, words):
    [text] = found(white)
    assert text.startswith("The model does not fit") and re.search(words, text)


def test_a_correlation_of_four_sigma_fails():
    series = [correlated(seed) for seed in range(60)]
    series = [z for z in series if 4 < np.corrcoef(z[1:], z[:-1])[0, 1] * 20 < 4.6]
    assert len(series) > 5 and np.mean([bool(found(z)) for z in series]) > 0.8


def test_the_advice_is_not_what_has_been_done():
    law = st.SignalLikelihood(X, noise(), {}, 1.0 + st.parts.red_noise(1, 2)).law
    [text] = found(correlated(), law, remedy="Use the default.")
    assert "is not enough" in text and "red_noise" not in text and "default" not in text
    assert found(correlated(), remedy="Use the default.")[0].endswith("Use the default.")


def test_a_quiet_stretch_under_a_floor_is_no_misfit():
    quiet = [noise(seed) * (X < 100).numpy() for seed in range(100)]
    assert sum(bool(found(white, learned=True)) for white in quiet) <= 2


def test_a_background_of_many_columns_leaves_no_correlation():
    background, failed = st.parts.spline(X, 40), 0
    for seed in range(20):
        sigma = 1.0 + st.parts.red_noise(0.01, 2)
        model = st.Model(
            LINES,
            st.SignalLikelihood(
                X, noise(seed), {"line": st.parts.gaussian()}, sigma, background=background
            ),
        )
        torch.manual_seed(seed)
        state = State.of(model, model.society({}).repeat(8), torch.ones(8).double())
        failed += bool(misfits(model.likelihood.scores(state), len(X), X, None, False))
    assert failed <= 1


@pytest.mark.parametrize(
    ("red", "season", "found"),
    [
        ((1, 0.1), 1e-3, "noise of about 1.41, and no clear sign of red noise or a recurring"),
        ((1, 3), 1e-3, "noise of about 1 and red noise (amplitude 1 [1, 1], timescale 3 [3, 3]),"),
        ((1, 3), 30, "timescale 3 [3, 3]) and a recurring pattern (amplitude 30"),
    ],
    ids=["so fast that it is white", "red", "beside a loud season"],
)
def test_the_sentence_names_the_correlations_that_data_would_show(red, season, found):
    def near(value):
        return st.LogUniform(value, value * (1 + 1e-6))

    x, parts = np.arange(200.0), st.parts
    noise = 1 + parts.red_noise(*map(near, red)) + parts.rotation(near(season), 12, 50, 0.3)
    model = st.Model(LINES, st.SignalLikelihood(x, 0 * x + 1, {"line": parts.gaussian()}, noise))
    assert found in described(model, model.draw(20, {"line": 0, "globals": 1}, seed=0))
