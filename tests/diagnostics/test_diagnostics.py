"""Weighted estimates, their errors and the convergence tests, on processes with known answers."""

from dataclasses import astuple
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import signal, stats

from samsara_torch.diagnostics import distances
from samsara_torch.diagnostics.autocorrelation import autocorrelation, correlation_length
from samsara_torch.diagnostics.batches import BatchSums, CountSums, Estimate, estimate
from samsara_torch.diagnostics.distances import distance_tests
from samsara_torch.diagnostics.weighted import weighted_quantile

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TILT = 0.5
REPLICATES = 300


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def ar1(rng, chains, draws, phi):
    """Stationary chains with a standard normal margin."""
    noise = rng.normal(size=(chains, draws))
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


def tilted(rng, chains, draws, phi=0.8):
    """Chains and noisy weights, a fifth of them zero, under which the margin is N(TILT, 1)."""
    x = ar1(rng, chains, draws, phi)
    return x, np.exp(TILT * x) * rng.exponential(size=x.shape) * (rng.random(x.shape) > 0.2)


def streamed(x, weights=None):
    sums = BatchSums(len(x), 1)
    sums.add(x[..., None], np.ones(x.shape) if weights is None else weights)
    return sums.estimates()[0]


either = pytest.mark.parametrize("summarise", [estimate, streamed])


def assert_standard_normal(scores):
    """The spread and the 90% coverage are within four of their own standard errors."""
    n = len(scores)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=4 / np.sqrt(2 * n))
    assert np.mean(np.abs(scores) < 1.645) == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / n))


@pytest.mark.parametrize("phi", [-0.3, 0.0, 0.5, 0.9])
def test_ess_matches_the_closed_form(rng, phi):
    sizes = [estimate(ar1(rng, 4, 10_000, phi)).ess for _ in range(10)]
    # Madras and Sokal: the relative variance is 2 (2 M + 1) / N for a window of M lags.
    window = 5 * max(1, (1 + phi) / (1 - phi))
    error = np.sqrt(2 * (2 * window + 1) / 400_000)
    assert np.mean(sizes) == pytest.approx(40_000 * (1 - phi) / (1 + phi), rel=4 * error)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("chains", [1, 4, 32])
def test_equal_weights_agree_with_arviz(rng, chains):
    arviz = pytest.importorskip("arviz")
    x = ar1(rng, chains, 10_000, 0.7)
    result = estimate(x)
    assert result.ess == pytest.approx(arviz.ess(x, method="mean"), rel=0.05)
    if chains > 1:
        assert result.rhat == pytest.approx(arviz.rhat(x, method="split"), rel=1e-9)


@pytest.mark.parametrize(("chains", "draws"), [(1, 5000), (4, 1000), (1000, 20)])
def test_errors_and_drift_are_calibrated(rng, chains, draws):
    p = np.diff(stats.norm.cdf([-np.inf, 0, 1, np.inf], TILT))
    scores = []
    for _ in range(REPLICATES):
        x, weights = tilted(rng, chains, draws)
        result = streamed(x, weights)
        histogram = CountSums(chains)
        histogram.add(1000 + np.digitize(x, [0, 1]), weights)
        found = histogram.probabilities()
        log_ratio = np.log(found[1000] / found[1002]) - np.log(p[0] / p[2])
        scores.append(
            [
                (result.mean - TILT) / result.error,
                result.drift,
                (found[1000] - p[0]) / histogram.errors()[1000],
                log_ratio / histogram.log_ratio_error(1000, 1002),
            ]
        )
    for column in np.transpose(scores):
        assert_standard_normal(column)


@either
def test_chains_in_different_modes_are_noticed(rng, summarise):
    x, weights = tilted(rng, 16, 500)
    x[8:] += 10
    result = summarise(x, weights)
    assert min(result.rhat, result.nested_rhat) > 2
    assert result.ess < 32


def test_a_stuck_chain_cannot_hide_behind_small_weights(rng):
    x, weights = tilted(rng, 4, 2000)
    x[0] += 10
    weights[0] *= 1e-6
    assert streamed(x, weights).rhat > 2


def test_nested_rhat_passes_many_short_chains(rng):
    result = streamed(*tilted(rng, 2000, 20))
    assert result.nested_rhat < 1.01 < 1.1 < result.rhat


@pytest.mark.parametrize(("chains", "draws", "step"), [(1, 20_000, 0.5), (1000, 40, 0.3)])
def test_drift_is_noticed(rng, chains, draws, step):
    x, weights = tilted(rng, chains, draws)
    trend = np.linspace(0, 2 * step, draws)
    assert streamed(x + trend, weights).drift > 3
    assert streamed(x - trend, weights).drift < -3


