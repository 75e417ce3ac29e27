"""The signal likelihood in each of its forms, and the moves made for it, through the harness."""

import numpy as np
import pytest
import torch
from harness import assert_exact, assert_rejected, blobs, make_sampler, mixture
from signal_problems import (
    NOISE,
    EagerRedraw,
    X,
    bump,
    bump_species,
    bumps,
    bumps_on_a_slope,
    lines,
    orbits,
    waves,
)
from torch.distributions import LogNormal, Normal

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.families.signals import haze, homes, readings, sweep

pytestmark = pytest.mark.long

both_targets = pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])

BRIEF = {"generations": 300, "warmup_min": 100, "warmup_max": 100}
MUTATIONS = {
    "fisher": moves.FisherMutation(),
    "fisher sweep": moves.FisherSweep(),
    "langevin": moves.LangevinMutation(group=2),
    "langevin in blends": [moves.LangevinMutation(blends_only=True), moves.FisherMutation(0.1)],
    "split": [moves.SplitMerge(), moves.FisherMutation(rate=0.5)],
}


@pytest.mark.parametrize("problem, beta", [(bumps, 0.0), (bumps, 1.0), (waves, 1.0)])
@pytest.mark.parametrize("name", MUTATIONS)
def test_mutation(name, problem, beta):
    # Births are rare, so that they cannot hide a bias; that takes a longer warm-up.
    settings = {"beta": beta, "warmup_min": 500, "warmup_max": 500}
    assert_exact(problem(), moves.PriorBirth(rate=0.15), MUTATIONS[name], **settings)


def test_fresh_draws_without_their_density_are_rejected(monkeypatch):
    draw = homes.draw
    monkeypatch.setattr(homes, "draw", lambda *given: (new := draw(*given)[0], 0 * new[:, 0]))
    settings = {"warmup_min": 500, "warmup_max": 500}
    assert_rejected(bumps(), moves.PriorBirth(rate=0.15), moves.FisherSweep(), **settings)


@pytest.mark.parametrize("rates, beta", [("fixed_birth", 1.0), ("varying", 0.0)])
def test_periodogram_birth(rates, beta):
    mutation = moves.GaussianMutation(rate=0.3)
    assert_exact(waves(), moves.PeriodogramBirth(), mutation, rates=rates, beta=beta)


@pytest.mark.parametrize("rates, beta", [("fixed_birth", 1.0), ("varying", 0.0)])
def test_bank_birth(rates, beta):
    mutation = moves.FisherMutation(rate=0.3)
    assert_exact(orbits(), moves.BankBirth(), mutation, rates=rates, beta=beta)


def test_a_haze_with_a_wrong_density_is_rejected(monkeypatch):
    density = haze.log_density
    monkeypatch.setattr(haze, "log_density", lambda *given: density(*given) + 1)
    assert_rejected(orbits(), moves.BankBirth(), moves.FisherMutation(rate=0.3), beta=0.0)


@pytest.mark.parametrize("problem, beta", [(bumps, 0.0), (bumps, 1.0), (orbits, 1.0)])
def test_refit(problem, beta):
    assert_exact(problem(), moves.PriorBirth(rate=0.15), moves.Refit(2), beta=beta, **BRIEF)


def _with_joint_sweeps(move):
    """Everything else is rare, so that it cannot hide a bias."""
    mutations = {"bump": move, "globals": moves.GaussianMutation(rate=0.3)}
    return bumps_on_a_slope(), moves.PriorBirth(rate=0.15), mutations


@both_targets
def test_joint_sweep(beta):
    settings = {"beta": beta, "warmup_min": 500, "warmup_max": 500, "generations": 1000}
    assert_exact(*_with_joint_sweeps(moves.JointSweep()), **settings)


def test_a_joint_sweep_that_counts_its_stand_in_twice_is_rejected():
    class Uncorrected(moves.JointSweep):
        def leap(self, state, tuning=None):
            found = super().leap(state, tuning)
            return found._replace(log_ratio=found.log_ratio.where(found.log_ratio.isinf(), 0))

    assert_rejected(*_with_joint_sweeps(Uncorrected()))


def test_swaps_of_readings_without_their_densities_are_rejected(monkeypatch):
    step = readings.step
    monkeypatch.setattr(readings, "step", lambda *given: (new := step(*given)[0], 0 * new[:, 0]))
    assert_rejected(*_with_joint_sweeps(moves.JointSweep()))


@both_targets
@pytest.mark.parametrize("size", [2, 8])
def test_birth_pool(size, beta):
    """A pool of 2 is often cut off, and often full."""
    assert_exact(*_with_joint_sweeps(moves.BirthPool(size)), beta=beta, generations=1000)


def test_birth_pool_of_learned_newcomers_without_a_background():
    assert_exact(orbits(), moves.BankBirth(rate=0.15), moves.BirthPool(6), **BRIEF)


def test_a_birth_pool_that_ignores_its_size_is_rejected():
    class Crowded(moves.BirthPool):
        def _entrants(self, state, size):
            values, each, log_odds = super()._entrants(state, size)
            return values, each, log_odds + np.log(self.size)

    assert_rejected(*_with_joint_sweeps(Crowded(2)))


