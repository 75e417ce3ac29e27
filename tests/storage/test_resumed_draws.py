"""For each kind of model, on the CPU and on the GPU, a resumed run has an unbroken run's draws.

test_resume.py covers the ways in which a run can stop.
"""

from functools import partial

import numpy as np
import pytest
from gpu_runs import SHORT, assert_on_gpu, every_step_captured, simulated_gpu  # noqa: F401
from harness import DEVICE, assert_same_draws, blobs
from kind_problems import shaped_peaks, vectors
from partition_problems import steps, tiles
from signal_problems import waves

import samsara_torch as st

long_case = partial(pytest.param, marks=pytest.mark.long)


def resumes_to_the_same_draws(model, folder, **settings):
    """Compare 200 generations with 100 and then 100 more, and return the unbroken run."""
    first = {**SHORT, **settings}
    longer = {**first, "generations": 200}
    whole = st.sample(model, **longer)
    st.sample(model, output=folder, **first)
    resumed = st.sample(model, output=folder, resume=True, **longer)
    assert_same_draws(resumed, whole)
    assert resumed.catalogued == whole.catalogued
    assert list(resumed.reconstructions) == list(whole.reconstructions)
    for name, curve in whole.reconstructions.items():
        np.testing.assert_allclose(resumed.reconstructions[name]["median"], curve["median"])
    return whole


@pytest.mark.parametrize("problem", [long_case(vectors), shaped_peaks])
def test_after_a_round_of_adapting(problem, tmp_path):
    settings = {"chains": 8, "warmup": {"max_generations": 100}, "device": DEVICE}
    resumes_to_the_same_draws(problem(), tmp_path, **settings)


def test_change_points(tmp_path):
    whole = resumes_to_the_same_draws(steps(), tmp_path, device=DEVICE)
    assert whole.catalogued == ["change"]
    assert st.plots.reconstruction(st.load(tmp_path), "boundaries").axes


@pytest.mark.parametrize("problem", [waves, long_case(shaped_peaks), long_case(tiles)])
@pytest.mark.usefixtures("every_step_captured")
def test_with_cuda_graphs(problem, gpu, caplog, tmp_path):
    resumes_to_the_same_draws(problem(), tmp_path, device="cuda")
    assert_on_gpu(gpu, caplog)


def test_constant_rates_with_cuda_graphs(gpu, caplog, tmp_path):
    warmup = {"max_generations": 20, "search": False}
    whole = resumes_to_the_same_draws(blobs(), tmp_path, device="cuda", warmup=warmup)
    assert_on_gpu(gpu, caplog)
    assert whole.summary["rates"] == "constant" and whole.summary["calls"] is None
