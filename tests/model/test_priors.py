"""Priors keep their digits, whichever library they come from."""

import math

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact, exact_priors
from scipy import stats
from simulated_cuda import on, simulated_cuda
from torch import distributions as td

import samsara_torch as st
from samsara_torch.engine.graphs import NumbersOnDevice
from samsara_torch.errors import ConfigError
from samsara_torch.model.placement import place

GPS = 1126259462.4
SHORT = {**QUICK, "chains": 16, "generations": 100, "warmup": {"max_generations": 20}}


def one(prior, **options):
    return st.Model(st.Species("s", {"x": prior}, st.FlatCount(1, 1)), **options)


class Sine(stats.rv_continuous):
    def _pdf(self, x):
        return np.sin(x) / 2

    def _ppf(self, q):
        return np.arccos(1 - 2 * q)

    def _cdf(self, x):
        return (1 - np.cos(x)) / 2


SINE = Sine(a=0, b=math.pi, name="norm")
OURS = {
    "normal": (st.Normal(GPS, 0.1), stats.norm(GPS, 0.1)),
    "log-uniform": (st.LogUniform(1e-60, 1e-50), stats.loguniform(1e-60, 1e-50)),
    "truncated": (st.TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    "half": (st.TruncatedNormal(GPS, 1, high=GPS), stats.truncnorm(-np.inf, 0, GPS)),
    "untruncated": (st.TruncatedNormal(0, 3), stats.norm(0, 3)),
    "upper tail": (st.TruncatedNormal(0, 1, 12.3), stats.truncnorm(12.3, np.inf)),
    "far tail": (st.TruncatedNormal(0, 1, -61, -60), stats.truncnorm(-61, -60)),
    "polar": (st.IsotropicAngle(), SINE()),
    "latitude": (st.IsotropicAngle(latitude=True), SINE(loc=-math.pi / 2)),
}
IN_TORCH = [
    stats.beta(2, 3, loc=GPS, scale=2),
    stats.cauchy(1, 2),
    stats.chi2(df=3),
    stats.erlang(2),
    stats.expon(-1, 3),
    stats.f(4, 7),
    stats.gamma(2.5, scale=0.1),
    stats.gumbel_r(1, 2),
    stats.halfcauchy(scale=2),
    stats.halfnorm(1, 2),
    stats.invgamma(3, scale=2),
    stats.laplace(1, 2),
    stats.lognorm(0.5, scale=3),
    stats.loguniform(1, 100, scale=2),
    stats.norm(GPS, scale=0.1),
    stats.pareto(2.5, scale=3),
    stats.powerlaw(3, scale=100),
    stats.rayleigh(scale=2),
    stats.reciprocal(1, 100, 5),
    stats.t(4, 1, 2),
    stats.truncnorm(-1, 2, loc=GPS, scale=0.5),
    stats.uniform(GPS, 0.2),
    stats.weibull_min(1.5, scale=2),
]
HISTOGRAM = stats.rv_histogram(([1, 3], [0.0, 1, 2]))
CASES = OURS | {f"scipy {each.dist.name}": (each, each) for each in IN_TORCH}
ON_HOST = {
    "skew": (stats.skewnorm(3, GPS), stats.skewnorm(3, GPS)),
    "own": (SINE(), SINE()),
    "histogram": (HISTOGRAM, HISTOGRAM),
    "circle": (stats.vonmises(2, loc=1), stats.vonmises_line(2, loc=1)),
}
if hasattr(stats, "Normal"):
    CASES["variable"] = stats.Normal(mu=GPS, sigma=0.1), stats.norm(GPS, 0.1)
    ON_HOST["cut variable"] = stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2)


