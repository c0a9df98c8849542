"""The stars' astrometry in the form that the search uses. The last axis runs over the stars."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from .._typing import Floats, Integers
from ..gaia.sky import unit_vectors
from ..members import Measurements

#: A speed in km/s is this times a proper motion over a parallax.
KM_S = 4.74047
#: A missing proper motion is zero with this error, so that one formula serves every star.
_UNKNOWN_MOTION = 1e6
#: What that error takes from the logarithm of a density.
UNKNOWN_MOTION_TERM = float(np.log(2 * np.pi * _UNKNOWN_MOTION**2))
#: The limit of a value that was not cut.
_OPEN = 1e12
#: Added to a Gaussian's share within the limits. It would otherwise retreat beyond a cut, to put
#: all its stars at the edge.
LEAST_KEPT = 1e-4
#: In mas/yr. A larger error is as wide as the field's own motions.
_USEFUL_MOTION_ERROR = 5.0
#: A grade spans this much in ln(error). The first and the last are widened to hold so many stars.
_GRADE_WIDTH, _LEAST_IN_GRADE = 0.3, 60
#: In radians. It gives a size to stars that share one position.
_LEAST_RADIUS = 1e-6


@dataclass(frozen=True)
class Stars:
    #: The corrected parallax and the two proper motions, shape (3, n).
    values: Floats
    #: The covariance of their errors, shape (3, 3, n).
    noise: Floats
    #: The lowest and the highest values that the list would have kept, shape (2, 3, n).
    limits: Floats
    has_motion: np.ndarray
    #: Stars of one grade have similar parallax errors; 0 is the best.
    grade: Integers
    #: The logarithm of the parallax error, less the list's mean of that.
    faintness: Floats
    #: Unit vectors, shape (3, n).
    directions: Floats
    #: The unit vectors east and north, shape (2, 3, n).
    axes: Floats

    def __len__(self) -> int:
        return len(self.grade)

    def __getitem__(self, index: np.ndarray | slice) -> "Stars":
        # Unlike indexing, `take` keeps each row contiguous.
        rows = np.arange(len(self))[index]
        return Stars(*(getattr(self, each.name).take(rows, axis=-1) for each in fields(self)))

    @property
    def parallax_error(self) -> Floats:
        return np.sqrt(self.noise[0, 0])

    @cached_property
    def cut_axes(self) -> Integers:
        """Which of the three values have limits."""
        return np.flatnonzero((np.abs(self.limits) < _OPEN).any(axis=(0, 2)))

    def without_motions(self) -> "Stars":
        noise, limits = np.zeros_like(self.noise), self.limits.copy()
        noise[0, 0], noise[1, 1], noise[2, 2] = self.noise[0, 0], *[_UNKNOWN_MOTION**2] * 2
        limits[:, 1:] = [[[-_OPEN]], [[_OPEN]]]
        return replace(self, noise=noise, limits=limits, has_motion=np.zeros(len(self), bool))

    def scaled_noise(self, factor: float) -> Floats:
        """The covariance of the errors times a factor, which spares the missing motions."""
        noise = self.noise * np.where(self.has_motion, factor, 1.0)
        noise[0, 0] = self.noise[0, 0] * factor
        return noise


def has_useful_motions(measurements: Measurements) -> bool:
    """Whether most stars have proper motions that could tell a cluster from the field."""
    motions = measurements.motions
    if motions is None or motions.problem is not None:
        return False
    good = np.maximum(motions.pmra_error, motions.pmdec_error) < _USEFUL_MOTION_ERROR
    return bool(good.mean() >= 0.5 and np.ptp(motions.pmra[good]) > 0)


def gather(measurements: Measurements) -> Stars:
    """Every star of the measurements, with its proper motion if the list's are useful."""
    n_stars, motions = measurements.n_stars, measurements.motions
    values, errors = np.zeros((3, n_stars)), np.full((3, n_stars), _UNKNOWN_MOTION)
    limits = np.multiply.outer([-_OPEN, _OPEN], np.ones((3, n_stars)))
    if (cut := measurements.parallax_limits) is not None:
        limits[:, 0] = cut
    values[0], errors[0] = measurements.corrected_parallax, measurements.parallax_error
    correlation = np.repeat(np.eye(3)[..., None], n_stars, axis=-1)
    known = np.zeros(n_stars, bool)
    if motions is not None and has_useful_motions(measurements):
        known = np.isfinite(motions.pmra)
        values[1:, known] = motions.pmra[known], motions.pmdec[known]
        errors[1:, known] = motions.pmra_error[known], motions.pmdec_error[known]
        for i, j, column in (
            (0, 1, motions.parallax_pmra_corr),
            (0, 2, motions.parallax_pmdec_corr),
            (1, 2, motions.pmra_pmdec_corr),
        ):
            correlation[i, j, known] = correlation[j, i, known] = column[known]
        for axis, name in ((1, "pmra"), (2, "pmdec")):
            limits[:, axis, known] = np.c_[measurements.limits.get(name, (-_OPEN, _OPEN))].T
    return Stars(
        values=values,
        noise=correlation * errors * errors[:, None],
        limits=np.clip(limits, -_OPEN, _OPEN),
        has_motion=known,
        grade=_grades(errors[0]),
        faintness=np.log(errors[0]) - np.log(errors[0]).mean(),
        directions=unit_vectors(measurements.ra, measurements.dec).T.copy(),
        axes=sky_axes(measurements.ra, measurements.dec),
    )