def test_chunks_and_checkpoints_change_nothing(rng):
    x, weights = tilted(rng, 70, 700)
    weights[:, :3] *= [0, 1e-30, 1e-9]
    counts = np.round(1000 + 3 * x).astype(int)
    x = np.stack([x, x**2], axis=-1)

    def run(edges, restore):
        sums, histogram = BatchSums(70, 2), CountSums(70)
        for start, stop in pairwise(edges):
            sums.add(x[:, start:stop], weights[:, start:stop])
            histogram.add(counts[:, start:stop], weights[:, start:stop])
            if restore:
                sums = BatchSums.from_state(sums.state())
                histogram = CountSums.from_state(histogram.state())
        assert sums.draws == histogram.draws == 700
        return [
            *(field for result in sums.estimates() for field in astuple(result)),
            *histogram.probabilities().values(),
            *histogram.errors().values(),
        ]

    edges = [0, 0, 1, 2, 3, 64, 65, 300, 511, 513, 700]
    assert run(edges, restore=True) == run(edges, restore=False)
    assert run(edges, restore=False) == pytest.approx(run([0, 700], restore=False), rel=1e-9)


def test_memory_is_bounded(rng):
    sums = BatchSums(2, 1)
    for _ in range(100):
        sums.add(rng.normal(size=(2, 1000, 1)), np.ones((2, 1000)))
        assert len(sums.state()["sums"]) <= 128


@either
@pytest.mark.parametrize(("shift", "scale"), [(-1e7, 3.0), (1e-22, 1e-25)])
def test_location_and_scale_cost_no_precision(rng, summarise, shift, scale):
    x, weights = tilted(rng, 8, 500)
    plain = summarise(x, weights)
    x = np.where(weights > 0, shift + scale * x, -np.inf)
    moved = summarise(x, weights)
    assert (moved.mean - shift) / scale == pytest.approx(plain.mean)
    assert moved.error / scale == pytest.approx(plain.error)
    assert astuple(moved)[3:] == pytest.approx(astuple(plain)[3:])


@either
def test_constants(rng, summarise):
    _, weights = tilted(rng, 10, 300)
    x = np.where(weights > 0, 0.1, 7.0)
    assert summarise(x, weights) == Estimate(0.1, 0.0, 0.0, 3000.0, 1.0, 1.0, 0.0, True)
    frozen = summarise(x * np.arange(10)[:, None], weights)
    assert frozen.rhat == frozen.nested_rhat == np.inf
    assert frozen.ess < 20
    assert not frozen.constant


@either
@pytest.mark.parametrize("chains", [1, 2, 9])
@pytest.mark.parametrize("draws", [0, 1, 2, 3, 8])
def test_scraps_of_a_run_never_give_nan(rng, summarise, chains, draws):
    for _ in range(30):
        x = rng.integers(3, size=(chains, draws)).astype(float)
        weights = rng.choice([0, 0, 1e-200, 1e-12, 1, 1], size=x.shape)
        result = summarise(x, weights)
        assert not np.isnan(astuple(result)).any()
        assert np.isfinite([result.error, result.ess]).all()
        histogram = CountSums(chains)
        histogram.add(x.astype(int), weights)
        assert np.isfinite(list(histogram.errors().values())).all()
        assert not np.isnan(histogram.log_ratio_error(0, 1))
        tests = distance_tests(np.where(x > 0, x, np.nan)[..., None, None], weights, references=2)
        assert not np.isnan([tests.pairwise, *tests.monte_carlo, *tests.psrf]).any()


def test_one_overwhelming_weight_is_one_draw(rng):
    weights = np.full((4, 100), 1e-30)
    weights[1, 17] = 1
    assert estimate(rng.normal(size=(4, 100)), weights).ess == 1


def test_histogram_keeps_only_counts_with_weight():
    histogram = CountSums(1)
    histogram.add([[5, 5]], [[1, 1]])
    assert (histogram.probabilities(), histogram.errors()) == ({5: 1.0}, {5: 0.0})
    histogram.add([[10**9, 0, 2 * 10**9]], [[4, 2, 0]])
    assert histogram.probabilities() == {0: 0.25, 5: 0.25, 10**9: 0.5}
    assert histogram.log_ratio_error(5, 6) == np.inf
    assert histogram.log_ratio_error(5, 5) == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: estimate([1.0, 2.0]),
        lambda: estimate([[1.0, np.nan]]),
        lambda: estimate([[1.0, 2.0]], [[1.0, -1.0]]),
        lambda: estimate([[1.0, 2.0]], [[1.0, np.nan]]),
        lambda: BatchSums(2, 1).add(np.ones((1, 3, 1)), np.ones((1, 3))),
        lambda: CountSums(1).add([[-1]], [[1.0]]),
        lambda: weighted_quantile([1.0], [1.0], [50]),
        lambda: distance_tests(np.ones((2, 4, 1, 1)), np.ones((2, 4)), periods={1: (0, 1)}),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(ValueError):
        call()


