"""Which of a table's columns are x, y, the errors and the instruments.

Whole words of the headings propose a role, and units and values can rule it out. What is then
still unclear is asked.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from samsara_torch import Table
from samsara_torch.errors import DataError
from samsara_torch.models import headings
from samsara_torch.models.headings import Heading

INSTRUMENTS, FILTERS = "instruments", "filters"
"""Kinds of group. Instruments may be told by their labels too, and filters only by a heading."""
MOST_INSTRUMENTS = 20
"""A column with more distinct values than this measures something."""
_MOST_COLUMNS = 500
"""Among more than this, names single out nothing, and comparing them all takes long."""
_PLAINLY_X = 2
"""The rank of a column that is named x or holds times."""


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME = _set("t time times date dates datetime timestamp year zeit datum temps tiempo tempo fecha")
_JULIAN_DATE = re.compile(r"[bhmrtk]{0,2}jd(?:utc|tdb|tt|obs|mid)?|jdb")
_ABOUT_TIME = _set(
    "obs observation mid utc ut tdb tt bary barycentric julian decimal elapsed unix gps stamp of in"
)
"""Words that leave a time a time, where exposure, reaction or dead do not."""
_PERIODS = _set("month week day days hour hours minute minutes second seconds years quarter epoch")
_AXES = _PERIODS | _set(
    "wavelength wave wavelen wl lambda λ wavenumber frequency freq energy channel theta θ angle "
    "shift depth position distance step iteration"
)
_VELOCITY = _set("rv rvs vel velocity vrad vr mnvel radvel hrv")
_VALUES = _set(
    "y value values flux intensity count counts signal mag magnitude absorbance transmittance"
)
_ERROR = _set(
    "err errs error errors sigma σ unc uncert uncertainty uncertainties sd std stdev stddev stderr "
    "errorbar errorbars se sem esd ± fehler erreur incertitude unsicherheit"
)
_VARIANCE = _set("variance var ivar invvar")
_GLUED = "error|err|sigma|sig|uncert|unc|stdev|std|sd|ivar|var"
"""Written without a break before or after their quantity, as in yerr and errvel."""
_MARKS = "delta|[desuδ]"
"""Mean an error only before a quantity of the table, as in dy, e_RV, svrad and u(T)."""
_ABOUT_ERROR = _set(
    "standard dev deviation bar bars of on in the 1 one stat statistical tot total abs absolute "
    "meas measurement formal internal est estimated inverse inv rel relative frac fractional"
)
_NO_DEVIATION = re.compile(
    r"lo|low|lower|hi|high|up|upper|plus|minus|pos|neg|min|max|sys|syst|systematic|ci|hpd|"
    r"confidence|margin|expanded|squared?|sq|log|ln|[2-9]|\d\d"
)
"""One side of an error, a part of it, a multiple or a function."""
_WEIGHT = _set("weight weights wt wgt w")
_INSTRUMENT = re.compile(
    r"(?:ins|inst|instr|instrument|tel|telescope|spectro|spectrograph|spectrometer|group|observer|"
    r"observatory|facility|site|source|set|dataset|filt|filter|band|passband)s?(?:name|id|code|no|num|number|index|label)?"
)
_SPECTROGRAPH = re.compile(
    r"(?i)(?<![a-z])(harps|hires|espresso|coralie|sophie|elodie|carmenes|neid|expres|feros|apf|pfs)"
)
_INDICATOR = re.compile(
    r"(?:ccf)?(?:fwhm|contrast|bis|bisector|bis(?:ector)?span|span|vspan)|s(?:value|val|index|hk|mw)|"
    r"(?:log)?rp?hk|h(?:alpha|α|a)(?:index)?|crx|dlw"
)
"""Measures of a star's activity that come with its velocities."""
_COMMENT = _set("flag flags quality comment comments note notes remark remarks status weather")


