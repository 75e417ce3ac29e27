"""A stored experiment predicts by itself, and runs no code that its folder names."""

import pickle
import shutil
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from harness import QUICK

import samsara_torch as st
from samsara_torch.entry import loading
from samsara_torch.errors import ConfigError
from samsara_torch.storage.folder import HEADER, Store
from samsara_torch.storage.trees import read_tree, write_tree
from samsara_torch.tables import read_table

TINY = {**QUICK, "chains": 4, "generations": 50, "warmup": {"max_generations": 100}}
X = np.arange(40.0)
FRAME = pd.DataFrame({"x": X, "y": 5.0 * (X > 19) + np.random.default_rng(0).normal(0, 0.2, 40)})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steps")
    FRAME.to_csv(folder / "steps.csv", index=False)
    return st.sample("changes", data={"path": folder / "steps.csv"}, output=folder / "run", **TINY)


def edited(run, tmp_path, edit):
    store = Store(shutil.copytree(run.folder, tmp_path / "run"))
    header = store.read(HEADER)
    edit(header)
    store.write(HEADER, header)
    return st.load(store.folder)


def test_it_predicts_from_elsewhere_after_the_file_has_changed(run, tmp_path, monkeypatch):
    expected = run.predict([5, 35])["median"]
    np.testing.assert_allclose(expected, [0, 5], atol=0.2)
    early = edited(run, tmp_path, lambda header: header.pop("table"))  # as release 2 wrote it
    np.testing.assert_array_equal(early.predict([5, 35])["median"], expected)
    (FRAME * 2).to_csv(run.folder.parent / "steps.csv", index=False)
    monkeypatch.chdir(tmp_path)
    loaded = st.load(run.folder)
    np.testing.assert_array_equal(loaded.predict([5, 35])["median"], expected)
    for result in (loaded, run):
        assert pickle.loads(pickle.dumps(result)).predict([5, 35])["median"][1] == expected[1]
    with pytest.raises(ConfigError, match="no longer builds the model of this run"):
        st.load(early.folder).predict(5)
    (run.folder.parent / "steps.csv").unlink()
    with pytest.raises(ConfigError, match="needs the data file"):
        st.load(early.folder).predict(5)


def test_it_predicts_for_data_from_a_dataframe(tmp_path):
    result = st.sample("changes", data=FRAME, output=tmp_path, **TINY)
    assert st.load(tmp_path).predict(35)["median"] == result.predict(35)["median"]


def test_the_rebuilt_model_is_checked(run, tmp_path):
    result = edited(run, tmp_path, lambda header: header["config"]["model"].update(count=2))
    with pytest.raises(ConfigError, match="no longer builds.*the count prior of 'change'"):
        result.predict(5)


@pytest.mark.parametrize(
    "key, node",
    [
        ("model", {"_target_": "planted.build"}),
        ("model", {"_target_": "samsara_torch.models.changes.np.load"}),
        ("model", {"level": [{"_target_": "planted.build"}]}),
        ("model", {"level": ["${samsara_torch.new_folder:ran}"]}),
        (
            "species",
            {"s": {"_target_": "samsara_torch.Species", "name": {"_target_": "planted.f"}}},
        ),
    ],
)
def test_no_other_code_is_run(key, node, run, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("open('ran', 'w').close()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    result = edited(run, tmp_path, lambda header: header["config"][key].update(node))
    with pytest.raises(ConfigError, match=r"only the package's own.*load\(folder, model\)"):
        result.predict(5)
    assert result.draws and not (tmp_path / "ran").exists()


def test_a_table_is_stored_whole(tmp_path):
    text = "date,rv (km/s),name\n2024-01-01,1,a\n2024-01-02,,b\n2024-01-03,3,é\n2024-01-04,4,b\n"
    (tmp_path / "rv.csv").write_text(text, encoding="utf-8")
    table = read_table(tmp_path / "rv.csv")
    write_tree(tmp_path / "table.h5", loading.as_tree(table))
    again = loading._from_tree(read_tree(tmp_path / "table.h5"))
    for old, new in ((table, again), (table.whole, again.whole)):
        for name in {field.name for field in fields(old)} - {"whole"}:
            np.testing.assert_equal(getattr(new, name), getattr(old, name), name)
