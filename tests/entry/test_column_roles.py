"""What the experiments make of a table: roles, units, time origins and gaps."""

from importlib import import_module

import numpy as np
import pytest
import torch

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.models import measurements, roles, units

RANDOM = np.random.default_rng(0)
SERIES = {
    "x": np.sort(RANDOM.uniform(1, 600, 40)).round(3),
    "y": RANDOM.normal(50, 8, 40).round(3),
    "e": RANDOM.uniform(1, 2, 40).round(3),
    "g": np.array(["a", "b"] * 20),
    "n": np.array([1, 2] * 20),
    "o": RANDOM.uniform(1, 2, 40).round(3),  # another column, that could pass for errors
    "d": RANDOM.normal(0, 1, 40).round(3),  # a difference
    "s": np.arange(40) + 0.5,  # another sorted column
    "w": np.array(["dry", "wet"] * 20),
    "k": np.array(["HARPS-N", "HIRES"] * 20),
}
X, Y, E = (SERIES[key] for key in "xye")


@pytest.fixture
def file(tmp_path):
    def file(header, *columns):
        """A column is an array or a key of SERIES. NaN is written as a blank."""
        columns = [SERIES[c] if isinstance(c, str) else np.asarray(c) for c in columns]
        rows = [",".join(map(str, row)) for row in zip(*(c.tolist() for c in columns), strict=True)]
        text = "\n".join([header] * bool(header) + [row.replace("nan", "") for row in rows])
        (tmp_path / "f.csv").write_text(text + "\n", encoding="utf-8")
        return tmp_path / "f.csv"

    return file


def points_of(path, grouped=False):
    usual, kind = (("time", "y"), roles.INSTRUMENTS) if grouped else ("xy", None)
    return measurements.read(st.read_table(path), usual, kind)


def model_of(experiment, path, *words):
    if not words and experiment in ("changes", "periods", "planets", "spectrum"):
        return import_module(f"samsara_torch.models.{experiment}").build(st.read_table(path))
    return prepare(experiment, (f"data.path={path}", *words), {}).model


def cases(text):
    """Lines of `kinds: header | header`, where the kinds are keys of SERIES."""
    lines = (line.split(":") for line in text.strip().splitlines())
    return [(kinds.strip(), h.strip()) for kinds, headers in lines for h in headers.split("|")]


CLEAR = cases("""
    xy: time,signal | age,ferritin | year,Mediterranean | depth,T (C) | depth,T | depth,t | z,T_K
    xy: T (K),R (Ohm) | T,sigma | E (GeV),sigma (mb) | iteration,error | day,error_rate | t,std
    xy: velocity,intensity | velocity (km/s),T (K) | temperature,frequency | time,weight | var1,var2
    xy: dose,reaction time | B,Kerr | time,variance | 2theta,counts | m/z,intensity | Zeit,Wert
    xy: week,sales | angle,t (deg) | position,design | pressure,temperature | height,t/°C
    xy: time,x | x,t | value,count
    xye: t,T,T_err | t,d18O,d18O_err | mjd,mag (V),err (mag) | t,y,errorbar
    yx: y,x | signal,time | flux,wavelength | sales,week | T (C),time | rv,BJD | T (C),Time (s)
    xye: time,rv,err | BJD_TDB,RV,e_RV | jdb,vrad,svrad | time,mnvel,errvel | x,y,yerr | x,y,dy
    xye: t,y,sigma | x,y,e | wavelength,flux,flux_err | MJD,mag,magerr | HJD,Vmag,e_Vmag
    xye: t,rv,sig | t,y,±
    xye: time,signal,signalError | T (K),R,sigma_R | t,V,u(V) | t,T (K),u(T) | x,y,σ | x,y,Δy
    xye: dose,response,SEM | dose,mean,s.d. | dose,mean,Std. Dev. | age,height,standard error
    xye: TIME,PDCSAP_FLUX,PDCSAP_FLUX_ERR | bjd,RV,RVerr | bjd,RVC,E_RVC | Q,I,dI | mjd,V,mag_err
    xye: E (GeV),sigma (mb),error (mb) | t,flux (normalised),error (1 sigma) | t,n,stat_err
    xye: time,count_rate,count_rate_err | time,rate,error | t,flux_g,flux_err_g | t,mag_K,err_K
    xye: BJD-2450000,rv,uncertainty | t,V_mV,sigma_V | t,log_g,log_g_err | time,CO2,CO2_err
    xey: wavelength,flux_err,flux
    xoye: x,dx,y,dy | time,time_err,flux,flux_err | BJD,airmass,value,sigma | t,exptime,mag,err
    xoy: x,xerr,y | time,exposure time,flux | time,temperature,value
    xyo: time,value,weight | time,value,ferritin | time,value,signal | time,value,svalues
    xyo: time,flux,error_flag | time,flux,background | t,y,Se | time,value,E_field
    xyd: x,y,dy
    xyeoo: time,rv,rv_err,fwhm,fwhm_err | time,height,height_sd,mass,temperature
    xyoo: time,rv,fwhm,fwhm_err
""")
INSTRUMENTS = cases("""
    xyeg: time,rv,err,tel | bjd,rv,err,Instrument | t,rv,err,ins_name | t,rv,err,telescopeID
    xyen: time,rv,err,inst | time,rv,err,dataset
    xyek: time,rv,err,from
    xyeo: time,rv,err,temperature | time,rv,err,settlement | time,rv,err,tel_temp
    xyew: time,rv,err,weather
    xyeog: time,rv,err,instability,tel
""")
UNCLEAR = cases("""
    xyo: a,b,c | time,signal,counts | depth,Fe,Se | time,ref,sig | time,a,weight | t,a,sigma_q
    xye: time,flux,err_hi | time,flux,error (95% CI) | time,flux,2sigma | time,flux,sys_err
    xyee: x,y,err_lo,err_hi | x,y,stat_err,sys_err
    yx: a,b | n (mol),b
    xo: size,time
    xye: t,T,t_err | t,temperature,T_err | time,sky_counts,star
    xsy: frequency,velocity,Tmb
    sx: distance,time
    nsy: year,month,value
    sxy: time,MJD,flux
""")


