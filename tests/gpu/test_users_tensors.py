"""Models that hold CPU tensors of their own: moved if they can be, and else kept on the CPU."""

import functools
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpu_runs import SHORT, assert_on_gpu
from signal_problems import lines_in_summed_noise
from simulated_cuda import on
from torch.distributions import AffineTransform, Normal

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.entry.api import prepare
from samsara_torch.entry.job import engine_options
from samsara_torch.errors import ConfigError, ModelError
from samsara_torch.model.placement import place

SHIFT = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
SPECIES = st.Species("s", {"x": (0, 1)}, st.PoissonCount(1, maximum=3))


def from_a_global(x):
    return torch.stack([x + SHIFT for _ in range(2)])[0]


def from_defaults(x, a=SHIFT / 2, *, b=SHIFT / 2):
    return x + a + b


def closure():
    table = {"parts": [(SHIFT.clone(),)]}

    def helper(x, depth):
        return helper(x, depth - 1) if depth else x + table["parts"][0][0]

    return lambda x: helper(x, 2)


class Holder:
    def __init__(self):
        self.shift, self.bound = SHIFT.clone(), self.add

    def add(self, x):
        return x + self.shift

    def __call__(self, x):
        return self.bound(x)


class ClassLevel:
    half = SHIFT / 2

    @property
    def rest(self):
        return SHIFT / 2

    def __call__(self, x):
        return x + self.half + self.rest


@dataclass(frozen=True, slots=True)
class Slotted:
    shift: torch.Tensor

    def __call__(self, x):
        return x + self.shift


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 3, dtype=torch.float64)
        self.register_buffer("buffer", SHIFT / 2)
        self.unregistered = SHIFT / 2

    def forward(self, x):
        return self.layer(x) + self.buffer + self.unregistered


def holding(thing, use):
    return lambda x: use(thing, x)


def inverted():
    transform = AffineTransform(SHIFT, 2.0)
    return holding((transform, transform.inv), lambda pair, x: pair[0].inv(x) + pair[1](x))


FUNCTIONS = {
    "global": from_a_global,
    "helper with a global": lambda x: from_a_global(x),
    "defaults": from_defaults,
    "closure": closure(),
    "partial": functools.partial(lambda a, x, b: x + a + b, SHIFT, b=SHIFT),
    "decorated": torch.no_grad()(from_a_global),
    "method": Holder().add,
    "object": Holder(),
    "class": ClassLevel(),
    "slots": Slotted(SHIFT),
    "module": Network(),
    "module in a closure": holding(Network(), lambda net, x: net(x)),
    "namespace": holding(SimpleNamespace(a=SHIFT), lambda space, x: x + space.a),
    "named tuple": holding(namedtuple("Pair", "a b")(SHIFT, 1), lambda pair, x: x + pair.a),
    "distribution": holding(Normal(SHIFT, 1.0), lambda normal, x: normal.log_prob(x)),
    "transform": inverted(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_functions_tensors_move_and_the_original_is_left_alone(name, gpu):
    function, x = FUNCTIONS[name], torch.ones(3, dtype=torch.float64)
    expected = function(x)
    there, marker = place((function, x), "cuda")
    found = there(marker)
    assert on(found) and torch.equal(found.cpu(), expected)
    for again in (function, place((there, marker), "cpu")[0]):
        assert not on(again(x)) and torch.equal(again(x), expected)


def test_on_the_cpu_a_function_is_the_users_own():
    for name, function in FUNCTIONS.items():
        assert name == "module" or place(function, "cpu", torch.float32) is function


def test_what_holds_no_tensor_stays_shared(gpu):
    calls, seen, single = 0, [], SHIFT.float()

    def function(x):
        nonlocal calls
        calls += 1
        seen.append(calls)
        return x + single

    assert place(function, "cuda", torch.float64)(single.cuda()).dtype == torch.float32
    assert calls == 1 and seen == [1] and not on(single)


def test_compilation_sees_the_moved_global():
    function = place(lambda x: from_a_global(x), "meta")
    compiled = torch.compile(lambda x: function(x), backend="eager", fullgraph=True)
    assert compiled(torch.ones(3, device="meta")).is_meta


class Stride(moves.Metropolis):
    def candidate(self, theta, society):
        return theta + society.randn(2) * SHIFT[:2] / 10, society.new_zeros()


def test_every_part_of_a_model_may_close_over_a_tensor(gpu, caplog):
    t = torch.linspace(0, 1, 12, dtype=torch.float64)
    window, errors, one = t.cos(), 1 + t, torch.ones(1, dtype=torch.float64)

    def bump(x, height, centre):
        return height * window * (-50 * (x - centre) ** 2).exp()

    likelihood = st.SignalLikelihood(
        t,
        3 * bump(t, 1, 0.5),
        {"s": st.Template(bump, amplitude="height")},
        sigma=lambda noise: noise * errors,
        background=lambda x, level: level * window,
    )
    priors = {"height": lambda level: Normal(level + one, one), "centre": (0, 1)}
    model = st.Model(
        st.Species("s", priors, st.PoissonCount(1, maximum=2)),
        likelihood,
        globals={"level": (0, 1), "noise": (0.5, 2)},
        log_prior=lambda society: -one * society["s"].count,
    )
    mutation = [Stride(), moves.FisherSweep(rate=0.1)]
    result = st.sample(model, mutation=mutation, **SHORT)
    assert_on_gpu(gpu, caplog)
    assert np.isfinite(result.log_posterior).all() and not on(window)


def homemade(society):
    grid = torch.linspace(0, 1, 5)
    return -society["s"].sum((society["s"]["x"][..., None] - grid).square().sum(2))


class HostNoise(moves.Metropolis):
    def candidate(self, theta, society):
        noise = torch.randn(theta.shape)
        return theta + noise, society.new_zeros()


@pytest.mark.parametrize(
    "parts, settings, message",
    [
        ({"likelihood": homemade}, {}, r"the likelihood raises .*tensors.py, line .*'grid' on the"),
        ({"log_prior": lambda s: torch.zeros(s.size)}, {}, "joint prior returns a tensor on cpu"),
        ({}, {"mutation": HostNoise()}, "the move HostNoise of 's' .* 'noise' on the CPU"),
    ],
)
def test_cuda_names_what_cannot_move(parts, settings, message, gpu):
    with pytest.raises(ConfigError, match=f"{message}.*new_tensor.*device=cpu"):
        st.sample(st.Model(SPECIES, **parts), device="cuda", **settings, **SHORT)


def test_auto_falls_back_to_the_cpu_and_resumes_there(gpu, caplog, tmp_path):
    model, longer = st.Model(SPECIES, homemade), {**SHORT, "generations": 200}
    st.sample(model, output=tmp_path, **SHORT)
    assert "Running on the CPU" in caplog.text and "'grid'" in caplog.text
    resumed = st.sample(model, output=tmp_path, resume=True, **longer)
    assert not any(gpu.blocks)
    expected = st.sample(model, device="cpu", **longer)
    np.testing.assert_array_equal(resumed.log_posterior, expected.log_posterior)


def test_auto_resumes_a_cpu_run_on_the_cpu(gpu, caplog, tmp_path):
    model = st.Model(st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1)))
    st.sample(model, output=tmp_path, device="cpu", **SHORT)
    st.sample(model, output=tmp_path, resume=True, **{**SHORT, "generations": 200})
    assert gpu.blocks == [False, False] and "began there" in caplog.text


