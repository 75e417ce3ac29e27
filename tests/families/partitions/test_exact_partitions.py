"""Partitions against their prior, against weighted prior draws, and against dynamic programming."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from harness import assert_exact, assert_rejected, make_sampler
from partition_problems import crust, ledges, shuffled_steps, steps, strata, tiles
from scipy import special, stats

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.checking import exactness
from samsara_torch.model.state import HOTTEST

SHORT = {"warmup_min": 100, "warmup_max": 100, "generations": 200, "search": False}
RARE = moves.PriorBirth(rate=0.03)
"""So that the count is the sweep's doing."""
PROBLEMS = {
    "flat": ledges,
    "steps": steps,
    "ramps": lambda: steps(linear=True),
    "two fields": strata,
    "two linear fields": lambda: strata(linear=True),
    "plane": tiles,
    "space": lambda: tiles(3, dense=True),
}


def long(*names):
    return [pytest.param(name, marks=pytest.mark.long) for name in names]


@pytest.mark.parametrize(
    "name", ["flat", "plane", *long(*sorted(PROBLEMS.keys() - {"flat", "plane"}))]
)
def test_sweeps_give_the_posterior(name):
    assert_exact(PROBLEMS[name](), RARE, [moves.CellSweep(), moves.ValueDraw(0.3)], **SHORT)


@pytest.mark.long
def test_the_defaults_recover_the_prior_in_two_dimensions():
    assert_exact(tiles(), beta=HOTTEST, **SHORT)


@pytest.mark.long
def test_a_block_of_only_some_cells_gives_the_posterior():
    assert_exact(tiles(2, dense=True), RARE, moves.CellSweep(neighbours=1), **SHORT)


@pytest.mark.long
@pytest.mark.parametrize("name", ["ramps", "two fields", "plane"])
def test_births_and_the_table_of_deaths_give_the_posterior(name):
    settings = {**SHORT, "generations": 400, "rates": "varying"}
    model = PROBLEMS[name]()
    mutations = dict.fromkeys(model.species, moves.PriorMutation(0.5))
    assert_exact(model, moves.CellBirth(), mutations, **settings)


@pytest.mark.long
@pytest.mark.parametrize("beta", [HOTTEST, 1.0])
def test_a_forward_model_of_the_layers(beta):
    assert_exact(crust(batched=True), beta=beta, generations=1000)


@pytest.mark.parametrize("beta", [*long(HOTTEST), 1.0])
@pytest.mark.parametrize("name", ["steps", *long("flat", "shuffled")])
def test_draws_of_all_layers_are_exact(name, beta):
    model = shuffled_steps() if name == "shuffled" else PROBLEMS[name]()
    mutations = {"change": moves.LayerDraw(), "globals": moves.GaussianMutation(rate=0.2)}
    assert_exact(
        model, moves.PriorBirth(0.1), mutations, beta=beta, **{**SHORT, "generations": 600}
    )


class Unordered(moves.LayerDraw):
    def _log_rest(self, cuts, levels):
        return super()._log_rest(cuts, levels) + ((cuts < len(self.x)).sum(1) + 1.0).lgamma()


@pytest.mark.long
def test_a_draw_of_layers_that_forgets_their_orders_is_noticed():
    mutations = {"change": Unordered(), "globals": moves.GaussianMutation(rate=0.2)}
    assert_rejected(steps(), moves.PriorBirth(0.1), mutations, **{**SHORT, "generations": 600})


class WithoutGaussians(moves.CellSweep):
    def _refit(self, *arguments):
        candidate = super()._refit(*arguments)
        candidate.log_ratio = 0 * candidate.log_ratio
        return candidate


class WithoutSiteDensity(moves.CellSweep):
    def _edit(self, *arguments):
        own, cells, log_ratio, shifted = super()._edit(*arguments)
        return own, cells, log_ratio.where(log_ratio == -math.inf, 0), shifted


class Unweighed(moves.ValueDraw):
    def settle(self, state, candidate, active):
        candidate.log_ratio = 0 * candidate.log_ratio
        return super().settle(state, candidate, active)


class AsIfFromThePrior(moves.CellBirth):
    def _density(self, theta, fields, society):
        return self.species.prior.log_prob(theta, society)


@pytest.mark.long
@pytest.mark.parametrize(
    ("birth", "mutation"),
    [
        (RARE, WithoutSiteDensity()),
        (moves.PriorBirth(0.2), Unweighed()),
        (AsIfFromThePrior(), moves.PriorMutation(0.1)),
    ],
    ids=["site density", "value draw", "birth"],
)
def test_wrong_moves_are_noticed(birth, mutation):
    assert_rejected(tiles(), birth, mutation, **SHORT)