def test_autocorrelation_is_the_direct_sum(rng):
    x, weights = tilted(rng, 3, 50)
    for given, y in [(None, x - x.mean()), (weights, weights * (x - np.average(x, None, weights)))]:
        direct = [np.mean(y[:, : 50 - lag] * y[:, lag:]) / np.mean(y**2) for lag in range(50)]
        assert autocorrelation(x, given) == pytest.approx(direct)


def test_correlation_length():
    # The zeros are at 4.5, 13.5, 22.5, 31.5 and 40.5.
    acf = np.cos(np.pi * np.arange(100) / 9)
    assert correlation_length(acf) == 41
    assert correlation_length(acf[:41]) is None
    constant = autocorrelation(np.full((2, 7), 0.1))
    assert constant.tolist() == [1, 0, 0, 0, 0, 0, 0]
    assert correlation_length(constant) == 1


def populations(rng, chains, draws):
    values = rng.normal(size=(chains, draws, 4, 2))
    values[rng.random(values.shape[:3]) < 0.5] = np.nan
    return values, rng.exponential(size=(chains, draws))


@pytest.mark.parametrize("chains", [1, 5])
def test_distance_tests_tell_agreement_from_disagreement(rng, chains):
    values, weights = populations(rng, chains, 4000)
    good = distance_tests(values, weights, references=30)
    # Each chain or half is worth 1,000 draws or more, so PSRF - 1 is about chi-squared / 2,000.
    assert good.psrf.max() < 1.01
    assert good.psrf_history[0][-1] == 4000
    assert good.psrf_history[1][-1] == good.psrf.max()
    assert (good.monte_carlo.shape, good.psrf.shape) == ((chains,), (30,))
    values[0, 2000 * (chains == 1) :] += 5
    bad = distance_tests(values, weights, references=30)
    assert bad.psrf.max() > 1.2
    assert bad.pairwise > 5 * good.pairwise
    assert bad.monte_carlo.argmax() == 0


def test_distance_tests_match_their_definitions(rng):
    # With individuals at -1 or 1 only, every reference sees the same distances up to a reflection.
    values = np.where(rng.random((3, 200)) < [[0.2], [0.5], [0.7]], 1.0, -1.0)
    weights = rng.exponential(size=values.shape)
    tests = distance_tests(values[..., None, None], weights, references=5)
    x = values / np.sqrt(np.cov(values.ravel(), aweights=weights.ravel(), ddof=0))
    areas = [
        stats.wasserstein_distance(x[a], x[b], weights[a], weights[b])
        for a, b in combinations(range(3), 2)
    ]
    assert tests.pairwise == pytest.approx(np.mean(areas))
    means = np.average(x, 1, weights)
    assert tests.monte_carlo == pytest.approx(np.abs(means - (means.sum() - means) / 2))
    within = np.average((x - means[:, None]) ** 2, 1, weights).mean() * 200 / 199
    assert tests.psrf == pytest.approx(np.sqrt(199 / 200 + means.var(ddof=1) / within))


def test_distance_tests_ignore_units_origins_and_pieces(rng, monkeypatch):
    values, weights = populations(rng, 3, 200)
    options = {"periods": {1: (0, 2 * np.pi)}, "references": 10}
    plain = distance_tests(values, weights, **options)
    values[..., 0] *= 1e-22
    values[..., 1] = (values[..., 1] + 1) % (2 * np.pi)
    values = np.concatenate([values, values[..., :1] * 0 + 0.1], axis=-1)
    monkeypatch.setattr(distances, "PIECE", 2000)
    moved = distance_tests(values, weights, **options)
    assert moved.pairwise == pytest.approx(plain.pairwise)
    assert moved.psrf == pytest.approx(plain.psrf)
    assert moved.psrf_history[1] == pytest.approx(plain.psrf_history[1])


def test_empty_populations():
    values, weights = np.full((2, 50, 3, 2), np.nan), np.ones((2, 50))
    for empty in (values, values[:, :, :0]):
        tests = distance_tests(empty, weights)
        assert tests.pairwise == 0
        assert not tests.monte_carlo.any()
        assert (tests.psrf == 1).all()
        assert (tests.psrf_history[1] == 1).all()
    values[0, :, 0] = 0.3
    tests = distance_tests(values, weights)
    assert tests.pairwise == pytest.approx(1)
    assert (tests.psrf == np.inf).all()


def test_weighted_quantile_is_that_of_repeated_draws(rng):
    values, weights = rng.normal(size=(40, 3, 2)), rng.integers(4, size=40)
    q = [0, 0.05, 0.5, 0.841, 1]
    expected = np.quantile(values.repeat(weights, axis=0), q, axis=0, method="inverted_cdf")
    assert np.array_equal(weighted_quantile(values, weights, q), expected)
    assert weighted_quantile([1, np.nan, 1e6], [1, 9, 1e-30], [0.99]) == 1
