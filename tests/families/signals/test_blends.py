"""Overlapping signals: their coordinates, jumps between their modes, and noticing a stuck one."""

import math
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import torch
from harness import IN_C, QUICK, assert_exact, measure
from signal_problems import bumps, waves

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.diagnostics import verdict
from samsara_torch.diagnostics.monitor import Monitor
from samsara_torch.model import skipping
from samsara_torch.model.draws import Draws
from samsara_torch.models import crowded
from samsara_torch.storage.header import describe_model


@pytest.mark.parametrize("problem", [bumps, waves])
def test_the_chart_agrees_with_autograd(problem):
    model = problem()
    (species,) = model.species.values()
    chart = model.chart(species.name)
    for theta in model.draw(8, {species.name: 1}, seed=0)[species.name].values[:, 0]:
        u = chart.forward(theta)
        torch.testing.assert_close(chart.inverse(u), theta)
        exact = torch.autograd.functional.jacobian(chart.inverse, u)
        torch.testing.assert_close(chart.log_stretch(theta).sum(), exact.slogdet()[1])
        identity = torch.eye(len(u), dtype=torch.float64)
        torch.testing.assert_close(chart.derivatives(theta, identity), exact.T)


X = np.linspace(-4, 4, 60)


@cache
def two_modes():
    """Two loud sources. Each is also found at a mirror image, which the prior disfavours.

    The odds are 3 to 1 for the first source and 9 to 1 for the second, so one mode has 2.5%.
    """

    def mirrored(x, amplitude, center):
        return amplitude * (-0.5 * ((x - 8 * center.abs()) / 0.6) ** 2).exp()

    parameters = {
        "amplitude": (10, 60),
        "center": torch.distributions.Normal(math.log(3) / 2 * 0.1**2 / 0.1, 0.1),
    }
    species = st.Species("s", parameters, st.FlatCount(2, 2))
    truth = torch.tensor([[30.0, 0.1], [30.0, 0.2]], dtype=torch.float64)
    data = mirrored(torch.from_numpy(X), *truth.T[..., None]).sum(0)
    templates = {"s": st.Template(mirrored, amplitude="amplitude")}
    return st.Model(species, st.SignalLikelihood(X, data, templates, sigma=1.0))


@pytest.mark.parametrize("jump", [moves.BlockJump(), moves.ModeJump()], ids=["block", "mode"])
@pytest.mark.long
def test_jumps_weigh_separate_modes_that_steps_cannot_cross(jump):
    settings = {"chains": 128, "target_ess": None, **QUICK}
    settings["warmup"] = {"max_generations": 800, "search": False}

    def positive(generations, *mutations):
        result = st.sample(
            two_modes(), mutation=list(mutations), generations=generations, **settings
        )
        share = (result.thinned(10**6).values("s")[..., 1] > 0).mean(2)
        return result, share

    stuck, share = positive(200, moves.FisherSweep())
    assert not stuck.converged and np.median(share.std(1)) == 0
    result, share = positive(1500, moves.FisherSweep(0.3), jump)
    error = share.mean(1).std(ddof=1) / len(share) ** 0.5
    assert result.converged and share.std(1).min() > 0
    assert abs(share.mean() - (3 / 4 + 9 / 10) / 2) < 4.5 * error < 0.03


def monitored(gaps):
    """Pairs of bumps about one centre, `gaps` [C, D] apart. Every sum is the same in all."""
    model, random = bumps(), np.random.default_rng(0)
    centers = 0.5 + np.stack([-gaps, gaps], 2) / 2
    values = np.stack([1 + 0 * centers, centers, 0.2 + 0 * centers], 3)
    values = torch.from_numpy(values + 0.004 * random.normal(size=values.shape)).flatten(0, 1)
    alive = torch.ones(values.shape[:2], dtype=torch.bool)
    society = st.Society({"bump": st.Population(values, alive, model.species["bump"].names)})
    fits = random.normal(size=(2, *gaps.shape))
    draws = Draws(np.arange(gaps.shape[1]), np.ones(gaps.shape), *fits, society)
    monitor = Monitor(describe_model(model)["species"], len(gaps))
    monitor.add(draws, model)
    return monitor


def test_chains_that_split_a_blend_differently_have_not_converged():
    stuck = np.repeat([0.2, 0.2, 0.2, 0.3] * 4, 400).reshape(16, 400)
    (problem,) = verdict.problems(monitored(stuck))
    assert "landmark 1 of bump (center=" in problem and "count" not in problem
    mixed = np.random.default_rng(1).permuted(stuck, axis=0)
    assert not verdict.problems(monitored(mixed))


