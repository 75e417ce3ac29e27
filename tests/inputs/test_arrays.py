"""The same numbers in any container, byte order, stride, index or unit are the same model."""

import datetime
import subprocess
import sys

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import torch
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from astropy.utils.masked import Masked

import samsara_torch as st
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.arrays import read

iers.conf.auto_download = False
N = 16
PEAKS = st.Species("peak", {"height": (1, 10), "center": (0, 3e4)}, st.PoissonCount(1))


def peak(x, height, center):
    return height * (-0.5 * (x - center) ** 2).exp()


def total(x, y, *noise, kind=st.SignalLikelihood, center=5.0, **options):
    template = st.Template(peak, location="center")
    model = st.Model(PEAKS, kind(x, y, {"peak": template}, *noise, **options))
    return float(model.likelihood(model.society({"peak": [{"height": 2, "center": center}]}))[0])


def numbers(seed):
    """x, data and sigma in eighths, which every float type holds exactly."""
    random = np.random.default_rng(seed)
    x = np.sort(random.choice(80, N, replace=False))
    return x / 8, random.integers(-24, 24, N) / 8, random.integers(4, 16, N) / 8


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def field(a):
    records = np.zeros(len(a), [("flag", "i1"), ("value", ">f8")])
    records["value"] = a
    return records["value"]


