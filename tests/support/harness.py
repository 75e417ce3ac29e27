"""The tests' way into the exactness harness, and small problems with known posteriors."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from torch.distributions import Gamma, InverseGamma, LogNormal, Normal, Uniform

import samsara_torch as st
from samsara_torch.checking import exactness
from samsara_torch.engine.options import Options
from samsara_torch.engine.sampler import Sampler
from samsara_torch.entry.devices import find_device

DEVICE = os.environ.get("SAMSARA_TEST_DEVICE", "cpu")
QUICK = {"progress": False, "report": False, "tensorboard": False, "device": DEVICE}


def make_sampler(model, birth=None, mutation=None, kind=Sampler, start=None, **options):
    defaults = {"chains": 256, "warmup_min": 250, "warmup_max": 250, "device": find_device(DEVICE)}
    defaults |= {"rates": "varying", "compile": False}
    return kind(model, Options(**{**defaults, **options}), birth, mutation, start=start)


@cache
def known(model, beta):
    return exactness.direct_means(model, exactness.label_free(model), 200_000, beta)


def measure(
    model, birth=None, mutation=None, *, beta=1.0, generations=500, expected=None, **options
):
    """Compare a sampler with direct draws: from the prior at beta=0, from the posterior at 1."""
    sampler = make_sampler(model, birth, mutation, beta=beta, **options)
    found, tally = exactness.sampled_means(sampler, exactness.label_free(model), generations)
    made = (sampler.compiled or {}).items()
    assert all(found for owner, found in made if owner in sampler.plan.moves), "C was not used"
    # A default move that has nothing to do, as a jump with no mode, is given no time.
    idle = [i for i, rate in enumerate(sampler.evolver.schedule.rates) if rate == 0]
    return (
        exactness.compare(found, expected or known(model, beta)),
        found,
        np.delete(tally, idle, 0),
    )


def assert_exact(model, birth=None, mutation=None, **settings):
    """Within exactness.LIMIT standard errors, which must be small, with every move at work."""
    comparison, found, tally = measure(model, birth, mutation, **settings)
    assert comparison.passed, str(comparison)
    assert (
        max(error for name, (_, error) in found.items() if name.startswith(("p(", "mean"))) < 0.015
    )
    assert (tally[:, 1] > 100).all(), tally
    return found


def assert_rejected(model, birth=None, mutation=None, **settings):
    comparison = measure(model, birth, mutation, **settings)[0]
    assert comparison.errors > 2 * exactness.LIMIT, str(comparison)


IN_C = {"compile": "auto", "device": torch.device("cpu")}
"""Without this the harness runs in torch, as a GPU does."""


def miswrite(monkeypatch, module, right, wrong):
    """Put a mistake into the C that `module` reads, on top of any earlier ones."""
    beside = Path(module.__file__).parent.glob("*.[ch]")
    assert any(right in path.read_text() for path in beside), f"{right} is no longer in the C"
    text = module.text
    monkeypatch.setattr(module, "text", lambda path: text(path).replace(right, wrong))


def total_variation(found, expected):
    return sum(abs(found.get(k, 0) - expected.get(k, 0)) for k in {*found, *expected}) / 2


@cache
def blobs():
    """Interacting individuals with a real, a positive and a periodic parameter."""
    parameters = {"x": Normal(1.0, 1.0), "size": Gamma(3.0, 2.0), "angle": (0, 2 * np.pi)}
    species = st.Species("blob", parameters, st.PoissonCount(2, maximum=7), periodic=["angle"])

    def log_likelihood(society):
        blob = society["blob"]
        pull = blob.sum(blob["angle"].cos() - 0.3 * (blob["size"] - 1) ** 2)
        return 0.7 * pull - 0.25 * (blob.sum(blob["x"]) - 3) ** 2

    return st.Model(species, log_likelihood)


@cache
def mixture(dimension=1, concentration=1.0):
    points = np.array([[-1.0, 0.2], [-0.6, -0.5], [1.3, 1.0], [0.9, 0.1]])[:, :dimension]
    scale = 2 * np.eye(dimension) + 0.5
    prior = st.NormalInverseWishart(np.full(dimension, 0.3), 1.0, scale, dimension + 4)
    species = st.MixtureSpecies("mix", prior, st.PoissonCount(2.5, 1, 6), concentration)
    return st.Model(species, st.GaussianMixture("mix", points))


@cache
def one_column(hyperparameter=True, concentration=1.0):
    """Richardson & Green's priors, narrow enough for direct draws."""

    def variance(rate):
        return InverseGamma(torch.full_like(rate, 3.0), rate)

    prior = variance if hyperparameter else variance(torch.tensor(1.5, dtype=torch.float64))
    parameters = {"mean": Normal(0.3, 1.2), "variance": prior}
    species = st.MixtureSpecies("mix", parameters, st.PoissonCount(2.5, 1, 6), concentration)
    likelihood = st.GaussianMixture("mix", [-1.0, -0.6, 1.3, 0.9])
    shared = {"rate": Gamma(3.0, 2.0)} if hyperparameter else None
    return st.Model(species, likelihood, globals=shared)


