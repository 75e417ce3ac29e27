"""Read FITS and ECSV files, through astropy."""

from typing import Any

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.lines import Lines, read_rows
from samsara_torch.tables.request import Request
from samsara_torch.tables.source import Source
from samsara_torch.tables.table import Table, listing
from samsara_torch.tables.typed import find_labels, split, typed_table

_CALENDAR_FORMATS = ("iso", "isot", "fits", "yday", "datetime", "datetime64", "ymdhms")


def read_fits(source: Source, request: Request) -> Table:
    """Read one HDU: a table, or failing that an image of one or two axes."""
    fits = source.library("astropy.io.fits", "astropy")
    with fits.open(source.stream, memmap=False) as hdus:
        names = [hdu.name for hdu in hdus]
        filled = [i for i, hdu in enumerate(hdus) if _shape(hdu) and all(_shape(hdu))]
        tables = [i for i in filled if isinstance(hdus[i], fits.BinTableHDU | fits.TableHDU)]
        tables = [i for i in tables if not isinstance(hdus[i], fits.CompImageHDU)]
        index = request.part(source.name, names, tables or filled, "HDU")
        hdu, name = hdus[index], f"{source.name}[{index}]"
        if index not in filled:
            raise DataError(f"{name}: this HDU has no rows. Choose another with data.dataset.")
        source.notes.append(f"Used HDU {index} of {listing(names)}; data.dataset chooses another.")
        header = hdu.header
        if index not in tables:
            request.admit_arrays(name, [(_shape(hdu), 8, 0)])
            if "CRVAL1" in header:
                source.notes.append("The axis that CRVAL1 describes is not among the columns.")
            given, arrays = split(hdu.data, name)
            if "BLANK" in header and hdu.data.dtype.kind == "u":  # other types come with NaN
                blank = header["BLANK"] + header.get("BZERO", 0)
                arrays = [np.ma.masked_equal(array, blank) for array in arrays]
            units = dict.fromkeys(range(len(given)), str(header.get("BUNIT", "")))
            return typed_table(name, given, arrays, request, source.notes, units)
        request.admit(name, header["NAXIS2"], header["TFIELDS"], hdu.size)
        as_text = isinstance(hdu, fits.TableHDU)
        nulls, astropy = _nulls(hdu, as_text), source.library("astropy.table", "astropy")
        for column in hdu.columns:
            # astropy's own unsigned columns are the exception: it writes their TNULL scaled.
            if hdu.data[column.name].dtype.kind == "f" or as_text:
                column.null = None
        table = astropy.Table.read(hdu, format="fits", unit_parse_strict="silent")
        for key, column in list(table.columns.items()):
            if key in nulls and nulls[key].any():
                mask = nulls[key].reshape(column.shape)
                table[key] = astropy.MaskedColumn(column, mask=mask, unit=column.unit)
            elif header.get("JDREF") == 0 and column.shape[1:] == (2,) and column.unit == "d":
                # The standard's way to keep a Julian date's digits, which astropy writes.
                table[key] = column.data.sum(1) * column.unit
        return from_astropy(table, name, source, request)


def read_ecsv(source: Source, request: Request) -> Table:
    otherwise = "set data.header=true to read it as plain text, without its units and masks"
    reader = source.library("astropy.table", "astropy", otherwise).Table
    rows = read_rows(source, request, Lines(source.name, notes=source.notes))
    request.admit(source.name, columns=sum(row.startswith("# - {name:") for row in rows))
    table = reader.read(rows, format="ascii.ecsv")
    request.admit(source.name, len(table))
    for column in list(table.columns.values()):
        if getattr(column, "dtype", None) == np.float32 and hasattr(column, "meta"):
            # The digits in the file, and not those of the nearest float32.
            table[column.name] = column.astype(str).astype(float)
    return from_astropy(table, source.name, source, request)


def from_astropy(table: Any, name: str, source: Source, request: Request) -> Table:
    """An astropy table, with its masks, units and times."""
    clocks = source.library("astropy.time", "astropy")
    flat = source.library("astropy.table", "astropy").represent_mixins_as_columns
    given: list[str] = []
    arrays, units, notes = [], {}, source.notes
    for key, column in table.columns.items():
        if isinstance(column, clocks.TimeDelta):
            found: list[tuple[str, Any, object]] = [(key, column.sec, "s")]
        elif isinstance(column, clocks.Time):
            notes.append(f"{key!r} is {column.format} on the {column.scale.upper()} scale.")
            text = column.format in _CALENDAR_FORMATS
            found = [(key, clocks.Time(column, precision=9).isot if text else column.value, None)]
        else:
            # Coordinates and the like are several plain columns.
            plain = table[[key]] if isinstance(column, np.ndarray) else flat(table[[key]])
            found = [(k, c, getattr(c, "unit", None)) for k, c in plain.columns.items()]
        for key, values, unit in found:
            units[len(given)] = "" if unit is None else str(unit)
            given.append(key)
            arrays.append(_masked(values))
    arrays = [array.ravel() if array.size == len(array) else array for array in arrays]
    numeric = [array for array in arrays if array.dtype.kind in "iufc"]
    lengths = [array.size for array in numeric if array.ndim == 2]
    if len(table) == 1 and len(set(lengths)) == 1 and len(lengths) >= min(2, len(numeric)):
        # Archives store a spectrum as one row whose cells are the columns.
        request.admit(name, rows=lengths[0])
        blank = np.empty(lengths[0], object)
        arrays = [array[0] if array.shape == (1, len(blank)) else blank for array in arrays]
        notes.append("The table has one row of vectors, which were taken as the columns.")
    return typed_table(name, given, arrays, request, notes, units, find_labels(given, arrays))


def _shape(hdu: Any) -> tuple[int, ...]:
    return tuple(hdu.header[f"NAXIS{axis}"] for axis in range(hdu.header.get("NAXIS", 0), 0, -1))


def _masked(values: Any) -> np.ndarray:
    array = np.asarray(getattr(values, "unmasked", values))
    if array.dtype == object and len(array) == 1 and isinstance(array[0], np.ndarray):
        return np.ma.asarray(array[0])[None]  # one row of a column of variable length
    return np.ma.masked_array(array, getattr(values, "mask", False))


def _nulls(hdu: Any, as_text: bool) -> dict[str, np.ndarray]:
    """TNULL refers to what is stored. astropy looks for it after scaling, and misses it."""
    stored, nulls = np.asarray(hdu.data).view(np.ndarray), {}
    for column, field in zip(hdu.columns, stored.dtype.names or (), strict=True):
        raw = stored[field]
        if as_text and not column.format.startswith("A"):
            nulls[column.name] = np.isin(
                np.char.strip(raw), [b"", f"{column.null}".strip().encode()]
            )
        elif column.format.endswith("L"):
            nulls[column.name] = raw == 0
        elif isinstance(column.null, int) and column.format[-1] in "BIJK":
            nulls[column.name] = raw == column.null
    return nulls
