"""Printed values, files and axes show the digits that their errors call for."""

import csv

import numpy as np
import pytest
from harness import QUICK

import samsara_torch as st
from samsara_torch.catalog.sources import write_catalog_csv
from samsara_torch.diagnostics.digits import shown
from samsara_torch.report.figures import traces_figure


@pytest.mark.parametrize(
    "value, error, text",
    [
        (2459000.3123456, 0.02, "2459000.312"),
        (2459000.3123456, 500, "2459000"),
        (-1126259462.41234, 0.001, "-1126259462.4123"),
        (1.23456789012e-22, 1e-31, "1.2345678901e-22"),
        (1.23456789, 0.5, "1.23457"),
        (3e30, 1e29, "3e+30"),
        (2459000.31, 0, "2459000.31"),
        (0, 1, "0"),
    ],
)
def test_a_value_goes_down_to_the_second_digit_of_its_error(value, error, text):
    assert shown(value, error) == text


def ticks(axis):
    axis.figure.draw_without_rendering()
    assert not axis.get_offset_text().get_text()
    return [float(label.get_text()) for label in axis.get_ticklabels()]


@pytest.mark.parametrize("epoch", [2459000.31, 1126259462.41])
def test_an_epoch_keeps_its_digits_everywhere(epoch, tmp_path):
    prior, x = st.Normal(epoch, 1e-4), epoch + np.linspace(-0.1, 0.1, 9)
    curve = st.Curve(x, lambda society: society.globals["t0"][:, None].expand(-1, 9))
    species = st.Species("s", {"t": prior}, st.FlatCount(1, 1))
    model = st.Model(species, globals={"t0": prior}, curves={"c": curve})
    result = st.sample(model, chains=8, generations=100, warmup={"max_generations": 20}, **QUICK)
    write_catalog_csv([result.catalog("s")], tmp_path / "catalog.csv")
    (row,) = csv.DictReader((tmp_path / "catalog.csv").read_text().splitlines())
    printed = [
        str(result).split("t0 = ")[1].split()[0],
        repr(result.catalog("s")[0]).split("t=")[1].rstrip(")"),
        row["t"],
        st.plots.global_parameters(result).axes[0].get_title().split()[0],
    ]
    np.testing.assert_allclose(np.array(printed, float), epoch, rtol=0, atol=1e-4)
    axes = st.plots.reconstruction(result).axes[0]
    trace = traces_figure(np.arange(9), x[None, None], ["t0"]).axes[0]
    for axis in (axes.xaxis, axes.yaxis, trace.yaxis):
        np.testing.assert_allclose(ticks(axis), axis.get_ticklocs(), rtol=0, atol=1e-6)
        assert abs(np.mean(ticks(axis)) - epoch) < 0.1
