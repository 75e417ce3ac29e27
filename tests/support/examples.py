"""Runs the code blocks of a Markdown page, with every run cut short."""

import logging
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from hydra.core.global_hydra import GlobalHydra

from samsara_torch.entry.run import Run

ROOT = Path(__file__).parents[2]
# The pages with examples.
PAGES = [
    page.relative_to(ROOT).as_posix()
    for page in [*sorted(ROOT.glob("docs/*.md")), ROOT / "README.md"]
    if page.stem not in {"api", "architecture", "benchmarks", "method"}
]


def shorten_runs(monkeypatch, warmup=100):
    """Other tests show that runs converge."""
    begin = Run.__init__

    def shortened(self, job, *arguments):
        job.config["warmup"] |= {"min_generations": None, "max_generations": warmup}
        job.config["run"]["generations"] = job.config["run"]["generations"] or 100
        job.config |= {"chains": 6, "report": False, "progress": False}
        begin(self, job, *arguments)

    monkeypatch.setattr(Run, "__init__", shortened)


def run_examples(page, folder, monkeypatch, warmup=100):
    shorten_runs(monkeypatch, warmup)
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(logging.getLogger("samsara_torch"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("samsara_torch"), "propagate", True)
    scope, ran = {}, 0
    blocks = re.findall(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", page.read_text(), re.S)
    for file, language, code in blocks:
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(code)
            sys.modules.pop(Path(file).stem, None)  # another page's module of that name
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
