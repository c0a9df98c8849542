"""Published corrections to Gaia EDR3 and DR3: the zero point, the errors, and the motions.

The zero point is that of Lindegren et al. 2021. Where a star lacks one of its inputs, that is
replaced by what is typical of a cluster's star: the median over about a hundred open clusters.
"""

from functools import cache
from types import ModuleType

import numpy as np

from .._typing import Floats
from .sky import unit_vectors

FIVE_PARAMETERS, SIX_PARAMETERS = 31, 95
#: The ranges of G, the effective wavenumber and the pseudocolour.
_CALIBRATED = ((6.0, 21.0), (1.1, 1.9), (1.24, 1.72))
_ECLIPTIC_POLE = unit_vectors(270.0, 90 - 23.4392803)


#: What a zero point may be estimated from, and the standard deviation in mas of the error that
#: this leaves in a cluster's mean.
COMMON_ERRORS = {"G and colour": 0.001, "G": 0.002, "the parallax error": 0.004}

_G_BY_ERROR = {
    0.013: 12.6, 0.016: 13.2, 0.021: 14.3, 0.032: 15.4, 0.053: 16.5, 0.089: 17.4, 0.15: 18.2,
    0.3: 19.4, 0.8: 20.5,
}  # fmt: skip
# An error tells G only roughly, so the recipe's steps at G = 11, 12 and 13 are averaged over.
_G_OFFSETS = (-1.0, 0.0, 1.0)
_BP_RP_BY_ABSOLUTE_G = {
    0.0: 0.0, 2.0: 0.25, 3.0: 0.5, 4.0: 0.7, 5.0: 0.87, 6.0: 1.1, 7.0: 1.4, 8.0: 1.85, 9.0: 2.3,
    10.0: 2.7, 11.0: 3.0, 12.0: 3.3, 14.0: 4.0,
}  # fmt: skip
_REDDENING_PER_KPC, _SMALLEST_PARALLAX, _EXTINCTION_PER_REDDENING = 0.3, 0.5, 1.9
_SIX_PARAMETER_SHARE_BY_G = {16.0: 0.0, 17.5: 0.1, 18.5: 0.3, 20.0: 1.0}

#: The factors on the formal errors. The angular covariance already supplies the systematic floor.
ERROR_RECIPES = ("elbadry2021", "maizapellaniz2022")
_FACTOR_BY_G = {
    6.5: 2.62, 7.5: 2.38, 8.5: 2.06, 9.5: 1.66, 10.25: 1.22, 10.75: 1.41, 11.25: 1.76,
    11.75: 1.76, 12.25: 1.90, 12.75: 1.92, 13.25: 1.61, 13.75: 1.50, 14.25: 1.39, 14.75: 1.35,
    15.25: 1.24, 15.75: 1.20, 16.25: 1.19, 16.75: 1.18, 17.25: 1.18, 17.75: 1.14,
}  # fmt: skip
_HIGH_RUWE_EXCESS_BY_G = {
    6.0: 0.50, 12.5: 0.50, 13.5: 1.01, 14.5: 1.28, 15.5: 1.38, 16.5: 1.44, 17.5: 1.32,
}  # fmt: skip

# The faint end of each bin in G, and the frame's spin about the ICRS axes in µas/yr.
_SPIN = np.array(
    [
        (9.00, 18.4, 33.8, -11.3), (9.50, 14.0, 30.7, -19.4), (10.00, 12.8, 31.4, -11.8),
        (10.50, 13.6, 35.7, -10.5), (11.00, 16.2, 50.0, 2.1), (11.50, 19.4, 59.9, 0.2),
        (11.75, 21.8, 64.2, 1.0), (12.00, 17.7, 65.6, -1.9), (12.25, 21.3, 74.8, 2.1),
        (12.50, 25.7, 73.6, 1.0), (12.75, 27.3, 76.6, 0.5), (13.00, 34.9, 68.9, -2.9),
        (np.inf, 0.0, 0.0, 0.0),
    ]
)  # fmt: skip
SPIN_REFERENCE = "cantatgaudin2021"


