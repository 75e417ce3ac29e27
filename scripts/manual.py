"""Regenerate the parts of the manual that come from the code.

    python scripts/manual.py settings             the table of settings, from settings.py
    python scripts/manual.py images [PAGE ...]    the pictures in docs/images

`images` runs the pages' examples in full. Compare what they print with what the pages quote.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from samsara_torch.settings import SETTINGS, spelt

DOCS = Path(__file__).resolve().parents[1] / "docs"
SETTINGS_PAGE = DOCS / "running.md"
TABLE_HEAD = "| Setting | Default | Meaning |\n|---|---|---|\n"
PICTURES = {
    "index": {"runs/nile/plots/fit.png": "nile.png"},
    "models": {"peaks.png": "peaks.png"},
    "experiments": {"nottingham.png": "nottingham.png", "faithful.png": "faithful.png"},
}
"""By page: the files that it writes, and their names among the images."""


def with_current_settings(page: str) -> str:
    """The text of `page`, with its table of settings written anew."""
    rows = "".join(f"| `{n}` | `{spelt(s.default)}` | {s.meaning} |\n" for n, s in SETTINGS.items())
    before, after = page.split(TABLE_HEAD)
    return before + TABLE_HEAD + rows + re.sub(r"\A(\|.*\n)*", "", after)


def run(page: str) -> None:
    """Run a page's examples until they have written its pictures."""
    scope: dict[str, object] = {}
    pattern = r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```"
    for file, language, code in re.findall(pattern, (DOCS / f"{page}.md").read_text(), re.S):
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(code)
        elif language == "python":
            exec(code, scope)
        elif code.startswith("python -m samsara_torch"):
            subprocess.run([sys.executable, *shlex.split(code)[1:], "progress=false"], check=True)
        if all(Path(name).exists() for name in PICTURES[page]):
            return


def draw_images(page: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.insert(0, folder)
        run(page)
        for written, name in PICTURES[page].items():
            shutil.copy(written, DOCS / "images" / name)


def main(command: str = "", *pages: str) -> None:
    if command == "settings":
        SETTINGS_PAGE.write_text(with_current_settings(SETTINGS_PAGE.read_text()))
    elif command == "images":
        for page in pages or PICTURES:
            draw_images(page)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
