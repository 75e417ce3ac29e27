"""Integers, categories and vectors on the simulated GPU."""

import numpy as np
import pytest
from gpu_runs import SHORT, assert_on_gpu
from kind_problems import countable, shaped_peaks, vectors

import samsara_torch as st
from samsara_torch.engine import stepper


@pytest.fixture(autouse=True)
def every_step_captured(monkeypatch):
    monkeypatch.setattr(stepper, "_CAPTURED_SHARE", 0.001)


@pytest.mark.long
@pytest.mark.parametrize("problem", [countable, vectors])
def test_every_step_is_captured(problem, gpu, caplog):
    result = st.sample(problem(), "warmup.search=false", device="cuda", **SHORT)
    assert_on_gpu(gpu, caplog)
    assert np.isfinite(result.log_posterior).all()


@pytest.mark.long
def test_templates_are_captured_and_resume(gpu, caplog, tmp_path):
    first = {**SHORT, "device": "cuda"}
    longer = {**first, "generations": 200}
    whole = st.sample(shaped_peaks(), **longer)
    st.sample(shaped_peaks(), output=tmp_path, **first)
    resumed = st.sample(shaped_peaks(), output=tmp_path, resume=True, **longer)
    assert_on_gpu(gpu, caplog)
    np.testing.assert_array_equal(resumed.log_posterior, whole.log_posterior)