CONTAINERS = {
    "list": lambda a: a.tolist(),
    "tuple of float32": lambda a: tuple(a.astype("f4")),
    "big-endian": lambda a: a.astype(">f8"),
    "big-endian float32": lambda a: a.astype(">f4"),
    "float16": lambda a: a.astype("f2"),
    "long double": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "reversed": lambda a: a[::-1].copy()[::-1],
    "strided": lambda a: np.repeat(a, 3)[::3],
    "unaligned": field,
    "read-only": read_only,
    "tensor": lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
    "series": lambda a: pd.Series(a, index=np.arange(len(a))[::-1] + 100),
    "labelled series": lambda a: pd.Series(a, index=["mask", "unit"] * (len(a) // 2)),
    "big-endian series": lambda a: pd.Series(a.astype(">f8")),
    "nullable": lambda a: pd.Series(a, dtype="Float64"),
    "extension array": lambda a: pd.array(a, dtype="Float32"),
    "categorical": lambda a: pd.Series(a, dtype="category"),
    "index": pd.Index,
    "masked nowhere": np.ma.masked_invalid,
    "column": lambda a: Column(a.astype(">f8")),
    "masked column": MaskedColumn,
    "astropy masked": Masked,
    "dimensionless": lambda a: a * u.one,
}
MASKERS = {
    "numpy": np.ma.MaskedArray,
    "column": lambda a, mask: MaskedColumn(a, mask=mask),
    "astropy": lambda a, mask: Masked(a, mask=mask),
    "list": lambda a, mask: list(np.ma.MaskedArray(a, mask)),
}
GAPS = np.isin(np.arange(N), [0, 6, 7])


def mixture_total(points):
    mix = st.MixtureSpecies("m", st.NormalInverseWishart.from_data(points), st.FlatCount(2, 2))
    model = st.Model(mix, st.GaussianMixture("m", points))
    return model.likelihood(model.draw(1, seed=0)).item()


def function_total(values):
    likelihood = st.FunctionLikelihood(lambda s, v: s.new_zeros() + v.cumsum(0).sum(), v=values)
    return likelihood(st.Model(PEAKS).draw(1, seed=0)).item()


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_door_takes_every_container(name):
    hold, (x, y, sigma) = CONTAINERS[name], numbers(list(CONTAINERS).index(name))
    residual = (y - 2 * np.exp(-0.5 * (x - 5) ** 2)) / sigma
    expected = -(residual**2 / 2 + np.log(sigma * np.sqrt(2 * np.pi))).sum()
    assert total(hold(x), hold(y), hold(sigma)) == pytest.approx(expected, rel=1e-13)
    even, density = np.arange(14), sigma[:8]
    assert total(even, y[:14], spectrum=hold(density)) == total(even, y[:14], spectrum=density)
    assert mixture_total(hold(y)) == mixture_total(y)
    assert function_total(hold(y)) == y.cumsum().sum()


@pytest.mark.parametrize("seed", range(12))
def test_any_blend_of_containers_and_units(seed):
    random, (x, y, sigma) = np.random.default_rng(seed), numbers(seed)
    holders = [CONTAINERS[name] for name in random.choice(list(CONTAINERS)[:-1], 3)]
    expected = total(x, y, sigma)
    assert total(*(hold(a) for hold, a in zip(holders, (x, y, sigma), strict=True))) == expected
    unit = [u.mJy, u.uJy, u.W / u.m**2 / u.Hz][seed % 3]
    errors = (sigma * u.Jy).to(unit)
    forms = [errors, Column(errors), Masked(errors), [errors[0], *errors[1:].to(u.kJy)]]
    found = total(holders[0](x), Column(y, unit="Jy"), forms[seed % 4])
    assert found == pytest.approx(expected, rel=1e-12)


def test_a_spectrum_is_converted_to_the_units_of_the_data_and_of_x():
    y, density = numbers(0)[1], np.linspace(1, 2, N // 2 + 1)
    x, expected = np.arange(N) * u.min, total(np.arange(N), y, spectrum=density)
    given = (density * u.Jy**2 * u.min).to(u.mJy**2 / u.Hz)
    for spectrum in (given, lambda f: given, lambda f: given + 0 * f * given):
        assert total(x, y * u.Jy, spectrum=spectrum) == pytest.approx(expected, rel=1e-12)


def test_magnitudes_take_errors_in_mag():
    x, y, sigma = numbers(0)
    assert total(x, y * u.ABmag, sigma * 1000 * u.mmag) == pytest.approx(total(x, y, sigma))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda x, y: total(x, y * u.Jy, 1 * u.s), "sigma is in 's'.*'Jy'"),
        (lambda x, y: total(x, y, 1 * u.mJy), "sigma is in 'mJy'.*no unit"),
        (lambda x, y: total(range(N), y * u.Jy, spectrum=1 * u.Jy**2 / u.Hz), "spectrum is in"),
        (lambda x, y: total(x, [1 * u.Jy, *y[1:]], 1), "mixes bare numbers"),
        (lambda x, y: st.FunctionLikelihood(peak, a=y * u.Jy, b=y * u.mJy), "'Jy' and b in 'mJy'"),
        (lambda x, y: st.Species("s", {"a": (0 * u.deg, 90 * u.deg)}), "'deg'.*to_value"),
        (lambda x, y: st.Normal(1 * u.km, 1), "'km'.*to_value"),
        (lambda x, y: st.NormalInverseWishart(0 * u.m, 1, 1 * u.m, 3), "scale is in 'm'"),
        (
            lambda x, y: st.Model(
                st.MixtureSpecies("m", st.NormalInverseWishart.from_data(y * u.km)),
                st.GaussianMixture("m", (y * u.km).to(u.m)),
            ),
            "'km' and the points are in 'm'",
        ),
        (lambda x, y: function_total(np.ma.MaskedArray(y, GAPS)), "v has 3 masked"),
        (lambda x, y: total(range(N), Masked(y, GAPS), spectrum=1), "cannot go with a mask"),
        (lambda x, y: total(x, np.ma.masked_all(N), 1), "Every point is masked"),
        (lambda x, y: total(x, y, 1, mask=GAPS.astype(int)), "booleans"),
        (lambda x, y: total(x, y, 1, mask=GAPS[1:]), r"\(15,\).*\(16,\)"),
        (lambda x, y: total(x, y, y[1:]), r"\(15,\).*\(16,\)"),
        (lambda x, y: total(range(N), y, spectrum=np.ones(4)), r"\(4,\).*\(9,\)"),
        (lambda x, y: total(x, pd.array([1, None] * 8, "Int64"), 1), r"data .*\[1\].*missing"),
        (lambda x, y: total(x, y, [1, 1, None, 1] * 4), r"sigma .*\[2\].*missing"),
        (lambda x, y: total(pd.to_datetime(["2020-01-01", None]), [1, 2], 1), r"x .*\[1\].*NaT"),
        (lambda x, y: total([datetime.date.today(), pd.NaT], [1, 2], 1), r"x .*\[1\].*NaT"),
        (lambda x, y: total(["2020-01-01"], [1], 1), "datetime64"),
        (lambda x, y: total(1_700_000_000 * 10**9 + np.arange(N), y, 1), "Subtract the first"),
        (lambda x, y: total(pd.date_range("2024", periods=N, freq="100ns"), y, 1), "Subtract"),
        (lambda x, y: mixture_total(np.ma.MaskedArray([x, y], [GAPS, 0 * x]).T), "Row 0.*partly"),
    ],
)
def test_what_cannot_be_honoured_is_refused(build, message):
    with pytest.raises((ConfigError, DataError), match=message):
        build(*numbers(0)[:2])