@dataclass(frozen=True, eq=False)
class Column:
    heading: Heading
    values: np.ndarray
    """Without its gaps."""
    dated: bool = False

    @property
    def name(self) -> str:
        return self.heading.name

    @cached_property
    def words(self) -> tuple[str, ...]:
        """Those of the heading, with s.d. as one word."""
        joined = re.sub(r"\bs ([de])( m)?\b", r"s\1", " ".join(self.heading.words))
        return tuple(joined.split())

    @cached_property
    def phrases(self) -> set[str]:
        """Each run of neighbouring words, joined."""
        ends = range(len(self.words) + 1)
        return {"".join(self.words[start:end]) for end in ends for start in range(end)}

    @cached_property
    def sorted(self) -> bool:
        steps = np.diff(self.values)
        return bool((steps >= 0).all() or (steps <= 0).all()) and bool(steps.any())

    @cached_property
    def is_time(self) -> bool:
        words, heading = {word for word in self.words if not word.isdigit()}, self.heading
        if self.dated or any(map(_JULIAN_DATE.fullmatch, words)):
            return True
        if not (words & _TIME and words <= _TIME | _ABOUT_TIME):
            return False
        # Without a unit, a capital T is more often a temperature.
        return heading.unit_is("s") if heading.unit else not re.match(r"T\b|T_", self.name)

    @cached_property
    def x_rank(self) -> int:
        """How plainly the name says x: 2 for a time, 1 for another axis, and below 0 for a y."""
        words = set(self.words)
        if self.is_time or words == {"x"}:
            return _PLAINLY_X
        if words and words <= _VELOCITY | {"y", "value", "radial"}:
            return -2
        return -1 if words & (_VALUES | _VELOCITY) else 1 if words & _AXES else 0

    @property
    def names_instruments(self) -> bool:
        return bool(_INSTRUMENT.fullmatch("".join(self.words)))

    @property
    def few_labels(self) -> bool:
        return len(set(self.values)) <= min(MOST_INSTRUMENTS, len(self.values) / 2)

    def is_called(self, quantity: str) -> bool:
        """Whether an error of that `quantity`, its words joined, is this column's."""
        velocities = quantity in {*_VELOCITY, "v"} and bool(self.phrases & _VELOCITY)
        return velocities or quantity in self.phrases


@dataclass(frozen=True)
class Roles:
    x: Column | None
    """None for the row number."""
    y: Column
    errors: Column | None = None
    groups: Column | None = None


def assign(table: Table, grouped: str | None) -> Roles:
    """The roles of the columns. Only if `grouped` is there one of groups."""
    whole = table.whole or table  # a gap in one column must not hide the values of another
    listed = whole.in_order()
    if len(dict(listed)) < len(listed) or np.iscomplexobj(table.values):
        raise DataError(f"{table.source}: the columns must be real, and have distinct names.")
    sideways = table.positional and len(listed) > max(4, len(whole.values))
    if sideways or len(listed) > _MOST_COLUMNS:
        raise DataError(
            f"{table.source}: there are {len(listed)} columns of {len(whole.values)} rows. Set "
            "data.columns to those to use, or transpose the data if each row is a variable."
        )
    parsed = headings.parse([*dict(listed), *whole.texts], table.units)
    numbers = [
        Column(
            parsed[name], values[~np.isnan(values)], name not in table.names or name in table.dates
        )
        for name, values in listed
    ]
    texts = [Column(parsed[name], cells[cells != ""]) for name, cells in whole.texts.items()]
    choice = _Choice(table.source, numbers, texts if grouped == INSTRUMENTS else None)
    named = [c for c in (*numbers, *texts) if c.names_instruments and c.few_labels]
    if grouped == FILTERS and named and len(numbers) - (named[0] in numbers) > 1:
        choice.numbers = [column for column in numbers if column not in named]
        found = choice.by_order() if table.positional else choice.by_name()
        return replace(found, groups=choice.only(named))
    return choice.by_order() if table.positional else choice.by_name()


def indicators(table: Table) -> list[str]:
    """The columns that are named as indicators of a star's activity."""
    parsed = headings.parse(table.names, table.units)
    return [
        name for name, heading in parsed.items() if _INDICATOR.fullmatch("".join(heading.words))
    ]


def power(errors: Column, y: Column) -> int:
    """The power of the standard deviation that `errors` holds: 2 for a variance."""
    name = "".join(word for word in errors.words if word not in y.words)
    if re.search(r"ivar(?!i)|inv(erse)?var", name):
        return -2
    # var3 is a variable.
    return 2 if re.search(r"variance|var$|^var(?![i\d])", name) else 1


