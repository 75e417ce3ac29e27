"""What a run on a GPU rests on. With --device=cuda these tests use a real one."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from gpu_runs import SHORT, assert_on_gpu
from harness import DEVICE, blobs

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine import graphs
from samsara_torch.errors import ConfigError

BRIEF = {**SHORT, "device": "cuda", "warmup": {"max_generations": 20, "search": False}}
PLAIN = {**BRIEF, "birth": "prior", "mutation": "prior"}
REAL = torch.cuda.is_available()
only_simulated = pytest.mark.skipif(DEVICE != "cpu", reason="it looks into the simulation")


def model(log_likelihood=None):
    return st.Model(st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1)), log_likelihood)


def colliding(society):
    """A sum of many terms into one cell, whose last digits depend on their order."""
    x = society["s"]["x"][:, 0]
    terms = (x[:, None] * torch.arange(2000, device=x.device)).sin().flatten()
    rows = torch.arange(len(terms), device=x.device) // 2000
    return torch.zeros_like(x).index_add_(0, rows, terms) / 1000


def test_a_seed_gives_the_same_draws_with_and_without_graphs(gpu, caplog):
    first = st.sample(model(colliding), mutation="prior", **BRIEF)
    assert_on_gpu(gpu, caplog)
    second = st.sample(model(colliding), mutation="prior", cuda_graphs=False, **BRIEF)
    np.testing.assert_array_equal(first.log_posterior, second.log_posterior)
    assert not torch.are_deterministic_algorithms_enabled()


class Synchronizing(moves.PriorMutation):
    """Spoils a capture, in a way that torch gives no warning of beforehand."""

    def candidate(self, theta, society):
        if theta.is_cuda:
            torch.cuda.synchronize()
        return super().candidate(theta, society)


def test_a_run_goes_on_after_a_failed_capture(gpu, caplog):
    mutations = [moves.PriorMutation(), Synchronizing(), moves.GaussianMutation()]
    settings = {**BRIEF, "mutation": mutations}
    found = st.sample(model(colliding), **settings)
    assert_on_gpu(gpu, caplog, captured=False)
    assert caplog.text.count("without a CUDA graph") == 1 and gpu.replays
    assert "Synchronizing will run without a CUDA graph" in caplog.text
    expected = st.sample(model(colliding), cuda_graphs=False, **settings)
    np.testing.assert_array_equal(found.log_posterior, expected.log_posterior)


@only_simulated
def test_without_recovery_a_failed_capture_ends_the_run(gpu, monkeypatch):
    monkeypatch.setattr(graphs.CudaCapture, "_recover", lambda self: None)
    with pytest.raises(st.SamsaraError, match="outside graph capture"):
        st.sample(model(), mutation=Synchronizing(), **BRIEF)


def test_lack_of_memory_on_the_gpu_is_not_blamed_on_the_model(gpu, tmp_path):
    def greedy(society):
        if gpu.blocks and (gpu.state or not REAL):
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 8.00 TiB. GPU 0")
        if gpu.blocks:
            society.new_zeros().new_empty(2**40)
        return society.new_zeros()

    settings = {**BRIEF, "generations": 300, "output": tmp_path, "cuda_graphs": False}
    with pytest.raises(ConfigError, match="not enough memory.*limit of cuda:0 is") as caught:
        st.sample(model(greedy), mutation="prior", **settings)
    assert "likelihood" not in str(caught.value)
    assert st.load(tmp_path).summary["generations"] == 100


@only_simulated
def test_capacity_counts_what_is_free_on_the_gpu(gpu):
    gpu.state.free = 2**10
    with pytest.raises(ConfigError, match="limit of cuda:0 is 16 GiB, of which 1 KiB is free"):
        st.sample(blobs(), **PLAIN)
    gpu.state.cached = 2**20  # torch's own cache is as good as free
    assert st.sample(blobs(), **{**PLAIN, "cuda_graphs": False}).draws


def test_products_keep_their_digits_whatever_the_caller_has_set(gpu, caplog):
    matrix = torch.full((64, 64), 1 + 2**-12, dtype=torch.float32)  # TF32 would round this to 1

    def log_likelihood(society):
        factor = matrix.to(society.new_zeros().dtype)
        return society.new_zeros() + (factor @ factor)[0, 0] - 64

    torch.set_float32_matmul_precision("high")
    try:
        result = st.sample(model(log_likelihood), mutation="prior", dtype="float32", **BRIEF)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_on_gpu(gpu, caplog)
    np.testing.assert_allclose(result.log_likelihood, 64 * 2**-11, rtol=0.01)


@only_simulated
@pytest.mark.parametrize(
    ("operation", "said"),
    [
        (lambda x, i: x.index_add(0, i, x), "index_add runs outside the deterministic mode"),
        (lambda x, i: x.scatter_add_(0, i, x + 1), "scatter_add_ runs outside"),
        (lambda x, i: x.exp2_(), "exp2_ needs NVRTC"),
        (lambda x, i: i.bincount(x), "bincount has no deterministic form"),
    ],
)
def test_the_simulated_gpu_notes_an_offender(operation, said, gpu):
    x, index = torch.ones(3, device="cuda"), torch.zeros(3, dtype=torch.long, device="cuda")
    assert not gpu.hazards
    operation(x, index)
    assert said in str(gpu.hazards)


@pytest.mark.skipif(not REAL, reason="other processes need a real GPU")
def test_two_ranks_share_a_gpu(tmp_path):
    launcher = "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
    words = "+experiment=analytic", "device=cuda:0", "chains=8", "run.generations=200"
    quick = "warmup.max_generations=100", "report=false", f"output={tmp_path}"
    command = [sys.executable, *launcher, "-m", "samsara_torch", *words, *quick]
    subprocess.run(command, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, check=True)
    result = st.load(tmp_path)
    assert result._header["engine"]["device"] == "cuda" and result.weights.shape[0] == 8
