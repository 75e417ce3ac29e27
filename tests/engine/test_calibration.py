"""Simulation-based calibration of the default signal sampler, search and warm-up included."""

import numpy as np
import pytest
import torch
from harness import make_sampler
from scipy import stats
from signal_problems import bump

import samsara_torch as st
from samsara_torch.model.draws import Draws

pytestmark = pytest.mark.long

REPLICATES = 400
X = np.linspace(0, 1, 30)


class OneDataSetPerChain(st.SignalLikelihood):
    """Lets one batch of chains stand for many runs. `whites` is [chains, n]."""

    whites = None

    def _assembled(self, society, *parts):
        cache = super()._assembled(society, *parts)
        if self.whites is None or society.size != REPLICATES:
            return cache
        cache["residual"] = cache["residual"] + self.whites
        return {**cache, "total": self.total(cache)}


def test_ranks_of_the_truth_are_uniform(record_property):
    parameters = {"amplitude": (1, 6), "center": (0, 1), "width": (0.03, 0.1)}
    species = st.Species("bump", parameters, st.PoissonCount(2))
    model = st.Model(
        species, OneDataSetPerChain(X, None, {"bump": st.Template(bump, "amplitude")}, 1.0)
    )
    truth = model.draw(REPLICATES, seed=0)
    torch.manual_seed(1)
    model.likelihood.whites = model.likelihood.simulate(truth, noise=True)

    sampler = make_sampler(model, chains=REPLICATES, warmup_min=600, warmup_max=600, thin=20)
    while not sampler.warm:
        sampler.warm_up()
    draws = Draws.join([sampler.advance().draws for _ in range(25)])

    def statistics(society):
        bumps = society["bump"]
        return {
            "count": bumps.count,
            "total amplitude": bumps.sum(bumps["amplitude"]),
            "rightmost center": (bumps["center"] * bumps.alive).amax(1),
            "total width": bumps.sum(bumps["width"]),
        }

    pairs = {
        key: (x.numpy(), statistics(draws.society)[key].numpy())
        for key, x in statistics(truth).items()
    }
    pairs["log-likelihood"] = model.likelihood(truth).numpy(), draws.log_likelihood
    weights = draws.weights / draws.weights.sum(1, keepdims=True)
    for key, (true, sampled) in pairs.items():
        offsets = sampled.reshape(weights.shape) - true[:, None]
        tied = np.abs(offsets) < 1e-9
        chance = np.random.default_rng(2).random(REPLICATES)
        ranks = (weights * (offsets < 0) * ~tied).sum(1) + chance * (weights * tied).sum(1)
        p = stats.kstest(ranks, "uniform").pvalue
        record_property(key, float(p))
        assert p > 0.001, key