class _Choice:
    """`texts` is None unless the experiment takes instruments."""

    def __init__(self, source: str, numbers: list[Column], texts: list[Column] | None) -> None:
        self.source, self.numbers, self.texts = source, numbers, texts

    def by_order(self) -> Roles:
        numbers, grouped = self.numbers, self.texts is not None
        if len(numbers) > 3 + grouped:
            self.ask("there are more columns than the experiment takes")
        padded = [None] * (len(numbers) == 1) + [*numbers, None, None]
        x, y, errors, groups = padded[:4]
        assert y is not None
        if errors is not None and set(errors.words) & _WEIGHT - {"w"}:
            raise DataError(
                f"{self.source}: {errors.name!r} is a weight, and the errors must be standard "
                "deviations. Leave it out of data.columns, or name it ivar if it is 1/variance."
            )
        if grouped and groups is None and errors is not None and errors.names_instruments:
            errors, groups = None, errors
        if groups is None and self.texts:
            # A column that has a name here was chosen by the user.
            groups = self.only([text for text in self.texts if text.words or text.few_labels])
        return Roles(x, y, errors, self.instruments(groups))

    def by_name(self) -> Roles:
        if len(self.numbers) == 1:
            return Roles(None, self.numbers[0])
        named = [] if self.texts is None else [*self.numbers, *self.texts]
        named = [column for column in named if column.names_instruments]
        left = [column for column in self.numbers if column not in named]
        errors = {column: of for column in left if (of := _error_of(column, left)) is not None}
        left = [column for column in left if column not in errors]
        if len(left) == 1 and errors and left[0].x_rank >= (0 if left[0].sorted else 1):
            left.append(next(iter(errors)))  # beside x alone, sigma or error is what was measured
            del errors[left[1]]
        x, y = self.axes(left, list(errors.values()))
        others = [column for column in left if column is not y]
        return Roles(x, y, self.errors(errors, x, y, others), self.groups(named))

    def axes(self, columns: list[Column], quantities: list[str]) -> tuple[Column | None, Column]:
        """x and y. `quantities` are those that the table has errors of."""
        if len(columns) == 2:
            return self.pair(*columns)
        if len(columns) < 2:
            if not columns or columns[0].x_rank >= 0 or self.texts is not None:
                self.ask("no two columns are plainly x and y")
            return None, columns[0]
        ranked = sorted(columns, key=lambda column: -column.x_rank)
        x = ranked[0]
        if x.x_rank <= max(0, ranked[1].x_rank) or (x.x_rank == 1 and not x.sorted):
            self.ask("no one column is plainly x")
        finer = [column.name for column in ranked[1:] if set(column.words) & _PERIODS]
        if finer and x.is_time and len(set(x.values)) <= len(x.values) / 2:
            self.ask(f"{x.name!r} and {finer[0]!r} seem to be parts of one date")
        # flux is y, where sky_flux need not be.
        ys = [c for c in ranked[1:] if c.x_rank == -2] or [
            c for c in ranked[1:] if c.words and set(c.words) <= _VALUES
        ]
        if len(ys) != 1:
            ys = [column for column in ys or ranked[1:] if any(map(column.is_called, quantities))]
        # A sorted velocity beside a frequency is a second axis.
        if len(ys) != 1 or (ys[0].sorted and x.x_rank < _PLAINLY_X):
            self.ask("no one column is plainly y")
        return x, ys[0]

    def pair(self, first: Column, second: Column) -> tuple[Column, Column]:
        """x comes first, unless the names say otherwise. Being sorted is a sign of x."""
        one, two = first.x_rank, second.x_rank
        for x, y in ((first, second), (second, first)):
            plainly_x = x.x_rank == _PLAINLY_X and (y.x_rank < 0 or x.dated or x is first)
            if x.x_rank > y.x_rank and (plainly_x or y.words == ("y",)):
                return x, y
        if first.sorted and not second.sorted:
            # A time out of order may be y. Ask, unless the first column is named as an axis.
            if two < _PLAINLY_X or one > 0:
                return first, second
        elif second.sorted and not first.sorted:
            if two > one:
                return second, first
            if one >= 0 > two:
                return first, second
        elif one >= two or (one >= 0 and two < _PLAINLY_X):
            return first, second
        elif one < 0 < two or (two == _PLAINLY_X and not first.sorted):
            return second, first
        return self.ask(f"either of {first.name!r} and {second.name!r} could be x")

    def errors(
        self, found: dict[Column, str], x: Column | None, y: Column, others: list[Column]
    ) -> Column | None:
        """The errors of y. `found` gives each column of errors the quantity that it names."""

        def short_for_y(quantity: str) -> bool:
            return bool(quantity) and any(word.startswith(quantity) for word in y.words)

        errors = self.only(
            [column for column, quantity in found.items() if y.is_called(quantity)]
            or [
                column
                for column, quantity in found.items()
                if not any(other.is_called(quantity) for other in others)
                or (len(quantity) == 1 and short_for_y(quantity))
            ]
        )
        if errors is None:
            return None
        said = {*errors.words, *errors.heading.remarks} - {*y.words, *y.heading.remarks}
        if any(map(_NO_DEVIATION.fullmatch, said)):
            self.ask(f"{errors.name!r} may not be one standard deviation")
        quantity = found[errors]
        of_y = y.is_called(quantity) or short_for_y(quantity) or quantity in _VALUES | _VELOCITY
        # Only the case of a letter tells the error of T from that of t.
        if x is not None and x.is_called(quantity) and len(quantity) == 1:
            letters = re.findall(r"[^\W\d_]", errors.name.split(" (")[0])
            of_y = y.name[0] in letters and x.name[0] not in letters
        if quantity and not of_y:
            self.ask(f"{errors.name!r} may or may not be the error of {y.name!r}")
        return errors

    def groups(self, named: list[Column]) -> Column | None:
        if named or self.texts is None:
            return self.instruments(self.only(named))
        labels = [text for text in self.texts if text.few_labels and len(set(text.values)) > 1]
        known = [text for text in labels if any(map(_SPECTROGRAPH.search, set(text.values)))]
        unclear = [text.name for text in labels if not set(text.words) & _COMMENT]
        if unclear and not known:
            self.ask(f"{unclear[0]!r} may or may not name instruments")
        return self.only(known)

    def instruments(self, column: Column | None) -> Column | None:
        if column is not None and not column.few_labels:
            self.ask(f"{column.name!r} has too many distinct values to name instruments")
        return column

    def only(self, candidates: list[Column]) -> Column | None:
        if len(candidates) > 1:
            self.ask(f"{candidates[0].name!r} and {candidates[1].name!r} could have the same role")
        return candidates[0] if candidates else None

    def ask(self, reason: str) -> NoReturn:
        names = [column.name for column in [*self.numbers, *(self.texts or ())]]
        order = (
            "x, y and optionally the error"
            if self.texts is None
            else "time, velocity, error and optionally instrument"
        )
        raise DataError(
            f"{self.source}: it is not clear which of the columns {names[:30]} to use, since "
            f"{reason}. Set data.columns to the names or positions (from 0) of {order}, as in "
            "'data.columns=[0,1]'."
        )


