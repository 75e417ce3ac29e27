"""The import rules of docs/architecture.md, and that the core names no family."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import samsara_torch as st

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "samsara_torch"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
EVERYONES = {"errors", "settings", "_version", "_imports"}
FACADES = {"", "__main__", "moves", "parts"}
FAMILIES = [path.parent.name for path in PACKAGE.glob("families/*/__init__.py")]


def allowed():
    """The manual's own table: each folder, and what it may import."""
    rows = re.findall(
        r"^\| `(\w+)/` \|.*\|(.*)\|$", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    return {folder: set(re.findall(r"`(\w+)`", others)) for folder, others in rows}


def imports(path):
    """The package's modules that `path` imports when it runs, inside functions too."""
    found, nodes = set(), [ast.parse(path.read_text())]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        nodes.extend(ast.iter_child_nodes(node))
    return {name for name in found if name.split(".")[0] == "samsara_torch"}


def part(module, depth=1):
    return ".".join(module.split(".")[1 : depth + 1])


def test_each_folder_imports_only_what_the_manual_allows():
    rules = allowed()
    assert set(rules) == {part(module) for module in MODULES} - EVERYONES - FACADES
    TopologicalSorter(rules).prepare()
    assert not any("families" in others for others in rules.values())
    for module, path in MODULES.items():
        if part(module) not in FACADES:
            may = EVERYONES | {part(module)} | rules.get(part(module), set())
            assert {part(name) for name in imports(path)} <= may, module


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter({module: imports(path) for module, path in MODULES.items()}).prepare()


def test_families_do_not_import_each_other():
    for module, path in MODULES.items():
        if part(module) == "families":
            used = {part(name, 2) for name in imports(path) if part(name) == "families"}
            assert used <= {part(module, 2)}, module


@pytest.mark.parametrize("folder", ["engine", "proposals", "modes", "diagnostics"])
def test_the_core_names_no_family(folder):
    classes = {
        node.name
        for path in PACKAGE.glob("families/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    }
    words = [*classes, *FAMILIES, "mixture", "residual", "variance", "mean/", "removal/"]
    pattern = re.compile(rf"\b({'|'.join(words)})(\b|(?<=/))")
    for path in (PACKAGE / folder).glob("*.py"):
        tree = ast.parse(path.read_text())
        prose = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                assert node.id not in classes, f"{path.name}:{node.lineno}"
            elif (
                isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in prose
            ):
                assert not pattern.search(node.value), f"{path.name}:{node.lineno}"


def test_the_shipped_models_import_public_names_alone():
    public = {
        "samsara_torch": st.__all__,
        "samsara_torch.moves": st.moves.__all__,
        "samsara_torch.errors": dir(st.errors),
        "samsara_torch.models": [path.stem for path in (ROOT / "models").glob("*.py")],
    }
    for path in (ROOT / "models").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if not isinstance(node, ast.ImportFrom) or node.module.startswith(
                "samsara_torch.models."
            ):
                pass  # the shipped models may share their own helpers
            elif node.module.startswith("samsara_torch"):
                assert {alias.name for alias in node.names} <= set(public[node.module]), path.name
            if isinstance(node, ast.Attribute) and node.attr != "__init__":
                assert not node.attr.startswith("_"), path.name


def test_the_moves_for_signals_see_the_likelihood_only_through_its_interface():
    """None reads the cache, and none asks which kind of signal likelihood it has."""
    paths = [*PACKAGE.glob("families/signals/moves/*.py"), *PACKAGE.glob("families/*/filters/*.py")]
    assert len(paths) > 10
    for path in paths:
        text = path.read_text()
        assert ".cache" not in text.replace(".cached", ""), path.name
        assert not re.search(r"isinstance\([^)]*Likelihood", text), path.name
