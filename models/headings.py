"""A column's heading as whole words and a unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from samsara_torch.models import units

UNNAMED = re.compile(r"column \d+")
"""What the reader calls a column that has no name."""
_BRACKETS = re.compile(r"\s*(?:\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_FUNCTION = re.compile(r"(?:u|s|d|σ|δ|Δ|sigma|sd|se|std|var|err|error|delta)\((\w+)\)")
"""As in u(T), where T is a column and not a unit."""
_WORD = re.compile(r"[σδΔλθν±%]|[A-Z]{2,}|[A-Z]?[^\W\d_A-ZσδΔλθν]+|[A-Z]|\d+")
_CAMEL = re.compile(r"(?<=[A-Z])(?=[A-Z][a-z]{2})(?!.(?:err|sig|unc|std))")
"""Where a word starts after capitals: in RVError, and not in RVerr."""
_NO_UNIT = re.compile(r"\d+|.*jd.*|min|bar|as|counts?|mag\w*", re.I)
"""Parts of a name that mostly belong to the quantity, as in err_min, error_bar and sigma_mag."""


@dataclass(frozen=True)
class Heading:
    name: str
    words: tuple[str, ...]
    """In lower case, without the unit."""
    unit: str | None = None
    sure: bool = False
    """Whether the unit is plainly one. The K of flux_K is as likely to be a filter."""
    remarks: tuple[str, ...] = ()
    """The words in brackets that are not a unit."""

    def unit_is(self, kind: str) -> bool:
        """Whether it has a unit that converts to `kind`."""
        return self.unit is not None and units.ratio(self.unit, kind) is not None


def parse(names: Sequence[str], stated: Mapping[str, str]) -> dict[str, Heading]:
    """The headings of one table, whose `stated` units may be missing from the names."""
    symbols = {re.split(r"[\s_(\[/]", name.strip())[0]: name for name in names}
    return {
        name: _heading(name, stated.get(name), {s for s, of in symbols.items() if of != name})
        for name in names
    }


def words(text: str) -> tuple[str, ...]:
    """`text` split at spaces, punctuation, digits and changes of case."""
    text = _CAMEL.sub(" ", unicodedata.normalize("NFKC", text)).replace("+/-", "±")
    return tuple(word.lower() for word in _WORD.findall(text))


def in_brackets(text: str) -> list[str]:
    return ["".join(inside).strip() for inside in _BRACKETS.findall(text)]


def _heading(name: str, stated: str | None, others: set[str]) -> Heading:
    """`others` are the symbols of the other columns, which an error's name may repeat."""
    if UNNAMED.fullmatch(name):
        return Heading(name, (), stated, True) if _is_unit(stated) else Heading(name, ())
    text = name.strip()
    if (call := _FUNCTION.match(text)) and call[1] in others:
        text = text.replace("(", " ", 1).replace(")", " ", 1)
        stated = None if stated == call[1] else stated
    brackets = in_brackets(text)
    text = _BRACKETS.sub(" ", text).strip()
    unit = next((each for each in (stated, *reversed(brackets)) if _is_unit(each)), None)
    remarks = words(" ".join(each for each in brackets if each != unit))
    if unit is not None:
        return Heading(name, words(text), unit, True, remarks)
    text, unit, sure = _without_unit(text, others)
    return Heading(name, words(text), unit, sure, remarks)


def _is_unit(text: str | None) -> bool:
    return text is not None and units.parse(text).known


def _without_unit(text: str, others: set[str]) -> tuple[str, str | None, bool]:
    """A name without brackets, its unit as in rv_kms, T / K or flux in mJy, and if that is sure."""
    if velocity := units.VELOCITY.search(text, 1):
        start, end = velocity.span()
        return f"{text[:start]} {text[end:]}", velocity[0], True
    quantity, slash, divisor = text.partition("/")
    if _is_unit(divisor) and not re.search(r"[\s_]\S+$", quantity):
        if len(quantity) > 1 and _is_unit(quantity) and quantity == quantity.strip():
            return text, text, False  # counts/s
        return quantity, divisor.strip(), quantity.endswith(" ")
    first, *rest = re.split(r"[\s_,]+", re.sub(r"[\s_]per[\s_]", "/", text))
    if rest and first.lower() in ("%", "percent", "pct"):
        return " ".join(rest), "%", True
    for part in reversed(rest):
        timed = part == "min" and first.lower() in ("t", "time")
        if (timed or not _NO_UNIT.fullmatch(part)) and part not in others and _is_unit(part):
            rest.remove(part)
            return " ".join([first, *rest]), part, len(part) > 1 and not slash
    return text, text if len(text) > 1 and text.isalpha() and _is_unit(text) else None, False
