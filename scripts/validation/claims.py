"""Is what the experiments claim true, on files with random mixes of what real data hold?

The noise and the shapes are mostly not of the kinds that the models have. Each file has up to three
sources, with an SNR from 10 to 60 under its true noise and beside its true background. With --clean
the noise is white, the shapes are plain and the SNR is 8, which shows what the flexibility costs.
"""

import time
from argparse import ArgumentParser
from typing import NamedTuple

import numpy as np
import torch
from commands import names_and_overrides
from scipy import special, stats

import samsara_torch as st

PLACES = {"spectrum": "center", "periods": "period", "planets": "period", "changes": "position"}
SURE = 0.9
"""An entry with a higher probability counts as a claim."""
SNR = 10, 60
"""The range of the sources' log-uniform SNR."""
FAINT = 8
"""Their SNR in a clean file."""


class File(NamedTuple):
    columns: dict[str, np.ndarray]
    places: list[float]
    within: list[float]  # how near an entry must be to each
    effects: list[str]


class Maker:
    """One file in the making. `covariance` and `basis` describe all of it but the sources."""

    def __init__(
        self, random: np.random.Generator, x: np.ndarray, errors: np.ndarray, clean: bool
    ) -> None:
        self.clean = clean
        self.random, self.x, self.t = random, x, (x - x[0]) / np.ptp(x)
        self.lags, self.covariance = np.abs(x[:, None] - x), np.diag(errors**2)
        self.basis, self.y = [self.t**0, self.t], random.normal(0, 30) + 0 * x
        self.places, self.within, self.effects = list[float](), list[float](), list[str]()

    def log_uniform(self, low: float, high: float) -> float:
        return float(stats.loguniform(low, high).rvs(random_state=self.random))

    def has(self, effect: str, chance: float) -> bool:
        self.effects += [effect] * (found := self.random.random() < chance and not self.clean)
        return found

    def correlate(self, chance: float, longest: float) -> None:
        if self.random.random() < chance and not self.clean:
            u = self.lags / self.log_uniform(np.median(np.diff(self.x)), longest)
            kernels = {"AR(1)": np.exp(-u), "smoothed": np.exp(-u * u / 2), "1/f": 1 / (1 + u)}
            self.effects.append(name := str(self.random.choice(list(kernels))))
            self.covariance = self.covariance + self.log_uniform(0.5, 3) ** 2 * kernels[name]

    def background(self, series: np.ndarray) -> None:
        self.y = self.y + series
        self.basis.append(series)

    def source(self, shape: np.ndarray, place: float, within: float) -> None:
        root = np.linalg.cholesky(self.covariance)
        white, *others = np.linalg.solve(root, np.column_stack([shape, *self.basis])).T
        left = white - np.linalg.lstsq(np.transpose(others), white)[0] @ others
        snr = FAINT if self.clean else self.log_uniform(*SNR)
        self.background(shape * snr / np.linalg.norm(left))
        self.places.append(place)
        self.within.append(within)

    def apart(self, low: float, high: float, least: float) -> np.ndarray:
        """Up to three numbers, at `least` so far from each other."""
        count = self.random.integers(4)
        while np.any(np.diff(found := np.sort(self.random.uniform(low, high, count))) < least):
            pass
        return found

    def observed(self) -> np.ndarray:
        random, size = self.random, len(self.x)
        y = self.y + np.linalg.cholesky(self.covariance) @ random.normal(size=size)
        if self.has("outliers", 0.35):
            points = random.choice(size, random.integers(1, 2 + size // 40), replace=False)
            sizes = stats.loguniform(8, 100).rvs(len(points), random_state=random)
            y[points] += sizes * random.choice([1, 1, -1], len(points))
        return y

    def file(self, **columns: np.ndarray) -> File:
        return File(columns, self.places, self.within, self.effects)


def nights(random: np.random.Generator, size: int) -> np.ndarray:
    days = np.concatenate(
        [365 * season + np.arange(220) for season in range(random.integers(1, 4))]
    )
    return np.sort(random.choice(days, size, replace=False) + random.uniform(-0.15, 0.15, size))


def changes(random: np.random.Generator, clean: bool) -> File:
    x = np.arange(float(random.integers(120, 400)))
    spread = np.ones(len(x))
    maker = Maker(random, x, spread, clean)
    places = maker.apart(0.1 * len(x), 0.9 * len(x), 0.15 * len(x))
    if len(places) and maker.has("spread", 0.25):
        spread[x > places[0]] = random.choice([0.2, 5])
        maker.covariance, maker.places, maker.within = np.diag(spread**2), [places[0]], [8]
        places = places[1:]
    maker.correlate(0.4 * (spread.min() == 1), len(x) / 30)
    if maker.has("drift", 0.35):
        maker.background(3 * np.sin(random.uniform(1, 5) * maker.t + random.uniform(0, 6)))
    if maker.has("season", 0.3):
        phase = 2 * np.pi * x / random.choice([7, 12, 24, 36.5]) + random.uniform(0, 6)
        maker.background(random.uniform(1, 4) * np.exp(np.sin(phase)))
    for place in places:
        maker.source(random.choice([-1.0, 1]) * (x > place), place, 5)
    return maker.file(x=x, y=maker.observed())


def periods(random: np.random.Generator, clean: bool) -> File:
    even, size = random.random() < 0.5, int(random.integers(100, 220))
    x = np.arange(2.0 * size) if even else nights(random, size)
    errors = np.ones(len(x)) if even else random.uniform(0.7, 1.4, size)
    maker, columns = Maker(random, x, errors, clean), {} if even else {"error": errors}
    maker.correlate(0.6, np.ptp(x) / 15)
    if not even and maker.has("filters", 0.4):
        green = random.integers(0, 2, size)
        maker.background(random.normal(0, 20) * green)
        columns["filter"] = np.array(["r", "g"])[green]
    for period in np.exp(maker.apart(np.log(3.0), np.log(np.ptp(x) / 8), 0.25)):
        phase = 2 * np.pi * x / period + random.uniform(0, 6)
        shape = np.sin(phase)
        if maker.has("harmonics", 0.3):
            shape = random.choice([np.exp(2 * shape), np.sin(phase + 0.8 * shape)])
        maker.source(shape, period, period**2 / np.ptp(x) / 2)
    return maker.file(time=x, value=maker.observed(), **columns)


def planets(random: np.random.Generator, clean: bool) -> File:
    x = nights(random, size := int(random.integers(70, 160)))
    errors = random.uniform(0.8, 1.5, size)
    maker = Maker(random, x, np.hypot(errors, random.random()), clean)
    if maker.has("spots", 0.6):
        rotation, lags = random.uniform(12, 40), maker.lags
        squares = (lags / rotation / random.uniform(1, 2.5)) ** 2
        squares += (np.sin(np.pi * lags / rotation) / random.uniform(0.4, 0.8)) ** 2
        maker.covariance = maker.covariance + random.uniform(2, 6) ** 2 * np.exp(-squares / 2)
    for period in np.exp(maker.apart(np.log(2.5), np.log(np.ptp(x) / 5), 0.5)):
        elements = period, 1, 0.4 * random.random() ** 2, *random.uniform(0, 2 * np.pi, 2)
        orbit = st.parts.keplerian().function(*map(torch.tensor, (x, *map(np.float64, elements))))
        maker.source(orbit.numpy(), period, period**2 / np.ptp(x) / 2)
    return maker.file(time=x, velocity=maker.observed(), error=errors)


LINES = {
    "Gaussian": lambda u: np.exp(-4 * np.log(2) * u * u),
    "Lorentzian": lambda u: 1 / (1 + 4 * u * u),
    "Voigt": lambda u: special.voigt_profile(u, 0.26, 0.3),
    "sech": lambda u: 1 / np.cosh(np.clip(2.6 * u, -99, 99)),
    "tailing": lambda u: stats.exponnorm.pdf(u, 1.5, 0, 0.3),
    "Moyal": lambda u: stats.moyal.pdf(np.maximum(3.6 * u, -9)),
}
"""Of the distance from about the top, in about the full width at half height."""


def spectrum(random: np.random.Generator, clean: bool) -> File:
    x = np.arange(float(random.integers(200, 500)))
    maker, fine = Maker(random, x, np.ones(len(x)), clean), np.linspace(-2, 2, 4001)
    maker.correlate(0.35, 3)
    maker.basis += [maker.t**2, maker.t**3]
    if maker.has("steep background", 0.25):
        maker.background(
            maker.log_uniform(20, 300) * (1 + maker.t / random.uniform(0.1, 0.5)) ** -3
        )
    if maker.has("wavy background", 0.25):
        maker.background(random.uniform(2, 10) * np.sin(random.uniform(4, 10) * maker.t))
    maker.effects.append(name := "Gaussian" if clean else str(random.choice(list(LINES))))
    line, sign, width = LINES[name], 1 - 2 * maker.has("dips", 0.25), maker.log_uniform(5, 16)
    for place in maker.apart(0.08 * len(x), 0.92 * len(x), 3 * width):
        own = width * random.uniform(0.8, 1.25)
        maker.source(
            sign * line((x - place) / own), place + own * fine[line(fine).argmax()], own / 2
        )
    y = maker.observed()
    return maker.file(x=x, y=np.minimum(y, np.sort(y)[-6]) if maker.has("clipped", 0.15) else y)


MAKERS = {"changes": changes, "periods": periods, "planets": planets, "spectrum": spectrum}


def made(experiment: str, seed: int, clean: bool) -> File:
    return MAKERS[experiment](np.random.default_rng([seed, *experiment.encode()]), clean)


def judged(experiment: str, seed: int, overrides: list[str], clean: bool) -> np.ndarray:
    """The true sources, those found, those whose 90% interval covers, the false claims, and
    whether the run converged and fits."""
    file = made(experiment, seed, clean)
    begun, key = time.process_time(), PLACES[experiment]
    result = st.sample(experiment, *overrides, data=file.columns, progress=False)
    left = [s for s in result.catalog(result.catalogued[0]) if s.probability > SURE]
    found = covered = 0
    for place, within in zip(file.places, file.within, strict=True):
        if near := [source for source in left if abs(source.median[key] - place) < within]:
            left.remove(near[0])
            low, high = near[0].interval(0.9)[key]
            found, covered = found + 1, covered + (low <= place <= high)
    print(
        f"{experiment} {seed} ({', '.join(file.effects)}): {found} of {len(file.places)} found, "
        f"{covered} covered, false {[round(source.median[key], 2) for source in left]}; "
        f"{'converged' * result.converged or 'NOT CONVERGED'}{', MISFIT' * (not result.fits)}, "
        f"{time.process_time() - begun:.0f} CPU s",
        flush=True,
    )
    return np.array([len(file.places), found, covered, len(left), result.converged, result.fits])


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("words", nargs="*", help="experiments, by default all; and overrides")
    parser.add_argument("--files", type=int, default=50, help="for each experiment")
    parser.add_argument("--first", type=int, default=0, help="the first file's seed")
    parser.add_argument("--clean", action="store_true", help="faint sources in white noise")
    given = parser.parse_intermixed_args()
    names, overrides = names_and_overrides(given.words)
    seeds = range(given.first, given.first + given.files)
    rows = [
        judged(name, seed, overrides, given.clean) for seed in seeds for name in names or MAKERS
    ]
    true, found, covered, false, converged, fitting = np.sum(rows, 0)
    print(
        f"{len(rows)} files, of which {converged} converged and {fitting} fit. {found} of {true} "
        f"sources were found, and {covered} of those covered. {false} claims were false."
    )
    return found >= 0.95 * max(true, found + false) and 0.85 * found <= covered <= 0.95 * found
