import csv
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.text import Text

from samsara_torch import (
    Curve,
    FlatCount,
    Model,
    PoissonCount,
    SamsaraError,
    Species,
    load,
    plots,
    sample,
)
from samsara_torch.report import files
from samsara_torch.report.corner import corner_figure
from samsara_torch.report.figures import as_png, legible, reconstruction_figure
from samsara_torch.results.derived import BANDS
from samsara_torch.storage.ownership import as_stem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

QUICK = {"warmup": {"max_generations": 100}, "progress": False, "tensorboard": False}
ODD = "../a/$\\frac{x$.源" + "y" * 300


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    # Under these rates the weights matter: unweighted counts are too high.
    output = tmp_path_factory.mktemp("run")
    return sample(
        "analytic", "rates=fixed_birth", chains=8, generations=300, thin=5, output=output, **QUICK
    )


def awkward_model():
    species = [
        Species(ODD, {"$_{": (0, 1e-22)}, FlatCount(1, 1)),
        Species("none", {"x": (0, 1)}, PoissonCount(1e-12)),
    ]
    x = torch.linspace(0, 1, 20, dtype=torch.float64)
    curve = Curve(x, lambda society: society.globals["_a/$^$"][:, None] * x, label="$\\bad{$")
    return Model(species, globals={"_a/$^$": (0, 1)}, curves={ODD: curve})


def texts(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def test_the_report_saves_every_plot_and_the_catalogue(result):
    sources = [f"source_{i}_point" for i in range(min(3, len(result.catalog("point"))))]
    expected = ["autocorrelation", "corner_point", "count_point", "psrf_point", *sources]
    files = sorted((result.folder / "plots").iterdir())
    assert [file.stem for file in files] == expected
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in files)
    with (result.folder / "catalog.csv").open() as file:
        probabilities = [float(row["probability"]) for row in csv.DictReader(file)]
    assert probabilities == [source.probability for source in result.catalog("point")]


def test_count_shows_the_traces_and_the_weighted_posterior(result):
    trace, posterior = plots.count(result).axes
    counts, weights = result.counts("point"), result.weights
    np.testing.assert_array_equal(trace.lines[1].get_xydata().T, [result.generations, counts[1]])
    np.testing.assert_allclose(trace.lines[-1].get_ydata(), np.average(counts, 0, weights))
    mass = np.bincount(counts.ravel(), weights.ravel()) / weights.sum()
    np.testing.assert_allclose([bar.get_height() for bar in posterior.patches], mass[mass > 0])
    errors = [np.ptp(bar[:, 1]) / 2 for bar in posterior.collections[0].get_segments()]
    np.testing.assert_allclose(errors, list(result.count_errors("point").values()))
    generations, thinned, _ = result.count_trace("point", 9)
    np.testing.assert_array_equal(generations, result.generations[::7])
    np.testing.assert_array_equal(thinned, counts[:, ::7])


def test_corners_show_weighted_marginals(result):
    values, weights = result.individuals("point")
    mass, edges, _ = plots.corner(result, parameters=["theta_2"]).axes[0].patches[0].get_data()
    expected = np.histogram(values[:, 1], edges, weights=weights)[0] / weights.sum()
    np.testing.assert_allclose(mass, expected, atol=1e-12)
    # The points of that run are a cloud, in which a catalogue need not find any source.
    one = Species("point", {"theta_1": (0, 1), "theta_2": (0, 1)}, FlatCount(1, 1))
    result = sample(Model(one), chains=8, generations=300, **QUICK)
    source = result.catalog("point")[0]
    low, high = source.interval(0.9)["theta_1"]
    marks = [line.get_xdata()[0] for line in plots.source(result).axes[0].lines]
    assert marks == pytest.approx([low, source.median["theta_1"], high])


def test_diagnostic_plots_are_in_generations(result):
    lags, acf = plots.autocorrelation(result, "point").axes[0].lines[-1].get_xydata().T
    np.testing.assert_array_equal(lags, 5 * np.arange(len(lags)))
    np.testing.assert_allclose(acf, result.autocorrelation("point")[: len(lags)])
    end = plots.psrf(result).axes[0].lines[-1].get_xydata()[-1]
    assert end == pytest.approx([295, result.distance_tests("point").psrf.max()])


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plots.count, ["star"], "no species 'star'"),
        (plots.corner, ["point", ["mass"]], "no parameter 'mass'"),
        (plots.source, ["point", 99], "no source 99"),
        (plots.reconstruction, [], "no reconstruction"),
        (plots.global_parameters, [], "no global parameters"),
    ],
)
def test_asking_for_what_is_not_there(result, plot, arguments, message):
    with pytest.raises(SamsaraError, match=message):
        plot(result, *arguments)


