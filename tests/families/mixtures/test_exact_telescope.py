"""Whole sweeps of a mixture in one column, through the harness."""

from dataclasses import replace

import pytest
import torch
from harness import assert_exact, assert_rejected, make_sampler, miswrite, mixture, one_column
from torch.distributions import Gamma, InverseGamma, LogNormal, Normal

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.errors import ConfigError
from samsara_torch.families.mixtures import telescope

long = pytest.mark.long
COMPILED = {"compile": "auto"}
RARE_BIRTHS, BRIEF = (
    moves.PriorBirth(rate=0.2),
    {"generations": 300, "rates": "constant"} | COMPILED,
)


@pytest.mark.parametrize(
    "problem, settings",
    [
        ((), {}),
        pytest.param((), {"beta": 0.0}, marks=long),
        pytest.param((), {"rates": "varying"}, marks=long),
        pytest.param((False, 0.6), {}, marks=long),
        pytest.param((True, 2.5), {}, marks=long),
    ],
)
def test_it_is_exact(problem, settings):
    assert_exact(one_column(*problem), RARE_BIRTHS, moves.Telescope(rate=3), **BRIEF | settings)


@long
@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("problem", [mixture, lambda: one_column(False, 0.6)])
def test_it_is_exact_with_either_prior(problem, beta):
    assert_exact(problem(), RARE_BIRTHS, moves.Telescope(2, rate=3), beta=beta, **BRIEF)


@long
@pytest.mark.parametrize("settings", [{}, {"dtype": torch.float32}])
def test_without_it_the_other_default_moves_are_exact(settings):
    assert_exact(one_column(), rates="constant", chains=1024, generations=800, **settings)


@long
@pytest.mark.parametrize(
    "right, wrong",
    [
        ("jacobian *= square(", "jacobian *= 2 * square("),
        ("fewer * jacobian", "(fewer + 1) * jacobian"),
        ("g->alpha * fewer - b", "g->alpha * fewer - b + 1"),
        ("(1 + 0.5 * g->tied)", "1"),
        ("g->tied * g->kappa * square(shift - centre)", "0"),
    ],
)
def test_mistakes_in_c_are_rejected(right, wrong, monkeypatch):
    miswrite(monkeypatch, telescope, right, wrong)
    longer = BRIEF | {"generations": 600}
    assert_rejected(mixture(), RARE_BIRTHS, moves.Telescope(2, 6, rate=3), **longer)


@long
def test_it_is_exact_where_counts_go_beyond_its_reach(monkeypatch):
    monkeypatch.setattr(moves.Telescope, "adapt", lambda self, *_: self.tuned.update(most=3))
    assert_exact(one_column(), moves.PriorBirth(), moves.Telescope(), **BRIEF)


@long
def test_a_wrong_hyperprior_is_rejected():
    class Mistaken(moves.Telescope):
        def setup(self):
            super().setup()
            self.prior = replace(self.prior, hyper=(3.0, 2.4))

    assert_rejected(one_column(), RARE_BIRTHS, Mistaken(rate=3), **BRIEF)


@pytest.mark.parametrize(
    "change",
    [
        {"variance": lambda rate: InverseGamma(torch.full_like(rate, 3.0), 2 * rate)},
        {"variance": lambda rate: InverseGamma(1 + rate, rate)},
        {"variance": lambda rate: Gamma(torch.full_like(rate, 3.0), rate)},
        {"mean": lambda rate: Normal(rate, 1 + 0 * rate)},
        {"rate": LogNormal(0.0, 1.0)},
        {"concentration": "1/k"},
    ],
)
def test_other_priors_are_not_taken_for_theirs(change):
    given = {
        "mean": Normal(0.0, 1.0),
        "variance": lambda rate: InverseGamma(torch.full_like(rate, 3.0), rate),
        "rate": Gamma(3.0, 2.0),
        "concentration": 1.0,
    }

    def model(rate, concentration, **parameters):
        species = st.MixtureSpecies("mix", parameters, st.FlatCount(1, 5), concentration)
        return st.Model(species, st.GaussianMixture("mix", [0, 1, 3]), globals={"rate": rate})

    def labels(built):
        return [move.label for move in make_sampler(built).plan.mutations]

    assert "Telescope" in labels(model(**given))
    assert "Telescope" not in labels(other := model(**given | change))
    with pytest.raises(ConfigError, match="it needs a GaussianMixture of one column"):
        make_sampler(other, None, moves.Telescope())
