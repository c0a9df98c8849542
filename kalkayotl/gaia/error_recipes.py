"""Published factors on the formal parallax errors of Gaia EDR3 and DR3.

The angular covariance already supplies the systematic floor, so a recipe gives only the factor.
"""

import numpy as np

from .._typing import Floats

RECIPES = ("elbadry2021", "maizapellaniz2022")

_FACTOR_BY_G = {
    6.5: 2.62, 7.5: 2.38, 8.5: 2.06, 9.5: 1.66, 10.25: 1.22, 10.75: 1.41, 11.25: 1.76,
    11.75: 1.76, 12.25: 1.90, 12.75: 1.92, 13.25: 1.61, 13.75: 1.50, 14.25: 1.39, 14.75: 1.35,
    15.25: 1.24, 15.75: 1.20, 16.25: 1.19, 16.75: 1.18, 17.25: 1.18, 17.75: 1.14,
}  # fmt: skip
_HIGH_RUWE_EXCESS_BY_G = {
    6.0: 0.50, 12.5: 0.50, 13.5: 1.01, 14.5: 1.28, 15.5: 1.38, 16.5: 1.44, 17.5: 1.32,
}  # fmt: skip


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
