"""Times that count from different origins, which would put every phase wrong.

They are refused and never reconciled: nothing tells JD - 2450000 from MJD - 50000, which is half
a day off.
"""

import itertools

import numpy as np

from samsara_torch.errors import DataError

ORIGINS = {
    "JD": 0,
    "MJD or JD - 2400000": 2_400_000,
    "JD - 2440000": 2_440_000,
    "JD - 2450000": 2_450_000,
    "BKJD (JD - 2454833)": 2_454_833,
    "BTJD (JD - 2457000)": 2_457_000,
}
_JULIAN_DATES = 2_400_000, 2_480_000
"""From 1858 to 2077."""
_MODIFIED_DATES = 40_000, 70_000
"""From 1968 to 2050."""
_LONGEST_PAUSE = 30_000
"""In days. A series that stops for 82 years has more likely changed its origin."""
_FEWEST_JUMPS = 4
"""Back and forth from row to row. Blocks of rows in any order jump less often."""


def require_one_origin(days: np.ndarray, groups: np.ndarray | None, name: str) -> None:
    """`days` are the times of the column `name`, in the order of the file's rows."""
    ordered = np.unique(days)
    if len(ordered) < 2:
        return
    late = days > ordered[np.diff(ordered).argmax()]
    early_days, late_days = days[~late], days[late]
    offsets = {abs(a - b) for a, b in itertools.combinations(ORIGINS.values(), 2)}

    def late_within(low: float, high: float) -> bool:
        return bool(low < late_days.min() and late_days.max() < high)

    # A pause of a few thousand days is ordinary, unless the rows show that there was none.
    interleaved = np.count_nonzero(np.diff(late)) >= _FEWEST_JUMPS and any(
        (np.diff(days - offset * late) >= 0).all() for offset in offsets
    )
    paused = late_days.min() - early_days.max() > _LONGEST_PAUSE
    julian = late_within(*_JULIAN_DATES) and early_days.max() < _MODIFIED_DATES[1]
    if not (interleaved or (paused and (julian or late_within(*_MODIFIED_DATES)))):
        return

    def described(part: np.ndarray) -> str:
        who = "" if groups is None else f" ({', '.join(map(str, sorted(set(groups[part]))))})"
        return f"{part.sum()}{who} from {days[part].min():.10g} to {days[part].max():.10g}"

    raise DataError(
        f"The times in {name!r} do not share one origin: there are {described(~late)}, and "
        f"{described(late)}. Convert them all to one of {', '.join(ORIGINS)}, minding that MJD is "
        "JD - 2400000.5; or fit one part with model.range. If they are not in days, state their "
        "unit in the column's name, as in 'time (s)'."
    )
