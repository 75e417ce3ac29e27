"""One random problem of each kind in `scripts/weigh_modes.py`, on default settings."""

import numpy as np
import pytest
import weigh_modes
from harness import make_sampler

from samsara_torch.modes import atlas


@pytest.mark.long
@pytest.mark.parametrize("seed", range(len(weigh_modes.KINDS)), ids=list(weigh_modes.KINDS))
def test_the_weights_are_right(seed, monkeypatch):
    monkeypatch.setattr(weigh_modes, "SECONDS", None)
    outcome = weigh_modes.weigh(seed, "run.target_ess=1000", "run.generations=20000")
    assert outcome.converged and not outcome.wrong, outcome
    assert outcome.errors.max() < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_searches_go_on_for_a_heavy_mode_with_a_small_basin(seed):
    """Hundreds of searches reach each of four light modes often, and may still miss the fifth."""
    model, mode, exact = weigh_modes.KINDS["gaussians"](np.random.default_rng(7083))
    sampler = make_sampler(model, chains=32, rates="constant", seed=seed)
    while not sampler.scout.tracks.finished:
        sampler.warm_up()
    assert sampler.scout.tracks.batches == sampler.options.searches
    heaviest = max(sampler.scout._modes(), key=lambda one: one.log_mass)
    assert mode(heaviest.layout.society(heaviest.z[None])) == exact.argmax()


@pytest.mark.parametrize("problem", [5043, 5078])
def test_aliases_in_a_sliver_of_the_prior_are_mapped(problem):
    """Periods have log-uniform priors, under which a search seldom comes to a short one."""
    model, mode, exact = weigh_modes.KINDS["plain aliases"](np.random.default_rng(problem))
    sampler = make_sampler(model, chains=32, rates="constant")
    while not sampler.scout.tracks.finished:
        sampler.warm_up()
    found, modes = np.zeros_like(exact), sampler.scout._modes()
    for one, share in zip(modes, atlas.shares(modes), strict=True):
        found[mode(one.layout.society(one.z[None]))] += share
    np.testing.assert_allclose(found, exact, rtol=0.5)  # nor may a stalled climb count twice