@pytest.mark.parametrize(
    "grouped, kinds, header",
    [*((False, *case) for case in CLEAR), *((True, *case) for case in INSTRUMENTS)],
)
def test_columns_get_the_roles_that_their_writer_meant(file, grouped, kinds, header):
    found = points_of(file(header, *kinds), grouped)
    groups = next((SERIES[kind].tolist() for kind in kinds if kind in "gnk"), None)
    assert (found.x.tolist(), found.y.tolist()) == (X.tolist(), Y.tolist())
    assert found.errors.tolist() == E.tolist() if "e" in kinds else found.errors is None
    assert found.groups.tolist() == groups if groups else found.groups is None


@pytest.mark.parametrize(
    "grouped, kinds, header",
    [
        *((False, *case) for case in UNCLEAR),
        (True, "xyew", "time,rv,err,settlement"),
        (True, "xyeo", "time,rv,err,source"),
        (True, "ye", "rv,err"),
    ],
)
def test_what_is_unclear_is_asked(file, grouped, kinds, header):
    with pytest.raises(DataError, match=r"Set data\.columns"):
        points_of(file(header, *kinds), grouped)


@pytest.mark.parametrize("header", ["time,signal", "depth,T (C)"])
def test_changes_are_sought_along_the_first_column(file, header):
    model = model_of("changes", file(header, "x", "y"))
    assert model.species["change"].prior.bounds[0] == (X[0], X[-1])


@pytest.mark.parametrize(
    "header, errors",
    [
        ("t,flux (Jy),err (mJy)", 1e3 * E),
        ("t,flux [mJy/beam],err [uJy/beam]", 1e3 * E),
        ("t,flux_Jy,err_mJy", 1e3 * E),
        ("t,U / V,error / µV", 1e6 * E),
        ("t,rv_kms,rv_err_ms", 1e3 * E),
        ("t,T (°C),error (mK)", 1e3 * E),
        ("t,mag,err (mmag)", 1e3 * E),
        ("t,f (1e-17 erg/s/cm2/A),err (erg s-1 cm-2 A-1)", 1e-17 * E),
        ("t,yield (%),error (%)", E),
        ("t,depth (%),error (ppm)", 1e4 * E),
        ("t,flux (Jy),error (%)", 100 * E / Y),
        ("t,flux,err_ppm", 1e6 * E / Y),
        ("t,flux,percent error", 100 * E / Y),
        ("t,flux,rel_err", E / Y),
        ("t,flux,variance", E**2),
        ("t,flux,fluxvar", E**2),
        ("t,variance,variance_err", E),
        ("t,flux (Jy),flux_var (mJy^2)", 1e6 * E**2),
        ("wavelength,flux,ivar", E**-2),
        ("wavelength,flux,inverse variance", E**-2),
    ],
)
def test_errors_become_standard_deviations_in_the_unit_of_y(file, header, errors):
    np.testing.assert_allclose(points_of(file(header, "x", "y", errors)).errors, E)


