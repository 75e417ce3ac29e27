import sys

import numpy as np
import pytest

from samsara_torch import Model, PoissonCount, SamsaraError, Species, sample
from samsara_torch.storage import reader

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

QUICK = {"warmup": {"max_generations": 100}, "progress": False}


@pytest.fixture(scope="module")
def result():
    return sample("analytic", "rates=fixed_birth", chains=32, generations=300, thin=5, **QUICK)


def test_the_mean_is_the_weighted_mean(result):
    counts, weights = result.counts("point"), result.weights
    mean = np.average(counts, weights=weights)
    posterior = result.to_arviz(4000).posterior
    assert posterior["count_point"].shape == (32, 4000)
    assert float(posterior["count_point"].mean()) == pytest.approx(mean, abs=1e-3)
    # Neither ignoring the weights nor resampling each chain by itself would pass.
    assert abs(counts.mean() - mean) > 0.1
    assert abs(np.average(counts, 1, weights).mean() - mean) > 5e-3
    values, shares = result.individuals("point")
    expected = np.average(values[:, 0], weights=shares)
    assert np.nanmean(posterior["point_theta_1"]) == pytest.approx(expected, abs=1e-3)


def test_each_draw_is_a_stored_one_repeated_by_its_weight(result):
    data = result.to_arviz()
    chain, draw = data.sample_stats["source_chain"].values, data.sample_stats["generation"].values
    draw = draw // 5
    assert chain.shape == (32, 60)
    np.testing.assert_array_equal(data.sample_stats["lp"], result.log_posterior[chain, draw])
    np.testing.assert_array_equal(
        data.posterior["count_point"], result.counts("point")[chain, draw]
    )
    stored = np.nansum(result.thinned(step=1).values("point")[..., 1], 2)
    np.testing.assert_allclose(np.nansum(data.posterior["point_theta_2"], 2), stored[chain, draw])
    repeats = np.bincount((chain * 60 + draw).ravel(), minlength=chain.size)
    assert np.abs(repeats - result.weights.ravel() / result.weights.mean()).max() < 1
    own = chain == np.arange(32)[:, None]
    assert own.mean() > 0.85
    assert all((np.diff(row[kept]) >= 0).all() for row, kept in zip(draw, own, strict=True))


def test_streaming_in_small_pieces_changes_nothing(result, monkeypatch):
    whole = result.to_arviz(7)
    monkeypatch.setattr(reader, "CHUNK", 3000)
    assert len(list(result.chunks())) > 5
    assert result.to_arviz(7).posterior.equals(whole.posterior)


def test_globals_an_empty_species_and_names_that_clash():
    species = Species("a/b", {"slot": (0, 1)}, PoissonCount(1e-12))
    model = Model(species, globals={"chain": (2, 3)})
    result = sample(model, "birth=prior", chains=1, generations=100, **QUICK)
    posterior = result.to_arviz(2000).posterior
    assert set(posterior) == {"chain_", "count_a_b", "a_b_slot_"}
    assert not posterior["count_a_b"].any() and posterior["a_b_slot_"].isnull().all()
    assert float(posterior["chain_"].mean()) == pytest.approx(result.estimate("chain").mean, 1e-3)


@pytest.mark.parametrize("draws", [0, 2.5, 10**12])
def test_impossible_numbers_of_draws(result, draws):
    with pytest.raises(SamsaraError, match="draws"):
        result.to_arviz(draws)


def test_without_arviz_the_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(SamsaraError, match="`arviz` extra"):
        result.to_arviz()
