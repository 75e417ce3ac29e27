"""The signal likelihood against textbook formulas, and the search on loud blends."""

import math

import numpy as np
import pytest
import torch
from harness import QUICK, total_variation
from scipy import linalg, special, stats
from signal_problems import NOISE, X, bump, bump_species, lines

import samsara_torch as st
from samsara_torch.models import crowded

TRUTH = {
    "bump": [
        {"amplitude": 2.0, "center": 0.3, "width": 0.2},
        {"amplitude": 0.5, "center": 0.8, "width": 0.1},
    ]
}


def mean(x):
    return sum(bump(torch.as_tensor(x), **individual) for individual in TRUTH["bump"]).numpy()


def value(likelihood, **parts):
    model = st.Model(bump_species(), likelihood, globals=dict.fromkeys(parts, (0, 9)))
    return float(
        model.likelihood(model.society({**TRUTH, **({"globals": parts} if parts else {})}))
    )


def test_noise_per_point_with_gaps_at_any_scale():
    x, sigma, used = X**2, np.linspace(1, 2, 12), np.arange(12) % 5 > 0
    for scale in (1, 1e-23):
        templates = {"bump": lambda x, scale=scale, **p: scale * bump(x, **p)}
        data = np.where(used, scale * NOISE[0], np.nan)
        found = value(st.SignalLikelihood(x, data, templates, scale * sigma, mask=used))
        assert found == pytest.approx(
            stats.norm.logpdf(data, scale * mean(x), scale * sigma)[used].sum()
        )


def test_complex_channels():
    data = NOISE[:2] + 1j * NOISE[2:]
    templates = {"bump": lambda x, **p: bump(x, **p) * torch.tensor([[1j], [2]])}
    misfit = data - mean(X) * np.array([[1j], [2]])
    expected = (-(np.abs(misfit) ** 2) / 1.5**2 - math.log(math.pi * 1.5**2)).sum()
    assert value(st.SignalLikelihood(X, data, templates, 1.5)) == pytest.approx(expected)


def test_global_noise_background_and_extra_variance():
    likelihood = st.SignalLikelihood(
        X,
        NOISE[0],
        {"bump": bump},
        sigma=lambda x, noise: noise * (1 + x),
        background=lambda x, slope: slope * x,
        stochastic={"bump": lambda x, amplitude: amplitude * x},
    )
    expected = stats.norm.logpdf(
        NOISE[0], mean(X) + 0.4 * X, np.sqrt((0.7 * (1 + X)) ** 2 + 2.5 * X)
    )
    assert value(likelihood, noise=0.7, slope=0.4) == pytest.approx(expected.sum())


@pytest.mark.parametrize("size", [11, 12])
def test_a_spectrum_is_a_circulant_covariance(size):
    x, step = X[:size], X[1]

    def spectrum(f):
        return 0.2 + 1 / (1 + f)

    likelihood = st.SignalLikelihood(
        x,
        NOISE[0, :size],
        {"bump": bump},
        spectrum=spectrum,
        stochastic={"bump": lambda f, width: width * f},
    )
    f = np.fft.rfftfreq(size, step)
    covariance = linalg.circulant(np.fft.irfft((spectrum(f) + 0.3 * f) / (2 * step), size))
    assert value(likelihood) == pytest.approx(
        stats.multivariate_normal.logpdf(NOISE[0, :size], mean(x), covariance)
    )
    model = st.Model(bump_species(), likelihood)
    torch.manual_seed(0)
    simulated = model.likelihood.simulate(model.society(TRUTH).repeat(40_000), noise=True).numpy()
    np.testing.assert_allclose(np.cov(simulated.T), covariance, atol=0.04 * covariance[0, 0])
    np.testing.assert_allclose(model.simulate(model.society(TRUTH), noise=False)[0], mean(x))


