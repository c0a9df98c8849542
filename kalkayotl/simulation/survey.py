"""Astrometry and radial velocities as Gaia would measure them, and the cuts that make a list."""

from collections.abc import Iterator
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.corrections import frame_spin
from ..gaia.covariance import AngularCovariance
from ..gaia.releases import DR3, Release
from ..gaia.sky import separation, separation_matrix, sky_position, unit_vectors
from ..priors import ErrorTails
from .photometry import EvolvedStars, MassFunction, formal_errors
from .scene import Scene

_MAX_EXACT = 2000
_ANCHORS = 1000
_PATCH = 400


class ErrorRealisation:
    """One realisation of the error over the sky, revealed where it is asked for.

    The first stars, the anchors, are drawn jointly from their whole covariance matrix. Any others
    are drawn patch by patch of sky, each patch jointly and conditional on the anchors. Only the
    correlation between two patches that the anchors do not explain is lost.

    This shares nothing with the low-rank model that the fits use, so that it can test them.
    """

    def __init__(self, covariance: AngularCovariance, rng: np.random.Generator) -> None:
        self._variance = covariance.variance
        self._rng = rng
        self._anchors: Floats = np.empty((0, 3))

    def at(self, directions: Floats) -> Floats:
        """The error in mas at unit vectors, which must come in no particular order."""
        errors = np.empty(len(directions))
        n_anchors = 0
        if not len(self._anchors):
            n_anchors = len(directions) if len(directions) <= _MAX_EXACT else _ANCHORS
            errors[:n_anchors] = self._draw_anchors(directions[:n_anchors])
        for patch in _patches(directions, np.arange(n_anchors, len(directions))):
            errors[patch] = self._draw_given_anchors(directions[patch])
        return errors

    def _between(self, first: Floats, second: Floats) -> Floats:
        return self._variance(separation_matrix(first, second))

    def _draw_anchors(self, directions: Floats) -> Floats:
        errors, white, values, vectors = self._draw(self._between(directions, directions))
        # Not every published function is positive definite, and dividing by an eigenvalue no
        # larger than that defect would blow up.
        usable = values > max(-3 * values[0], 1e-10 * values[-1], 0.0)
        self._anchors = directions
        self._whitening = vectors[:, usable] / np.sqrt(values[usable])
        self._amplitudes = white[usable]
        return errors

    def _draw_given_anchors(self, directions: Floats) -> Floats:
        loadings = self._between(directions, self._anchors) @ self._whitening
        unexplained = self._between(directions, directions) - loadings @ loadings.T
        return loadings @ self._amplitudes + self._draw(unexplained)[0]

    def _draw(self, covariance: Floats) -> tuple[Floats, ...]:
        """A normal draw; its standard scores along the eigenvectors; and the eigenpairs."""
        values, vectors = np.linalg.eigh(covariance)
        # Rotating the normal numbers onto the eigenvectors makes this the symmetric square root: a
        # seed then gives the same stars whatever signs LAPACK chooses.
        white = self._rng.standard_normal(len(values)) @ vectors
        return vectors @ (np.sqrt(np.maximum(values, 0.0)) * white), white, values, vectors


def _patches(directions: Floats, stars: Integers) -> Iterator[Integers]:
    """Compact groups of stars, by halving along the widest axis."""
    if len(stars) > _PATCH:
        axis = np.argmax(directions[stars].std(axis=0))
        for half in np.array_split(stars[np.argsort(directions[stars, axis])], 2):
            yield from _patches(directions, half)
    elif len(stars):
        yield stars


Columns = dict[str, np.ndarray]

_PILOT_STARS = 5000
_MIN_KEPT = 0.01
_MAX_BATCH = 200_000
#: A speed across the sky in km/s, for a proper motion of 1 mas/yr at a parallax of 1 mas.
_AU_PER_YEAR = (u.au / u.yr).to(u.km / u.s)
#: The faintest G with a radial velocity. EDR3 repeats those of DR2.
RADIAL_VELOCITY_LIMITS = {"dr2": 13.0, "edr3": 13.0, "dr3": 15.0, "dr4": 17.0}
# One late G dwarf stands for every star in PyGaia's model of the errors.
_G_MINUS_GRVS, _TEFF, _LOGG = 1.0, 5500.0, 4.5
# The scanning law gives neighbours much the same correlations; these widths are as in real lists.
_SHARED_CORRELATION, _OWN_CORRELATION = 0.12, 0.15


