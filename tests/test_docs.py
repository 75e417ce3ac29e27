"""The manual's code runs, and its tables and links are complete."""

import re

import manual
import pytest
from examples import PAGES, ROOT, run_examples

from samsara_torch.entry.move_choices import move_choices


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    run_examples(ROOT / page, tmp_path, monkeypatch)


def test_every_setting_and_choice_is_documented():
    reference = (ROOT / "docs/running.md").read_text()
    assert manual.with_current_settings(reference) == reference, "run scripts/manual.py settings"
    pages = {"experiment": "experiments", "birth": "extending", "mutation": "extending"}
    for group, page in pages.items():
        text = (ROOT / f"docs/{page}.md").read_text()
        names = [p.stem for p in (ROOT / "conf" / group).glob("*.yaml")]
        names += move_choices().get(group, {})
        assert [name for name in names if f"| `{name}` |" not in text] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"
