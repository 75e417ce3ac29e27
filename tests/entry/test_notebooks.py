"""An experiment takes its data from memory as it does from a file."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.entry.building import read_data
from samsara_torch.entry.config import composed
from samsara_torch.errors import ConfigError, StorageError
from samsara_torch.inputs.arrays import read

RANDOM = np.random.default_rng(0)
X, ERRORS = np.arange(30.0), RANDOM.uniform(1, 2, 30).round(2)
Y = (8 * (X > 14) + RANDOM.normal(size=30)).round(2)
FRAME = pd.DataFrame({"time": X, "rv (km/s)": Y, "err (m/s)": 1e3 * ERRORS, "tel": ["a", "b"] * 15})


def model_of(experiment, data, *words):
    return prepare(experiment, words, {"data": data}).model


def assert_same(model, other):
    society = model.draw(4, seed=0)
    torch.testing.assert_close(model.likelihood.data, other.likelihood.data)
    torch.testing.assert_close(model.likelihood(society), other.likelihood(society))
    torch.testing.assert_close(model.log_prior(society), other.log_prior(society))


@pytest.mark.parametrize(
    "experiment, columns, forms",
    [
        ("changes", [Y], [Y, Y.tolist(), pd.Series(Y), torch.tensor(Y)]),
        ("periods", [X, Y], [(X, Y), [X, Y], {"value": Y, "time": X}, np.c_[X, Y]]),
        ("spectrum", [X, Y, ERRORS], [(X, Y, ERRORS)]),
        ("gmm", [X, Y], [np.c_[X, Y], np.c_[X, Y].tolist(), FRAME.iloc[:, :2]]),
    ],
)
def test_arrays_give_the_model_of_their_file(tmp_path, experiment, columns, forms):
    np.savetxt(tmp_path / "f.txt", np.column_stack(columns))
    expected = model_of(experiment, tmp_path / "f.txt")
    for data in forms:
        assert_same(model_of(experiment, data), expected)


def test_a_frame_gives_the_model_of_its_file(tmp_path):
    FRAME.to_csv(tmp_path / "f.csv", index=False)
    expected = model_of("planets", {"path": tmp_path / "f.csv"})
    series = tuple(column for _, column in FRAME.items())
    for data in (FRAME, FRAME.set_index("time"), series, st.read_table(tmp_path / "f.csv")):
        model = model_of("planets", data)
        assert_same(model, expected)
        assert model.about["y"] == "rv (km/s)"


def test_columns_can_be_chosen(tmp_path):
    frame = pd.DataFrame({"a": ERRORS, "T (°C)": Y, "c": X})
    frame.to_csv(tmp_path / "f.csv", index=False)
    for data in (frame, st.read_table(tmp_path / "f.csv")):
        assert_same(
            model_of("changes", data, "data.columns=[c,T (°C)]"), model_of("changes", (X, Y))
        )


def test_quantities_state_their_units():
    u = pytest.importorskip("astropy.units")
    model = model_of("planets", (X * u.h, Y * u.km / u.s, 1e3 * ERRORS * u.m / u.s))
    named = model_of("planets", {"time (h)": X, "rv (km/s)": Y, "err (km/s)": ERRORS})
    assert_same(model, named)
    masses = [m.derived["planet"]["minimum_mass"](24 * 17.3, 0.012, 0) for m in (model, named)]
    assert masses == pytest.approx([48.55, 48.55], rel=1e-3)


def test_every_route_of_an_astropy_time_gives_one_number():
    time, table = pytest.importorskip("astropy.time"), pytest.importorskip("astropy.table")
    from astropy.timeseries import TimeSeries

    utc = time.Time(57000.25 + X, format="mjd", scale="utc")
    expected, config = 57000.25 + X - 40587, composed(["+experiment=changes"])
    for times in (utc, utc.tdb, utc.tai, time.Time(utc.tt.isot, scale="tt")):
        series, columns = TimeSeries(time=times, data={"y": Y}), table.QTable({"t": times, "y": Y})
        found = [read(x, "x").values for x in (times, list(times), series.time)]
        found += [read(x, "x").values[:, 0] for x in (series, columns)]
        for data in (series, columns, (times, Y)):
            found.append(read_data(config, data).in_order()[0][1])
        np.testing.assert_allclose(found, [expected] * len(found), rtol=0, atol=1e-7)


def test_a_run_on_a_frame_is_stored_and_resumed(tmp_path, caplog):
    frame = pd.DataFrame({"t": X, "y": np.where(X == 3, np.nan, Y)})
    settings = {**QUICK, "output": tmp_path, "chains": 2, "cores": 1}
    settings["warmup"] = {"max_generations": 0, "search": False}
    with caplog.at_level(logging.WARNING, "samsara_torch"):
        st.sample("changes", data=frame, generations=3, **settings)
    assert "Left out 1 of 30 rows" in caplog.text
    with pytest.raises(StorageError, match="Cannot resume"):
        st.sample("changes", data=2 * frame, generations=6, resume=True, **settings)
    st.sample("changes", data=frame, generations=6, resume=True, **settings)
    assert st.load(tmp_path).summary["generations"] == 6


def test_the_command_names_the_data_and_does_not_hold_them():
    assert "data=data)" in prepare("changes", (), {"data": {"x": X, "y": Y}}).command


@pytest.mark.parametrize(
    "experiment, words, message",
    [
        ("changes", ["data.path=f.csv"], "given twice"),
        ("changes", ["data.skip_rows=2"], "is for a file"),
        ("analytic", [], "takes no data"),
        (st.Model(st.Species("a", {"x": (0, 1)}, st.PoissonCount(1))), [], "has its data"),
    ],
)
def test_data_that_would_have_no_effect_are_refused(experiment, words, message):
    with pytest.raises(ConfigError, match=message):
        st.check(experiment, *words, data=(X, Y))