def _error_of(column: Column, columns: list[Column]) -> str | None:
    """The quantity whose error the column is named as: "" if unsaid, and None if it is no error."""
    others = [other for other in columns if other is not column]

    def present(quantity: str) -> bool:
        return any(other.is_called(quantity) for other in others)

    marks = _ERROR | _VARIANCE
    words = [*column.words, *(word for word in column.heading.remarks if word in marks)]
    selenium = re.match(r"Se\b", column.name)
    if column.dated or selenium:
        return None
    if set(words) & (_COMMENT | {"code", "count", "rate", "mask"}) and not any(map(present, words)):
        return None
    plain = [
        word for word in words if word not in _ABOUT_ERROR and not _NO_DEVIATION.fullmatch(word)
    ]
    quantity = "".join(word for word in words if word not in marks)
    if not present(quantity):
        quantity = "".join(word for word in plain if word not in marks)
    if set(words) & _ERROR:
        return quantity
    if set(words) & _VARIANCE:
        # var1 and var_a are variables.
        numbered = words[0] == "var" and words[-1].isdigit()
        return quantity if not numbered and (not quantity or present(quantity)) else None
    for pattern in (rf"(?:{_GLUED})(.+)", rf"(.+?)(?:{_GLUED})"):
        glued = re.fullmatch(pattern, quantity)
        if glued and (present(glued[1]) or glued[1] in _VALUES | _VELOCITY | {"x"}):
            return glued[1]
    if not (column.values >= 0).all():
        return None  # dy is a difference, and sig a signal
    if quantity == "sig" or (quantity == "e" and present("y")):
        return "" if any(other.x_rank < 0 for other in others) else None
    marked = re.fullmatch(rf"(?:{_MARKS})(.+)", quantity)
    if marked and (present(marked[1]) or marked[1] in _VELOCITY | {"y", "mag", "flux"}):
        return marked[1]
    return None
