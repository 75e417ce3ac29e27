"""The experiments for a user's file: reading it, the priors, the overrides, and the answers."""

import csv

import numpy as np
import pytest
import torch
from harness import QUICK
from scipy import integrate, optimize, special

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.models import choices, measurements, noises, periods, planets, spectrum

EXPERIMENTS = {"spectrum": "peak", "periods": "tone", "planets": "planet", "changes": "change"}
RANDOM = np.random.default_rng(0)
X, Y, ERRORS = np.sort(RANDOM.uniform(0, 50, 40)), RANDOM.normal(size=40), RANDOM.uniform(1, 2, 40)


def written(path, header, *columns):
    rows = [
        ",".join(map(str, row))
        for row in zip(*(np.asarray(c).tolist() for c in columns), strict=True)
    ]
    path.write_text("\n".join([header] * bool(header) + rows))
    return f"data.path={path}"


def model_of(*words):
    return prepare(words[0], words[1:], {}).model


@pytest.mark.parametrize(
    "header, columns, options, errors",
    [
        ("", (X, Y), {}, False),
        ("", (X, Y, ERRORS), {}, True),
        ("wavelength,flux", (X, Y), {}, False),
        ("y,x", (Y, X), {}, False),
        ("wavelength,flux_err,flux", (X, ERRORS, Y), {}, True),
        ("BJD (d),airmass,value,sigma", (X, ERRORS + 1, Y, ERRORS), {}, True),
        ("a,b,c,d", (Y, ERRORS, Y + 1, X), {"columns": ["d", "a", "b"]}, True),
    ],
)
def test_columns_go_by_name_or_by_order(tmp_path, header, columns, options, errors):
    written(tmp_path / "f.csv", header, *columns)
    found = measurements.read(st.read_table(tmp_path / "f.csv", **options))
    assert (found.x.tolist(), found.y.tolist()) == (X.tolist(), Y.tolist())
    assert found.errors.tolist() == ERRORS.tolist() if errors else found.errors is None


@pytest.mark.parametrize(
    "header, labels, words",
    [
        ("", ["HARPS-N", "j"], []),
        ("", [1, 2], []),
        ("time,rv,err,facility", ["a", "b"], []),
        ("t0,v,e,who", ["a", "b"], ["data.columns=[t0,v,e,who]"]),
    ],
)
def test_instruments_get_an_offset_and_a_jitter_each(tmp_path, header, labels, words):
    path = written(tmp_path / "rv.csv", header, X, Y + [0, 3e4] * 20, ERRORS, labels * 20)
    model = model_of("planets", path, *words)
    assert {f"jitter_{label}" for label in labels} < set(model.species["globals"].names)
    assert set(model.likelihood.linear.given) == {*(f"offset_{x}" for x in labels), "background_1"}
    assert model.species["planet"].limits[1, 1] < 10  # the zero points are no amplitude


@pytest.mark.parametrize("header, labels", [("filter", ["r", "g"]), ("band", [1, 2])])
def test_filters_get_an_offset_each(tmp_path, header, labels):
    columns = X, Y + [0, 50] * 20, ERRORS, labels * 20
    model = model_of("periods", written(tmp_path / "f.csv", f"mjd,mag,magerr,{header}", *columns))
    assert {f"offset_{label}" for label in labels} < set(model.likelihood.linear.given)
    assert model.species["tone"].limits[1, 1] < 10


def test_indicators_of_activity_cost_no_row_and_take_up_what_follows_them(tmp_path):
    width = RANDOM.normal(size=40)
    gapped, found = np.where(np.arange(40) == 3, np.nan, width), []
    width[3] = np.nanmedian(gapped)
    for factor in 0, 0.01:
        columns = X[::-1], (Y + factor * width)[::-1], ERRORS[::-1], gapped[::-1]
        model = model_of("planets", written(tmp_path / "f.csv", "time,rv,err,FWHM", *columns))
        shared = dict.fromkeys(model.species["globals"].names, 1.0)
        found.append(float(model.likelihood(model.society({"globals": shared}))))
    assert "factor_FWHM" in model.likelihood.linear.given and len(model.likelihood.x) == 40
    assert found[0] == pytest.approx(found[1], abs=1e-8)


