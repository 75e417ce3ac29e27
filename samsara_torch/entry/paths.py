"""Paths in overrides are text, which Hydra's grammar would take for numbers, lists or mistakes."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from samsara_torch.settings import SECTIONS, SETTINGS, literal

_OVERRIDE = re.compile(r"(\+{0,2}(?:data\.path|data\.dataset|output))=(.+)", re.S)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_CALL = re.compile(r"(?:str|choice|range|sort|shuffle|tag)\(.*\)")
_ESCAPE = re.compile(r"\\([\\()\[\]{}:=, \t])")
# What can follow ${ in an interpolation: a setting, or a resolver such as now: or oc.env:.
_REFERENCE = rf"\s*(?:\.+\w|[\w.]+:|(?:{'|'.join([*SECTIONS, *SETTINGS, 'hydra'])})\s*[.\[}}])"
_ITEM = re.compile(
    rf"\s*(?:{_QUOTED})\s*(?=,|$)|(?:\\.|\([^()]*\)|\[[^\[\]]*\]|\{{[^{{}}]*\}}|[^,])+", re.S
)


def with_paths_as_text(words: Sequence[str], sweep: bool = False) -> list[str]:
    """`words` with each path quoted for Hydra where needed. In a `sweep`, commas part paths."""
    return [_override(word, sweep) for word in words]


def quoted(path: str) -> str:
    """The value of an override that gives exactly `path`."""
    return _spelt(literal(path))


def _override(word: str, sweep: bool) -> str:
    match = _OVERRIDE.fullmatch(word)
    if match is None:
        return word
    key, value = match.groups()
    several = sweep and not _exists(value) and not _CALL.fullmatch(value)
    items = [item.strip() for item in _ITEM.findall(value)] if several else [value]
    return f"{key}={','.join(map(_item, items))}"


def _item(text: str) -> str:
    if text.lower() == "null":
        return text
    if _exists(text):
        return quoted(text)
    # Whoever has used Hydra's quotes, escapes or functions means them.
    if _CALL.fullmatch(text) and _parsed(text) is not None:
        return text
    if re.fullmatch(_QUOTED, text, re.S):
        inner = _parsed(text)
        if isinstance(inner, str):
            # A backslash before ${ is the user's own escape.
            meant = inner if "\\${" in inner else literal(inner, _REFERENCE)
            return text if meant == inner else _spelt(meant)
    plain = _ESCAPE.sub(r"\1", text)
    if plain != text and _parsed(text) == plain:
        return text
    return _spelt(literal(text, _REFERENCE))


def _spelt(text: str) -> str:
    # A sweep names its folders after its overrides, so needless quotes would rename them.
    plain = _parsed(text) == text and "\\" not in text
    return text if plain else QuotedString(text, Quote.single).with_quotes()


def _parsed(text: str) -> object:
    """What Hydra makes of a value; None if nothing."""
    try:
        return OverridesParser.create().parse_overrides([f"key={text}"])[0].value()
    except HydraException:
        return None


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (these never raise)
