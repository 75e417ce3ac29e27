"""Templates in NumPy, and the moves in a template's span, through the harness."""

import pytest
import torch
from harness import assert_exact, assert_rejected
from span_problems import numpy_bumps, polarised_lines

from samsara_torch import moves
from samsara_torch.families.signals import shapes, span_haze, templates

pytestmark = pytest.mark.long

both_targets = pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
BRIEF = {"generations": 300, "chains": 128, "search": False}
RARE_BIRTHS = moves.PriorBirth(rate=0.3)


@pytest.mark.parametrize(
    "rates, beta, mutation",
    [("varying", 1.0, moves.FisherSweep()), ("fixed_birth", 0.0, moves.FisherMutation())],
)
def test_a_numpy_template_that_fails_in_places(rates, beta, mutation):
    assert_exact(numpy_bumps(), moves.PriorBirth(), mutation, rates=rates, beta=beta, **BRIEF)


def test_a_sweep_that_takes_a_failure_for_no_signal_is_rejected(monkeypatch):
    living = templates.Term.living

    class Careless(moves.FisherSweep):
        def sweep(self, *arguments):
            with monkeypatch.context() as patch:
                patch.setattr(templates.Term, "living", lambda *x: (living(*x)[0], x[3] & False))
                return super().sweep(*arguments)

    with pytest.raises(Exception, match="left the posterior's support"):
        assert_rejected(numpy_bumps(), moves.PriorBirth(), Careless(), **BRIEF)


@both_targets
def test_span_redraw(beta):
    assert_exact(polarised_lines(), RARE_BIRTHS, moves.SpanRedraw(), beta=beta, **BRIEF)


@both_targets
def test_span_turnover(beta):
    mutations = [moves.SpanTurnover(), moves.FisherMutation(rate=0.2)]
    births = moves.PriorBirth(rate=0.1)
    assert_exact(polarised_lines(), births, mutations, beta=beta, **BRIEF | {"generations": 800})


def test_steps_to_twins():
    assert polarised_lines().chart("line").twins is not None
    assert_exact(
        polarised_lines(), RARE_BIRTHS, moves.FisherSweep(), **BRIEF | {"generations": 600}
    )


def test_a_redraw_without_the_ratio_of_its_shapes_is_rejected(monkeypatch):
    jump = shapes.Shapes.jump

    def unweighed(*arguments):
        new, log_ratio = jump(*arguments)
        return new, log_ratio.where(log_ratio.isinf(), 0)

    monkeypatch.setattr(shapes.Shapes, "jump", unweighed)
    assert_rejected(polarised_lines(), RARE_BIRTHS, moves.SpanRedraw(), **BRIEF)


def test_a_turnover_without_the_cells_volume_is_rejected():
    class Unscaled(moves.SpanTurnover):
        def _log_density(self, *arguments):
            return super()._log_density(*arguments) + torch.log(self.span.cell).sum()

    mutations = [Unscaled(), moves.FisherMutation(rate=0.2)]
    assert_rejected(polarised_lines(), moves.PriorBirth(rate=0.1), mutations, **BRIEF)


def test_a_turnover_that_overrates_the_haze_is_rejected(monkeypatch):
    measured = span_haze.log_density
    monkeypatch.setattr(span_haze, "log_density", lambda *x: measured(*x) + 1.5)
    mutations = [moves.SpanTurnover(), moves.FisherMutation(rate=0.2)]
    assert_rejected(polarised_lines(), moves.PriorBirth(rate=0.1), mutations, **BRIEF)
