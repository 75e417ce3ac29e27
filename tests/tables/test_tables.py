import pickle

import h5py
import numpy as np
import pytest

from samsara_torch.errors import DataError
from samsara_torch.tables import read_table

SERIES = [[0, 1.5e-22], [500, -2.25e-22], [1000, 3e-23]]
BODY = "0,1.5e-22\n500,-2.25e-22\n1000,3e-23\n"
CLEAN = "time,value\n" + BODY
SPACED = BODY.replace(",", " ")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


SAME_SERIES = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Mesures d'été\n" + CLEAN).encode("cp1252"),
    "Unicode minus and a symbol": "χ²\n" + CLEAN.replace("-", "\u2212"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "tabs and spaces": "time value\n0\t\t1.5e-22\n500 \t-2.25e-22\n1000\t\t3e-23\n",
    "decimal commas": EUROPEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1000", "1.000"),
    "thousands spaces": EUROPEAN.replace("1000", "1\u00a0000"),
    "thousands commas": CLEAN.replace("1000", '"1,000"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "trailing delimiters": CLEAN.replace("\n", ",\n") + ",,\n",
    "empty rows": CLEAN.replace("\n", "\n \n"),
    "comments": "# a\n% b\n" + CLEAN.replace("3e-23", "3e-23  # last") + "# end\n",
    "title": "Run 5,\n,\nRate,500\n" + CLEAN,
    "title, no header": "Run 5 of the detector\n" + SPACED,
    "units": "time,value\ns,strain\n" + BODY,
    "units in cells": "time,value\n0 s,1.5e-22\n500 s,-2.25e-22\n1000 s,3e-23\n",
    "no header": BODY,
    "comment that is no header": "# Source: lab\n" + SPACED,
    "commented header": "# value time\n# [m] [s]\n1.5e-22 0\n-2.25e-22 500\n3e-23 1000\n",
    "letter case": " TIME , Value\n" + BODY,
    "Fortran": CLEAN.replace("e-", "D-"),
    "Unicode minus": CLEAN.replace("-", "\u2212"),
    "pandas index": ",time,value\n0,0,1.5e-22\n1,500,-2.25e-22\n2,1000,3e-23\n",
    "R row names": '"time" "value"\n"1" 0 1.5e-22\n"4" 500 -2.25e-22\n"9" 1000 3e-23\n',
    "named index": "#,time,value\n1,0,1.5e-22\n2,500,-2.25e-22\n3,1000,3e-23\n",
    "text column": "time,value,remark\n" + BODY.replace("\n", ',"ok, seen"\n'),
    "line breaks in cells": 'time,value,"a\nb"\n'
    + BODY.replace("2\n", '2,"ok,\n\nseen"\n')[:-1]
    + ",\n",
    "stray quotes": 'time,value,a\n0,1.5e-22,"x\n500,-2.25e-22,y\n1000,3e-23,z"\n',
    "RDB": "# note\ntime\tvalue\nN\tN\n" + BODY.replace(",", "\t"),
    "RDB with widths": "time\tvalue\twho\n10N\t9n\t5s\n"
    + BODY.replace(",", "\t").replace("\n", "\tA b\n"),
    "RDB with rules": "time\tvalue\n----\t-----\n" + BODY.replace(",", "\t"),
    "Markdown": "|time|value|\n|---|---|\n|0|1.5e-22|\n|500|-2.25e-22|\n|1000|3e-23|\n",
}


@pytest.mark.parametrize("content", SAME_SERIES.values(), ids=SAME_SERIES)
def test_saved_forms_give_the_same_series(read, content):
    table = read(content)
    assert table.values.shape == (3, 2) and table.values.dtype == np.float64
    assert np.column_stack(table.select("time", "value")).tolist() == SERIES


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("v\n9,172\n9,35\n", {}, [[9.172], [9.35]]),
        ("9,35\n16,084\n", {}, [[9.35], [16.084]]),
        ("a,b\n9,172\n9,35\n", {}, [[9, 172], [9, 35]]),
        ("# a,b\n9,172\n9,35\n", {}, [[9, 172], [9, 35]]),
        ("9,172\n9,35\n", {"decimal": "comma"}, [[9.172], [9.35]]),
        ("9,172\n9,35\n", {"delimiter": "comma"}, [[9, 172], [9, 35]]),
        ("9,-1\n9,35\n", {}, [[9, -1], [9, 35]]),
        ('day\n74\n"1,234"\n', {"decimal": "point"}, [[74], [1234]]),
        ("day\n74\n1.230\n", {"decimal": "comma"}, [[74], [1230]]),
        ("day\n74\n1 234\n", {}, [[74], [1234]]),
        ("v\n9.172\n9.350\n", {}, [[9.172], [9.35]]),
        ("Survey of 1990\n\nVelocity (1000 km/s)\n9.1\n9.3\n", {}, [[9.1], [9.3]]),
        ("v\nkm/s\n9.1\n", {}, [[9.1]]),
        ("4.5", {}, [[4.5]]),
        ("v\n2\n2\n2\n", {}, [[2], [2], [2]]),
        ("time,value\n0,5.5\n1,6.5\n2,7.5\n", {}, [[0, 5.5], [1, 6.5], [2, 7.5]]),
        (",0\n0,5.5\n1,6.5\n", {}, [[5.5], [6.5]]),
        ("   v\n0  5.5\n1  6.5\n2  7.5\n", {}, [[5.5], [6.5], [7.5]]),
        (",v\n0,55\n1,65\n", {}, [[55], [65]]),
        (",v\n0,5.5\n1,6.5\n", {"columns": [0, "V"]}, [[0, 5.5], [1, 6.5]]),
        ("Channel 1,Channel 2\n1.5,2\n", {}, [[1.5, 2]]),
        ("date,v\n2020-01-01,1.5\n2020-01-02,2\n", {}, [[1.5], [2]]),
        ("0,1\n5.5,6.5\n", {"header": True}, [[5.5, 6.5]]),
        ("0,1\n5.5,6.5\n", {"header": False}, [[0, 1], [5.5, 6.5]]),
        ("t,500\n5.5,6.5\n", {"header": True}, [[5.5, 6.5]]),
        ("2\n5.5\n6.5\n", {"skip_rows": 1}, [[5.5], [6.5]]),
        ("a,b\n1,NaN\n2,3\n", {"columns": "a"}, [[1], [2]]),
        ("a§b\n1.5§2\n", {"delimiter": "§"}, [[1.5, 2]]),
        ("a,a\n1.5,2\n", {"columns": 1}, [[2]]),
        ("ток,b\n1.5,2\n".encode("cp1251"), {"encoding": "cp1251", "columns": "ток"}, [[1.5]]),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options).values.tolist() == expected


