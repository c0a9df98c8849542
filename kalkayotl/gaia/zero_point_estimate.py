"""The zero point of Gaia EDR3 and DR3 for stars that lack some of its inputs.

Each missing input is replaced by what is typical of a cluster's star, and the published recipe is
applied to that. The typical values are medians over the members of about a hundred open clusters.
"""

from enum import IntEnum

import numpy as np

from .._typing import Floats, Integers
from .zero_point import FIVE_PARAMETERS, SIX_PARAMETERS, lindegren2021


class Basis(IntEnum):
    """What a star's zero point was computed from, best first."""

    OWN_INPUTS = 0
    G_AND_COLOUR = 1
    G_ALONE = 2
    PARALLAX_ERROR = 3
    #: Of a release that publishes the values themselves, but not for every star.
    SIMILAR_STARS = 4


#: By `Basis`, the standard deviation in mas of the error in a cluster's mean zero point.
COMMON_ERROR = np.array([0.0, 0.001, 0.002, 0.004])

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
) -> tuple[Floats, Integers]:
    """Each star's zero point in mas, and its `Basis`. The last five inputs may be NaN."""
    values = lindegren2021(g_mag, nu_eff, pseudocolour, ecl_lat, solved)
    basis = np.full(len(values), Basis.OWN_INPUTS)
    lacking = np.isnan(values)
    colour = np.where(np.isfinite(nu_eff), nu_eff, pseudocolour)
    colour = np.where(np.isfinite(colour), colour, wavenumber(bp_rp))
    basis[lacking] = np.where(np.isfinite(colour[lacking]), Basis.G_AND_COLOUR, Basis.G_ALONE)
    basis[np.isnan(g_mag)] = Basis.PARALLAX_ERROR

    def typical(rows: np.ndarray, g_mag: Floats) -> Floats:
        return _typical_value(g_mag, colour[rows], parallax[rows], ecl_lat[rows], solved[rows])

    rows = lacking & np.isfinite(g_mag)
    values[rows] = typical(rows, g_mag[rows])
    rows = np.isnan(g_mag) & (parallax_error > 0)
    errors, magnitudes = np.array(list(_G_BY_ERROR.items())).T
    guess = np.interp(np.log(parallax_error[rows]), np.log(errors), magnitudes)
    values[rows] = np.mean([typical(rows, guess + offset) for offset in _G_OFFSETS], axis=0)
    return values, basis


def common_error(errors: Floats, parallax_error: Floats) -> float:
    """The error in mas that the estimates of some stars share, each weighed as a fit weighs it."""
    # The floor stands for the depth and the correlated error, which cap a star's weight.
    weights = np.hypot(parallax_error, 0.01) ** -2
    return float(np.average(errors, weights=weights))


def wavenumber(bp_rp: Floats) -> Floats:
    """The effective wavenumber in 1/µm of a star of some colour (Lindegren et al. 2021)."""
    return 1.76 - 1.61 / np.pi * np.arctan(0.531 * bp_rp)


def _typical_value(
    g_mag: Floats, colour: Floats, parallax: Floats, ecl_lat: Floats, solved: Floats
) -> Floats:
    colour = np.where(np.isfinite(colour), colour, wavenumber(_dwarf_colour(g_mag, parallax)))
    five, six = (
        lindegren2021(g_mag, colour, colour, ecl_lat, np.full(len(g_mag), code))
        for code in (FIVE_PARAMETERS, SIX_PARAMETERS)
    )
    share = np.select(
        [solved == FIVE_PARAMETERS, solved == SIX_PARAMETERS],
        [0.0, 1.0],
        _interpolate(_SIX_PARAMETER_SHARE_BY_G, g_mag),
    )
    return five + share * (six - five)


def _dwarf_colour(g_mag: Floats, parallax: Floats) -> Floats:
    """BP − RP on the main sequence, behind the dust that is usual for the distance."""
    kpc = 1 / np.fmax(parallax, _SMALLEST_PARALLAX)
    reddening = _REDDENING_PER_KPC * kpc
    absolute = g_mag - 5 * np.log10(100 * kpc) - _EXTINCTION_PER_REDDENING * reddening
    return _interpolate(_BP_RP_BY_ABSOLUTE_G, absolute) + reddening


def _interpolate(points: dict[float, float], x: Floats) -> Floats:
    return np.interp(x, list(points), list(points.values()))