def ecliptic_latitude(ra: Floats, dec: Floats) -> Floats:
    """The ecliptic latitude of ICRS positions, all in degrees."""
    return np.degrees(np.arcsin(np.clip(unit_vectors(ra, dec) @ _ECLIPTIC_POLE, -1, 1)))


def lindegren2021(
    g_mag: Floats, nu_eff: Floats, pseudocolour: Floats, ecl_lat: Floats, solved: Floats
) -> Floats:
    """The zero point in mas, held at the edge of the calibrated range; NaN without an input."""
    five, six = solved == FIVE_PARAMETERS, solved == SIX_PARAMETERS
    # One unknown solution code would fail the library's whole call.
    usable = (five & np.isfinite(nu_eff)) | (six & np.isfinite(pseudocolour))
    usable &= np.isfinite(g_mag) & (np.abs(ecl_lat) <= 90)
    result = np.full(len(g_mag), np.nan)
    if usable.any():
        held = (
            # The library counts the limits themselves as outside.
            np.clip(values, low + 1e-9, high - 1e-9)
            for values, (low, high) in zip((g_mag, nu_eff, pseudocolour), _CALIBRATED, strict=True)
        )
        inputs = (values[usable] for values in (*held, ecl_lat, solved))
        with np.errstate(over="ignore", invalid="ignore"):
            result[usable] = _library().get_zpt(*inputs, _warnings=False)
    return result


@cache
def _library() -> ModuleType:
    from zero_point import zpt

    zpt.load_tables()
    return zpt


def estimate_zero_point(
    *,
    parallax: Floats,
    parallax_error: Floats,
    ecl_lat: Floats,
    g_mag: Floats,
    bp_rp: Floats,
    nu_eff: Floats,
    pseudocolour: Floats,
    solved: Floats,
) -> tuple[Floats, dict[str, np.ndarray]]:
    """Each star's zero point in mas, and the stars under each of the `COMMON_ERRORS`.

    The last five inputs may be NaN.
    """
    values = lindegren2021(g_mag, nu_eff, pseudocolour, ecl_lat, solved)
    colour = np.where(np.isfinite(nu_eff), nu_eff, pseudocolour)
    colour = np.where(np.isfinite(colour), colour, wavenumber(bp_rp))
    from_g, no_g = np.isnan(values) & np.isfinite(g_mag), np.isnan(g_mag)

    def typical(rows: np.ndarray, g_mag: Floats) -> Floats:
        """The zero point of some rows, with what they lack taken from a typical star."""
        dwarfs = wavenumber(_dwarf_colour(g_mag, parallax[rows]))
        own = np.where(np.isfinite(colour[rows]), colour[rows], dwarfs)
        five, six = (
            lindegren2021(g_mag, own, own, ecl_lat[rows], np.full(len(g_mag), code))
            for code in (FIVE_PARAMETERS, SIX_PARAMETERS)
        )
        share = np.select(
            [solved[rows] == FIVE_PARAMETERS, solved[rows] == SIX_PARAMETERS],
            [0.0, 1.0],
            _interpolate(_SIX_PARAMETER_SHARE_BY_G, g_mag),
        )
        return five + share * (six - five)

    values[from_g] = typical(from_g, g_mag[from_g])
    rows = no_g & (parallax_error > 0)
    errors, magnitudes = np.array(list(_G_BY_ERROR.items())).T
    guess = np.interp(np.log(parallax_error[rows]), np.log(errors), magnitudes)
    values[rows] = np.mean([typical(rows, guess + offset) for offset in _G_OFFSETS], axis=0)
    cases = from_g & np.isfinite(colour), from_g & np.isnan(colour), no_g
    return values, dict(zip(COMMON_ERRORS, cases, strict=True))


def weighted_mean(values: Floats, parallax_error: Floats) -> float:
    """The mean of some stars' values, each weighed as a fit weighs the star's parallax."""
    # The floor stands for the depth and the correlated error, which cap a star's weight.
    return float(np.average(values, weights=np.hypot(parallax_error, 0.01) ** -2))


def wavenumber(bp_rp: Floats) -> Floats:
    """The effective wavenumber in 1/µm of a star of some colour (Lindegren et al. 2021)."""
    return 1.76 - 1.61 / np.pi * np.arctan(0.531 * bp_rp)


