"""Galactic binaries in a narrow band of LISA's A and E channels.

The waveforms are those of `fastgb`, on the equal-armlength orbits of `lisaorbits`.
docs/experiments.md has the conventions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from samsara_torch import (
    GeometricCount,
    IsotropicAngle,
    LogUniform,
    Model,
    NumpyTemplate,
    SignalLikelihood,
    Society,
    Species,
    Table,
)
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.models import measurements

YEAR = 31558149.7635456
"""A sidereal year, in s."""
LIGHT = 299792458.0
"""In m/s."""
ARM = 2.5e9
"""LISA's arm, in m."""
ORBITAL_SPEED = 9.94e-5
"""LISA's speed around the Sun, over that of light."""
SOLAR_MASS = 4.9255e-6
"""In s."""
BINS_PER_SOURCE = 25
"""The prior's mean count is the band's bins over this. It is geometric, and so nearly flat."""
FADE = 4
"""Bins over which each end of a waveform's window falls to zero."""
FINER = 4
"""For a user's data the window is this many times longer, since they hold the true tails."""


def _link_noises(f: Any) -> tuple[Any, Any]:
    """Of the optical metrology and of a test mass, as displacements, in m^2/Hz.

    These are the levels of the LISA Science Requirements Document, as given by Robson, Cornish &
    Liu (2019, arXiv:1803.01944) and by the LISA Data Challenge's model "SciRDv1".
    """
    optical = 15e-12**2 * (1 + (2e-3 / f) ** 4)
    acceleration = 3e-15**2 * (1 + (0.4e-3 / f) ** 2) * (1 + (f / 8e-3) ** 4)
    return optical, acceleration / (2 * math.pi * f) ** 4


def noise_psd(f: Any, tdi2: bool = False) -> Any:
    """The one-sided spectral density of A or E at `f` Hz, in fractional frequency, per Hz."""
    (optical, mass), x = _link_noises(f), 2 * math.pi * f * ARM / LIGHT
    links = optical * (2 + np.cos(x)) + 2 * mass * (3 + 2 * np.cos(x) + np.cos(2 * x))
    second = 4 * np.sin(2 * x) ** 2 if tdi2 else 1
    return 8 * np.sin(x) ** 2 * (x / ARM) ** 2 * links * second


def typical_snr(f: float, duration: float) -> float:
    """The root mean square SNR, over the sky and orientations, of a binary of unit amplitude."""
    (optical, mass), x = _link_noises(f), 2 * math.pi * f * ARM / LIGHT
    sensitivity = 10 / (3 * ARM**2) * (optical + 4 * mass) * (1 + 0.6 * x**2)
    return math.sqrt(16 / 5 * duration / sensitivity)


@dataclass(frozen=True)
class Band:
    """`bins` Fourier frequencies, from number `first` on, of `duration` seconds of data."""

    first: int
    bins: int
    duration: float
    start: float = 0.0  # seconds, on the orbits' clock
    tdi2: bool = False

    @property
    def frequencies(self) -> np.ndarray:
        return (self.first + np.arange(self.bins)) / self.duration

    @property
    def fastest_drift(self) -> float:
        """Hz/s, from the radiation of a binary with a chirp mass of one Sun."""
        f = self.frequencies[-1]
        return 96 / 5 * math.pi ** (8 / 3) * SOLAR_MASS ** (5 / 3) * f ** (11 / 3)

    @property
    def half_width(self) -> int:
        """Bins that a source reaches from its frequency, by Doppler shift, antenna and drift."""
        hertz = ORBITAL_SPEED * self.frequencies[-1] + 4 / YEAR + self.fastest_drift * self.duration
        return math.ceil(hertz * self.duration)

    @property
    def least_window(self) -> int:
        return 2 ** math.ceil(math.log2(2 * self.half_width + 16))


