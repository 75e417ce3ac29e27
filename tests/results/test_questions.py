"""Questions after a run: derived columns, predictions, fixed counts, the best fit, other priors."""

import csv
import pickle

import numpy as np
import pytest
import torch
from harness import QUICK, total_variation
from scipy import optimize, stats

import samsara_torch as st
from samsara_torch.errors import ConfigError
from samsara_torch.model.draws import Draws
from samsara_torch.results.reweighting import reweighted

X = np.linspace(0, 10, 30)
Y = 1 + 0.3 * X + 5 * np.exp(-((X - 4) ** 2)) + np.random.default_rng(0).normal(0, 0.5, 30)
BRIEF = {**QUICK, "target_ess": None, "warmup": {"max_generations": 200}}


def line(x, height, center):
    return height * (-((x - center) ** 2)).exp()


def peaks(background=None, **keywords):
    species = st.Species("peak", {"height": (0.2, 10), "center": (0, 10)}, st.PoissonCount(1))
    sigma, background = st.parts.unknown_level((0.2, 2)), background or st.parts.polynomial(X, 1)
    likelihood = st.SignalLikelihood(X, Y, {"peak": line}, sigma, background=background)
    return st.Model(species, likelihood, **keywords)


def with_snr():
    return peaks(derived={"peak": {"snr": lambda height, noise: height / noise}})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = {**BRIEF, "report": True, "output": tmp_path_factory.mktemp("run")}
    return st.sample(with_snr(), chains=16, generations=500, **settings)


def test_derived_columns_follow_each_draw_and_are_stored(run):
    source = run.catalog("peak")[0]
    noise = run.thinned(2000).society.globals["noise"].numpy()[source.draw_index]
    np.testing.assert_allclose(source.draws[:, 2], source.draws[:, 0] / noise)
    for other in (st.load(run.folder), pickle.loads(pickle.dumps(run))):
        assert other.catalog("peak")[0].interval() == source.interval()
    row = next(csv.DictReader((run.folder / "catalog.csv").read_text().splitlines()))
    assert float(row["snr_high"]) == source.interval()["snr"][1]

    later = st.load(run.folder).catalog("peak", {"double": lambda height: 2 * height})[0]
    assert later.median["double"] == 2 * source.median["height"] and "snr" in later.median
    assert "double" not in run.catalog("peak").parameters


def test_bad_derived_columns(run):
    with pytest.raises(ConfigError, match="takes an argument 'width'"):
        peaks(derived={"peak": {"area": lambda width: width}})
    with pytest.raises(ConfigError, match="a name other than"):
        run.catalog("peak", {"height": lambda center: center})
    with pytest.raises(ConfigError, match="gets NumPy arrays"):
        run.catalog("peak", {"log": lambda height: height.log()})


def test_predictions_agree_with_least_squares_also_beyond_the_data(run):
    x = np.array([4, 7.77, 30])

    def curve(x, level, slope, height, center):
        return level + slope * x + height * np.exp(-((x - center) ** 2))

    best, covariance = optimize.curve_fit(curve, X, Y, [1, 0.3, 5, 4])
    errors = curve(
        x[:, None], *np.random.default_rng(0).multivariate_normal(best, covariance, 4000).T
    ).std(1)
    single, found = run.predict(x, given={"peak": 1}), run.predict(x)
    assert (np.abs(single["median"] - curve(x, *best)) < 0.25 * errors).all()
    np.testing.assert_allclose(single["high_68"] - single["low_68"], 2 * errors, rtol=0.15)
    stored = run.reconstructions["signal"]
    np.testing.assert_allclose(run.predict(X)["median"], stored["median"], atol=0.06)
    assert st.load(run.folder, with_snr()).predict(4.0)["median"] == pytest.approx(
        found["median"][0], abs=0.06
    )
    with pytest.raises(ConfigError, match=r"load\(folder, model\)"):
        st.load(run.folder).predict(x)
    with pytest.raises(ConfigError, match="not the model of the run"):
        st.load(run.folder, peaks(st.parts.polynomial(X, 2)))


def test_a_function_tied_to_the_data_is_not_predicted_but_is_drawn():
    trend = torch.from_numpy(X.copy())
    model = peaks(lambda x, slope: 1 + slope * trend, globals={"slope": (0, 1)})
    result = st.sample(model, chains=16, generations=200, **BRIEF)
    with pytest.raises(ConfigError, match="tied to the data's own points"):
        result.predict(X + 1)
    assert len(st.plots.fit(result).axes) == 3


