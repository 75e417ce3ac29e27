"""Each kernel's CUDA build: it compiles, stays in its memory, and is checked before it is used."""

import logging
import subprocess
from functools import cache

import numpy as np
import pytest
import simulated_kernels
import torch
from gpu_runs import SHORT, assert_on_gpu
from harness import IN_C, assert_same_draws, make_sampler, miswrite, one_column
from signal_problems import bumps_on_a_slope, lines, lines_in_summed_noise, waves
from simulated_cuda import simulated_cuda

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.families.mixtures import telescope
from samsara_torch.native import cuda, routines

long = pytest.mark.long


def _series(name):
    time = np.arange(60.0)
    value = np.sin(time) + 3 * (time > 30) + np.random.default_rng(0).normal(0, 0.3, 60)
    return prepare(name, (), {"data": {"time": time, "value": value}}).model


PROBLEMS = {
    "mixture": one_column,
    "background": bumps_on_a_slope,
    "windows": lines,
    "summed noise": lines_in_summed_noise,
    "changes": lambda: _series("changes"),
    "reduced bases": lambda: (
        prepare(
            "sine_lorentzian", ("model.injection.sines=3", "model.injection.lorentzians=1"), {}
        ).model
    ),
}


@cache
def calls(name):
    """The last call of each kernel in a short run, by its routine and its mode."""
    found, run = {}, routines.Routine._on_cpu

    def noted(routine, values):
        copies = {k: x.clone() if torch.is_tensor(x) else x for k, x in values.items()}
        found[routine, values.get("mode")] = copies
        run(routine, values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routines.Routine, "_on_cpu", noted)
        sampler = make_sampler(
            PROBLEMS[name](), chains=5, warmup_min=30, warmup_max=30, rates="constant", **IN_C
        )
        while not sampler.warm:
            sampler.warm_up()
    return found


@long
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kernel_compiles_for_an_h100(name):
    pytest.importorskip("cuda.core")
    for routine in {routine for routine, _ in calls(name)}:
        code = cuda.compiled(routines.whole_text(routine.source, on_gpu=True), "sm_90").code
        assert code.startswith(b"\x7fELF") and b".text.run" in code


def test_the_problems_cover_every_kernel():
    sources = "".join(routine.source for name in PROBLEMS for routine, _ in calls(name))
    package = routines.Path(st.__file__).parent
    kernels = [path for path in package.rglob("*.c") if path.parent.name != "native"]
    assert len(kernels) >= 4 and all(path.read_text() in sources for path in kernels)
    assert any(values.get("most_nodes") for values in calls("reduced bases").values())


GUARDED = """
#include <sanitizer/asan_interface.h>
#define AROUND(call) \\
    ASAN_POISON_MEMORY_REGION(scratch, 8 * wide * deep * step); \\
    ASAN_UNPOISON_MEMORY_REGION(scratch + (blockIdx.x * deep + threadIdx.x) * step, 8 * step); \\
    call
"""
LOADING = """
#include <stdio.h>
#include <stdlib.h>
static void *loaded(size_t size) {
    void *found = malloc(size);
    if (fread(found, 1, size, stdin) != size) abort();
    return found;
}
"""


def sanitised(routine, values, folder, short_of=0):
    """Run the CUDA text on four threads, each array in memory of its own exact size."""
    arrays = {name: x.numpy().tobytes() for name, x in values.items() if torch.is_tensor(x)}
    room = routine._packed(values)[2] - short_of
    main = "".join(f"void *{name} = loaded({len(x)});\n" for name, x in arrays.items())
    given = ", ".join(name if name in arrays else repr(x) for name, x in values.items())
    main += f"launch(2, 2, {given}, malloc({32 * room}), {room});\n_Exit(0);"
    text = routines.whole_text(routine.source, on_gpu=True)
    source = GUARDED + simulated_kernels.BEFORE + text + simulated_kernels.AFTER + LOADING
    (folder / "kernel.c").write_text(f"{source}int main(void) {{\n{main}\n}}\n")
    flags = "-O1", "-fsanitize=address,bounds", "-fno-sanitize-recover", "-w"
    subprocess.run(["cc", *flags, "kernel.c", "-o", "kernel", "-lm"], cwd=folder, check=True)
    return subprocess.run(folder / "kernel", input=b"".join(arrays.values()), capture_output=True)


