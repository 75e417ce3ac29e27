"""Do the experiments for a user's file claim anything in pure noise, or depend on its units?

Each gets files of noise of varied length, spacing, errors and kind. Its example is also run as it
is, and with x shifted, both axes rescaled and the rows shuffled.
"""

import tempfile
import time
from argparse import ArgumentParser
from importlib import import_module
from pathlib import Path

import numpy as np

import samsara_torch as st

PLACES = {"spectrum": "center", "periods": "period", "planets": "period", "changes": "position"}
"""The parameter that locates an entry in each experiment's catalogue."""
SURE = 0.9
"""An entry with a higher probability counts as a claim."""
ORIGIN = 1.7e9  # a Unix time
X_UNIT = 86400.0  # from days to seconds
Y_UNIT = 3e-7


def run(experiment: str, columns: list[np.ndarray]) -> tuple[st.Result, list[tuple[float, float]]]:
    """The result, and each entry's probability and place."""
    with tempfile.TemporaryDirectory() as folder:
        rows = zip(*(column.tolist() for column in columns), strict=True)
        (file := Path(folder, "data.csv")).write_text(
            "\n".join(",".join(map(str, r)) for r in rows)
        )
        # Rescaled data would make planets ask for its units, which only set its derived columns.
        units = ["model.time_unit=d", "model.velocity_unit=m/s"] * (experiment == "planets")
        result = st.sample(experiment, f"data.path={file}", *units, progress=False)
    catalog = result.catalog(result.catalogued[0])
    return result, [(s.probability, s.median[PLACES[experiment]]) for s in catalog]


def noise(experiment: str, seed: int) -> list[np.ndarray]:
    random = np.random.default_rng([seed, *experiment.encode()])
    planets = experiment == "planets"
    size = int(random.integers(30, 100 if planets else 250))
    x = random.uniform(0, 500, size) if planets or seed % 2 else np.arange(size) / 4
    if experiment == "spectrum" and seed % 4 == 0:
        return [x, random.poisson(random.uniform(2, 200), size)]
    if not planets and seed % 3:
        return [x, random.normal(7, 2, size)]
    errors = random.uniform(1, 3, size)
    groups = [np.where(x < 200, "old", "new")] * (planets and seed % 2)
    return [x, random.normal(7, errors), errors, *groups]


def claims_nothing_in_noise(experiment: str, files: int) -> bool:
    highest, seconds, converged = [], [], 0
    for seed in range(files):
        begun = time.process_time()
        result, entries = run(experiment, noise(experiment, seed))
        highest.append(max(entries, default=(0, 0))[0])
        seconds.append(time.process_time() - begun)
        converged += result.converged
    print(
        f"{experiment} on noise: the likeliest entry of any file has {max(highest):.2f}; "
        f"{converged} of {files} converged, in {np.median(seconds):.0f} CPU s and at most "
        f"{max(seconds):.0f}.",
        flush=True,
    )
    return max(highest) <= SURE


def ignores_units(experiment: str) -> bool:
    points = import_module(f"samsara_torch.models.{experiment}").simulated()
    order, found = np.random.default_rng(0).permutation(len(points.x)), []
    for origin, x_unit, y_unit, rows in ((0, 1, 1, slice(None)), (ORIGIN, X_UNIT, Y_UNIT, order)):
        columns = [origin + x_unit * points.x, y_unit * points.y]
        if points.errors is not None:
            columns += [y_unit * points.errors, points.groups]
        result, entries = run(experiment, [column[rows] for column in columns])
        start = origin * (PLACES[experiment] != "period")
        sure = sorted((place - start) / x_unit for p, place in entries if p > SURE)
        count = result.estimate(result.catalogued[0])
        found.append((sure, count.mean, count.error, result.converged))
        print(
            f"{experiment}: {np.round(sure, 2)}, mean count {count.mean:.3f} +/- {count.error:.3f}"
        )
    (first, mean, error, settled), (second, other, its_error, too) = found
    same = len(first) == len(second) and np.allclose(first, second, rtol=0.005)
    return same and settled and too and abs(mean - other) < 4 * np.hypot(error, its_error)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("experiments", nargs="*", default=list(PLACES))
    parser.add_argument("--files", type=int, default=20, help="of noise, for each experiment")
    given = parser.parse_args()
    passed = [ignores_units(name) for name in given.experiments]
    if given.files:
        passed += [claims_nothing_in_noise(name, given.files) for name in given.experiments]
    return all(passed)
