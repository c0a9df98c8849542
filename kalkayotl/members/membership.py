"""What a list may say of its stars beside their astrometry: membership, photometry and RUWE."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._messages import Message, message_of
from .._typing import Floats
from ..exceptions import InputError
from .columns import AUXILIARY, THEIRS, Columns, naming
from .names import is_vague_probability
from .values import check_numbers, column_unit, description, may_be_in, numbers

# A dereddened value, which ends in 0, or the colour G - RP, which is spelt like the band G_RP.
_NOT_A_BAND = re.compile(r"(?<![\d.])0\W*$|^g_rp$|^[Gg] ?[-−] ?(?i:rp)")
_ALMOST_ONE = 1 + 1e-6
_DESCRIBED_AS_ANOTHER = re.compile(
    r"non.?memb|^(?!.*(memb|cluster)).*(field|binar|variab|quasar|galax|contamin|proper.motion)",
    re.IGNORECASE | re.DOTALL,
)


def read_membership(columns: Columns, needed: bool) -> Floats | None:
    """Probabilities from 0 to 1. Unless they are `needed`, a doubtful column is only noted."""
    given = "membership" in columns.given
    columns.candidates["membership"] = {
        name: match
        for name, match in columns.candidates["membership"].items()
        if given or not _is_something_else(columns.table, name)
    }
    try:
        name = columns.optional("membership")
        if name is None and needed:
            columns.refuse_missing("membership", Message(", which {min_membership} needs"))
        if name and needed and not given and is_vague_probability(name):
            columns.cautions.append(
                f"Column {name!r} is taken for the probability of membership. "
                + Message("Confirm that with {}, or name another.", naming("membership", name))
            )
        return _probabilities(columns, name) if name else None
    except InputError as error:
        if needed or given:
            raise
        columns.used.pop("membership", None)
        columns.notes.append("No membership probabilities were read. " + message_of(error))
        return None


def _is_something_else(table: Table, name: str) -> bool:
    # Beside pml, pmb is the proper motion in Galactic latitude.
    letters = {each: re.sub(r"[\W_]", "", each.lower()) for each in table.colnames}
    is_motion = letters[name] == "pmb" and any(each.startswith("pml") for each in letters.values())
    return (
        is_motion
        or not may_be_in(table, name, u.one)
        or bool(_DESCRIBED_AS_ANOTHER.search(description(table, name)))
    )


def _probabilities(columns: Columns, name: str) -> Floats:
    values = check_numbers(columns.table, name, numbers(columns.table, name))
    # Catalogues mark stars without a probability by a negative number.
    values[~(values >= 0)] = np.nan
    positive = values[values > 0]
    # Most values decide, so that one placeholder or total cannot rescale the column.
    above_one = np.count_nonzero(positive > _ALMOST_ONE) > len(positive) / 2
    if column_unit(columns.table, name) == u.percent or (above_one and positive.max() >= 10):
        columns.notes.append(f"Column {name!r} is read as a percentage.")
        values /= 100
    impossible = values > _ALMOST_ONE
    if impossible.sum() > len(positive) / 4:
        raise InputError(
            f"Column {name!r} reaches {positive.max():g}, so it holds no probabilities. "
            + Message("Choose another with {}.", naming("membership"))
        )
    return np.where(impossible, np.nan, np.minimum(values, 1.0))


def likely_members(membership: np.ndarray) -> np.ndarray:
    """Which stars are more likely members than not; or else the likeliest."""
    return np.asarray(membership >= min(0.5, membership.max()))


def read_photometry(columns: Columns) -> dict[str, Floats]:
    """The magnitudes, colours and RUWE that the table has, by their names in `Measurements`."""

    def is_gaias(name: str) -> bool:
        # Beside r or i, a small g is the band of SDSS or Pan-STARRS.
        siblings = {re.sub(r"(?<!ma)g(?!aia)", band, name, count=1) for band in "ri"} - {name}
        return not _NOT_A_BAND.search(name) and siblings.isdisjoint(columns.table.colnames)

    g_mag, bp_rp = (columns.auxiliary(role, is_gaias) for role in ("phot_g_mean_mag", "bp_rp"))
    bands = ("phot_bp_mean_mag", "phot_rp_mean_mag")
    if "bp_rp" not in columns.used or (
        "bp_rp" not in columns.given and set(bands) <= set(columns.given)
    ):
        colour = np.subtract(*(columns.auxiliary(role, is_gaias) for role in bands))
        _, low, high = AUXILIARY["bp_rp"]
        bp_rp = np.where((colour > low) & (colour < high), colour, np.nan)
    # RUWE belongs to one astrometric solution, so it must come from the parallaxes' set.
    ruwe = columns.auxiliary("ruwe", lambda name: columns.side("ruwe", name) != THEIRS)
    excess = columns.auxiliary("phot_bp_rp_excess_factor", is_gaias)
    for name in columns.candidates["unreliable_g_photometry"]:
        g_mag = np.where(columns.flags(name), np.nan, g_mag)
    found = {"g_mag": g_mag, "bp_rp": bp_rp, "ruwe": ruwe, "flux_excess": excess}
    return {name: values for name, values in found.items() if np.isfinite(values).any()}
