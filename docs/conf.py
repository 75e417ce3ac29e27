"""The manual as a site: `python -m sphinx -W -b html docs build/site`. It needs no network."""

import re
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent))

import samsara_torch  # noqa: E402

project = "samsara_torch"
author = "The samsara_torch developers"
release = samsara_torch.__version__
language = "en"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

myst_heading_anchors = 4  # for links such as page.md#some-heading
default_role = "literal"  # docstrings use single backticks, as Markdown does
smartquotes = False  # quotes and dashes in the text are often code

add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_ivar = True

_MANUAL = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
_MENTIONED = {
    name
    for pattern in (r"`(\w+)[(`]", r"[\w\])]\.(\w+)", r"def (\w+)\(self")
    for name in re.findall(pattern, _MANUAL)
}


def _skip_member(app, what, name, member, skip, options):
    """Leave out what the manual never mentions, unless api.md asks for all of a class."""
    if member is samsara_torch.sample:
        return True  # it has its own entry, and excluding the name would hide `Prior.sample` too
    if what == "module" or options.undoc_members:
        return None
    is_tuple_field = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return True if is_tuple_field or name not in _MENTIONED else None


def _keep_settings_apart(app, what, name, member, options, lines):
    """`sample` lists one setting a line, which would otherwise run into a paragraph."""
    heading = "Settings, with their defaults:"
    if heading in lines:
        at = lines.index(heading)
        lines[at : at + 1] = [".. code-block:: text", f"   :caption: {heading[:-1]}", ""]


def setup(app):
    app.connect("autodoc-skip-member", _skip_member)
    app.connect("autodoc-process-docstring", _keep_settings_apart)
