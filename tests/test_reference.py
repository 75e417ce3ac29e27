"""Every public class and function documents its arguments, and the docstrings' examples run."""

import doctest
import inspect
import re

import numpy as np
import pytest
import torch

import samsara_torch as st

NAMES = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in {
        "": st,
        "moves.": st.moves,
        "parts.": st.parts,
        "plots.": st.plots,
    }.items()
    for name in module.__all__
} | {f"errors.{name}": x for name, x in vars(st.errors).items() if not name.startswith("_")}
PUBLIC = {
    name: x
    for name, x in NAMES.items()
    if (inspect.isclass(x) or inspect.isfunction(x)) and x.__module__.startswith("samsara_torch")
}
EXAMPLES = {
    example.name: example
    for name, x in PUBLIC.items()
    for example in doctest.DocTestFinder().find(x, name, globs={"st": st, "np": np, "torch": torch})
    if example.examples
}


def arguments(x):
    if inspect.isclass(x) and issubclass(x, Exception) and not inspect.isfunction(x.__init__):
        return []  # only a message
    return list(inspect.signature(x).parameters)


def documented(docstring):
    """The names that head an entry, alone or as `low, high:`, under `Args:` or `Attributes:`."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n)+)", docstring + "\n", re.M)
    heads = re.findall(r"^ {4}([\w*][\w*, ]*)(?:\(.*?\))?:", "".join(sections), re.M)
    return set(re.findall(r"\w+", " ".join(heads)))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_documented(name):
    docstring = inspect.cleandoc(PUBLIC[name].__doc__ or "")  # its own, not a base class's
    assert docstring, f"{name} has no docstring"
    missing = [each for each in arguments(PUBLIC[name]) if each not in documented(docstring)]
    assert not missing, f"{name} does not list {missing} under Args"


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert not outcome.failed, "".join(report)
