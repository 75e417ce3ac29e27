"""Units as people spell them in a file's header, and the factors between them.

This does not use astropy, which is optional and takes few of these spellings.
"""

import math
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from scipy import constants

_PREFIXES = {
    **{"Y": 1e24, "Z": 1e21, "E": 1e18, "P": 1e15, "T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3},
    **{"h": 1e2, "da": 1e1, "d": 1e-1, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9},
    **{"p": 1e-12, "f": 1e-15, "a": 1e-18, "z": 1e-21, "y": 1e-24},
    **{"giga": 1e9, "mega": 1e6, "kilo": 1e3, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6},
    **{"nano": 1e-9, "pico": 1e-12},
}
# Each row has the spellings of a unit, its base unit, and its size in that. Only differences are
# converted, so a degree Celsius is a kelvin.
_RELATED = [
    ("s sec second", "s", 1),
    ("min minute", "s", constants.minute),
    ("h hr hour", "s", constants.hour),
    ("d day", "s", constants.day),
    ("wk week", "s", constants.week),
    ("month", "s", constants.Julian_year / 12),
    ("yr year", "s", constants.Julian_year),
    ("m meter metre", "m", 1),
    ("micron", "m", constants.micron),
    ("Å AA angstrom", "m", constants.angstrom),
    ("pc parsec", "m", constants.parsec),
    ("K kelvin C °C degC celsius", "K", 1),
    ("°F degF fahrenheit", "K", constants.degree_Fahrenheit),
    ("rad radian", "rad", 1),
    ("° deg degree", "rad", constants.degree),
    ("arcmin", "rad", constants.arcmin),
    ("arcsec as", "rad", constants.arcsec),
    ("Pa pascal", "Pa", 1),
    ("bar", "Pa", constants.bar),
    ("Torr torr mmHg", "Pa", constants.torr),
    ("atm", "Pa", constants.atm),
    ("J joule", "J", 1),
    ("eV", "J", constants.eV),
    ("erg", "J", constants.erg),
    ("cal", "J", constants.calorie),
    ("T tesla", "T", 1),
    ("G gauss", "T", 1e-4),
    ("% percent pct", "", 1e-2),
    ("‰ permille", "", 1e-3),
    ("ppm", "", 1e-6),
    ("ppb", "", 1e-9),
]
_UNRELATED = [
    *("Jy jy jansky", "mag magnitude", "count ct cnt", "cps", "ADU adu", "Crab", "Hz hertz"),
    *("V volt", "A amp ampere", "W watt", "Ω Ohm ohm", "S", "F", "H", "N newton", "g gram"),
    *(
        "L l liter litre",
        "mol",
        "M",
        "b barn",
        "Bq",
        "Gy",
        "Sv",
        "Gal",
        "Da",
        "dB",
        "OD",
        "ppt",
        "electron",
        "Oe",
        "emu",
        "Ci",
        "lx",
        "lm",
        "sr",
        "Wb",
        "IU",
    ),
]
_SYMBOLS = {
    spelling: (base, size)
    for spellings, base, size in [*_RELATED, *((row, row.split()[0], 1) for row in _UNRELATED)]
    for spelling in spellings.split()
}
VELOCITY = re.compile(
    r"(?:(?<![a-z])|(?<=rv)|(?<=err))"
    r"([kcm]?m)[ _./*]*(?:per[ _]|p)?s(?:ec)?(?:[ _^*{$]*[-−⁻]?[1¹]\}?\$?)?(?![a-z0-9])",
    re.I,
)
"""km/s, KM/S, km s-1, kms, km_s, kmps and the like. Its group is the length."""
_JULIAN_DATE = re.compile(r"(?<![a-z])[bhmrtk]{0,2}jd(?![a-z])", re.I)
_REMARK = re.compile(
    r"\b(AB|ST|[Vv]ega|rms|stat|[A-Z]{1,2}T)\b|\d* ?-?(sigma|σ)|\d+ ?%"
    r"| (since|from|after) .*|[,;].*"
)
"""What stands beside a unit without being one. Time scales and zones, such as TT, end in T."""
_FACTOR = re.compile(
    r"(?P<slash>/)|(?<![\d.])(?:1(?:\.0*)?[eE]|10\^?(?=[-+])|10\^)(?P<decades>[-+]?\d\d?)"
    r"|(?<![\d.])1(?P<zeros>0{1,9})(?![\d.])"
    r"|(?P<symbol>°?[^\W\d_]+|[°%‰])(?:\^?(?P<power>[-+]?\d)(?!\d))?"
)


class Unit(NamedTuple):
    size: float
    powers: dict[str, int]
    """Of each base unit. A symbol that is not known, such as `beam`, is a base of its own."""
    known: bool
    """Whether any of it is surely a unit, where `normalised` or `star 2` is only a remark."""


def parse(text: str) -> Unit:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("**", "^").strip()
    if _JULIAN_DATE.search(text):
        text = "d"
    text = re.sub(r"\\mu ?", "μ", text)
    text = _REMARK.sub("", re.sub(r"\\math\w+|\\rm|[\\${}]", "", text)).strip()
    text = re.sub(r"(?i)(?:°|deg(?:rees?)?)[ _.]*([CF])(?:elsius|ahrenheit)?\b", _degrees, text)
    text = re.sub(r"(?i)per ?cent\b", "%", re.sub(r"\be-(?!\d)", "electron", text))
    if group := re.fullmatch(r"\((.+)\)\^?([-+]?\d)", text):  # (km/s)^2
        inner, power = parse(group[1]), int(group[2])
        return Unit(inner.size**power, {b: p * power for b, p in inner.powers.items()}, inner.known)
    if text != "ms" and (velocity := VELOCITY.fullmatch(text)):
        text = f"{velocity[1].lower()}/s"
    size, sign, known = 1.0, 1, False
    powers: Counter[str] = Counter()
    for factor in _FACTOR.finditer(re.sub(r"(?i)\bper\b", "/", text)):
        if factor["slash"]:
            sign = -1
        elif factor["symbol"]:
            found, power = _symbol(factor["symbol"]), sign * int(factor["power"] or 1)
            base, scale = found or (factor["symbol"].lower().removesuffix("s"), 1)
            size, known = size * scale**power, known or found is not None
            powers[base] += power
        else:
            size, known = (
                size * 10.0 ** (sign * int(factor["decades"] or len(factor["zeros"]))),
                True,
            )
    return Unit(size, {base: power for base, power in powers.items() if base and power}, known)


def ratio(unit: str, target: str, power: int = 1) -> float | None:
    """What turns numbers in `unit` into numbers in `target`. None if their kinds differ.

    With a `power`, `unit` is that of the numbers to that power, as a variance's is.
    """
    old, new = parse(unit), parse(target)
    if old.powers == {base: power * each for base, each in new.powers.items()}:
        factor = old.size ** (1 / power) / new.size
        return 1.0 if math.isclose(factor, 1) else factor  # equal units change no digit
    if "ms" in (unit, target):  # beside a velocity, as in rv_ms, it is not a millisecond
        unit, target = ("m/s" if each == "ms" else each for each in (unit, target))
        return ratio(unit, target, power)
    return None


def is_fraction(unit: str) -> bool:
    """Whether it is per cent, ppm or the like."""
    return parse(unit).known and not parse(unit).powers and not re.search(r"\d", unit)


def _degrees(match: re.Match[str]) -> str:
    return f"°{match[1].upper()}"


def _symbol(text: str) -> tuple[str, float] | None:
    """The base unit and the size of one symbol, which may have a prefix."""
    readings = [text]
    if len(text) > 2:
        # Case tells mJy from MJy, and means nothing in Days or SECONDS.
        spelt_out = [text.lower(), text.lower().removesuffix("s")]
        readings += [word for word in spelt_out if len(word) > 4 or word in _SYMBOLS]
    for word in readings:
        if word in _SYMBOLS:
            return _SYMBOLS[word]
    for word in readings:
        for prefix, scale in _PREFIXES.items():
            if word.startswith(prefix) and (found := _SYMBOLS.get(word[len(prefix) :])):
                return found[0], scale * found[1]
    return None
