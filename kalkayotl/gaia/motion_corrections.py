"""Published corrections to the proper motions and radial velocities of Gaia DR3."""

import numpy as np

from .._typing import Floats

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
