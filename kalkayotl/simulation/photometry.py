"""Masses, and the magnitudes, colours and formal parallax errors that follow from them."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._typing import Floats
from ..exceptions import InputError

MainSequence = Callable[[u.Quantity], ArrayLike]

# Solar masses and absolute G magnitudes of dwarfs from M8.5 to B3, out of E. Mamajek's "A Modern
# Mean Dwarf Stellar Color and Effective Temperature Sequence", version 2022.04.16, which extends
# Pecaut & Mamajek 2013, ApJS 208, 9.
_DWARFS = np.array(
    [
        *[(0.080, 15.90), (0.090, 14.72), (0.102, 14.26), (0.123, 13.35), (0.162, 12.45)],
        *[(0.23, 11.21), (0.37, 10.05), (0.44, 9.29), (0.50, 8.82), (0.57, 8.10), (0.64, 7.57)],
        *[(0.70, 6.85), (0.78, 6.20), (0.88, 5.553), (1.00, 4.635), (1.18, 3.90), (1.33, 3.26)],
        *[(1.61, 2.51), (1.88, 1.98), (2.18, 1.00), (2.75, 0.515), (3.38, -0.01), (4.3, -0.54)],
        (5.4, -1.19),
    ]
)
_MASSES = np.geomspace(_DWARFS[0, 0], _DWARFS[-1, 0], 20_000)

# Solar masses, and the approximate BP - RP of dwarfs.
_COLOURS = np.array(
    [
        *[(0.08, 4.9), (0.102, 4.15), (0.162, 3.35), (0.23, 2.95), (0.37, 2.5), (0.5, 2.1)],
        *[(0.57, 1.85), (0.7, 1.4), (0.88, 1.0), (1.0, 0.82), (1.33, 0.59), (1.61, 0.38)],
        *[(1.88, 0.19), (2.18, 0.0), (3.38, -0.15), (5.4, -0.3)],
    ]
)
_FIELD_COLOUR_SCATTER = 0.25

# PyGaia has no DR2. ESA's documentation of EDR3 puts its errors 20% below DR2's. The floor, in
# mas, brings bright stars to the errors that DR2 gives the members of Alpha Persei.
_DR2_FACTOR = 1.25
_DR2_FLOOR = 0.03


def _chabrier(mass: Floats) -> Floats:
    """Stars per logarithm of the mass, unnormalised: Chabrier 2005."""
    log_normal = np.exp(-0.5 * (np.log10(np.minimum(mass, 1.0) / 0.2) / 0.55) ** 2)
    return log_normal * np.maximum(mass, 1.0) ** -1.35


def _absolute_magnitudes(main_sequence: MainSequence | None) -> Floats:
    if main_sequence is None:
        return np.interp(np.log(_MASSES), np.log(_DWARFS[:, 0]), _DWARFS[:, 1])
    magnitudes = np.asarray(main_sequence(_MASSES * u.solMass), dtype=float)
    if magnitudes.shape != _MASSES.shape or not np.isfinite(magnitudes).any():
        raise InputError(
            "`main_sequence` must return one absolute G magnitude for each mass that it is given "
            f"({_MASSES[0]:g} to {_MASSES[-1]:g} solar masses), or NaN for a mass to leave out."
        )
    return magnitudes


class MassFunction:
    """Single stars without extinction, seen down to a limiting magnitude."""

    def __init__(self, main_sequence: MainSequence | None, magnitude_limit: float) -> None:
        magnitudes = _absolute_magnitudes(main_sequence)
        present = np.flatnonzero(np.isfinite(magnitudes))
        brightest_first = present[np.argsort(magnitudes[present])]
        self._masses = _MASSES[brightest_first]
        self._magnitudes = magnitudes[brightest_first]
        self._cumulative = np.cumsum(_chabrier(self._masses))
        self._limit = magnitude_limit

    @property
    def horizon(self) -> float:
        """The distance in pc at which the brightest star reaches the limit."""
        return float(10 ** (1 + (self._limit - self._magnitudes[0]) / 5))

    def draw(
        self, distance: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Apparent magnitudes and masses, alike for members and field stars.

        Each star is drawn among those visible at its own distance, so the limit leaves the
        distances as they are. A stray beyond the horizon is as bright as a star can be.
        """
        modulus = 5 * np.log10(distance / 10)
        visible = np.searchsorted(self._magnitudes, self._limit - modulus)
        total = self._cumulative[np.maximum(visible - 1, 0)]
        chosen = np.searchsorted(self._cumulative, total * rng.random(len(distance)))
        g_mag = self._magnitudes[chosen] + modulus
        return {"phot_g_mean_mag": g_mag, "true_mass": self._masses[chosen]}


def draw_colours(mass: Floats, member: np.ndarray, rng: np.random.Generator) -> Floats:
    """BP - RP: members lie on the main sequence, and field stars scatter about it."""
    sequence = np.interp(np.log(mass), np.log(_COLOURS[:, 0]), _COLOURS[:, 1])
    return sequence + ~member * rng.normal(0, _FIELD_COLOUR_SCATTER, len(mass))


def formal_errors(magnitude: Floats, release: str) -> Floats:
    """Sky-averaged parallax errors in mas."""
    from pygaia.errors.astrometric import parallax_uncertainty

    errors = 1e-3 * parallax_uncertainty(magnitude, release="dr4" if release == "dr4" else "dr3")
    return np.hypot(_DR2_FACTOR * errors, _DR2_FLOOR) if release == "dr2" else errors
