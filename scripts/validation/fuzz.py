"""Feed the reader mutated text: any bytes must give a table or a DataError, and soon."""

import contextlib
import csv
import logging
import random
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pandas.errors import ParserError

from samsara_torch.errors import DataError
from samsara_torch.tables import read_table

SEEDS = [
    "time,value\n0,1.5e-22\n500,-2.25e-22\n1000,3e-23\n",
    "sep=;\nRun 7\nt;v\n[s];[mV]\n0,0;1.234,5\n0,5;-0,75\n",
    "# time value\n2024-01-31 12:00:00 +01:00 1.5\n2024-02-01 00:00:00.5 +01:00 2.5  # late\n",
    "date,time,v\n31/01/2024,1:00 PM,5 s\n01/02/2024,11:30 AM,6 s\n",
    "when\n2024-W05-3\n2024-031\n31 Jan 2024\n20240131T120000Z\n",
    "a\tb\tc\n10N\tN\t5S\n1\t2.5\tx\n2\t3.5\ty\n",
    '"x" "y"\n"1" 0 1.5D-2\n"4" 5 -2\n',
    ',0,1\n0,"1,145",2\n1,5.5,6.5\n2,7,8\n',
    "|a|b|\n|---|---|\n|0|1 000|\n|1|2 000|\n",
    "date v\n31 Jan 2024 1:00 PM UTC 1.5\n1 Feb 2024 2:00 AM UTC 2.5\n",
    'a,"b\nc",d\n1,"x\ny",2.5\n2,z,3.5\n',
    "# scan 1\nx y\n1 2\n2 NaN\n3 4\n\n# scan 2\nx y\n1 5\n2 6\n3 7\nEND\n",
    "date,v [mJy]\n20240131,1.5\n20240201,\n,\n20240203,2\nTotal,3.5\n",
    "9,172\n9,35\n16,084\n",
]
PIECES = [
    *",;|\t \n\r\"'#%.-+:/eEdDTZ019[]()=\0\x1a\x1f\x85\xa0\u2212\u0663\xb2\u017f\u0130\ufeff",
    *("NaN", "1e999", "#N/A", "sep=", '""', "0000", "9999", "12:00", "2024-01-31", " UTC", "Sep"),
]
OPTIONS: dict[str, list[Any]] = {
    "columns": [0, 1, "time", [0, 1], [2, 0]],
    "delimiter": ["comma", "space", "none", "tab", ":", "\0"],
    "decimal": ["point", "comma"],
    "encoding": ["utf-16", "latin-1", "utf-7", "unicode_escape"],
    "header": [True, False],
    "dataset": [1, "all"],
    "skip_rows": [1, 3],
    "date_order": ["dmy", "mdy"],
    "time_origin": ["first", "2024-01-01"],
}


def cases(count: int, seed: int) -> Iterator[tuple[bytes, dict[str, Any]]]:
    chance = random.Random(seed)
    for _ in range(count):
        text = chance.choice(SEEDS)
        for _ in range(chance.choice([1, 1, 2, 3, 8])):
            start = chance.randrange(len(text) + 1)
            end = start + chance.choice([0, 0, 1, 1, 3, 12])
            piece = chance.choice([*chance.sample(PIECES, 3), "", text[start:end] * 2])
            if chance.random() < 0.1:
                text = text.replace(text[start : start + 1] or "\n", piece)
            else:
                # Long runs bring out the patterns that take quadratic time.
                long = chance.random() < 0.002 and len(text) < 1000
                text = text[:start] + piece * (20_000 if long else 1) + text[end:]
        raw = bytearray(text.encode(chance.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace"))
        if raw and chance.random() < 0.1:
            raw[chance.randrange(len(raw))] = chance.randrange(256)
        yield (
            bytes(raw),
            {k: chance.choice(v) for k, v in OPTIONS.items() if chance.random() < 0.06},
        )


@contextlib.contextmanager
def refusals_pass() -> Iterator[None]:
    """Ignore a `DataError`, unless it wraps an unexpected exception, which would be our bug."""
    try:
        yield
    except DataError as error:
        if not isinstance(error.__cause__, DataError | csv.Error | ParserError | None):
            raise


def fuzz(count: int, seed: int, path: Path) -> tuple[int, float]:
    """How many cases gave a table, and the most CPU seconds that any took."""
    tables, slowest = 0, 0.0
    for raw, options in cases(count, seed):
        path.write_bytes(raw)
        began = time.process_time()
        try:
            with refusals_pass():
                table = read_table(path, **options)
                assert table.values.shape[1:] == (len(table.names),)
                assert len(table.values) == len(table.rows)
                assert np.isfinite(table.values).all()
                tables += 1
                assert np.isfinite(table.select("time", "value")).all()
        except Exception as error:
            error.add_note(f"On {raw[:300]!r} with {options}")
            raise
        slowest = max(slowest, time.process_time() - began)
    return tables, slowest


def main(parser: ArgumentParser) -> None:
    parser.add_argument("cases", type=int, nargs="?", default=100_000)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        tables, slowest = fuzz(given.cases, given.seed, Path(folder, "case.txt"))
    print(f"{tables} tables and {given.cases - tables} refusals; the slowest took {slowest:.2f} s")
