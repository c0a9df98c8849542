"""Turning users' arguments into pieces of ADQL, in which they stay data."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..exceptions import InputError
from ..gaia.releases import DR2, DR4, Release, resolve_release
from ..members.cells import is_missing
from ..members.identifiers import read_identifiers
from ..members.values import split_mask, texts

_COLUMNS = (
    "source_id", "designation", "ref_epoch", "ra", "dec", "parallax", "parallax_error",
    "parallax_over_error", "pmra", "pmra_error", "pmdec", "pmdec_error", "radial_velocity",
    "radial_velocity_error", "phot_g_mean_mag", "bp_rp", "ecl_lat", "astrometric_params_solved",
)  # fmt: skip
_COLUMNS_SINCE_EDR3 = ("nu_eff_used_in_astrometry", "pseudocolour", "ruwe")
_COMMON_NAMES = {
    "alpha_per": "Melotte_20",
    "alpha_persei": "Melotte_20",
    "coma_ber": "Melotte_111",
    "coma_berenices": "Melotte_111",
    "hyades": "Melotte_25",
    "m_44": "NGC_2632",
    "m_45": "Melotte_22",
    "m_67": "NGC_2682",
    "pleiades": "Melotte_22",
    "praesepe": "NGC_2632",
}


def queryable_release(name: str) -> Release:
    release = resolve_release(name)
    if release is DR4:
        raise InputError(
            "The archive's tables for Gaia DR4 are not known to this version. Query them with "
            "astroquery, and pass the result to ClusterDistance."
        )
    return release


def gaia_source(release: Release) -> tuple[str, str]:
    """The SELECT list and the FROM clause for a release; its sources are aliased as ``g``."""
    source = f"gaia{release.name}.gaia_source AS g"
    if release is DR2:
        # DR2 published RUWE later, in a table of its own.
        source += " LEFT OUTER JOIN gaiadr2.ruwe AS r ON g.source_id = r.source_id"
        return ", ".join([*(f"g.{name}" for name in _COLUMNS), "r.ruwe"]), source
    names = [*_COLUMNS, *_COLUMNS_SINCE_EDR3]
    if release.name == "edr3":
        names = [name for name in names if not name.startswith("radial_velocity")]
    return ", ".join(f"g.{name}" for name in names), source


def source_ids(values: Any) -> tuple[list[int], frozenset[str]]:
    """Distinct exact identifiers in the order given, and the releases that they name."""
    if isinstance(values, str | bytes | int | float | np.generic):
        values = [values]
    if not isinstance(values, np.ndarray):
        try:
            # Through objects, so that one float or gap cannot turn the integers into floats.
            values = np.array(list(values), dtype=object)
        except (TypeError, ValueError):
            raise InputError("`source_ids` must be a sequence of Gaia identifiers.") from None
    table = Table({"source_ids": values})
    read = read_identifiers(table, "source_ids")
    if read.n_damaged:
        raise InputError(
            f"{read.n_damaged} of the identifiers were stored as floating-point numbers and have "
            "lost digits, so they could match the wrong stars. Use integers or text."
        )
    unread = np.ma.getmaskarray(read.values) | (read.values.dtype.kind != "i")
    if split_mask(table["source_ids"], "source_ids")[0].dtype.kind not in "iuf":
        for cell in np.array(texts(table, "source_ids"))[unread].tolist():
            if not is_missing(cell) and not re.fullmatch(r"-?\d{1,18}|-\d{19}", cell):
                raise InputError(
                    f"{cell!r} is not a Gaia identifier. Give integers, or text such as "
                    "'Gaia DR3 65603946117575936'."
                )
    if unread.all():
        raise InputError("`source_ids` holds no identifier.")
    return list(dict.fromkeys(read.values.compressed().tolist())), read.releases


def between(column: str, limits: tuple[float, float] | None) -> list[str]:
    """The conditions that keep a column within limits, either of which may be infinite."""
    return [
        f"{column} {comparison} {limit!r}"
        for comparison, limit in zip((">=", "<="), limits or (), strict=False)
        if np.isfinite(limit)
    ]


def positive(value: Any, unit: u.UnitBase, argument: str) -> float:
    try:
        number = float(u.Quantity(value, unit).value)
    except (TypeError, ValueError):
        number = np.nan
    if not 0 < number < np.inf:
        raise InputError(f"`{argument}` must be a positive number, not {value!r}.")
    return number


def name_literals(name: str) -> str:
    """A cluster's name in the spellings that the catalogue may use, as quoted strings."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable() or "\\" in name:
        raise InputError(f"`name` must be a cluster's name, such as 'NGC 2682', not {name!r}.")
    joined = "_".join(name.split())
    spaced = re.sub(r"^([A-Za-z]+)(\d)", r"\1_\2", joined)
    spellings = [joined, spaced, spaced.upper(), spaced.title()]
    if spaced.lower() in _COMMON_NAMES:
        spellings = [_COMMON_NAMES[spaced.lower()]]
    return ", ".join("'" + each.replace("'", "''") + "'" for each in dict.fromkeys(spellings))
