"""Every path of the partitions on the simulated GPU, with each step captured as a graph."""

import numpy as np
import pytest
from gpu_runs import SHORT, assert_on_gpu
from partition_problems import crust, steps, strata, tiles

import samsara_torch as st

SETTINGS = {**SHORT, "device": "cuda", "target_ess": None}


@pytest.mark.long
@pytest.mark.parametrize(
    "problem",
    [steps, lambda: steps(True), strata, lambda: tiles(3, True), lambda: crust(True)],
    ids=["steps", "ramps", "two fields", "dense", "forward"],
)
def test_partitions_run(problem, gpu, caplog):
    result = st.sample(problem(), rates="varying", **SETTINGS)
    assert_on_gpu(gpu, caplog)
    society = result.society(95)
    np.testing.assert_allclose(result.log_likelihood[:, -1], problem().likelihood(society))