class Waveform:
    """A batch of binaries as the `window` bins of A and E around each one's frequency."""

    def __init__(self, band: Band, window: int) -> None:
        try:
            from fastgb.fastgb import FastGB
            from lisaorbits import EqualArmlengthOrbits
        except ImportError:
            raise ConfigError(
                "This experiment needs fastgb and lisaorbits: in the checkout, run "
                'pip install ".[lisa]".'
            ) from None
        self.band, orbits = band, EqualArmlengthOrbits(L=ARM)
        self.generator = FastGB(orbits, band.duration, t0=band.start, tinit=band.start, N=window)

    def __call__(
        self,
        frequency: np.ndarray,
        frequency_derivative: np.ndarray,
        amplitude: np.ndarray,
        latitude: np.ndarray,
        longitude: np.ndarray,
        polarisation: np.ndarray,
        inclination: np.ndarray,
        phase: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        angles = latitude, longitude, polarisation, inclination, phase
        sources = np.stack([frequency, frequency_derivative, amplitude, *angles], 1)
        x, y, z, first = self.generator.get_fd_tdixyz(sources, tdi2=self.band.tdi2)
        channels = (z - x) / math.sqrt(2), (x - 2 * y + z) / math.sqrt(6)
        # The window jumps by a bin as the frequency passes a half. Unless its ends fade, that is a
        # step in the likelihood, of tens of nats at an SNR of 300.
        size = x.shape[1]
        offsets = first[:, None] + np.arange(size) - self.band.duration * frequency[:, None]
        fade = (((size - 1) / 2 - np.abs(offsets)) / FADE).clip(0, 1)
        return first - self.band.first, np.stack(channels, 1) * fade[:, None]


def band_model(
    band: Band,
    values: np.ndarray | None = None,
    psd: np.ndarray | None = None,
    snr: tuple[float, float] = (5, 200),
    window: int | None = None,
    margin: int = 0,
) -> Model:
    """For A and E, `values` [2, bins]. Frequencies keep `margin` bins from the band's ends."""
    f, window = band.frequencies, window or band.least_window
    if not isinstance(window, int) or window % 2 or window < 2 * (band.half_width + FADE):
        raise ConfigError(
            f"model.window={window!r} will not do: it must be an even number of bins, and a source "
            f"here is {2 * (band.half_width + FADE)} wide."
        )
    if np.shape(snr) != (2,) or not 0 < snr[0] < snr[1] < math.inf:
        raise ConfigError(f"model.snr={snr!r} will not do: it must be [low, high], above 0.")
    published = noise_psd(f, band.tdi2)
    psd = published if psd is None else psd
    unit = math.sqrt(np.median(psd / published)) / typical_snr(float(f.mean()), band.duration)
    parameters: dict[str, Any] = {
        "frequency": (f[margin], f[-1 - margin]),
        "frequency_derivative": (-0.1 * band.fastest_drift, band.fastest_drift),
        "amplitude": LogUniform(snr[0] * unit, snr[1] * unit),
        "latitude": IsotropicAngle(latitude=True),
        "longitude": (0, 2 * math.pi),
        "polarisation": (0, math.pi),
        "inclination": IsotropicAngle(),
        "phase": (0, 2 * math.pi),
    }
    count = GeometricCount(band.bins / BINS_PER_SOURCE)
    species = Species("binary", parameters, count, ["longitude", "polarisation", "phase"])
    templates = {"binary": NumpyTemplate(Waveform(band, window), batched=True)}
    values = np.zeros((2, band.bins), complex) if values is None else values
    sigma = np.sqrt(band.duration * psd / 2)
    return Model(species, SignalLikelihood(f, values, templates, sigma))


def inject(
    sources: int = 20,
    frequency: float = 5e-3,
    bins: int = 512,
    years: float = 1.0,
    seed: int = 0,
    start: float = 0.0,
    tdi2: bool = False,
    **settings: Any,
) -> tuple[Band, np.ndarray, Society]:
    """A band from `frequency` Hz up, its data, and the sources, which lie wholly inside it."""
    whole = all(isinstance(n, int) and n >= 0 for n in (sources, bins, seed))
    if not (whole and bins > 1 and years > 0 and frequency * years * YEAR >= 1):
        raise ConfigError(
            "model.injection needs whole numbers for sources, bins and seed, and a positive "
            "frequency in Hz and number of years."
        )
    band = Band(round(frequency * years * YEAR), bins, years * YEAR, start, tdi2)
    if bins <= 2 * band.half_width + 1:
        raise ConfigError(
            f"A source here is {2 * band.half_width} bins wide. Raise model.injection.bins."
        )
    model = band_model(band, margin=band.half_width, **settings)
    truth = model.draw(1, {"binary": sources}, seed=2 * seed)
    return band, *model.simulate(truth, seed=2 * seed + 1)


def read(data: Table, start: float, tdi2: bool) -> tuple[Band, np.ndarray, np.ndarray | None]:
    """A user's band, its A and E, and their spectral density if the file has one."""
    names = ["frequency", "a_real", "a_imag", "e_real", "e_imag"]
    own = "psd" in map(str.lower, data.names) or (data.positional and len(data.names) == 6)
    wanted = {**dict.fromkeys([*names, *["psd"] * own]), "frequency": "Hz"}
    found, gaps = measurements.selected(data, wanted)
    if gaps:
        raise DataError(f"{data.source}: some cells are blank or NaN, and a band needs every bin.")
    f, *columns = (column.real for column in found)
    if len(f) < 2 or not 0 < f[0] < f[-1] < 1:
        raise DataError(f"{data.source}: the frequencies must be in Hz, and rise from above 0.")
    first = round(f[0] * (len(f) - 1) / (f[-1] - f[0]))
    band = Band(first, len(f), float((first + np.arange(len(f))).mean() / f.mean()), start, tdi2)
    if np.abs(f - band.frequencies).max() * band.duration > 1e-3:
        raise DataError(
            f"{data.source}: the frequencies must be consecutive multiples of one over the "
            "duration, as a Fourier transform gives them. Write them with 12 digits or more."
        )
    if own and not (columns[4] > 0).all():
        raise DataError(f"{data.source}: the column psd must be positive.")
    values = np.stack([columns[0] + 1j * columns[1], columns[2] + 1j * columns[3]])
    return band, values, columns[4] if own else None


def build(
    injection: Mapping[str, Any] | None = None,
    snr: tuple[float, float] = (5, 200),
    window: int | None = None,
    start: float = 0.0,
    tdi2: bool = False,
    data: Table | None = None,
) -> Model:
    given = {key: value for key, value in (injection or {}).items() if value is not None}
    if data is None:
        band, values, _ = inject(**given, start=start, tdi2=tdi2, snr=snr, window=window)
        return band_model(band, values, None, snr, window)
    if given:
        raise ConfigError("model.injection has no effect with data.path; drop one of them.")
    band, values, psd = read(data, start, tdi2)
    return band_model(band, values, psd, snr, window or FINER * band.least_window)
