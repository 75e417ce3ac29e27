"""Integers, categories and vectors are sampled exactly, and the defaults find their values."""

import math

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact, assert_rejected, make_sampler
from kind_problems import countable, enumerated, peak, shaped_peaks, tallies, vectors

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.checking import exactness
from samsara_torch.model import priors
from samsara_torch.model.randomness import seeded

RARE_BIRTHS = moves.PriorBirth(rate=0.2)


def against_enumeration(model, birth=None, mutation=None, beta=1.0, generations=600, **options):
    sampler = make_sampler(model, birth, mutation, beta=beta, **options)
    found = exactness.sampled_means(sampler, tallies, generations)[0]
    assert max(error for _, error in found.values()) < 0.02
    return exactness.compare(found, enumerated(beta))


def test_the_defaults_match_enumeration():
    comparison = against_enumeration(countable())
    assert comparison.passed, str(comparison)


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
def test_discrete_steps_alone_match_enumeration(beta):
    mutation = dict.fromkeys(["item", "globals"], moves.DiscreteStep())
    comparison = against_enumeration(countable(), RARE_BIRTHS, mutation, beta, 1000)
    assert comparison.passed, str(comparison)


@pytest.mark.long
def test_a_numpy_likelihood_matches_enumeration():
    comparison = against_enumeration(countable(numpy=True), chains=128, rates="fixed_birth")
    assert comparison.passed, str(comparison)


class Upward(moves.DiscreteStep):
    """Takes half of its steps down as steps up, and does not say so."""

    def candidate(self, theta, society):
        new, log_ratio = super().candidate(theta, society)
        flipped = (society.rand(1) < 0.5) & (new < theta - 0.5)
        return torch.where(flipped, 2 * theta - new, new), log_ratio


@pytest.mark.long
@pytest.mark.parametrize("name", ["item", "globals"])
def test_enumeration_rejects_a_lopsided_step(name):
    mutation = {**dict.fromkeys(["item", "globals"], moves.DiscreteStep()), name: Upward()}
    comparison = against_enumeration(countable(), RARE_BIRTHS, mutation)
    assert comparison.errors > 2 * exactness.LIMIT, str(comparison)


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
def test_the_general_moves_are_exact(beta):
    steps = [moves.GaussianMutation(), moves.DifferentialEvolution()]
    own = [moves.NeighbourStep(rate=0.3), moves.SplitMerge(rate=0.3), moves.ModeJump(rate=0.1)]
    mutation = {"globals": steps, "item": [*steps, *own]}
    assert_exact(
        vectors(), moves.LearnedBirth(), mutation, beta=beta, generations=800, search=False
    )


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
def test_the_moves_for_signals_are_exact(beta):
    mutation = [moves.FisherSweep(), moves.DiscreteStep(), moves.ModeJump(), moves.SplitMerge()]
    mutation.append(moves.BlockJump())
    assert_exact(shaped_peaks(), moves.PriorBirth(), mutation, beta=beta, generations=700)


@pytest.mark.long
def test_the_harness_rejects_a_vector_that_loses_an_entry(monkeypatch):
    expected = exactness.direct_means(vectors(), exactness.label_free(vectors()), 50_000)
    whole = priors._log_joint

    def careless(factor, x, batched):
        return whole(factor, torch.cat([x[..., :-1], x[..., -1:] / 2], -1), batched)

    monkeypatch.setattr(priors, "_log_joint", careless)
    assert_rejected(vectors(), expected=expected, search=False)


def lineup(likelihood, centres, x, **options):
    """Loud peaks of alternating shapes. The wrong one leaves enough for more peaks to patch."""
    shapes = ["gauss", "lorentz"] * (len(centres) // 2)
    parameters = {"amplitude": (1, 400), "centre": (x[0], x[-1]), "shape": ["gauss", "lorentz"]}

    def model(data):
        species = st.Species("peak", parameters, st.PoissonCount(len(centres)))
        templates = {"peak": st.Template(peak, location="centre")}
        return st.Model(species, likelihood(x, data, templates, 1.0, **options))

    truth = [
        {"amplitude": 200, "centre": c, "shape": s} for c, s in zip(centres, shapes, strict=True)
    ]
    return model(model(None).simulate(model(None).society({"peak": truth}))[0]), shapes


@pytest.mark.parametrize(
    "likelihood, options", [(st.SignalLikelihood, {}), (st.LocalSignalLikelihood, {"window": 40})]
)
def test_the_search_finds_each_loud_peaks_category(likelihood, options):
    model, shapes = lineup(likelihood, [2.0, 5.0, 8.0, 11.0], np.linspace(0, 13, 260), **options)
    with seeded(0), torch.no_grad():
        empty = model.draw(4, {"peak": 0})
        found = model.family.search(model, empty, torch.ones(4, dtype=torch.float64), 100)[0]
    for row in range(4):
        peaks = sorted(found.individuals(row)["peak"], key=lambda one: one["centre"])
        assert [one["shape"] for one in peaks] == shapes


@pytest.mark.long
def test_values_that_no_step_joins_are_weighed():
    """Each category holds the real parameter far from where the other does."""

    def log_likelihood(society):
        item = society["item"]
        left = item["side"] == "left"
        z = (item["x"] - torch.where(left, -3.0, 3.0)) / 0.01
        return item.sum(left * math.log(3) - z**2 / 2)

    species = st.Species("item", {"x": (-5, 5), "side": ["left", "right"]}, st.FlatCount(1, 1))
    result = st.sample(st.Model(species, log_likelihood), target_ess=500, **QUICK)
    estimate = result.estimate(lambda society: (society["item"]["side"][:, 0] == "left").double())
    assert result.converged and abs(estimate.mean - 0.75) < 4.5 * estimate.error < 0.1