@pytest.mark.parametrize("name", CASES | ON_HOST)
def test_draws_and_density_match_scipys(name):
    prior, reference = (CASES | ON_HOST)[name]
    model = one(prior)
    society = model.draw(4000, seed=1)
    x = society["s"]["x"][:, 0].numpy()
    assert stats.kstest(x[:1000] if name == "circle" else x, reference.cdf).pvalue > 1e-4
    assert torch.equal(model.draw(4000, seed=1)["s"].values, society["s"].values)
    low, high = reference.support()
    x = np.r_[x[:50], low - 1e-3, high + 1e-3, np.nan]
    found = model.species["s"].prior.log_prob(
        torch.tensor(x)[None, :, None], society.rows(slice(1))
    )
    expected = np.r_[reference.logpdf(x[:50]), [-np.inf] * 3]
    np.testing.assert_allclose(found[0], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", CASES | ON_HOST)
def test_each_runs_on_the_gpu_and_those_in_torch_never_wait(name):
    model = one((CASES | ON_HOST)[name][0])
    society = model.draw(5, seed=0)
    with simulated_cuda():
        there, moved = place(model, "cuda"), society.to("cuda")
        torch.cuda.set_sync_debug_mode(2 * (name in CASES))
        try:
            with NumbersOnDevice():
                logs, draws = there.log_prior(moved), there.species["s"].prior.sample(moved)
        finally:
            torch.cuda.set_sync_debug_mode(0)
        assert on(logs) and on(draws) and draws.shape == (5, 1)
        assert torch.equal(logs.cpu(), model.log_prior(society))


def test_the_tail_is_inverted_to_the_last_digits():
    shares = torch.tensor([1e-9, 0.1, 0.5, 0.999], dtype=torch.float64)
    for low in (0.0, 12.2, 12.5, 40.0, 300.0):
        found = st.TruncatedNormal(0, 1, low).icdf(shares)
        np.testing.assert_allclose(found, stats.truncnorm(low, np.inf).ppf(shares), 1e-12, 1e-15)


def test_a_log_uniform_prior_steps_in_the_log_and_knows_its_limits():
    species = one(st.LogUniform(1e-3, 1e3)).species["s"]
    assert species.coordinates.logarithmic.all()
    np.testing.assert_allclose(species.limits[:, 0], [1e-3, 1e3], rtol=1e-9)


@pytest.mark.parametrize(
    "prior",
    [
        lambda width: st.Normal(GPS, width),
        lambda width: td.Normal(GPS, width),
        lambda width: stats.norm(GPS, width),
        lambda width: stats.t(30, loc=GPS, scale=width),
        lambda width: stats.logistic(GPS, width / 1.8),
    ],
)
def test_a_function_of_globals_keeps_its_digits(prior):
    society = one(prior, globals={"width": (0.1, 0.2)}).draw(2000, seed=0)
    z = (society["s"]["x"][:, 0] - GPS) / society.globals["width"]
    assert abs(z.mean()) < 0.1 and abs(z.std() - 1) < 0.1


def shifted(base):
    return td.TransformedDistribution(base, td.AffineTransform(1.0, 2.0))


@pytest.mark.parametrize(
    "prior",
    [
        td.Normal(GPS, 0.1),
        td.Normal(2459000.1, 0.01),  # rounds to a round number
        td.Normal(torch.tensor(GPS), torch.tensor(0.1, dtype=torch.float64)),
        td.Normal(58000.123, 0.01),
        td.Normal(0.0, 1e40),
        td.Uniform(GPS, GPS + 300),
        td.Cauchy(GPS, 1.0),
        td.StudentT(3.0, GPS, 1.0),
        td.LogNormal(math.log(GPS), 1e-7),
        shifted(td.Laplace(GPS, 1.0)),
        td.TransformedDistribution(td.Normal(0.0, 1.0), td.AffineTransform(torch.tensor(GPS), 1)),
        td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(torch.tensor([0, GPS]), 1)),
        lambda g: td.Normal(GPS, 0.1),
        lambda g: td.Normal(g.float() + GPS, 0.1),
    ],
)
def test_visible_rounding_is_refused(prior):
    with pytest.raises(ConfigError, match="'x'.*float32.*samsara_torch.Normal.*torch.float64"):
        one(prior, globals={"g": (0, 1)})


