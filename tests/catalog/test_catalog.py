"""The catalogue on synthetic draws whose true labels are known."""

import csv

import numpy as np
import pytest

from samsara_torch.catalog import relabel
from samsara_torch.catalog.sources import build_catalog, write_catalog_csv
from samsara_torch.errors import ConfigError, DataError

DRAWS = 1000
TURN = 2 * np.pi


@pytest.fixture(params=range(2))
def rng(request):
    return np.random.default_rng(request.param)


def source(rng, mean, width, probability=1.0, draws=DRAWS):
    values = np.add(mean, np.multiply(width, rng.standard_normal((draws, 1, len(mean)))))
    values[rng.random(draws) > probability] = np.nan
    return values


def scatter(rng, counts, ranges):
    values = rng.random((len(counts), counts.max(), len(ranges))) * ranges
    values[np.arange(counts.max()) >= counts[:, None]] = np.nan
    return values


def shuffled(rng, *parts):
    return np.stack([rng.permutation(draw) for draw in np.concatenate(parts, axis=1)])


def build(values, weights=None, **options):
    weights = np.ones(len(values)) if weights is None else weights
    return build_catalog(values, weights, "abcd"[: values.shape[2]], species="thing", **options)


def share(truth, weights=None):
    return np.average(np.isfinite(truth[:, 0, 0]), weights=weights)


def entry(catalog, truth):
    """The entry that holds most of a true source's individuals."""
    return max(catalog, key=lambda found: np.isin(found.draws[:, 0], truth[:, 0, 0]).sum())


def test_recovers_shuffled_sources_with_a_rare_one_and_a_phase_across_zero(rng):
    truths = [
        source(rng, [1, 0.02], [0.05, 0.2]),
        source(rng, [2, 3], [0.05, 0.2], 0.8),
        source(rng, [3, 5], [0.05, 0.2], 0.3),
    ]
    values = shuffled(rng, *truths)
    values[..., 1] %= TURN
    weights = rng.exponential(size=DRAWS)
    catalog = build(values, weights, periods={"b": (0, TURN)})

    assert [s.probability for s in catalog] == pytest.approx([share(t, weights) for t in truths])
    assert catalog.unassigned == 0
    for found, truth in zip(catalog, truths, strict=True):
        np.testing.assert_array_equal(found.draws[:, 0], truth[found.draw_index, 0, 0])
        assert found.weights.sum() == pytest.approx(1)
    phase, (low, high) = catalog[0].median["b"], catalog[0].interval()["b"]
    assert 0 <= phase < TURN and min(phase, TURN - phase) < 0.07
    assert low < phase < high and high - low == pytest.approx(2 * 1.645 * 0.2, rel=0.15)


def test_weights_set_probability_and_median_and_zero_weights_count_for_nothing(rng):
    steady, rare = source(rng, [0], [1]), source(rng, [50], [1], 0.5)
    ghost = source(rng, [100], [1], 0.2)
    # Tilting a unit Gaussian by exp(x / 2) moves it by a half.
    weights = np.exp(steady[:, 0, 0] / 2) * np.where(np.isnan(rare[:, 0, 0]), 4, 1) * 1e-200
    weights[np.isfinite(ghost[:, 0, 0])] = 0
    catalog = build(shuffled(rng, steady, rare, ghost), weights)
    assert [s.probability for s in catalog] == pytest.approx([1, share(rare, weights)])
    assert catalog[0].median["a"] == pytest.approx(0.5, abs=0.25)

    chain = catalog.to_petra()
    assert chain.shape == (DRAWS, 2, 1)
    assert np.isfinite(chain[:, 1]).mean() == pytest.approx(catalog[1].probability, abs=0.04)
    repeats = (chain[:, 0] == steady[:, 0, 0]).sum(axis=0)
    assert np.abs(repeats - DRAWS * weights / weights.sum()).max() < 1


def test_equal_weights_export_the_draws_as_they_are(rng):
    truths = [source(rng, [0, 0], 0.1), source(rng, [5, 5], 0.1, 0.5)]
    np.testing.assert_array_equal(build(shuffled(rng, *truths)).to_petra(), np.hstack(truths))


