"""How far Gaia's BP - RP colours can be trusted."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from .._typing import Floats

#: A colour is suspect if its flux excess lies this many times the usual scatter from the usual.
_SUSPECT = 5.0


def colour_error(g_mag: Floats, bp_rp: Floats) -> Floats:
    """The typical error of BP - RP in an uncrowded field, in mag.

    It follows the median errors of the fluxes in EDR3's archive, from G = 12 to 20.
    """
    blue = g_mag + 0.36 * np.maximum(bp_rp, 0) ** 1.3
    red = blue - bp_rp
    return np.sqrt(0.003**2 + 10 ** (0.66 * (blue - 23.6)) + 10 ** (0.66 * (red - 23.0)))


def has_bad_colour(g_mag: Floats, bp_rp: Floats, excess_factor: Floats) -> np.ndarray:
    """Whether BP and RP hold light that G does not, as from a neighbour (Riello et al. 2021)."""
    usual = np.select(
        [bp_rp < 0.5, bp_rp < 4],
        [
            polyval(bp_rp, [1.154360, 0.033772, 0.032277]),
            polyval(bp_rp, [1.162004, 0.011464, 0.049255, -0.005879]),
        ],
        1.057572 + 0.140537 * bp_rp,
    )
    scatter = 0.0059898 + 8.817481e-12 * g_mag**7.618399
    # The relation does not hold for saturated stars.
    return np.asarray((np.abs(excess_factor - usual) > _SUSPECT * scatter) & (g_mag > 4))
