"""A mixture's modes are found by the search, and weighed by the default moves."""

import numpy as np
import pytest
import torch
from harness import QUICK, make_sampler
from validation.multimodal import mixtures

import samsara_torch as st
from samsara_torch.checking.exactness import LIMIT, sampled_means
from samsara_torch.families.mixtures import search
from samsara_torch.families.mixtures.groups import Groups


def gaussians(points, count=None, **settings):
    prior = st.NormalInverseWishart.from_data(points)
    species = st.MixtureSpecies("mix", prior, count or st.PoissonCount(1, minimum=1))
    return st.Model(species, st.GaussianMixture("mix", points), **settings)


def apart(sizes, columns):
    """Clusters 30 standard deviations apart, each along an axis of its own."""
    centres = 30 / 2**0.5 * np.eye(columns)[np.repeat(range(len(sizes)), sizes)]
    return np.random.default_rng(5).normal(centres)


def searched(model, max_count=100, beta=1.0):
    torch.manual_seed(0)
    society = model.draw(8, {"mix": model.species["mix"].count.minimum})
    found, events = model.family.search(model, society, society.new_zeros() + beta, max_count)
    assert events > 0 and (model.log_prior(found) + model.likelihood(found)).isfinite().all()
    return found["mix"]


def test_held_out_odds_are_ratios_of_marginal_likelihoods():
    points = apart([4, 3], 2) / 10
    model = gaussians(points)
    groups, prior = Groups(model, model.species["mix"]), model.species["mix"].prior
    labels, one = np.array([0, 0, 0, 1, 1, 1, 1]), torch.ones(1, dtype=torch.float64)
    member = torch.eye(3, dtype=torch.float64)[labels].T[None]
    found = groups.held_out(member, one, one)[0]
    for group, point in np.ndindex(3, 7):
        others = points[(labels == group) & (np.arange(7) != point)]
        joined = mixtures.log_evidence(np.vstack([others, points[point]]), prior)
        expected = joined - mixtures.log_evidence(others, prior) + np.log(1 + len(others))
        assert float(found[group, point]) == pytest.approx(expected)


def test_in_one_column_needless_components_are_merged_and_no_others():
    points = np.random.default_rng(5).normal(np.repeat([0, 15, 30], 200))[:, None]
    model = gaussians(points)
    society = model.draw(2, {"mix": 5})
    halved = [[1, 30.7, 0.5], [1, -0.7, 0.5], [2, 15, 1], [1, 0.7, 0.5], [1, 29.3, 0.5]]
    values = torch.tensor([halved, halved[::-1]], dtype=torch.float64)
    start = society["mix"].like(values, society["mix"].alive).normalised()
    found = search._merged(model.likelihood, society, start, 1)
    whole = torch.tensor([[1 / 3, mean, 1] for mean in (0, 15, 30)] * 2, dtype=torch.float64)
    torch.testing.assert_close(found.values[found.alive], whole, atol=0.011, rtol=0)
    assert (search._merged(model.likelihood, society, start, 4).count == 4).all()


def test_both_ends_reach_the_clusters_whatever_the_units():
    points = apart([120, 80, 60], 6) * 10.0 ** np.arange(6)
    population = searched(gaussians(points))
    assert (population.sum(population["weight"] > 0.1) == 3).all()


def test_the_search_keeps_to_the_limits_on_the_count():
    points = apart([30, 30, 30], 3)
    assert searched(gaussians(points), max_count=2).count.max() == 2
    assert (searched(gaussians(points, st.FlatCount(12, 12))).count == 12).all()


def test_the_search_does_not_inflate_a_hot_count():
    assert searched(gaussians(apart([100, 100], 3)), beta=1e-30).count.max() <= 10


def test_the_search_keeps_out_of_what_a_joint_prior_forbids():
    def single(society):
        return torch.where(society["mix"].count > 1, -torch.inf, society.new_zeros())

    assert (searched(gaussians(apart([30, 30], 2), log_prior=single)).count == 1).all()


def test_the_search_copes_with_repeated_points():
    places = np.array([[0.0, 0], [1, 5], [4, 1]])
    population = searched(gaussians(np.repeat(places, 10, 0)))
    assert population.values.isfinite().all()
    assert (population.sum(population["weight"] > 0.1) == len(places)).all()


def test_any_mixture_starts_from_both_ends():
    species = st.MixtureSpecies("mix", {"rate": (0.1, 10)}, st.PoissonCount(1, 1, 5))
    likelihood = st.MixtureLikelihood(
        "mix", [0.1, 0.2, 1, 3, 9], lambda x, rate: rate.log() - rate * x
    )
    assert searched(st.Model(species, likelihood)).count.tolist() == [1, 5] * 4


@pytest.mark.long
def test_groupings_at_a_fixed_count_get_their_exact_weights():
    """Three components for two far pairs of groups: one pair must merge as the other parts."""
    centres = np.tile([[0, 0], [12, 0], [100, 100], [100, 113]], (3, 1))
    points = np.random.default_rng(0).normal(centres)
    prior = st.NormalInverseWishart(points.mean(0), 1e-3, 4 * np.eye(2), 5)
    count, modes = st.FlatCount(3, 3), [(0, 0, 2, 3), (0, 1, 2, 2)]
    model = st.Model(st.MixtureSpecies("mix", prior, count), st.GaussianMixture("mix", points))
    exact = mixtures.grouping_weights(points, 4, prior, count)
    assert min(exact[mode] for mode in modes) > 0.05
    indicator = mixtures.grouping_indicator(model, 4, modes)
    sampler = make_sampler(model, chains=128, warmup_min=400, warmup_max=400)
    found, _ = sampled_means(sampler, lambda s: {"first": (indicator(s) == 0).double()}, 600)
    mean, error = found["first"]
    assert abs(mean - exact[modes[0]]) < LIMIT * error < 0.1


@pytest.mark.long
def test_sixteen_chains_resolve_clusters_in_ten_columns():
    result = st.sample(gaussians(apart([130, 110], 10)), chains=16, **QUICK)
    assert result.converged and result.count_posterior("mix")[2] > 0.9
    assert result.counts("mix").min() == 2


def test_generated_problems_have_several_modes():
    model, indicator, weights = mixtures.problem(5)
    assert weights.sum() == pytest.approx(1) and (weights >= mixtures.LIGHTEST).sum() >= 2
    assert set(indicator(model.draw(100, seed=0)).tolist()) <= set(range(len(weights)))
