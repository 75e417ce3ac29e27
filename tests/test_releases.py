"""Programs written against a release still work. Nothing in a `release_*/` is ever edited.

Each holds what its release added.
"""

import importlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest
from examples import run_examples
from hydra.utils import get_object

FROZEN = Path(__file__).parent / "release_1"
each_release = pytest.mark.parametrize(
    "release", sorted(FROZEN.parent.glob("release_*")), ids=lambda folder: folder.name
)


@pytest.mark.parametrize("page", sorted(FROZEN.glob("*.md")), ids=lambda page: page.stem)
def test_its_examples_run(page, tmp_path, monkeypatch):
    run_examples(page, tmp_path, monkeypatch)


@each_release
def test_its_hydra_targets_resolve(release):
    assert all(callable(get_object(name)) for name in (release / "targets.txt").read_text().split())


def spelt(parameter):
    stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return stars + parameter.name + default


@each_release
def test_its_names_keep_their_arguments(release):
    for path, expected in json.loads((release / "signatures.json").read_text()).items():
        module, name = path.rsplit(".", 1)
        found = get_object(path)
        if module != "samsara_torch.plots":  # that was only ever an attribute
            assert getattr(importlib.import_module(module), name) is found
        if expected is not None:
            now = [spelt(p) for p in inspect.signature(found).parameters.values()]
            assert now[: len(expected)] == expected, path
            assert all("=" in added for added in now[len(expected) :]), path


def test_its_import_paths_work_in_a_fresh_process():
    program = (
        "import samsara_torch as st\n"
        "st.analysis.catalog.build_catalog, st.errors.DataError, st.moves.Birth\n"
        "import samsara_torch.analysis.exactness\n"
        "from samsara_torch.analysis import exactness\n"
        "from samsara_torch.analysis.catalog import build_catalog\n"
        "assert samsara_torch.analysis.exactness.LIMIT == exactness.LIMIT\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=FROZEN.parents[1])
