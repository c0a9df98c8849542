"""The positions and parallaxes of every input row."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from .astrometric_sets import THEIRS
from .columns import Columns
from .placeholders import filled_rows, without_placeholders
from .position_checks import in_degrees
from .positions import degrees, galactic_to_icrs, join_split_columns, split_columns
from .values import column_unit, numbers_in, typical, unreadable_cells

#: No star is this near, and no Gaia catalogue is this imprecise (mas).
_LARGEST_PARALLAX, _LARGEST_TYPICAL_ERROR = 800.0, 8.0


@dataclass(frozen=True)
class Astrometry:
    """Degrees and mas; NaN where a value is missing."""

    ra: Floats
    dec: Floats
    parallax: Floats
    parallax_error: Floats
    #: Why rows whose cells hold something else than a number cannot be used.
    unreadable: dict[int, str]
    #: The rows whose numbers are no sound measurement, by the reason.
    unsound: dict[str, np.ndarray]


def read_astrometry(columns: Columns, notes: list[str], cautions: list[str]) -> Astrometry:
    table = columns.table
    unreadable: dict[int, str] = {}
    ra, dec = in_degrees(columns, *_positions(columns, unreadable, notes), cautions)
    parallax, error = (
        without_placeholders(
            checked_numbers(table, name, numbers_in(table, name, u.mas, what), unreadable)
        )
        for name, what in (
            (columns.parallax, "a parallax"),
            (columns.parallax_error, "a parallax error"),
        )
    )
    for name, values, limit in (
        (columns.parallax, parallax, _LARGEST_PARALLAX),
        (columns.parallax_error, error, _LARGEST_TYPICAL_ERROR),
    ):
        if column_unit(table, name) is None and typical(values) > limit:
            raise InputError(
                f"Column {name!r} has no unit, and its typical value of {typical(values):g} is "
                f"too large to be in mas. Set its unit, or name it like '{name} [uas]'."
            )
    if column_unit(table, columns.parallax_error) is None:
        _check_bare_errors(columns, error, cautions)
    if "parallax" not in columns.given and columns.is_constant(parallax):
        cautions.append(
            f"Every star has the same value in column {columns.parallax!r}. If that is the "
            "cluster's mean, the result will be meaningless: each star needs its own parallax."
        )
    filled = filled_rows(parallax, error, np.column_stack([ra, dec]))
    unsound = {
        f"{columns.parallax} is identical in many rows, so it was filled in, not measured": filled
    }
    for name in columns.candidates["unreliable_astrometry"]:
        if columns.side("unreliable_astrometry", name) != THEIRS:
            unsound[f"flagged in {name}"] = columns.flags(name)
    return Astrometry(ra, dec, parallax, error, unreadable, unsound)


def _check_bare_errors(columns: Columns, error: Floats, cautions: list[str]) -> None:
    name, unit = columns.parallax_error, column_unit(columns.table, columns.parallax)
    if unit is not None and unit != u.mas:
        raise InputError(
            f"Column {columns.parallax!r} is in {unit}, but {name!r} has no unit and could be in "
            f"{unit} or in mas. Set its unit, or name it like '{name} [{unit}]'."
        )
    if 0 < typical(error) < 1e-3:
        cautions.append(
            f"Column {name!r} has no unit and is taken to be in mas, but its typical value of "
            f"{typical(error):.2g} is far below Gaia's errors. If it is in arcsec, set its unit."
        )


def _positions(
    columns: Columns, unreadable: dict[int, str], notes: list[str]
) -> tuple[Floats, Floats]:
    table = columns.table
    frames = [("ra", "dec"), ("l", "b")]
    if {"l", "b"} & set(columns.given) and not {"ra", "dec"} & set(columns.given):
        frames.reverse()
    fields = split_columns(table) or []
    for roles in frames:
        # In "dec_deg, dec_min, dec_sec" the first is no declination by itself.
        if (names := columns.position(*roles)) and not set(names) & set(fields):
            lon, lat = (
                checked_numbers(table, name, degrees(table, name, role), unreadable)
                for name, role in zip(names, roles, strict=True)
            )
            if max(typical(lon) / 360, typical(lat) / 90) > 1:
                lon, lat = (
                    _without_named_unit(columns, name, values, notes)
                    for name, values in zip(names, (lon, lat), strict=True)
                )
            _check_range(names[0], lon, 360)
            _check_range(names[1], lat, 90)
            return (lon, lat) if roles[0] == "ra" else galactic_to_icrs(lon, lat)
        if fields:
            columns.used.update(ra=" ".join(fields[:3]), dec=" ".join(fields[3:]))
            return join_split_columns(table, fields)
    for name in table.colnames:
        if hasattr(table[name], "icrs"):
            columns.used.update(ra=name, dec=name)
            spherical = table[name].icrs.represent_as("unitspherical")
            return spherical.lon.deg, spherical.lat.deg
    columns.refuse_missing(
        "dec" if columns.candidates["ra"] and not columns.candidates["dec"] else "ra"
    )


def _without_named_unit(columns: Columns, name: str, values: Floats, notes: list[str]) -> Floats:
    """A name may outlive its unit: VizieR serves Hipparcos's ``RArad`` in degrees."""
    unit = column_unit(columns.table, name)
    if unit not in (u.rad, u.hourangle) or getattr(columns.table[name], "unit", None) is not None:
        return values
    notes.append(f"Column {name!r} is read in degrees: in {unit} the positions are impossible.")
    return values / unit.to(u.deg)


def _check_range(name: str, values: Floats, limit: float) -> None:
    if typical(values) > limit:
        raise InputError(
            f"Most values of column {name!r} are beyond ±{limit}°. Check its unit, and that the "
            "two coordinates are not swapped."
        )


def checked_numbers(table: Table, name: str, values: Floats, unreadable: dict[int, str]) -> Floats:
    """Note the cells that are not numbers, and refuse a column made mostly of them."""
    cells = unreadable_cells(table, name, values)
    if len(cells) > np.isfinite(values).sum():
        row, text = next(iter(cells.items()))
        raise InputError(
            f"Column {name!r} does not hold numbers: row {row} has {text[:40]!r}. Correct it, or "
            "choose another column with `columns=`."
        )
    for row, text in cells.items():
        unreadable.setdefault(row, f"{name} is not a number: {text[:40]!r}")
    return values