def test_values_that_pile_up_at_an_end_are_clipped_and_others_are_not():
    counts = np.random.default_rng(0).poisson(0.5, 400)
    limit = np.sort(Y)[-5]
    assert noises.clipping(Y.clip(max=limit)) == (-np.inf, limit)
    assert np.isinf([noises.clipping(y) for y in (Y, (3 * Y).round(), counts)]).all()


def test_both_widths_of_a_voigt_line_are_reported():
    x = np.linspace(-60, 60, 2001)
    y = special.voigt_profile(x, 6 / 2.3548, 4 / 2)
    function = st.parts.pseudo_voigt().function
    fitted = optimize.curve_fit(
        lambda x, h, w, f: function(torch.from_numpy(x), h, 0, w, f).numpy(), x, y, [0.1, 8, 0.5]
    )[0]
    columns = spectrum.SHAPES["pseudo_voigt"][1]
    widths = [columns[f"{kind}_width"](*fitted[1:]) for kind in ("gaussian", "lorentzian")]
    assert widths == pytest.approx([6, 4], rel=0.05)


def test_text_is_chosen_only_where_an_experiment_takes_it(tmp_path):
    path = written(tmp_path / "f.csv", "a,b", X, ["u", "v"] * 20)
    with pytest.raises(DataError):
        model_of("gmm", path, "data.columns=[a,b]")


def test_one_column_is_counted_and_a_range_may_be_in_dates(tmp_path):
    model = model_of("changes", written(tmp_path / "one.csv", "flow", Y))
    assert model.species["change"].prior.bounds[0] == (0, 39)
    days = (np.datetime64("2024-01-01") + np.arange(40)).astype(str)
    path = written(tmp_path / "days.csv", "when,sales", days, Y)
    model = model_of("changes", path, "model.range=[2024-01-11,null]", "data.time_origin=first")
    assert model.species["change"].prior.bounds[0] == (10, 39)
    assert model.about["dates"] == [np.datetime64("2024-01-01", "s").astype(float), 86400]


@pytest.mark.parametrize("count", ["1", "[0,0]", "[2,2]"])
def test_replicates_are_not_taken_for_correlated_noise(tmp_path, count):
    x, y = np.arange(20).repeat(15), np.random.default_rng(0).normal(size=300)
    words = written(tmp_path / "f.csv", "", x, y), f"model.count={count}"
    result = st.sample("changes", *words, generations=10, warmup={"max_generations": 100}, **QUICK)
    assert result.fits


def test_dates_go_in_and_come_out_as_dates(tmp_path):
    days = np.datetime64("2024-01-01") + np.arange(40)
    path = written(tmp_path / "days.csv", "when,sales", days.astype(str), Y + 30 * (X[19] < X))
    words = "data.time_origin=first", "model.position=[2024-01-06,null]", "model.count=[1,1]"
    settings = {**QUICK, "report": True, "generations": 50, "output": tmp_path / "run"}
    result = st.sample("changes", path, *words, **settings)
    assert result.predict(days[[15, 25]])["median"] == pytest.approx([0, 30], abs=1)
    (row,) = csv.DictReader((tmp_path / "run/catalog.csv").read_text().splitlines())
    assert 19 < float(row["position"]) < 20
    assert {row[f"position{end}_date"][:10] for end in ("", "_low", "_high")} == {"2024-01-20"}
    axis = st.plots.reconstruction(result, "boundaries").axes[0].get_xlim()
    assert axis == pytest.approx(days[[5, -1]].astype(float), abs=1)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
