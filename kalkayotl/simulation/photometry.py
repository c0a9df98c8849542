"""Masses, magnitudes and colours: of dwarfs without dust, or from an isochrone of one age."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._typing import Floats
from ..diagram.likelihood import AGE, EXTINCTION, METALLICITY
from ..diagram.request import DiagramRequest, Magnitude
from ..exceptions import InputError
from ..gaia.photometry import colour_error, redden
from ..hyperpriors import HyperPrior
from ..isochrones.stages import LEAST_MASS_RATIO, MAGNITUDES, MASS, MASS_RATIOS, NUMBER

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
        self.limit = magnitude_limit
        #: The distance in pc at which the brightest star reaches the limit.
        self.horizon = float(10 ** (1 + (self.limit - self._magnitudes[0]) / 5))

    def draw(
        self, distance: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Apparent magnitudes and masses, alike for members and field stars.

        Each star is drawn among those visible at its own distance, so the limit leaves the
        distances as they are. A stray beyond the horizon is as bright as a star can be.
        """
        modulus = 5 * np.log10(distance / 10)
        visible = np.searchsorted(self._magnitudes, self.limit - modulus)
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


_BINARY_FRACTION = 0.3
_MOST_TRIES = 1000
#: A companion of the first ratio adds no light, and one of the last doubles it.
_RATIOS = np.array([0.3, *MASS_RATIOS[1:], 1.0])


class EvolvedStars:
    """Members of one age, with binaries and uneven dust. Field stars are dwarfs without dust.

    The arguments after `field` are the simulator's, for one group.
    """

    def __init__(
        self,
        release: str,
        field: MassFunction,
        extinction_spread: Any,
        binary_fraction: Any,
        **given: Any,
    ) -> None:
        request = DiagramRequest.of(**given)
        assert request is not None
        grid, values = request.isochrones._grid(release), request.given
        if values[AGE] is None or any(isinstance(each, HyperPrior) for each in values.values()):
            raise InputError(
                "A simulation from isochrones needs a value for `log_age`, and takes no "
                "hyper-priors."
            )
        age, dust, metallicity = (float(values[n] or 0.0) for n in (AGE, EXTINCTION, METALLICITY))  # type: ignore[arg-type]
        if values[METALLICITY] is None:
            metallicity = float(np.clip(0.0, *grid.metallicities[[0, -1]]))
        spread_of = Magnitude("extinction_spread", includes_lower=True)
        spread = spread_of._strip(spread_of._check(extinction_spread, "the simulation")) or 0.0
        binaries = _BINARY_FRACTION if binary_fraction is None else binary_fraction
        if not isinstance(spread, float) or not (np.isreal(binaries) and 0 <= binaries <= 1):
            raise InputError(
                "`extinction_spread` needs a value, and `binary_fraction` one from 0 to 1."
            )
        self.table = grid.at(age, metallicity)
        self.extinction, self.extinction_spread = dust, spread
        self.binary_fraction = binaries
        self.field = field
        #: The distance in pc at which the brightest star reaches the limit.
        self.horizon = float(10 ** (1 + (field.limit - self._brightest(dust).min()) / 5))

    def _brightest(self, extinction: float) -> Floats:
        """Along each piece of the isochrone that has stars."""
        single = redden(self.table[:, MAGNITUDES], self.table[:, MAGNITUDES + 1], extinction)[0]
        return np.where(self.table[:-1, NUMBER] > 0, np.minimum(single[:-1], single[1:]), np.inf)

    def draw(
        self, distance: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Each star is drawn among those visible at its own distance."""
        columns = self.field.draw(distance, member, rng)
        columns["bp_rp"] = draw_colours(columns["true_mass"], member, rng)
        columns |= {name: np.zeros(len(member)) for name in ("true_mass_ratio", "true_extinction")}
        modulus, missing = 5 * np.log10(distance / 10), np.flatnonzero(member)
        for _ in range(_MOST_TRIES):
            if not len(missing):
                break
            for name, values in self._candidates(modulus[missing], rng).items():
                columns[name][missing] = values
            missing = missing[columns["phot_g_mean_mag"][missing] > self.field.limit]
        noise = colour_error(columns["phot_g_mean_mag"], columns["bp_rp"])
        return columns | {"bp_rp": rng.normal(columns["bp_rp"], noise)}

    def _candidates(self, modulus: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        size = len(modulus)
        # A twin adds 0.75 mag.
        brightest = self._brightest(max(self.extinction - 3 * self.extinction_spread, 0)) - 0.76
        visible = brightest <= max(self.field.limit - modulus.min(), brightest.min())
        weights = self.table[:-1, NUMBER] * visible
        piece = rng.choice(len(weights), size, p=weights / weights.sum())
        rows = self.table[piece] + rng.random((size, 1)) * np.diff(self.table, axis=0)[piece]
        ratio = rng.uniform(LEAST_MASS_RATIO, 1, size) * (rng.random(size) < self.binary_fraction)
        twin = rows[:, MAGNITUDES : MAGNITUDES + 2] - [2.5 * np.log10(2), 0]
        kinds = np.hstack([rows[:, MAGNITUDES:], twin]).reshape(size, -1, 2)
        # A giant's companion is a dwarf, even at nearly its own mass.
        has_faint_twin = kinds[:, 0, 0] - kinds[:, -2, 0] < 0.3
        kinds[has_faint_twin, -1] = kinds[has_faint_twin, -2]
        shares = np.array([np.interp(ratio, _RATIOS, each) for each in np.eye(len(_RATIOS))])
        extinction = np.maximum(rng.normal(self.extinction, self.extinction_spread, size), 0)
        g_mag, bp_rp = np.einsum("kn,nkb->bn", shares, kinds)
        g_mag, bp_rp = redden(g_mag, bp_rp, extinction)
        return {
            "phot_g_mean_mag": g_mag + modulus,
            "bp_rp": bp_rp,
            "true_mass": rows[:, MASS],
            "true_mass_ratio": ratio,
            "true_extinction": extinction,
        }
