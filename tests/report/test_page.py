"""`report.html`, and the plots of a fit."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from browser import visit
from harness import QUICK

import samsara_torch as st
from samsara_torch.report.files import write_report

MARKUP = "<script>document.title='x'</script><b>"
BRIEF = {**QUICK, "chains": 4, "generations": 100, "warmup": {"max_generations": 100}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Shuffled dates, and markup in the file's name and in a column's."""
    folder, random = tmp_path_factory.mktemp("page"), np.random.default_rng(0)
    days = random.permutation(200)[:60]
    values = 3 * np.cos(2 * np.pi * days / 17) + random.normal(0, 0.3, 60)
    rows = (
        f"{np.datetime64('2020-01-01') + day},{y:.4f}" for day, y in zip(days, values, strict=True)
    )
    file = folder / "<img src=x>&.csv"
    file.write_text("\n".join([f"day,{MARKUP}", *rows]))
    settings = {**BRIEF, "report": True, "output": folder / "run"}
    return st.sample("periods", f"data.path={file}", "model.period=[3,100]", **settings)


def test_the_page_opens_alone_with_no_error_or_request_and_text_stays_text(run, tmp_path):
    seen = visit(
        Path(shutil.copy(run.folder / "report.html", tmp_path)),
        """({
            title: document.title,
            headings: [...document.querySelectorAll('h2')].map(h => h.textContent),
            widths: [...document.images].map(image => image.naturalWidth),
            injected: document.querySelectorAll('script, b').length,
            text: document.body.textContent,
        })""",
    )
    assert seen.errors == [] and seen.requests == []
    assert seen.value["headings"] == [
        "The answer",
        "The fit",
        "The catalogue",
        "Diagnostics",
        "Priors",
        "To reproduce it",
    ]
    assert len(seen.value["widths"]) == len([*run.folder.glob("plots/*")])
    assert min(seen.value["widths"]) > 100
    assert seen.value["title"] == "Periods in <img src=x>&.csv" and not seen.value["injected"]
    assert MARKUP in seen.value["text"] and "NOT CONVERGED" in seen.value["text"]


def test_the_browser_notices_a_page_that_is_not_whole(tmp_path):
    (page := tmp_path / "broken.html").write_text('<img src="missing.png">')
    seen = visit(page, "1")
    assert seen.errors and seen.requests == [(tmp_path / "missing.png").as_uri()]


def test_the_same_page_comes_without_the_model(run):
    before = (run.folder / "report.html").read_bytes()
    write_report(st.load(run.folder))
    assert (run.folder / "report.html").read_bytes() == before


def test_the_fit_has_the_files_names_and_dates_and_folds_onto_its_curve(run):
    figure = st.plots.fit(st.load(run.folder))
    top, *_, bottom = figure.axes
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("day", MARKUP)
    first = np.datetime64("1970-01-01") + np.timedelta64(round(top.dataLim.x0), "D")
    assert str(first).startswith("2020-01")
    assert 0.7 < bottom.containers[0].lines[0].get_ydata().std() < 1.4
    panel = st.plots.folded(run).axes[0]
    phase, y = panel.containers[0].lines[0].get_data()
    curve = next(line for line in panel.lines if line.get_label() == "fit")
    period = panel.get_title("left").partition("period ")[2].partition(",")[0]
    assert float(period) == pytest.approx(17, abs=0.1)
    assert np.std(y - np.interp(phase, *curve.get_data())) < 0.45


def test_a_run_of_release_1_gets_a_page(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "stored/format_1_signals", tmp_path / "run"
    )
    write_report(st.load(folder), full=False)
    assert "the count is most probably" in (folder / "report.html").read_text()


def test_the_command_on_the_page_gives_the_same_draws(tmp_path, monkeypatch):
    from examples import run_examples

    def run_line(words, name):
        (page := tmp_path / "page.md").write_text(f"```sh\n{words} output={name}\n```")
        with monkeypatch.context() as patch:
            run_examples(page, tmp_path, patch, warmup=0)
        return st.load(tmp_path / name)

    words = ["+experiment=changes", "model.range=[10, 90]", "seed=3", "tensorboard=false"]
    first = run_line(f"python -m samsara_torch {shlex.join(words)}", "first")
    second = run_line(first._header["command"], "second")
    assert "model.range=[10, 90]" in (first.folder / "report.html").read_text()
    np.testing.assert_array_equal(first.log_posterior, second.log_posterior)
