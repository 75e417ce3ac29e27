"""NumPy calls on the simulated GPU."""

from gpu_runs import SHORT, assert_on_gpu

import samsara_torch as st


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
