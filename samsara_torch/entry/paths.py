"""Paths and column names are text, which Hydra would take for numbers, lists or mistakes."""

import os
import re
import shlex
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from samsara_torch.errors import ConfigError
from samsara_torch.settings import SECTIONS, SETTINGS, literal

_OVERRIDE = re.compile(r"(\+{0,2}(?:data\.path|data\.dataset|output))=(.+)", re.S)
_DATA_OPTION = re.compile(r"(\+{0,2}data\.\w+)=(.+)", re.S)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_CALL = re.compile(r"(?:str|choice|range|sort|shuffle|tag)\(.*\)")
_ESCAPE = re.compile(r"\\([\\()\[\]{}:=, \t])")
# What can follow ${ in an interpolation: a setting, or a resolver such as now: or oc.env:.
_REFERENCE = rf"\s*(?:\.+\w|[\w.]+:|(?:{'|'.join([*SECTIONS, *SETTINGS, 'hydra'])})\s*[.\[}}])"
_ITEM = re.compile(
    rf"\s*(?:{_QUOTED})\s*(?=,|$)|(?:\\.|\([^()]*\)|\[[^\[\]]*\]|\{{[^{{}}]*\}}|[^,])+", re.S
)


def with_paths_as_text(words: Sequence[str], sweep: bool = False) -> list[str]:
    """`words` with paths and data options quoted where needed. In a `sweep`, commas part values."""
    return [_override(word, sweep) for word in _rejoined(words)]


def refuse_unparsable(words: Sequence[str]) -> None:
    """Say how to write an override that Hydra cannot read, where it would only quote its parser."""
    words = with_paths_as_text(words)
    for before, word in zip(["", *words], words, strict=False):
        # Hydra's flags take values of their own, all but the one for a sweep.
        flagged = before.startswith("-") and not re.fullmatch(r"-m|--mu\w*|.*=.*", before)
        if word.startswith("-") or flagged or _parses(word):
            continue
        key, _, value = word.partition("=")
        mended = f"{key}={_as_text(value)}"
        if _depth(value):
            advice = "Its brackets do not pair up."
        elif value and _parses(mended):
            advice = f"Put text in quotes, inside the quotes of the whole: {shlex.quote(mended)}"
        else:
            advice = (
                "An override is KEY=VALUE, with no space beside the sign. Put one that holds "
                "spaces in quotes, as in 'data.columns=[depth,air temperature]'."
            )
        raise ConfigError(f"Cannot read the override {word!r}. {advice}")


def quoted(path: str) -> str:
    """The value of an override that gives exactly `path`."""
    return _spelt(literal(path))


def _override(word: str, sweep: bool) -> str:
    match = _OVERRIDE.fullmatch(word)
    if match is None:
        option = _DATA_OPTION.fullmatch(word)
        return word if option is None else _data_option(option[1], option[2], sweep)
    key, value = match.groups()
    several = sweep and not _exists(value) and not _CALL.fullmatch(value)
    items = [item.strip() for item in _ITEM.findall(value)] if several else [value]
    return f"{key}={','.join(map(_item, items))}"


def _data_option(key: str, value: str, sweep: bool) -> str:
    """These hold only names, marks and numbers, so what Hydra cannot read can only be text."""
    columns = key.endswith(".columns")
    if columns and _depth(value):
        return f"{key}={value}"
    if sweep and not _parses(f"key={value}"):
        return f"{key}={','.join(map(_as_text, _split(value)))}"
    if columns and not sweep and len(_split(value)) > 1:
        value = f"[{value}]"
    return f"{key}={_as_text(value)}"


def _as_text(value: str) -> str:
    """`value` with quotes around whatever Hydra cannot read in it, a list's items one by one."""
    if _parses(f"key={value}"):
        return value
    if value.startswith("[") and value.endswith("]") and not _depth(value):
        return f"[{','.join(map(_as_text, _split(value[1:-1])))}]"
    return QuotedString(literal(value), Quote.double).with_quotes()


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    items: list[str] = []
    for part in text.split(","):
        opened = items and (_depth(items[-1]) > 0 or _in_open_quote(items[-1]))
        items.append(f"{items.pop()},{part}" if opened else part)
    return [item.strip() for item in items]


def _in_open_quote(item: str) -> bool:
    return item.strip().startswith(("'", '"')) and not re.fullmatch(_QUOTED, item.strip(), re.S)


def _depth(text: str) -> int:
    """How many more brackets open than close, outside quotes."""
    bare = re.sub(rf"(?<!\w)(?:{_QUOTED})|\\.", "", text)
    return sum(map(bare.count, "([{")) - sum(map(bare.count, ")]}"))


def _rejoined(words: Sequence[str]) -> list[str]:
    """`words` with a list of columns put together again, if a shell has cut it at its spaces."""
    joined: list[str] = []
    for word in words:
        cut = joined and re.match(r"\+*data\.columns=\[", joined[-1]) and _depth(joined[-1]) > 0
        joined.append(f"{joined.pop()} {word}" if cut and "=" not in word else word)
    return joined


def _parses(word: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([word])
    except HydraException:
        return False
    return True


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
