"""Places to start from: stars whose neighbours lie closer than the field's density explains."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaln

from .._typing import Floats, Integers
from ..gaia.sky import tangent_frame
from .odds import extent
from .stars import Stars

#: The sizes tried for a cluster, in radii of the list. The first ignores the position.
_SIZES = (np.inf, 0.2, 0.04)
#: The best-measured stars are searched apart, since the rest would bury them: each tier is a
#: share of the list, its least number of stars, and the share of them that are tried as centres.
_TIERS = ((0.15, 800, 1.0), (0.6, 4000, 0.5))
#: How many neighbours are counted, with proper motions and without.
_NEIGHBOURS = {True: (8, 20), False: (16, 64)}
#: As ln of a Poisson likelihood ratio.
_LEAST_SCORE = 3.0
_BLOCK = 10_000


def scan(stars: Stars, log_density: Floats) -> list[Integers]:
    """Groups of neighbours in parallax, proper motion and position, the most surprising first.

    Each starts with the star at its middle. ``log_density`` is the field's at each star.
    """
    middle, radius = extent(stars.directions, np.ones(len(stars)))
    # In units of the radius of an evenly filled circle, which is √e times its stars' typical one.
    plane = tangent_frame(middle)[:2] @ stars.directions / (radius * np.exp(0.5))
    with_motions = bool(stars.has_motion.any())
    usable = np.flatnonzero(stars.has_motion == with_motions)
    ranked = usable[np.argsort(stars.parallax_error[usable], kind="stable")]
    scores: list[float] = []
    groups: list[Integers] = []
    for share, least, tried in _TIERS:
        tier = ranked[: max(int(share * len(ranked)), least)]
        values = stars.values[: 3 if with_motions else 1, tier]
        unit = np.hypot(np.median(stars.parallax_error[tier]), 0.02)
        for size in _SIZES:
            points = values / unit
            expected = log_density[tier] + np.log(len(tier) * unit ** len(values))
            if np.isfinite(size):
                points = np.vstack([points, plane[:, tier] / size])
                expected += np.log(size**2 / np.pi)
            for score, group in _crowds(points.T, expected, tried, _NEIGHBOURS[with_motions]):
                scores.append(score)
                groups.append(tier[group])
    return [groups[each] for each in np.argsort(scores, kind="stable")[::-1]]


def _crowds(
    points: Floats, log_expected: Floats, tried: float, counts: tuple[int, int]
) -> Iterator[tuple[float, Integers]]:
    """The score and the points of each ball that is fuller than expected, its centre first."""
    n_points, dimensions = points.shape
    sizes = np.minimum(counts, n_points - 1)
    log_ball = dimensions / 2 * np.log(np.pi) - gammaln(dimensions / 2 + 1)
    tree = KDTree(points)
    centers = points[: int(tried * n_points)]
    for start in range(0, len(centers), _BLOCK):
        distance, index = tree.query(centers[start : start + _BLOCK], sizes[-1] + 1)
        # Nothing is resolved far below the errors, and rounded values may coincide.
        log_volume = log_ball + dimensions * np.log(np.maximum(distance[:, sizes], 0.1))
        log_mean = np.cumsum(log_expected[index[:, 1:]], axis=1)[:, sizes - 1] / sizes
        log_contrast = np.maximum(np.log(sizes) - log_volume - log_mean, 0)
        score = sizes * (log_contrast - 1 + np.exp(-log_contrast))
        for row in np.flatnonzero(score.max(axis=1) > _LEAST_SCORE):
            best = score[row].argmax()
            yield score[row, best], index[row, : sizes[best] + 1]
