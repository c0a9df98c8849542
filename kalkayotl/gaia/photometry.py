"""Gaia's photometry: the errors of its colours, and the extinction in its bands.

The extinction law is ESA's for the passbands of EDR3 and DR3 (Fitzpatrick et al. 2019).
"""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyval2d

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


#: The law was fitted to stars of 3500 to 10,000 K, and is held constant beyond their colours.
COLOUR_RANGE = -0.06, 2.5
#: In mag: the most A₀ for which it holds.
MOST_EXTINCTION = 20.0

# The extinction per unit of A₀, by powers of the intrinsic BP - RP (rows) and of A₀ (columns).
_G, _BP, _RP = np.array([
    [[0.995970, -0.0377160, 0.00151347, -2.52365e-5],
     [-0.159726, 0.0114523, -0.000260297, 0],
     [0.0122381, -0.000936915, 0, 0],
     [0.000907266, 0, 0, 0]],
    [[1.153632, -0.0223975, 0.000840563, -1.31018e-5],
     [-0.0814013, 0.00660124, -0.000111216, 0],
     [-0.0360130, -0.000882248, 0, 0],
     [0.0192144, 0, 0, 0]],
    [[0.663208, -0.00651422, 3.30180e-5, 1.57894e-6],
     [-0.0179847, -7.98009e-5, 1.10477e-5, 0],
     [0.000493769, 0.000255680, 0, 0],
     [-0.00267994, 0, 0, 0]],
])  # fmt: skip
#: The same coefficients, for G and for BP - RP.
LAW = np.array([_G, _BP - _RP])


def redden(g_mag: Floats, bp_rp: Floats, extinction: Floats | float) -> tuple[Floats, Floats]:
    """The magnitude and colour behind an extinction A₀, which is close to A_V."""
    x, a = np.broadcast_arrays(np.clip(bp_rp, *COLOUR_RANGE), extinction)
    dimming, reddening = (a * polyval2d(x, a, each) for each in LAW)
    return g_mag + dimming, bp_rp + reddening