@pytest.mark.parametrize(
    "header, y, errors, message",
    [
        ("t,flux (Jy),err (K)", Y, E, "does not convert"),
        ("t,flux (Jy/beam),err (mJy)", Y, E, "does not convert"),
        ("t,flux,err (%)", Y - 50, E, "does not convert"),
        ("t,flux,err (mJy)", Y, 1e3 * E, "too large to be its error"),
        ("", Y, 1e3 * E, "too large to be its error"),
    ],
)
def test_errors_that_do_not_suit_y_are_refused(file, header, y, errors, message):
    with pytest.raises(DataError, match=message):
        points_of(file(header, "x", y, errors))


def test_a_table_on_its_side_is_named_as_such(file):
    with pytest.raises(DataError, match="transpose"):
        points_of(file("", *np.c_[X, Y]))


def test_a_weight_is_not_taken_for_an_error_even_on_request(file):
    with pytest.raises(DataError, match="is a weight"):
        model_of("changes", file("a,b,weight", *"xye"), "data.columns=[a,b,weight]")


def test_a_row_of_zero_inverse_variance_is_a_gap(file):
    found = points_of(file("wave,flux,ivar", "x", "y", np.r_[0, 0, E[2:] ** -2]))
    np.testing.assert_allclose([found.x, found.errors], [X[2:], E[2:]])
    assert any(note.startswith("Left out 2 rows") for note in found.about["notes"])


def test_spellings_of_a_unit():
    for spelling in [
        "km/s",
        "km / s",
        "km s-1",
        "km.s**-1",
        "km s$^{-1}$",
        "km s⁻¹",
        "KM/S",
        "kms",
        "kmps",
        "km/sec",
    ]:
        assert units.ratio(spelling, "m/s") == 1000, spelling
    assert units.ratio("kilometres per second", "cm/s") == pytest.approx(1e5)
    assert units.ratio("MJy", "mJy") == pytest.approx(1e9)
    assert units.ratio("Hours since 2000-01-01", "min") == 60
    assert units.ratio("BJD - 2457000, days", "h") == 24
    assert units.ratio("ms", "s") == 0.001 and units.ratio("km", "m/s") is None


def orbit_of(model, day, speed):
    """Of a circular orbit of 17.3 days and 12 m/s, where a day and 1 m/s have these values."""
    derived = model.derived["planet"]
    mass = derived["minimum_mass"](period=17.3 * day, amplitude=12 * speed, eccentricity=0)
    return mass, derived["semi_major_axis"](period=17.3 * day)


@pytest.mark.parametrize(
    "header, day, speed, error, words",
    [
        ("bjd,rv,err", 1, 1, 1, []),
        ("bjd,rv (km/s),err (km/s)", 1, 1e-3, 1e-3, []),
        ("bjd,rv [km s-1],err [m s-1]", 1, 1e-3, 1, []),
        ("time_h,rv_kms,err", 24, 1e-3, 1e-3, []),
        ("time (s),rv,rv_err (cm/s)", 86400, 100, 100, []),
        ("year,RV km/s,e_RV m/s", 1 / 365.25, 1e-3, 1, []),
        ("t,v (km/s),dv (km/s)", 1, 1e-3, 1e-3, ["data.columns=[0,1,2]"]),
        ("", 1440, 1e-3, 1e-3, ["model.time_unit=min", "model.velocity_unit=km/s"]),
    ],
)
def test_a_planet_has_one_mass_in_any_units(file, header, day, speed, error, words):
    model = model_of("planets", file(header, X * day, Y * speed, E * error), *words)
    assert orbit_of(model, day, speed) == pytest.approx((48.55, 0.1309), rel=1e-3)


def test_dates_give_planets_their_unit(file):
    days = (np.datetime64("2024-01-01") + 7 * np.arange(40)).astype(str)
    model = model_of("planets", file("date,rv,err", days, "y", "e"), "data.time_unit=hours")
    assert orbit_of(model, 24, 1) == pytest.approx((48.55, 0.1309), rel=1e-3)