@pytest.mark.parametrize("errors", [False, True], ids=["bare", "errors"])
def test_the_posterior_owes_nothing_to_units_origins_or_the_order_of_rows(
    tmp_path, experiment, errors
):
    """Both priors then give the same societies, whose densities differ by constants."""
    order, y = np.random.default_rng(1).permutation(40), Y + 3 * np.cos(X)
    moved = 2.4e6 + 24 * X[order], 1e-6 * (y[order] + 70), 1e-6 * ERRORS[order]
    found = []
    for columns in ((X, y, ERRORS), moved):
        path = written(tmp_path / "f.csv", "", *columns[: 2 + errors])
        model = model_of(experiment, path, *["model.velocity_unit=m/s"] * (experiment == "planets"))
        society = model.draw(20, {EXPERIMENTS[experiment]: 2, "outlier": 1}, seed=0)
        logs = torch.stack([model.likelihood(society), model.log_prior(society)])
        found.append(logs - logs[:, :1])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_what_is_printed_is_an_override_that_gives_the_same_priors(experiment):
    model = model_of(experiment)
    words = [note.split()[0] for note in model.about["notes"] if note.startswith("  model.")]
    again = model_of(experiment, *words)
    assert len(words) >= 6
    for name, species in model.species.items():
        torch.testing.assert_close(again.species[name].spread, species.spread, rtol=1e-3, atol=0)


def test_overrides_take_effect():
    model = model_of(
        "spectrum", "model.width=[3,null]", "model.count=[2,2]", "model.range=[450,600]"
    )
    laws = model.species["peak"].prior.factor_laws()
    assert laws["width"][1] == 3 and 450 <= laws["center"][1] < laws["center"][2] <= 600
    assert model.species["peak"].count.fixed
    laws = model_of("periods", "model.period=[4,50]").species["tone"].prior.factor_laws()
    assert laws["frequency"] == ["log-uniform", 0.02, 0.25]
    assert model_of("changes", "model.shape=slopes").species["change"].linear


@pytest.mark.parametrize("dips", [False, True])
@pytest.mark.parametrize("shape", spectrum.SHAPES)
def test_each_line_has_its_area(shape, dips):
    model = spectrum.build(shape=shape, dips=dips)
    line = {"center": 500, "height": 2, "width": 9, "fraction": 0.4, "asymmetry": 0.5}
    line |= {"left_fraction": 0.1, "right_fraction": 0.8}
    line = {
        name: torch.tensor(line[name], dtype=torch.float64) for name in model.species["peak"].names
    }
    function = model.likelihood.terms_of("peak")[0].template.function
    angles = np.linspace(-np.pi / 2, np.pi / 2, 4001)[1:-1]
    heights = function(torch.from_numpy(500 + 9 * np.tan(angles)), **line).numpy()
    area = integrate.trapezoid(heights * 9 / np.cos(angles) ** 2, angles)
    del line["center"]
    expected = model.derived["peak"]["area"](**{name: x.numpy() for name, x in line.items()})
    assert area == pytest.approx(-expected if dips else expected, rel=1e-3)


def test_jupiter_has_its_mass_and_distance():
    columns, orbit = planets.physical(1), {"period": 4332.6}
    assert columns["semi_major_axis"](**orbit) == pytest.approx(5.203, rel=1e-3)
    mass = columns["minimum_mass"](**orbit, amplitude=12.47, eccentricity=0.0489)
    assert mass == pytest.approx(317.8, rel=3e-3)


def test_counts_are_recognised_in_any_unit_and_nothing_else_is():
    x = np.arange(400.0)
    rate = 6 + 300 * np.exp(-((x - 90) ** 2) / 20)
    counts = np.random.default_rng(0).poisson(rate).astype(float)
    rounded = (rate + 500 + np.random.default_rng(0).normal(0, 3, 400)).round()
    for y, expected in ((counts, True), (counts / 3600, True), (rounded, False), (rate, False)):
        assert choices.looks_counted(measurements.Measurements(x, y)) == expected