def test_a_fixed_count(run):
    for count in (1, 2):
        given = {"peak": count}
        catalog = run.catalog("peak", given=given)
        assert sum(s.probability for s in catalog) + catalog.unassigned == pytest.approx(count)
        assert run.quantiles("peak", [0, 1], given=given).tolist() == [count, count]
        chosen = run.counts("peak") == count
        mean = np.average(
            run.trace(lambda s: s["peak"].sum(s["peak"]["center"]))[chosen],
            None,
            run.weights[chosen],
        )
        values, weights = run.individuals("peak", given=given)
        assert count * np.average(values[:, 1], weights=weights) == pytest.approx(mean)
    with pytest.raises(ConfigError, match="Run again with the count fixed"):
        run.predict(X, given={"peak": 9})


def test_the_best_society(run):
    posterior = run.count_posterior("peak")
    for given, count in ((None, max(posterior, key=posterior.get)), ({"peak": 2}, 2)):
        best = run.best(given)
        assert len(best.individuals(0)["peak"]) == count
        highest = run.log_likelihood[run.counts("peak") == count].max()
        assert float(peaks().likelihood(best)) == pytest.approx(highest)


@pytest.fixture(scope="module")
def points():
    """Under a Poisson prior of mean m, the count is Poisson with m times the term's prior mean."""

    def term(size):
        return -0.5 * ((size - 3) / 0.5) ** 2 + 1.6

    species = st.Species("point", {"size": (0, 6), "place": (0, 1)}, st.PoissonCount(2))
    model = st.Model(species, st.IndependentLikelihood({"point": term}))
    return st.sample(model, chains=128, generations=1000, **BRIEF)


@pytest.mark.parametrize(
    "count, size, mean",
    [
        (None, None, 2),
        (st.PoissonCount(2.6), None, 2.6),
        (None, (0, 12), 1),
        (st.PoissonCount(3), (-6, 12), 1),
    ],
)
def test_reweighting_meets_the_closed_form(points, count, size, mean):
    rate = mean * np.exp(1.6) * 0.5 * np.sqrt(2 * np.pi) / 6
    found = points.reweighted_counts("point", count, size and {"size": size})
    assert total_variation(found, dict(enumerate(stats.poisson.pmf(range(30), rate)))) < 0.03


@pytest.mark.parametrize(
    "count, priors, words",
    [
        (st.PoissonCount(20), None, "never had|effective draws"),
        (st.FlatCount(40, 50), None, "rules out every draw"),
        (None, {"place": (0, 2)}, "upper end of the run's prior of 'place'"),
        (None, {"place": (-1, 1)}, "lower end"),
        (st.FlatCount(4, 4), {"place": (0, 0.25)}, "effective draws"),
        (None, {"height": (0, 1)}, "no prior of 'height'"),
        (3, None, "must be a count prior"),
    ],
)
def test_reweighting_is_refused_where_the_draws_cannot_tell(points, count, priors, words):
    with pytest.raises(ConfigError, match=words):
        points.reweighted_counts("point", count, priors)


def test_a_mildly_different_count_prior_is_not_refused():
    """Counts in the tail are rare, but their new weights are large."""
    random, counts, old = np.random.default_rng(0), np.arange(60), st.PoissonCount(1)

    def posterior(prior):
        mass = prior.table[:60].exp().numpy() * 1.1**counts * (counts >= 3)
        return mass / mass.sum()

    drawn = np.append(random.choice(60, 32 * 1000 - 1, p=posterior(old)), 9).reshape(32, -1)
    alive = torch.from_numpy(np.arange(drawn.max()) < drawn.reshape(-1, 1))
    society = st.Society({"s": st.Population(alive[..., None].double(), alive, ("x",))})
    draws = Draws(np.arange(1000), np.ones(drawn.shape), 0 * drawn, 0 * drawn, society)
    stored = old.table[:60].numpy(), {}
    for new in (st.PoissonCount(2), st.GeometricCount(0.5)):
        found = reweighted(draws, "s", stored, new, {}, ess=1000)
        assert total_variation(found, dict(enumerate(posterior(new)))) < 0.03
    for new in (st.GeometricCount(10), st.FlatCount(0, 30)):  # most of these lie beyond the draws
        with pytest.raises(ConfigError, match="never had|effective draws"):
            reweighted(draws, "s", stored, new, {}, ess=1000)


def test_reweighting_does_not_reach_past_a_cap():
    model = st.Model(st.Species("point", {"x": (0, 1)}, st.FlatCount(0, 3)))
    result = st.sample(model, chains=64, generations=500, **BRIEF)
    with pytest.raises(ConfigError, match="never had 4"):
        result.reweighted_counts("point", st.FlatCount(0, 6))
    assert result.reweighted_counts("point", st.FlatCount(0, 1))[1] == pytest.approx(0.5, abs=0.04)


def test_a_result_shows_itself_in_a_notebook(run):
    shown = run._repr_html_()
    assert "<th>snr</th>" in shown and "count of peak" in shown and "<td>noise</td>" in shown
    assert ("NOT CONVERGED" in shown) != run.converged
