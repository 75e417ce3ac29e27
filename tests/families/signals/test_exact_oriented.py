"""Templates in NumPy, and templates with an orientation, through the harness."""

import pytest
from harness import assert_exact, assert_rejected, known
from oriented_problems import numpy_bumps, polarised_lines

from samsara_torch import moves
from samsara_torch.families.signals.analysis.orientation import OrientedSubspace
from samsara_torch.families.signals.model import templates

pytestmark = pytest.mark.long

both_targets = pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
BRIEF = {"generations": 300, "chains": 128, "search": False}
RARE_BIRTHS = moves.PriorBirth(rate=0.2)


@pytest.mark.parametrize(
    "rates, beta, mutation",
    [
        ("varying", 1.0, moves.FisherSweep()),
        ("fixed_birth", 0.0, moves.FisherMutation()),
        ("constant", 1.0, moves.BlockJump()),
    ],
)
def test_a_numpy_template_that_fails_in_places(rates, beta, mutation):
    assert_exact(numpy_bumps(), moves.PriorBirth(), mutation, rates=rates, beta=beta, **BRIEF)


def test_a_failure_that_is_taken_for_no_signal_is_rejected(monkeypatch):
    known(numpy_bumps(), 1.0)
    living = templates.Term.living
    monkeypatch.setattr(templates.Term, "living", lambda *x: (living(*x)[0], x[3] & False))
    assert_rejected(numpy_bumps(), moves.PriorBirth(), moves.FisherSweep(), **BRIEF)


@both_targets
def test_block_jump(beta):
    settings = BRIEF | {"generations": 800}
    assert_exact(polarised_lines(), RARE_BIRTHS, moves.BlockJump(), beta=beta, **settings)


def test_steps_to_twins():
    assert polarised_lines().chart("line").twins is not None
    assert_exact(
        polarised_lines(), RARE_BIRTHS, moves.FisherSweep(), **BRIEF | {"generations": 600}
    )


def test_a_jump_without_the_cells_volume_is_rejected(monkeypatch):
    redraw = OrientedSubspace.redraw

    def unscaled(self, *arguments):
        values, logs = redraw(self, *arguments)
        return values, logs + self.cell.log().sum()

    monkeypatch.setattr(OrientedSubspace, "redraw", unscaled)
    assert_rejected(polarised_lines(), RARE_BIRTHS, moves.BlockJump(), **BRIEF)
