"""Populations of independent individuals, renewed whole, through the harness."""

from functools import cache

import pytest
import torch
from harness import assert_exact, assert_rejected, blobs, make_sampler
from torch.distributions import Gamma, Normal

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.errors import ConfigError

long = pytest.mark.long
COUNTS = {
    "Poisson": st.PoissonCount(2),
    "bounded": st.FlatCount(1, 4),
    "geometric": st.GeometricCount(1.0, maximum=9),
}


@cache
def loners(count="Poisson", conditional=False):
    """One species with a term and one without."""
    x = (lambda centre: Normal(centre, 1 + 0 * centre)) if conditional else Normal(0.0, 1.0)
    species = [
        st.Species("a", {"x": x, "size": Gamma(3.0, 2.0), "kind": range(3)}, COUNTS[count]),
        st.Species("b", {"y": (0, 1)}, st.PoissonCount(1, maximum=3)),
    ]
    terms = {"a": lambda x, size, kind: 0.2 * kind - 0.2 * (x - size) ** 2}
    shared = {"centre": Normal(0.0, 0.5)} if conditional else None
    return st.Model(species, st.IndependentLikelihood(terms), globals=shared)


@pytest.mark.parametrize(
    "problem, settings",
    [
        ((), {}),
        pytest.param((), {"beta": 0.0}, marks=long),
        pytest.param(("bounded",), {"rates": "constant"}, marks=long),
        pytest.param(
            ("geometric", True), {"rates": "fixed_birth", "generations": 2000}, marks=long
        ),
        pytest.param((), {"temperatures": 2, "hottest": 0.2, "chains": 128}, marks=long),
    ],
)
def test_it_is_exact(problem, settings):
    assert_exact(loners(*problem), None, moves.Renewal(rate=3), search=False, **settings)


@long
def test_it_is_exact_where_counts_go_beyond_its_reach():
    class Small(moves.Renewal):
        def adapt(self, harvest, state):
            super().adapt(None, state.rows(state.society[self.species.name].count.argmin()[None]))

    assert_exact(loners(), moves.PriorBirth(), Small(), search=False)


@long
def test_a_renewal_without_its_accept_step_is_rejected():
    class Careless(moves.Renewal):
        def adapt(self, *arguments):
            super().adapt(*arguments)
            self.tuned["left"] = torch.zeros_like(self.tuned["left"])

    assert_rejected(loners("geometric"), moves.PriorBirth(rate=0.2), Careless(3), search=False)


def test_individuals_that_interact_are_refused():
    with pytest.raises(ConfigError, match="it needs an IndependentLikelihood"):
        make_sampler(blobs(), None, moves.Renewal())
