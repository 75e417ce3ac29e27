"""Draws and catalogues as pandas DataFrames."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from harness import QUICK

import samsara_torch as st
from samsara_torch.catalog.sources import build_catalog
from samsara_torch.catalog.tabular import write_catalog_csv
from samsara_torch.errors import ConfigError

BRIEF = {**QUICK, "target_ess": None, "warmup": {"max_generations": 100, "search": False}}


@pytest.fixture(scope="module")
def run():
    """Death rates vary a hundredfold with `x`, and so do the weights."""
    parameters = {"x": (0, 1), "draw": range(1, 4), "kind": ["a", "b"]}
    species = st.Species("s", parameters, st.PoissonCount(1))
    model = st.Model(
        species, st.IndependentLikelihood({"s": lambda x: 6 * x - 4}), globals={"chain": (0, 1)}
    )
    moves = {"birth": "prior", "rates": "fixed_birth"}
    return st.sample(model, chains=64, generations=600, **moves, **BRIEF)


def test_a_plain_histogram_of_the_count_is_right(run):
    frame, right = run.to_dataframe(), run.count_posterior("s")
    plain = frame["count_s"].value_counts(normalize=True)
    assert right[0] > 0.2 and max(abs(plain.get(n, 0) - p) for n, p in right.items()) < 0.01
    assert abs((run.counts("s") == 0).mean() - right[0]) > 0.05  # without the weights
    assert frame["log_likelihood"].mean() == pytest.approx(
        run.estimate("log_likelihood").mean, abs=0.03
    )


def test_a_plain_histogram_of_a_parameter_is_right(run):
    right, edges = run.histogram("s", "x", np.linspace(0, 1, 5))
    plain = np.histogram(run.to_dataframe("s")["x"], edges)[0] / len(run.to_dataframe())
    np.testing.assert_allclose(plain, right, atol=0.015)
    unweighted = np.histogram(run.individuals("s")[0][:, 0], edges)[0] / run.weights.size
    assert np.abs(unweighted - right).max() > 0.05


def test_the_frames_join_and_keep_the_users_names_and_kinds(run):
    draws, individuals = run.to_dataframe(draws=10), run.to_dataframe("s", draws=10)
    assert list(draws) == [
        "count_s",
        "chain",
        "log_posterior",
        "log_likelihood",
        "chain_",
        "generation",
    ]
    assert list(individuals) == ["draw_", "x", "draw", "kind"] and len(draws) == 640
    assert np.bincount(individuals["draw_"], minlength=640).tolist() == draws["count_s"].tolist()
    sums = np.bincount(individuals["draw_"], 6 * individuals["x"] - 4, 640)
    np.testing.assert_allclose(sums, draws["log_likelihood"], atol=1e-9)
    assert set(individuals["draw"]) == {1, 2, 3} and individuals["draw"].dtype == np.int64
    assert list(individuals["kind"].cat.categories) == ["a", "b"]
    with pytest.raises(ConfigError, match="no species 'z'"):
        run.to_dataframe("z")


def test_a_catalogue_has_the_rows_of_its_file(tmp_path):
    values = np.random.default_rng(0).normal([[10], [20]], 0.1, (200, 2, 1))
    catalog = build_catalog(values, np.ones(200), ["t"], species="=s")
    catalog = replace(catalog, dates={"t": (0.0, 86400.0)})
    write_catalog_csv([catalog], tmp_path / "catalog.csv")
    frame, saved = catalog.to_dataframe(), pd.read_csv(tmp_path / "catalog.csv")
    assert list(frame) == list(saved) and frame["species"].tolist() == ["=s", "=s"]
    np.testing.assert_allclose(frame.iloc[:, 1:5], saved.iloc[:, 1:5])
    assert sorted(frame["t_date"].dt.round("D").dt.day) == [11, 21]
    empty = replace(catalog, sources=()).to_dataframe()
    assert list(empty) == list(frame) and not len(empty)


def test_pandas_is_imported_only_when_needed():
    program = "import sys, samsara_torch; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
