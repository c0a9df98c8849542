"""The parallaxes and ICRS positions of every input row, in whatever form the table has them."""

import re
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from .cells import parse_number, unwrap
from .columns import THEIRS, Columns, least
from .identifiers import IN_PLACE, offset_from_cells
from .names import SPLIT_POSITION, fold
from .values import (
    check_numbers,
    column_unit,
    filled_rows,
    finite,
    numbers,
    split_mask,
    texts,
    typical,
    unit_caution,
    unit_factor,
    unreadable_cells,
)

_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°\s])\s*(?P<minutes>\d{1,2}(?:[.,]\d*)?)"
    r"(?:\s*[:m'′\s]\s*(?P<seconds>\d{1,2}(?:[.,]\d*)?))?\s*(?:[ms'′\"″]|'')?",
    re.ASCII | re.IGNORECASE,
)
# Removing this from the names of a pair of coordinates leaves the same prefix and suffix.
_COORDINATE = re.compile(
    r"right.?ascension|declination|decl|delta|de(?!g)c?|alpha|ra|[αδ]|lon(gitude)?|lat(itude)?"
    r"|[lb](?![a-z])|[lb]ii"
)
# Two sets of positions this close are one set at two epochs, and either will do.
_SAME_POSITION_DEG = 1 / 60
#: Factors that bring the right ascension and the declination to degrees.
_OTHER_UNITS = {"hours": (15.0, 1.0), "radians": (180 / np.pi, 180 / np.pi)}
#: Read as degrees, hours make a round cluster 15 times narrower than it is tall.
_NARROW, _FEWEST_FOR_SHAPE = 1 / 7, 10


class Astrometry(NamedTuple):
    """Degrees and mas; NaN where a value is missing."""

    ra: Floats
    dec: Floats
    parallax: Floats
    parallax_error: Floats
    #: For each row, which of its cells holds something else than a number; else empty.
    unreadable: np.ndarray
    #: The rows whose numbers are no sound measurement, by the reason.
    unsound: dict[str, np.ndarray]


def read_astrometry(columns: Columns) -> Astrometry:
    table, read = columns.table, dict[str, Floats]()
    ra, dec = _positions(columns, read)
    parallax, error = map(columns.measured, ("parallax", "parallax_error"))
    name, unit = columns.parallax_error, column_unit(table, columns.parallax)
    is_bare = column_unit(table, name) is None
    if is_bare and unit is not None and unit != u.mas:
        raise InputError(
            f"Column {columns.parallax!r} is in {unit}, but {name!r} has no unit and could be in "
            f"{unit} or in mas. Set its unit, or name it like '{name} [{unit}]'."
        )
    if is_bare and 0 < typical(error) < 1e-3:
        columns.cautions.append(
            f"Column {name!r} has no unit and is taken to be in mas, but its typical value of "
            f"{typical(error):.2g} is far below Gaia's errors. If it is in arcsec, set its unit."
        )
    if "parallax" not in columns.given and columns.is_constant(parallax):
        columns.cautions.append(
            f"Every star has the same value in column {columns.parallax!r}. If that is the "
            "cluster's mean, the result will be meaningless: each star needs its own parallax."
        )
    read |= {name: columns.values(name) for name in (columns.parallax, columns.parallax_error)}
    columns.cautions += filter(None, (unit_caution(table, name) for name in read))
    unreadable = np.full(len(table), "", object)
    for name, values in reversed(read.items()):
        for row, text in unreadable_cells(table, name, values).items():
            unreadable[row] = f"{name} is not a number: {text[:40]!r}"
    filled = filled_rows(parallax, error, np.column_stack([ra, dec]))
    unsound = {
        f"{columns.parallax} is identical in many rows, so it was filled in, not measured": filled
    }
    for name in columns.candidates["unreliable_astrometry"]:
        if columns.side("unreliable_astrometry", name) != THEIRS:
            unsound[f"flagged in {name}"] = columns.flags(name)
    return Astrometry(ra, dec, parallax, error, unreadable, unsound)


