"""Runs on the simulated GPU, from the search to the report."""

import numpy as np
import pytest
import torch
from examples import PAGES, ROOT, run_examples
from gpu_runs import SHORT, assert_on_gpu
from harness import blobs, hierarchy, mixture
from signal_problems import bumps, lines, lines_in_summed_noise, waves
from torch.distributions import Beta, HalfNormal, LogNormal, Normal, StudentT, Uniform

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.entry.api import prepare
from samsara_torch.entry.job import Job
from samsara_torch.noise import walk

SMALL = {
    "changes": ["model.range=[1,60]"],
    "periods": ["model.range=[0,80]"],
    "planets": ["model.range=[0,300]"],
    "spectrum": ["model.range=[435,505]"],
    "crowded": ["model.sources=6"],
    "galactic_binaries": ["model.injection.sources=2", "model.injection.bins=96"],
    "sine_lorentzian": ["model.injection.sines=1", "model.injection.lorentzians=1"],
}


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(p.stem for p in ROOT.glob("conf/experiment/*.yaml")))
def test_each_experiment_runs_to_its_report(name, gpu, caplog, tmp_path, every_step_captured):
    settings = {**SHORT, "report": True, "tensorboard": True, "device": "cuda"}
    result = st.sample(name, *SMALL.get(name, ()), output=tmp_path, **settings)
    assert_on_gpu(gpu, caplog, captured=name != "galactic_binaries")  # whose template is NumPy
    assert np.isfinite(result.log_posterior).all() and list(tmp_path.rglob("*.png"))
    assert "could not be evaluated" not in caplog.text
    assert (np.ptp(result.log_posterior, axis=1) > 0).all(), "a chain never moved"
    # What the GPU's steps kept up to date is what the model gives when evaluated anew on the CPU.
    last = result.thinned(step=1).select(slice(-1, None))
    model = prepare(name, tuple(SMALL.get(name, ())), {"device": "cpu"}).model
    np.testing.assert_allclose(last.log_likelihood[:, 0], model.likelihood(last.society), atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_examples_run(page, gpu, caplog, tmp_path, monkeypatch):
    settle, jobs = Job.settle_device, []

    def insisting(self):
        # The test above has the shipped experiments, and those with summed noise are slow here.
        if self.config["model"] and walk.owner(self.model):
            self.config["device"] = "cpu"
        else:
            self.config["device"] = "cuda"  # NumPy likelihoods too
        jobs.append(self)
        settle(self)

    monkeypatch.setattr(Job, "settle_device", insisting)
    run_examples(ROOT / page, tmp_path, monkeypatch, warmup=20)
    assert jobs or page == "docs/data.md", "only the page on reading files samples nothing"
    if jobs := [job for job in jobs if job.config["device"] == "cuda"]:
        gpu.blocks = list(filter(None, gpu.blocks))
        assert len(gpu.blocks) >= len(jobs)
        assert_on_gpu(gpu, caplog, any(job.model.likelihood.traceable for job in jobs))


@pytest.mark.long
def test_check_samples_on_the_gpu(gpu, caplog):
    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(1)))
    report = st.check(model, birth="prior", mutation="prior", chains=64, generations=200)
    assert report.passed, report
    assert_on_gpu(gpu, caplog)


OFFSPRING = [
    moves.GaussianBirth(),
    moves.MitosisBirth(),
    moves.PriorBirth(),
    moves.LearnedBirth(),
    moves.DistributionBirth({"x": Normal(0.0, 2.0), "size": (0, 5), "angle": (0, 6)}),
]
GENERAL = [
    moves.PriorMutation(),
    moves.GaussianMutation(),
    moves.MitosisMutation(),
    moves.DifferentialEvolution(),
    moves.SplitMerge(amplitude="size"),
]
MIXTURE = [moves.BlockedGibbs(), moves.CollapsedGibbs(2), moves.SplitMerge(), *GENERAL[:2]]
SIGNAL = [moves.FisherMutation(), moves.SplitMerge(), moves.BlockJump(), moves.FisherSweep()]
CASES = {
    "general": (blobs, {"birth": OFFSPRING, "mutation": GENERAL}),
    "turns": (hierarchy, {"species_order": "turn", "rates": "fixed_birth", "dtype": "float32"}),
    "mixture": (lambda: mixture(2), {"birth": "niw_beta", "mutation": MIXTURE}),
    "weights": (mixture, {"mutation": "gaussian"}),
    "signals": (bumps, {"mutation": SIGNAL}),
    "tempered signals": (waves, {"temperatures": 2}),
    "summed noise": (lines_in_summed_noise, {}),
    "local signals": (lines, {"mutation": SIGNAL}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_shipped_moves_are_captured(name, gpu, caplog, every_step_captured):
    problem, settings = CASES[name]
    st.sample(problem(), device="cuda", **{**SHORT, "warmup": {"max_generations": 100}}, **settings)
    assert_on_gpu(gpu, caplog)


def test_python_numbers_do_not_keep_a_step_out_of_a_graph(gpu, caplog):
    priors = {
        "a": lambda spread: Normal(0.0, spread),
        "b": lambda spread: Uniform(0, spread),
        "c": lambda spread: HalfNormal(spread),
        "d": lambda spread: StudentT(4, 0, spread),
        "e": lambda spread: Beta(2.0, spread),
        "f": StudentT(3.0),
    }

    def log_likelihood(society):
        total = society["s"].sum(society["s"]["a"])
        shift = total.new_tensor(1) + torch.tensor(0.5, device=total.device)
        return Normal(total, 2.0).log_prob(shift)

    species = st.Species("s", priors, st.PoissonCount(1, maximum=3))
    model = st.Model(species, log_likelihood, globals={"spread": LogNormal(0.0, 0.3)})
    st.sample(model, birth="prior", mutation="prior", **SHORT)
    assert_on_gpu(gpu, caplog)


def test_a_likelihood_that_reads_a_tensor_runs_without_graphs(gpu, caplog):
    def log_likelihood(society):
        return society.new_zeros() * float(society["s"].count.max())

    st.sample(st.Model(st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1)), log_likelihood), **SHORT)
    assert_on_gpu(gpu, caplog, captured=False)
    assert "without a CUDA graph" in caplog.text and not gpu.replays


@pytest.mark.long
def test_zeus_goes_through_the_host_beside_captured_moves(gpu, caplog):
    pytest.importorskip("zeus")
    st.sample(blobs(), mutation=moves.Zeus(rate=0.1), device="cuda", **SHORT)
    assert_on_gpu(gpu, caplog)
