"""Rewrite the table of settings in docs/configuration.md from samsara_torch/settings.py."""

import re
from pathlib import Path

from samsara_torch.settings import SETTINGS, spelt

PAGE = Path(__file__).resolve().parents[1] / "docs" / "configuration.md"
HEAD = "| Setting | Default | Meaning |\n|---|---|---|\n"


def updated(page: str) -> str:
    rows = "".join(f"| `{n}` | `{spelt(s.default)}` | {s.meaning} |\n" for n, s in SETTINGS.items())
    before, after = page.split(HEAD)
    return before + HEAD + rows + re.sub(r"\A(\|.*\n)*", "", after)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
