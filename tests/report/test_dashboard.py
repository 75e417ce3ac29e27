import errno
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from samsara_torch import Curve, Model, PoissonCount, Species, sample
from samsara_torch.report import dashboard
from samsara_torch.report.tensorboard_file import EventFile

QUICK = {"chains": 8, "warmup": {"max_generations": 100}, "progress": False, "report": False}
NAME = "a/b ($"


def model():
    x = torch.linspace(0, 1, 10, dtype=torch.float64)
    # A curve that draws random numbers, as a predictive one would.
    curve = Curve(x, lambda society: society[NAME].count[:, None] * x + society.randn(10))
    return Model(Species(NAME, {"x": (0, 1)}, PoissonCount(3)), curves={"line": curve})


def read(folder):
    return EventAccumulator(str(folder / "tensorboard"), {"tensors": 0, "images": 0}).Reload()


def series(events, tag):
    return np.array(
        [(event.step, event.value) for event in events.Scalars(tag.replace("(", "["))]
    ).T


def string(events, tag):
    return events.Tensors(tag)[-1].tensor_proto.string_val[0]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return sample(model(), generations=300, output=tmp_path_factory.mktemp("run"), **QUICK)


def test_warm_up_is_shown(result):
    events = read(result.folder)
    assert series(events, "warm-up/phase")[1, [0, -1]].tolist() == [1, 3]
    best = series(events, "warm-up/best log-posterior")[1]
    assert best[-1] == pytest.approx(result.summary["warmup"]["best_log_posterior"])


def test_the_events_hold_the_result(result):
    events, summary = read(result.folder), result.summary
    for chain in range(3):
        steps, counts = series(events, f"trace of count of {NAME}/chain {chain}")
        np.testing.assert_array_equal(
            [steps, counts], [result.generations, result.counts(NAME)[chain]]
        )
        values = series(events, f"trace of log-posterior/chain {chain}")[1]
        np.testing.assert_allclose(values, result.log_posterior[chain], rtol=1e-6)
    posterior, count = result.count_posterior(NAME), result.estimate(NAME)
    birth = next(move for move in summary["moves"] if move["move"] == "birth")
    expected = {
        f"probability of count of {NAME}/N = 3": posterior[3],
        f"mean count of {NAME}/estimate": count.mean,
        f"ESS/count of {NAME}": summary["species"][NAME]["ess"],
        f"acceptance/birth of {NAME}": birth["accepted"] / birth["tried"],
        "convergence/largest R-hat": max(d["rhat"] for d in summary["diagnostics"].values()),
        "convergence/converged": result.converged,
        "autocorrelation of log-posterior/lag 20": result.autocorrelation()[4],
        "waiting time/mean": result.weights.mean(),
    }
    for tag, value in expected.items():
        assert series(events, tag)[:, -1] == pytest.approx([300, float(value)], rel=1e-6), tag
    histogram = events.Histograms(f"posterior/count of {NAME}")[-1].histogram_value
    shown = zip(histogram.bucket_limit, histogram.bucket, strict=True)
    assert {edge - 0.5: p for edge, p in shown if p} == pytest.approx(posterior)
    assert "generations: 300" in string(events, "config").decode()
    verdict = " ".join(string(events, "verdict").decode().split())
    assert verdict == " ".join(repr(result).split())
    pictures = {"reconstruction of line", f"p(N) of {NAME}", "autocorrelation", "traces"}
    assert set(events.Tags()["images"]) == {f"figures/{name}" for name in pictures}


def test_every_chart_of_the_layout_has_data(result):
    events = read(result.folder)
    layout, tags = Layout.FromString(string(events, "custom_scalars__config__")), events.Tags()
    charts = [chart for category in layout.category for chart in category.chart]
    assert len(charts) == 23
    for chart in charts:
        for pattern in chart.multiline.tag:
            assert any(re.match(pattern, tag) for tag in tags["scalars"]), chart.title
        for line in chart.margin.series:
            assert {line.value, line.lower, line.upper} <= set(tags["scalars"])


def test_resuming_shows_no_step_twice(result, tmp_path):
    # The first run's events run ahead of its checkpoint, as after a kill.
    sample(model(), generations=130, output=tmp_path, **QUICK)
    shutil.rmtree(tmp_path / "tensorboard")
    shutil.copytree(result.folder / "tensorboard", tmp_path / "tensorboard")
    for _ in range(2):
        resumed = sample(model(), generations=200, output=tmp_path, resume=True, **QUICK)
    events = read(tmp_path)
    steps, counts = series(events, f"trace of count of {NAME}/chain 0")
    np.testing.assert_array_equal([steps, counts], [resumed.generations, resumed.counts(NAME)[0]])
    steps = series(events, "convergence/smallest ESS")[0]
    assert steps[-1] == 200 and (np.diff(steps) > 0).all()


def test_live_updates_leave_the_draws_and_generators_alone(result, tmp_path, monkeypatch):
    monkeypatch.setattr(dashboard._Pace, "due", lambda self, generation, _: generation == 100)
    before, update = np.random.get_state()[1], dashboard.Dashboard.update

    def checked(*arguments):
        state = torch.get_rng_state()
        update(*arguments)
        untouched.append(torch.equal(torch.get_rng_state(), state))

    untouched = []
    monkeypatch.setattr(dashboard.Dashboard, "update", checked)
    live = sample(model(), generations=300, output=tmp_path, **QUICK)
    steps = [image.step for image in read(tmp_path).Images("figures/reconstruction of line")]
    assert steps == [100, 300] and untouched == [True] * 3
    np.testing.assert_array_equal(live.weights, result.weights)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_a_full_disk_stops_only_the_dashboard(result, tmp_path, monkeypatch, caplog):
    flush, calls = EventFile.flush, []

    def failing(self):
        calls.append(self)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(self)

    monkeypatch.setattr(EventFile, "flush", failing)
    survivor = sample(model(), generations=300, output=tmp_path, **QUICK)
    np.testing.assert_array_equal(survivor.weights, result.weights)
    assert caplog.text.count("The dashboard has stopped") == 1 and len(calls) == 2


def test_switched_off_it_writes_nothing(tmp_path):
    sample(model(), generations=5, output=tmp_path, tensorboard=False, **QUICK)
    assert not (tmp_path / "tensorboard").exists()


def test_traces_grow_as_the_log_of_the_length(result, tmp_path):
    board = dashboard.Dashboard(tmp_path, result.config, result._header, 0)
    block = result.thinned(step=1)
    for start in range(0, 5 * 2**16, 300):
        board.trace(replace(block, generations=block.generations + start))
    board.close()
    steps = series(read(tmp_path), "trace of log-posterior/chain 0")[0]
    assert (steps < 5 * 2**16).sum() == dashboard.POINTS * 10
    assert np.diff(steps).max() == 5 * 2**15 / dashboard.POINTS


def test_a_job_keeps_to_its_share_of_a_long_run():
    pace, times = dashboard._Pace(share=0.03, growth=1.15, cost=2.0), []
    for second in range(1, 300_000):
        if pace.due(100 * second, second):
            pace.generation, pace.seconds = 100 * second, second
            times.append(second)
            assert 2.0 * len(times) <= 0.03 * second
    assert times[0] == 68 and len(times) < 60 and times[-1] > 300_000 / 1.15
