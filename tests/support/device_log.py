"""For scripts/check_gpu.py: a line of JSON for each test, written as soon as the test ends."""

import json
import logging
import re
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch

from samsara_torch.engine.sampler import Sampler

_ABOUT_THE_GPU = re.compile("CUDA|did not compile|on the CPU|deterministic|memory")


class DeviceLog(logging.Handler):
    """Notes where the chains really were. A test that samples on the CPU is skipped."""

    def __init__(self, path, real):
        super().__init__(logging.WARNING)
        self.path, self.real, self.devices = Path(path), real, set()
        logging.getLogger("samsara_torch").addHandler(self)

    def write(self, **entry):
        with self.path.open("a") as file:
            print(json.dumps(entry), file=file)

    def emit(self, record):
        self.warn(record.getMessage())

    def warn(self, text, test=None):
        if _ABOUT_THE_GPU.search(text):
            self.write(warning=text, test=test or self.test)

    def pytest_warning_recorded(self, warning_message, nodeid):
        self.warn(str(warning_message.message), nodeid or "start-up")

    def pytest_collection_finish(self, session):
        self.write(collected=len(session.items))

    def watched(self, method):
        def call(sampler, *arguments):
            # The simulated GPU answers through a torch function mode, and must not pass for real.
            with torch._C.DisableTorchFunction() if self.real else nullcontext():
                found = {sampler.society[name].values.device.type for name in sampler.society}
            if found != {"cuda"}:
                pytest.skip("it samples on the CPU")
            self.devices |= found
            return method(sampler, *arguments)

        return call

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.test, self.devices = item.nodeid, set()
        with pytest.MonkeyPatch.context() as patch:
            for name in ("warm_up", "advance"):
                patch.setattr(Sampler, name, self.watched(getattr(Sampler, name)))
            return (yield)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.write(
                test=report.nodeid,
                outcome=report.outcome,
                devices=sorted(self.devices),
                error=report.longreprtext[-2000:] if report.failed else "",
            )
