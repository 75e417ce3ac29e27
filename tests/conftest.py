import os

# Tests run side by side, and idle worker threads would spin against each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the exactness tests sample: cpu, cuda")


def pytest_configure(config):
    os.environ["SAMSARA_TEST_DEVICE"] = config.getoption("--device")
