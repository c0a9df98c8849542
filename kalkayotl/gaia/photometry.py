"""Gaia's photometry: the errors of its colours, and the extinction in its bands.

The extinction law is ESA's for the passbands of EDR3 and DR3 (Fitzpatrick et al. 2019).
"""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyval2d

from .._typing import Floats

#: A colour is suspect if its flux excess lies this many times the usual scatter from the usual.
_SUSPECT = 5.0
#: Beyond this, Gaia's BP is too bright, so that stars seem too blue (Riello et al. 2021).
FAINTEST_BP = 20.3
#: R_V, the ratio of A_V to E(B - V), for which the extinction law was made.
EXTINCTION_PER_REDDENING = 3.1


def bp_of(g_mag: Floats | float, bp_rp: Floats | float) -> Floats:
    """Roughly, since a list may give only the colour."""
    return np.asarray(g_mag + 0.36 * np.maximum(bp_rp, 0) ** 1.3)


def colour_error(g_mag: Floats, bp_rp: Floats) -> Floats:
    """The typical error of BP - RP in an uncrowded field, in mag.

    It follows the median errors of the fluxes in EDR3's archive, from G = 12 to 20.
    """
    blue = bp_of(g_mag, bp_rp)
    red = blue - bp_rp
    return np.sqrt(0.003**2 + 10 ** (0.66 * (blue - 23.6)) + 10 ** (0.66 * (red - 23.0)))


def colour_bias(g_mag: Floats, bp_rp: Floats) -> Floats:
    """The size of the bias of BP - RP in mag, where BP is too faint, or saturated below 4."""
    blue = bp_of(g_mag, bp_rp)
    return np.asarray(0.3 * np.maximum(blue - FAINTEST_BP, 0) + 0.19 * np.maximum(4 - blue, 0))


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

#: Stars that are brighter than this absolute G, giants among them, have a law of their own.
TOP_OF_DIAGRAM = 5.0

# The extinction in G, BP and RP per unit of A₀, by powers of the intrinsic BP - RP (rows) and of
# A₀ (columns): for the lower main sequence, and then for the top of the diagram.
_BY_BAND = np.array([
    [[[0.995970, -0.0377160, 0.00151347, -2.52365e-5],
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
      [-0.00267994, 0, 0, 0]]],
    [[[0.996728, -0.0378419, 0.00150219, -2.43559e-5],
      [-0.161533, 0.0119453, -0.000285148, 0],
      [0.0121895, -0.00090041, 0, 0],
      [0.00108655, 0, 0, 0]],
     [[1.15478, -0.0223968, 0.000823545, -1.20366e-5],
      [-0.0860151, 0.00699684, -0.000148687, 0],
      [-0.0302071, -0.000499921, 0, 0],
      [0.0140421, 0, 0, 0]],
     [[0.662595, -0.00655783, 3.36125e-5, 1.61357e-6],
      [-0.0167122, 2.20749e-5, 1.03362e-5, 0],
      [-0.00144198, 0.000178453, 0, 0],
      [-0.00133749, 0, 0, 0]]],
])  # fmt: skip
#: The same coefficients, for G and for BP - RP.
LAWS = np.stack([_BY_BAND[:, 0], _BY_BAND[:, 1] - _BY_BAND[:, 2]], axis=1)


def redden(absolute_g: Floats, bp_rp: Floats, extinction: Floats | float) -> tuple[Floats, Floats]:
    """The absolute magnitude and the colour behind an extinction A₀, which is close to A_V."""
    x, a = np.broadcast_arrays(np.clip(bp_rp, *COLOUR_RANGE), extinction)
    lower, top = ([a * polyval2d(x, a, band) for band in law] for law in LAWS)
    dimming, reddening = np.where(absolute_g < TOP_OF_DIAGRAM, top, lower)
    return absolute_g + dimming, bp_rp + reddening
