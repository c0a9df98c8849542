"""A table's observed Gaia photometry, told apart from the columns that are named like it."""

import re

import astropy.units as u
import numpy as np

from .._messages import Message
from .._typing import Floats
from .columns import AUXILIARY, THEIRS, Columns, column_ucd, naming
from .names import fold, match_name, says_dereddened
from .values import column_unit, description, in_mas, median

_G, _BANDS = "phot_g_mean_mag", ("phot_bp_mean_mag", "phot_rp_mean_mag")
#: The marks in a name of an absolute magnitude, as in M_G, and of a dereddened value, as in G0.
_ABSOLUTE = re.compile(r"^\W*M(?=[\W_]*G)|(?i:abs(?:olute)?)")
_DEREDDENED = re.compile(r"(?<![\d.])[0₀](?![\d.])|de-?red(?:dened)?|intrinsic", re.I)
# The reddening E(BP-RP) and the error e_BP-RP have the letters of VizieR's flux excess, E(BP/RP).
_NOT_AN_EXCESS = re.compile(r"^e.?bp ?[-−]|^e_bp_rp(?!_)|redden|extinc|colou?r excess(?! f)", re.I)


def read_photometry(columns: Columns) -> dict[str, Floats]:
    """The magnitudes, colours and RUWE that the table has, by their names in `Measurements`."""

    def observed(role: str) -> Floats:
        return columns.auxiliary(role, lambda name: _is_observed(columns, role, name))

    g_mag, bp_rp = observed(_G), observed("bp_rp")
    _, low, high = AUXILIARY["bp_rp"]
    for roles, combine in ((_BANDS, np.subtract), (("bp_g", "g_rp"), np.add)):
        is_chosen = "bp_rp" not in columns.given and set(roles) <= set(columns.given)
        if is_chosen or np.isnan(bp_rp).all():
            colour = combine(*map(observed, roles))
            bp_rp = np.where((colour > low) & (colour < high), colour, np.nan)
    # RUWE belongs to one astrometric solution, so it must come from the parallaxes' set.
    ruwe = columns.auxiliary("ruwe", lambda name: columns.side("ruwe", name) != THEIRS)
    excess = columns.auxiliary("phot_bp_rp_excess_factor", lambda name: _is_excess(columns, name))
    for name in columns.candidates["unreliable_g_photometry"]:
        g_mag = np.where(columns.flags(name), np.nan, g_mag)
    found = {"g_mag": g_mag, "bp_rp": bp_rp, "ruwe": ruwe, "flux_excess": excess}
    return {name: values for name, values in found.items() if np.isfinite(values).any()}


def photometry_set_aside(columns: Columns, found: dict[str, Floats]) -> str | None:
    """Which absolute or dereddened column a table has in place of a G or BP - RP that it lacks."""
    lacking = [_G] * ("g_mag" not in found) + ["bp_rp", *_BANDS] * ("bp_rp" not in found)
    for role in lacking:
        for name in columns.table.colnames:
            bare = _DEREDDENED.sub("", _ABSOLUTE.sub("", name))
            if role in match_name(bare) and (kind := _derived_kind(columns, role, name)):
                return Message(
                    "Column {!r} is not used, since it is taken to hold {}. Add the observed G and "
                    "BP - RP, which `kalkayotl.query.by_source_id` fetches.",
                    name,
                    kind,
                ) + Message(" If its values are the observed ones, pass {}.", naming(role, name))
    return None


def _is_observed(columns: Columns, role: str, name: str) -> bool:
    # Beside r or i, a small g is the band of SDSS or Pan-STARRS.
    siblings = {re.sub(r"(?<!ma)g(?!aia)", band, name, count=1) for band in "ri"} - {name}
    # G_RP may be the band or the colour G - RP, which only its size tells.
    is_magnitude = _quantile(columns.values(name), 0.5) > 2.5
    return (
        siblings.isdisjoint(columns.table.colnames)
        and (role == "bp_rp" or is_magnitude == role.endswith("mag"))
        and not _derived_kind(columns, role, name)
    )


def _derived_kind(columns: Columns, role: str, name: str) -> str | None:
    """What a column holds, if that is not the photometry as observed."""
    said = f"{description(columns.table, name)} {column_ucd(columns.table, name)}".lower()
    # The first word decides, as in "Absolute magnitude, from the apparent one".
    word = re.search(r"(\babs(?:olute)?\b|magabs)|apparent", said)
    if role.endswith("mag") and (word[1] if word else _seems_absolute(columns, role, name)):
        return "absolute magnitudes"
    return "dereddened values" if _DEREDDENED.search(name) or says_dereddened(said) else None


def _seems_absolute(columns: Columns, role: str, name: str) -> bool:
    """Whether magnitudes without a description are absolute, by their name or else their values."""
    values, names = columns.values(name), columns.table.colnames
    if _ABSOLUTE.search(name):
        return True
    # Hardly any star has an absolute magnitude beyond 15.
    if name == "Gmag" or "phot" in fold(name) or not (faint := _quantile(values, 0.9)) < 15:
        return False
    # VizieR writes GMAG for the absolute Gmag, but a FITS table may be all in capitals.
    if "MAG" in name and any(re.search("[a-z]" if role == _G else "mag", each) for each in names):
        return True
    parallax, error = (in_mas(columns.table, n) for n in (columns.parallax, columns.parallax_error))
    modulus = 5 * np.log10(100 / np.where((error > 0) & (parallax > 3 * error), parallax, np.nan))
    faintest = error[(values >= faint) & (values < 14.5)]
    # As apparent G, they would be too bright for Gaia, or mostly of supergiants, or saturated but
    # with small errors, or have errors that grow with the magnitude where Gaia's are still level.
    return role == _G and bool(
        _quantile(values, 0.02) < 2
        or median(values - modulus) < -3
        or median(error[(values < 5) & (values > -9) & (values != 0)]) < 0.05
        or (len(faintest) >= 3 and median(faintest) > 4 * _quantile(error, 0.25))
    )


def _is_excess(columns: Columns, name: str) -> bool:
    said = f"{name} {description(columns.table, name)}"
    is_ratio = column_unit(columns.table, name) != u.mag and not _NOT_AN_EXCESS.search(said)
    # A flux excess is above 1 for nearly every star; a reddening, an error or C* seldom is.
    return is_ratio and 1 < _quantile(columns.values(name), 0.1) < 2.2


def _quantile(values: Floats, level: float) -> float:
    """Of the values that are no placeholder, such as 0 or 99; NaN if there are none."""
    known = values[(values > -9) & (values < 30) & (values != 0)]
    return float(np.quantile(known, level)) if len(known) else np.nan
