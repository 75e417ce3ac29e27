"""The coordinates of modes, the climb to them, and their Laplace approximations."""

import math

import numpy as np
import pytest
import torch
from harness import blobs, hierarchy, make_sampler
from signal_problems import orbits, waves
from torch.distributions import ExpTransform, Pareto, TransformedDistribution, Uniform

import samsara_torch as st
from samsara_torch.model.randomness import seeded
from samsara_torch.modes import laplace, maps
from samsara_torch.modes.climb import climb
from samsara_torch.modes.landscape import Landscape
from samsara_torch.modes.space import Layout, spaces_of


def hidden_bounds():
    logs = Uniform(torch.tensor(-1.0).double(), torch.tensor(2.0).double())
    priors = {"a": TransformedDistribution(logs, ExpTransform()), "b": Pareto(2.0, 3.0)}
    return st.Model(st.Species("s", priors, st.PoissonCount(1)))


def test_a_transformed_priors_true_bounds_are_found():
    limits = hidden_bounds().species["s"].limits
    np.testing.assert_allclose(limits, [[math.exp(-1), 2], [math.exp(2), math.inf]], rtol=1e-9)


@pytest.mark.parametrize("problem", [blobs, hierarchy, orbits, hidden_bounds])
def test_the_space_agrees_with_autograd(problem):
    model = problem()
    for name, space in spaces_of(model).items():
        with seeded(0):
            individuals = model.individuals(name, 6)
        for theta in individuals:
            z = space.forward(theta)
            torch.testing.assert_close(space.inverse(z), theta)
            step = 1e-6 * torch.eye(len(z), dtype=z.dtype)
            jacobian = space.species.coordinates.shortest(
                space.inverse(z + step) - space.inverse(z - step)
            )
            assert float(space.log_stretch(z)) == pytest.approx(
                float((jacobian / 2e-6).slogdet()[1]), abs=1e-5
            )


def two_peaks(plain):
    """A line that fits as well at -x as at x, where the prior is a third as high."""
    x = np.linspace(0, 1, 200)

    def line(x, height, center):
        return height * (-0.5 * ((x - center.abs()) / 0.05) ** 2).exp()

    def log_likelihood(society, x, y):
        s = society["s"]
        return -0.5 * (
            y - s.sum(line(x, s["height"][..., None], s["center"][..., None]))
        ).square().sum(1)

    y = 6 * np.exp(-0.5 * ((x - 0.5) / 0.05) ** 2)
    priors = {"height": (1, 20), "center": torch.distributions.Normal(math.log(3), 1.0)}
    likelihood = (
        st.FunctionLikelihood(log_likelihood, x=x, y=y)
        if plain
        else st.SignalLikelihood(x, y, {"s": line}, 1.0)
    )
    return st.Model(st.Species("s", priors, st.FlatCount(1, 1)), likelihood)


@pytest.mark.parametrize("plain", [True, False], ids=["differences", "residual"])
def test_climbs_give_each_mode_once_with_its_mass(plain):
    model = two_peaks(plain)
    starts = [{"height": h, "center": c} for h, c in [(5, 0.48), (8, 0.53), (7, 0.5), (4, -0.47)]]
    society = st.Society.concatenated([model.society({"s": start}) for start in starts])
    landscape = Landscape(model)
    with seeded(0):
        modes = laplace.merged(landscape, [], society, searched=True)
    peaks = [mode.layout.society(mode.z[None]).individuals(0)["s"][0] for mode in modes]
    assert peaks == [pytest.approx({"height": 6, "center": c}, abs=0.02) for c in (0.5, -0.5)]
    assert [mode.seen for mode in modes] == [3, 1]
    assert laplace.shares(modes) == pytest.approx([0.75, 0.25], abs=0.05)
    assert [laplace.seen_rarely(modes, [0.75, 0.25], times) for times in (1, 3)] == [0.25, 1]
    table = maps.packed(modes, landscape.spaces)
    assert maps.locate(table, landscape.spaces, society).log_share.argmax(1).tolist() == [
        0,
        0,
        0,
        1,
    ]
    for back, mode in zip(maps.unpacked(table, landscape.spaces), modes, strict=True):
        torch.testing.assert_close(back.precision, mode.precision)


def test_a_climb_follows_a_curved_valley():
    x = np.linspace(0, 1.2, 24)
    y = np.exp(-np.outer(x, [1, 3, 5])) @ [0.1, 0.9, 1.6]
    species = st.Species("s", {"a": (0.01, 3), "rate": (0.1, 10)}, st.FlatCount(3, 3))
    decay = {"s": lambda x, a, rate: a * (-rate * x).exp()}
    model = st.Model(species, st.SignalLikelihood(x, y, decay, 1e-6))
    start = model.society({"s": [{"a": 1, "rate": rate} for rate in (2, 4, 8)]})
    ((_, peaks),) = climb(Landscape(model), start)
    rates = peaks.layout.society(peaks.z)["s"]["rate"][0].sort().values
    np.testing.assert_allclose(rates, [1, 3, 5], atol=0.01)


@pytest.mark.parametrize("gap, faint", [(8, True), (11, False)])
def test_a_mode_seen_once_is_doubted_less_if_it_only_adds_a_faint_individual(gap, faint):
    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(1)))

    def mode(z, log_mass, seen):
        z, layout = torch.tensor(z).double(), Layout(spaces_of(model), (len(z),))
        return laplace.Mode(layout, z, 100 * torch.eye(len(z)).double(), log_mass, seen)

    base = mode([0.0], -gap, 20)
    modes = [mode([-2.0], 2, 9), mode([0.0, 2.0], 0, 1), base]
    shares = laplace.shares(modes)
    assert shares[2] < laplace.NEGLIGIBLE and laplace.is_base(base, modes, shares) == faint
    assert laplace.seen_rarely(modes, shares, 1) == pytest.approx(shares[1] ** (1 + faint))
    assert laplace.seen_rarely(modes, shares, 1, faint=False) == pytest.approx(
        shares[1] * (not faint)
    )


@pytest.mark.parametrize("others, doubt", [([], 0.5), ([st.moves.BlockJump()], 0.0)])
def test_a_faint_mode_seen_once_is_doubted_unless_a_move_scans_for_such(others, doubt):
    sampler = make_sampler(waves(), None, [*others, st.moves.ModeJump()], chains=2)
    with sampler.own_generator():
        sampler.plan.adapt({}, sampler.begin().state)
    sampler.plan.jump.tuned |= {"seen_once": 0.5, "loud_seen_once": 0.0}
    assert sampler.warmup.search._seen_once() == doubt


@pytest.mark.parametrize("points, largest", [(900, 20), (6000, 9), (100_000, 5)])
def test_longer_data_leave_only_smaller_societies_to_be_climbed(points, largest):
    species = st.Species("s", {"a": (0.01, 3), "rate": (0.1, 10)}, st.PoissonCount(3))
    decay = {"s": lambda x, a, rate: a * (-rate * x).exp()}
    x = np.linspace(0, 1, points)
    model = st.Model(species, st.SignalLikelihood(x, np.exp(-x), decay, 1.0))
    societies = [model.society({"s": [{"a": 1, "rate": 1}] * k}) for k in (1, largest, largest + 1)]
    climbable = Landscape(model).climbable(st.Society.concatenated(societies))
    assert climbable.tolist() == [True, True, False]
