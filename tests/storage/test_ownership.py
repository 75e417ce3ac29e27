"""A run replaces and removes only what a run wrote, and gets a folder of its own."""

import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from harness import QUICK
from matplotlib.figure import Figure

import samsara_torch as st
from samsara_torch.entry import cli
from samsara_torch.errors import StorageError
from samsara_torch.report.files import write_report
from samsara_torch.storage.folder import Store, claim_folder
from samsara_torch.storage.trees import write_tree

TINY = {**QUICK, "chains": 4, "generations": 20, "warmup": {"max_generations": 0}}
STORED = Path(__file__).parents[1] / "stored"


def sample(folder, **settings):
    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(1)))
    return st.sample(model, output=folder, **{**TINY, **settings})


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("years of work")
    return dict.fromkeys(names, b"years of work")


def clear(folder):
    with Store(folder).writing(resume=False, overwrite=True):
        pass


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    return sample(tmp_path_factory.mktemp("whole"), report=True, tensorboard=True).folder


@pytest.fixture
def run(reported, tmp_path):
    return shutil.copytree(reported, tmp_path / "run")


@pytest.mark.parametrize("asked", ["overwrite", "resume"])
@pytest.mark.parametrize("header", ["hdf5", "versioned", "text"])
def test_someone_elses_run_h5_is_no_run(header, asked, tmp_path):
    put(tmp_path, "run.h5", "plots/thesis.pdf", "checkpoint.h5", "summary.json")
    if header != "text":
        with h5py.File(tmp_path / "run.h5", "w") as file:
            file["format_version" if header == "versioned" else "x"] = np.int64(1)
    before = files(tmp_path)
    with pytest.raises(StorageError, match="run.h5"):
        sample(tmp_path, **{asked: True})
    assert files(tmp_path) == before and not (tmp_path / ".lock").exists()


@pytest.mark.parametrize("name", ["summary.json", "catalog.csv", "report.html", ".lock", "plots/a"])
def test_a_folder_that_was_never_a_run_keeps_its_files(name, tmp_path):
    put(tmp_path, name)
    with pytest.raises(StorageError, match="Choose another output"):
        sample(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "years of work"


def test_overwrite_removes_all_of_a_run_and_nothing_else(run):
    assert {"plots/count_s.png", "report.html", "config.yaml", "catalog.csv"} < set(files(run))
    mine = put(
        run,
        *("notes.txt", ".thesis.partial", "plots/thesis.pdf", "plots/fit.png", "plots/old/a.png"),
        *("samples/202401.h5", "tensorboard/events.out.tfevents.1700000000.node.7"),
    )
    mine["plots/count_s_kept.png"] = (run / "plots/count_s.png").read_bytes()
    shutil.copy(run / "plots/count_s.png", run / "plots/count_s_kept.png")
    clear(run)
    assert files(run) == mine


def test_files_with_our_names_survive_a_report_and_an_overwrite(run, caplog):
    mine = put(run, "catalog.csv", "summary.json", "report.html", "config.yaml")
    mine |= put(run, "plots/fit.png", "plots/count_s.png")
    write_report(st.load(run))
    assert "catalog.csv is not this run's own file" in caplog.text
    assert sample(run, overwrite=True, chains=2).chains == 2
    assert mine.items() <= files(run).items()


@pytest.mark.parametrize("name", ["plots", "tensorboard", "summary.json", "samples", "run.h5"])
def test_nothing_is_removed_through_a_link(name, run, tmp_path):
    (kept := tmp_path / "kept").mkdir()
    (run / name).rename(kept / name)
    (run / name).symlink_to(kept / name)
    before = files(kept)
    if name in ("samples", "run.h5"):
        with pytest.raises(StorageError, match=f"{name} in .* is a symbolic link"):
            sample(run, overwrite=True)
        assert st.load(run).thinned().weights.size == 16
    else:
        sample(run, overwrite=True)
    assert files(kept) == before and (run / name).is_symlink()


def test_the_plots_of_an_earlier_release_are_known_by_name(tmp_path):
    run = shutil.copytree(STORED / "format_1_ledger", tmp_path / "run")
    (run / "plots").mkdir()
    for stem in ("count_mix", "reconstruction_density", "count_mine"):
        Figure(figsize=(1, 1)).savefig(run / f"plots/{stem}.png")
    clear(run)
    assert list(files(run)) == ["plots/count_mine.png"]


def test_the_draws_alone_can_be_removed(run):
    names = ["run.h5", "checkpoint.h5", "derived.h5", "samples/000000.h5"]
    for store in (Store(run), sample(None)._store):
        assert all(map(store.has, names))
        store.remove_draws()
        assert list(filter(store.has, names)) == names[:2]


def test_a_run_of_a_newer_format_is_not_overwritten(run):
    write_tree(run / "run.h5", {"format_version": 9})
    with pytest.raises(StorageError, match="newer format"):
        clear(run)
    assert (run / "checkpoint.h5").exists()


def test_callers_at_the_same_moment_get_their_own_folders(tmp_path):
    with ThreadPoolExecutor(8) as threads:
        claimed = list(threads.map(claim_folder, [tmp_path / "runs/noon"] * 40))
    assert len(set(claimed)) == 40 and all(Path(folder).is_dir() for folder in claimed)


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_commands_in_the_same_second_get_their_own_folders(sweep, tmp_path, monkeypatch):
    outputs = []

    class Starting:
        """A run that has not written anything yet when the next one starts."""

        def __init__(self, job):
            outputs.append(Path(job.config["output"]))

        def execute(self):
            if not sweep and len(outputs) == 1:
                with cli._with_output(job := cli.Job({}, *[None] * 4), None):
                    Starting(job)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "Run", Starting)
    monkeypatch.setattr(cli, "_reporting_errors", lambda action: action() or 0)
    monkeypatch.setattr(time, "strftime", lambda *arguments: "noon")  # datetime's uses it too
    monkeypatch.setattr(sys, "argv", ["samsara_torch", *sweep, "+experiment=analytic"])
    for _ in range(2 if sweep else 1):
        with pytest.raises(SystemExit, match="0"):
            cli.main()
    folders = [path.parent.name if sweep else path.name for path in outputs]
    assert folders == (["noon", "noon", "noon_1", "noon_1"] if sweep else ["noon", "noon_1"])
