"""The archive's columns, and the checks that keep users' arguments from being read as ADQL."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._messages import Message, Option
from ..exceptions import InputError
from ..gaia.releases import Release, resolve_release
from ..members.cells import is_missing
from ..members.identifiers import read_identifiers
from ..members.values import split_mask, texts

#: The most rows that one call may return, in all its parts.
MAX_ROWS = 3_000_000

ESSENTIAL_COLUMNS = ("source_id", "ra", "dec", "parallax", "parallax_error")
_IN_EVERY_RELEASE = (
    "source_id", "designation", "ref_epoch", "ra", "dec", "parallax", "parallax_error",
    "parallax_over_error", "pmra", "pmra_error", "pmdec", "pmdec_error", "parallax_pmra_corr",
    "parallax_pmdec_corr", "pmra_pmdec_corr", "phot_g_mean_mag", "bp_rp", "ecl_lat",
)  # fmt: skip
_RADIAL_VELOCITY = ("radial_velocity", "radial_velocity_error", "rv_template_teff")
_BEFORE_DR4 = ("astrometric_params_solved", "phot_bp_rp_excess_factor")
_SINCE_EDR3 = (*_IN_EVERY_RELEASE, "nu_eff_used_in_astrometry", "pseudocolour", "ruwe")
#: By release, the columns of ``gaia_source`` to fetch. DR4's are those of its draft data model.
COLUMNS = {
    "dr2": (*_IN_EVERY_RELEASE, *_BEFORE_DR4, *_RADIAL_VELOCITY),
    "edr3": (*_SINCE_EDR3, *_BEFORE_DR4, *(f"dr2_{n}" for n in _RADIAL_VELOCITY)),
    "dr3": (*_SINCE_EDR3, *_BEFORE_DR4, *_RADIAL_VELOCITY, "grvs_mag"),
    "dr4": (
        *_SINCE_EDR3, "astrometric_params", "astrometry_origin", "unreliable_astrometry",
        "unreliable_g_photometry", "tentative_parallax_bias", "radial_velocity",
        "radial_velocity_error", "grvs_mag",
    ),
}  # fmt: skip


class TooManyRowsError(InputError):
    """A query has more rows than may be fetched; `count` is a phrase such as "at least 9"."""

    count = ""


def queryable_release(name: str) -> Release:
    release = resolve_release(name)
    if release.name not in COLUMNS:
        raise InputError(Message("{release} must be one of {} for a query.", ", ".join(COLUMNS)))
    return release


def labelled(table: Table, release: Release) -> Table:
    table.meta.update(release=release.name, n_found=len(table))
    return table


def check_size(
    n_rows: int, subject: str, most: int | None = None, *, partial: bool = False
) -> None:
    """Refuse more rows than `most`; a `partial` count is of only some of them."""
    most = MAX_ROWS if most is None else most
    if n_rows > most:
        count = f"{'at least ' * partial}{n_rows:,}"
        error = TooManyRowsError(
            f"{subject} {count} stars, above the limit of {most:,}. "
            + Message("Ask for fewer, as with a smaller radius or a {parallax_range}.")
        )
        error.count = count
        raise error


def in_cone(ra: float, dec: float, radius: float) -> str:
    return f"1 = CONTAINS(POINT('ICRS', g.ra, g.dec), CIRCLE('ICRS', {ra!r}, {dec!r}, {radius!r}))"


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


def positive(value: Any, unit: u.UnitBase, argument: str) -> float:
    try:
        number = float(u.Quantity(value, unit).value)
    except (TypeError, ValueError):
        number = np.nan
    if not 0 < number < np.inf:
        raise InputError(
            Message("{} must be a positive number, not {!r}.", Option(argument), value)
        )
    return number


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
