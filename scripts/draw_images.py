"""Run pages of the manual in full, and redraw their pictures in docs/images.

    python scripts/draw_images.py [PAGE ...]

What the examples print is shown, to be compared with the output that the page quotes.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
PICTURES = {
    "quickstart": {"runs/nile/plots/fit.png": "nile.png"},
    "tutorial": {"peaks.png": "peaks.png"},
    "gallery": {"nottingham.png": "nottingham.png", "faithful.png": "faithful.png"},
}
"""By page: the files that it writes, and their names among the images."""


def run(page: str) -> None:
    scope: dict[str, object] = {}
    pattern = r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```"
    for file, language, code in re.findall(pattern, (DOCS / f"{page}.md").read_text(), re.S):
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(code)
        elif language == "python":
            exec(code, scope)
        elif code.startswith("python -m samsara_torch"):
            subprocess.run([sys.executable, *code.split()[1:], "progress=false"], check=True)
        if all(Path(name).exists() for name in PICTURES[page]):
            return


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            sys.path.insert(0, folder)
            run(page)
            for written, name in PICTURES[page].items():
                shutil.copy(written, DOCS / "images" / name)
