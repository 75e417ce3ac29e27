"""The conventions of the LISA experiment, against physics and the libraries' own statements."""

import math

import numpy as np
import pytest
import torch
from harness import QUICK
from validation.binaries import judge

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.signals.filters.peaks import filter_of
from samsara_torch.families.signals.moves import grid
from samsara_torch.model.randomness import seeded
from samsara_torch.model.state import State
from samsara_torch.models import galactic_binaries as gb

lisaorbits = pytest.importorskip("lisaorbits")
fastgb = pytest.importorskip("fastgb.fastgb")

BAND = gb.Band(157_700, 256, gb.YEAR)
SOURCE = {
    "frequency": 157_828.3 / gb.YEAR,
    "frequency_derivative": 1.5e-15,
    "amplitude": 1e-22,
    "latitude": 0.3,
    "longitude": 2.0,
    "polarisation": 0.7,
    "inclination": 1.1,
    "phase": 0.4,
}


def channels(band=BAND, window=256, **changes):
    model = gb.band_model(band, window=window)
    return model.simulate(model.society({"binary": [SOURCE | changes]}), noise=False)[0]


def from_the_links(start, size=256):
    """A and E, from the Doppler shift of each link's light, summed as TDI 1.5 does.

    It is worked in the time domain on the positive-frequency half of the strain, by another route
    than fastgb's: each shift is a difference of the strain at emission and at reception.
    """
    f, drift, amplitude, beta, lam, psi, iota, phase = SOURCE.values()
    t, delay = gb.YEAR * np.arange(size) / size, gb.ARM / gb.LIGHT
    x = lisaorbits.EqualArmlengthOrbits().compute_position(start + t, [1, 2, 3]) / gb.LIGHT
    k = -np.array([np.cos(beta) * np.cos(lam), np.cos(beta) * np.sin(lam), np.sin(beta)])
    u = np.array([np.sin(lam), -np.cos(lam), 0])
    v = np.array([-np.sin(beta) * np.cos(lam), -np.sin(beta) * np.sin(lam), np.cos(beta)])
    p, q = np.cos(psi) * u + np.sin(psi) * v, np.cos(psi) * v - np.sin(psi) * u
    plus, cross = -amplitude * (1 + np.cos(iota) ** 2), 2j * amplitude * np.cos(iota)
    strain = plus * (np.outer(p, p) - np.outer(q, q)) + cross * (np.outer(p, q) + np.outer(q, p))

    def wave(when):
        return np.exp(1j * (2 * np.pi * f * when + np.pi * drift * when**2 - phase)) / 2

    def shift(receiver, sender, delays):
        n, when = (x[:, receiver] - x[:, sender]) / delay, t - delays * delay
        ends = wave(when - delay - x[:, sender] @ k) - wave(when - x[:, receiver] @ k)
        return ((n @ strain) * n).sum(1) * ends / (2 * (1 - n @ k))

    def michelson(a, b, c):
        def path(first, second):
            links = (a, first), (first, a), (a, second), (second, a)
            return sum(shift(*link, delays) for delays, link in enumerate(links))

        slow = (path(c, b) - path(b, c)) * np.exp(-2j * np.pi * BAND.first * np.arange(size) / size)
        return np.fft.fft(slow) * gb.YEAR / size

    X, Y, Z = michelson(0, 1, 2), michelson(1, 2, 0), michelson(2, 0, 1)
    return np.stack([(Z - X) / 2**0.5, (X - 2 * Y + Z) / 6**0.5])


@pytest.mark.parametrize("start", [0.0, 8e6])
def test_the_waveform_is_the_documented_strain_seen_through_the_links(start):
    found = channels(gb.Band(BAND.first, BAND.bins, gb.YEAR, start))
    errors = (found - from_the_links(start))[:, 8:-8]  # where the window does not fade
    assert np.linalg.norm(errors) < 0.002 * np.linalg.norm(found)


def test_the_waveform_has_no_step_where_its_window_moves():
    below, above = (channels(window=64, frequency=(157_828.5 + d) / gb.YEAR) for d in (-1e-6, 1e-6))
    assert np.linalg.norm(below - above) < 1e-4 * np.linalg.norm(below)


def test_the_whole_orientation_is_found_to_be_linear():
    chart = gb.band_model(BAND).chart("binary")
    names = np.array(chart.species.names)
    assert names[chart.linear].tolist() == ["amplitude", "phase"] and chart.subspace.spin
    assert names[chart.subspace.mixing].tolist() == ["polarisation", "inclination"]


def test_the_constants_are_the_libraries():
    orbits = lisaorbits.EqualArmlengthOrbits()
    assert (fastgb.CLIGHT, orbits.L) == (gb.LIGHT, gb.ARM)
    assert pytest.approx(fastgb.YEAR, rel=1e-12) == gb.YEAR
    centre = orbits.compute_position(np.array([0.0, 1000.0]), [1, 2, 3]).mean(1)
    speed = np.linalg.norm(centre[1] - centre[0]) / 1000 / gb.LIGHT
    assert speed == pytest.approx(gb.ORBITAL_SPEED, rel=0.002)


