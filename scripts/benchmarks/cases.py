"""The cases that `time` and `ablate` run: shipped experiments, or the models of a user's file."""

import csv
import shlex
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from validation.claims import MAKERS, made

POINTS = {"gmm_points": 1000, "galaxy_points": 120}
"""Cases that give an experiment this many simulated points in place of its own data."""
FILES = [f"{name}_{kind}" for name in MAKERS for kind in ("clean", "mixed")]
"""Cases that give one a file of `validate.py claims`."""
DATA_SEEDS = {"sine_lorentzian": "model.injection.seed", "crowded": "model.seed"}
"""The setting that chooses an experiment's simulated data."""


def add_case_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "words",
        nargs="*",
        metavar="CASE or OVERRIDE",
        help=f"a case is an experiment, or one of {', '.join([*POINTS, *FILES])}",
    )
    parser.add_argument(
        "--program",
        type=Path,
        metavar="FILE",
        help="run `python FILE CASE OVERRIDE ...`, which must pass the overrides on to `sample`; "
        "a quoted case may hold options for it",
    )


def case_command(case: str, seed: int, program: Path | None, scratch: Path) -> list[str]:
    """Python's arguments for one run. The seed also chooses an experiment's simulated data."""
    if program:
        return [str(program.resolve()), *shlex.split(case), f"seed={seed}"]
    experiment = case.partition("_")[0] if case in [*POINTS, *FILES] else case
    words = ["-m", "samsara_torch", f"+experiment={experiment}", f"seed={seed}", "progress=false"]
    if case in POINTS:
        random, path = np.random.default_rng(seed), scratch / f"{case}_{seed}.txt"
        component = random.choice(3, POINTS[case], p=random.dirichlet([4, 4, 4]))
        means, widths = random.uniform(0, 3, 3) + [0, 5, 10], random.uniform(0.5, 1.5, 3)
        np.savetxt(path, random.normal(means[component], widths[component]))
        words.append(f"data.path={path}")
    if case in FILES:
        columns, path = made(experiment, seed, "clean" in case).columns, scratch / f"{case}.csv"
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        words.append(f"data.path={path}")
    if case in DATA_SEEDS:
        words.append(f"{DATA_SEEDS[case]}={seed}")
    return words
