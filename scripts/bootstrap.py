"""Set up .venv with the tested versions, then run the sampler or the tests in it.

    python scripts/bootstrap.py run [OVERRIDE ...]       +experiment=gmm if none is named
    python scripts/bootstrap.py test [PYTEST_OPTION ...]
    python scripts/bootstrap.py test-long [PYTEST_OPTION ...]    the long statistical tests
    python scripts/bootstrap.py lint
    python scripts/bootstrap.py docs                     the manual as a site, in build/site
    python scripts/bootstrap.py install                  only set up .venv, with the tests' needs

It needs nothing but Python, and installs again only when the requirements have changed.
Both test commands list their slowest tests, and write every duration to build/durations.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONSTRAINTS = ROOT / "scripts" / "constraints.txt"


def environment(folder: Path, requirements: list[str]) -> str:
    """The Python of a virtual environment in which pip has installed `requirements`."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    inputs = (ROOT / "pyproject.toml").read_bytes() + CONSTRAINTS.read_bytes()
    stamp = (
        folder
        / f"installed-{hashlib.sha256(inputs + repr(requirements).encode()).hexdigest()[:16]}"
    )
    if not stamp.exists():
        print(f"Installing into {folder}; this takes a few minutes, once.", flush=True)
        if subprocess.call([str(python), "-m", "pip", "install", "--quiet", *requirements]):
            sys.exit(f"pip failed; see its message above. To start afresh, delete {folder}.")
        stamp.touch()
    return str(python)


def steps(action: str, arguments: tuple[str, ...]) -> list[list[str]]:
    """The modules to run for an action, each with its arguments."""
    if action == "lint":
        return [["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"]]
    if action == "docs":
        return [["sphinx", "-W", "--keep-going", "-q", "-b", "html", "docs", "build/site"]]
    if action == "install":
        return []
    chosen = ["-m", "long" if action == "test-long" else "not long"]
    parallel = ["-n", str(min(8, os.cpu_count() or 1)), "--dist", "worksteal"]
    timing = ["--durations=20", f"--junitxml=build/durations/{action}.xml"]
    return [["pytest", "-q", *parallel, *timing, *chosen, *arguments]]


def main(action: str = "", *arguments: str) -> int:
    if action not in ("run", "test", "test-long", "lint", "docs", "install"):
        sys.exit(__doc__)
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        sys.exit(f"samsara_torch needs Python 3.11 to 3.13, and this is {sys.version.split()[0]}.")
    target = str(ROOT) + ("" if action == "run" else "[dev]")
    python = environment(ROOT / ".venv", ["--constraint", str(CONSTRAINTS), "--editable", target])
    if action == "run":
        named = any(word.startswith("+experiment=") for word in arguments)
        command = [
            python,
            "-m",
            "samsara_torch",
            *([] if named else ["+experiment=gmm"]),
            *arguments,
        ]
        if os.name != "nt":
            os.execv(python, command)  # so that Ctrl-C reaches the sampler alone, and it saves
        return subprocess.call(command)
    statuses = [
        subprocess.call([python, "-m", *step], cwd=ROOT) for step in steps(action, arguments)
    ]
    return max(statuses, key=abs, default=0)  # a step that a signal killed has a negative status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
