"""The ledger, snapshots, and what a run folder withstands."""

import errno
import json
import os
import shutil
from pathlib import Path

import filelock
import h5py
import numpy as np
import pytest
import torch
from harness import QUICK, coupled, individuals

import samsara_torch as st
from samsara_torch.entry import run
from samsara_torch.errors import StorageError
from samsara_torch.model.draws import Draws
from samsara_torch.storage.ledger import Bookkeeper, Ledger
from samsara_torch.storage.segments import SegmentBuffer, decode

SMALL = {**QUICK, "chains": 3, "generations": 300, "warmup": {"max_generations": 100}}


def test_table_one_of_the_paper():
    first, second, drifted = 10.0, 11.0, 10.5
    slots = [
        [None, None],
        [first, None],
        [first, None],
        [first, second],
        [drifted, second],
        [drifted, None],
    ]
    expected = [
        ([], [], []),
        ([first], [1], [-1]),
        ([first], [1], [-1]),
        ([first, second], [1, 3], [-1, -1]),
        ([first, second, drifted], [1, 3, 4], [4, -1, -1]),
        ([first, second, drifted], [1, 3, 4], [4, 5, -1]),
    ]
    book, dead = Bookkeeper.empty(1, 1), []
    for generation, (society, table) in enumerate(zip(slots, expected, strict=True)):
        values = np.array(society, dtype=float).reshape(1, 1, 2, 1)
        dead.append(
            book.add(np.nan_to_num(values), ~np.isnan(values[..., 0]), np.array([generation]))
        )
        ledger = Ledger.join([*dead, book.survivors()])
        ledger = ledger.rows(ledger.lifetime[:, 0].argsort())
        assert (ledger.values[:, 0].tolist(), *ledger.lifetime.T.tolist()) == table


@pytest.mark.parametrize("form", ["ledger", "snapshots"])
@pytest.mark.parametrize("seed", range(10))
def test_random_histories_round_trip(seed, form):
    random = np.random.default_rng(seed)
    chains, size, thin = random.integers(1, 5, 3).tolist()
    names = tuple(f"p{i}" for i in range(size))
    species = {"a/b": {"parameters": names, "mixture": False, "example": [0.0] * size}}
    buffer, generation = SegmentBuffer(species, chains, form), 0
    values, alive = random.normal(size=(chains, 1, size)), np.zeros((chains, 1), bool)
    for _ in range(3):
        blocks = []
        for length in random.integers(1, 8, random.integers(1, 4)):
            extra = random.integers(2)
            values, alive = (
                np.pad(values, [(0, 0), (0, extra), (0, 0)]),
                np.pad(alive, [(0, 0), (0, extra)]),
            )
            history = []
            for _ in range(length):
                values = np.where(
                    random.random(values.shape) < 0.2, random.normal(size=values.shape), values
                )
                alive = alive ^ (random.random(alive.shape) < 0.3)
                history.append((values, alive))
            stacked = (
                torch.from_numpy(np.stack(x, 1)).flatten(0, 1) for x in zip(*history, strict=True)
            )
            society = st.Society({"a/b": st.Population(*stacked, names)})
            generations = generation + thin * np.arange(length)
            blocks.append(Draws(generations, *random.random((3, chains, length)), society))
            buffer.add(blocks[-1])
            generation += thin * length
        whole = Draws.join(blocks)
        index = np.union1d([0], np.flatnonzero(random.random(len(whole)) < 0.6))
        found, expected = decode(buffer.take(), species, index), whole.select(index)
        np.testing.assert_array_equal(found.weights, expected.weights)
        for row in range(found.society.size):
            a, b = (
                sorted(tuple(i.values()) for i in d.society.individuals(row)["a/b"])
                for d in (found, expected)
            )
            assert a == b


def test_memory_ledger_and_snapshots_hold_the_same_run(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "SEGMENT_BYTES", 1)
    in_memory = st.sample(coupled(), **SMALL)
    for form in ("ledger", "snapshots"):
        st.sample(coupled(), output=tmp_path / form, form=form, **SMALL)
        stored = st.load(tmp_path / form)
        assert len(list((tmp_path / form / "samples").iterdir())) == 3
        assert stored.weights.shape == stored.counts("b").shape == (3, 60)
        np.testing.assert_array_equal(stored.weights, in_memory.weights)
        np.testing.assert_array_equal(individuals(stored, "b"), individuals(in_memory, "b"))
        np.testing.assert_array_equal(stored.society(105)["b"].count, stored.counts("b")[:, 21])
        np.testing.assert_array_equal(stored.thinned(step=7).weights, stored.weights[:, 3::7])
    ledger = st.load(tmp_path / "ledger").ledger("b")
    assert len(
        np.unique(np.column_stack([ledger.chain, ledger.lifetime[:, 0], ledger.values]), axis=0)
    ) == len(ledger.chain)
    assert len(ledger.members(in_memory.generations)) == in_memory.counts("b").sum()


