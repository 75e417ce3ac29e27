"""`Recount` through the exactness harness."""

from dataclasses import replace

import pytest
from harness import assert_exact, assert_rejected, mixture

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.errors import ConfigError
from samsara_torch.proposals.plan import make_plan

SHORT = {"generations": 400, "warmup_min": 300, "warmup_max": 300}
RARE = moves.PriorBirth(rate=0.1)
"""So that `Recount` decides the count."""


@pytest.mark.long
@pytest.mark.parametrize("concentration, beta", [("1/k", 0.0), ("1/k", 1.0), (0.5, 0.4)])
def test_recount_is_exact(concentration, beta):
    mutations = [moves.Recount(), moves.PriorMutation(rate=0.5)]
    assert_exact(mixture(1, concentration), RARE, mutations, beta=beta, **SHORT)


@pytest.mark.long
def test_a_recount_that_favours_more_components_is_caught():
    class Greedy(moves.Recount):
        def propose(self, state):
            found = super().propose(state)
            added = found.edit.alive.sum(1) - state.society["mix"].count
            return replace(found, log_ratio=found.log_ratio + 0.2 * added)

    assert_rejected(mixture(1, "1/k"), RARE, [Greedy(), moves.PriorMutation(rate=0.5)], **SHORT)


@pytest.mark.parametrize("concentration, wanted", [(1.0, False), (0.1, True), ("1/k", True)])
def test_it_is_a_default_where_components_are_often_empty(concentration, wanted):
    plan = make_plan(mixture(1, concentration), None, None)
    assert any(isinstance(move, moves.Recount) for move in plan.mutations) == wanted


def test_it_needs_a_mixture():
    model = st.Model(st.Species("item", {"x": (0, 1)}, st.PoissonCount(1)))
    with pytest.raises(ConfigError, match="MixtureLikelihood"):
        make_plan(model, None, moves.Recount())