@long
@pytest.mark.parametrize("name", PROBLEMS)
def test_no_thread_leaves_its_arrays_or_its_scratch(name, tmp_path):
    for (routine, _), values in calls(name).items():
        outcome = sanitised(routine, values, tmp_path)
        assert outcome.returncode == 0, outcome.stderr.decode()


def test_the_sanitiser_sees_too_little_scratch(tmp_path):
    (((routine, _), values),) = calls("mixture").items()
    assert b"AddressSanitizer" in sanitised(routine, values, tmp_path, short_of=40).stderr


@pytest.mark.parametrize(
    "problem", [one_column, waves, pytest.param(lines_in_summed_noise, marks=long)]
)
def test_a_block_of_sampling_is_graphs_and_one_wait(problem, gpu, caplog):
    job = prepare(problem(), (), SHORT | {"device": "cuda"})
    sampler = job.sampler(job.options())
    while not sampler.warm:
        sampler.warm_up()
    sampler.advance()
    assert any(move in sampler.compiled for move in sampler.plan.mutations)
    before = gpu.state and gpu.state.syncs
    sampler.advance()
    assert_on_gpu(gpu, caplog)
    assert gpu.state is None or (gpu.state.syncs - before == 1 and gpu.state.launches)


def test_graphs_change_nothing_that_warm_up_learns(gpu):
    settings = SHORT | {"device": "cuda", "warmup": {"max_generations": 50, "search": False}}
    found = st.sample(waves(), **settings)
    assert gpu.replays > 130
    assert_same_draws(found, st.sample(waves(), cuda_graphs=False, **settings))


@pytest.mark.parametrize(
    "wrong, said",
    [
        ("g->rate[c] = chain.rate * (1 + ON_GPU)", "differs from its CPU build"),
        ("\n#if ON_GPU\n#error\n#endif\ng->rate[c] = chain.rate", "could not be built"),
    ],
)
@pytest.mark.parametrize("device, where", [("auto", "on the CPU"), ("cuda", "in torch")])
def test_a_bad_cuda_build_is_not_used(
    wrong, said, device, where, gpu, monkeypatch, caplog, tmp_path
):
    miswrite(monkeypatch, telescope, "g->rate[c] = chain.rate", wrong)
    result = st.sample(one_column(), device=device, output=tmp_path, **SHORT)
    assert said in caplog.text and f"goes on {where}" in caplog.text
    assert set(gpu.blocks) == {device == "cuda"}
    instead = {"device": "cpu"} if device == "auto" else {"device": "cuda", "compile": False}
    assert_same_draws(result, st.sample(one_column(), **instead, **SHORT))
    longer = SHORT | {"generations": 200}
    assert (
        st.sample(one_column(), device=device, output=tmp_path, resume=True, **longer).draws == 40
    )


@pytest.mark.parametrize(
    "name, settings, said",
    [
        ("sine_lorentzian", {}, "one slow thread"),
        ("sine_lorentzian", {"target_ess": 1e5}, None),
        ("sine_lorentzian", {"chains": 1024}, None),
        ("analytic", {}, "too small"),
        ("coal", {"chains": 4096}, None),
    ],
)
def test_auto_keeps_on_the_cpu_what_would_not_gain(name, settings, said, caplog):
    with simulated_cuda(any_size=False):
        job = prepare(name, (), {"cores": 2, **settings})
    assert job.config["device"] == ("cpu" if said else "auto")
    assert said is None or said in caplog.text


def test_without_the_extra_auto_keeps_kernels_on_the_cpu(monkeypatch, caplog):
    with (
        simulated_cuda(any_size=False),
        monkeypatch.context() as patch,
        caplog.at_level(logging.INFO),
    ):
        patch.setattr(cuda, "library", lambda: None)
        assert prepare("galaxy", (), {"chains": 4096}).config["device"] == "cpu"
    assert ".[cuda]" in caplog.text


@pytest.mark.parametrize("memory, chains", [(80 * 2**30, 2048), (2**30, 16)])
def test_the_chains_fill_a_gpu_as_far_as_they_fit(memory, chains):
    with simulated_cuda(memory, processors=132):
        job = prepare("sine_lorentzian", (), {"device": "cuda", "target_ess": None})
        assert job.options().chains == chains
