"""Magnitudes, colours and RUWE: welcome where a list has them, and never a cause for refusal."""

import re
from dataclasses import dataclass

import numpy as np

from .._typing import Floats
from .astrometric_sets import THEIRS
from .columns import Columns
from .placeholders import without_placeholders

_RANGES = {
    "phot_g_mean_mag": (0.0, 25.0),
    "phot_bp_mean_mag": (0.0, 26.0),
    "phot_rp_mean_mag": (0.0, 26.0),
    "bp_rp": (-3.0, 9.9),
    "ruwe": (0.0, np.inf),
    "phot_bp_rp_excess_factor": (0.0, np.inf),
}


@dataclass(frozen=True)
class Photometry:
    """Values for every input row, NaN where missing; None without a column."""

    g_mag: Floats | None
    bp_rp: Floats | None
    ruwe: Floats | None
    flux_excess: Floats | None


def read_photometry(columns: Columns, release: str) -> Photometry:
    g_mag, bp_rp = (_read(columns, role, release) for role in ("phot_g_mean_mag", "bp_rp"))
    bands = ("phot_bp_mean_mag", "phot_rp_mean_mag")
    if bp_rp is None or ("bp_rp" not in columns.given and set(bands) <= set(columns.given)):
        blue, red = (_read(columns, role, release) for role in bands)
        if blue is not None and red is not None:
            bp_rp = _within(blue - red, "bp_rp")
    ruwe, excess = (_read(columns, role, release) for role in ("ruwe", "phot_bp_rp_excess_factor"))
    for name in columns.candidates["unreliable_g_photometry"]:
        g_mag = None if g_mag is None else np.where(columns.flags(name), np.nan, g_mag)
    return Photometry(g_mag, bp_rp, ruwe, excess)


def _read(columns: Columns, role: str, release: str) -> Floats | None:
    for name in columns.ranked(role, release):
        if role not in columns.given and not _is_suitable(columns, role, name, release):
            continue
        values = _within(without_placeholders(columns.values(name)), role)
        if np.isfinite(values).any():
            columns.used.setdefault(role, name)
            return values
    return None


def _within(values: Floats, role: str) -> Floats:
    low, high = _RANGES[role]
    return np.where((values > low) & (values < high), values, np.nan)


def _is_suitable(columns: Columns, role: str, name: str, release: str) -> bool:
    if role == "ruwe":
        # RUWE belongs to one astrometric solution, so it must come from the parallaxes' set.
        return columns.side(role, name, release) != THEIRS
    if re.search(r"(?<![\d.])0\W*$", name):  # dereddened
        return False
    # Beside r or i, a small g is the band of SDSS or Pan-STARRS.
    siblings = {re.sub(r"(?<!ma)g(?!aia)", band, name, count=1) for band in "ri"} - {name}
    return role != "phot_g_mean_mag" or not siblings & set(columns.table.colnames)