@pytest.mark.parametrize("masker", MASKERS)
@pytest.mark.parametrize("hidden", [np.nan, -999.0])
def test_a_mask_on_any_array_leaves_the_point_out(masker, hidden):
    arrays = numbers(1)
    expected = total(*(a[~GAPS] for a in arrays))
    for i, a in enumerate(arrays):
        given = [*arrays[:i], MASKERS[masker](np.where(GAPS, hidden, a), GAPS), *arrays[i + 1 :]]
        assert total(*given) == pytest.approx(expected, rel=1e-13)
        assert total(*given, N, kind=st.LocalSignalLikelihood) == pytest.approx(expected, rel=1e-13)
    points = MASKERS[masker](np.where(GAPS, hidden, arrays[1]), GAPS)
    assert mixture_total(points) == mixture_total(arrays[1][~GAPS])


def test_masks_combine_and_follow_channels():
    x, y, sigma = numbers(2)
    chosen = pd.Series(np.arange(N) < 12, dtype="boolean")
    kept = ~GAPS & chosen.to_numpy(bool)
    found = total(np.where(chosen, x, np.nan), [np.ma.MaskedArray(y, GAPS), y], sigma, mask=chosen)
    expected = total(x[kept], y[kept], sigma[kept]) + total(x[:12], y[:12], sigma[:12])
    assert found == pytest.approx(expected, rel=1e-13)


def test_a_masked_frequency_is_left_out():
    y, hidden = numbers(0)[1], np.arange(9) < 2
    masked = np.ma.MaskedArray(np.where(hidden, 0, 1.0), hidden)
    expected = total(range(N), y, spectrum=np.where(hidden, np.inf, 1))
    assert total(range(N), y, spectrum=masked) == expected


def test_tables_are_points():
    x, y, _ = numbers(3)
    expected = mixture_total(np.stack([x, y], 1))
    frame = pd.DataFrame({"a": x, "b": pd.array(y, "Float64")}, index=-np.arange(N))
    for table in (frame, Table([x, y]), QTable([x * u.m, y * u.s]), Table([x, y]).as_array()):
        assert mixture_total(table) == expected
    masked = Table([MaskedColumn(x, mask=GAPS), MaskedColumn(y, mask=GAPS)])
    assert mixture_total(masked) == mixture_total(np.stack([x, y], 1)[~GAPS])


