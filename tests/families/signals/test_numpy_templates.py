"""Templates that leave torch: their forms, their derivatives, their failures and their calls."""

import math

import numpy as np
import pytest
import torch
from gpu_runs import SHORT, simulated_gpu  # noqa: F401
from harness import QUICK, individuals, make_sampler
from oriented_problems import numpy_bump, numpy_bumps

import samsara_torch as st
from samsara_torch.errors import ConfigError, ModelError
from samsara_torch.model.state import Trial

X = np.arange(60.0)
GAINS = np.array([[1.0], [0.5j]])
PRIORS = {"height": (2, 9), "center": (0, 59), "phase": (0, 2 * math.pi)}


def in_torch(x, height, center, phase):
    return torch.polar(height * (-2 * (x - center) ** 2).exp(), phase) * torch.as_tensor(GAINS)


def single(x, height, center, phase):
    return height * np.exp(1j * math.fmod(phase, 7) - 2 * (x - center) ** 2) * GAINS


def batched(x, **columns):
    rows = zip(*(columns[name] for name in PRIORS), strict=True)
    return np.array([single(x, *row) for row in rows])


def window(height, center, phase):
    first = round(center) - 6
    return first, single(first + np.arange(13), height, center, phase)


def windows(height, center, phase):
    return tuple(map(np.array, zip(*map(window, height, center, phase), strict=True)))


def wrapped(x, height, center, phase):
    columns = (p.detach().numpy() for p in (height, center, phase))
    height, center, phase = columns
    return torch.from_numpy(height * np.exp(1j * phase - 2 * (x.numpy() - center) ** 2) * GAINS)


FORMS = {
    "single": st.NumpyTemplate(single),
    "batched": st.NumpyTemplate(batched, batched=True),
    "window": st.NumpyTemplate(window),
    "windows": st.NumpyTemplate(windows, batched=True),
    "single precision": st.NumpyTemplate(
        lambda x, height, center, phase: single(x, height, center, phase).astype(np.complex64)
    ),
    "wrapped": wrapped,
}


def build(template, **options):
    noise = np.random.default_rng(0).normal(size=(2, 60, 2)) @ [1, 1j] / 2**0.5
    data = single(X, 7, 20.3, 1) + single(X, 8, 41.6, 4) + noise
    species = st.Species("line", PRIORS, st.PoissonCount(2, maximum=5))
    return st.Model(species, st.SignalLikelihood(X, data, {"line": template}, 1.0, **options))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_likelihood_and_the_derivatives_of_torch(form):
    model, reference = build(FORMS[form]), build(in_torch)
    society = reference.draw(20, seed=0)
    assert not model.likelihood.traceable and reference.likelihood.traceable
    np.testing.assert_allclose(model.likelihood(society), reference.likelihood(society), 1e-6)
    np.testing.assert_allclose(*(m.likelihood.signal(society) for m in (model, reference)), 0, 1e-5)
    values = society["line"].values.clone()
    values[0, 0, :2] = torch.tensor([9.0, 59.0])  # at the bounds, a step must go inwards
    found, true = (m.likelihood.terms[0].linearised(values, {})[1] for m in (model, reference))
    assert ((found - true).norm(dim=3) < 0.01 * true.norm(dim=3)).all()
    assert model.chart("line").linear == [0, 2]


def test_a_template_that_only_hides_a_parameter_stays_in_torch():
    model = build(lambda x, height, center, phase: in_torch(x, height, center.detach(), phase))
    assert model.likelihood.traceable
    assert (
        model.likelihood.terms[0]
        .linearised(model.individuals("line", 1)[None], {})[1][0, 0, 1]
        .any()
    )


def test_the_search_finds_them():
    model = build(FORMS["windows"])
    start = model.draw(2, {"line": 0}, {"line": 3}, seed=0)
    found = model.family.search(model, start, start.new_zeros() + 1, 300)[0]["line"]
    centers = found["center"][found.alive].view(2, 2).sort(1).values
    np.testing.assert_allclose(centers, [[20.3, 41.6]] * 2, atol=0.2)


@pytest.mark.parametrize("batch", [False, True])
def test_a_failure_has_zero_likelihood(batch):
    model = numpy_bumps(batch)
    society = model.draw(200, seed=0)
    bump = society["bump"]
    fails = ((bump["amplitude"] * 0.2 > bump["width"]) & bump.alive).any(1)
    assert 20 < fails.sum() < 180
    assert torch.equal(model.likelihood(society) == -math.inf, fails)
    assert model.likelihood(society)[~fails].isfinite().all()


@pytest.mark.parametrize("raises", [False, True])
def test_a_batch_that_fails_keeps_its_sound_members(raises):
    def whole_batch(x, amplitude, center, width):
        if not (amplitude * 0.2 > width).any():
            return numpy_bump(x, amplitude, center, width)
        if raises:
            raise st.ForwardFailure
        return None

    society = numpy_bumps().draw(20, seed=0)
    found = numpy_bumps(True, whole_batch).likelihood(society)
    assert torch.equal(found, numpy_bumps().likelihood(society))


