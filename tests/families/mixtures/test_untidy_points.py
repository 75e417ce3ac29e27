"""`gmm` on outliers, codes for missing data, rounded values and many columns."""

import numpy as np
import pytest
import torch
from harness import QUICK
from simulated_cuda import simulated_cuda

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.mixtures import screening
from samsara_torch.models import gmm

RANDOM = np.random.default_rng(0)
LINE = np.r_[RANDOM.normal(0, 1, 180), RANDOM.normal(7, 1, 120)]
PLANE = np.c_[LINE, RANDOM.normal(size=300)]
WILD = np.r_[PLANE, RANDOM.choice([-1, 1], (12, 2)) * RANDOM.uniform(15, 100, (12, 2))]
WIDE = RANDOM.normal(size=(200, 20)) + RANDOM.normal(0, 2, (4, 20)).repeat(50, 0)
SHORT = {**QUICK, "chains": 4, "generations": 60, "warmup": {"max_generations": 60}}


def model_of(points, *overrides):
    return prepare("gmm", overrides, {"data": points}).model


@pytest.mark.parametrize(
    "points, count, words",
    [
        (np.r_[LINE, 1e20], 2, "1 of 301 points are probably outliers"),
        (WILD, 2, "12 of 312 points are probably outliers"),
        (np.r_[PLANE, np.c_[LINE[:40], [9999] * 40]], 2, "9999 (40 times)"),
        (LINE.round(), 2, "rounded to 1,"),
        (WIDE, 4, "within the clusters"),
    ],
    ids=["fill value", "wild points", "code", "rounding", "20 columns"],
)
def test_the_clusters_are_found_and_the_rest_is_told(points, count, words):
    result = st.sample("gmm", data=points, **SHORT)
    assert result.count_posterior("mix")[count] > 0.8
    assert words in " ".join([*model_of(points).about["notes"], *result.warnings])


@pytest.mark.long
def test_a_small_far_cluster_is_born_from_the_noise():
    points = np.r_[PLANE, 40 + PLANE[:25]]
    assert "25 of 325 points lie apart" in model_of(points).about["notes"][0]
    result = st.sample("gmm", data=points, chains=8, target_ess=400, **QUICK)
    assert result.count_posterior("mix")[3] > 0.9 and not result.warnings


@pytest.mark.long
def test_they_are_found_on_the_gpu():
    with simulated_cuda():
        result = st.sample(
            "gmm", data=WILD.round(), **SHORT | {"device": "cuda"}, cuda_graphs=False
        )
    assert result.count_posterior("mix")[2] > 0.8
    assert any("12 of 312" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "points, overrides",
    [
        (PLANE, []),
        (LINE[::30], []),
        (gmm.simulate(), []),
        (WILD.round(), ["model.robust=false"]),
        (WIDE, ["model.robust=false"]),
    ],
)
def test_clean_data_and_the_option_give_the_papers_model(points, overrides):
    model, prior = model_of(points, *overrides), st.NormalInverseWishart.from_data(points)
    assert type(model.likelihood) is st.GaussianMixture and not model.likelihood.rounded
    found = model.species["mix"].prior
    torch.testing.assert_close((found.mean, found.scale), (prior.mean, prior.scale))
    assert (found.kappa, found.nu) == (prior.kappa, prior.nu)


def test_given_hyperparameters_are_not_fitted():
    prior = model_of(WIDE, "species.mix.kappa=0.5", "species.mix.nu=30").species["mix"].prior
    assert (prior.kappa, prior.nu) == (0.5, 30)


@pytest.mark.parametrize(
    "column, found",
    [
        (np.r_[LINE, [-999] * 400, 9999, 9999], {-999, 9999}),
        (np.r_[LINE.round(), -50, -50], {-50}),
        (np.r_[500 * LINE, [-999] * 5], {-999}),
        (np.r_[LINE, -999], set()),
        (LINE.round() + 999, set()),
        (np.repeat([0.0, 1, 20], 9), set()),
    ],
)
def test_codes(column, found):
    assert set(column[screening.codes(column)]) == found


@pytest.mark.parametrize(
    "column, step",
    [
        (LINE, 0),
        ((LINE * 3).round() / 3, 1 / 3),
        (np.r_[LINE.round(), 30 * LINE[:40]], 1),
    ],
)
def test_rounding_steps(column, step):
    assert screening.rounding_step(column) == pytest.approx(step)


def test_one_frequent_value_is_no_grid():
    assert screening.rounding_step(np.r_[LINE + 9, np.zeros(400)]) < 0.01


def test_bad_input_is_refused():
    with pytest.raises(DataError, match="Too few remain"):
        model_of(np.where(np.eye(2).repeat(150, 0), -999, PLANE))
    with pytest.raises(ConfigError, match="one number for each column"):
        st.GaussianMixture("mix", PLANE, steps=[1, 1, 1])
