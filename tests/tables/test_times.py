"""Dates and times as a column."""

import numpy as np
import pytest

from samsara_torch.errors import DataError

DAY = 86400
JANUARY_31 = 19753 * DAY
NOON = JANUARY_31 + DAY // 2
SPELLINGS = {
    "2024-01-31": JANUARY_31,
    "2024/1/31": JANUARY_31,
    "2024.01.31": JANUARY_31,
    "31.01.2024": JANUARY_31,
    "31/01/2024": JANUARY_31,
    "1/31/2024": JANUARY_31,
    "31-Jan-2024": JANUARY_31,
    "31 January 2024": JANUARY_31,
    "Jan 31 2024 12:00": NOON,
    "2024-031": JANUARY_31,
    "2024-W05-3": JANUARY_31,
    "2024-02": JANUARY_31 + DAY,
    "1969-12-31T23:59:59.25": -0.75,
    "2024-01-31T12:00": NOON,
    "20240131T120000Z": NOON,
    "2024-01-31 12:00:00.5": NOON + 0.5,
    "2024-01-31T13:00:00+01:00": NOON,
    "2024-01-31 06:30:00-0530": NOON,
    "2024-01-31 17:30:00 +05:30": NOON,
    "2024-01-31 12:00:00 UTC": NOON,
    "1/31/2024 12:00:00 AM": JANUARY_31,
    "1/31/2024 1:00 PM": NOON + 3600,
    "12:00:01.5": 43201.5,
    "2024-01-30T24:00": JANUARY_31,
    "2024-01-31T13:00GMT+01:00": NOON,
    "36:00:00": 1.5 * DAY,
}


@pytest.mark.parametrize("cell", SPELLINGS)
def test_a_time_never_shifts_the_other_columns(read, cell):
    days = SPELLINGS[cell] / DAY
    for gap in (",", ";", "\t", " ", "   "):
        for header in (f"time{gap}value\n", f"# time{gap}value\n", f"when{gap}value\n", ""):
            table = read(f"{header}{cell}{gap}1.5\n{cell}{gap}-2\n")
            time, value = table.select("time", "value")
            assert time.tolist() == [days] * 2, (gap, header)
            assert value.tolist() == table.single().tolist() == [1.5, -2]
            assert "days since" in " ".join(table.notes)
        table = read(f"value{gap}time{gap}error\n1.5{gap}{cell}{gap}0.25\n")
        assert table["time"] == days and table["error"] == 0.25
    assert read(f"when\n{cell}\n{cell}\n").single().tolist() == [days] * 2


@pytest.mark.parametrize("gap", [",", " "])
def test_a_date_and_a_time_of_day_are_one_moment(read, gap):
    body = "2024-01-30,23:00:00,1.5\n2024-01-31,01:00:00,2.5\n".replace(",", gap)
    for header in ("date,time,value\n".replace(",", gap), ""):
        time, value = read(header + body).select("time", "value")
        assert (24 * (time - 19753)).round(9).tolist() == [-1, 1] and value.tolist() == [1.5, 2.5]
        assert read(header + body, columns=[0, 2]).values.T.tolist() == [list(time), list(value)]
    assert read("date,lap,value\n".replace(",", gap) + body)["lap"].tolist() == [23 / 24, 1 / 24]


def test_what_only_resembles_a_time_is_left_alone(read):
    assert read("Marker12,1.5,2\n").select("time", "value") == (1.5, 2)
    assert read("day month year v\n31 Jan 2024 1.5\n").values.tolist() == [[31, 2024, 1.5]]
    assert read("12:00 +1000\n13:00 +1234\n").single().tolist() == [1000, 1234]
    assert read("2024-01-31 12:00 -11\n2024-01-31 13:00 -12\n").single().tolist() == [-11, -12]
    assert read("time site v\n12:00 VLT 1.5\n")["time"] == 0.5


