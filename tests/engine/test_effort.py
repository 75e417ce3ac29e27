"""Warm-up measures how slowly the chains mix, and sets the length of a walk by it."""

import pytest
import torch
from harness import IN_C, make_sampler
from signal_problems import waves

import samsara_torch as st
from samsara_torch.proposals.base import WarmupSamples


@pytest.mark.parametrize(
    "autocorrelation, efforts", [(1.0, [2, 2, 2]), (3.0, [4, 8, 16]), (50, [5, 12.5, 20])]
)
def test_walks_lengthen_while_the_draws_are_correlated(autocorrelation, efforts, monkeypatch):
    monkeypatch.undo()
    sampler = make_sampler(waves(), chains=4, rates="constant", **IN_C)
    sampler.warm_up()
    (jump,) = (move for move in sampler.plan.mutations if move.label == "BlockJump")
    found, values = [], waves().individuals("wave", 4)
    samples = WarmupSamples(values, *torch.ones(3, 4), torch.arange(4), autocorrelation)
    with sampler.own_generator():
        jump.adapt(None, sampler.begin().state)
        for _ in efforts:
            jump.adapt(samples, sampler.begin().state)
            found.append(jump.tuned["effort"])
    assert found == pytest.approx(efforts)


def test_a_round_measures_the_autocorrelation_time():
    """A Gaussian's AR(1) steps of correlation 0.9 have (1 + r) / (1 - r) at r = 0.9 ** 5."""
    found = []

    class Autoregressive(st.moves.Kernel):
        def update(self, society):
            values = society["s"].values
            return 0.9 * values + 0.19**0.5 * torch.randn_like(values)

        def adapt(self, samples, state):
            found.append(samples and samples.autocorrelation)

    model = st.Model(st.Species("s", {"x": st.Normal(0, 1)}, st.FlatCount(1, 1)))
    sampler = make_sampler(
        model, None, Autoregressive(), chains=1024, warmup_min=1000, warmup_max=1000, search=False
    )
    while not sampler.warm:
        sampler.warm_up()
    assert found[2] == pytest.approx((1 + 0.9**5) / (1 - 0.9**5), rel=0.2)