@pytest.mark.parametrize("cell", ["-inf", "about 3", "1_0", "<0.5"])
@pytest.mark.parametrize("rest", ["", ",7.5"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_bad_cell_is_reported_not_dropped(read, cell, rest, row):
    cells = ["1.5", "2.5", "3.5", "4.5", "5.5", "6.5"]
    cells[row] = cell
    content = ("a,b\n" if rest else "a\n") + "".join(f"{c}{rest}\n" for c in cells)
    with pytest.raises(DataError, match=rf"data\.csv, line {row + 2}: 'a' is"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,value\n", {}, "line 1: expected a row of numbers"),
        ("9,172\n9,35\n", {}, "line 1.*data.decimal=comma.*data.delimiter=comma"),
        ("v, km/s\n9,172\n9,35\n", {}, "line 2.*data.decimal=comma"),
        ('day\n74\n"1,234"\n', {}, "line 3.*1234 or 1.234.*data.decimal=point"),
        ("day\n74\n1.230\n", {}, "line 3.*data.decimal=comma"),
        ("a;b\n500;1.5\n1.000;2.5\n", {}, "line 3.*remove the thousands"),
        ("a;b\n1,5;2.5\n", {}, "line 2.*one mark"),
        ("a;b\n1,5;2\n2.5;3\n", {}, "line 3.*decimal comma"),
        ("0,1\n5.5,6.5\n", {}, "data.header"),
        ("a,b\n1.5,\n2.5,\n", {}, "'b' is empty in every row"),
        ("a,b\n1.5\n2.5,1\n3.5,1\n", {}, "line 2: expected 2"),
        ("a,b\n1.5,1\n2.5,1,9\n3.5,1\n4.5,1\n", {}, "line 3: expected 2"),
        ("a,b\n1.5,2 s\n2.5,1 ms\n", {}, "line 2: 'b'"),
        ("a\n1e999\n", {}, "finite"),
        ("a,a\n1.5,2\n", {"columns": "a"}, "2 columns are called 'a'"),
        (CLEAN, {"columns": "flux"}, "data.columns.*'time', 'value'"),
        (CLEAN, {"columns": 2}, "0 to 1"),
        (CLEAN, {"columns": [0, "time"]}, "twice"),
        (CLEAN, {"columns": []}, "data.columns"),
        (CLEAN, {"dataset": "x"}, "1 block.*data.dataset"),
        (CLEAN, {"delimiter": "banana"}, "data.delimiter"),
        (CLEAN, {"decimal": ";"}, "data.decimal"),
        (CLEAN, {"encoding": "banana"}, "data.encoding"),
        (CLEAN, {"header": 0}, "data.header"),
        (CLEAN, {"skip_rows": 9}, "data.skip_rows"),
        (b"a\n\xe9\n", {"encoding": "utf-8"}, "line 2.*data.encoding"),
        (pickle.dumps([1.0]), {}, "pickle"),
        (bytes(range(1, 200)), {}, "not a text"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_a_row_of_types_is_told_from_data(read):
    assert read("v\n8N\n1.5\n2.5\n", "data.rdb")["v"].tolist() == [1.5, 2.5]
    assert read('Run 7\n"a","b"\n"N","N"\n1.5,2\n', "data.rdb")["b"].tolist() == [2]
    assert read("a b\nN N\n1.5 2\n", "data.rdb")["b"].tolist() == [2]
    assert read("a\tb\n5s\t1s\n6s\t2s\n").values.tolist() == [[5, 1], [6, 2]]
    with pytest.raises(DataError, match="line 2: 'v' is '5s'"):
        read("v\n5s\n6\n7\n")


@pytest.mark.parametrize(
    "content",
    [
        "flux,error\nJy,mJy\n1.5,200\n",
        "flux,error\n[Jy],[mJy]\n1.5,200\n",
        "flux,error\n1.5 Jy,200 mJy\n",
        "flux (Jy),error [mJy]\n1.5,200\n",
        "flux (Jy)  error [mJy]\n1.5 200\n",
        "# flux error\n# Jy mJy\n1.5 200\n",
        "# units: Jy mJy\nflux,error\n1.5,200\n",
        "# flux in Jy\n# error unit: mJy\nflux,error\n1.5,200\n",
    ],
)
def test_units_are_found_wherever_they_are_stated(read, content):
    table = read(content)
    assert table.values.tolist() == [[1.5, 200]] and "in mJy" in table.notes[-1]
    assert [table.units[name] for name in table.names] == ["Jy", "mJy"]


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(DataError, match="data.path"):
            read_table(path)


def test_notes_tell_every_decision(read):
    table = read("Café log\nid;v;who\n-;m;\n1;2,5;Al\n2;3,5;Bo\n".encode("cp1252"))
    assert table.single().tolist() == table[" V "].tolist() == [2.5, 3.5]
    notes = " ".join(table.notes)
    for part in ("2 rows of 'v'", "Café log", "units", "row index", "text", "decimal"):
        assert part in notes


def test_select_goes_by_position_only_when_that_is_no_guess(read):
    content = "t,h\n" + BODY
    with pytest.raises(DataError, match="'t', 'h'.*data.columns"):
        read(content).select("time", "value")
    with pytest.raises(DataError, match="data.columns"):
        read(content).single()
    with pytest.raises(DataError, match="data.columns"):
        read("1.5,2,3\n").select("time", "value")
    assert read(content, columns=["h", 0]).select("a", "b")[1].tolist() == [0, 500, 1000]


def test_npy(tmp_path):
    path = tmp_path / "data.npy"

    def read(array, **options):
        np.save(path, array)
        return read_table(path, **options)

    assert read(SERIES).select("time", "value")[0].tolist() == [0, 500, 1000]
    assert read([1 + 2j]).values.dtype == np.complex128
    records = np.array([(1, "x"), (2, "y")], dtype=[("t", ">i4"), ("who", "U1")])
    assert read(records)["T"].tolist() == [1, 2]
    for array, options, message in [
        (np.array([{}]), {}, "never loaded"),
        ([1, np.inf], {}, "row 1"),
        (np.ones((2, 2, 2)), {}, "shape"),
        ([], {}, "no rows"),
        (records, {"columns": "who"}, "data.columns"),
        (SERIES, {"header": False}, "data.header does not apply"),
    ]:
        with pytest.raises(DataError, match=message):
            read(array, **options)


def test_hdf5(tmp_path):
    path = tmp_path / "data.h5"
    with h5py.File(path, "w") as file:
        file["run/time"], file["run/value"] = np.transpose(SERIES)
    assert read_table(path).values.tolist() == SERIES
    with h5py.File(path, "a") as file:
        file["matrix"] = SERIES
    for dataset in ("run", "matrix"):
        table = read_table(path, dataset=dataset)
        assert np.column_stack(table.select("time", "value")).tolist() == SERIES
    assert read_table(path, dataset="run/time").names == ("time",)
    for dataset in (None, "absent"):
        with pytest.raises(DataError, match="data.dataset") as error:
            read_table(path, dataset=dataset)
        assert "/matrix" in str(error.value)


def test_a_large_file_is_exact(read):
    values = np.random.default_rng(0).normal(size=50_000) * 1e-22
    content = "time,value\n" + "".join(f"{i},{v!r}\n" for i, v in enumerate(values.tolist()))
    assert np.array_equal(read(content)["value"], values)
