"""Overlapping signals: their coordinates, jumps between their modes, and noticing a stuck one."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from harness import QUICK
from test_exact_signals import bumps, waves

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.analysis import verdict
from samsara_torch.analysis.monitor import Monitor
from samsara_torch.engine.draws import Draws
from samsara_torch.moves.chart import Chart
from samsara_torch.storage.header import describe_model


@pytest.mark.parametrize("problem", [bumps, waves])
def test_the_chart_agrees_with_autograd(problem):
    model = problem()
    (species,) = model.species.values()
    chart = Chart(model, species)
    for theta in model.draw(8, {species.name: 1}, seed=0)[species.name].values[:, 0]:
        u = chart.forward(theta)
        torch.testing.assert_close(chart.inverse(u), theta)
        exact = torch.autograd.functional.jacobian(chart.inverse, u)
        torch.testing.assert_close(chart.log_stretch(theta).sum(), exact.slogdet()[1])
        identity = torch.eye(len(u), dtype=torch.float64)
        torch.testing.assert_close(chart.derivatives(theta, identity), exact.T)


X = np.linspace(-4, 4, 60)


@cache
def two_modes():
    """Two loud sources. Each is also found at a mirror image, which the prior disfavours.

    The odds are 3 to 1 for the first source and 9 to 1 for the second.
    """

    def mirrored(x, amplitude, center):
        return amplitude * (-0.5 * ((x - 8 * center.abs()) / 0.6) ** 2).exp()

    parameters = {
        "amplitude": (10, 60),
        "center": torch.distributions.Normal(math.log(3) / 2 * 0.1**2 / 0.1, 0.1),
    }
    species = st.Species("s", parameters, st.FlatCount(2, 2))
    truth = torch.tensor([[30.0, 0.1], [30.0, 0.2]], dtype=torch.float64)
    data = mirrored(torch.from_numpy(X), *truth.T[..., None]).sum(0)
    templates = {"s": st.Template(mirrored, amplitude="amplitude")}
    return st.Model(species, st.SignalLikelihood(X, data, templates, sigma=1.0))


def test_redraws_weigh_separate_modes_that_steps_cannot_cross():
    settings = {"chains": 64, "generations": 1500, "target_ess": None, **QUICK}
    settings["warmup"] = {"max_generations": 800, "search": False}

    def positive(*mutations):
        result = st.sample(two_modes(), mutation=list(mutations), **settings)
        share = (result.thinned(10**6).values("s")[..., 1] > 0).mean(2)
        return result, share.mean(1)

    stuck = positive(moves.FisherSweep())[0]
    assert not stuck.converged
    result, shares = positive(moves.FisherSweep(0.3), moves.BlendRedraw())
    error = shares.std(ddof=1) / 8
    assert result.converged and abs(shares.mean() - (3 / 4 + 9 / 10) / 2) < 4.5 * error < 0.03


def monitored(gaps):
    """Pairs of bumps about one centre, `gaps` [C, D] apart. Every sum is the same in all."""
    model, random = bumps(), np.random.default_rng(0)
    centers = 0.5 + np.stack([-gaps, gaps], 2) / 2
    values = np.stack([1 + 0 * centers, centers, 0.2 + 0 * centers], 3)
    values = torch.from_numpy(values + 0.004 * random.normal(size=values.shape)).flatten(0, 1)
    alive = torch.ones(values.shape[:2], dtype=torch.bool)
    society = st.Society({"bump": st.Population(values, alive, model.species["bump"].names)})
    fits = random.normal(size=(2, *gaps.shape))
    draws = Draws(np.arange(gaps.shape[1]), np.ones(gaps.shape), *fits, society)
    monitor = Monitor(describe_model(model)["species"], len(gaps))
    monitor.add(draws, model)
    return monitor


def test_chains_that_split_a_blend_differently_have_not_converged():
    stuck = np.repeat([0.2, 0.2, 0.2, 0.3] * 4, 400).reshape(16, 400)
    (problem,) = verdict.problems(monitored(stuck))
    assert "landmark 1 of bump (center=" in problem and "count" not in problem
    mixed = np.random.default_rng(1).permuted(stuck, axis=0)
    assert not verdict.problems(monitored(mixed))