@dataclass(frozen=True)
class MockSurvey:
    """Observes the stars of a scene, and applies the cuts.

    Beside a table's columns it gives two that the proper motions need: ``parallax_pull``, each
    star's own error over its true standard deviation, and ``error_factor``, the true astrometric
    errors over the stated ones.
    """

    scene: Scene
    population: MassFunction | EvolvedStars
    errors: Floats | None
    release: str
    error_scale: float
    tails: ErrorTails | None
    zero_point: float
    parallax_range: tuple[float, float]

    def collect(
        self, n_stars: int, correlated: ErrorRealisation | None, rng: np.random.Generator
    ) -> Columns:
        if self.scene.cone is None and np.isinf(self.parallax_range).all():
            return self._observe(n_stars, correlated, rng)
        kept = len(self._observe(_PILOT_STARS, None, rng)["ra"]) / _PILOT_STARS
        # Every batch sees the same correlated error: drawing it again until enough stars pass
        # would favour the realisations that push stars into the range.
        batches, missing, drawn = [], n_stars, 0
        while missing > 0:
            if kept < _MIN_KEPT or drawn > 10 * (n_stars + 10) / _MIN_KEPT:
                raise InputError(
                    f"Fewer than {_MIN_KEPT:.0%} of the stars pass the cuts. Widen "
                    "`parallax_range` or `cone`, or move them onto the cluster."
                )
            size = min(int(1.2 * (missing + 10) / kept), _MAX_BATCH)
            batches.append(self._observe(size, correlated, rng))
            missing -= len(batches[-1]["ra"])
            drawn += size
        return {name: column[:n_stars] for name, column in stacked(batches).items()}

    def _observe(
        self, n_stars: int, correlated: ErrorRealisation | None, rng: np.random.Generator
    ) -> Columns:
        positions, member = self.scene.draw(n_stars, rng)
        distance = np.linalg.norm(positions, axis=1)
        directions = positions / distance[:, None]
        photometry = self.population.draw(distance, member, rng)
        magnitude = photometry.pop("phot_g_mean_mag")
        if self.errors is None:
            error = formal_errors(magnitude, self.release)
        else:
            error = np.resize(self.errors, n_stars)

        keep = np.ones(n_stars, dtype=bool)
        if self.scene.cone is not None:
            keep = separation(directions, self.scene.cone.axis) < self.scene.cone.radius
        expected = 1000 / distance + self.zero_point
        parallax = rng.normal(expected, self.error_scale * error)
        own_error = parallax - expected
        if correlated is not None and keep.any():
            parallax[keep] += correlated.at(directions[keep])
        # Drawn last, so that the tails leave everything else in an uncut list as it was.
        widening, of_tails = (
            self.tails._simulate(member, rng) if self.tails else (np.ones(n_stars), {})
        )
        parallax += (widening - 1) * own_error
        keep &= (self.parallax_range[0] < parallax) & (parallax < self.parallax_range[1])

        ra, dec = sky_position(directions)
        columns = {
            "ra": ra,
            "dec": dec,
            "parallax": parallax,
            "parallax_error": error,
            "phot_g_mean_mag": magnitude,
            "true_distance": distance,
            "true_parallax": 1000 / distance,
            **photometry,
            "true_member": member,
            **of_tails,
            "parallax_pull": own_error / (self.error_scale * error),
            "error_factor": self.error_scale * widening,
        }
        return {name: values[keep] for name, values in columns.items()}


def stacked(lists: list[Columns]) -> Columns:
    return {name: np.concatenate([each[name] for each in lists]) for name in lists[0]}


def observe_motions(
    stars: Columns,
    velocities: Floats,
    orbits: Floats,
    release: Release,
    covariance: AngularCovariance | None,
    radial_velocity_limit: float,
    rng: np.random.Generator,
) -> Columns:
    """The measured and true motions, in mas/yr and km/s, of stars with these ICRS velocities."""
    ra, dec, magnitude = (stars[name] for name in ("ra", "dec", "phot_g_mean_mag"))
    outward, east = unit_vectors(ra, dec), unit_vectors(ra + 90, np.zeros_like(dec))
    *across, radial = np.sum(velocities * [east, np.cross(outward, east), outward], axis=-1)
    motion = np.array(across) * stars["true_parallax"] / _AU_PER_YEAR

    errors = np.outer(np.array(release.motion_error_ratios), stars["parallax_error"])
    pulls, correlations = _pulls_given_parallax(stars["parallax_pull"], rng)
    measured = motion + stars["error_factor"] * errors * pulls
    if covariance is not None:
        measured += [ErrorRealisation(covariance, rng).at(outward) for _ in measured]
    if release.shares_astrometry(DR3):
        measured += frame_spin(ra, dec, magnitude)

    error = _radial_velocity_errors(magnitude, release)
    spectra = np.where(
        magnitude > radial_velocity_limit, np.nan, [rng.normal(radial + orbits, error), error]
    )
    return {
        "pmra": measured[0],
        "pmra_error": errors[0],
        "pmdec": measured[1],
        "pmdec_error": errors[1],
        **correlations,
        "radial_velocity": np.ma.masked_invalid(spectra[0]),
        "radial_velocity_error": np.ma.masked_invalid(spectra[1]),
        "true_pmra": motion[0],
        "true_pmdec": motion[1],
        "true_radial_velocity": radial,
        **dict(zip(("true_vx", "true_vy", "true_vz"), velocities.T, strict=True)),
    }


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

    grvs = np.minimum(magnitude, RADIAL_VELOCITY_LIMITS[release.name]) - _G_MINUS_GRVS
    return radial_velocity_uncertainty(
        grvs,
        np.full_like(grvs, _TEFF),
        np.full_like(grvs, _LOGG),
        release="dr4" if release.name == "dr4" else "dr3",
    )
