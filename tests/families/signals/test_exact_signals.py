"""The signal likelihood in each of its forms, and the moves made for it, through the harness."""

import numpy as np
import pytest
import torch
from harness import IN_C, assert_exact, assert_rejected, blobs, mixture
from signal_problems import (
    NOISE,
    X,
    bump,
    bump_species,
    bumps,
    bumps_on_a_slope,
    capped,
    jumping,
    orbits,
    ring,
    waves,
)
from torch.distributions import LogNormal, Normal

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.analysis.subspace import Subspace
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.moves import grid, sweep
from samsara_torch.families.signals.moves import mixture as proposal

pytestmark = pytest.mark.long

both_targets = pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])

BRIEF = {"generations": 400, "warmup_min": 200, "warmup_max": 200}
RARE = moves.PriorBirth(rate=0.15)
"""So that ordinary births cannot hide a bias."""
MUTATIONS = {
    "fisher": moves.FisherMutation(),
    "fisher sweep": moves.FisherSweep(),
    "split": [moves.SplitMerge(), moves.FisherMutation(rate=0.5)],
}


@pytest.mark.parametrize("problem, beta", [(bumps, 0.0), (bumps, 1.0), (waves, 1.0)])
@pytest.mark.parametrize("name", MUTATIONS)
def test_mutation(name, problem, beta):
    # Births are rare, so that they cannot hide a bias; that takes a longer warm-up.
    settings = {"beta": beta, "warmup_min": 500, "warmup_max": 500}
    assert_exact(problem(), RARE, MUTATIONS[name], **settings)


def test_a_sweep_whose_steps_leave_out_the_prior_is_rejected(monkeypatch):
    decide = sweep._decide
    monkeypatch.setattr(sweep, "_decide", lambda *x: decide(*x[:2], torch.rand_like(x[2]).log()))
    assert_rejected(bumps(), RARE, moves.FisherSweep())


@both_targets
@pytest.mark.parametrize("problem", [bumps, waves, orbits, ring, capped])
def test_block_jump_in_torch(problem, beta):
    assert_exact(*jumping(problem()), beta=beta, rates="constant", **BRIEF)


def test_block_jump_beside_death_rates():
    assert_exact(bumps(), moves.LearnedBirth(), moves.BlockJump(), rates="fixed_birth", **BRIEF)


def test_a_grid_with_a_wrong_density_is_rejected(monkeypatch):
    density = grid.log_density
    monkeypatch.setattr(grid, "log_density", lambda *given: density(*given) + 1)
    assert_rejected(*jumping(orbits()), beta=0.0, **BRIEF)


def test_components_with_a_wrong_density_are_rejected(monkeypatch):
    density = proposal.log_density

    def taller(table, *others):
        return density(table | {"level": table["level"] + 1}, *others)

    monkeypatch.setattr(proposal, "log_density", taller)
    assert_rejected(*jumping(bumps()), **BRIEF)


def test_a_jump_without_the_jacobian_of_its_shape_is_rejected(monkeypatch):
    monkeypatch.setattr(SignalChart, "log_shape_stretch", lambda _, theta: 0 * theta[..., 0])
    assert_rejected(*jumping(orbits()), **BRIEF)


def test_a_jump_without_the_jacobian_of_its_coefficients_is_rejected(monkeypatch):
    monkeypatch.setattr(Subspace, "log_jacobian", lambda _, theta: 0 * theta[..., 0])
    assert_rejected(*jumping(waves()), **BRIEF)


def test_a_jump_that_forgets_the_labellings_is_rejected():
    class Unlabelled(moves.BlockJump):
        def propose(self, state):
            found = super().propose(state)
            societies = state.society, state.society.edited(found.edit)
            before, after = ((society["bump"].count + 1).lgamma() for society in societies)
            found.log_ratio += before - after
            return found

    assert_rejected(*jumping(bumps(), Unlabelled()), **BRIEF)


def _following(move):
    """Everything else is rare, so that it cannot hide a bias."""
    return bumps_on_a_slope(), RARE, {"bump": move, "globals": moves.GaussianMutation(rate=0.3)}


@both_targets
def test_a_sweep_that_the_background_follows(beta):
    settings = {"beta": beta, "warmup_min": 500, "warmup_max": 500, "generations": 1000}
    assert_exact(*_following(moves.FisherSweep()), **settings)


def test_a_jump_that_the_background_follows(monkeypatch):
    settings = {**BRIEF, "rates": "constant", "generations": 600}
    assert_exact(*_following(moves.BlockJump()), **settings)
    shift = Frame.shift
    monkeypatch.setattr(Frame, "shift", lambda frame, change: shift(frame, change.clamp(min=0)))
    assert_rejected(*_following(moves.BlockJump()), **settings)


def test_a_sweep_that_counts_its_surrogate_twice_is_rejected():
    class Uncorrected(moves.FisherSweep):
        def propose(self, state):
            found = super().propose(state)
            found.log_ratio = found.log_ratio.where(found.log_ratio.isinf(), 0)
            return found

    assert_rejected(*_following(Uncorrected()), generations=1000)


def test_splits_in_a_learned_chart():
    assert_exact(orbits(), RARE, [moves.SplitMerge(), moves.FisherSweep(0.3)], chains=128)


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


def test_block_jump_with_unknown_noise_and_a_shared_width():
    def faint(x, log_amplitude, center, width):
        return bump(x, log_amplitude.exp(), center, width)

    parameters = {"log_amplitude": Normal(-0.3, 0.4), "center": (0, 1)}
    species = st.Species("bump", parameters, st.PoissonCount(1.5, 1, 4))
    templates = {"bump": st.Template(faint, amplitude="log_amplitude")}
    likelihood = st.SignalLikelihood(X, 1 + NOISE[0], templates, sigma=lambda noise: noise)
    priors = {"noise": LogNormal(0.0, 0.3), "width": (0.1, 0.3)}
    model = st.Model(species, likelihood, globals=priors)
    for where in ({}, IN_C):
        assert_exact(model, RARE, {"bump": moves.BlockJump()}, generations=1000, **where)
