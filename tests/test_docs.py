"""The manual's code runs, and its tables and links are complete."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from hydra.core.global_hydra import GlobalHydra

from samsara_torch.entry import cli, settings
from samsara_torch.entry.run import Run

ROOT = Path(__file__).parents[1]
# These have no commands, or ones that need a GPU, a cluster or minutes.
PAGES = sorted({page.stem for page in ROOT.glob("docs/*.md")} - {"benchmarks", "method", "scaling"})


@pytest.fixture
def short_runs(monkeypatch):
    """Every run in the examples is cut short; other tests show that runs converge."""
    begin = Run.__init__

    def shortened(self, job, *arguments):
        job.config["warmup"] |= {"min_generations": None, "max_generations": 100}
        job.config["run"]["generations"] = job.config["run"]["generations"] or 100
        job.config |= {"chains": 6, "report": False, "progress": False}
        begin(self, job, *arguments)

    monkeypatch.setattr(Run, "__init__", shortened)


@pytest.mark.parametrize("page", [*(f"docs/{name}.md" for name in PAGES), "README.md"])
def test_examples_run(page, tmp_path, monkeypatch, short_runs):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cli.logging.getLogger("samsara_torch"), "handlers", [])
    monkeypatch.setattr(cli.logging.getLogger("samsara_torch"), "propagate", True)
    scope, ran = {}, 0
    blocks = re.findall(
        r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.S
    )
    for file, language, code in blocks:
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(code)
        elif language == "python":
            exec(code, scope)
            ran += 1
        for words in re.findall(r"^python -m samsara_torch (.*)", code, re.M):
            monkeypatch.setattr(sys, "argv", ["samsara_torch", *shlex.split(words, comments=True)])
            with pytest.raises(SystemExit) as stop:
                runpy.run_module("samsara_torch", run_name="__main__")
            GlobalHydra.instance().clear()
            assert stop.value.code == 0
            ran += 1
    assert ran


def test_every_setting_and_choice_is_documented():
    reference = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in settings._RULES if f"`{key}`" not in reference] == []
    for group, page in (("experiment", "configuration"), ("birth", "moves"), ("mutation", "moves")):
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [
            p.stem for p in (ROOT / "conf" / group).iterdir() if f"| `{p.stem}` |" not in text
        ] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"
