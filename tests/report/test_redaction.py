"""`report.html` names no folder and no user, and leaves all other text as it is."""

import html
import re
import sys

import numpy as np
import pytest
from harness import QUICK

import samsara_torch as st
from samsara_torch.entry import cli
from samsara_torch.report.files import write_report
from samsara_torch.report.redaction import Redaction
from samsara_torch.storage.folder import CHECKPOINT, Store

CONFIG = {
    "data": {"path": "/lab/Smith's files/rv (2).csv", "dataset": "/data/flux", "columns": ["/m"]},
    "output": "/home/bjones/out",
    "model": {"tables": ["/scratch/a b/c"], "unit": "/cm2/s/keV"},
}


@pytest.fixture(autouse=True)
def account(monkeypatch):
    monkeypatch.setenv("LOGNAME", "asmith")
    monkeypatch.setenv("HOME", "/people/asmith")


@pytest.mark.parametrize(
    "text, shown",
    [
        ("Read /lab/Smith's files/rv (2).csv in km/s.", "Read rv (2).csv in km/s."),
        ("sample(tables=['/scratch/a b/c', '/scratch/a b/c/d/e'])", "sample(tables=['c', 'e'])"),
        ("Raised at /opt/code/model.py, line 3.", "Raised at model.py, line 3."),
        ("start=load('/elsewhere/entirely/start.npz')", "start=load('start.npz')"),
        ("[/scratch/a/b,/mnt/c/d]:/tmp/e/f", "[b,d]:f"),
        (r"C:\Users\cwu\x.csv, 'D:\\runs\\y' and \\server\share\z", "x.csv, 'y' and z"),
        ("file:///home/cwu/x.csv ~cwu/y ~/z/w", "x.csv y w"),
        ("/people/asmith and /home/bjones and /home/cwu", "~ and USER and USER"),
        ("by asmith: runs/bjones/ASmith_rv.csv", "by USER: runs/USER/USER_rv.csv"),
    ],
)
def test_paths_and_users_are_taken_out(text, shown):
    assert Redaction(CONFIG, []).text(text) == shown


@pytest.mark.parametrize(
    "text",
    [
        "km/s, m / s, 1/k, t /days, photons /cm2/s/keV, counts /bin/s, (a+b)/c/d, +/- 3, 5%/yr/m",
        "01/02/2024 and/or data/rv.csv, https://example.org/home/a/b.html, $\\alpha\\beta$",
        "data.dataset=/data/flux data.columns=[/m], the column 'goals /home/away'",
        "the square root, a blacksmith, ~5/s/m",
    ],
)
def test_other_text_stays(text):
    assert Redaction(CONFIG, ["goals /home/away"]).text(text) == text


def test_a_user_with_the_name_of_a_setting_or_parameter(monkeypatch):
    monkeypatch.setenv("LOGNAME", "max")
    assert Redaction(CONFIG, []).text("run.max_count=3 a.max=1 max.csv") == (
        "run.max_count=3 a.max=1 USER.csv"
    )
    assert Redaction(CONFIG, ["max"]).text("The prior of max") == "The prior of max"


@pytest.mark.parametrize("path", ["/rv.csv", "//lab/mine/rv.csv", "../../mine/rv.csv", "~/rv.csv"])
def test_every_spelling_of_the_data_path(path):
    redaction = Redaction({"data": {"path": path}, "output": None}, [])
    assert redaction.command(f"python data.path={path}") == "python data.path=rv.csv"


def text_of(folder):
    return html.unescape(re.sub(r'src="[^"]*"', "", (folder / "report.html").read_text()))


def test_the_page_of_a_command(tmp_path, monkeypatch):
    secret = tmp_path / "asmith's secret (old)"
    (secret / "conf").mkdir(parents=True)
    rows = np.c_[np.arange(30), np.random.default_rng(0).normal(size=30)]
    np.savetxt(secret / "steps.csv", rows, delimiter=",", header="x,y (km/s)", comments="")
    words = ["--config-dir", str(secret / "conf"), "+experiment=changes", "report=false"]
    words += [f"data.path={secret}/steps.csv", f"output={secret}/asmith", "tensorboard=false"]
    words += ["chains=2", "run.generations=5", "warmup.max_generations=0", "warmup.search=false"]
    monkeypatch.setattr(sys, "argv", ["samsara_torch", *words])
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(cli, "_reporting_errors", lambda action: action() or 0)
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    page = text_of(secret / "asmith")
    assert not re.search(f"asmith|secret|{tmp_path.parent.name}|{tmp_path.name}", page)
    assert "--config-dir conf" in page and "path: steps.csv" in page and "km/s" in page


def test_the_page_of_a_call(tmp_path):
    (folder := tmp_path / "a secret").mkdir()
    about = {"title": f"{folder}/in.csv", "notes": [f"From {folder}/in.csv, by asmith, in km/s."]}
    species = st.Species("s", {"file": [f"{folder}/a.dat", "b"]}, st.PoissonCount(1))
    settings = {**QUICK, "chains": 2, "generations": 20, "warmup": {"max_generations": 0}}
    st.sample(st.Model(species, about=about), output=tmp_path / "run", **settings)
    store = Store(tmp_path / "run")
    checkpoint = store.read(CHECKPOINT)
    checkpoint["progress"]["doubts"]["cautions"] = [f"It failed in {folder}/code.py, line 3."]
    store.write(CHECKPOINT, checkpoint)
    write_report(st.load(store.folder))
    page = text_of(store.folder)
    assert not re.search(f"asmith|secret|{tmp_path.name}", page)
    assert "From in.csv, by USER, in km/s." in page and "failed in code.py, line 3." in page
    for plot in (store.folder / "plots").iterdir():
        assert tmp_path.name.encode() not in plot.read_bytes()
