"""ESA's extinction law for the passbands of EDR3 and DR3 (Fitzpatrick et al. 2019)."""

import numpy as np

from .._typing import Floats

#: The law was fitted to stars of 3500 to 10,000 K, and is held constant beyond their colours.
COLOUR_RANGE = -0.06, 2.5
#: In mag: the most A₀ for which it holds.
MOST_EXTINCTION = 20.0

# The coefficients of 1, x, x², x³, a, a², a³, xa, ax² and xa², for the intrinsic BP - RP, x.
_G, _BP, _RP = np.array([
    [0.995970, -0.159726, 0.0122381, 0.000907266, -0.0377160, 0.00151347, -2.52365e-5,
     0.0114523, -0.000936915, -0.000260297],
    [1.153632, -0.0814013, -0.0360130, 0.0192144, -0.0223975, 0.000840563, -1.31018e-5,
     0.00660124, -0.000882248, -0.000111216],
    [0.663208, -0.0179847, 0.000493769, -0.00267994, -0.00651422, 3.30180e-5, 1.57894e-6,
     -7.98009e-5, 0.000255680, 1.10477e-5],
])  # fmt: skip


def _by_powers(k: Floats) -> Floats:
    return np.array(
        [[k[0], k[4], k[5], k[6]], [k[1], k[7], k[9], 0], [k[2], k[8], 0, 0], [k[3], 0, 0, 0]]
    )


#: For G and for BP - RP: the extinction per unit of A₀, by powers of x (rows) and of A₀ (columns).
LAW = np.array([_by_powers(_G), _by_powers(_BP - _RP)])


def redden(g_mag: Floats, bp_rp: Floats, extinction: Floats | float) -> tuple[Floats, Floats]:
    """The magnitude and colour behind an extinction A₀, which is close to A_V."""
    x, a = np.broadcast_arrays(np.clip(bp_rp, *COLOUR_RANGE), extinction)
    dimming, reddening = (a * np.polynomial.polynomial.polyval2d(x, a, each) for each in LAW)
    return g_mag + dimming, bp_rp + reddening
