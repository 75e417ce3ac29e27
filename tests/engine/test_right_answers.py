"""Posteriors that are known in closed form or by enumeration, through the public interface."""

import itertools
import math

import numpy as np
import pytest
from harness import QUICK, coupled, coupled_log_likelihood, total_variation
from scipy import stats

import samsara_torch as st
from samsara_torch.models import analytic, gmm

pytestmark = pytest.mark.long

both_rates = pytest.mark.parametrize("rates", ["fixed_birth", "varying"])
FIXED = {**QUICK, "target_ess": None, "max_seconds": None}
TEN_POINTS = [-2.1, -1.9, -1.7, -2.4, 0.3, 1.8, 2.0, 2.3, 2.1, 5.0]


def direct_points(size):
    random = np.random.default_rng(0)
    sizes = random.multinomial(size, analytic.WEIGHTS)
    parts = map(random.multivariate_normal, analytic.MEANS, analytic.COVARIANCES, sizes)
    points = np.concatenate(list(parts))
    return points[((points > (-5, -8)) & (points < 4)).all(1)]


@both_rates
def test_analytic(rates, record_property):
    result = st.sample("analytic", rates=rates, chains=512, generations=2500, **FIXED)
    truth = {k: stats.poisson.pmf(k, 5 * 0.9993) for k in range(40)}
    distance = total_variation(result.count_posterior("point"), truth)
    record_property("total variation", float(distance))
    assert distance < 0.01
    points = direct_points(1_000_000)
    for column, parameter in enumerate(result.species["point"]):
        edges = np.quantile(points[:, column], np.linspace(0, 1, 21))
        found = result.histogram("point", parameter, edges)[0]
        distance = np.abs(found / found.sum() - 0.05).sum() / 2
        record_property(parameter, float(distance))
        assert distance < 0.01


@both_rates
@pytest.mark.parametrize(
    "experiment, overrides, truth",
    [
        ("gmm", [], [0.2535, 0.3374, 0.2213, 0.1410, 0.0386, 0.0070, 0.0010]),
        (
            "gmm_paper",
            ["species.mix.count.maximum=8"],
            [0.0266, 0.0559, 0.0815, 0.1221, 0.1519, 0.1731, 0.1886, 0.2002],
        ),
    ],
)
def test_ten_points(experiment, overrides, truth, rates, tmp_path, record_property):
    np.savetxt(tmp_path / "points.txt", TEN_POINTS)
    data = {"path": tmp_path / "points.txt"}
    settings = {**FIXED, "target_ess": 15_000, "warmup": {"max_generations": 500}}
    result = st.sample(experiment, *overrides, data=data, rates=rates, chains=512, **settings)
    distance = total_variation(result.count_posterior("mix"), dict(enumerate(truth, 1)))
    record_property("total variation", float(distance))
    assert distance < 0.01
    assert any("piles up at its cap" in w for w in result.warnings) == (experiment == "gmm_paper")


@both_rates
@pytest.mark.parametrize("order", ["rate", "turn"])
def test_coupled_species(order, rates, record_property):
    truth = {
        (a, b): 0.5**a / math.factorial(a) * 0.5**b * math.exp(coupled_log_likelihood(a, b))
        for a, b in itertools.product(range(4), range(5))
    }
    truth = {cell: mass / sum(truth.values()) for cell, mass in truth.items()}
    settings = {**FIXED, "target_ess": 30_000, "chains": 1024, "birth": "prior"}
    result = st.sample(coupled(), rates=rates, species_order=order, **settings)
    distance = total_variation(result.count_posterior("a", "b"), truth)
    record_property("total variation", float(distance))
    assert distance < 0.01


def three_components(points, sweeps=3000):
    """Draws [sweeps, 3, (weight, mean, sigma)] at k = 3 by a textbook Gibbs sampler."""
    random, draws = np.random.default_rng(0), []
    weight, mean, sigma = map(np.array, (gmm.WEIGHTS, gmm.MEANS, gmm.SIGMAS))
    x = points - points.mean()
    for _ in range(sweeps):
        logs = np.log(weight / sigma) - 0.5 * ((points[:, None] - mean) / sigma) ** 2
        member = np.eye(3)[(logs + random.gumbel(size=logs.shape)).argmax(1)]
        n, total = member.sum(0), x @ member
        scale = 0.04 * points.var(ddof=1) + x**2 @ member - total**2 / (n + 0.2)
        sigma = np.sqrt(scale / random.chisquare(3 + n))
        mean = points.mean() + random.normal(total / (n + 0.2), sigma / np.sqrt(n + 0.2))
        weight = random.dirichlet(1 + n)
        draws.append(np.column_stack([weight, mean, sigma]))
    return np.array(draws)


def test_gmm_resolves_the_narrow_component():
    """The prior's scale widens the component of sigma 0.05, so the reference is the posterior."""
    result = st.sample("gmm", target_ess=300, **QUICK)
    posterior = result.count_posterior("mix")
    assert result.converged and max(posterior, key=posterior.get) == 3
    certain = sorted((s.median for s in result.catalog("mix")[:3]), key=lambda m: m["variance"])
    found = np.array([[m["weight"], m["mean"], math.sqrt(m["variance"])] for m in certain])
    reference = three_components(result.data["points"][:, 0])[:, np.argsort(gmm.SIGMAS)]
    assert (np.abs(found - np.median(reference, 0)) < 0.5 * reference.std(0)).all()
    assert found[0, 2] < 0.1 and abs(found[0, 1] - 2) < 0.03
