"""The errors that stars share across the sky, which all the groups of a list see.

They follow the published covariance, plus any further errors that a group's own parallaxes call
for. A model takes them as a few modes with standard normal amplitudes.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._typing import Floats, Integers
from ..gaia.covariance import AngularCovariance
from ..gaia.sky import separation, separation_matrix, unit_vectors
from ..members.measurements import Measurements
from ..members.membership import likely_members

#: Up to this many stars each has its own value of the error. More stars share cells, and the
#: finer grid is used when the coarser one loses more than `_COARSE_LOSS` nats.
_COARSE_CELLS, _FINE_CELLS, _COARSE_LOSS = 2048, 5000, 0.5
#: The first modes carry the cluster's common offset, however weak they are.
_FEWEST_MODES = 4
#: In a large cluster, the share by which dropped modes, and shared cells, may understate the
#: variance of the depth. They leave the depth itself unbiased, and the distance alone.
_MODES_SHARE, _CELLS_SHARE = 0.005, 0.04


class Modes(NamedTuple):
    """The error of star i is `amplitudes @ vectors[:, cell[i]]`."""

    vectors: NDArray[np.float32]
    cell: Integers

    @property
    def rank(self) -> int:
        return len(self.vectors)

    def cell_sums(self, per_star: Floats) -> NDArray[np.float32]:
        return np.bincount(self.cell, per_star, self.vectors.shape[1]).astype(np.float32)

    def project(self, per_star: Floats) -> Floats:
        return (self.vectors @ self.cell_sums(per_star)).astype(float)

    def at_stars(self, amplitudes: NDArray[Any]) -> Floats:
        return (amplitudes.astype(np.float32) @ self.vectors[:, self.cell]).astype(float)


@dataclass(frozen=True)
class CorrelatedErrors:
    """Some modes, plus independent noise."""

    modes: Modes
    #: The variance of that noise: what the modes leave of V(0).
    residual_variance: Floats
    #: How much the data know of each amplitude, beside the prior's 1.
    eigenvalues: Floats
    #: The nats of information lost by sharing cells.
    cell_loss: float = 0.0
    #: The share by which that understates the variance of the depth.
    depth_variance_loss: float = 0.0

    @classmethod
    def independent(cls, variance: Floats) -> "CorrelatedErrors":
        cell = np.zeros(len(variance), np.int64)
        return cls(Modes(np.zeros((0, 1), np.float32), cell), variance, np.zeros(0))


class SkyCovariance:
    """The covariance between a cluster's stars. It keeps its matrices for later fits."""

    def __init__(
        self,
        directions: Floats,
        errors: Floats,
        covariance: AngularCovariance | None,
        zero_point_doubt: float = 0.0,
        systematics: dict[str, float] | None = None,
    ) -> None:
        #: The part of `covariance` that allows for a global zero point being wrong, in mas.
        self.zero_point_doubt = zero_point_doubt
        #: Its other parts that no published covariance has, in mas, by their causes.
        self.systematics = systematics or {}
        self._directions, self._errors = directions, errors
        self._covariance = covariance
        self._grids: dict[int, tuple[Integers, Floats]] = {}
        self.at_zero = covariance.at_zero if covariance else 0.0
        sample = directions[:: max(len(directions) // 200, 1)]
        #: The variance of the error that all the stars share.
        self.shared_variance = float(np.clip(self.between(sample).mean(), 0, self.at_zero))

    def between(self, directions: Floats) -> Floats:
        matrix = np.zeros((len(directions), len(directions)))
        if self._covariance:
            # By blocks of one triangle: half the work, and temporaries that stay in the cache.
            for start in range(0, len(directions), 64):
                rows = slice(start, start + 64)
                angles = separation_matrix(directions[rows], directions[start:])
                matrix[rows, start:] = self._covariance.variance(angles)
                matrix[start:, rows] = matrix[rows, start:].T
        return matrix

    def reduced(
        self, weights: Floats, tolerance: float, relax: bool = False, anchor: Floats | None = None
    ) -> CorrelatedErrors:
        """The modes that matter to stars with these inverse variances.

        Modes are dropped while Σλ²/4, the information that they hold, stays under `tolerance`.
        That sum grows as the square of the number of stars, but its effect on a posterior does
        not: `relax` lets a large cluster drop more, gradually, since real errors have more fine
        structure than the covariance says. With `anchor`, see `_anchor`.
        """
        if self._covariance is None or self.at_zero == 0:
            return CorrelatedErrors.independent(np.zeros(len(weights)))
        # The depth is a weighted variance, to which this many stars effectively contribute.
        effective = float(np.sum(weights**2) ** 2 / np.sum(weights**4))
        nats = effective / 4 if relax and len(weights) > _COARSE_CELLS else 0.0
        growth = (len(weights) / _COARSE_CELLS) ** 2
        tolerance = max(tolerance, min(growth * tolerance, _MODES_SHARE * nats))
        for most_cells in (_COARSE_CELLS, _FINE_CELLS):
            if most_cells not in self._grids:
                self._grids[most_cells] = self._grid(self._covariance, most_cells)
            cell, matrix = self._grids[most_cells]
            loss = self._cell_loss(self._covariance, cell, matrix, weights)
            if loss < max(_COARSE_LOSS, _CELLS_SHARE * nats):
                break
        # The matrix may take hundreds of MB, so one copy of it is changed in place.
        total, matrix = self.at_zero - np.diag(matrix), matrix.copy()
        if anchor is not None:
            _anchor(matrix, np.bincount(cell, anchor) / anchor.sum())
        total, root = total + np.diag(matrix), np.sqrt(np.bincount(cell, weights))
        matrix *= root
        matrix *= root[:, None]
        eigenvalues, vectors = _leading_eigenpairs(matrix, tolerance)
        modes = np.ascontiguousarray((vectors * np.sqrt(eigenvalues)).T / root, dtype=np.float32)
        explained = np.einsum("jc,jc->c", modes, modes, dtype=float)
        residual = np.maximum(total - explained, 0.0)[cell]
        return CorrelatedErrors(
            Modes(modes, cell), residual, eigenvalues, loss, 4 * loss / effective
        )

    def _grid(self, covariance: AngularCovariance, most_cells: int) -> tuple[Integers, Floats]:
        """Each star's cell, and the covariance between the cells."""
        directions = self._directions
        if len(directions) <= most_cells:
            return np.arange(len(directions)), self.between(directions)
        weights = 1 / (self._errors**2 + self.at_zero)
        cell = _partition(directions, weights, most_cells)
        centres = np.array([np.bincount(cell, weights * axis) for axis in directions.T], float).T
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        scatter = np.bincount(cell, weights * separation(directions, centres[cell]) ** 2)
        radius, matrix = np.sqrt(scatter / np.bincount(cell, weights)), self.between(centres)
        # Two stars of one cell are typically 1.3 rms radii apart.
        np.fill_diagonal(matrix, covariance.variance(1.3 * radius))
        return cell, matrix

    def _cell_loss(
        self, covariance: AngularCovariance, cell: Integers, matrix: Floats, weights: Floats
    ) -> float:
        if len(matrix) == len(cell):
            return 0.0
        pairs = np.random.default_rng(0).choice(len(cell), (2, 100_000), p=weights / weights.sum())
        first, second = pairs[:, pairs[0] != pairs[1]]
        exact = covariance.variance(separation(self._directions[first], self._directions[second]))
        return float(
            weights.sum() ** 2 * np.mean((exact - matrix[cell[first], cell[second]]) ** 2) / 4
        )


def _anchor(matrix: Floats, weights: Floats) -> None:
    """Make the weighted mean error independent of the errors' differences, in place.

    Each keeps its own covariance, so intervals still cover. What is given up is to correct the
    core's error from how the halo's parallaxes differ from it: real haloes lie nearer or farther.
    """
    with_mean = matrix @ weights
    matrix -= with_mean
    matrix -= with_mean[:, None]
    matrix += 2 * (weights @ with_mean)


def _partition(directions: Floats, weights: Floats, cells: int) -> Integers:
    """Group the stars by halving, again and again, the group with the largest weighted scatter."""

    def entry(index: Integers) -> tuple[float, int, Integers, NDArray[np.bool_]]:
        share = weights[index]
        offsets = directions[index] - share @ directions[index] / share.sum()
        scatter = share @ offsets**2
        below = offsets[:, scatter.argmax()] < 0
        divisible = 0 < below.sum() < len(index)
        return -scatter.sum() * divisible, int(index[0]), index, below

    groups = [entry(np.arange(len(directions)))]
    while len(groups) < cells and groups[0][0] < 0:
        _, _, index, below = heapq.heappop(groups)
        heapq.heappush(groups, entry(index[below]))
        heapq.heappush(groups, entry(index[~below]))
    cell = np.empty(len(directions), np.int64)
    for number, group in enumerate(groups):
        cell[group[2]] = number
    return cell


def _leading_eigenpairs(matrix: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Those that `tolerance` needs, largest first. Negative eigenvalues are dropped."""
    total, rng = np.vdot(matrix, matrix), np.random.default_rng(0)
    size = 32
    while 4 * size < len(matrix):
        # Subspace iteration: what its eigenvalues leave of the matrix's norm is exactly its error.
        basis = np.linalg.qr(matrix @ rng.standard_normal((len(matrix), size)))[0]
        basis = np.linalg.qr(matrix @ basis)[0]
        eigenvalues, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
        missed = float(total - np.sum(eigenvalues**2)) / 4
        if missed < 0.7 * tolerance:
            vectors = basis @ vectors
            break
        size *= 3 if missed < 30 * tolerance else 9
    else:
        (eigenvalues, vectors), missed = np.linalg.eigh(matrix), 0.0
    positive = np.flatnonzero(eigenvalues > 1e-12 * eigenvalues[-1])[::-1]
    dropped = missed + np.cumsum(eigenvalues[positive[::-1]] ** 2)[::-1] / 4
    keep = positive[: max(np.count_nonzero(dropped > tolerance), _FEWEST_MODES)]
    return eigenvalues[keep], vectors[:, keep]


#: A parallax under this many times its error is weak. There, the two default location priors give
#: medians that differ by less than a tenth of the error.
_STRONG_SIGNAL_TO_NOISE = 20.0


@dataclass(frozen=True)
class RoughParallax:
    """A robust first look at the parallaxes, in mas."""

    mean: float
    error: float
    #: The stars' intrinsic scatter.
    depth: float
    #: The lowest and highest parallaxes that more than a stray star clearly reaches.
    span: tuple[float, float]

    @property
    def signal_to_noise(self) -> float:
        return self.mean / self.error

    @property
    def is_weak(self) -> bool:
        return self.signal_to_noise < _STRONG_SIGNAL_TO_NOISE

    @property
    def positive(self) -> float:
        """A plausible true parallax."""
        return max(self.mean, self.error)


def rough_parallax(parallax: Floats, variance: Floats, shared_variance: float) -> RoughParallax:
    """Fit a Student's t with three degrees of freedom, which outliers hardly move."""
    precise = variance <= np.median(variance)
    mean = float(np.median(parallax[precise]))
    depth2 = float(np.median((parallax[precise] - mean) ** 2))
    for _ in range(20):
        total, residual2 = variance + depth2, (parallax - mean) ** 2
        damping = 4 / (3 + residual2 / total)
        mean = float(np.average(parallax, weights=damping / total))
        depth2 = max(float(np.average(damping * residual2 - variance, weights=total**-2)), 0.0)
    error = np.sqrt(1 / np.sum(1 / (variance + depth2)) + shared_variance)
    margin = 2 * np.sqrt(variance)
    low, high = np.quantile(parallax + margin, 0.02), np.quantile(parallax - margin, 0.98)
    return RoughParallax(mean, float(error), depth2**0.5, (min(low, mean), max(high, mean)))


BELOW_ZERO = "a mean parallax below zero"
#: A mean parallax is clearly negative from this many times its error.
CLEARLY_BELOW = 2.0
_FAINT_STARS = "faint stars"
#: An allowance that would add less than this share to the variance of the mean is left out.
_NEGLIGIBLE = 0.1
#: Vasiliev & Baumgardt 2021 multiply a pair's covariance by G minus this, of the brighter star.
_FAINT = 17.0
_NEIGHBOURS = 20
#: The most stars that Gaia sees in a square arcminute, and the share of their excess error that
#: they then have in common. That is fitted to globular clusters of known distance.
_MOST_CROWDED, _CROWDING_BIAS = 300.0, 0.3


def sky_covariance(
    measurements: Measurements, systematics: dict[str, float] | None = None
) -> SkyCovariance:
    """The published covariance, plus for every pair the variances of some further errors.

    With `systematics`, even an empty set of them, a global zero point is doubted too.
    """
    doubt = 0.0 if systematics is None else measurements.zero_point_doubt
    systematics = systematics or {}
    common = math.hypot(measurements.zero_point_error, doubt, *systematics.values())
    # Independent stars share none of Gaia's errors, but they do share their list's history.
    common = math.hypot(common if measurements.covariance else 0.0, measurements.reading_error)
    angular = measurements.covariance
    if common:
        published = angular or AngularCovariance("none", np.zeros_like)
        angular = AngularCovariance(published.name, partial(_plus, published.variance, common**2))
    directions = unit_vectors(measurements.ra, measurements.dec)
    return SkyCovariance(directions, measurements.parallax_error, angular, doubt, systematics)


def _plus(variance: Callable[[Floats], Floats], constant: float, angles: Floats) -> Floats:
    return variance(angles) + constant


def covariance_of_groups(
    stars: Measurements, memberships: list[Floats], whole_list: Measurements
) -> tuple[SkyCovariance, list[dict[str, float]]]:
    """What all the groups share, with a doubted zero point; and each one's own further errors."""
    sky = sky_covariance(stars, {})
    errors = [_shared_errors(stars, membership, sky, whole_list) for membership in memberships]
    if len(errors) == 1:
        return sky_covariance(stars, errors[0]) if errors[0] else sky, [{}]
    # Faint stars have more of the same correlated error, so the groups share the least one's.
    if not (common := min(each.get(_FAINT_STARS, 0.0) for each in errors)):
        return sky, errors
    for each in errors:
        if own := math.sqrt(each.pop(_FAINT_STARS) ** 2 - common**2):
            each[_FAINT_STARS] = own
    return sky_covariance(stars, {_FAINT_STARS: common}), errors


def _shared_errors(
    stars: Measurements, membership: Floats, sky: SkyCovariance, whole_list: Measurements
) -> dict[str, float]:
    """A group's further errors in mas, by their causes.

    `whole_list` has every star, if `stars` has only some.
    """
    if stars.covariance is None:
        return {}
    likely = likely_members(membership)
    variance = stars.parallax_error[likely] ** 2 + sky.at_zero - sky.shared_variance
    mean = rough_parallax(stars.corrected_parallax[likely], variance, sky.shared_variance)
    weights = 1 / (variance + mean.depth**2)
    weights /= weights.sum()

    density = _star_density(stars.ra[likely], stars.dec[likely], whole_list)
    excess = _excess_scatter((stars.corrected_parallax[likely] - mean.mean) / np.sqrt(variance))
    bias = _CROWDING_BIAS * np.minimum(density / _MOST_CROWDED, 1) * excess * np.sqrt(variance)
    variances = {"crowding": float(weights @ bias) ** 2}
    if stars.g_mag is not None and stars.covariance.name == "vasiliev2021":
        factor = _faintness_factor(stars.g_mag[likely], weights)
        variances[_FAINT_STARS] = (factor - 1) * sky.shared_variance
    # No parallax is truly negative, so one that plainly is has a larger error than we knew of.
    known = mean.error**2 + sum(variances.values())
    variances[BELOW_ZERO] = min(mean.mean, 0.0) ** 2 - CLEARLY_BELOW**2 * known
    least = _NEGLIGIBLE * mean.error**2
    return {cause: float(f"{v**0.5:.2g}") for cause, v in variances.items() if v > least}


def _excess_scatter(residuals: Floats) -> float:
    """How much further error the stars clearly have, as a share of their own, up to 1."""
    variance = np.mean(np.minimum(residuals**2, 9))
    return float(np.sqrt(np.clip(variance - 1 - 2 * np.sqrt(2 / len(residuals)), 0, 1)))


def _faintness_factor(g_mag: Floats, weights: Floats) -> float:
    """The weighted mean, over all pairs of stars, of the factor of the brighter one."""
    factors = np.fmax(g_mag - _FAINT, 1.0)
    order = np.argsort(factors)
    as_faint = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return float(factors[order] @ -np.diff(as_faint**2))


def _star_density(ra: Floats, dec: Floats, among: Measurements) -> Floats:
    """Per square arcminute round these places. A list that was cut understates it."""
    places = np.unique(unit_vectors(among.ra, among.dec), axis=0)
    if len(places) <= _NEIGHBOURS:
        return np.zeros(len(ra))
    reach = KDTree(places).query(unit_vectors(ra, dec), [_NEIGHBOURS + 1])[0][:, 0]
    return _NEIGHBOURS / (np.pi * (60 * np.degrees(reach)) ** 2)
