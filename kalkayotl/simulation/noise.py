"""Draws of the correlated part of the parallax error.

This shares nothing with the low-rank model that the fits use, so that it can test them.
"""

from collections.abc import Iterator

import numpy as np

from .._typing import Floats, Integers
from ..gaia.covariance import AngularCovariance
from ..gaia.sky import separation_matrix

_MAX_EXACT = 2000
_ANCHORS = 1000
_PATCH = 400


class ErrorRealisation:
    """One realisation of the error over the sky, revealed where it is asked for.

    The first stars, the anchors, are drawn jointly from their whole covariance matrix. Any others
    are drawn patch by patch of sky, each patch jointly and conditional on the anchors. Only the
    correlation between two patches that the anchors do not explain is lost.
    """

    def __init__(self, covariance: AngularCovariance, rng: np.random.Generator) -> None:
        self._variance = covariance.variance
        self._rng = rng
        self._anchors: Floats | None = None

    def at(self, directions: Floats) -> Floats:
        """The error in mas at unit vectors, which must come in no particular order."""
        errors = np.empty(len(directions))
        n_anchors = 0
        if self._anchors is None:
            n_anchors = len(directions) if len(directions) <= _MAX_EXACT else _ANCHORS
            errors[:n_anchors] = self._draw_anchors(directions[:n_anchors])
        for patch in _patches(directions, np.arange(n_anchors, len(directions))):
            errors[patch] = self._draw_given_anchors(directions[patch])
        return errors

    def _between(self, first: Floats, second: Floats) -> Floats:
        return self._variance(separation_matrix(first, second))

    def _draw_anchors(self, directions: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self._between(directions, directions))
        white = self._rng.standard_normal(len(directions)) @ vectors
        # Not every published function is positive definite, and dividing by an eigenvalue no
        # larger than that defect would blow up.
        usable = values > max(-3 * values[0], 1e-10 * values[-1], 0.0)
        self._anchors = directions
        self._whitening = vectors[:, usable] / np.sqrt(values[usable])
        self._amplitudes = white[usable]
        return _colour(white, values, vectors)

    def _draw_given_anchors(self, directions: Floats) -> Floats:
        assert self._anchors is not None
        loadings = self._between(directions, self._anchors) @ self._whitening
        unexplained = self._between(directions, directions) - loadings @ loadings.T
        values, vectors = np.linalg.eigh(unexplained)
        white = self._rng.standard_normal(len(directions)) @ vectors
        return loadings @ self._amplitudes + _colour(white, values, vectors)


def _colour(white: Floats, values: Floats, vectors: Floats) -> Floats:
    # The callers rotate their normal draws onto the eigenvectors, which makes this the symmetric
    # square root: a seed then gives the same stars whatever signs LAPACK chooses.
    return vectors @ (np.sqrt(np.maximum(values, 0.0)) * white)


def _patches(directions: Floats, stars: Integers) -> Iterator[Integers]:
    """Compact groups of stars, by halving along the widest axis."""
    if len(stars) > _PATCH:
        axis = np.argmax(directions[stars].std(axis=0))
        for half in np.array_split(stars[np.argsort(directions[stars, axis])], 2):
            yield from _patches(directions, half)
    elif len(stars):
        yield stars