def test_slot_order_changes_nothing(rng):
    parts = source(rng, [0.5, 0.5], 0.01, 0.6), scatter(rng, rng.poisson(4, DRAWS), [1, 1])
    first, second = (build(shuffled(rng, *parts)).to_petra() for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_extreme_scales_correlation_constants_and_a_source_as_wide_as_the_prior(rng):
    narrow = source(rng, [0.3, 0.3, 0.3, 7], [1e-7, 1e-7, 1e-7, 0])
    tilted = source(rng, [0.6, 0.6, 0.6, 7], [1e-3, 1e-7, 1e-3, 0], 0.4)
    tilted[..., 1] += tilted[..., 0] - 0.6
    wide = rng.random((DRAWS, 1, 4)) * [1, 1, 1, 0] + [0, 0, 0, 7]
    truths = [truth * [1e-22, 1, 1e6, 1] for truth in (narrow, tilted, wide)]
    catalog = build(shuffled(rng, *truths))
    assert len(catalog) == 3
    for truth in truths:
        found = entry(catalog, truth)
        np.testing.assert_array_equal(found.draws, truth[np.isfinite(truth[:, 0, 0]), 0])
        assert found.median["d"] == 7 and found.interval()["d"] == (7, 7)


def test_identical_individuals_are_counted():
    values = np.ones((4, 2, 1))
    values[0, 0] = np.nan
    assert [s.probability for s in build(values)] == [1, 0.75]


def test_clutter_neither_joins_sources_nor_becomes_one(rng):
    frequencies = rng.permutation(np.linspace(0.05, 0.95, 18))
    loud = [
        source(rng, [f, np.log(snr), rng.random() * TURN, 0.5], np.divide([1e-3, 1, 2, 1], snr))
        for f, snr in zip(frequencies[:15], np.geomspace(8, 3000, 15), strict=True)
    ]
    peaks = [
        source(rng, [f, 0.7, 1, 0.5], [1e-4, 0.3, 0.6, 0.15], p)
        for f, p in zip(frequencies[15:], (0.08, 0.3, 0.6), strict=True)
    ]
    counts = rng.integers(5, 31, DRAWS)
    clutter = scatter(rng, counts, [1, 1, TURN, 1])
    clutter[..., 1] = 1.2 + np.log(clutter[..., 1])
    values = shuffled(rng, *loud, *peaks, clutter)
    values[..., 1] = 1e-22 * np.exp(values[..., 1])
    values[..., 2] %= TURN
    catalog = build(values, periods={"c": (0, TURN)}, log_scale=["b"])

    assert sum(s.probability > 0.9 for s in catalog) == 15
    assert sum(s.probability > 0.04 for s in catalog) == 18
    assert catalog.unassigned == pytest.approx(counts.mean(), abs=0.15)
    for truth in loud + peaks:
        found = entry(catalog, truth)
        assert found.probability == pytest.approx(share(truth), abs=0.03)
        width = np.ptp(np.nanquantile(truth[:, 0, 0], [0.16, 0.84]))
        assert np.ptp(found.interval(0.68)["a"]) == pytest.approx(width, rel=0.3)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_clutter_alone_gives_no_entry(rng, dim):
    assert len(build(scatter(rng, rng.integers(5, 31, DRAWS), [1] * dim))) == 0


@pytest.mark.parametrize("lifetime", [10, 25])
def test_transients_that_outlive_a_draw_are_not_sources(rng, lifetime):
    clutter = scatter(rng, rng.integers(5, 31, DRAWS // lifetime), [1] * 4).repeat(lifetime, axis=0)
    catalog = build(shuffled(rng, source(rng, [0.5] * 4, 1e-3), clutter))
    assert catalog[0].probability == 1 and all(s.probability < 0.5 for s in catalog[1:])
    assert len(catalog) < 5


def test_an_exchangeable_population_gives_no_detection(rng):
    values = 0 * scatter(rng, rng.poisson(5, DRAWS), [1, 1])
    centres = np.array([[-3, 0], [0, 3], [4, -1]])
    values += centres[rng.choice(3, values.shape[:2], p=[0.6, 0.3, 0.1])]
    catalog = build(values + rng.normal(0, 0.4, values.shape))
    assert all(s.probability < 0.8 for s in catalog)
    total = catalog.unassigned + sum(s.probability for s in catalog)
    assert total == pytest.approx(np.isfinite(values[..., 0]).sum() / DRAWS)


def test_mixture_components_beside_transients_that_are_never_all_absent(rng):
    means = [0.5, 3, 1], [0.3, 5, 0.5], [0.2, 8, 0.8]
    truths = [source(rng, mean, [0.03, 0.1, 0.1]) for mean in means]
    catalog = build(shuffled(rng, *truths, scatter(rng, rng.integers(1, 4, DRAWS), [0.1, 10, 3])))
    detected = sorted(s.median["b"] for s in catalog if s.probability > 0.9)
    assert detected == pytest.approx([3, 5, 8], abs=0.02)


@pytest.mark.parametrize(("gap", "probability"), [(2, 1), (4, 1), (8, 0.4)])
def test_overlapping_sources_stay_two(rng, gap, probability):
    truths = [source(rng, [0.5 + k * 1e-6, 1], [1e-6, 0.01], probability) for k in (0, gap)]
    catalog = build(shuffled(rng, *truths, scatter(rng, rng.poisson(3, DRAWS), [1, 2])))
    assert len(catalog) == 2
    for truth in truths:
        found = entry(catalog, truth)
        assert found.probability == pytest.approx(share(truth), abs=0.01)
        assert found.median["a"] == pytest.approx(np.nanmedian(truth[..., 0]), abs=3e-7)


def test_a_source_with_two_modes_stays_one(rng):
    truth = source(rng, [0.5, 0.5], 1e-5)
    truth[rng.random(DRAWS) < 0.12, 0, 0] += 1.4e-4
    catalog = build(shuffled(rng, truth, scatter(rng, rng.poisson(3, DRAWS), [1, 1])))
    assert [s.probability for s in catalog] == pytest.approx([1], abs=0.01)


def test_a_phase_known_only_to_half_a_turn_is_one_source(rng):
    truth = source(rng, [0.5, 1], [1e-5, 0.05])
    truth[rng.random(DRAWS) < 0.5, 0, 1] += np.pi
    values = shuffled(rng, truth, scatter(rng, rng.poisson(3, DRAWS), [1, TURN]))
    assert [s.probability for s in build(values, periods={"b": (0, TURN)})] == [1]


def test_more_sources_than_slots(rng):
    values = source(rng, [0, 0], 1e-3) + rng.integers(0, 4, (DRAWS, 1, 1))
    other = source(rng, [0, 2], 1e-3) + rng.integers(0, 2, (DRAWS, 1, 1))
    catalog = build(shuffled(rng, values, other))
    assert [s.probability for s in catalog] == pytest.approx([0.5] * 2 + [0.25] * 4, abs=0.06)


def test_hundreds_of_sources(rng):
    truths = [source(rng, rng.random(3), [1e-6, 0.05, 0.05], draws=100) for _ in range(300)]
    catalog = build(shuffled(rng, *truths))
    assert len(catalog) == 300 and catalog[-1].probability > 0.97


def test_a_crowd_has_the_same_catalogue_without_the_shortcut_for_lone_sources(rng, monkeypatch):
    def at(place, probability=1.0, second=0.5):
        return source(rng, [place, second], [1e-4, 0.02], probability, draws=100)

    others = [at(0.3013, 0.6), at(0.6013, second=0.3), at(0.6014, second=0.7)]
    values = shuffled(rng, *(at(i / 120) for i in range(120)), *others)
    found, lone = [], relabel.lone_sources
    monkeypatch.setattr(
        relabel, "lone_sources", lambda *a: found.append(lone(*a)) or found[-1].copy()
    )
    quick = build(values)
    assert 110 <= found[0].max() + 1 <= 120
    monkeypatch.setattr(relabel, "lone_sources", lambda points, *_: np.full(len(points), -1))
    rows = [
        sorted((s.median["a"], s.median["b"], s.probability) for s in catalog)
        for catalog in (quick, build(values))
    ]
    assert len(quick) == 123
    np.testing.assert_allclose(*rows, atol=0.011)


@pytest.mark.parametrize("draws", [1, 2, 5, 20])
def test_very_short_runs(rng, draws):
    truths = [source(rng, [k, k * k], 1e-3, draws=draws) for k in range(3)]
    assert [s.probability for s in build(shuffled(rng, *truths))] == [1, 1, 1]


def test_one_draw_with_nearly_all_the_weight(rng):
    weights = np.ones(DRAWS)
    weights[0] = 1e12
    catalog = build(shuffled(rng, source(rng, [0, 0], 0.01), source(rng, [1, 1], 0.01)), weights)
    assert [s.probability for s in catalog] == [1, 1]


@pytest.mark.parametrize("shape", [(5, 0, 2), (5, 3, 2), (0, 3, 2)])
def test_empty_input(shape, tmp_path):
    catalog = build(np.full(shape, np.nan), log_scale=["a"])
    assert list(catalog) == [] and catalog.to_petra().shape == (shape[0], 0, 2)
    assert table([catalog], tmp_path) == [
        ["species", "probability", "a", "b", "a_low", "a_high", "b_low", "b_high"]
    ]


@pytest.mark.parametrize(
    ("values", "weights", "options", "error", "message"),
    [
        ([[[1, 2]]], [1, 1], {}, DataError, "needs values"),
        ([[[1, 2]]], [-1], {}, DataError, "non-negative"),
        ([[[1, 2]]], [0], {}, DataError, "all 0"),
        ([[[1, np.nan]]], [1], {}, DataError, "missing parameter"),
        ([[[-1, 2]]], [1], {"log_scale": ["a"]}, DataError, "negative values"),
        ([[[1, 2]]], [1], {"log_scale": ["z"]}, ConfigError, "no parameter 'z'"),
        ([[[1, 2]]], [1], {"periods": {"a": (1, 0)}}, ConfigError, "low < high"),
    ],
)
def test_bad_input_is_named(values, weights, options, error, message):
    with pytest.raises(error, match=message):
        build(np.array(values), weights, **options)


def table(catalogs, folder):
    write_catalog_csv(catalogs, folder / "catalog.csv")
    with (folder / "catalog.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def one_source(species, names):
    """A catalogue of one source whose parameters equal 1, 2, ..."""
    values = np.tile(np.arange(1.0, len(names) + 1), (3, 1, 1))
    return build_catalog(values, np.ones(3), names, species=species)


def test_csv_holds_all_species(rng, tmp_path):
    first = build(source(rng, [1e-22], [1e-24]))
    header, *rows = table([first, one_source("other", ["z", "a"])], tmp_path)
    assert header == ["species", "probability", "a", "z", "a_low", "a_high", "z_low", "z_high"]
    low, high = first[0].interval(0.9)["a"]
    assert rows == [
        ["thing", "1.0", repr(first[0].median["a"]), "", repr(low), repr(high), "", ""],
        ["other", "1.0", "2.0", "1.0", "2.0", "2.0", "1.0", "1.0"],
    ]


def test_csv_names_stay_text(tmp_path):
    plain, risky = ['a,"b"', "x/y", "$\\phi$", "φ\n2"], ["=1+1", "+a", "-a", "@a", " =a"]
    header, row = table([one_source("=SUM(A1)", plain + risky)], tmp_path)
    assert header[2:11] == plain + [f"'{name}" for name in risky]
    assert row[0] == "'=SUM(A1)"


def test_csv_keeps_columns_whose_names_collide(tmp_path):
    names = ["species", "probability", "a", "a_low", "species_"]
    header, row = table([one_source("s", names)], tmp_path)
    cells = dict(zip(header, row, strict=True))
    assert len(cells) == 2 + 3 * len(names)
    expected = {"species": "s", "probability": "1.0", "species__": "1.0", "probability_": "2.0"}
    expected |= {"a_low": "4.0", "a_low_": "3.0", "species_": "5.0"}
    assert expected.items() <= cells.items()