@pytest.mark.parametrize("skips", [True, False])
@pytest.mark.long
def test_no_template_is_evaluated_outside_its_prior(skips):
    def dip(x, amplitude, center, width):
        assert ((amplitude < 0) & (center >= 0) & (width >= 0.1) & (width <= 0.3)).all()
        return amplitude * (-0.5 * ((x - center) / width) ** 2).exp()

    parameters = {"amplitude": (-3, -0.5), "center": (0, 1), "width": (0.1, 0.3)}
    species, x = st.Species("dip", parameters, st.PoissonCount(2, 1, 4)), np.linspace(0, 1, 12)
    templates = {"dip": st.Template(dip, amplitude="amplitude")}
    model = st.Model(species, st.SignalLikelihood(x, -2 * np.sin(3 * x), templates, sigma=1.0))
    with nullcontext() if skips else skipping.fixed_shapes():
        assert_exact(model, None, moves.AutoMutation(rate=3), chains=128, generations=1000)


BINS = torch.arange(56.0).double()


@cache
def loud_line():
    """The spectrum of one line of SNR 30, and the probability that it holds two.

    That is by importance sampling over the lines' places, with the complex amplitudes drawn from
    their Gaussian. It shares no code with the sampler.
    """
    random = torch.Generator().manual_seed(0)
    noise = torch.randn(len(BINS), dtype=torch.complex128, generator=random)
    data = 9 * (-0.5 * ((BINS - 28) / 3.2) ** 2).exp() + noise
    near = torch.distributions.Normal(torch.tensor([28, 3.2]).double(), torch.tensor([0.3, 0.3]))

    def evidence(lines, size=40_000):
        uniform = torch.rand((size, lines, 2), dtype=torch.float64, generator=random)
        places = torch.tensor([20, 2]) + uniform * torch.tensor([16, 3])
        places[size // 2 :, 0] = near.icdf(uniform[size // 2 :, 0])
        inside = ((places[..., 1] > 2) & (places[..., 1] < 5)).all(1)
        # Prior over proposal, averaged over which of the lines may have been drawn near the peak.
        ratio = 1 / (0.5 + 0.5 * 48 * near.log_prob(places).sum(2).exp().mean(1))
        shapes = (-0.5 * ((BINS - places[..., :1]) / places[..., 1:]) ** 2).exp()
        gram, match = 2 * shapes @ shapes.mT, 2 * shapes @ torch.view_as_real(data)
        precision = gram + torch.eye(lines) / 100
        mean, factor = torch.linalg.solve(precision, match), torch.linalg.cholesky(precision)
        normal = torch.randn(mean.shape, dtype=torch.float64, generator=random)
        c = mean + torch.linalg.solve_triangular(factor.mT, normal, upper=True)
        logs = (c * (match - gram @ c / 2) + normal**2 / 2).sum((1, 2)) - precision.logdet()
        size = c.norm(dim=2)
        prior = ((size > 1.7) & (size < 30)) / (size**2 * math.log(30 / 1.7))
        return float((inside * ratio * prior.prod(1) * (logs - 400).exp()).mean())

    one, two = np.array([[evidence(1), evidence(2)] for _ in range(16)]).T
    shares = two / (one.mean() + two)
    return data, shares.mean(), shares.std(ddof=1) / 4


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.long
def test_a_loud_line_splits_as_often_as_it_should(local):
    data, share, error = loud_line()
    priors = {
        "log_amplitude": (math.log(1.7), math.log(30)),
        "frequency": (20, 36),
        "width": (2, 5),
    }
    line = st.Species("line", {**priors, "phase": (0, 2 * math.pi)}, st.FlatCount(1, 2), ["phase"])
    templates = {
        "line": st.Template(crowded.line, "log_amplitude", phase="phase", location="frequency")
    }
    likelihood = st.SignalLikelihood(BINS, data, templates, 1.0)
    if local:
        likelihood = st.LocalSignalLikelihood(BINS, data, templates, 1.0, 48)
    expected = {"p(2 of line)": (share, error)}
    mutations = [moves.BlockJump(), moves.FisherMutation()]
    settings = {"expected": expected, "warmup_min": 400, "warmup_max": 400, "chains": 128, **IN_C}
    comparison, found, _ = measure(
        st.Model(line, likelihood), None, mutations, generations=1000, **settings
    )
    assert comparison.passed and max(error, found["p(2 of line)"][1]) < share / 15, str(comparison)
