"""The correlated part of an observable's errors, as a few modes with standard normal amplitudes."""

import heapq
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats, Integers
from ...gaia.covariance import AngularCovariance
from ...gaia.sky import separation, separation_matrix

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
