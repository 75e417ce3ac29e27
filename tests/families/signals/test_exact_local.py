"""Windowed templates in torch, through the harness. test_exact_walk.py has them in C."""

import math

import numpy as np
import pytest
import torch
from harness import IN_C, assert_exact, assert_rejected, make_sampler
from signal_problems import crowd, jumping, lines

from samsara_torch import moves
from samsara_torch.families.signals.model.support import Windows
from samsara_torch.model import skipping
from samsara_torch.models import crowded

pytestmark = pytest.mark.long

BRIEF = {"generations": 500, "warmup_min": 200, "warmup_max": 200, "rates": "constant"}
MUTATIONS = {
    "sweep": moves.FisherSweep(),
    "jump": moves.BlockJump(),
    "split": [moves.SplitMerge(), moves.FisherMutation()],
}


@pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
@pytest.mark.parametrize("name", MUTATIONS)
def test_each_move(name, beta):
    assert_exact(lines(), moves.PriorBirth(rate=0.15), MUTATIONS[name], beta=beta, rates="varying")


def test_jumps_with_a_floor_a_width_and_any_count():
    assert_exact(*jumping(crowd()), **BRIEF)


def test_the_defaults_with_fixed_shapes_and_tempering():
    with skipping.fixed_shapes():
        assert_exact(crowd(), chains=128, temperatures=2, **BRIEF | {"generations": 1400})


def test_a_sweep_that_chooses_its_steps_by_their_direction_is_rejected(monkeypatch):
    independent = Windows.independent

    def one_way(self, old, new, tried):
        return independent(self, old, new, tried & (new[..., 0] > old[..., 0] - 0.1))

    monkeypatch.setattr(Windows, "independent", one_way)
    assert_rejected(lines(), moves.PriorBirth(rate=0.15), moves.FisherSweep(), **BRIEF)


def test_both_modes_of_a_blend_are_visited():
    """Two narrow lines in phase look much like a broad line less a narrow one."""
    apart = [(1.72, 39.35, 2.41, 3.1), (1.33, 47.6, 2.05, 3.1)]
    nested = [(2.36, 43.0, 3.88, 3.1), (2.17, 43.6, 2.18, 6.24)]
    both = torch.tensor([apart, nested], dtype=torch.float64)
    data = crowded.line(torch.arange(400.0).double(), *both.flatten(0, 1).T[..., None]).sum(0) / 2
    model = crowded.spectrum_model(data.numpy())
    start = model.draw(16, {"line": 2})
    start["line"].values[:] = both.repeat(8, 1, 1)
    settings = {"chains": 16, "warmup_min": 150, "warmup_max": 150, **IN_C}
    sampler = make_sampler(model, start=start, **settings)
    while not sampler.warm:
        sampler.warm_up()
    blocks = [sampler.advance().draws.values("line")[..., 1] for _ in range(20)]
    gaps = np.hstack([np.nanmax(x, 2) - np.nanmin(x, 2) for x in blocks])
    assert ((gaps < 3).any(1) & (gaps > 6).any(1)).sum() >= 12


def test_two_lines_that_cancel_do_not_last():
    model = crowded.spectrum_model(crowded.inject(4)[0] * 0)
    pair = [
        {"log_amplitude": 1.36, "frequency": 500.0, "width": 2.23, "phase": 0.72},
        {"log_amplitude": 0.99, "frequency": 500.0, "width": 3.53, "phase": 0.68 + math.pi},
    ]
    settings = {"chains": 32, "warmup_min": 100, "warmup_max": 100, **IN_C}
    sampler = make_sampler(model, start={"line": pair}, **settings)
    while not sampler.warm:
        sampler.warm_up()
    assert (sampler.advance().draws.counts("line")[:, -1] >= 2).sum() <= 1
