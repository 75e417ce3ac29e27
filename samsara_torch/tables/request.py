"""What the user asks of a file, whatever its format, and how large it may be."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from samsara_torch.errors import DataError
from samsara_torch.settings import Limits, past_limit
from samsara_torch.tables.table import find, listing
from samsara_torch.tables.times import SECONDS, from_cells

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|", "none": ""}
_WORDS = {
    "delimiter": _DELIMITERS,
    "decimal": {"point": ".", "dot": ".", "comma": ","},
    "date_order": {"dmy": "dmy", "mdy": "mdy"},
    "time_unit": {unit: unit for unit in SECONDS},
}


class Request:
    """The options of `read_table`, checked; and the name and notes of the table to come."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self.notes = name, list[str]()
        self.given = given = {key: value for key, value in options.items() if value is not None}
        self.delimiter, self.decimal, self.date_order, self.time_unit = map(self._word, _WORDS)
        self.header, self.skip_rows = given.get("header"), given.get("skip_rows", 0)
        self.dataset, limits = str(given.get("dataset", "")).strip(), given.get("limits", {})
        columns = given.get("columns", [])
        several = isinstance(columns, Sequence) and not isinstance(columns, str)
        self.columns = list(columns) if several else [columns]
        usable = [isinstance(column, str) or _is_count(column) for column in self.columns]
        for option, sound, form in (
            ("header", isinstance(self.header, bool | None), "true or false"),
            ("skip_rows", _is_count(self.skip_rows), "0 or more lines"),
            ("columns", any(usable) and all(usable), "names, or positions from 0"),
        ):
            if option in given and not sound:
                raise DataError(f"data.{option} must be {form}, not {given[option]!r}.")
        for key, value in limits.items():
            if key not in vars(Limits()) or not isinstance(value, Real) or not float(value) > 0:
                raise DataError(f"limits.{key}={value!r}: give rows, columns or megabytes above 0.")
        self.limits, self.origin = Limits(**limits), None
        if (origin := str(given.get("time_origin") or "first")) != "first":
            self.origin = from_cells([origin], self.date_order, lambda _: "data.time_origin")[0]

    def _word(self, option: str) -> str | None:
        value, words = self.given.get(option), _WORDS[option]
        character = option == "delimiter" and re.fullmatch(r'[^-+\d.eE"\r\n\0]', str(value))
        if value is None or value in words.values() or character:
            return value
        if str(value).lower() not in words:
            raise DataError(f"data.{option}={value!r} is unknown. Use {', '.join(words)}.")
        return words[value.lower()]

    def chosen(self, names: Sequence[str]) -> list[int]:
        """The positions in the file of the columns that `data.columns` asks for, if it does."""
        positions: list[int] = []
        for column in self.columns:
            position = find(names, column) if isinstance(column, str) else int(column)
            if position is None or position >= len(names):
                choices = f"{listing(names)}, at 0 to {len(names) - 1}"
                raise DataError(f"data.columns asks for {column!r}, but there are {choices}.")
            if position in positions:
                raise DataError(f"data.columns gives {names[position]!r} twice. Drop one.")
            positions.append(position)
        return positions

    def admit(self, rows: int = 0, columns: int = 0, size: float = 0) -> None:
        """Refuse counts of rows, columns or bytes past their limits, even of a part of the file."""
        for name, found in (("rows", rows), ("columns", columns), ("megabytes", size / 1e6)):
            if found > (limit := getattr(self.limits, name)):
                raise DataError(past_limit(f"at least {found:,} {name} when unpacked", name, limit))

    def part(self, noun: str, wanted: str, names: Sequence[str], likely: Sequence[int]) -> int:
        """The position of the sheet or HDU that is `wanted`, or else of the only `likely` one."""
        labels = [f"{i}: {name}" for i, name in enumerate(names)]
        if wanted:
            named = [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
            likely = named or [i for i in range(len(names)) if str(i) == wanted]
        if len(likely) != 1:
            what = f"are called {wanted!r}" if wanted else "hold data"
            remedy = f"Set data.dataset to one of {listing([labels[i] for i in likely] or labels)}"
            raise DataError(f"{'several' if likely else 'no'} {noun}s {what}. {remedy}.")
        self.notes.append(f"Used the {noun} {labels[likely[0]]!r} of {listing(labels)}.")
        return likely[0]


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
