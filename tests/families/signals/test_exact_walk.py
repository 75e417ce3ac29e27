"""The compiled walk of `BlockJump`, through the harness, with a control for each of its factors."""

from functools import cache

import numpy as np
import pytest
from harness import IN_C, assert_exact, assert_rejected, measure, miswrite
from signal_problems import (
    NOISE,
    X,
    bump,
    bumps,
    bumps_on_a_slope,
    capped,
    counted_bumps,
    crowd,
    jumping,
    lines,
    loud_blend,
    orbits,
    outliers_on_a_slope,
    ring,
    tones_on_a_trend,
    waves,
)

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.families.signals.moves import block_jump, blocks, compression, walk

pytestmark = pytest.mark.long
BRIEF = {"generations": 200, "warmup_min": 200, "warmup_max": 200, "search": False, **IN_C}
BRIEF["rates"] = "constant"


@pytest.fixture(autouse=True)
def short_walks(monkeypatch):
    """A bias does not shrink with a walk's length, and a test's time does."""
    monkeypatch.setattr(block_jump, "_EFFORTS", (0.7, 0.7))


def only(monkeypatch, *steps):
    """Leave the walk these kinds of step, each as `kind, fewer, more`, in equal shares."""
    monkeypatch.setattr(blocks, "_PLAIN", 0)
    rows = "".join(f"{{{step}, {1 / len(steps)}}}," for step in steps)
    miswrite(monkeypatch, walk, "STEPS[] = {", f"STEPS[] = {{{rows}}}, UNUSED[] = {{")


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("problem", [bumps, waves, orbits, ring, capped, lines, crowd])
def test_the_walk(problem, beta):
    assert_exact(*jumping(problem()), beta=beta, **BRIEF)


@pytest.mark.parametrize(
    "problem", [bumps_on_a_slope, outliers_on_a_slope, counted_bumps, tones_on_a_trend]
)
def test_backgrounds_and_other_noise(problem):
    assert_exact(*jumping(problem()), **BRIEF | {"generations": 500})


def test_a_walk_whose_surrogate_is_counted_twice_is_rejected():
    class Uncorrected(moves.BlockJump):
        def propose(self, state):
            found = super().propose(state)
            found.log_ratio = found.log_ratio.where(found.log_ratio.isinf(), 0)
            return found

    assert_rejected(*jumping(bumps(), Uncorrected()), **BRIEF)


def test_a_wrong_template_in_c_costs_only_time(monkeypatch):
    miswrite(monkeypatch, walk, "series[i] * scale[i]", "1.3 * series[i] * scale[i]")
    assert_exact(*jumping(bumps()), **BRIEF | {"generations": 300})


FACTORS = {
    "births": (["REPLACE, 0, 1"], "(1 - share) * sum + share *", "(1 - share) * sum + 3 * share *"),
    "births of pairs": (
        ["REPLACE, 0, 2", "REPLACE, 1, 2"],
        "j && !use ? log_offset_density(g, one, own)",
        "j && !use ? 0",
    ),
    "splits": (["SPLIT, 1, 2", "REFIT, 1, 1"], "-D / 2.0 * fast_log(squares) -", "-"),
    "stretches": (["STRETCH, 2, 2", "REPLACE, 0, 1"], "= D * log_factor", "= -D * log_factor"),
    "the floor": (["REPLACE, 0, 1"], "return sign * (L - 4) * fast_log(factor)", "return 0"),
}


@pytest.mark.parametrize("name", FACTORS)
def test_each_kind_of_step_and_its_factor(name, monkeypatch):
    steps, right, wrong = FACTORS[name]
    only(monkeypatch, *steps)
    problem = jumping(crowd() if name == "the floor" else bumps())
    assert_exact(*problem, **BRIEF | {"generations": 300})
    miswrite(monkeypatch, walk, right, wrong)
    assert_rejected(*problem, **BRIEF | {"generations": 300})


class SeldomScheduled(moves.BlockJump):
    """Warm-up gives such doubtful sources so many visits that their own would hardly matter."""

    def adapt(self, samples, state):
        super().adapt(samples, state)
        schedule = self.tuned["schedule"]
        self.tuned["schedule"] = schedule | {"visits": 0.05 + 0 * schedule["visits"]}
        self.tuned["usual_length"] = 0.3