def test_dates_stay_out_of_the_values_unless_chosen(read):
    content = "date,x,y\n01/02/2024,1.5,2\nsoon,2.5,3\n03/02/2024,3.5,1\n"
    assert read(content).names == ("x", "y")
    table = read("date,x\n2024-01-31,1.5\n", columns=["x", "date"])
    assert table.values.tolist() == [[1.5, 19753]]
    assert read("1.5,2,2024-01-31\n").select("x", "y") == (1.5, 2)
    assert read("2024-01-31,1.5,2\n").select("t", "x", "y") == (19753, 1.5, 2)
    assert read("v\n2024-01-31 1,5\n2024-01-31 2,5\n").single().tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"date_order": "dmy", "time_origin": "2024-01-31"}, [1, 2]),
        ({"date_order": "mdy", "time_origin": "first", "time_unit": "seconds"}, [0, 31 * DAY]),
        ({"date_order": "dmy", "time_origin": "2024-02-01T06:00", "time_unit": "hours"}, [-6, 18]),
    ],
)
def test_options_settle_the_meaning(read, options, expected):
    assert read("t,v\n01/02/2024,1.5\n02/02/2024,2\n", **options)["t"].tolist() == expected


def test_an_origin_keeps_the_nanoseconds(read):
    content = "t,v\n2024-01-31T12:00:00.000000001,1.5\n2024-01-31T12:00:00.000000004,2\n"
    table = read(content, time_origin="first", time_unit="seconds")
    np.testing.assert_allclose(table["t"], [0, 3e-9], atol=1e-18)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("01/02/2024,1.5\n02/02/2024,2\n", {}, "line 1.*data.date_order=dmy"),
        ("13/02/2024,1.5\n02/13/2024,2\n", {}, "line 2.*month"),
        ("13/02/24,1.5\n", {}, "century"),
        ("2023-02-29,1.5\n", {}, "line 1.*day"),
        ("2024-01-31T25:00,1.5\n", {}, "no such time"),
        ("2024-01-31 12:00 CST,1.5\n", {}, "CST"),
        ("2024-01-31T12:00Z,1.5\n2024-01-31T13:00,2\n", {}, "line 2.*zone"),
        ("2024-01-30,1.5\nsoon,2.5\n2024-01-31,2\n", {}, "line 2.*no date"),
        ("date,value\n20230228,1.5\n20230229,2\n", {}, "line 3.*day"),
        ("date,value\n240131,1.5\n240201,2\n", {}, "line 2.*century"),
        ("date,value\n01022024,1.5\n02022024,2\n", {}, "line 2.*data.date_order"),
        ("2024-01-30,1.5,0.1\n2024-01-31,2.5,0.1\n", {}, "dates or times.*data.columns"),
        ("2024-01-30 12:00 1.5 0.1\n", {}, "dates or times.*data.columns"),
        ("0.5,1.5\n", {"time_unit": "days"}, "no effect"),
        ("2024-01-30,1.5\n", {"time_unit": "weeks"}, "data.time_unit"),
        ("2024-01-30,1.5\n", {"time_origin": "noon"}, "data.time_origin"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options).select("time", "value")


@pytest.mark.parametrize(
    ("name", "cells", "days"),
    [
        ("date", "20240131 20240201", [19753, 19754]),
        ("Obs_Date (UT)", "20240131.0 20240201.0", [19753, 19754]),
        ("time", "20240131120000 20240201060000", [19753.5, 19754.25]),
        ("TIMESTAMP_START", "202401311200 202402010600", [19753.5, 19754.25]),
        ("date", "2024013112 2024020106", [19753.5, 19754.25]),
        ("month", "202312 202401", [19692, 19723]),
        ("date", "2024031 2024032", [19753, 19754]),
        ("date", "31012024 01022024", [19753, 19754]),
    ],
)
def test_digits_under_a_date_header_are_dates(read, name, cells, days):
    table = read(f"{name},value\n" + "".join(f"{cell},1.5\n" for cell in cells.split()))
    assert table[name].tolist() == days and table.dates == {name: (0, DAY)}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("counts", [20240131, 20240201]),
        ("update", [20240131, 20240201]),
        ("time", [20240131, 20240132]),
        ("time", [200001, 200002]),
        ("date", [2460000, 2460001]),
        ("date", [1990, 1991]),
        ("timestamp", [1706702400, 1706745600]),
    ],
)
def test_other_digits_stay_numbers(read, name, values):
    table = read(f"{name},value\n" + "".join(f"{value},1.5\n" for value in values))
    assert table[name].tolist() == values and not table.dates