@pytest.mark.parametrize(
    "header, columns, message",
    [
        ("time,rv,err", (X, Y / 1e3, E / 1e3), "model.velocity_unit"),
        ("time,rv", (X, Y / 1e3), "model.velocity_unit"),
        ("time,rv,err,tel", (X, Y * ([1, 1e-3] * 20), E * ([1, 1e-3] * 20), "g"), "b's"),
        ("time,rv,err", (X * 86400, Y, E), "model.time_unit"),
        ("phase (deg),rv,err", (X, Y, E), "not a unit of time"),
        ("time,rv (K),err", (X, Y, E), "not a unit of velocity"),
    ],
)
def test_planets_ask_for_a_unit_that_cannot_be_the_usual_one(file, header, columns, message):
    with pytest.raises(DataError, match=message):
        model_of("planets", file(header, *columns))


def test_an_assumed_unit_is_said_and_a_wrong_one_refused(file):
    path = file("time,rv,err", *"xye")
    notes = model_of("planets", path).about["notes"]
    assert any("velocity_unit=m/s" in note and "assumed" in note for note in notes)
    with pytest.raises(ConfigError, match="not a unit of velocity"):
        model_of("planets", path, "model.velocity_unit=km")


ALTERNATE, HALVES = np.arange(40) % 2, np.arange(40) // 20


@pytest.mark.parametrize(
    "experiment, kinds", [("planets", "yeg"), ("planets", "ye"), ("periods", "y")]
)
@pytest.mark.parametrize(
    "first, second, which",
    [
        (0, 2450000, ALTERNATE),
        (0, 2400000.5, HALVES),
        (2454833, 0, HALVES),
        (2400000, 2450000, HALVES),
        (2454833, 2450000, ALTERNATE),
    ],
)
def test_two_time_origins_are_refused(file, experiment, kinds, first, second, which):
    times = X + 2455000 - np.where(which, second, first)
    path = file(",".join(["time", "rv", "err", "tel"][: 1 + len(kinds)]), times, *kinds)
    with pytest.raises(DataError, match=r"one origin.*Convert"):
        model_of(experiment, path)


@pytest.mark.parametrize("start", [2445000, 45000, 100])
@pytest.mark.parametrize("later", [4833 * HALVES, 12000 * HALVES, 3650 * ALTERNATE])
def test_instruments_may_observe_in_different_years(file, start, later):
    assert (
        len(
            points_of(file("time,rv,err,tel", start + X + later, *"yeg"), True).finished("", None).x
        )
        == 40
    )


def test_one_origin_can_be_chosen_and_seconds_have_none(file):
    path = file("time,rv,err", X + 2450000 * HALVES, "y", "e")
    assert len(points_of(path).finished("", [0, 1000]).x) == 20
    assert len(points_of(file("time (s),y", X + 50000 * HALVES, "y")).finished("", None).x) == 40


def blanked(values, rows):
    return np.where(np.isin(np.arange(len(values)), rows), np.nan, values)


def test_rows_after_a_gap_keep_their_place(file):
    found = points_of(file("y", blanked(Y, range(5, 12))))
    assert found.x.tolist() == [*range(5), *range(12, 40)]
    assert found.y.tolist() == [*Y[:5], *Y[12:]]


@pytest.mark.parametrize("experiment", ["changes", "periods", "planets", "spectrum"])
def test_only_gaps_in_the_columns_used_cost_a_row(file, experiment):
    spare = blanked(E, range(1, 40))
    gappy = model_of(experiment, file("x,y,spare", "x", blanked(Y, [7, 30]), spare))
    clean = model_of(experiment, file("x,y", np.delete(X, [7, 30]), np.delete(Y, [7, 30])))
    torch.testing.assert_close(gappy.likelihood.data, clean.likelihood.data, rtol=0, atol=0)
    assert any(note.startswith("Left out 2 of 40 rows") for note in gappy.about["notes"])


@pytest.mark.parametrize("experiment", ["gmm", "galaxy", "coal", "sine_lorentzian"])
def test_the_other_experiments_count_their_gaps_too(file, experiment):
    columns = ("value,time,spare", blanked(Y, [3]), "x", blanked(E, [4, 5]))
    model = model_of(
        experiment, file(*columns) if experiment == "sine_lorentzian" else file("value", columns[1])
    )
    assert model.about["notes"][0].startswith("Left out 1 of 40 rows")


def test_a_fixed_unit_is_converted_to(file):
    table = st.read_table(file("value,time (h)", "y", "x"))
    (times, values), _ = measurements.selected(table, {"time": "s", "value": None})
    np.testing.assert_allclose([times, values], [3600 * X, Y])
