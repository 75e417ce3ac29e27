"""Jumps between modes, through the harness, with every individual counted as an anchor."""

import math
from contextlib import nullcontext

import pytest
from harness import assert_exact, assert_rejected, blobs, coupled, hierarchy
from signal_problems import orbits

from samsara_torch import moves
from samsara_torch.model import skipping
from samsara_torch.modes import laplace, maps
from samsara_torch.proposals import mode_jump

pytestmark = pytest.mark.long
RARE_BIRTHS = moves.PriorBirth(rate=0.1)


@pytest.fixture(autouse=True)
def faint_anchors(monkeypatch):
    """The harness needs weak likelihoods, in which no individual is loud."""
    monkeypatch.setattr(laplace, "LOUD", 0.0)
    monkeypatch.setattr(mode_jump, "_MOST_MODES", 6)


@pytest.mark.parametrize(
    "problem, beta", [(blobs, 0.0), (blobs, 1.0), (orbits, 1.0), (hierarchy, 1.0), (coupled, 1.0)]
)
def test_it_is_exact(problem, beta, monkeypatch):
    if problem is coupled:
        monkeypatch.setattr(laplace, "LOUD", -math.inf)
    # Nothing else moves the individuals that no anchor takes.
    mutations = [moves.ModeJump(), moves.PriorMutation(rate=0.2)]
    mutations = dict.fromkeys(problem().species, mutations)
    assert_exact(problem(), RARE_BIRTHS, mutations, beta=beta, generations=800)


@pytest.mark.parametrize("path", [skipping.fixed_shapes, nullcontext], ids=["gpu", "ladder"])
def test_it_is_exact_with_fixed_shapes_and_when_tempered(path):
    settings = {"temperatures": 1 + (path is nullcontext), "chains": 128}
    with path():
        assert_exact(blobs(), moves.PriorBirth(rate=0.3), moves.ModeJump(), **settings)


class WithoutLabels(moves.ModeJump):
    def propose(self, state):
        proposal = super().propose(state)
        before, after = (society["blob"].count for society in (state.society, proposal.edit))
        proposal.log_ratio = proposal.log_ratio + (before + 1).lgamma() - (after + 1).lgamma()
        return proposal


class WithoutJacobian(moves.ModeJump):
    def propose(self, state):
        proposal = super().propose(state)
        if "used" in self.tuned:
            societies = state.society, proposal.edit
            here, there = (maps.locate(self.tuned, self.spaces, s) for s in societies)
            log_ratio = proposal.log_ratio + here.log_stretch - there.log_stretch
            proposal.log_ratio = log_ratio.nan_to_num(-math.inf)
        return proposal


@pytest.mark.parametrize("wrong", [WithoutLabels, WithoutJacobian])
def test_a_wrong_jump_is_rejected(wrong):
    assert_rejected(blobs(), RARE_BIRTHS, wrong())