def test_splits_and_redraws_in_a_learned_chart():
    mutations = [moves.SplitMerge(), EagerRedraw(rate=0.5), moves.FisherSweep(0.3)]
    assert_exact(orbits(), moves.PriorBirth(rate=0.2), mutations, chains=128)


def test_defaults_with_tempering():
    assert_exact(waves(), temperatures=2, chains=128, generations=1000)


@pytest.mark.parametrize("dimension, beta", [(1, 0.0), (1, 1.0), (2, 1.0)])
def test_split_and_merge_of_gaussians(dimension, beta):
    mutations = [moves.SplitMerge(), moves.BlockedGibbs(rate=0.2)]
    assert_exact(mixture(dimension), moves.PriorBirth(rate=0.1), mutations, beta=beta)


def test_split_and_merge_under_any_likelihood():
    assert_exact(blobs(), moves.PriorBirth(rate=0.1), moves.SplitMerge("size"))


def test_unknown_background_noise_and_shared_width():
    species = st.Species(
        "bump", {"amplitude": (0.2, 2), "center": (0, 1)}, st.PoissonCount(1, maximum=4)
    )
    likelihood = st.SignalLikelihood(
        X,
        1 + NOISE[0],
        {"bump": bump},
        sigma=lambda noise: noise,
        background=lambda x, level: level,
    )
    priors = {"level": Normal(0.5, 0.5), "noise": LogNormal(0.0, 0.3), "width": (0.1, 0.3)}
    assert_exact(st.Model(species, likelihood, globals=priors))


def test_stochastic_signals_and_a_noise_spectrum():
    def line(f, amplitude, center):
        return amplitude * (-0.5 * (f - center) ** 2).exp()

    lines = st.Species(
        "line", {"amplitude": (0.1, 1), "center": (0, 5)}, st.PoissonCount(1, maximum=3)
    )
    likelihood = st.SignalLikelihood(
        X,
        1.5 * NOISE[0],
        {"bump": bump},
        spectrum=lambda f: 0.2 + 0.1 / (1 + f),
        stochastic={"line": line},
    )
    assert_exact(st.Model([bump_species(), lines], likelihood), generations=2400)


def test_complex_channels_with_gaps():
    def turning(x, amplitude, center, width):
        return bump(x, amplitude, center, width) * torch.tensor([[1j], [0.6 + 0.3j]]).to(x.device)

    data = NOISE[:2] + 1j * NOISE[2:] + 0.5j
    data[0, 3] = np.nan
    sigma = np.linspace(1.5, 2.5, 12)
    likelihood = st.SignalLikelihood(X, data, {"bump": turning}, sigma, mask=np.isfinite(data))
    assert_exact(st.Model(bump_species(), likelihood), generations=1000)


@both_targets
def test_zeus(beta):
    pytest.importorskip("zeus")
    assert_exact(
        blobs(),
        moves.PriorBirth(rate=0.3),
        moves.Zeus(),
        beta=beta,
        generations=300,
        warmup_min=200,
        warmup_max=200,
    )


@pytest.mark.parametrize(
    "problem, beta", [(bumps, 0.0), (bumps, 1.0), (waves, 0.0), (waves, 1.0), (lines, 1.0)]
)
def test_blend_redraw(problem, beta):
    assert_exact(problem(), moves.PriorBirth(rate=0.2), EagerRedraw(), beta=beta, chains=128)


def test_blend_redraw_with_unknown_noise_and_a_shared_width():
    def faint(x, log_amplitude, center, width):
        return bump(x, log_amplitude.exp(), center, width)

    parameters = {"log_amplitude": Normal(-0.3, 0.4), "center": (0, 1)}
    species = st.Species("bump", parameters, st.PoissonCount(1.5, 1, 4))
    templates = {"bump": st.Template(faint, amplitude="log_amplitude")}
    likelihood = st.SignalLikelihood(X, 1 + NOISE[0], templates, sigma=lambda noise: noise)
    priors = {"noise": LogNormal(0.0, 0.3), "width": (0.1, 0.3)}
    model = st.Model(species, likelihood, globals=priors)
    assert_exact(model, moves.PriorBirth(rate=0.2), EagerRedraw(), chains=128, generations=1000)


@pytest.mark.parametrize("noise", [1.0, lambda noise: noise], ids=["known", "unknown"])
def test_a_sweep_chain_by_chain_takes_the_same_steps(noise, monkeypatch):
    """Long data take that path, and the harness the other."""
    likelihood = st.SignalLikelihood(X, 3 + NOISE[0], {"bump": bump}, sigma=noise)
    priors = {"noise": LogNormal(0.0, 0.3)} if callable(noise) else None
    model, runs = st.Model(bump_species(), likelihood, globals=priors), []
    for long in (0, 1000):
        monkeypatch.setattr(sweep, "_LONG", long)
        settings = {"chains": 8, "warmup_min": 0, "warmup_max": 0}
        runs.append(make_sampler(model, None, moves.FisherSweep(), **settings).advance())
    assert runs[0].tally[1, 1] > 50
    np.testing.assert_allclose(*(run.draws.values("bump") for run in runs))
    np.testing.assert_allclose(*(run.draws.log_likelihood for run in runs))