def test_narrow_blocks_that_sources_enter_and_leave(monkeypatch):
    """And they are rejected if the chance of a visit is left out of the target."""
    monkeypatch.setattr(blocks, "_CELL", 0.4)
    assert_exact(*jumping(waves(), SeldomScheduled()), temperatures=2, **BRIEF)
    miswrite(monkeypatch, walk, "fast_log(visit_rate(g, index, last - first + more))", "0")
    assert_rejected(*jumping(waves(), SeldomScheduled()), **BRIEF)


def test_more_in_a_block_than_can_be_free(monkeypatch):
    """A dense field mixes slowly, so it starts where it must stay. The control forgets the rest."""
    settings = BRIEF | {"beta": 0.0, "start": crowd(True).draw(256, seed=5)}
    monkeypatch.setattr(walk, "_PLACES", 3)
    assert_exact(*jumping(crowd(True)), **settings)
    miswrite(monkeypatch, walk, "fast_log(n / chance)", "fast_log(n)")
    assert_rejected(*jumping(crowd(True)), **settings)


def test_a_poor_basis_costs_only_time(monkeypatch):
    """And it is rejected without the test against the whole templates."""
    basis, made = compression.basis, []

    def halved(*arguments):
        made.append(found := basis(*arguments))
        found.series[1::2], found.map[:, 1::2] = 0, 0
        return found._replace(map=1.5 * found.map)

    monkeypatch.setattr(compression, "basis", halved)
    monkeypatch.setattr(compression, "SHORTEST", len(X))
    monkeypatch.setattr(walk, "_COMPRESSED_STEPS", 5)
    assert_exact(*jumping(bumps()), **BRIEF | {"generations": 300})
    assert made
    miswrite(monkeypatch, walk, "b.beta * (gain - supposed)", "0")
    assert_rejected(*jumping(bumps()), **BRIEF)


@cache
def loud_bumps():
    data = 9 * np.exp(-0.5 * ((X - 0.35) / 0.15) ** 2) + 7 * np.exp(-0.5 * ((X - 0.7) / 0.15) ** 2)
    priors = {"amplitude": (1, 12), "center": (0, 1), "width": (0.1, 0.3)}
    species = st.Species("bump", priors, st.PoissonCount(1.5, 1, 4))
    return st.Model(species, st.SignalLikelihood(X, data + NOISE[0], {"bump": bump}, sigma=1.0))


LONG = {"generations": 1500, "warmup_min": 1000, "warmup_max": 1000}


@pytest.mark.parametrize("problem", [loud_bumps, loud_blend])
def test_a_loud_blend_agrees_with_other_moves(problem, monkeypatch):
    """Too loud for weighted draws. Only such data can tell whether a refit's density is right."""
    others = [moves.FisherMutation(), moves.SplitMerge()]
    expected = measure(problem(), moves.PriorBirth(), others, **LONG)[1]
    # Its errors are smaller than the other moves', which would hide much of a bias.
    sharper = assert_exact(*jumping(problem()), expected=expected, **BRIEF | {"generations": 500})
    miswrite(monkeypatch, walk, "return log_gaussian(f, first, white)", "return 0")
    assert_rejected(*jumping(problem()), expected=sharper, **BRIEF)


@cache
def pressed_bump():
    """Its best amplitude is four of its errors above the prior's range."""
    shape = np.exp(-0.5 * ((X - 0.5) / 0.2) ** 2)
    top = 5 - 4 / np.linalg.norm(shape)
    priors = {"amplitude": (0.5, top), "center": (0, 1), "width": (0.19, 0.21)}
    species = st.Species("bump", priors, st.PoissonCount(0.01, 1, 1))
    return st.Model(species, st.SignalLikelihood(X, 5 * shape, {"bump": bump}, sigma=1.0))


def test_an_amplitude_at_its_bound(monkeypatch):
    """It is rejected if a partial renewal keeps the whole offset."""
    expected = measure(pressed_bump(), None, moves.FisherMutation(), **LONG)[1]
    problem = pressed_bump(), None, moves.BlockJump()
    settings = BRIEF | {"warmup_min": 600, "warmup_max": 600}  # chains creep up to the bound
    assert_exact(*problem, expected=expected, **settings)
    miswrite(monkeypatch, walk, "sqrt(1 - fresh * fresh)", "1")
    assert_rejected(*problem, expected=expected, **settings)


def test_the_defaults_with_tempering():
    assert_exact(crowd(), chains=128, temperatures=2, **BRIEF | {"generations": 300})
