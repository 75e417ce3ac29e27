"""The moves for local signals, through the harness."""

import math

import numpy as np
import pytest
import torch
from harness import IN_C, assert_exact, assert_rejected, make_sampler, measure, miswrite
from signal_problems import crowd, lines, loud_blend

from samsara_torch import moves
from samsara_torch.families.signals import (
    local_turnover,
    patch_pairs,
    patch_source,
    patch_steps,
    patch_walk,
)
from samsara_torch.model import skipping
from samsara_torch.models import crowded

pytestmark = pytest.mark.long

BRIEF = {"generations": 250, "warmup_min": 200, "warmup_max": 200, "rates": "constant"}
MOVES = {
    "scan": (moves.ScanBirth(), moves.FisherMutation(rate=0.3)),
    "sweep": (moves.PriorBirth(rate=0.15), moves.LocalSweep(steps=2)),
    "turnover": (moves.ScanBirth(rate=0.05), moves.LocalTurnover(steps=2)),
    "split": (moves.PriorBirth(rate=0.15), [moves.SplitMerge(), moves.FisherMutation()]),
}


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("name", MOVES)
def test_each_move(name, beta):
    assert_exact(lines(), *MOVES[name], beta=beta, rates="varying")


def turnover(kind=moves.LocalTurnover, dense=False):
    """Other births are rare, so that they cannot hide a bias."""
    return crowd(dense), moves.ScanBirth(rate=0.05), kind(steps=3)


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
def test_turnover_with_a_floor_a_width_and_any_count(beta):
    assert_exact(*turnover(), beta=beta, **BRIEF)


both_forms = pytest.mark.parametrize("where", [{}, IN_C], ids=["torch", "in_c"])


@both_forms
def test_turnover_in_pairs(where, monkeypatch):
    """And it is rejected without the density of a pair's offset."""
    monkeypatch.setattr(patch_steps, "_SHARES", [(0.1, 0, 0, 0.05, 0.05, 0, 0, 0.4, 0.4, 0)] * 3)
    assert_exact(*turnover(), **BRIEF | where)
    monkeypatch.setattr(patch_steps.Planner, "log_paired", lambda _, offset: 0 * offset[..., 0])
    miswrite(monkeypatch, patch_source, "log_paired(w, a, b)", "0")
    assert_rejected(*turnover(), **BRIEF | where)


@both_forms
def test_turnover_with_jumps_of_pairs(where, monkeypatch):
    """And it is rejected without their densities."""

    class Lopsided(moves.LocalTurnover):
        """Pairs from warm-up are so like the target that their density would hardly matter."""

        def adapt(self, samples, state):
            super().adapt(samples, state)
            pairs = self.tuned["pairs"]
            pairs["shapes"] = pairs["shapes"].index_fill(
                2, torch.tensor([1], device=state.beta.device), -0.3
            )

    monkeypatch.setattr(patch_steps, "_SHARES", [(0, 0, 0, 0.15, 0.15, 0, 0, 0, 0, 0.7)] * 3)
    # The mistake in C shows only in patches that hold a pair, which a sparse field seldom has.
    problem = turnover(Lopsided, dense=bool(where))
    settings = {**from_the_prior(), "start": problem[0].draw(256, seed=5), **where}
    assert_exact(*problem, **settings)
    monkeypatch.setattr(patch_pairs.Library, "log_ratio", lambda _, x, y, wanted: 0 * x[:, 0, 0])
    miswrite(monkeypatch, patch_source, "log_library(w, a, b)", "0")
    assert_rejected(*problem, **settings)


def test_both_readings_of_a_blend_are_visited():
    """Two narrow lines in phase look much like a broad line less a narrow one."""
    apart = [(1.72, 39.35, 2.41, 3.1), (1.33, 47.6, 2.05, 3.1)]
    nested = [(2.36, 43.0, 3.88, 3.1), (2.17, 43.6, 2.18, 6.24)]
    both = torch.tensor([apart, nested], dtype=torch.float64)
    data = crowded.line(torch.arange(400.0).double(), *both.flatten(0, 1).T[..., None]).sum(0) / 2
    model = crowded.spectrum_model(data.numpy())
    start = model.draw(16, {"line": 2})
    start["line"].values[:] = both.repeat(8, 1, 1)
    sampler = make_sampler(model, start=start, chains=16, warmup_min=150, warmup_max=150)
    while not sampler.warm:
        sampler.warm_up()
    blocks = [sampler.advance().draws.values("line")[..., 1] for _ in range(8)]
    gaps = np.hstack([np.nanmax(x, 2) - np.nanmin(x, 2) for x in blocks])
    assert ((gaps < 3).any(1) & (gaps > 6).any(1)).sum() >= 12


