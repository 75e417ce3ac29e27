"""Short runs on the simulated GPU, and a record of where they ran."""

from types import SimpleNamespace

import pytest
from simulated_cuda import on, simulated_cuda

from samsara_torch.engine import stepper
from samsara_torch.engine.sampler import Sampler

SHORT = {
    "chains": 4,
    "generations": 100,
    "warmup": {"max_generations": 20},
    "progress": False,
    "report": False,
    "tensorboard": False,
}


@pytest.fixture(name="gpu")
def simulated_gpu(monkeypatch):
    """`blocks` says of each block of sampling whether its chains were on the device."""
    blocks, advance = [], Sampler.advance

    def watched(self):
        block = advance(self)
        blocks.append(all(on(self.society[name].values) for name in self.society))
        return block

    monkeypatch.setattr(Sampler, "advance", watched)
    monkeypatch.setattr(stepper, "_TRIAL_STEPS", 1)
    with simulated_cuda() as state:
        yield SimpleNamespace(blocks=blocks, state=state)


def assert_on_gpu(gpu, caplog, captured=True):
    """Every block ran on the device and, if `captured`, no step was refused a graph."""
    assert gpu.blocks and all(gpu.blocks), caplog.text
    if captured:
        assert gpu.state.replays and "without a CUDA graph" not in caplog.text, caplog.text
