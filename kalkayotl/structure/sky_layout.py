"""Where a group lies on the sky: its densest place, its outline, or all round us."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from .._typing import Floats
from ..gaia.sky import separation, unit_vectors
from ..members.measurements import Measurements

#: The median radius of a round Gaussian, in standard deviations.
_MEDIAN_RADIUS = 1.1774
#: A group is round the Sun if the mean of its stars' directions is shorter than this.
_SURROUNDING = 0.9
#: The radius that holds half of a Plummer sphere.
_HALF_MASS_RADIUS = 1.305


@dataclass(frozen=True)
class SkyCore:
    direction: Floats
    #: The stars' standard deviation along one axis, in degrees, from their median radius.
    spread: float


@dataclass(frozen=True)
class Surroundings:
    """A group round the Sun: its centre in ICRS and its Plummer radius, in pc."""

    centre: Floats
    radius: float


def _normalised(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)


def find_core(directions: Floats) -> SkyCore:
    """The densest place: the mean of ever fewer stars round the last mean."""
    centre = _normalised(directions.mean(axis=0) + 1e-9 * directions[0])
    for share in (0.8, 0.6, 0.5, 0.4, 0.3, 0.3, 0.3):
        radius = separation(directions, centre)
        inner = radius <= np.quantile(radius, min(max(share, 30 / len(radius)), 1))
        centre = _normalised(directions[inner].mean(axis=0) + 1e-9 * directions[0])
    return SkyCore(centre, float(np.median(separation(directions, centre))) / _MEDIAN_RADIUS)


def find_surroundings(stars: Measurements) -> Surroundings | None:
    """None unless the stars cover so much of the sky that it cannot show their centre."""
    directions, parallax = unit_vectors(stars.ra, stars.dec), stars.corrected_parallax
    precise = parallax > 5 * stars.parallax_error
    is_compact = np.linalg.norm(directions.mean(axis=0)) > _SURROUNDING
    if is_compact or precise.sum() < max(3, 0.5 * len(parallax)):
        return None
    positions = directions[precise] * 1000 / parallax[precise, None]
    centre = np.median(positions, axis=0)
    for _ in range(10):
        radii = np.linalg.norm(positions - centre, axis=1)
        centre = positions[radii <= 3 * np.median(radii)].mean(axis=0)
    return Surroundings(centre, float(np.median(radii)) / _HALF_MASS_RADIUS)


def enclosing_radius(directions: Floats) -> float:
    """The radius in degrees of about the smallest cone that holds every star."""
    centre = _normalised(directions.mean(axis=0) + 1e-9 * directions[0])
    for step in range(100):
        farthest = directions[np.argmin(directions @ centre)]
        centre = _normalised(centre + (farthest - centre) / (step + 10))
    return float(separation(directions, centre).max())


def outline(local: Floats) -> Floats:
    """The stars that can be the farthest from a centre near the core."""
    radius = np.linalg.norm(local - np.array([0, 0, 1]), axis=1)
    if len(local) <= 16:
        return np.ascontiguousarray(local)
    # On the stereographic plane circles stay circles, so the farthest star is on the hull.
    plane = local[:, :2] / (1 + local[:, 2:])
    hull = ConvexHull(plane, qhull_options="QJ").vertices
    return np.ascontiguousarray(local[np.union1d(hull, np.argsort(radius)[-4:])])