@pytest.mark.parametrize("generations", [1, 60])
def test_one_chain_of_an_awkward_model(tmp_path, caplog, generations):
    settings = matplotlib.rcParams.copy()
    run = {"chains": 1, "generations": generations, "output": tmp_path / "run"}
    sample(awkward_model(), "birth=prior", **run, **QUICK)
    assert "Could not draw" not in caplog.text
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    names = [path.name for path in (tmp_path / "run" / "plots").iterdir()]
    assert len(names) == 10 and all(len(name) < 80 and name.count(".") == 1 for name in names)
    stored = load(tmp_path / "run")
    assert "No draw holds an individual" in texts(plots.corner(stored, "none"))
    assert "_a/$^$" in texts(plots.global_parameters(stored))
    assert dict.items(matplotlib.rcParams) == dict.items(settings)
    with pytest.raises(SamsaraError, match="Say which species"):
        plots.count(stored)


def test_names_give_distinct_files_and_legible_text():
    names = ["a", "A", "a/b", "a_b", "a.b", "源", "星", "x" * 50, "x" * 51, ".", ".."]
    assert len({as_stem(name).lower() for name in names}) == len(names)
    assert legible("θ\n源") == "θ\\n\\u6e90"


def test_a_failing_plot_costs_only_itself(result, monkeypatch, caplog, tmp_path):
    def figures(result):
        yield "bad", lambda: 1 / 0
        yield "count_point", lambda: plots.count(result)

    monkeypatch.setattr(files, "_figures", figures)
    (result.folder / "plots" / "count_point.png").unlink()
    files.write_report(result)
    assert "Could not draw plots/bad.png" in caplog.text
    assert (result.folder / "plots" / "count_point.png").exists()


def hard_columns(size=3000):
    random = np.random.default_rng(0)
    return {
        "phase": random.normal(0.05, 0.1, size) % (2 * np.pi),
        "amplitude": random.normal(3e-22, 2e-23, size),
        "frequency": random.normal(3.1234e-3, 1e-9, size),
        "variance": 1 / random.gamma(0.5, size=size),
        "tail": random.standard_cauchy(size),
        "fixed": np.full(size, 2.5),
        **{f"p{i}": random.normal(size=size) for i in range(6)},
    }


def test_a_corner_of_hard_parameters():
    periods = {"phase": (0, 2 * np.pi)}
    figure = corner_figure(hard_columns(), np.ones(3000), "", periods, ["variance"], single=True)
    assert len(figure.axes) == 11 * 12 // 2
    phase, amplitude, frequency, variance, tail = figure.axes[-11:-6]
    assert phase.get_xlim() == pytest.approx((-0.27, 0.37), abs=0.07)
    assert amplitude.get_xlabel() == "amplitude / 1e-22"
    assert amplitude.get_xlim() == pytest.approx((2.35, 3.65), abs=0.15)
    assert frequency.get_xlabel() == "(frequency\n− 0.0031234) / 1e-9"
    assert variance.get_xlabel() == "log₁₀ variance"
    assert max(np.abs(tail.get_xlim())) < 60
    assert "fixed = 2.5 throughout" in texts(figure)
    assert as_png(figure, 30)


def spiky_curve(size):
    x, signal = np.linspace(1e-3, 2e-3, size), np.zeros(size)
    signal[size // 7 :: size // 5] = 3e-20
    noise = np.random.default_rng(0).normal(0, 1e-22, size)
    bands = {key: signal + (level - 0.5) * 1e-22 for key, level in BANDS.items()}
    return {"x": x, **bands, "data": signal + noise, "histogram": False, "scale": 1, "label": "f"}


@pytest.mark.parametrize("size", [6312, 200_000])
def test_a_series_shows_both_its_spikes_and_its_noise(size):
    figure = reconstruction_figure("strain", spiky_curve(size))
    top, bottom = figure.axes
    assert top.get_ylabel() == "strain / 1e-20" and bottom.get_ylabel().endswith("/ 1e-22")
    assert top.lines[-1].get_ydata().max() == pytest.approx(3)
    assert 3 < bottom.get_ylim()[1] < 6
    assert bottom.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.45)
    assert len(top.lines[-1].get_xdata()) <= 10_000 and as_png(figure, 30)


def test_a_histogram_of_rounded_data_is_scaled_and_has_no_comb():
    data = np.repeat(np.arange(100.0), 3)
    curve = {**spiky_curve(50), "x": np.linspace(-5, 105, 50), "data": data}
    curve |= {"histogram": True, "scale": 300, **dict.fromkeys(BANDS, np.ones(50))}
    density, _, _ = reconstruction_figure("rate", curve).axes[0].patches[0].get_data()
    np.testing.assert_allclose(density, 3)


def test_matplotlib_is_imported_late_and_pyplot_never(result):
    script = (
        "import sys, samsara_torch as s\n"
        "assert not {'matplotlib', 'tensorboard', 'arviz'} & set(sys.modules)\n"
        "assert s.plots.count(s.load(sys.argv[1]))._repr_png_()\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    command = [sys.executable, "-c", script, result.folder]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
