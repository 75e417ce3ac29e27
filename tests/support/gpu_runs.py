"""Short runs on a GPU, and a record of where they ran. It is simulated unless --device=cuda."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from simulated_cuda import simulated_cuda

from samsara_torch.engine import graphs, stepper
from samsara_torch.engine.sampler import Sampler
from samsara_torch.entry import job
from samsara_torch.noise import fit

SHORT = {
    "chains": 4,
    "generations": 100,
    "warmup": {"max_generations": 20},
    "progress": False,
    "report": False,
    "tensorboard": False,
}


@pytest.fixture(name="gpu")
def simulated_gpu(request, monkeypatch):
    """`blocks` says of each block of sampling whether its chains were on the device.

    `state` is the simulation's, or None where the GPU is real, or is to be treated as real.
    """
    simulated = request.config.getoption("--device") == "cpu"
    seen = SimpleNamespace(blocks=[], replays=0, hazards=set())
    advance, replay = Sampler.advance, graphs.Replay.__call__

    def watched(self, *arguments):
        block = advance(self, *arguments)
        seen.blocks.append(all(self.society[name].values.is_cuda for name in self.society))
        return block

    def counted(self, chains, scheduled):
        seen.replays += scheduled in self.graphs
        return replay(self, chains, scheduled)

    monkeypatch.setattr(job, "why_not_worth_a_gpu", lambda *_: None)  # these runs are all small
    monkeypatch.setattr(Sampler, "advance", watched)
    monkeypatch.setattr(graphs.Replay, "__call__", counted)
    if simulated:
        # Each operation is slow there, and repeating a step shows nothing new.
        monkeypatch.setattr(stepper, "_TRIAL_STEPS", 1)
        monkeypatch.setattr(fit, "_ROUNDS", 1)
        monkeypatch.setattr(fit, "_SINGLE_STEPS", 1)
    with simulated_cuda() if simulated else nullcontext() as seen.state:
        if simulated:
            seen.hazards = seen.state.hazards
        yield seen


@pytest.fixture
def every_step_captured(monkeypatch):
    monkeypatch.setattr(stepper, "_CAPTURED_SHARE", 0.001)


def assert_on_gpu(gpu, caplog, captured=True):
    """Every block ran on the device, repeatably, and if `captured` no step was refused a graph."""
    assert gpu.blocks and all(gpu.blocks), caplog.text
    assert not gpu.hazards, sorted(gpu.hazards)
    if captured:
        assert gpu.replays and "without a CUDA graph" not in caplog.text, caplog.text
