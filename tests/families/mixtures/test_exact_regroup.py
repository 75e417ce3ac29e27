"""`Regroup` through the exactness harness."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from harness import assert_exact, assert_rejected, mixture

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.families.mixtures.regrouper import Regrouper
from samsara_torch.model import skipping

SHORT = {"generations": 200, "warmup_min": 100, "warmup_max": 100}
RARE = moves.PriorBirth(rate=0.02)
"""So that `Regroup` decides the count."""


@cache
def variant(name):
    plain = mixture(1)
    species = plain.species["mix"]
    if name == "fixed":
        fixed = st.MixtureSpecies("mix", species.prior, st.FlatCount(3, 3))
        return st.Model(fixed, plain.likelihood)

    def central(society):
        return -0.3 * society["mix"].sum(society["mix"]["mean"].abs())

    return st.Model(species, plain.likelihood, log_prior=central)


@pytest.mark.long
@pytest.mark.parametrize("dimension, beta", [(1, 0.0), (1, 1.0), (1, 0.4), (2, 0.0)])
def test_regroup_is_exact(dimension, beta):
    assert_exact(mixture(dimension), RARE, moves.Regroup(), beta=beta, **SHORT)


@pytest.mark.long
@pytest.mark.parametrize("name", ["fixed", "joint prior"])
def test_regroup_is_exact_with_other_priors(name):
    assert_exact(variant(name), RARE, moves.Regroup(), **SHORT)


@pytest.mark.long
def test_regroup_is_exact_with_fixed_shapes():
    with skipping.fixed_shapes():
        assert_exact(mixture(2, "1/k"), RARE, moves.Regroup(), **SHORT)


@pytest.mark.long
def test_leaving_out_the_choice_of_kind_is_caught(monkeypatch):
    """At the smallest count every try is a split, and the way back is less likely."""
    propose = Regrouper.propose

    def careless(self, member, alive, beta):
        found = propose(self, member, alive, beta)
        old, new = alive.sum(1), found.alive.sum(1)
        kinds = torch.where(old < new, 0, 1)[:, None]
        odds = self._chances(new).gather(1, 1 - kinds) / self._chances(old).gather(1, kinds)
        missing = torch.where(old == new, 0, odds[:, 0].log())
        return replace(found, log_ratio=found.log_ratio - missing)

    monkeypatch.setattr(Regrouper, "propose", careless)
    assert_rejected(mixture(1), RARE, moves.Regroup(), **SHORT)
