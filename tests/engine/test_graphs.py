"""Replayed steps. Without a GPU, a recorder with the rules of a CUDA graph stands in for one."""

import numpy as np
import pytest
from harness import DEVICE, blobs, make_sampler
from simulated_cuda import Recording
from step_cases import CASES

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine import graphs, stepper
from samsara_torch.model import skipping
from samsara_torch.model.draws import Draws

SYNCS = ("item", "_local_scalar_dense", "nonzero", "is_nonzero", "normal", "lift_fresh")
"""On CUDA, `normal` checks its widths on the host, and `lift_fresh` marks a copy from there."""


class Recorder(Recording):
    """Also refuses the syncs inside torch's own functions, which the simulated GPU cannot see."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in SYNCS:
            raise RuntimeError("called a synchronizing operation")
        return super().__torch_dispatch__(function, types, args, kwargs)


def record(work):
    with Recorder() as recorder:
        work()
    return recorder.replay


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(stepper, "_TRIAL_STEPS", 3)
    if DEVICE == "cpu":
        monkeypatch.setattr(graphs, "capture_for", lambda device: record)
    with skipping.fixed_shapes():
        yield


def two_blocks(sampler):
    blocks = [sampler.advance() for _ in range(2)]
    return Draws.join([block.draws for block in blocks]), blocks[1].tally


def assert_same_as_plain(sampler):
    while not sampler.warm:
        sampler.warm_up()
    sampler.mark()
    start = sampler.marked()
    found, tally = two_blocks(sampler)
    sampler.restore(start)
    sampler.stepper._may_replay = False
    expected, expected_tally = two_blocks(sampler)
    np.testing.assert_array_equal(tally, expected_tally)
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-6)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-6)
    for name in found.society:
        np.testing.assert_allclose(found.values(name), expected.values(name), rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_replayed_blocks_give_the_same_draws(name, caplog, monkeypatch):
    replays, call = [], graphs.Replay.__call__

    def counted(self, chains, scheduled):
        replays.append(scheduled in self.graphs)
        return call(self, chains, scheduled)

    monkeypatch.setattr(graphs.Replay, "__call__", counted)
    assert_same_as_plain(CASES[name]())
    assert "without a CUDA graph" not in caplog.text
    assert sum(replays) > 180


class Impatient(moves.PriorMutation):
    def candidate(self, theta, society):
        assert float(theta.sum()) < 1e9
        return super().candidate(theta, society)


class Forgetful(moves.Metropolis):
    """Draws on the host, so a graph would take the same step for ever."""

    def candidate(self, theta, society):
        size = np.random.default_rng(next(self.calls)).normal()
        return theta + size, society.new_zeros()


def test_a_move_that_waits_for_the_host_runs_without_a_graph(caplog):
    short = {"chains": 6, "warmup_min": 100, "warmup_max": 100}
    assert_same_as_plain(make_sampler(blobs(), None, Impatient(), **short))
    assert "Impatient will run without a CUDA graph" in caplog.text


def test_a_move_that_a_graph_would_freeze_runs_without_one(caplog):
    move, model = Forgetful(), st.Model(st.Species("s", {"x": (-9, 9)}, st.FlatCount(1, 1)))
    move.calls = iter(range(10**6))
    sampler = make_sampler(model, None, move, chains=6, warmup_min=0, warmup_max=0)
    steps = np.diff(sampler.advance().draws.values("s")[0, :, 0, 0])
    assert "results differ" in caplog.text and len(set(steps.round(9))) > 15
