"""ICRS positions in degrees, from decimal, sexagesimal or Galactic columns."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from .cells import parse_number, unwrap
from .values import column_unit, finite, numbers, split_mask, texts, unit_factor

_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°\s])\s*(?P<minutes>\d{1,2}(?:[.,]\d*)?)"
    r"(?:\s*[:m'′\s]\s*(?P<seconds>\d{1,2}(?:[.,]\d*)?))?\s*(?:[ms'′\"″]|'')?",
    re.ASCII | re.IGNORECASE,
)
# Journals' machine-readable tables give each sexagesimal field a column of its own.
_SPLIT_COLUMNS = ("RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs")


def degrees(table: Table, name: str, role: str) -> Floats:
    """One coordinate in degrees; NaN where it is missing or unreadable."""
    factor = unit_factor(table, name, u.deg, "a coordinate")
    if split_mask(table[name], name)[0].dtype.kind in "fiu":
        return numbers(table, name) * factor
    cells = [unwrap(cell) for cell in texts(table, name)]
    fields = [_SEXAGESIMAL.fullmatch(cell) for cell in cells]
    # A sexagesimal right ascension is in hours, unless its unit, values or marks deny it.
    unit = column_unit(table, name)
    in_doubt = role == "ra" and unit is None
    small = all(int(found["whole"]) < 24 for found in fields if found)
    hours = (in_doubt and small) or unit == u.hourangle
    values = np.full(len(cells), np.nan)
    for row, (cell, found) in enumerate(zip(cells, fields, strict=True)):
        if found:
            values[row] = _sexagesimal(found, hours)
        elif (number := parse_number(cell.removesuffix("°"))) is not None:
            values[row] = number * factor
    if in_doubt and not hours:
        _refuse_mixed_hours(name, [found for found in fields if found])
    return finite(values)


def _sexagesimal(found: re.Match[str], hours: bool) -> float:
    minutes, seconds = (float((found[k] or "0").replace(",", ".")) for k in ("minutes", "seconds"))
    if minutes >= 60 or seconds > 60:
        return np.nan
    mark = found["mark"].lower()
    in_hours = mark == "h" or (hours and mark not in "d°")
    value = (int(found["whole"]) + minutes / 60 + seconds / 3600) * (15 if in_hours else 1)
    return -value if found["sign"] == "-" else value


def _refuse_mixed_hours(name: str, fields: list[re.Match[str]]) -> None:
    large = [found[0] for found in fields if int(found["whole"]) >= 24]
    if large and len(large) < len(fields) / 2:
        raise InputError(
            f"Column {name!r} looks like hours, minutes and seconds, but holds {large[0]!r}. "
            "Correct that value, or give the right ascensions in decimal degrees."
        )


def split_columns(table: Table) -> list[str] | None:
    """The names of the seven columns of a position split into fields, if the table has them."""
    by_spelling = {name.lower().replace("_", "-"): name for name in table.colnames}
    names = [by_spelling.get(wanted.lower(), "") for wanted in _SPLIT_COLUMNS]
    return names if all(names) else None


def join_split_columns(table: Table, names: list[str]) -> tuple[Floats, Floats]:
    """Right ascension and declination from the columns that `split_columns` found."""
    hour, minute, second, degree, arcmin, arcsec = (
        numbers(table, name) for name in names[:3] + names[4:]
    )
    negative = np.array([unwrap(sign) == "-" for sign in texts(table, names[3])])
    dec = np.where(negative, -1, 1) * (degree + arcmin / 60 + arcsec / 3600)
    return 15 * (hour + minute / 60 + second / 3600), dec


def galactic_to_icrs(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    from astropy.coordinates import SkyCoord

    latitude = np.where(np.abs(latitude) <= 90, latitude, np.nan)
    longitude = np.where(np.abs(longitude) <= 360, longitude, np.nan)
    icrs = SkyCoord(l=longitude * u.deg, b=latitude * u.deg, frame="galactic").icrs
    return icrs.ra.deg, icrs.dec.deg
