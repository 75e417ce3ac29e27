"""The noise component and rounded points: their likelihoods, and every move, in the harness."""

from functools import cache

import numpy as np
import pytest
import torch
from harness import IN_C, assert_exact, assert_rejected, miswrite, mixture
from scipy import stats

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.families.mixtures import births, gibbs, telescope
from samsara_torch.families.mixtures.noise import SHARE, NoisyMixture

long = pytest.mark.long
SHORT = {"generations": 250, "warmup_min": 100, "warmup_max": 100}
RARE = moves.PriorBirth(rate=0.1)
POINTS = np.array([[-1.0, 0.0], [0.0, -0.5], [1.0, 1.0], [1.0, 0.0], [3.0, -1.0]])
STEPS = np.array([2.0, 0.5])


@cache
def problem(dimension=1, noisy=True, concentration=1.0):
    likelihood = st.GaussianMixture("mix", POINTS[:, :dimension], steps=STEPS[:dimension])
    if noisy:
        likelihood = NoisyMixture(likelihood, np.arange(5) >= 3)
    return st.Model(mixture(dimension, concentration).species["mix"], likelihood)


def test_the_likelihood_averages_over_cells_and_adds_the_noise():
    model = problem(2)
    society = model.draw(1, {"mix": 2, "globals": 1}, seed=0)
    nodes = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * STEPS / np.sqrt(12)  # Gauss-Legendre
    clusters = 0
    for weight, x, y, xx, xy, yy in society["mix"].values[0].numpy():
        normal = stats.multivariate_normal([x, y], [[xx, xy], [xy, yy]])
        clusters += weight * np.exp(normal.logpdf(POINTS[:, None] + nodes).mean(1))
    noise = np.prod(
        [
            stats.rv_histogram((mass, edges), density=False).pdf(column.clip(max=edges[-1] - 1e-9))
            for column, (edges, mass) in zip(POINTS.T, model.likelihood.bins, strict=True)
        ],
        0,
    )
    share = float(society.globals[SHARE])
    expected = np.log((1 - share) * clusters + share * noise).sum()
    assert float(model.likelihood(society)) == pytest.approx(expected)


@pytest.mark.parametrize("hot", [False, True])
def test_removals_are_those_of_whole_evaluations(hot):
    model = problem(2).heated() if hot else problem(2)
    society = model.draw(6, {"mix": 3, "globals": 1}, seed=1)
    cache = model.likelihood.prepare(society)
    without = model.likelihood(society.without_each("mix", society["mix"].alive)).view(6, 3)
    torch.testing.assert_close(cache["removal"], without - cache["total"][:, None])


def test_simulated_points_are_noise_as_often_as_its_share():
    model = problem()
    tight = {"weight": 1, "mean": 50, "variance": 1}
    society = model.society({"mix": [tight], "globals": {SHARE: 0.3}}).repeat(1000)
    torch.manual_seed(0)
    points = model.likelihood.simulate(society, True)
    assert float((points <= 3).double().mean()) == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    "dimension, beta",
    [(1, 1.0), pytest.param(2, 1.0, marks=long), pytest.param(1, 0.0, marks=long)],
)
def test_the_default_moves_are_exact(dimension, beta):
    assert_exact(problem(dimension), beta=beta, **SHORT)


@long
@pytest.mark.parametrize(
    "concentration, mutation",
    [
        (1.0, moves.CollapsedGibbs(3)),
        (1.0, moves.Regroup()),
        ("1/k", [moves.BlockedGibbs(), moves.Recount()]),
    ],
)
def test_the_other_moves_are_exact(concentration, mutation):
    mutations = {"mix": mutation, "globals": moves.GaussianMutation()}
    assert_exact(problem(1, True, concentration), RARE, mutations, **SHORT)


def test_sweeps_of_rounded_points_are_exact():
    assert_exact(problem(1, False), RARE, moves.Telescope(2, rate=3), **SHORT | IN_C)


@long
def test_a_sweep_that_forgets_the_cells_is_rejected(monkeypatch):
    miswrite(monkeypatch, telescope, "+ number * g->blur", "")
    assert_rejected(problem(1, False), RARE, moves.Telescope(2, rate=3), **SHORT | IN_C)


@long
def test_a_wrong_prior_on_the_share_is_rejected(monkeypatch):
    monkeypatch.setattr(gibbs, "CLEAN", 6.0)
    assert_rejected(problem(), None, moves.BlockedGibbs(), **SHORT)


@long
def test_a_birth_that_ignores_the_evidence_is_rejected():
    class Mistaken(births.NoiseBirth):
        def _gather(self, chosen):
            super()._gather(chosen)
            self.tuned["evidence"] = 0 * self.tuned["evidence"]

    assert_rejected(problem(), Mistaken(), moves.BlockedGibbs(), **SHORT)