def test_thinning_keeps_a_subset_of_the_same_chain():
    every, fourth = (st.sample(coupled(), thin=thin, **SMALL) for thin in (1, 4))
    np.testing.assert_array_equal(fourth.weights, every.weights[:, ::4])
    assert every.summary["events"] == fourth.summary["events"] == 900


def test_a_run_holds_its_data_config_and_version(tmp_path):
    result = st.sample("gmm", "seed=3", output=tmp_path, **{**SMALL, "generations": 20})
    assert result.config["seed"] == 3 and result.config["species"]["mix"]["concentration"] == 1
    with h5py.File(tmp_path / "run.h5") as file:
        assert json.loads(file["format_version"][()].tobytes()) == 1
        assert json.loads(file["form"][()].tobytes()) == "snapshots"
        np.testing.assert_array_equal(file["model/data/points"], result.data["points"])
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert sum(summary["species"]["mix"]["count"].values()) == pytest.approx(1)
    assert sum(summary["species"]["mix"]["occupied"].values()) == pytest.approx(1)


@pytest.fixture
def folder(tmp_path):
    st.sample(coupled(), output=tmp_path / "run", **SMALL)
    return tmp_path / "run"


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def test_a_run_is_never_overwritten_unasked(folder):
    before = contents(folder)
    with pytest.raises(StorageError, match="already holds a run.*overwrite=true"):
        st.sample(coupled(), output=folder, **SMALL)
    assert contents(folder) == before
    (folder / "notes.txt").write_text("mine")
    assert st.sample(coupled(), output=folder, overwrite=True, **{**SMALL, "chains": 2}).chains == 2
    assert (folder / "notes.txt").read_text() == "mine"


def test_other_peoples_files_are_not_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(StorageError, match="config.yaml"):
        st.sample(coupled(), output=tmp_path, overwrite=True, **SMALL)
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_a_second_writer_is_refused_and_a_reader_is_not(folder):
    before = contents(folder)
    with filelock.FileLock(folder / ".lock"):
        with pytest.raises(StorageError, match="Another process is writing"):
            st.sample(coupled(), output=folder, overwrite=True, **SMALL)
        assert st.load(folder).draws == 60
    assert contents(folder) == before


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    st.sample(coupled(), output=tmp_path, **SMALL)
    assert st.load(tmp_path).weights.shape == (3, 60)


@pytest.mark.parametrize("name", ["run.h5", "checkpoint.h5", "samples/000000.h5"])
@pytest.mark.parametrize("harm", ["truncated", "garbage"])
def test_a_damaged_file_is_named(folder, name, harm):
    whole = (folder / name).read_bytes()
    (folder / name).write_bytes(whole[: len(whole) // 2] if harm == "truncated" else b"x" * 999)
    with pytest.raises(StorageError, match=f"{Path(name).name} is damaged"):
        st.load(folder).thinned()


def test_a_flipped_bit_and_a_missing_segment_are_found(folder):
    path = folder / "samples/000000.h5"
    with h5py.File(path) as file:
        offset = file["weights"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 9] ^= 1
    path.write_bytes(content)
    with pytest.raises(StorageError, match="damaged"):
        st.load(folder).thinned()
    path.unlink()
    with pytest.raises(StorageError, match="000000.h5 is missing"):
        st.load(folder).thinned()


def test_a_newer_format_is_named(folder):
    with h5py.File(folder / "run.h5", "r+") as file:
        file["format_version"][:] = np.frombuffer(b"9", np.uint8)
    with pytest.raises(StorageError, match="newer format 9.*Upgrade"):
        st.load(folder)


def test_a_full_disk_loses_only_the_work_since_the_last_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "SEGMENT_BYTES", 1)
    whole, fsync = st.sample(coupled(), **SMALL), os.fsync
    for failing in (1, 4, 5, 7, 8):
        calls = iter(range(1, 1000))

        def fill_up(descriptor, calls=calls, failing=failing):
            if next(calls) >= failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            fsync(descriptor)

        output = tmp_path / str(failing)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fill_up)
            with pytest.raises(StorageError, match="No space left.*resume=true"):
                st.sample(coupled(), output=output, **SMALL)
        if failing > 1:
            saved = st.load(output)
            np.testing.assert_array_equal(saved.weights, whole.weights[:, : saved.draws])
        resumed = st.sample(coupled(), output=output, resume=True, **SMALL)
        np.testing.assert_array_equal(individuals(resumed, "b"), individuals(whole, "b"))


