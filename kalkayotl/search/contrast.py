"""How distinct two groups of a partition are."""

from dataclasses import replace

import numpy as np

from .._typing import Floats
from ..gaia.sky import separation, sky_position, tangent_frame
from .cluster import Cluster
from .mixture import Mixture
from .stars import Stars, sky_axes

#: Between two groups the density falls by this factor, below that at the lesser one's centre.
_VALLEY = 10.0
#: Or else their motions differ by this many of the colder one's spreads. Systematic errors give
#: motions a least spread, in mas/yr.
_APART, _LEAST_SPREAD = 3.0, 0.05
_STANDARD_ERRORS = 2.0


def contrast(mixture: Mixture, first: int, second: int) -> float:
    """Above 1 if two groups are distinct, beyond the doubt that their few stars leave."""
    depth = valley(mixture, first, second) / np.log(_VALLEY)
    count = max(min(mixture.membership(place).sum() for place in (first, second)), 1)
    # Both measures rest on a group's fitted spread, whose relative error is about 1 / √n.
    margin = 1 + _STANDARD_ERRORS / np.sqrt(count)
    return float(max(depth, motion_contrast(mixture, first, second)) / margin)


def valley(mixture: Mixture, first: int, second: int) -> float:
    """Ln of the factor by which the density falls between two groups' centres."""
    ends = ridge(mixture, first, second)
    density = np.logaddexp(*ends)
    rising, falling = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    return float(np.max(np.minimum(rising, falling) - density))


def motion_contrast(mixture: Mixture, first: int, second: int) -> float:
    """Above 1 if two groups that overlap on the sky move apart."""
    small, large = sorted(
        (mixture.clusters[place] for place in (first, second)),
        key=lambda cluster: cluster.odds.ellipse.radius,
    )
    reach = 2 * np.degrees(small.odds.ellipse.radius + large.odds.ellipse.radius)
    # Farther apart, their unknown radial velocities could make up the difference.
    is_far = separation(small.odds.center, large.odds.center) > reach
    if is_far or not mixture.stars.has_motion.any():
        return 0.0
    # One velocity gives two proper motions at two distances.
    motions = np.outer([1, small.parallax / large.parallax], large.velocity) - small.velocity
    offset = np.linalg.norm(motions @ tangent_frame(small.odds.center)[:2].T, axis=1).min()
    # Most stars have errors of three times the best ones' or more.
    error2 = 9 * np.trace(_best_star(mixture, first, second).noise[1:, 1:, 0]) / 2
    spread2 = min(small.motion_spread, large.motion_spread) ** 2 + _LEAST_SPREAD**2
    return float(offset / np.sqrt(spread2 + error2) / _APART)


def describes(mixture: Mixture, whole: Cluster, place: int) -> bool:
    """Whether the parallax and motion of a cluster that was split could be this part's."""
    part = mixture.clusters[place]
    pair = replace(mixture, clusters=(replace(whole, odds=part.odds), part))
    density = ridge(pair, 0, 1)[1]
    return bool(density[-1] - density[0] < 2)


def _best_star(mixture: Mixture, *places: int) -> Stars:
    """One with the errors of the worse group's best tenth.

    Errors far above another group's are those of a crowded core, and are far understated too.
    """
    stars, best_errors = mixture.stars, []
    for place in range(len(mixture.clusters)):
        weights = mixture.membership(place) * (stars.has_motion + 1e-6) + 1e-30
        best = np.quantile(stars.parallax_error, 0.1, weights=weights, method="inverted_cdf")
        best_errors.append(best)
    error = max(best_errors[place] for place in places)
    unlike = np.abs(stars.parallax_error - error)
    unlike[stars.has_motion != stars.has_motion.any()] = np.inf
    star = stars[np.argmin(unlike, keepdims=True)]
    return replace(star, noise=star.scaled_noise((error / min(best_errors)) ** 4))


def ridge(mixture: Mixture, first: int, second: int) -> Floats:
    """The log densities of two groups along the line between their centres."""
    pair = [mixture.clusters[place] for place in (first, second)]
    shares, star = np.linspace([1, 0], [0, 1], 25), _best_star(mixture, first, second)
    directions = (shares @ [each.odds.center for each in pair]).T
    directions /= np.linalg.norm(directions, axis=0)
    axes = sky_axes(*sky_position(directions.T))
    motion = np.einsum("ijn,nj->in", axes, shares @ [each.velocity for each in pair])
    values = np.vstack([shares @ [each.parallax for each in pair], motion])
    line = replace(
        star[np.zeros(len(shares), int)], values=values, directions=directions, axes=axes
    )
    return np.array([each.log_density(line) + each.odds.log_odds(line) for each in pair])
