"""Every birth, mutation, rate rule and likelihood recovers the prior and a known posterior."""

import numpy as np
import pytest
import torch
from harness import assert_exact, blobs, coupled, hierarchy, make_sampler, mixture
from torch.distributions import (
    AffineTransform,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    TransformedDistribution,
    VonMises,
)

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.models import galaxy

pytestmark = pytest.mark.long

both_targets = pytest.mark.parametrize("beta", [0.0, 1.0], ids=["prior", "posterior"])
both_rates = pytest.mark.parametrize("rates", ["fixed_birth", "varying"])

FIXED = {"x": Normal(2.0, 0.7), "size": LogNormal(0.0, 0.5), "angle": (0, 3)}
BIRTHS = {
    "prior": moves.PriorBirth(),
    "gaussian": moves.GaussianBirth(),
    "gaussian wider than the period": moves.GaussianBirth(width=[0.5, 0.5, 7.0]),
    "mitosis": moves.MitosisBirth(strength={"x": 0.5, "size": 0.2, "angle": 0.6}),
    "learned": moves.LearnedBirth(components=4),
    "distribution": moves.DistributionBirth(FIXED, prior_share=0.3),
    "mixed": [moves.MitosisBirth(rate=0.5), moves.LearnedBirth(components=2, rate=1.5)],
}
MUTATIONS = {
    "prior": moves.PriorMutation(),
    "gaussian": moves.GaussianMutation(),
    "gaussian wider than the period": moves.GaussianMutation(width=[0.5, 0.5, 20.0]),
    "mitosis": moves.MitosisMutation(strength=[0.8, 0.5, 0.7], keep=[0.5, 0.0, 0.3]),
    "neighbours": [moves.NeighbourStep(3), moves.PriorMutation(rate=0.1)],
    "split with no amplitude": [moves.SplitMerge(), moves.PriorMutation(rate=0.3)],
    "differential": moves.DifferentialEvolution(),
    "scheduled pair": [moves.PriorMutation(rate=0.3), moves.MitosisMutation(0.5, rate=0.7)],
}


@pytest.mark.parametrize("rates, beta", [("fixed_birth", 1.0), ("varying", 1.0), ("varying", 0.0)])
@pytest.mark.parametrize("name", BIRTHS)
def test_birth(name, rates, beta):
    assert_exact(blobs(), BIRTHS[name], moves.GaussianMutation(rate=0.3), rates=rates, beta=beta)


@both_targets
@pytest.mark.parametrize("name", MUTATIONS)
def test_mutation(name, beta):
    # Births are rare here, or they would wash out a mutation's bias.
    assert_exact(blobs(), moves.PriorBirth(rate=0.1), MUTATIONS[name], beta=beta, generations=1200)


MIXTURE_MOVES = {
    "niw-beta, gibbs": (moves.NIWBetaBirth(), moves.BlockedGibbs()),
    "learned, gaussian": (moves.LearnedBirth(components=3), moves.GaussianMutation()),
    "mitosis, collapsed": (moves.MitosisBirth(0.5, rate=0.5), moves.CollapsedGibbs(points=3)),
}


@both_targets
@pytest.mark.parametrize("name", MIXTURE_MOVES)
def test_mixture_in_one_dimension(name, beta):
    assert_exact(mixture(), *MIXTURE_MOVES[name], beta=beta, generations=600)


@pytest.mark.parametrize("name", MIXTURE_MOVES)
def test_mixture_in_two_dimensions(name):
    assert_exact(mixture(2), *MIXTURE_MOVES[name], rates="fixed_birth", generations=600)


@pytest.mark.parametrize("concentration", ["1/k", 3.0])
def test_other_dirichlet_weights(concentration):
    assert_exact(mixture(1, concentration), generations=600)


@both_targets
def test_mixture_of_any_density(beta):
    def log_density(points, rate):
        return rate.log() - rate * points

    species = st.MixtureSpecies("decay", {"rate": Gamma(2.0, 1.0)}, st.FlatCount(1, 4))
    model = st.Model(species, st.MixtureLikelihood("decay", [0.1, 0.2, 3.0], log_density))
    assert_exact(model, beta=beta)


@both_rates
@pytest.mark.parametrize("order", ["rate", "turn"])
def test_coupled_species(order, rates):
    assert_exact(coupled(), rates=rates, species_order=order, generations=1500)


@both_targets
@pytest.mark.parametrize(
    "birth", [moves.PriorBirth(), moves.LearnedBirth(3)], ids=["prior", "learned"]
)
def test_globals_hyperparameters_and_joint_prior(birth, beta):
    assert_exact(hierarchy(), birth, beta=beta, generations=1500)


def test_supports_that_torch_overstates():
    shifted = TransformedDistribution(Exponential(1.0), AffineTransform(2.0, 1.0))
    parameters = {"late": shifted, "turn": VonMises(1.0, 2.0), "peak": Gumbel(0.0, 1.0)}
    model = st.Model(st.Species("s", parameters, st.CountPrior([0.2, 0.3, 0.5], minimum=1)))
    assert_exact(model, beta=0.0)


@both_rates
def test_zero_likelihood_is_never_entered(rates):
    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(2, maximum=6))

    def log_likelihood(society):
        total = society["s"].sum(society["s"]["x"])
        return torch.where((total > 0.3) & (total < 1.5), 0.0, -torch.inf).double()

    assert_exact(st.Model(species, log_likelihood), moves.PriorBirth(), rates=rates)


def test_numpy_likelihood():
    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(1.5, maximum=4))

    def one(society, target):
        return -((np.sum(society["s"]["x"]) - target) ** 2) * society["globals"]["sharpness"]

    model = st.Model(species, st.NumpyLikelihood(one, target=1.2), globals={"sharpness": (1, 2)})
    assert_exact(model, chains=128, generations=1500)


@both_rates
def test_tempering(rates):
    assert_exact(blobs(), rates=rates, temperatures=3, chains=128)


def test_single_precision():
    assert_exact(blobs(), dtype=torch.float32)


def test_single_precision_mixture():
    assert_exact(mixture(2), dtype=torch.float32, mutation=moves.BlockedGibbs())


def test_the_galaxy_gibbs_kernel(tmp_path):
    (tmp_path / "points.txt").write_text("0\n1\n2.5\n")
    own = galaxy.build(st.read_table(tmp_path / "points.txt"))
    # The kernel holds beta fixed, so a prior for it that mixes quickly tests it as well.
    model = st.Model(own.species["mix"], own.likelihood, globals={"beta": (0.5, 2)}).capped(3)
    assert_exact(model, moves.PriorBirth(rate=0.3), galaxy.Gibbs(), generations=1000)


def test_a_hot_mixture_knows_what_even_a_ruinous_death_costs():
    """At a power of 0.001, a loss of 5,000 is a death that happens."""
    prior = st.NormalInverseWishart([0.0], 1.0, [[1.0]], 3)
    model = st.Model(st.MixtureSpecies("mix", prior), st.GaussianMixture("mix", [0, 0.1, 100]))
    society = model.society({"mix": [{"weight": 1, "mean": m, "variance": 1} for m in (0, 100)]})
    likelihood = make_sampler(
        model, moves.PriorBirth(), beta=0.001, device=torch.device("cpu")
    ).model.likelihood
    alive = society["mix"].alive
    found = likelihood.leave_one_out(society, likelihood.prepare(society), "mix", alive)
    expected = likelihood(society.without_each("mix", alive)) - likelihood(society)
    assert expected.max() < -4000
    torch.testing.assert_close(found[0], expected)
