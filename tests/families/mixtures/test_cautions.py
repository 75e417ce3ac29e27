"""Warnings about sentinels, outliers and ties, and silence on ordinary data."""

import numpy as np
import pytest
from harness import QUICK
from simulated_cuda import simulated_cuda

import samsara_torch as st

RANDOM = np.random.default_rng(0)
CLUSTERS = np.r_[RANDOM.normal(0, 1, 120), RANDOM.normal(6, 1, 80)]
NORMAL = RANDOM.normal(size=300)
SHORT = {**QUICK, "chains": 8, "generations": 100, "warmup": {"max_generations": 100}}


def warnings(points, prior=None, **settings):
    prior = prior or st.NormalInverseWishart.from_data(points)
    mix = st.MixtureSpecies("mix", prior, st.PoissonCount(1, minimum=1))
    model = st.Model(mix, st.GaussianMixture("mix", points))
    return "\n".join(st.sample(model, **SHORT | settings).warnings)


@pytest.mark.parametrize(
    "points, words",
    [
        (np.r_[CLUSTERS, -999], "1 of its 201 values, -999,"),
        (np.r_[CLUSTERS, -99], "-99,"),
        (np.r_[CLUSTERS, 9999, 9999, -9999], "9999 (2 times), -9999,"),
        (np.r_[CLUSTERS, [-999] * 90], "-999 (90 times)"),
        (np.r_[CLUSTERS, 1e20], "1e+20"),
        (np.r_[CLUSTERS + 2459000, 0], "values, 0,"),
        (np.r_[CLUSTERS[:10], 250.5], "250.5"),
        (np.c_[np.r_[CLUSTERS, 1], np.r_[NORMAL[:200], 99.99]], "column 1"),
    ],
)
def test_outliers_that_set_the_scale_are_listed(points, words):
    (caution,) = st.NormalInverseWishart.from_data(points).cautions
    assert words in caution


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_data_have_none(seed):
    random = np.random.default_rng(seed)
    for points in (
        CLUSTERS,
        np.ma.masked_equal(np.r_[CLUSTERS, -999], -999),
        random.normal(size=12),
        random.exponential(size=300),
        random.standard_t(4, 1000),
        random.poisson(0.3, 200),
        np.r_[random.normal(size=160), random.normal(100, 1, 40)],
    ):
        assert not st.NormalInverseWishart.from_data(points).cautions


def test_a_sentinel_reaches_the_warnings_once():
    assert warnings(np.r_[CLUSTERS, -999]).count("-999") == 1


def test_a_prior_scaled_by_hand_is_doubted_only_if_it_is_wide():
    points = np.r_[CLUSTERS, -999]
    assert "-999" in warnings(points, st.NormalInverseWishart(points.mean(), 1, points.var(), 3))
    assert "-999" not in warnings(points, st.NormalInverseWishart(2, 1, 9, 3))


@pytest.mark.parametrize(
    "points, words",
    [
        (NORMAL.round(), "at least 1 apart"),
        (np.r_[CLUSTERS + 8, np.zeros(60)], "0 (60 times)"),
        (np.c_[NORMAL[:100], NORMAL[100:200] > 0], "tied values of column 1"),
    ],
)
def test_components_on_ties_are_pointed_out(points, words):
    assert words in warnings(points)


@pytest.mark.long
def test_ties_are_found_on_the_gpu():
    with simulated_cuda():
        assert "tied" in warnings(NORMAL.round(), device="cuda", cuda_graphs=False)


def test_fine_rounding_is_not():
    assert "tied" not in warnings((6 * CLUSTERS).round())