def test_local_templates_are_cut_to_their_windows():
    model = lines()
    x, data = (model.likelihood.data[key].numpy() for key in ("x", "values"))
    individuals = [{"amplitude": 1.0, "center": c, "phase": 1.0} for c in (-0.9, 14.5, 15.2, 29.9)]
    signal = np.zeros(30, complex)
    for individual in individuals:
        first = np.clip(np.searchsorted(x, individual["center"]) - 2, 0, 26)
        signal[first : first + 4] += np.exp(
            1j - 0.5 * (x[first : first + 4] - individual["center"]) ** 2
        )
    society, variance = model.society({"line": individuals}), np.linspace(1, 1.5, 30) ** 2
    np.testing.assert_allclose(model.simulate(society, noise=False)[0], signal)
    expected = (-(np.abs(data - signal) ** 2) / variance - np.log(math.pi * variance)).sum()
    assert float(model.likelihood(society)) == pytest.approx(expected)


@pytest.mark.long
def test_count_and_evidence_match_quadrature(record_property):
    def pulse(x, center):
        return 2 * (-0.5 * ((x - center) / 0.15) ** 2).exp()

    grid = (np.arange(80) + 0.5) / 80
    templates = pulse(torch.as_tensor(X), torch.as_tensor(grid)[:, None]).numpy()
    data = templates[20] + templates[55] + 1.3 * NOISE[0]
    sums, logs = np.zeros((1, 12)), []
    for _ in range(4):
        logs.append(
            special.logsumexp(stats.norm.logpdf(data, sums, 1.3).sum(1)) - math.log(4 * len(sums))
        )
        sums = (sums[:, None] + templates).reshape(-1, 12) if len(logs) < 4 else sums
    species = st.Species("pulse", {"center": (0, 1)}, st.FlatCount(0, 3))
    model = st.Model(species, st.SignalLikelihood(X, data, {"pulse": pulse}, 1.3))
    settings = {"generations": 1500, "target_ess": None, "warmup": {"max_generations": 1000}}
    result = st.sample(model, temperatures=5, chains=128, **settings, **QUICK)
    distance = total_variation(
        result.count_posterior("pulse"), dict(enumerate(special.softmax(logs)))
    )
    ladder = result.summary["tempering"]
    record_property("total variation", float(distance))
    record_property("evidence", f"{ladder} against {special.logsumexp(logs)}")
    assert distance < 0.01
    assert (
        abs(ladder["log_evidence"] - special.logsumexp(logs))
        < 4.5 * ladder["log_evidence_error"]
        < 0.1
    )


def test_the_search_untangles_a_loud_blend_from_empty():
    x = np.linspace(0, 1, 400)
    species = st.Species("bump", {"amplitude": (1, 400), "center": (0, 1), "width": (0.01, 0.04)})
    truth = [(300.0, 0.3, 0.02), (200.0, 0.31, 0.025), (5.0, 0.7, 0.02)]
    data = sum(bump(torch.as_tensor(x), *t) for t in truth).numpy() + np.random.default_rng(
        0
    ).normal(size=400)
    model = st.Model(
        species, st.SignalLikelihood(x, data, {"bump": st.Template(bump, "amplitude")}, 1.0)
    )
    result = st.sample(model, chains=8, generations=1000, warmup={"max_generations": 500}, **QUICK)
    assert result.count_posterior("bump")[3] > 0.9
    for source, expected in zip(
        sorted(result.catalog("bump")[:3], key=lambda s: s.median["center"]), truth, strict=True
    ):
        assert (np.abs(source.draws.mean(0) - expected) < 4.5 * source.draws.std(0)).all()


@pytest.mark.long
def test_crowded_finds_its_loud_lines_from_empty():
    result = st.sample(
        "crowded",
        "model.sources=30",
        chains=8,
        generations=3000,  # a catalogue needs each source to have moved many times
        warmup={"max_generations": 500},
        **QUICK,
    )
    found = np.array(
        [
            source.median["frequency"]
            for source in result.catalog("line")
            if source.probability > 0.9
        ]
    )
    truth = crowded.inject(30)[1]["line"]
    loud = truth["frequency"][truth["log_amplitude"] > math.log(4)].numpy()
    assert len(loud) > 15 and np.abs(loud[:, None] - found).min(1).max() < 2
    assert np.abs(found[:, None] - truth["frequency"].numpy()).min(1).max() < 3
