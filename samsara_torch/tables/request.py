"""What the user asks of a file, whatever its format, and how large it may be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from samsara_torch.errors import DataError
from samsara_torch.settings import Limits, past_limit
from samsara_torch.tables.table import Column, listing
from samsara_torch.tables.times import Calendar


@dataclass(frozen=True)
class Request:
    columns: list[Column] | None
    dataset: str | None
    calendar: Calendar
    limits: Limits
    # The rest are for text and spreadsheets.
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    skip_rows: int
    labels: bool = False
    """Whether `columns` may choose text."""

    def admit(self, source: str, rows: int = 0, columns: int = 0, size: float = 0) -> None:
        """Refuse so many rows, columns or bytes, which may be all that has been seen so far."""
        for name, found, what in (
            ("rows", rows, f"{rows:,} rows"),
            ("columns", columns, f"{columns:,} columns"),
            ("megabytes", size / 1e6, f"{size / 1e6:,.6g} MB when unpacked"),
        ):
            if found > (limit := getattr(self.limits, name)):
                raise DataError(past_limit(f"{source}: at least {what}", name, limit))

    def admit_arrays(self, source: str, arrays: Sequence[tuple[Sequence[int], int, int]]) -> None:
        """The same for arrays side by side, each as its shape, item size and number of fields."""
        rows = max((shape[0] for shape, _, _ in arrays if shape), default=1)
        columns = sum(math.prod(shape[1:2]) * max(1, fields) for shape, _, fields in arrays)
        # Small integers grow on their way to float64.
        size = sum(math.prod(shape) * max(item, 8 * fields, 8) for shape, item, fields in arrays)
        self.admit(source, rows, columns, min(size, 1e30))

    def part(self, source: str, names: Sequence[str], likely: Sequence[int], noun: str) -> int:
        """The position of the sheet or HDU that `dataset` names, or of the only `likely` one."""
        if self.dataset is None:
            if len(likely) == 1:
                return likely[0]
            found = list(likely)
            problem = f"several {noun}s hold data" if likely else f"no {noun} holds data"
        else:
            wanted = self.dataset.strip()
            found = [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
            found = found or [i for i in range(len(names)) if str(i) == wanted]
            if len(found) == 1:
                return found[0]
            problem = f"data.dataset={wanted} names {len(found) or 'no'} {noun}{'s' * bool(found)}"
        choices = listing([f"{i}: {names[i]}" for i in found or range(len(names))])
        raise DataError(
            f"{source}: {problem}. Set data.dataset to the position or name of one of {choices}."
        )
