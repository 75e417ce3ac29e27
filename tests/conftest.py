import gc
import os
from functools import cache
from unittest.mock import patch

import pytest

# Tests run side by side, and idle worker threads would spin against each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default=os.environ.get("SAMSARA_TEST_DEVICE", "cpu"),
        choices=["cpu", "cuda", "simulated"],
        help="where the exactness tests and those in tests/gpu sample",
    )
    parser.addoption("--device-log", help="a file for each test's outcome, devices and warnings")


def pytest_configure(config):
    device = config.getoption("--device")
    os.environ["SAMSARA_TEST_DEVICE"] = "cpu" if device == "cpu" else "cuda"
    if device == "cuda":
        import torch

        if not torch.cuda.is_available():
            raise pytest.UsageError("The tests were asked to use cuda, but torch sees no GPU.")
    if path := config.getoption("--device-log"):
        from device_log import DeviceLog

        config.pluginmanager.register(DeviceLog(path, real=device != "simulated"))


def pytest_collection_finish():
    # Otherwise the garbage collector walks all of torch's objects again and again.
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(scope="session", autouse=True)
def each_config_is_composed_once():
    """Hydra takes longer over the YAML files than many tests take to sample.

    The package reads what Hydra returns into a new dict, so tests cannot affect each other.
    """
    from samsara_torch.entry import config

    compose = config.compose
    cached = cache(lambda name, words: compose(name, list(words)))
    with patch.object(config, "compose", lambda name, words: cached(name, tuple(words))):
        yield


@pytest.fixture(autouse=True)
def short_walks(monkeypatch):
    """Most tests run a fixed number of generations, whose walks need not grow to mix well."""
    from samsara_torch.families.signals.moves import block_jump

    monkeypatch.setattr(block_jump, "_EFFORTS", (2.0, 4.0))


@pytest.fixture(autouse=True)
def no_plot_fails_unnoticed(caplog):
    """A report only logs such a failure. One test breaks a plot named bad, to show that."""
    yield
    said = [record.getMessage() for record in caplog.get_records("call")]
    assert not [text for text in said if "Could not draw" in text and "plots/bad" not in text]


@pytest.fixture(autouse=True)
def simulated_device(request):
    if request.config.getoption("--device") != "simulated":
        yield
        return
    from simulated_cuda import simulated_cuda

    with simulated_cuda():
        yield