def test_the_noise_is_that_of_the_data_challenge():
    # The example in the LISA Data Challenge's `AnalyticNoise.psd` gives X at 10^-2.5 Hz.
    f = 10**-2.5
    x = 2 * math.pi * f * gb.ARM / gb.LIGHT
    optical, mass = (noise * (x / gb.ARM) ** 2 for noise in gb._link_noises(f))
    auto = 16 * math.sin(x) ** 2 * (optical + (3 + math.cos(2 * x)) * mass)
    cross = -8 * math.sin(x) ** 2 * math.cos(x) * (optical + 4 * mass)
    assert auto / 9.52379492e-43 == pytest.approx(1, rel=1e-8)
    assert gb.noise_psd(f) / (auto - cross) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("hertz, tdi2", [(1e-3, False), (5e-3, False), (5e-3, True)])
def test_the_mean_snr_is_that_of_the_published_sensitivity(hertz, tdi2):
    band = gb.Band(round(hertz * gb.YEAR), 128, gb.YEAR, tdi2=tdi2)
    model = gb.band_model(band, margin=40)
    society = model.draw(2000, {"binary": 1}, seed=0)
    empty = model.likelihood(model.society({}))
    squares = 2 * (empty - model.likelihood(society)) / society["binary"]["amplitude"][:, 0] ** 2
    expected = gb.typical_snr(band.frequencies.mean(), gb.YEAR)
    assert float(squares.mean().sqrt()) / expected == pytest.approx(1, abs=0.03)


def test_the_simulated_noise_has_its_density():
    band, values, _ = gb.inject(sources=0, bins=2048)
    periodogram = 2 / band.duration * abs(values) ** 2
    assert (periodogram / gb.noise_psd(band.frequencies)).mean() == pytest.approx(1, abs=0.06)


def write(path, f, values, **more):
    columns = {"frequency": f, "A_real": values[0].real, "A_imag": values[0].imag}
    columns |= {"E_real": values[1].real, "E_imag": values[1].imag, **more}
    table = np.stack(list(columns.values()), 1)
    np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")
    return f"data.path={path}"


def test_a_users_band_gives_the_same_model(tmp_path):
    band, values, truth = gb.inject(sources=3, bins=128)
    f, expected = band.frequencies, gb.band_model(band, values).likelihood
    for more, factor in ({}, 1), ({"psd": 4 * gb.noise_psd(f)}, 4):
        words = write(tmp_path / "band.csv", f, values, **more), "model.window=64"
        model = prepare("galactic_binaries", words, {}).model
        gains = [x(truth) - x(model.society({})) for x in (model.likelihood, expected)]
        assert torch.allclose(factor * gains[0], gains[1], 1e-6)
    with pytest.raises(DataError, match="consecutive multiples"):
        uneven = write(tmp_path / "gap.csv", np.delete(f, 5), np.delete(values, 5, 1))
        prepare("galactic_binaries", [uneven], {})


@pytest.mark.parametrize(
    "word, message",
    [
        ("model.window=16", "a source here is"),
        ("model.injection.bins=20", "Raise model.injection.bins"),
        ("model.injection.years=0", "positive"),
        ("model.snr=[9,3]", r"\[low, high\]"),
    ],
)
def test_bad_settings(word, message):
    with pytest.raises(ConfigError, match=message):
        prepare("galactic_binaries", [word], {})


@pytest.mark.long
def test_overlapping_binaries_are_recovered_from_empty():
    words = "model.injection.sources=5", "model.injection.bins=128", "chains=8"
    short = {"generations": 400, "warmup": {"max_generations": 500}}
    found = judge(st.sample("galactic_binaries", *words, **QUICK | short | {"device": "cpu"}))
    assert found.loud >= 3 and not found.missed and not found.false


@pytest.mark.long
def test_the_grid_is_normalised_and_lies_on_a_faint_source_despite_the_shears():
    band = gb.Band(157_790, 256, gb.YEAR)
    empty = gb.band_model(band, snr=(5.9, 6))
    truth = empty.draw(1, {"binary": 1}, seed=1)
    truth["binary"].values[0, 0, [0, 6]] = torch.tensor([band.frequencies[200], 1.0]).double()
    model = gb.band_model(band, empty.simulate(truth, noise=False)[0])
    chart, size = model.chart("binary"), 200_000
    assert chart.shears
    with seeded(0):
        nobody = model.draw(1, {"binary": 0})
        frame = model.likelihood.frame(State.of(model, nobody, nobody.new_zeros() + 1), "binary")
        found = grid.GridFitter(filter_of(model, model.species["binary"])).fitted(frame, 0, None)
        drawn = grid.draw(found, torch.rand(size, 9).double())
        centre, width = chart.shapes(truth["binary"].values[0]), chart.shape_widths
        box = chart.shape_coordinates.wrap(centre + width * (2 * torch.rand(4000, 4).double() - 1))
    inside = (chart.shape_coordinates.shortest(drawn - centre).abs() < width).all(1).sum() / size
    mass = grid.log_density(found, box).exp().mean() * (2 * width).prod()
    share = (width / chart.spread[chart.shape] * 0.68).prod()  # of a uniform prior
    assert inside > 50 * share
    assert float(mass) == pytest.approx(float(inside), rel=0.2)  # four standard errors