def test_two_lines_that_cancel_do_not_last():
    model = crowded.spectrum_model(crowded.inject(4)[0] * 0)
    pair = [
        {"log_amplitude": 1.36, "frequency": 500.0, "width": 2.23, "phase": 0.72},
        {"log_amplitude": 0.99, "frequency": 500.0, "width": 3.53, "phase": 3.82},
    ]
    sampler = make_sampler(model, start={"line": pair}, chains=32, warmup_min=0, warmup_max=0)
    assert (sampler.advance().draws.counts("line")[:, -1] >= 2).sum() <= 1


def from_the_prior():
    """A dense field mixes slowly, so it starts where it must stay."""
    return {**BRIEF, "beta": 0.0, "warmup_min": 100, "start": crowd(True).draw(256, seed=5)}


def test_turnover_with_more_in_a_patch_than_can_be_free():
    assert_exact(*turnover(dense=True), **from_the_prior())


def test_turnover_that_forgets_that_only_some_are_free_is_rejected():
    class Forgetful(moves.LocalTurnover):
        def _freedom(self, patch):
            found = super()._freedom(patch)
            return 0.7 * found if patch.ndim == 2 else found

    assert_rejected(*turnover(Forgetful, dense=True), **from_the_prior())


def test_the_defaults_with_fixed_shapes():
    with skipping.fixed_shapes():
        assert_exact(crowd(), chains=128, **{**BRIEF, "generations": 400})


def test_the_defaults_with_tempering():
    assert_exact(crowd(), chains=128, temperatures=2, **{**BRIEF, "generations": 400})


class Inattentive(moves.LocalTurnover):
    """Warm-up gives such faint, doubtful lines nearly all the attention that there is."""

    def adapt(self, samples, state):
        super().adapt(samples, state)
        self.tuned["attention"] = torch.full_like(self.tuned["attention"], 0.3)


def test_turnover_that_neglects_patches():
    assert_exact(*turnover(Inattentive), **{**BRIEF, "generations": 400})


def test_turnover_that_leaves_its_neglect_out_of_the_target_is_rejected():
    class Unweighted(Inattentive):
        def _attention(self, patch, count):
            found = super()._attention(patch, count)
            return found if patch.ndim == 1 else torch.ones_like(found)

    assert_rejected(*turnover(Unweighted), **BRIEF)


def test_turnover_that_takes_the_count_as_poisson_is_rejected():
    class Uncorrected(moves.LocalTurnover):
        def _allows(self, society, growth):
            return society["line"].count + growth <= min(6, society["line"].slots)

    assert_rejected(*turnover(Uncorrected), **BRIEF)


def test_turnover_that_lifts_amplitudes_only_on_the_way_there_is_rejected(monkeypatch):
    class OneWay(patch_walk.PatchWalk):
        def _weight(self, factor, values, drawn, coefficients, alive):
            return super()._weight(factor, values, coefficients, coefficients, alive)

    monkeypatch.setattr(local_turnover, "PatchWalk", OneWay)
    assert_rejected(*turnover(), **BRIEF)


def test_turnover_of_a_loud_blend(monkeypatch):
    """In torch and in C, it agrees with other moves. Both are rejected without the densities of
    their refits, which only such data can tell."""
    others = [moves.FisherMutation(), moves.SplitMerge()]
    lengths = {"generations": 1500, "warmup_min": 1000, "warmup_max": 1000}
    expected = measure(loud_blend(), moves.PriorBirth(), others, **lengths)[1]

    def problem(steps):
        return loud_blend(), moves.ScanBirth(rate=0.05), moves.LocalTurnover(steps)

    assert_exact(*problem(3), expected=expected, **BRIEF)
    # Its errors are smaller than the other moves', which would hide much of a bias.
    sharper = assert_exact(*problem(20), expected=expected, **BRIEF | IN_C)
    monkeypatch.setattr(patch_walk, "_log_refit", lambda lower, white: 0 * white[:, 0])
    assert_rejected(*problem(3), expected=sharper, **BRIEF | {"generations": 900})
    miswrite(monkeypatch, patch_source, "log_gaussian(&f, first, x)", "0")
    assert_rejected(*problem(20), expected=sharper, **BRIEF | IN_C)


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("problem", [lines, crowd])
def test_turnover_in_c(problem, beta):
    assert_exact(problem(), *turnover()[1:], beta=beta, **BRIEF | IN_C)


def test_turnover_in_c_with_more_in_a_patch_than_can_be_free():
    assert_exact(*turnover(dense=True), **from_the_prior() | IN_C)


def test_the_defaults_in_c_with_tempering():
    assert_exact(crowd(), chains=128, temperatures=2, **{**BRIEF, "generations": 400} | IN_C)


def test_a_sweep_that_leaps_without_a_ratio_is_rejected():
    class Careless(moves.LocalSweep):
        def _leap(self, theta, beta, normal):
            new, log_ratio = super()._leap(theta, beta, normal)
            return new, log_ratio.where(log_ratio == -math.inf, 0)

    assert_rejected(lines(), moves.PriorBirth(rate=0.15), Careless(steps=1))
