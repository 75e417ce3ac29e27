"""Constant rates and NumPy calls on the simulated GPU."""

import numpy as np
from gpu_runs import SHORT, assert_on_gpu
from harness import blobs

import samsara_torch as st


def test_constant_rates_are_captured_and_resume(gpu, caplog, tmp_path):
    settings = {**SHORT, "device": "cuda", "warmup": {"max_generations": 20, "search": False}}
    whole = st.sample(blobs(), **{**settings, "generations": 200})
    st.sample(blobs(), output=tmp_path, **settings)
    resumed = st.sample(blobs(), output=tmp_path, resume=True, **{**settings, "generations": 200})
    assert_on_gpu(gpu, caplog)
    assert whole.summary["rates"] == "constant" and whole.summary["calls"] is None
    np.testing.assert_array_equal(resumed.log_posterior, whole.log_posterior)


def test_numpy_is_not_called_again_for_the_chains_that_a_gpu_cannot_skip(gpu, caplog):
    seen = []

    def function(society):
        seen.append(tuple(society["s"]["x"]))
        return -society["s"]["x"].sum()

    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(2))
    settings = {**SHORT, "device": "cuda", "warmup": {"max_generations": 20, "search": False}}
    result = st.sample(st.Model(species, st.NumpyLikelihood(function)), **settings)
    assert_on_gpu(gpu, caplog, captured=False)
    assert len(set(seen[-result.summary["calls"] :])) == result.summary["calls"] > 100