@pytest.mark.parametrize(
    "prior",
    [
        td.Normal(0.1, 0.3),
        td.Normal(GPS, 1e5),
        td.Normal(0.0, 1e-22),
        td.Uniform(2459000, 2459100),
        td.Gamma(0.001, 0.001),
        td.Gamma(1e4, 1e4),
        td.Beta(0.05, 0.05),
        td.LogNormal(-50.0, 10.0),
        td.Pareto(0.1, 0.5),
        td.VonMises(0.3, 100.0),
        td.TransformedDistribution(td.Uniform(math.log(1e-24), math.log(1e-21)), td.ExpTransform()),
        td.TransformedDistribution(td.Normal(0.0, 0.1), td.AffineTransform(GPS, 1)),
        td.Normal(torch.tensor(GPS, dtype=torch.float64), 0.1),
    ],
)
def test_harmless_rounding_passes_in_silence(prior):
    before = torch.get_rng_state()
    assert not one(prior).cautions and torch.equal(before, torch.get_rng_state())


def test_a_round_number_that_may_have_been_rounded_runs_with_a_warning():
    result = st.sample(one(td.Normal(2459000.0, 1.0)), **SHORT)
    assert sum("may be off by 0.12" in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(
    "bounds",
    [
        (0, 2 * math.pi),
        (-math.pi, math.pi),
        (-math.pi / 2, math.pi / 3),
        (0.1, 0.7),
        (1e-23, 3e-21),
    ],
)
def test_a_uniform_has_the_bounds_that_were_written(bounds):
    priors = {"x": td.Uniform(*bounds), "y": td.Normal(0, 1)}
    assert st.Species("s", priors).prior.bounds[0] == bounds
    assert one(td.Uniform(*bounds)).species["s"].prior.bounds == [bounds]


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: st.Normal(0, 0), "sigma > 0"),
        (lambda: st.Normal([], 1), "one real number"),
        (lambda: st.LogUniform(0, 1), "0 < low"),
        (lambda: st.LogUniform(2, 1), "0 < low"),
        (lambda: st.TruncatedNormal(0, 1, 2, 1), "low < high"),
        (lambda: st.TruncatedNormal(0, -1), "sigma > 0"),
        (lambda: one(stats.norm), "Freeze"),
        (lambda: one(stats.gamma(-1)), "SciPy refuses"),
        (lambda: st.sample(one(st.Normal(GPS, 0.1)), dtype="float32", **SHORT), "float64"),
    ],
)
def test_bad_priors(build, message):
    with pytest.raises(st.SamsaraError, match=message):
        build()


def test_a_run_stays_at_a_gps_time():
    x = st.sample(one(stats.norm(GPS, 0.1)), **SHORT).thinned().values("s") - GPS
    assert abs(np.nanmean(x)) < 0.04 and 0.07 < np.nanstd(x) < 0.13


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_the_priors_are_sampled_exactly(beta):
    assert_exact(exact_priors(), beta=beta, chains=512, generations=1200)


@pytest.mark.long
def test_a_prior_on_the_host_is_sampled_exactly():
    species = st.Species("s", {"x": stats.triang(0.3, -1, 3)}, st.PoissonCount(1.5, maximum=5))
    assert_exact(st.Model(species, lambda society: -0.3 * society["s"].sum(society["s"]["x"]) ** 2))


@pytest.mark.parametrize(
    "prior, proper",
    [
        (st.GeometricCount(10_000), True),
        (st.PoissonCount(40_000), True),
        (st.FlatCount(), False),
        (st.CountPrior(lambda n: -n.log(), minimum=1), False),
    ],
)
def test_a_broad_count_prior_is_told_from_an_improper_one(prior, proper):
    assert prior.proper == proper and (prior.plausible_maximum() > 40_000) == proper