def test_the_shortest_period_and_the_noise_follow_the_data():
    months = np.arange("2000-01", "2010-01", dtype="M8[M]").astype("M8[D]").astype(float)
    for x, expected in ((np.delete(np.arange(100.0), [7, 8, 40]), 2), (months, 62)):
        assert measurements.Measurements(x, x).shortest_period(0.1, 5000) == expected
    assert measurements.Measurements(X, X).shortest_period(0.1, 5000) < 0.1
    t = np.sort(np.random.default_rng(0).uniform(0, 100, 100))
    y = 50 * np.cos(7 * t) + 4 * np.cos(2 * t) + np.random.default_rng(1).normal(0, 0.1, 100)
    assert 0.07 < periods.scatter_without_tones(t, y, 0.2) < 0.5


@pytest.mark.parametrize(
    "words, error, message",
    [
        (["spectrum", "model.shape=gauss"], ConfigError, "Use skewed, gaussian, lorentzian"),
        (["spectrum", "model.width=[0,3]"], ConfigError, "0 < low < high"),
        (["spectrum", "model.width=3"], ConfigError, r"Give \[low,high\]"),
        (["spectrum", "model.range=[0,1]"], DataError, "run from 400 to 700"),
        (["spectrum", "model.range=7"], ConfigError, "model.range=7"),
        (["spectrum", "model.noise=known"], ConfigError, "needs a column of errors"),
        (["spectrum", "model.noise=poisson"], DataError, "needs counts"),
        (["periods", "model.count=many"], ConfigError, "mean of a Poisson"),
        (["planets", "model.eccentricity=[0,1]"], ConfigError, "below 1"),
        (["planets", "model.star_mass=-1"], ConfigError, "solar masses"),
        (["changes", "model.noise=student"], ConfigError, "Use auto, level, known, jitter"),
        (["changes", "model.shape=steps", "model.noise=auto"], ConfigError, "goes with"),
    ],
)
def test_bad_overrides(words, error, message):
    with pytest.raises(error, match=message):
        model_of(*words)


@pytest.mark.parametrize(
    "header, columns, message",
    [
        ("wavelength,a,weight", (X, Y, ERRORS), "Set data.columns"),
        ("", (X, Y, ERRORS, ERRORS), "Set data.columns"),
        ("", (X, Y, Y), "errors must be positive"),
        ("", (X, 0 * Y + 1), "is constant"),
    ],
)
def test_bad_files(tmp_path, header, columns, message):
    with pytest.raises(DataError, match=message):
        model_of("spectrum", written(tmp_path / "f.csv", header, *columns))


@pytest.mark.long
def test_short_excursions_among_many_changes_converge(tmp_path):
    random, x = np.random.default_rng(7), np.arange(800.0)
    y = 3.0 * (x // 100 % 2) + 3 * ((x >= 250) & (x < 253)) + random.normal(size=x.size)
    path = written(tmp_path / "f.csv", "", x, y)
    result = st.sample("changes", path, generations=1500, **QUICK)
    sure = [s.median["position"] for s in result.catalog("change") if s.probability > 0.9]
    assert result.converged
    assert all(np.abs(np.array(sure) - at).min() < 3 for at in range(100, 800, 100))


@pytest.mark.long
def test_a_counted_background_gives_way_to_broad_peaks(tmp_path):
    x = np.arange(110.0)
    counts = np.random.default_rng(0).poisson(140 + 25 * np.exp(-(((x - 70) / 14) ** 2)))
    result = st.sample("spectrum", written(tmp_path / "f.csv", "", x, counts), **QUICK)
    assert result.converged and "BlockJump of peak" in str(result)


@pytest.mark.long
@pytest.mark.parametrize(
    "experiment, column, truth, tolerance",
    [
        ("spectrum", "center", [470, 580, 606], 2),
        ("periods", "period", [5.2, 17.3], 0.15),
        ("planets", "period", [11.4, 87], 1),
        ("changes", "position", [39.5, 94.5], 2),
    ],
)
def test_each_example_converges_to_its_truth(experiment, column, truth, tolerance):
    result = st.sample(experiment, **QUICK)
    sure = [
        s.median[column] for s in result.catalog(EXPERIMENTS[experiment]) if s.probability > 0.9
    ]
    assert result.converged and not result.warnings
    np.testing.assert_allclose(sorted(sure), truth, atol=tolerance)