@pytest.mark.parametrize("form", ["single", "windows", "wrapped"])
def test_any_other_exception_names_the_point(form):
    given = FORMS[form]
    function = getattr(given, "function", given)

    def fussy(x, height, center, phase):
        if (abs(np.asarray(center.detach() if form == "wrapped" else center) - 5) < 1e-9).any():
            raise ZeroDivisionError
        return function(*[x] * (form != "windows"), height=height, center=center, phase=phase)

    model = build(fussy if form == "wrapped" else st.NumpyTemplate(fussy, batched=given.batched))
    lines = [{"height": 3, "center": center, "phase": 1} for center in (4, 5, 6)]
    with pytest.raises(ModelError, match=r"'line' raised ZeroDivisionError.*'center': 5.0"):
        model.likelihood(model.society({"line": lines}))


def test_an_exception_in_a_run_keeps_the_draws(tmp_path):
    def tiring(x, amplitude, center, width):
        if (tmp_path / "samples").exists() and any((tmp_path / "samples").iterdir()):
            raise OverflowError
        return numpy_bump(x, amplitude, center, width)

    settings = SHORT | {"generations": 1000, "checkpoint_seconds": 1e-6, "output": tmp_path}
    with pytest.raises(ModelError, match="OverflowError.*'center'") as caught:
        st.sample(numpy_bumps(True, tiring), "birth=prior", "mutation=sweep", **settings)
    assert caught.value.result.draws


@pytest.mark.parametrize(
    "result, error, message",
    [
        (np.zeros(60), ConfigError, r"shape \(2, 60\).*returned shape \(60,\)"),
        ((0.5, np.zeros((2, 4))), ConfigError, "whole-number index"),
        (np.where(X == 3, np.nan, GAINS), ModelError, "not finite at .*'height'"),
    ],
)
def test_a_wrong_result_is_described(result, error, message):
    model = build(st.NumpyTemplate(lambda height: result))
    with pytest.raises(error, match=message):
        model.likelihood(model.draw(2, {"line": 1}, seed=0))


def test_a_template_may_be_nan_in_a_gap():
    def holed(x, height, center, phase):
        return np.where(x == 3, np.nan, single(x, height, center, phase))

    model, reference = (build(t, mask=X != 3) for t in (st.NumpyTemplate(holed), in_torch))
    society = model.draw(5, seed=0)
    np.testing.assert_allclose(model.likelihood(society), reference.likelihood(society))


def test_no_call_is_made_for_an_idle_chain_or_an_empty_slot():
    calls = []

    def counted(x, height, center, phase):
        calls.append(center)
        return single(x, height, center, phase)

    def spent(work):
        calls.clear()
        work()
        return len(calls)

    model = build(st.NumpyTemplate(counted))
    society = model.draw(4, {"line": torch.tensor([0, 1, 2, 3])}, {"line": 5}, seed=0)
    for work in (model.likelihood, model.likelihood.misfit, model.likelihood.signal):
        assert spent(lambda: work(society)) == 6  # noqa: B023
    state, last = st.State.of(model, society, society.new_zeros() + 1), torch.arange(4) == 3
    edit = society.contents("line", torch.zeros((4, 1), dtype=torch.long))
    death = st.Edit("line", edit.slots, edit.values, edit.alive & False)
    assert spent(lambda: Trial(model, state, edit, last)) == 1
    assert spent(lambda: Trial(model, state, edit, last & False)) == 0
    assert spent(lambda: Trial(model, state, death, last)) == 0
    sweep = st.moves.FisherSweep().bind(model, model.species["line"])
    sweep.adapt(None, state)
    assert 0 < spent(lambda: sweep.step(state, last)) <= 6  # each step, and then the accept test


def test_a_resumed_run_has_the_same_draws(tmp_path):
    model, settings = build(FORMS["windows"]), SHORT | QUICK | {"device": "cpu"}
    whole = st.sample(model, **settings | {"generations": 200})
    st.sample(model, **settings, output=tmp_path)
    parts = st.sample(model, **settings | {"generations": 200}, output=tmp_path, resume=True)
    np.testing.assert_array_equal(individuals(parts, "line"), individuals(whole, "line"))


def test_a_pool_makes_the_calls_and_leaves_the_draws():
    class Counting:
        tasks = 0

        def map(self, function, tasks):
            self.tasks += len(tasks)
            return map(function, tasks)

    model, pool = build(FORMS["windows"]), Counting()
    settings = SHORT | QUICK | {"device": "cpu"}
    alone, shared = st.sample(model, **settings), st.sample(model, **settings, pool=pool)
    np.testing.assert_array_equal(individuals(alone, "line"), individuals(shared, "line"))
    assert pool.tasks > 100 and alone.summary["calls"] == shared.summary["calls"] > 100


def test_a_numpy_function_of_a_parameter_gets_its_derivative():
    likelihood = st.SignalLikelihood(X, X, {"s": lambda x, a: np.sinc(a) * x}, 1.0)
    term = st.Model(st.Species("s", {"a": (0, 1)}), likelihood).likelihood.terms_of("s")[0]
    value, slope = term.linearised(torch.full((1, 1, 1), 0.5, dtype=torch.float64), {})
    np.testing.assert_allclose(value[0, 0], 2 / math.pi * X)
    np.testing.assert_allclose(slope[0, 0, 0], -4 / math.pi * X, 0.01)


@pytest.mark.long
def test_on_the_simulated_gpu(gpu):
    sampler = make_sampler(
        build(FORMS["windows"]), chains=4, warmup_min=20, warmup_max=20, device=torch.device("cuda")
    )
    while not sampler.warm:
        sampler.warm_up()
    assert (sampler.advance().draws.counts("line") >= 2).all() and gpu.blocks == [True]
