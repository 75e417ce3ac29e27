"""Every format, on disk, compressed and on a pipe, and past each limit."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import sys
import tempfile
import threading
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path
from unittest.mock import Mock

import astropy.units as u
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from samsara_torch.errors import DataError
from samsara_torch.inputs.arrays import as_data
from samsara_torch.tables import as_table, read_table

TIME, VALUE = np.arange(400) / 8, np.random.default_rng(0).normal(size=400).round(12)
SERIES = {"time": TIME, "value": VALUE}
STAMPS = np.array(["2024-01-31T12:00:00", "2024-02-01T00:00:00.5"], "M8[ms]")
SECONDS = [1706702400, 1706745600.5]


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def hdf5(buffer, columns):
    with h5py.File(buffer, "w") as file:
        file.update(columns)


def astropy(table, form):
    if form == "ECSV":
        table.write(text := io.StringIO(), format="ascii.ecsv")
        return text.getvalue().encode()
    with tempfile.TemporaryDirectory() as folder:
        table.write(path := Path(folder, "table"), format=form.lower())
        return path.read_bytes()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def zipped(content, name="inner"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def hdus(*extensions):
    return written(fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto)


WRITERS = {
    "text": lambda columns: pd.DataFrame(columns).to_csv(index=False).encode(),
    "npy": lambda columns: written(np.save, np.array(Table(columns))),
    "npz": lambda columns: written(np.savez_compressed, **columns),
    "HDF5": lambda columns: written(hdf5, columns),
    "FITS": lambda columns: astropy(Table(columns), "FITS"),
    "ECSV": lambda columns: astropy(Table(columns), "ECSV"),
    "Parquet": lambda columns: written(pd.DataFrame(columns).to_parquet),
    "Excel": lambda columns: written(pd.DataFrame(columns).to_excel, engine="openpyxl"),
}
PACKINGS = [bytes, gzip.compress, bz2.compress, lambda raw: lzma.compress(raw, preset=0), zipped]


@cache
def series(form):
    return WRITERS[form](SERIES)


def is_series(table):
    return table.names == ("time", "value") and np.array_equal(table.values, np.c_[TIME, VALUE])


@pytest.mark.parametrize("form", WRITERS)
def test_any_format_in_any_packing_from_a_file_or_standard_input(read, form, monkeypatch):
    for pack in PACKINGS:
        content = pack(series(form))
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert is_series(read(content)) and is_series(read_table("-"))


@pytest.mark.skipif(os.name != "posix", reason="uses a FIFO")
@pytest.mark.parametrize("form", WRITERS)
def test_a_pipe_loses_nothing(form, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[series(form)], daemon=True)
    writer.start()
    assert is_series(read_table(pipe))


def test_a_pipe_that_has_been_read_says_so(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO()))
    with pytest.raises(DataError, match="only once"):
        read_table("-")


@pytest.mark.parametrize("form", WRITERS)
def test_each_limit_names_its_setting(read, form):
    for limit, enough, short in (("rows", 400, 399), ("columns", 3, 1), ("megabytes", 1, 0.003)):
        assert is_series(read(series(form), limits={limit: enough}))
        with pytest.raises(DataError, match=f"raise limits.{limit} "):
            read(series(form), limits={limit: short})


@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_what_a_file_declares_is_refused_unread(read):
    def npy(shape):
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        return written(np.lib.format.write_array_header_1_0, header)

    def sparse(buffer):
        with h5py.File(buffer, "w") as file:
            file.create_dataset("x", (10**12,), float, chunks=(10,))

    longer = series("FITS").replace(b"=                  400", b"=           4000000000")
    for content, limit in [
        (npy((10**12,)), "rows"),
        (npy((2, 10**12)), "columns"),
        (npy((10**6, 1000)), "megabytes"),
        (zipped(npy((10**12,)), "x.npy"), "rows"),
        (written(sparse), "rows"),
        (longer, "rows"),
        (b"1\n" * 6_000_000, "rows"),
        (b"1.5," * 100_000, "columns"),
    ]:
        with pytest.raises(DataError, match=f"raise limits.{limit} "):
            read(content)
    for pack in PACKINGS[1:]:
        with pytest.raises(DataError, match="when unpacked.*limits.megabytes"):
            read(pack(bytes(200_000)), limits={"megabytes": 0.1})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", sorted(set(WRITERS) - {"text", "ECSV"}))
def test_half_a_file_is_refused(read, form):
    for content in (series(form), gzip.compress(series(form))):
        with pytest.raises(DataError, match="damaged"):
            read(content[: len(content) * 2 // 3])


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [
        ("FITS", "astropy.io.fits", "astropy"),
        ("Parquet", "pyarrow.parquet", "parquet"),
        ("Excel", "openpyxl", "excel"),
    ],
)
def test_a_missing_extra_is_named(read, form, module, extra, monkeypatch):
    content = series(form)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install \"\.\[{extra}\]\""):
        read(content)


def test_ecsv_without_astropy_is_text_unless_that_would_lose_something(read, monkeypatch):
    plain, measured = series("ECSV"), astropy(QTable({"flux": [1.5, 2] * u.Jy}), "ECSV")
    for module in ("astropy", "astropy.table"):
        monkeypatch.setitem(sys.modules, module, None)
    assert is_series(read(plain))
    with pytest.raises(DataError, match="`astropy` extra.*data.header=true"):
        read(measured)
    assert read(measured, header=True)["flux"].tolist() == [1.5, 2]


def test_ecsv_gives_what_it_gives_as_text(read):
    columns = {"id": [1, 2, 3], "x": np.float32([0.1, 0.2, 0.7]), "ok": [True, False, True]}
    content = astropy(Table({**columns, "who": ["a b", "c", "d"]}), "ECSV")
    for options in ({}, {"delimiter": "space"}):
        assert read(content, **options).values.tolist() == [[0.1], [0.2], [0.7]]


@pytest.mark.parametrize("form", ["FITS", "ECSV", "Parquet"])
def test_astropy_keeps_masks_and_units(read, form):
    for values in ([1, 2, 3], [1.5, 2, 3]):
        holed = Table({"x": [0.5, 1, 2], "y": MaskedColumn(values, mask=[0, 1, 0])})
        table = read(astropy(holed, form))
        assert table.values.tolist() == [[0.5, values[0]], [2, 3]] and table.rows.tolist() == [0, 2]
        assert read(astropy(holed, form), columns="x").single().tolist() == [0.5, 1, 2]
    table = read(astropy(QTable({"f": [1, 2] * u.Jy, "e": [5, 6] * u.mJy}), form))
    assert table.values.tolist() == [[1, 5], [2, 6]] and table.units == {"f": "Jy", "e": "mJy"}


@pytest.mark.parametrize(("scale", "ahead"), [("utc", 0), ("tai", 37), ("tdb", 69.184)])
@pytest.mark.parametrize("spelling", ["jd", "mjd", "isot"])
def test_an_astropy_time_is_one_number_by_every_route(read, scale, ahead, spelling):
    time = Time([2460000.25, 2460001.5], format="jd", scale=scale).replicate(spelling)
    columns = {"t": time, "y": [1.5, 2]}
    direct = as_data(time, "t").numpy()
    np.testing.assert_allclose(direct * 86400, [1677261600 - ahead, 1677369600 - ahead], 0, 0.002)
    files = [read(astropy(QTable(columns), form)) for form in ("FITS", "ECSV", "Parquet")]
    for table in (*files, as_table(QTable(columns)), as_table(columns)):
        np.testing.assert_allclose(table["t"], direct, rtol=0, atol=1e-11)


@pytest.mark.filterwarnings("ignore:unexpected datatype")
def test_dates_in_any_format(read):
    columns = {"time": STAMPS, "value": [1.5, 2.5]}
    zoned = pd.DatetimeIndex(STAMPS, tz="UTC").tz_convert("Asia/Tokyo")
    days, clocks = zip(*((s.date(), s.time()) for s in STAMPS.tolist()), strict=True)
    apart = {"date": days, "time": clocks, "value": [1.5, 2.5]}
    for content in [
        *(WRITERS[form](columns) for form in ("text", "npy", "npz", "ECSV", "Parquet", "Excel")),
        WRITERS["FITS"]({**columns, "time": STAMPS.astype(str)}),
        WRITERS["ECSV"]({**columns, "time": Time(STAMPS.astype(str))}),
        WRITERS["Parquet"]({**columns, "time": STAMPS.astype(str)}),
        WRITERS["Parquet"](apart),
        workbook(log=[list(apart), *zip(*apart.values(), strict=True)]),
        written(pd.DataFrame({"value": [1.5, 2.5]}, index=zoned).to_parquet),
    ]:
        table = read(content, time_unit="seconds")
        assert [list(column) for column in table.select("time", "value")] == [SECONDS, [1.5, 2.5]]
        assert table.names == ("value",)
    table = read(WRITERS["Parquet"]({**columns, "time": [STAMPS[0], None]}))
    assert table["time"].tolist() == [19753.5] and table.single().tolist() == [1.5, 2.5]


@pytest.mark.parametrize("form", WRITERS)
def test_a_gap_costs_its_row_in_any_format(read, form):
    table = read(WRITERS[form]({"time": [0.5, 1, 2], "value": [1.5, np.nan, 3]}))
    assert table.values.tolist() == [[0.5, 1.5], [2, 3]] and table.rows.tolist() == [0, 2]


def test_npz(read):
    content = written(np.savez, time=TIME, value=VALUE, rate=8.0)
    assert is_series(read(content)) and "'rate'" in read(content).notes[-1]
    assert np.array_equal(read(written(np.savez, TIME, VALUE)).select("t", "y")[1], VALUE)
    content = written(np.savez, time=TIME, value=VALUE, matrix=np.eye(3))
    assert is_series(read(content, columns=["time", "value"]))
    assert read(content, dataset="matrix").values.tolist() == np.eye(3).tolist()
    with pytest.raises(DataError, match="'matrix'.*data.dataset"):
        read(content)
    with pytest.raises(DataError, match="never loaded"):
        read(written(np.savez, x=np.array([{}])))


def netcdf(time=(), **attributes):
    def write(buffer):
        with h5py.File(buffer, "w") as file:
            file.create_dataset("time", data=[0.0, 12, 24]).attrs.update(time)
            file.create_dataset("T", data=np.int16([0, 100, -999])).attrs.update(attributes)
            file["crs"] = 0

    return written(write)


def test_netcdf_is_unpacked(read):
    packed = {"scale_factor": 0.01, "add_offset": [273.15], "units": np.bytes_("K")}
    for gap in ({"_FillValue": -999}, {"missing_value": [-999.0]}, {"valid_range": [0, 500]}):
        table = read(netcdf(**packed, **gap))
        assert table["T"].tolist() == pytest.approx([273.15, 274.15]) and table.units == {"T": "K"}
    since = {"units": "hours since 2024-01-31 00:00:00"}
    assert read(netcdf(since))["time"].tolist() == [19753, 19753.5, 19754]
    assert read(netcdf(since | {"calendar": "360_day"}))["time"].tolist() == [0, 12, 24]


@pytest.mark.parametrize(
    ("cards", "axis"),
    [
        ({"CRVAL1": 4000, "CDELT1": 2}, [4000, 4002, 4004]),
        ({"CRVAL1": 4000, "CDELT1": 1, "CD1_1": -2, "CRPIX1": 2}, [4002, 4000, 3998]),
        ({"CRVAL1": 3, "CD1_1": 1, "CRPIX1": 1, "DC-FLAG": 1}, [1e3, 1e4, 1e5]),
        (
            {"CRVAL1": 50, "CDELT1": 5, "CRPIX1": 1, "CTYPE1": "WAVE-LOG"},
            50 * np.exp([0, 0.1, 0.2]),
        ),
    ],
)
def test_a_fits_spectrum_has_its_axis(read, cards, axis):
    for shape in ((3,), (1, 1, 3)):
        hdu = fits.PrimaryHDU(np.int16([2, 4, 6]).reshape(shape))
        hdu.header.update(cards, CUNIT1="nm", BSCALE=0.5, BUNIT="mJy")
        table = read(written(hdu.writeto))
        np.testing.assert_allclose(table.values, np.c_[axis, [1, 2, 3]])
        assert [table.units[name] for name in table.names] == ["nm", "mJy"]


@pytest.mark.parametrize(
    ("unit", "cards", "days"),
    [
        ("BJD - 2457000, days", {"BJDREFI": 2457000, "BJDREFF": 0.5}, [2457000.5, 2500200.5]),
        ("s", {"MJDREF": 50814.0, "TIMEZERO": 86400}, [50815, 50815.5]),
    ],
)
def test_a_fits_time_gets_its_reference(read, unit, cards, days):
    hdu = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", unit, array=[0, 43200])])
    hdu.header.update(cards)
    table = read(hdus(hdu))
    assert table["time"].tolist() == days and table.units == {"TIME": "d"}


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ".xls"),
        (b"PK\3\4" + bytes(26) + b"mimetypeapplication/vnd.oasis.opendocument", ".ods"),
        (b"MATLAB 5.0 MAT-file", ".mat"),
        (b"CDF\1\0\0\0\0", "netCDF-3"),
        (b"root\0\0\xf3", "ROOT"),
        (b'{\n"x": [1, 2]}', "JSON"),
        (b"[[1.5, 2],\n[2.5, 3]]", "JSON"),
        (b"[\n1.5,\n2.5\n]", "JSON"),
        (b'<?xml version="1.0"?>\n<a>1</a>', "XML"),
        (b"%PDF-1.4\n1 0 obj", "PDF"),
        (b"\x89PNG\r\n", "image"),
        (b"$SPEC_ID:\n\n$DATA:\n0 1\n5\n6\n", ".spe"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(DataError, match=f"{name}.*not read.*CSV"):
        read(content)


@pytest.mark.parametrize("error", [MemoryError(), pd.errors.ParserError("C error: out of memory")])
def test_running_out_of_memory_is_named(read, monkeypatch, error):
    monkeypatch.setattr(pd, "read_csv", Mock(side_effect=error))
    with pytest.raises(DataError, match="does not fit in memory"):
        read(series("text"))


def test_fits_hdus(read):
    image, curve = fits.ImageHDU(VALUE, name="SPECTRUM"), fits.BinTableHDU(Table(SERIES), name="LC")
    assert is_series(read(hdus(image, curve)))
    assert np.array_equal(read(hdus(image)).single(), VALUE)
    content = hdus(image, curve, fits.BinTableHDU(Table({"start": [1.5]}), name="GTI"))
    assert is_series(read(content, dataset="lc")) and is_series(read(content, dataset=2))
    for dataset in (None, "absent"):
        with pytest.raises(DataError, match="data.dataset.*'2: LC', '3: GTI'"):
            read(content, dataset=dataset)


def test_fits_scaled_null_and_vector_columns(read):
    def scaled(stored):
        hdu = fits.BinTableHDU(Table({"x": np.int16(stored)}))
        hdu.header.update(TSCAL1=0.5, TZERO1=10, TNULL1=-1)
        return hdus(hdu)

    assert read(scaled([1, 2])).single().tolist() == [10.5, 11]
    text = fits.TableHDU.from_columns([fits.Column("x", "I4", null="*", array=[1, -1])])
    for content in (scaled([1, -1]), hdus(text).replace(b"  -1", b"*   ")):
        assert read(content).rows.tolist() == [0]
    assert is_series(read(WRITERS["FITS"]({"time": [TIME], "value": [VALUE], "z": [0.5]})))
    content = WRITERS["FITS"]({"t": [0.5, 1.5], "v": [[1, 2], [3, 4]]})
    assert read(content).names == ("t",) and "data.columns can" in read(content).notes[-1]
    table = read(content, columns=["t", "v"])
    assert table.names == ("t", "v[0]", "v[1]") and table["v[1]"].tolist() == [2, 4]


def test_parquet(read):
    frame = pd.DataFrame(SERIES)
    assert is_series(read(written(frame.set_axis(np.arange(400) ** 2).to_parquet)))
    for index in (pd.Index(TIME, name="time"), pd.RangeIndex(0, 800, 2, name="time")):
        table = read(written(frame[["value"]].set_axis(index).to_parquet))
        assert table["time"].tolist() == list(index)

    def parquet(**columns):
        return written(lambda buffer: pq.write_table(pa.table(columns), buffer))

    table = read(parquet(a=[Decimal("1.25")] * 2, b=[True] * 2, c=["x", None], d=[[1], [1, 2]]))
    assert table.values.tolist() == [[1.25]] * 2 and table["b"].tolist() == [1, 1]
    for column in (
        [1, None],
        [1.5, None],
        [Decimal(1), None],
        pa.array([1, None]).dictionary_encode(),
    ):
        assert read(parquet(a=column)).rows.tolist() == [0]


def test_excel(read):
    rows = [["time", "value"], ["s", "mV"], *np.c_[TIME, VALUE].tolist()]
    titled = [["Run #7 of 12"], [datetime.date(2024, 1, 31)], [], *([None, *row] for row in rows)]
    table = read(workbook(About=[["Version", 2], ["See the next sheet"]], Data=titled))
    assert is_series(table) and table.units == {"time": "s", "value": "mV"}
    content = workbook(**{"2023": [["v"], [1.5], [2]], "2024": rows})
    assert is_series(read(content, dataset=2024)) and is_series(read(content, dataset=1))
    with pytest.raises(DataError, match="several sheets.*data.dataset.*2024"):
        read(content)
    for hole in ([None, 3], ["#N/A", 3], ["=1+1", 3], []):
        full = [1.5, 2][: len(hole) or 1]
        table = read(workbook(Data=[["a", "b"][: len(full)], full, hole, full, full]))
        assert table.rows.tolist() == [0, 2, 3]
    with pytest.raises(DataError, match="row 3: 'a' is"):
        read(workbook(Data=[["a"], [1.5], ["about 2"], [3]]))
    content = workbook(Data=[*rows[:5], [], *rows[:6]])
    with pytest.raises(DataError, match="2 blocks.*data.dataset=Data:all"):
        read(content)
    assert len(read(content, dataset="Data:1").values) == 4


def test_objects_give_what_their_files_give():
    frame = pd.DataFrame(SERIES)
    arrays = (Table(SERIES), np.array(Table(SERIES)))
    for data in (frame, frame.set_index("time")["value"], frame[::-1][::-1], SERIES, *arrays):
        assert is_series(as_table(data))
    for data in ((TIME, VALUE), np.c_[TIME, VALUE], pd.Series(VALUE, TIME)):
        assert np.array_equal(as_table(data).select("t", "y"), [TIME, VALUE])
    table = as_table(pd.Series([1, None], STAMPS, "Int64", "n"), time_unit="seconds")
    assert table.select("time", "n") == (SECONDS[0], 1) and as_table(table) is table
    table = as_table({"date": [20240131, 20240201], "rv": [1, 2] * u.km / u.s, "e": [0.5, "n/a"]})
    assert table.subset(["date"])["date"].tolist() == [19753, 19754] and table.units == {
        "rv": "km / s"
    }
    assert table.values.tolist() == [[1, 0.5]]
    with pytest.raises(DataError, match="differ in length"):
        as_table(([1, 2], [1]))