def test_dates_are_days_since_1970_in_utc():
    stamps = pd.date_range("2020-01-01", periods=4, freq="6h")
    days = 18262 + np.arange(4) / 4
    zoned = stamps.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(hours=9)))
    times = Time(stamps.to_numpy())
    forms = [stamps, pd.Series(stamps), pd.Series(zoned), list(zoned), list(zoned.to_pydatetime())]
    forms += [stamps.to_numpy().astype(kind) for kind in ("M8[ns]", ">M8[s]", "M8[h]", object)]
    for form in [*forms, stamps.to_period("h"), times, times.tai, list(times)]:
        np.testing.assert_allclose(read(form, "x").values, days, rtol=0, atol=1e-11)
    spans = stamps - stamps[0]
    for form in (
        spans,
        spans.to_numpy(),
        list(spans.to_pytimedelta()),
        TimeDelta(days - 18262, format="jd"),
    ):
        np.testing.assert_allclose(read(form, "x").values, days - 18262, rtol=0, atol=1e-15)
    assert read([datetime.date(1969, 12, 31)], "x").values.tolist() == [-1]
    assert read(np.array(["1970-02"], "M8[M]"), "x").values.tolist() == [31]
    species = st.Species("s", {"t": (stamps[0], np.datetime64("2020-01-03"))})
    assert species.prior.bounds == [(18262, 18264)]
    times[1] = np.ma.masked
    assert read(times, "x").masked.tolist() == [False, True, False, False]


INDEX = np.arange(2000)
EVEN = {
    "gps": (1126259462.4 + INDEX / 1000, 1e-3),
    "julian": (2459000.5 + INDEX / 86400, 1 / 86400),
    "float32": ((INDEX * 0.1).astype("f4"), 0.1),
    "unix nanoseconds": (1_700_000_000 * 10**9 + INDEX * 1_000_001, 1_000_001),
    "dates": (
        np.datetime64("2024-01-01", "ns") + (INDEX * 1e9 / 4096).astype("m8[ns]"),
        1 / 4096 / 86400,
    ),
    "microseconds": (
        np.datetime64("2024-01-01", "us") + (INDEX * 1e6 / 300).astype("m8[us]"),
        1 / 300 / 86400,
    ),
}


@pytest.mark.parametrize("name", EVEN)
def test_even_spacing_is_judged_to_the_precision_of_the_times(name):
    x, step = EVEN[name]
    assert st.SignalLikelihood(x, None, {}, spectrum=1).noise.step == pytest.approx(step, rel=1e-6)
    nudged = x.copy()
    nudged[700] += (x[1] - x[0]) / 10 if x.dtype.kind != "i" else step // 10
    for uneven in (np.delete(x, 1000), nudged):
        with pytest.raises(ConfigError, match="evenly spaced"):
            st.SignalLikelihood(uneven, None, {}, spectrum=1)


def test_series_in_different_orders_get_a_caution():
    x, y, sigma = map(pd.Series, numbers(0))
    assert not st.SignalLikelihood(x, y, {}, sigma.set_axis(range(N, 2 * N))).cautions
    assert "by position" in st.SignalLikelihood(x, y, {}, sigma[::-1]).cautions[0]


def test_times_that_float32_has_blurred_get_a_caution():
    julian = 2459000 + np.arange(100) / 10
    assert "steps of 0.25" in st.SignalLikelihood(julian.astype("f4"), None, {}, 1).cautions[0]
    assert not st.SignalLikelihood(julian, None, {}, 1).cautions


def test_a_curve_hides_what_is_masked():
    y = np.ma.MaskedArray([1.0, -999, 3], [0, 1, 0])
    np.testing.assert_array_equal(st.Curve(range(3), peak, y).data, [1, np.nan, 3])
    points = st.Curve([0, 1] * u.km, peak, Masked(y.data * u.m, y.mask), histogram=True).data
    assert points.tolist() == [0.001, 0.003]


def test_neither_pandas_nor_astropy_is_imported():
    program = (
        "import sys, datetime, samsara_torch as st\n"
        "st.SignalLikelihood([datetime.date.today()], [1.0], {}, 1)\n"
        "assert not {'pandas', 'astropy'} & set(sys.modules)\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