X = (np.arange(30) + 0.5) / 30
Y = np.select([X < 0.3, X < 0.4, X < 0.75], [0, 2.5, -1], 0.2)
Y = Y + np.random.default_rng(0).normal(0, 0.6, len(X))
MEAN_COUNT, WIDTH, NOISES, COUNTS = 3.0, 1.5, (0.3, 1.5), range(2, 8)


def by_recursion(noise):
    """The evidence, and it times each of p(N), the mean field and the changes between the data.

    A gap between two data holds a Poisson number of changes, and cuts the data unless that is
    zero. The changes before the first datum and after the last, a gap in all, cut nothing.
    """
    size, poisson = len(X), stats.poisson(MEAN_COUNT / len(X)).pmf(np.arange(30))
    cut = np.r_[0, poisson[1:]]
    weight, level = np.zeros((2, size + 1, size + 1))  # of a layer that holds the data i to j - 1
    for i, j in zip(*np.triu_indices(size + 1, 1), strict=True):
        precision, pull = (j - i) / noise**2 + 1 / WIDTH**2, Y[i:j].sum() / noise**2
        logs = stats.norm.logpdf(Y[i:j], 0, noise).sum() + pull**2 / precision / 2
        weight[i, j] = math.exp(logs) / (WIDTH * math.sqrt(precision)) * poisson[0] ** (j - i - 1)
        level[i, j] = pull / precision
    opened, after = np.zeros((size + 1, 30)), np.ones(size + 1)  # a layer starts at i: by count
    opened[0] = poisson
    for j in range(1, size + 1):
        closed = weight[:j, j] @ opened[:j]
        opened[j] = np.convolve(closed, cut)[:30] if j < size else closed
    for i in range(size - 1, 0, -1):
        after[i] = cut.sum() * weight[i] @ after
    layers = opened.sum(1)[:, None] * weight * after
    field = [(layers * level)[: k + 1, k + 1 :].sum() for k in range(size)]
    changes = layers.sum(1)[1:size] * (cut @ np.arange(30)) / cut.sum()
    return np.r_[opened[size].sum(), opened[size][list(COUNTS)], field, changes]


LABELS = [
    *(f"p({count})" for count in COUNTS),
    *(f"level at {x:.3f}" for x in X),
    *(f"changes after {x:.3f}" for x in X[:-1]),
    "noise",
]


@cache
def recursion():
    nodes, weights = special.roots_legendre(16)
    noises = np.mean(NOISES) + np.ptp(NOISES) / 2 * nodes
    found = np.array([by_recursion(noise) for noise in noises])
    total = weights @ np.c_[found, found[:, 0] * noises]
    return {label: (x, 0.0) for label, x in zip(LABELS, total[1:] / total[0], strict=True)}


def against_recursion(mutation, generations):
    prior = {"level": st.Normal(0, WIDTH)}
    layers = st.Layers("change", {"position": (0, 1)}, prior, st.PoissonCount(MEAN_COUNT))
    shared = {**layers.ends, "noise": NOISES}
    model = st.Model(layers, st.FieldLikelihood(X, Y, "noise"), globals=shared)

    def statistics(society):
        change = society["change"]
        before = change.sum(change["position"][..., None] < torch.from_numpy(X))
        columns = [
            change.count[:, None] == torch.tensor(COUNTS),
            layers.field(society, X)["level"],
            before.diff(dim=1),
            society.globals["noise"][:, None],
        ]
        return dict(zip(LABELS, torch.cat(columns, 1).T, strict=True))

    sampler = make_sampler(model, None, mutation, chains=128, warmup_min=400, warmup_max=400)
    found = exactness.sampled_means(sampler, statistics, generations)[0]
    return exactness.compare(found, recursion()), found


@pytest.mark.long
@pytest.mark.parametrize(
    "mutation", [None, [moves.CellSweep(), moves.ValueDraw(0.2)]], ids=["defaults", "sweeps"]
)
def test_change_points_match_dynamic_programming(mutation):
    comparison, found = against_recursion(mutation, 1200)
    assert comparison.passed, str(comparison)
    assert max(found[f"p({count})"][1] for count in COUNTS) < 0.01


@pytest.mark.long
def test_dynamic_programming_notices_a_wrong_sweep():
    comparison = against_recursion(WithoutGaussians(), 1200)[0]
    assert comparison.errors > 2 * exactness.LIMIT, str(comparison)