def _dwarf_colour(g_mag: Floats, parallax: Floats) -> Floats:
    """BP − RP on the main sequence, behind the dust that is usual for the distance."""
    kpc = 1 / np.fmax(parallax, _SMALLEST_PARALLAX)
    reddening = _REDDENING_PER_KPC * kpc
    absolute = g_mag - 5 * np.log10(100 * kpc) - _EXTINCTION_PER_REDDENING * reddening
    return _interpolate(_BP_RP_BY_ABSOLUTE_G, absolute) + reddening


def _interpolate(points: dict[float, float], x: Floats) -> Floats:
    return np.interp(x, list(points), list(points.values()))


def elbadry2021(g_mag: Floats) -> Floats:
    """The factor of El-Badry, Rix & Heintz 2021."""
    bump = 0.21 * np.exp(-(((g_mag - 12.65) / 0.90) ** 2))
    return bump + 1.141 + 0.0040 * g_mag - 0.00062 * g_mag**2


def maizapellaniz2022(g_mag: Floats, six_parameters: np.ndarray, ruwe: Floats) -> Floats:
    """The factor of Maíz Apellániz 2022."""
    clipped = np.clip(g_mag, 6, 18)
    factor = _line_through(_FACTOR_BY_G, clipped) * np.where(six_parameters, 1.25, 1.0)
    return factor * np.where(ruwe > 1.4, 1 + _line_through(_HIGH_RUWE_EXCESS_BY_G, clipped), 1.0)


def _line_through(points: dict[float, float], x: Floats) -> Floats:
    """Linear interpolation that continues the first and last segments."""
    knots, values = np.array(list(points.items())).T
    left = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    return values[left] + (x - knots[left]) * (np.diff(values) / np.diff(knots))[left]


def frame_spin(ra: Floats, dec: Floats, g_mag: Floats) -> tuple[Floats, Floats]:
    """What to subtract from both proper motions, in mas/yr (Cantat-Gaudin & Brandt 2021).

    It is zero from G = 13, and where G is NaN.
    """
    x, y, z = 1e-3 * _SPIN[np.searchsorted(_SPIN[:-1, 0], g_mag, side="right"), 1:].T
    lon, lat = np.radians(ra), np.radians(dec)
    east = z * np.cos(lat) - (x * np.cos(lon) + y * np.sin(lon)) * np.sin(lat)
    return east, x * np.sin(lon) - y * np.cos(lon)


def katz2023(grvs_mag: Floats, template_teff: Floats) -> Floats:
    """What to subtract from a faint, cool star's radial velocity, in km/s; zero for others."""
    applies = (template_teff < 8500) & (grvs_mag >= 11)
    return np.where(applies, 0.02755 * grvs_mag**2 - 0.55863 * grvs_mag + 2.81129, 0.0)


def blomme2023(grvs_mag: Floats, template_teff: Floats) -> Floats:
    """What to subtract from a hot star's radial velocity, in km/s; zero for others."""
    hot = (template_teff >= 8500) & (template_teff <= 14500)
    return np.where(hot & (grvs_mag >= 6) & (grvs_mag <= 12), 7.98 - 1.135 * grvs_mag, 0.0)


def babusiaux2023(grvs_mag: Floats) -> Floats:
    """The factor on a radial velocity's error; 1 for the brightest stars, and for NaN."""
    bright = 0.318 + 0.3884 * grvs_mag - 0.02778 * grvs_mag**2
    faint = 16.554 - 2.4899 * grvs_mag + 0.09933 * grvs_mag**2
    return np.select([grvs_mag > 12, grvs_mag >= 8], [faint, bright], 1.0)


def share_above_ruwe(limit: float, g_mag: Floats, parallax: Floats) -> Floats:
    """The usual share of a cluster's stars whose RUWE exceeds a limit, from 137 open clusters.

    They are mostly binaries, whose orbits show best in near and bright stars.
    """
    near = np.sqrt(np.clip(parallax, 0.2, 8.0))
    bright = np.interp(g_mag, [14, 16, 18], [1.0, 0.5, 0.2])
    return np.minimum(0.1 * near * bright * (max(limit - 1, 0.1) / 0.4) ** -0.75, 0.5)
