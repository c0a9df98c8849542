"""Proper motions and radial velocities, as Gaia would measure them."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.covariance import AngularCovariance
from ..gaia.motion_corrections import frame_spin
from ..gaia.releases import DR3, Release
from ..gaia.sky import unit_vectors
from .kinematics import GroupMotions
from .noise import ErrorRealisation
from .survey import SimulatedStars

#: A speed across the sky in km/s, for a proper motion of 1 mas/yr at a parallax of 1 mas.
_AU_PER_YEAR = (u.au / u.yr).to(u.km / u.s)
#: The faintest G with a radial velocity. EDR3 repeats those of DR2.
_RADIAL_VELOCITY_LIMITS = {"dr2": 13.0, "edr3": 13.0, "dr3": 15.0, "dr4": 17.0}
# One late G dwarf stands for every star in PyGaia's model of the errors.
_G_MINUS_GRVS, _TEFF, _LOGG = 1.0, 5500.0, 4.5
# The scanning law gives neighbours much the same correlations; these widths are as in real lists.
_SHARED_CORRELATION, _OWN_CORRELATION = 0.12, 0.15


@dataclass(frozen=True)
class MotionSurvey:
    """Sets the stars of a list in motion, and measures that."""

    kinematics: GroupMotions
    release: Release
    covariance: AngularCovariance | None
    radial_velocity_limit: float

    def observe(self, stars: SimulatedStars, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The new columns, in mas/yr and km/s."""
        ra, dec, member = (stars.columns[name] for name in ("ra", "dec", "true_member"))
        outward, east = unit_vectors(ra, dec), unit_vectors(ra + 90, np.zeros_like(dec))
        north = np.cross(outward, east)
        positions = stars.columns["true_distance"][:, None] * outward
        velocities, wide = self.kinematics.draw(positions, member, rng)
        orbits, binary = self.kinematics.draw_orbits(member, rng)

        across = np.array([np.sum(velocities * axis, axis=1) for axis in (east, north)])
        motion = across * stars.columns["true_parallax"] / _AU_PER_YEAR
        radial = np.sum(velocities * outward, axis=1)
        return {
            **self._proper_motions(motion, stars, outward, rng),
            **self._radial_velocities(radial + orbits, stars.columns["phot_g_mean_mag"], rng),
            "true_pmra": motion[0],
            "true_pmdec": motion[1],
            "true_radial_velocity": radial,
            **dict(zip(("true_vx", "true_vy", "true_vz"), velocities.T, strict=True)),
            "true_wide": wide,
            "true_binary": binary,
        }

    def _proper_motions(
        self, motion: Floats, stars: SimulatedStars, directions: Floats, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        columns = stars.columns
        errors = np.outer(np.array(self.release.motion_error_ratios), columns["parallax_error"])
        pulls, correlations = _pulls_given_parallax(stars.parallax_pull, rng)
        measured = motion + stars.error_factor * errors * pulls
        if self.covariance is not None:
            for component in measured:
                component += ErrorRealisation(self.covariance, rng).at(directions)
        if self.release.shares_astrometry(DR3):
            measured += frame_spin(columns["ra"], columns["dec"], columns["phot_g_mean_mag"])
        return {
            "pmra": measured[0],
            "pmra_error": errors[0],
            "pmdec": measured[1],
            "pmdec_error": errors[1],
            **correlations,
        }

    def _radial_velocities(
        self, radial: Floats, magnitude: Floats, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        error = _radial_velocity_errors(magnitude, self.release)
        measured = {"radial_velocity": rng.normal(radial, error), "radial_velocity_error": error}
        absent = magnitude > self.radial_velocity_limit
        return {
            name: np.ma.array(np.where(absent, np.nan, values), mask=absent.copy())
            for name, values in measured.items()
        }


def resolve_radial_velocity_limit(limit: Any, release: Release) -> float:
    if limit is None:
        return _RADIAL_VELOCITY_LIMITS[release.name]
    try:
        magnitude = u.Quantity(limit, u.mag).value
    except (TypeError, ValueError):
        magnitude = np.nan
    if np.ndim(magnitude) or np.isnan(magnitude):
        raise InputError(f"`radial_velocity_limit` must be one G magnitude; got {limit!r}.")
    return float(magnitude)


def _pulls_given_parallax(
    parallax_pull: Floats, rng: np.random.Generator
) -> tuple[Floats, dict[str, Floats]]:
    """The errors of both proper motions in standard deviations, and the three correlations.

    They are built from partial correlations, any three of which make a valid matrix.
    """
    shared = rng.normal(0, _SHARED_CORRELATION, (3, 1))
    east, north, partial = np.tanh(rng.normal(shared, _OWN_CORRELATION, (3, len(parallax_pull))))
    east_rest, north_rest = np.sqrt(1 - east**2), np.sqrt(1 - north**2)
    first, second = rng.standard_normal((2, len(parallax_pull)))
    second = partial * first + np.sqrt(1 - partial**2) * second
    pulls = [east * parallax_pull + east_rest * first, north * parallax_pull + north_rest * second]
    return np.array(pulls), {
        "parallax_pmra_corr": east,
        "parallax_pmdec_corr": north,
        "pmra_pmdec_corr": east * north + east_rest * north_rest * partial,
    }


def _radial_velocity_errors(magnitude: Floats, release: Release) -> Floats:
    """In km/s. The model ends at the release's limit, so fainter stars keep the error there."""
    from pygaia.errors.spectroscopic import radial_velocity_uncertainty

    grvs = np.minimum(magnitude, _RADIAL_VELOCITY_LIMITS[release.name]) - _G_MINUS_GRVS
    return radial_velocity_uncertainty(
        grvs,
        np.full_like(grvs, _TEFF),
        np.full_like(grvs, _LOGG),
        release="dr4" if release.name == "dr4" else "dr3",
    )
