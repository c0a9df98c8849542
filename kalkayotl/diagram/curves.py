"""An isochrone as it is seen, in plain NumPy."""

from typing import NamedTuple, Self

import numpy as np

from .._typing import Floats
from ..gaia.photometry import redden
from ..isochrones.grid import Grid
from ..isochrones.stages import (
    HELIUM_BURNING,
    MAGNITUDES,
    MASS,
    NUMBER,
    RATIO_SHARES,
    STAGE,
    SUBGIANT,
)
from .likelihood import AGE, BINARIES, EXTINCTION, METALLICITY, MODULUS

_TURN_OFF, _FLASH = np.searchsorted(STAGE, [SUBGIANT, HELIUM_BURNING]).tolist()


class Curve(NamedTuple):
    #: By point: the initial mass, and the mass function's number of stars up to the next point.
    mass: Floats
    number: Floats
    #: By point and kind of star.
    g_mag: Floats
    bp_rp: Floats
    #: Of the single stars and of each kind of binary.
    shares: Floats

    @classmethod
    def of(cls, grid: Grid, theta: Floats) -> Self:
        table = grid.at(theta[AGE], theta[METALLICITY])
        intrinsic = table[:, MAGNITUDES::2], table[:, MAGNITUDES + 1 :: 2]
        g_mag, bp_rp = redden(*intrinsic, theta[EXTINCTION])
        shares = np.append(1 - theta[BINARIES], theta[BINARIES] * RATIO_SHARES)
        return cls(table[:, MASS], table[:, NUMBER], g_mag + theta[MODULUS], bp_rp, shares)

    @property
    def turn_off(self) -> float:
        """The G at which single stars leave the main sequence."""
        return float(self.g_mag[_TURN_OFF, 0])

    def number_brighter(self, g_mag: float) -> float:
        first, second = np.sort([self.g_mag[:-1], self.g_mag[1:]], axis=0)
        bright = np.clip((g_mag - first) / (second - first + 1e-9), 0, 1)
        return float(self.number[:-1] @ bright @ self.shares) + 1e-12

    def line(self) -> Floats:
        """G and BP - RP of the single stars, shape (points, 2), with NaN at the helium flash."""
        points = np.column_stack([self.g_mag[:, 0], self.bp_rp[:, 0]])
        return np.insert(points, _FLASH, np.nan, axis=0)
