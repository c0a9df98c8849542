"""Where a list lies on the sky: its footprint, with a quadrature over it, and its densest place."""

import contextlib
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from .._typing import Floats, Integers
from ..gaia.sky import separation, tangent_frame, unit_vectors
from ..members.measurements import Measurements

#: Stars further than this cosine from their mean direction are taken to cover the whole sky.
_WIDEST = 0.2
#: Gaps are sought with at most, and at least, this many field stars.
_MOST_TRACERS, _FEWEST_TRACERS = 4000, 200
#: A place is in a gap if no star lies within this many of the field's spacings.
_GAP = 2.5
_CONE_SIDES = 180

_legendre = cache(leggauss)


def equal_area(frame: Floats, directions: Floats) -> Floats:
    """Lambert's projection of directions, shape (3, n), round a frame's third axis."""
    local = frame @ directions
    return local[:2] * np.sqrt(2 / np.maximum(1 + local[2], 1e-12))


def _covered_sides(hull: ConvexHull, field_stars: Integers) -> Integers:
    """The pairs of stars that bound a hull, less the gaps that the field stars show.

    The hull is cut into triangles between those stars, on a plane where great circles are straight.
    """
    tracers = np.random.default_rng(0).permutation(field_stars)[:_MOST_TRACERS]
    vertices = np.union1d(tracers, hull.vertices)
    mesh = Delaunay(hull.points[vertices])
    tenth = KDTree(hull.points[tracers]).query(hull.points[tracers], [11])[0]
    # Among the sparsest stars, since bad solutions make a dense false field in a globular's core.
    spacing = np.quantile(tenth, 0.9) * np.sqrt(np.pi / 10)
    middles = mesh.points[mesh.simplices].mean(axis=1)
    is_covered = KDTree(hull.points).query(middles)[0] <= _GAP * spacing
    is_outside = ~np.append(is_covered, False)[mesh.neighbors]
    triangle, opposite = np.nonzero(is_covered[:, None] & is_outside)
    return vertices[mesh.simplices[triangle[:, None], (opposite[:, None] + [1, 2]) % 3]]


def _outline(directions: Floats) -> tuple[ConvexHull | None, Floats]:
    """The stars' hull on a tangent plane, and the direction at which that touches the sky.

    There is no hull if the stars cover too much of the sky, are too few, or all lie in a row.
    """
    frame = tangent_frame(directions.mean(axis=0))
    local = directions @ frame.T
    if local[:, 2].min() >= _WIDEST:
        with contextlib.suppress(QhullError):
            return ConvexHull(local[:, :2] / local[:, 2:]), frame[2]
    return None, frame[2]