def test_names_stay_text(tmp_path):
    names = ["../up/$x^", "=SUM(A1)", "."]
    species = [
        st.Species(name, {"=a/b": (0, 1), "${oc.env:HOME}": (0, 1)}, st.FlatCount(1, 1))
        for name in names
    ]
    model = st.Model(
        species,
        st.FunctionLikelihood(lambda society, **data: society.new_zeros(), **{"a/../b": [1.0]}),
    )
    st.sample(model, output=tmp_path / "run", **{**SMALL, "report": True, "tensorboard": True})
    result = st.load(tmp_path / "run")
    assert list(result.species) == names and list(result.data) == ["a/../b"]
    assert all(result.counts(name).min() == 1 for name in names)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    cells = (tmp_path / "run/catalog.csv").read_text().replace("\n", ",").split(",")
    assert not any(cell.startswith("=") for cell in cells)


@pytest.mark.parametrize("form", ["ledger", "snapshots"])
def test_a_run_stored_in_format_1_opens_whole(form, tmp_path):
    """These folders are never regenerated. Their config names a model that does not exist."""
    stored = Path(__file__).parents[1] / "stored" / f"format_1_{form}"
    result = st.load(shutil.copytree(stored, tmp_path / "run"))
    expected = json.loads((stored.parent / "format_1.json").read_text())
    assert result.counts("mix").tolist() == expected["counts"]
    np.testing.assert_array_equal(result.weights, expected["weights"])
    np.testing.assert_array_equal(result.trace("shift"), expected["shift"])
    assert result.individuals("mix")[0].sum() == pytest.approx(expected["sum"], rel=1e-12)
    assert result.summary["species"]["mix"]["count"] == pytest.approx(expected["posterior"])
    assert result.reconstructions["density"]["median"].shape == (500,)
    assert result.data["points"].ravel().tolist() == [-1.0, 0.5, 2.0]


@pytest.mark.parametrize("name", ["kinds", "layers"])
def test_a_run_stored_by_release_2_opens_whole(name):
    stored = Path(__file__).parents[1] / "stored"
    expected = json.loads((stored / "format_1_release_2.json").read_text())[name]
    result = st.load(stored / f"format_1_{name}")
    assert result.weights.sum() == pytest.approx(expected["weights"])
    assert {s: result.counts(s).sum() for s in result.species} == expected["counts"]
    for s in result.species:
        assert result.individuals(s)[0].sum(0) == pytest.approx(expected["individuals"][s])
        assert {key: list(x) for key, x in result.labels(s).items()} == expected["labels"][s]
    curves = {key: found["median"].sum() for key, found in result.reconstructions.items()}
    assert curves == pytest.approx(expected["curves"])
    ess = {label: entry["ess"] for label, entry in result.summary["diagnostics"].items()}
    assert ess == pytest.approx(expected["ess"])


def test_resuming_without_a_checkpoint_overwrites_nothing(folder):
    (folder / "checkpoint.h5").unlink()
    before = contents(folder)
    with pytest.raises(StorageError, match="draws but no checkpoint.h5"):
        st.sample(coupled(), output=folder, resume=True, **SMALL)
    assert contents(folder) == before


def test_a_stored_run_of_signals_keeps_its_landmarks():
    stored = Path(__file__).parents[1] / "stored"
    expected = json.loads((stored / "format_1_signals.json").read_text())
    result = st.load(stored / "format_1_signals")
    found = {label: entry["ess"] for label, entry in result.summary["diagnostics"].items()}
    assert found == pytest.approx(expected["ess"]) and "landmark 1 of bump" in str(found)
    assert result.counts("bump").tolist() == expected["counts"]
