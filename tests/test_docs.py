"""The manual's code runs, and its tables and links are complete."""

import re

import manual
import numpy as np
import pytest
from examples import PAGES, ROOT, run_examples
from scipy import linalg, stats

import samsara_torch as st
from samsara_torch.entry.move_choices import move_choices


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    run_examples(ROOT / page, tmp_path, monkeypatch)


def test_the_gallerys_challenge_has_the_stated_noise():
    scope, blocks = {"st": st}, (ROOT / "docs/experiments.md").read_text().split("```")
    exec(next(code for code in blocks if "def challenge" in code).removeprefix("python"), scope)
    t, velocity = np.array([0.0, 10, 20]), np.array([1.0, -2, 0.5])
    model = scope["challenge"](t, velocity, np.ones(3))
    found = float(model.likelihood(model.society({"globals": {"jitter": 2.0}})))
    covariance = linalg.toeplitz([3 + 1 + 4, 3 * np.exp(-2.02), 3 * np.exp(-0.08)])
    steps = np.diff(np.eye(3), axis=0)  # which the unknown offset leaves alone
    expected = stats.multivariate_normal(cov=steps @ covariance @ steps.T).logpdf(steps @ velocity)
    assert found == pytest.approx(expected)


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
