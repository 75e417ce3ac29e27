"""Backgrounds, sigmas and templates, written as users write them."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import torch
from astropy.table import Column, MaskedColumn
from gpu_runs import SHORT, assert_on_gpu, simulated_gpu  # noqa: F401
from scipy import special

import samsara_torch as st
from samsara_torch.errors import ConfigError, DataError

X = np.linspace(1, 4, 7)
Y, ERRORS = np.cos(X), np.linspace(0.5, 1, 7)
E, SERIES = torch.tensor(ERRORS), pd.Series(ERRORS, index=list("gfedcba"))
MILLI = ERRORS * 1000 * u.mJy
PEAKS = st.Species("peak", {"height": (1, 3), "center": (1, 4)}, st.PoissonCount(1, maximum=3))
GLOBALS = {"a": (0.5, 2), "b": (1, 2)}


def peak(x, height, center):
    return height * (-((x - center) ** 2)).exp()


def build(template=peak, globals=GLOBALS, data=Y * u.Jy, **options):
    likelihood = st.SignalLikelihood(X * u.s, data, {"peak": template}, **{"sigma": 1, **options})
    return st.Model(PEAKS, likelihood, globals=globals)


def assert_same(model, reference):
    """In value, and in the derivatives that the moves use."""
    society, beta = reference.draw(7, {"peak": 2}, seed=0), torch.ones(7).double()
    torch.testing.assert_close(model.likelihood(society), reference.likelihood(society))
    for name in {term.name for term in reference.likelihood.terms}:
        found, expected = (
            each.likelihood.linearise(name, society[name].values, st.State.of(each, society, beta))
            for each in (model, reference)
        )
        torch.testing.assert_close(found, expected)


def in_place(a):
    result = a * 1
    result *= 2.0
    total = ERRORS.copy()
    total += result
    return total


PAIRS = {
    "array right": (lambda a: a * ERRORS, lambda a: a * E),
    "array left": (lambda a: ERRORS / a, lambda a: E / a),
    "powers": (lambda a, b: ERRORS**a + b**ERRORS, lambda a, b: E**a + b**E),
    "series right": (lambda a: a + SERIES, lambda a: a + E),
    "series left": (lambda a: 3 * a - SERIES * a, lambda a: 3 * a - E * a),
    "big-endian": (lambda a: ERRORS.astype(">f8")[::-1] * a, lambda a: E.flip(0) * a),
    "column": (lambda a: Column(ERRORS) * a, lambda a: E * a),
    "masked column": (lambda a: MaskedColumn(ERRORS) * a, lambda a: E * a),
    "quadrature": (lambda a: np.sqrt(SERIES**2 + a**2), lambda a: (E**2 + a**2).sqrt()),
    "hypot": (lambda a: np.hypot(SERIES, a), lambda a: torch.hypot(E, a)),
    "torch after": (lambda a: torch.sqrt(a**2 + ERRORS**2), lambda a: (E**2 + a**2).sqrt()),
    "special": (lambda a: special.erf(np.maximum(a, 0.7)), lambda a: a.clamp(min=0.7).erf()),
    "selection": (lambda a, b: a + b * (X > 2), lambda a, b: a + b * torch.tensor(X > 2)),
    "comparison": (lambda a: 1 + a * (a > ERRORS), lambda a: 1 + a * (a > E)),
    "where": (lambda x, a: np.where(x > 2, a, 0.1), lambda x, a: torch.where(x > 2, a, 0.1)),
    "clip": (lambda a: np.clip(a * SERIES, 0.7, None), lambda a: (a * E).clamp(min=0.7)),
    "full": (lambda x, a: np.full_like(x, a) * np.ones_like(x), lambda a: a),
    "polynomial": (
        lambda x, a, b: np.polyval([a, 0.1, b], x),
        lambda x, a, b: a * x**2 + 0.1 * x + b,
    ),
    "statistic of x": (lambda x, a: a * x / np.median(x), lambda x, a: a * x / 2.5),
    "in place": (in_place, lambda a: E + 2 * a),
    "x last": (lambda a, x: a * np.log1p(x), lambda x, a: a * x.log1p()),
    "interpolated": (lambda x, a: a * np.interp(x, X, ERRORS), lambda a: a * E),
    "quantity right": (lambda a: a * MILLI, lambda a: a * E),
    "quantity left": (lambda a: MILLI * a, lambda a: a * E),
    "squared quantity": (lambda a: (MILLI**2 + a**2) ** 0.5, lambda a: torch.hypot(E, a)),
    "slope": (lambda x, a: a * x * (u.Jy / u.min), lambda x, a: a * x / 60),
    "number": (lambda x, a: 0.5, lambda a: 0.5 + 0 * a),
    "no arguments": (lambda: 2, lambda a: 2 + 0 * a),
    "only x": (lambda x: 0.1 * x, lambda x, a: 0.1 * x + 0 * a),
    "series": (lambda x: SERIES, lambda a: E + 0 * a),
    "quantity": (lambda x: MILLI, lambda a: E + 0 * a),
}


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("role", ["sigma", "background"])
@pytest.mark.parametrize("name", PAIRS)
def test_it_equals_the_same_function_in_torch(name, role):
    assert_same(*(build(**{role: function}) for function in PAIRS[name]))


def test_a_background_that_ignores_x_gets_its_parameters():
    reference = build(background=lambda x, a, b: a + 2 * b + 0 * x)
    assert_same(build(background=lambda a, b: a + 2 * b), reference)
    assert_same(build(background=lambda **p: p["a"] + 2 * p["b"]), reference)


def test_a_template_in_numpy_is_differentiated():
    assert_same(build(lambda x, height, center: height * np.exp(-((X - center) ** 2))), build())


def test_a_function_in_torch_is_called_with_plain_tensors():
    kinds = []

    def watched(x, height, center):
        kinds.append(type(height))
        return np.float64(2) * peak(x, height, center)

    model = build(watched)
    kinds.clear()
    model.likelihood(model.draw(3, {"peak": 1}, seed=0))
    assert kinds == [torch.Tensor]


@pytest.mark.parametrize("background", [ERRORS, MILLI, lambda x: SERIES, lambda: ERRORS])
def test_known_backgrounds_and_sigmas_need_no_globals(background):
    model = build(globals=None, background=background, sigma=lambda x: 0.1 * x)
    reference = build(globals=None, data=Y - ERRORS, sigma=0.1 * X)
    assert_same(model, reference)
    np.testing.assert_allclose(model.simulate()[0], reference.simulate()[0] + ERRORS)


def test_errors_may_be_masked_where_the_data_are():
    gap = X[2] == X
    errors = MaskedColumn(np.where(gap, np.nan, ERRORS), mask=gap)
    model = build(data=np.ma.MaskedArray(Y, gap), sigma=lambda a: a * errors)
    assert_same(model, build(mask=~gap, sigma=lambda a: a * E))
    with pytest.raises(DataError, match="sigma is masked.*Mask the data"):
        build(sigma=lambda a: errors * a)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sigma": lambda a: a * (ERRORS * u.K)}, "sigma is in 'K'"),
        ({"background": lambda x: X * u.s}, "the background returns is in 's'.*'Jy'"),
        ({"background": lambda a: a * ERRORS[1:]}, r"\(\d+, 1, 7\).*\(\d+, 1, 6\)"),
        ({"sigma": lambda x: ERRORS[1:]}, r"\(\d+, 1, 7\).*\(6,\)"),
        ({"sigma": lambda nosie: nosie}, "argument 'nosie'"),
        ({"background": lambda level: level, "globals": None}, r"Model\(globals"),
        ({"background": lambda a: None}, "returned None"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ConfigError, DataError), match=message):
        model = build(**options)
        model.likelihood(model.draw(2, seed=0))


def test_doubtful_names_reach_the_warnings():
    model = build(background=lambda levle: levle, globals={"peak": (0, 1), "center": (0, 1)})
    text = "\n".join(st.sample(model, device="cpu", **SHORT).warnings)
    assert "a species are both named 'peak'" in text and "both named 'center'" in text
    assert "'levle' of the background is given x" in text
    assert not build(background=lambda t, a: a).cautions


def test_they_run_on_the_gpu_in_graphs(gpu, caplog):
    model = build(sigma=lambda a: np.sqrt(SERIES**2 + a**2), background=lambda b: ERRORS * b)
    assert np.isfinite(st.sample(model, **SHORT).log_posterior).all()
    assert_on_gpu(gpu, caplog)


def test_other_likelihoods_take_arrays_too():
    society = st.Model(PEAKS).draw(5, seed=0)
    expected = -society["peak"].sum(society["peak"]["height"].log())
    for likelihood in (
        st.IndependentLikelihood({"peak": lambda height: -np.log(height)}),
        lambda society: pd.Series(expected.numpy()),
    ):
        torch.testing.assert_close(st.Model(PEAKS, likelihood).likelihood(society), expected)
    mix, found = st.MixtureSpecies("m", {"mean": (0, 1)}, st.FlatCount(2, 2)), []
    for density in (
        lambda y, mean: -SERIES * (y - mean) ** 2,
        lambda y, mean: -E * (y - mean) ** 2,
    ):
        model = st.Model(mix, st.MixtureLikelihood("m", Y, density))
        found.append(model.likelihood(model.draw(3, seed=0)))
    torch.testing.assert_close(*found)
