"""With default settings, the experiments claim what is there and nothing else."""

import numpy as np
import pytest
from harness import QUICK

import samsara_torch as st

X = np.arange(160.0)
SHORT = {**QUICK, "generations": 100, "warmup": {"max_generations": 200}}


def red(random, timescale=4):
    return np.linalg.cholesky(np.exp(-abs(X[:, None] - X) / timescale)) @ random.normal(size=len(X))


def sure(result, key):
    catalog = result.catalog(result.catalogued[0])
    return sorted((s for s in catalog if s.probability > 0.9), key=lambda s: s.median[key])


@pytest.mark.long
def test_a_change_says_what_changed_beside_red_noise_and_an_outlier():
    y = red(np.random.default_rng(0)) * np.where(X > 110.5, 6, 1) + 9 * (X > 50.5) + 30 * (X == 20)
    result = st.sample("changes", data=(X, y), **SHORT)
    step, louder = sure(result, "position")
    assert step.median["position"] == pytest.approx(50.5, abs=0.5)
    assert step.median["jump"] == pytest.approx(9, abs=2) and step.median["spread"] == 1
    assert louder.median["position"] == pytest.approx(110.5, abs=5)
    assert louder.median["spread"] == pytest.approx(6, rel=0.35)
    assert result.fits and "1 outlier" in result.summary["noise"].split("found")[1]
    for shown, labels in [(None, {"position", "kind"}), (["kind", "jump"], {"kind", "jump"})]:
        figure = st.plots.source(result, "change", 0, shown)
        assert {axes.get_xlabel() for axes in figure.axes} - {""} == labels


@pytest.mark.long
def test_a_sawtooth_in_red_noise_is_one_period_with_its_shape():
    shape = sum(4 / k * np.sin(2 * np.pi * k * X / 11.3) for k in (1, 2, 3))
    result = st.sample("periods", data=(X, shape + red(np.random.default_rng(1))), **SHORT)
    [tone] = sure(result, "period")
    assert tone.median["period"] == pytest.approx(11.3, abs=0.1) and tone.median["harmonics"] == 2
    [fold] = result._fit["folds"]
    assert np.ptp(fold["median"]) == pytest.approx(np.ptp(shape), rel=0.1)


@pytest.mark.long
def test_a_dip_with_wings_and_a_spike_on_a_steep_background_are_one_line():
    y = 200 * np.exp(-X / 30) - 40 / (1 + ((X - 90) / 4) ** 2) + 25 * (X == 130)
    result = st.sample("spectrum", data=(X, y + np.random.default_rng(2).normal(size=160)), **SHORT)
    [line] = sure(result, "center")
    assert [line.median[key] for key in ("center", "height")] == pytest.approx([90, -40], abs=3)
    assert line.median["lorentzian_width"] > 2 * line.median["gaussian_width"] and result.fits


def test_rigid_noise_that_does_not_fit_says_so_first_and_names_the_default():
    words = "model.noise=level", "model.count=[0,0]"
    brief = {**SHORT, "warmup": {"max_generations": 0, "search": True}, "generations": 200}
    result = st.sample("periods", *words, data=(X, red(np.random.default_rng(0))), **brief)
    [text] = [text for text in result.warnings if text.startswith("The model does not fit")]
    assert not result.fits and "model.noise=auto" in text
    assert "THE MODEL DOES NOT FIT" in str(result).splitlines()[0]