def sky_axes(ra: Floats, dec: Floats) -> Floats:
    """The unit vectors east and north, shape (2, 3, n)."""
    return np.array([unit_vectors(ra + 90, 0 * dec).T, unit_vectors(ra, dec + 90).T])


def invert(covariance: Floats) -> tuple[Floats, Floats]:
    """The inverses of symmetric matrices, shape (3, 3, ...), and their Gaussians' log peaks.

    For so small a matrix, the cofactors are ten times quicker than `numpy.linalg.inv`.
    """
    (a, b, c), (_, d, e), (_, _, f) = covariance
    xx, xy, xz, yz = d * f - e * e, c * e - b * f, b * e - c * d, b * c - a * e
    determinant = a * xx + b * xy + c * xz
    inverse = np.array([[xx, xy, xz], [xy, a * f - c * c, yz], [xz, yz, a * d - b * b]])
    inverse /= determinant
    return inverse, -0.5 * np.log((2 * np.pi) ** 3 * determinant)


def truncation(limits: Floats, mean: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """For each axis, ln of the share of a Gaussian within the limits.

    Then come the derivatives of that by the mean and by the logarithm of the width.
    """
    shape = np.broadcast_shapes(limits.shape[1:], mean.shape, covariance.shape[1:])
    log_kept, by_mean, by_width = np.zeros((3, *shape))
    for axis in range(3):
        if (np.abs(limits[:, axis]) == _OPEN).all():
            continue
        width = np.sqrt(covariance[axis, axis])
        low, high = (limits[:, axis] - mean[axis]) / width
        kept = ndtr(high) - ndtr(low) + LEAST_KEPT
        at_low, at_high = np.exp(-0.5 * np.square([low, high])) / (np.sqrt(2 * np.pi) * kept)
        log_kept[axis] = np.log(kept)
        by_mean[axis], by_width[axis] = (at_low - at_high) / width, low * at_low - high * at_high
    return log_kept, by_mean, by_width


def _grades(error: Floats) -> Integers:
    step = (np.log(error / error.min()) / _GRADE_WIDTH).astype(int)
    ordered = np.sort(step)
    step = np.clip(step, ordered[:_LEAST_IN_GRADE][-1], ordered[-_LEAST_IN_GRADE:][0])
    return np.unique(step, return_inverse=True)[1]


def squared_angles(directions: Floats, center: Floats) -> Floats:
    """The squares of the chords from a direction, which are nearly those of the angles."""
    offsets = directions - center[:, None]
    return np.einsum("in,in->n", offsets, offsets)


def extent(directions: Floats, weights: Floats) -> tuple[Floats, float]:
    """The stars' mean direction, and the geometric mean of their angles from it in radians."""
    weights = weights + 1e-12
    middle = directions @ weights
    middle /= np.linalg.norm(middle)
    square = squared_angles(directions, middle) + _LEAST_RADIUS**2
    return middle, float(np.exp(np.log(square) @ weights / weights.sum() / 2))
