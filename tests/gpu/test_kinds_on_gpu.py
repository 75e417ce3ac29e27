"""Integers, categories and vectors on the simulated GPU."""

import numpy as np
import pytest
from gpu_runs import SHORT, assert_on_gpu
from kind_problems import countable, vectors

import samsara_torch as st


@pytest.mark.long
@pytest.mark.parametrize("problem", [countable, vectors])
def test_every_step_is_captured(problem, gpu, caplog, every_step_captured):
    result = st.sample(problem(), "warmup.search=false", device="cuda", **SHORT)
    assert_on_gpu(gpu, caplog)
    assert np.isfinite(result.log_posterior).all()
