"""Read FITS and ECSV files, and astropy's tables."""

import re
from importlib.util import find_spec
from typing import IO, Any

import numpy as np

from samsara_torch.errors import DataError
from samsara_torch.tables.assembly import assemble, columns_of
from samsara_torch.tables.lines import decode
from samsara_torch.tables.request import Request
from samsara_torch.tables.table import Table
from samsara_torch.tables.text import read_text

_JULIAN_1970 = 2440587.5


def read_fits(stream: IO[bytes], request: Request) -> Table:
    """Read one HDU: a table, or failing that an image of one or two axes."""
    import astropy.io.fits as fits

    with fits.open(stream, memmap=False) as hdus:
        filled = [i for i, hdu in enumerate(hdus) if hdu.size]
        likely = [i for i in filled if not hdus[i].is_image] or filled
        hdu = hdus[request.part("HDU", request.dataset, [hdu.name for hdu in hdus], likely)]
        if not hdu.size:
            raise DataError("this HDU has no rows. Choose another with data.dataset.")
        if hdu.is_image:
            return _image(hdu, request)
        request.admit(hdu.header["NAXIS2"], hdu.header["TFIELDS"], hdu.size)
        return _table(hdu, {**hdus[0].header, **hdu.header}, request)


def read_ecsv(stream: IO[bytes], request: Request) -> Table:
    rows = decode(stream, request)
    if find_spec("astropy") is None:
        if re.search(r"\bunit:|\bsubtype:|__serialized_columns__", "\n".join(rows)):
            raise DataError("needs the `astropy` extra. data.header=true reads it without units.")
        return read_text(stream, request)
    import astropy.table

    request.admit(columns=sum(row.startswith("# - {name:") for row in rows))
    # The digits in the file, and not those of the nearest float32.
    rows = [re.sub(r"^(#.*datatype: float)32", r"\g<1>64", row) for row in rows]
    return from_astropy(astropy.table.Table.read(rows, format="ascii.ecsv"), request)


def from_astropy(table: Any, request: Request) -> Table:
    """An astropy table, with its masks, units and times."""
    from astropy.table import represent_mixins_as_columns as flattened

    columns: dict[str, Any] = {}
    for key, column in table.columns.items():
        single = isinstance(column, np.ndarray) or hasattr(column, "jd1")  # unlike coordinates
        columns.update({key: column} if single else flattened(table[[key]]).columns)
    parts = list(map(unwrap, columns.values()))
    arrays = [array.ravel() if array.size == len(array) else array for array, _ in parts]
    numeric = [array for array in arrays if array.dtype.kind in "iufc"]
    lengths = [array.size for array in numeric if array.ndim == 2]
    if len(table) == 1 and len(set(lengths)) == 1 and len(lengths) >= min(2, len(numeric)):
        # Archives store a spectrum as one row whose cells are the columns.
        blank = np.empty((lengths[0], 0))
        arrays = [array[0] if array.shape == (1, len(blank)) else blank for array in arrays]
    return assemble(list(columns), arrays, [unit for _, unit in parts], request)


def unwrap(column: Any) -> tuple[np.ndarray, str]:
    """Any column as a masked array, and its unit. An astropy `Time` gives dates in UTC."""
    if hasattr(column, "jd1"):
        if hasattr(column, "sec"):  # a TimeDelta
            return unwrap(column.sec)[0], "s"
        days = unwrap((column.utc.jd1 - _JULIAN_1970) + column.utc.jd2)[0]
        return days, "days since 1970-01-01"
    array, unit = np.asarray(getattr(column, "unmasked", column)), getattr(column, "unit", None)
    if array.dtype == object and array.shape == (1,) and isinstance(array[0], np.ndarray):
        return np.ma.asarray(array[0])[None], str(unit or "")  # one row of variable length
    return np.ma.masked_array(array, getattr(column, "mask", False)), str(unit or "")


def _image(hdu: Any, request: Request) -> Table:
    """An image's columns. A spectrum's are its axis, if the header states one, and its values."""
    header, shape, size = hdu.header, hdu.shape, np.prod(hdu.shape, dtype=float)
    request.admit(max(shape), size=8 * size)
    data = hdu.data.ravel() if max(shape) == size else hdu.data
    if "BLANK" in header and data.dtype.kind == "u":  # other types come with NaN
        data = np.ma.masked_equal(data, header["BLANK"] + header.get("BZERO", 0))
    arrays, n = columns_of(data)[1], len(shape) - shape.index(max(shape))
    units = [str(header.get("BUNIT", ""))] * len(arrays)
    if data.ndim == 1 and f"CRVAL{n}" in header:
        start, kind = header[f"CRVAL{n}"], str(header.get(f"CTYPE{n}", ""))
        if re.fullmatch(r"....-(?!LOG)\w{3}|MULTISPE", kind):
            raise DataError(f"an axis of type {kind} is not read. Save the spectrum as a table.")
        step = header.get(f"CD{n}_{n}", header.get(f"CDELT{n}", 1) * header.get(f"PC{n}_{n}", 1))
        offsets = step * (np.arange(1, len(data) + 1) - header.get(f"CRPIX{n}", 1))
        axis = start * np.exp(offsets / start) if kind.endswith("-LOG") else start + offsets
        arrays.insert(0, 10.0**axis if header.get("DC-FLAG") == 1 else axis)
        units.insert(0, str(header.get(f"CUNIT{n}", "")))
        request.notes.append(f"The first column is the axis that CRVAL{n} describes.")
    return assemble([""] * len(arrays), arrays, units, request)


def _table(hdu: Any, header: dict[str, Any], request: Request) -> Table:
    """A table's columns, with their nulls masked and the time's reference added."""
    import astropy.table
    from astropy.time import Time

    columns, stored = {}, np.asarray(hdu.data).view(np.ndarray)
    for column, field in zip(hdu.columns, stored.dtype.names or (), strict=True):
        # TNULL refers to what is stored. astropy looks for it after scaling, and misses it.
        raw, null, unit = stored[field], column.null, column.unit
        mask = raw == null if raw.dtype.kind in "iu" and isinstance(null, int) else False
        values = np.asarray(hdu.data[column.name])
        if raw.dtype.kind == "S" and values.dtype.kind in "iuf":
            mask = np.isin(np.char.strip(raw), [b"", f"{null}".strip().encode()])
        elif values.dtype.kind == "u" and isinstance(null, int):  # astropy writes theirs scaled
            mask = mask | (values == null)
        values, clock = np.ma.masked_array(values, mask), unit or header.get("TIMEUNIT", "s")
        columns[column.name] = astropy.table.MaskedColumn(values, unit=unit)
        if header.get("JDREF") == 0 and values.shape[1:] == (2,) and unit == "d":  # astropy's Time
            scale = (column.coord_type or header.get("TIMESYS", "UTC")).lower()
            columns[column.name] = Time(*np.ma.masked_invalid(values).T, format="jd", scale=scale)
        elif column.name.upper() == "TIME" and re.match(r"(?i)(s|d|days?|\w?JD)\b", clock):
            for key in ("JDREF", "MJDREF", "BJDREF"):
                if zero := header.get(f"{key}I", 0) + header.get(f"{key}F", 0) or header.get(key):
                    elapsed = values.astype(float) + header.get("TIMEZERO", 0)
                    days = zero + elapsed / (86400 if clock == "s" else 1)
                    columns[column.name] = astropy.table.MaskedColumn(days, unit="d")
                    request.notes.append(f"{column.name!r} is in days, with {key} = {zero} added.")
    return from_astropy(astropy.table.Table(columns), request)