def test_a_fault_of_the_model_is_not_blamed_on_the_device(gpu, caplog):
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        st.sample(st.Model(SPECIES, lambda society: 1 / 0), **SHORT)
    assert "Running on the CPU" not in caplog.text


def test_the_probe_leaves_the_callers_generators_alone(gpu):
    before = torch.get_rng_state(), torch.cuda.get_rng_state()
    prepare(st.Model(SPECIES), (), {})
    assert all(map(torch.equal, before, (torch.get_rng_state(), torch.cuda.get_rng_state())))


def numpy_model():
    return st.Model(SPECIES, st.NumpyLikelihood(lambda s: -SHIFT.numpy()[0] * s["s"]["x"].sum()))


def test_the_default_chains_follow_where_the_likelihood_runs(gpu, caplog):
    def chosen(model, device):
        job = prepare(model, (), {"device": device})
        options = engine_options(job.config, job.model)
        return options.device.type, options.chains

    few = chosen(st.Model(SPECIES), "cpu")[1]
    kind, many = chosen(st.Model(SPECIES), "auto")
    assert kind == "cuda" and many > few
    assert chosen(st.Model(SPECIES, homemade), "auto") == ("cpu", few)
    assert chosen(numpy_model(), "cuda") == ("cuda", few)
    assert chosen(lines_in_summed_noise(), "auto")[0] == "cuda"
    assert chosen(numpy_model(), "auto") == ("cpu", few) and "leaves torch" in caplog.text


def test_a_numpy_likelihood_keeps_its_tensors_on_the_host(gpu, caplog):
    st.sample(numpy_model(), device="cuda", **SHORT)
    assert_on_gpu(gpu, caplog, captured=False)


class Emulator(Network):
    def forward(self, society):
        return -society["s"].sum(super().forward(society["s"].values * SHIFT).square().sum(2))


def test_the_likelihood_may_be_a_module(gpu, caplog):
    emulator = Emulator()
    st.sample(st.Model(SPECIES, emulator), birth="prior", mutation="prior", **SHORT)
    assert_on_gpu(gpu, caplog)
    assert not on(emulator.layer.weight)