def _positions(columns: Columns, read: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Right ascension and declination. Their two columns, if they have such, go in `read`."""
    table, fields = columns.table, _split_fields(columns.table)
    frames = [("ra", "dec"), ("l", "b")]
    if {"l", "b"} & set(columns.given) and not {"ra", "dec"} & set(columns.given):
        frames.reverse()
    for roles in frames:
        # In "dec_deg, dec_min, dec_sec" the first is no declination by itself.
        if (names := _choose_pair(columns, roles)) and not set(names) & set(fields.values()):
            for name, role in zip(names, roles, strict=True):
                read[name] = check_numbers(table, name, _degrees(table, name, role))
            lon, lat = _within_range(columns, {name: read[name] for name in names})
            return _in_degrees(columns, lon, lat) if roles[0] == "ra" else _from_galactic(lon, lat)
        if fields:
            return _from_split_fields(columns, fields)
    for name in table.colnames:
        if hasattr(table[name], "icrs"):
            columns.used.update(ra=name, dec=name)
            spherical = table[name].icrs.represent_as("unitspherical")
            return spherical.lon.deg, spherical.lat.deg
    columns.refuse_missing(
        "dec" if columns.candidates["ra"] and not columns.candidates["dec"] else "ra"
    )


def _choose_pair(columns: Columns, roles: tuple[str, str]) -> list[str]:
    """The columns of two coordinates, which come from one pair; none if either is absent."""

    def read(role: str, name: str) -> Floats:
        try:
            return _degrees(columns.table, name, role)
        except InputError:
            # The fault is reported if the column is chosen, and is harmless otherwise.
            return np.arange(len(columns.table), dtype=float)

    def merit(pair: tuple[str, str]) -> tuple[Any, ...]:
        matches = [columns.candidates[role][name] for role, name in zip(roles, pair, strict=True)]
        first, second = (_COORDINATE.sub("", fold(name), count=1) for name in pair)
        return (
            -sum(columns.sides[name] for name in pair),
            -sum(map(columns.has_our_tag, matches)),
            first != second,
            sorted((match.sureness for match in matches), reverse=True),
            pair[0].islower() != pair[1].islower(),
        )

    options = [columns.of_stars(role, partial(read, role)) for role in roles]
    # A table's own copy of the archive's pair is often the rounded one.
    pairs = sorted(least(product(*options), merit), key=lambda pair: pair != roles)
    for role, (best, *others) in zip(roles, zip(*pairs, strict=True), strict=False):
        differs = [abs(read(role, name) - read(role, best)) > _SAME_POSITION_DEG for name in others]
        columns.pick(role, [best, *others] if np.any(differs) else [best], key=bool)
    return list(pairs[0]) if pairs else []


def _degrees(table: Table, name: str, role: str) -> Floats:
    """One coordinate in degrees; NaN where it is missing or unreadable."""
    factor, unit = unit_factor(table, name, u.deg), column_unit(table, name)
    if split_mask(table[name], name)[0].dtype.kind in "fiu":
        return numbers(table, name) * factor
    cells = [unwrap(cell) for cell in texts(table, name)]
    fields = [_SEXAGESIMAL.fullmatch(cell) for cell in cells]
    # A sexagesimal right ascension is in hours, unless its unit, values or marks deny it.
    in_doubt = role == "ra" and unit is None
    large = [found[0] for found in fields if found and int(found["whole"]) >= 24]
    if in_doubt and 0 < len(large) < sum(map(bool, fields)) / 2:
        raise InputError(
            f"Column {name!r} looks like hours, minutes and seconds, but holds {large[0]!r}. "
            "Correct that value, or give the right ascensions in decimal degrees."
        )
    hours = (in_doubt and not large) or unit == u.hourangle
    decimals = np.array([parse_number(cell.removesuffix("°")) for cell in cells], float) * factor
    angles = [_sexagesimal(found, hours) if found else np.nan for found in fields]
    return finite(np.where(np.isnan(angles), decimals, angles))


def _sexagesimal(found: re.Match[str], hours: bool) -> float:
    minutes, seconds = (float((found[k] or "0").replace(",", ".")) for k in ("minutes", "seconds"))
    if minutes >= 60 or seconds > 60:
        return np.nan
    in_hours = found["mark"] in "hH" or (hours and found["mark"] not in "dD°")
    value = (int(found["whole"]) + minutes / 60 + seconds / 3600) * (15 if in_hours else 1)
    return -value if found["sign"] == "-" else value


def _within_range(columns: Columns, pair: dict[str, Floats]) -> list[Floats]:
    """Two coordinates, less the unit of their name if they are impossible in that."""
    limits = dict(zip(pair, (360, 90), strict=True))
    is_impossible = any(typical(values) > limits[name] for name, values in pair.items())
    for name, values in pair.items():
        # A name may outlive its unit: VizieR serves Hipparcos's RArad in degrees.
        unit, own = column_unit(columns.table, name), getattr(columns.table[name], "unit", None)
        if is_impossible and own is None and unit in (u.rad, u.hourangle):
            columns.notes.append(
                f"Column {name!r} is read in degrees: in {unit} the positions are impossible."
            )
            pair[name] = values / unit.to(u.deg)
        if typical(pair[name]) > limits[name]:
            raise InputError(
                f"Most values of column {name!r} are beyond ±{limits[name]}°. Check its unit, and "
                "that the two coordinates are not swapped."
            )
    return list(pair.values())


def _in_degrees(columns: Columns, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """The positions, converted if the stars' identifiers show them to be in hours or radians."""
    name, known = columns.used["ra"], np.isfinite(ra) & np.isfinite(dec)
    if not typical(ra[known]) <= 24 or not np.array_equal(columns.values(name), ra, equal_nan=True):
        return ra, dec
    unit = column_unit(columns.table, name)
    for source in columns.candidates["source_id"]:
        if (offset := offset_from_cells(columns, source, ra, dec)) < 0.1:
            return ra, dec
        for other, (ra_factor, dec_factor) in _OTHER_UNITS.items():
            converted = ra * ra_factor, dec * dec_factor
            if offset_from_cells(columns, source, *converted) < min(IN_PLACE, offset / 5):
                columns.cautions.append(
                    f"Going by the positions that the Gaia identifiers in {source!r} encode, "
                    f"column {name!r} is in {other}, "
                    + ("and is read so." if unit is None else f"not {unit}. Correct its unit.")
                )
                return converted if unit is None else (ra, dec)
    width, height = (np.ptp(np.quantile(values[known], [0.1, 0.9])) for values in (ra, dec))
    is_narrow = 0 < width * np.cos(np.radians(np.median(dec[known]))) < _NARROW * height
    could_be_hours = unit is None and ra[known].min() >= 0 and ra[known].max() <= 24
    if could_be_hours and is_narrow and known.sum() >= _FEWEST_FOR_SHAPE:
        columns.cautions.append(
            f"Column {name!r} has no unit and is read in degrees, but stays below 24 and makes "
            f"the cluster far narrower than it is tall. If it is in hours, name it '{name} [h]'."
        )
    return ra, dec


def _split_fields(table: Table) -> dict[str, str]:
    """The columns of a position that is split into its sexagesimal fields, if the table has one."""
    found = {
        field: name
        for field, pattern in SPLIT_POSITION.items()
        for name in reversed(table.colnames)
        if pattern.fullmatch(name)
    }
    return found if set(SPLIT_POSITION) - set(found) <= {"sign", "arcsec"} else {}


def _from_split_fields(columns: Columns, fields: dict[str, str]) -> tuple[Floats, Floats]:
    table, names = columns.table, list(fields.values())
    columns.used.update(ra=" ".join(names[:3]), dec=" ".join(names[3:]))
    hour, minute, second = (numbers(table, name) for name in names[:3])
    parts = [numbers(table, fields[f]) for f in ("degree", "arcmin", "arcsec") if f in fields]
    # The sign may be on any field, and on a zero: -00 30 and 0 -30 are both south.
    negative = np.asarray(np.signbit(parts).any(axis=0))
    name, is_zero = fields["degree"], parts[0] == 0
    if "sign" in fields:
        signs = [unwrap(sign) for sign in texts(table, fields["sign"])]
        negative |= np.isin(signs, ("-", "-1", "-1.0", "S", "s"))
    elif table[name].dtype.kind in "iuf" and is_zero.any() and not negative[is_zero].any():
        columns.cautions.append(
            f"{is_zero.sum()} stars have 0 in column {name!r}, and are placed north of the "
            "equator. A column of numbers can lose the sign of -00: if some are south, give "
            "decimal degrees."
        )
    size = sum(np.abs(part) / 60**place for place, part in enumerate(parts))
    return 15 * (hour + minute / 60 + second / 3600), np.where(negative, -1, 1) * size


def _from_galactic(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    from astropy.coordinates import SkyCoord

    is_valid = (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)
    icrs = SkyCoord(
        *np.where(is_valid, [longitude, latitude], np.nan), unit="deg", frame="galactic"
    ).icrs
    return icrs.ra.deg, icrs.dec.deg
