"""A resume notices changed code at the run's own states, and knows the earlier releases."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch.engine.sampler import Sampler
from samsara_torch.errors import ConfigError, StorageError
from samsara_torch.storage.comparison import differences_from_run
from samsara_torch.storage.folder import CHECKPOINT, Store
from samsara_torch.storage.header import release

TINY = {
    **QUICK,
    "chains": 4,
    "generations": 100,
    "target_ess": None,
    "device": "cpu",
    "cores": 1,
    "call_seconds": 1e-5,
    "warmup": {"max_generations": 100, "search": False},
}
ROOT = Path(__file__).parents[2]


def summing(likelihood=0.0, prior=0.0, black_box=False):
    """Changed only where there are more than the two individuals of the header's probes."""

    def batched(society):
        crowded = society["s"].count > 2
        return -((society["s"].sum(society["s"]["x"]) - 4) ** 2) + likelihood * crowded

    def plain(society):
        x = society["s"]["x"]
        return -((x.sum() - 4) ** 2) + likelihood * (len(x) > 2)

    return st.Model(
        st.Species("s", {"x": (0, 1)}, st.PoissonCount(5)),
        st.NumpyLikelihood(plain) if black_box else batched,
        log_prior=lambda society: society.new_zeros() + prior * (society["s"].count > 2),
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop_in_warm_up(monkeypatch):
    warm_up = Sampler.warm_up

    def once(self):
        if self.warmup.generations:
            raise st.errors.ModelError("stopped")
        return warm_up(self)

    monkeypatch.setattr(Sampler, "warm_up", once)


@pytest.mark.parametrize(
    "case, settings",
    [
        ("plain", {}),
        ("plain", {"dtype": "float32", "temperatures": 3}),
        ("black box", {}),
        ("warm-up", {"warmup": {"max_generations": 300, "search": False}, "start": {"s": 5}}),
    ],
)
def test_a_change_in_one_corner_is_refused(case, settings, tmp_path, monkeypatch):
    settings, black_box = {**TINY, **settings, "output": tmp_path}, case == "black box"
    if case == "warm-up":
        with monkeypatch.context() as patch, pytest.raises(st.errors.ModelError):
            stop_in_warm_up(patch)
            st.sample(summing(), **settings)
        assert not st.load(tmp_path).draws
    else:
        st.sample(summing(black_box=black_box), **settings)
    before = contents(tmp_path)
    for part in ("likelihood", "prior"):
        changed = summing(**{part: 0.01}, black_box=black_box)
        with pytest.raises(StorageError, match=f"the {part} gives other values at .* stored"):
            st.sample(changed, resume=True, **settings)
    with pytest.raises(ConfigError, match="not the model of the run"):
        st.load(tmp_path, changed)
    assert contents(tmp_path) == before
    assert st.sample(summing(black_box=black_box), resume=True, **settings).draws == 20


def test_every_ranks_states_are_compared(tmp_path):
    st.sample(summing(), output=tmp_path, **TINY)
    store = Store(tmp_path)
    checkpoint = store.read(CHECKPOINT)
    first = checkpoint["sampler"]
    for shift, expected in ((0, 0), (0.01, 1)):
        second = {**first, "scored": {**first["scored"], "total": first["scored"]["total"] + shift}}
        store.write(CHECKPOINT, {**checkpoint, "sampler": {"ranks": [first, second]}})
        assert len(differences_from_run(store, summing())) == expected


def test_whole_numbers_categories_and_shares_pass():
    shares = torch.distributions.Dirichlet(torch.tensor([2.0, 3.0, 4.0], dtype=torch.float64))
    parameters = {"n": range(1, 9), "kind": ["a", "b"], "mix": shares}
    model = st.Model(
        st.Species("s", parameters, st.PoissonCount(2)),
        lambda society: -society["s"].sum(society["s"]["n"] * society["s"]["mix"][..., 0]),
    )
    assert differences_from_run(st.sample(model, **TINY)._store, model) == []


def of_release_2():
    """The model of `format_1_resumable`."""
    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(2))
    return st.Model(species, lambda s: -((s["s"].sum(s["s"]["x"]) - 1.5) ** 2))


def stored(name, tmp_path):
    return shutil.copytree(ROOT / "tests/stored" / f"format_1_{name}", tmp_path / "run")


@pytest.mark.parametrize("name, number", [("ledger", 1), ("resumable", 2)])
def test_a_refusal_is_one_sentence_that_names_the_release(name, number, tmp_path):
    folder = stored(name, tmp_path)
    before = contents(folder)
    with pytest.raises(StorageError, match=f"release {number} of samsara_torch") as refusal:
        st.sample(of_release_2(), output=folder, resume=True, **TINY)
    assert ". " not in str(refusal.value)
    assert before.items() <= contents(folder).items() and st.load(folder).draws


def test_the_version_names_the_release_everywhere():
    assert release({"version": st.__version__}) >= 3
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == st.__version__
    assert f"\nversion: {st.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_rounding_in_compiled_code_is_no_change_of_model(tmp_path):
    def tone(t, amplitude, frequency, phase):
        return amplitude * (2 * np.pi * frequency * t + phase).cos()

    random = np.random.default_rng(0)
    t = 2_459_000 + np.sort(random.uniform(0, 3, 300))
    y = 300 * np.cos(2 * np.pi * 20.3 * t + 1) + random.normal(size=300)
    priors = {"amplitude": (1, 1000), "frequency": (20, 21), "phase": (0, 2 * np.pi)}
    species = st.Species("s", priors, st.PoissonCount(1))
    model = st.Model(species, st.SignalLikelihood(t, y, {"s": tone}, sigma=1))
    result = st.sample(model, output=tmp_path, **{**TINY, "warmup": {"max_generations": 100}})
    assert differences_from_run(Store(tmp_path), model) == []
    assert "from torch" not in " ".join(result.warnings)