def coupled_log_likelihood(a, b):
    return 1.2 * a * b - 0.5 * a * a - 0.3 * b * b - 0.2 * b


@cache
def coupled():
    """Two species whose counts attract each other."""
    a = st.Species("a", {"x": (0, 1)}, st.PoissonCount(0.5, maximum=3))
    b = st.Species("b", {"y": (0, 1), "z": (-1, 1)}, st.GeometricCount(1.0, maximum=4))

    def log_likelihood(society):
        counts = (society[name].count.to(torch.float64) for name in "ab")
        return coupled_log_likelihood(*counts)

    return st.Model([a, b], log_likelihood)


@cache
def hierarchy():
    """A hyperparameter, a support that moves with one, a noise level and a joint prior."""
    parameters = {
        "x": lambda centre: Normal(centre, torch.full_like(centre, 0.7)),
        "y": lambda reach: Uniform(0 * reach, reach),
    }
    species = st.Species("item", parameters, st.PoissonCount(1.5, maximum=5))

    def log_likelihood(society):
        item, noise = society["item"], society.globals["noise"]
        return -0.5 * ((item.sum(item["x"] * item["y"]) - 1) / noise) ** 2 - noise.log()

    def repulsion(society):
        item = society["item"]
        near = (item["x"][:, :, None] - item["x"][:, None]).abs() < 0.3
        return -0.5 * item.sum((near & item.others()).sum(2).to(item.values.dtype))

    priors = {"centre": Normal(0.0, 1.0), "reach": (0.5, 2), "noise": LogNormal(0.0, 0.3)}
    return st.Model(species, log_likelihood, globals=priors, log_prior=repulsion)


@cache
def exact_priors():
    """The float64 priors, one of them conditional, and SciPy's where torch has the same."""
    parameters = {
        "x": st.Normal(0.5, 1.0),
        "size": st.LogUniform(0.2, 3),
        "tail": st.TruncatedNormal(0, 1, low=0.5),
        "tilt": st.IsotropicAngle(),
        "latitude": st.IsotropicAngle(latitude=True),
        "near": lambda centre: st.TruncatedNormal(centre, 0.5, -1, 1),
        "wait": stats.gamma(3, loc=0.5, scale=0.3),
    }
    species = st.Species("item", parameters, st.PoissonCount(1.5, maximum=5))

    def log_likelihood(society):
        item = society["item"]
        pull = item["tilt"].cos() + item["latitude"].sin() + item["near"] - item["size"] / 2
        return 0.4 * item.sum(pull + item["wait"] - item["tail"]) - 0.1 * item.sum(item["x"]) ** 2

    return st.Model(species, log_likelihood, globals={"centre": stats.norm(0, 0.5)})


def individuals(result, name):
    """Every draw's individuals, in an order that does not depend on slots."""
    values = result.thinned(step=1).values(name)
    return np.sort(values.transpose(0, 1, 3, 2), axis=3)[..., : result.counts(name).max()]


def assert_same_draws(a, b):
    np.testing.assert_array_equal(a.weights, b.weights)
    np.testing.assert_array_equal(a.log_posterior, b.log_posterior)
    for name in a.species:
        np.testing.assert_array_equal(individuals(a, name), individuals(b, name))
    for key in ("moves", "tempering", "events", "warmup_events"):
        assert a.summary.get(key) == b.summary.get(key)