@dataclass(frozen=True, eq=False)
class Footprint:
    """Bounded by arcs of great circles. With none it is the whole sky."""

    #: The arcs' ends, shape (2, arcs, 3).
    arcs: Floats = field(default_factory=lambda: np.empty((2, 0, 3)))
    #: A direction within it, whose opposite is not.
    middle: Floats = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    #: The stars that mark it out. Given those, the others are a fair sample of what lies within.
    corners: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of_cone(cls, ra: float, dec: float, radius: float) -> Self:
        """In degrees."""
        east, north, axis = tangent_frame(unit_vectors(ra, dec))
        if radius >= 180:
            return cls()
        angle = np.linspace(0, 2 * np.pi, _CONE_SIDES + 1)[:, None] + 0.01
        # The corners lie just outside the circle, so that the polygon has its area.
        widening = np.sqrt(2 * np.pi / _CONE_SIDES / np.sin(2 * np.pi / _CONE_SIDES))
        sine, cosine = np.sin(np.radians(radius)), np.cos(np.radians(radius))
        rim = cosine * axis + widening * sine * (np.cos(angle) * east + np.sin(angle) * north)
        rim /= np.linalg.norm(rim, axis=1, keepdims=True)
        return cls(np.array([rim[:-1], rim[1:]]), axis)

    @classmethod
    def of_list(cls, stars: Measurements, is_field: np.ndarray) -> Self:
        """The declared cone; or else the stars' convex hull, less any gaps in the field."""
        if stars.cone:
            return cls.of_cone(*stars.cone)
        directions = unit_vectors(stars.ra, stars.dec)
        hull, middle = _outline(directions)
        if hull is None:
            return cls()
        sides = hull.simplices
        if is_field.sum() >= _FEWEST_TRACERS:
            sides = _covered_sides(hull, np.flatnonzero(is_field))
        return cls(directions[sides.T], middle, hull.vertices)

    def __bool__(self) -> bool:
        """False for the whole sky."""
        return bool(self.arcs.size)

    @cached_property
    def area(self) -> float:
        """In steradians."""
        _, start, stop = self.stretches(tangent_frame(self.middle), 720)
        return float(4 * np.pi * np.sum(np.sin(stop / 2) ** 2 - np.sin(start / 2) ** 2) / 720)

    def nodes(
        self, pole: Floats, size: float, n_rays: int, n_radii: int = 24
    ) -> tuple[Floats, Floats]:
        """Directions (3, nodes) and solid angles, densest within `size` radians of the pole."""
        frame, unit = tangent_frame(pole), 0.5 * size
        ray, start, stop = self.stretches(frame, n_rays)
        turn = 2 * np.pi * (ray + 0.5) / n_rays
        heading = np.column_stack([np.cos(turn), np.sin(turn)]) @ frame[:2]
        first, last = np.arcsinh(start / unit)[:, None], np.arcsinh(stop / unit)[:, None]
        nodes, weights = _legendre(n_radii)
        angle = unit * np.sinh(first + (last - first) * (1 + nodes) / 2)
        weights = (last - first) * weights * np.hypot(unit, angle) * np.sin(angle) * np.pi / n_rays
        directions = (
            np.cos(angle)[..., None] * frame[2] + np.sin(angle)[..., None] * heading[:, None]
        )
        return directions.reshape(-1, 3).T, weights.ravel()

    def clearance(self, pole: Floats) -> float:
        """The angle from a direction to the nearest edge, in radians; zero if it is outside."""
        _, start, stop = self.stretches(tangent_frame(pole), 180)
        return float(stop[start == 0].min()) if (start == 0).any() else 0.0

    def stretches(self, frame: Floats, n_rays: int) -> tuple[Integers, Floats, Floats]:
        """Of even rays from a pole, east to north: each one's number, as it enters and leaves."""
        turn = 2 * np.pi * (np.arange(n_rays) + 0.5) / n_rays
        heading = np.column_stack([np.cos(turn), np.sin(turn)])
        if not self:
            return np.arange(n_rays), np.zeros(n_rays), np.full(n_rays, np.pi)
        ends = self.arcs @ frame.T
        # How far each end lies to the side of each ray.
        first, second = np.column_stack([-np.sin(turn), np.cos(turn)]) @ ends[..., :2].mT
        ray, arc = np.nonzero((first > 0) != (second > 0))
        weights = np.abs([second[ray, arc], first[ray, arc]])[..., None]
        crossing = (weights * ends[:, arc]).sum(axis=0)
        angle = np.arctan2((crossing[:, :2] * heading[ray]).sum(axis=1), crossing[:, 2])
        ray, angle = ray[angle > 0], angle[angle > 0]
        # Every ray ends outside, so one that crosses an odd number of arcs starts inside.
        inside = np.flatnonzero(np.bincount(ray, minlength=n_rays) % 2)
        ray, angle = np.append(ray, inside), np.append(angle, np.zeros(len(inside)))
        order = np.lexsort((angle, ray))
        start, stop = angle[order].reshape(-1, 2).T
        is_open = stop > start
        return ray[order][::2][is_open], start[is_open], stop[is_open]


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


def outermost(local: Floats) -> Floats:
    """The stars that can be the farthest from a centre near the core."""
    if len(local) <= 16:
        return local
    radius = np.linalg.norm(local - np.array([0, 0, 1]), axis=1)
    # On the stereographic plane circles stay circles, so the farthest star is on the hull.
    plane = local[:, :2] / (1 + local[:, 2:])
    hull = ConvexHull(plane, qhull_options="QJ").vertices
    return local[np.union1d(hull, np.argsort(radius)[-4:])]
