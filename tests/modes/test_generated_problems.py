"""One random problem of each kind of `scripts/validate.py modes`, on default settings."""

import numpy as np
import pytest
from harness import make_sampler
from validation import modes as generated

from samsara_torch.modes import laplace


@pytest.mark.long
@pytest.mark.parametrize("seed", range(len(generated.KINDS)), ids=list(generated.KINDS))
def test_the_weights_are_right(seed, monkeypatch):
    monkeypatch.setattr(generated, "SECONDS", None)
    outcome = generated.weigh(seed, "run.target_ess=1000", "run.generations=20000")
    assert outcome.converged and not outcome.wrong, outcome
    assert outcome.errors.max() < 0.04


def assert_mapped(kind, problem, **options):
    model, mode, exact = generated.KINDS[kind](np.random.default_rng(problem))
    sampler = make_sampler(model, chains=32, rates="constant", **options)
    while not sampler.warmup.search.progress.finished:
        sampler.warm_up()
    found, modes = np.zeros_like(exact), sampler.warmup.search._modes()
    for one, share in zip(modes, laplace.shares(modes), strict=True):
        found[mode(one.layout.society(one.z[None]))] += share
    np.testing.assert_allclose(found, exact, rtol=0.5)  # nor may a stalled climb count twice
    return sampler


@pytest.mark.parametrize("seed", range(3))
def test_searches_go_on_for_a_heavy_mode_with_a_small_basin(seed):
    """Under one search in a hundred ends in the heaviest mode, and many in each of the others."""
    sampler = assert_mapped("gaussians", 7083, seed=seed)
    assert sampler.warmup.search.progress.batches == sampler.options.searches


@pytest.mark.parametrize("problem", [5043, 5078])
def test_aliases_in_a_sliver_of_the_prior_are_mapped(problem):
    """Periods have log-uniform priors, under which a search seldom comes to a short one."""
    assert_mapped("plain aliases", problem)
