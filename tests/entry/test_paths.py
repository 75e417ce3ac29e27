"""Paths are text, in overrides and keywords, in sweeps, and on the way back in."""

import logging
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

import samsara_torch as st
from samsara_torch.entry import cli
from samsara_torch.entry.api import prepare
from samsara_torch.entry.config import composed
from samsara_torch.entry.paths import with_paths_as_text
from samsara_torch.entry.run import Run
from samsara_torch.errors import ConfigError
from samsara_torch.settings import as_yaml

NAMES = [
    *("données (1).csv", "[a]", "{a:1}", "a=b,c", "007", "1e3", "1_0", "true", "nan", "-", " a "),
    *("it's", 'say "a"', "'a", "a\\b", "a\\", "${x}", "${", "a\\${x}'", "#1 & *;", "数据"),
]
SMALL = ["chains=2", "run.generations=5", "warmup.max_generations=0", "warmup.search=false"]
SMALL += ["report=false", "tensorboard=false", "progress=false"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("handlers", "propagate", "level"):
        log = logging.getLogger("samsara_torch")
        monkeypatch.setattr(log, name, [] if name == "handlers" else getattr(log, name))


@pytest.fixture
def command(monkeypatch):
    def command(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["samsara_torch", *words])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        GlobalHydra.instance().clear()
        assert stop.value.code == status

    return command


def points(name):
    np.savetxt(name, np.random.default_rng(0).normal(size=20))
    return name


@pytest.mark.parametrize("name", NAMES)
def test_an_override_gives_the_name_as_typed_and_so_does_the_saved_config(name):
    config = composed([f"data.path={name}", f"++output={name}", f"data.dataset={name}"])
    assert config["data"]["path"] == config["output"] == config["data"]["dataset"] == name
    assert OmegaConf.to_container(OmegaConf.create(as_yaml(config)), resolve=True) == config


def test_what_hydra_understood_still_means_the_same():
    for typed, meant in [
        ("null", None),
        ("'a, b'", "a, b"),
        ('"007"', "007"),
        ("a\\ b\\=c", "a b=c"),
        ("runs/${seed}", "runs/3"),
        ("é (${run.max_count})/${oc.select:absent,b}", "é (300)/b"),
    ]:
        assert composed(["seed=3", f"output={typed}"])["output"] == meant


def test_a_file_that_exists_is_taken_at_its_word():
    for name in ("${seed}", "'a'", "str(1)"):
        assert composed([f"data.path={points(name)}"])["data"]["path"] == name


def test_keywords():
    name = points("[1e3], ${seed}")
    for keywords in ({"data": {"path": Path(name)}}, {"data.path": name}):
        job = prepare("gmm", (), {**keywords, "output": "007"})
        assert job.model.likelihood.size == 20 and job.config["output"] == "007"


def test_a_sweep_parts_paths_at_commas(command, monkeypatch):
    seen = []
    monkeypatch.setattr(cli, "_alone", lambda config: config)
    monkeypatch.setattr(Run, "__init__", lambda self, config: seen.append(config))
    monkeypatch.setattr(Run, "execute", lambda self: None)
    command("-m", "data.path=a.csv,007,é (1,2).csv,'b,c',${x}", "output=1e3")
    assert [config["data"]["path"] for config in seen] == [
        "a.csv",
        "007",
        "é (1,2).csv",
        "b,c",
        "${x}",
    ]
    assert Path(seen[0]["output"]) == Path("1e3/0_data.path=a.csv")
    words = [f"data.path={points('d,e')}", "data.path=choice(f,g)", "seed=1,2"]
    assert with_paths_as_text(words, sweep=True) == ["data.path='d,e'", *words[1:]]


@pytest.mark.parametrize("flags", [[], ["--multirun"]])
def test_the_command_to_go_on_goes_on(flags, command, monkeypatch, capsys):
    words = [*flags, "+experiment=gmm", f"data.path={points('é [1].csv')}", "output=it's ${x} (2)"]
    with monkeypatch.context() as patch:
        patch.setitem(cli.REASONS, 2, "generations")
        command(*words, *SMALL, status=130)
    printed = capsys.readouterr().out.split("To go on: python -m samsara_torch")[1]
    command(*shlex.split(printed.replace("generations=5", "generations=10")))
    (header,) = Path().rglob("run.h5")
    result = st.load(header.parent)
    assert header.parts[0] == "it's ${x} (2)" and result.summary["generations"] == 10
    assert result.config["data"]["path"] == "é [1].csv"


@pytest.mark.parametrize(
    "words, meant",
    [
        (["data.columns=[depth,T (C)]"], ["depth", "T (C)"]),
        (["data.columns=[0, rv [km/s],'a, b',Größe]"], [0, "rv [km/s]", "a, b", "Größe"]),
        (["data.columns=[f(x,y),it's,$a,#]"], ["f(x,y)", "it's", "$a", "#"]),
        (["data.columns=depth,T (°C)"], ["depth", "T (°C)"]),
        (["data.columns=durée"], "durée"),
        (["data.columns=[depth,air", "temperature]", "seed=1"], ["depth", "air temperature"]),
    ],
)
def test_column_names_need_no_quotes(words, meant):
    assert composed(words)["data"]["columns"] == meant


def test_a_sweep_may_be_over_column_names():
    words = with_paths_as_text(["data.columns=[a,b (c)],[a,d]", "data.delimiter=;"], sweep=True)
    assert words == ['data.columns=[a,"b (c)"],[a,d]', 'data.delimiter=";"']


@pytest.mark.parametrize(
    "word, meant",
    [("+model.a=[é,T (C),3]", ["é", "T (C)", 3]), ('+model.a=it\'s "x" $y', 'it\'s "x" $y')],
)
def test_the_advice_on_quotes_works_in_a_shell(word, meant, command, capsys):
    command("+experiment=gmm", word, status=1)
    advice = capsys.readouterr().err.split("the whole: ")[1]
    assert composed(["+experiment=gmm", *shlex.split(advice)])["model"]["a"] == meant


@pytest.mark.parametrize(
    "word, message",
    [("data.columns=[a,T (C]", "brackets"), ("seed = 1", "KEY=VALUE"), ("é", "KEY=VALUE")],
)
def test_other_mistakes_of_syntax_are_named(word, message):
    with pytest.raises(ConfigError, match=message):
        st.sample("gmm", word)
