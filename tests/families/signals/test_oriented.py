"""What is learned of a template that mixes a few fixed series, and the search that uses it."""

import math
from functools import cache

import numpy as np
import pytest
from gpu_runs import SHORT, assert_on_gpu, simulated_gpu  # noqa: F401
from harness import QUICK, individuals
from oriented_problems import polarised, polarised_lines, polarised_species
from signal_problems import bumps, orbits, waves

import samsara_torch as st
from samsara_torch.families.signals.filters.peaks import filter_of
from samsara_torch.model.randomness import seeded

CENTERS = [30.2, 33.9, 120.5]


@cache
def loud_lines(stretch=0.0):
    """With a `stretch`, a line is wider in points at one end of the data than at the other."""
    x = np.arange(160.0) * (1 + stretch * np.linspace(-1, 0, 160))
    species = polarised_species(1, 4, 159, st.PoissonCount(2))

    def build(data):
        return st.Model(species, st.SignalLikelihood(x, data, {"line": polarised}, sigma=1.0))

    empty = build(np.zeros((2, 160), complex))
    truth = [
        {"log_amplitude": 3, "center": c, "width": 2, "tilt": t, "angle": c % 3, "phase": c % 5}
        for c, t in zip(CENTERS, [0.9, -0.7, 0.1], strict=True)
    ]
    return build(empty.simulate(empty.society({"line": truth}))[0])


def test_the_mixing_parameters_and_the_twins_are_found():
    chart = loud_lines().chart("line")
    assert chart.subspace.mixing == [3, 4] and chart.subspace.size == 4
    assert chart.shape.tolist() == [1, 2]
    np.testing.assert_allclose(chart.twins, [[0] * 6, [0, 0, 0, 0, math.pi / 2, math.pi]])


def test_real_data_have_an_orientation_too():
    def wave(t, amplitude, frequency, tilt, phase):
        angle = frequency * t + phase
        return amplitude * ((1 + tilt**2) * angle.cos() + tilt * t / 50 * angle.sin())

    priors = {"amplitude": (1, 5), "frequency": (1, 2), "tilt": (-1, 1), "phase": (0, 2 * math.pi)}
    likelihood = st.SignalLikelihood(np.arange(99), None, {"wave": wave}, 1.0)
    model = st.Model(st.Species("wave", priors, st.PoissonCount(1)), likelihood)
    subspace = model.chart("wave").subspace
    assert subspace.mixing == [2] and not subspace.spin
    truth = model.society({"wave": [dict(zip(priors, [3, 1.4, 0.5, 2], strict=True))]})
    likelihood = st.SignalLikelihood(np.arange(99), model.simulate(truth)[0], {"wave": wave}, 1.0)
    model = st.Model(model.species["wave"], likelihood)
    with seeded(0):
        start = model.draw(3, {"wave": 0})
        ends = model.family.search(model, start, start.new_zeros() + 1, 300)[0]
    # The opposite tilt is a second mode, three nats lower, in which a search may rightly end.
    found = ends.rows(model.likelihood(ends).argmax()[None])["wave"]
    np.testing.assert_allclose(found["frequency"][found.alive], [1.4], atol=0.005)


@pytest.mark.parametrize("problem", [bumps, waves, orbits])
def test_other_templates_have_neither(problem):
    model = problem()
    chart = model.chart(next(iter(model.species)))
    assert chart.subspace.size == len(chart.linear) and chart.twins is None


@pytest.mark.parametrize("stretch", [0.0, 0.4])
def test_the_search_separates_overlapping_sources(stretch):
    model = loud_lines(stretch)
    scan = filter_of(model, model.species["line"])
    assert scan.coverage == 1 and scan.stretches[len(scan.stretches) // 2].slope
    assert (len(scan.stretches) > 1) == bool(stretch)
    with seeded(0):
        start = model.draw(3, {"line": 0})
        found = model.family.search(model, start, start.new_zeros() + 1, 300)[0]["line"]
    centers = found["center"][found.alive].view(3, -1).sort(1).values
    np.testing.assert_allclose(centers, [CENTERS] * 3, atol=0.4)


def test_a_resumed_run_has_the_same_draws(tmp_path):
    settings = SHORT | QUICK | {"device": "cpu", "warmup": {"max_generations": 100}}
    whole = st.sample(polarised_lines(), **settings | {"generations": 200})
    st.sample(polarised_lines(), **settings, output=tmp_path)
    more = {"generations": 200, "output": tmp_path, "resume": True}
    parts = st.sample(polarised_lines(), **settings | more)
    np.testing.assert_array_equal(individuals(parts, "line"), individuals(whole, "line"))


@pytest.mark.long
def test_on_the_simulated_gpu(gpu, caplog):
    result = st.sample(loud_lines(), **SHORT, device="cuda")
    assert_on_gpu(gpu, caplog)
    assert (result.counts("line") >= 3).all()
