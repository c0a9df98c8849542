"""Where a list's field stars show that the sky is empty, or thinly covered."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from .._typing import Floats, Integers
from ..gaia.sky import tangent_frame, unit_vectors
from ..members.measurements import Measurements

#: Stars further than this cosine from their mean direction are taken to cover the whole sky.
_WIDEST = 0.2
#: Gaps are sought with at most, and at least, this many field stars.
_MOST_TRACERS, _FEWEST_TRACERS = 4000, 200
#: A place is in a gap if no star lies within this many of the field's typical spacings.
_GAP = 3.0
#: A place is thinly covered if its nearest stars, so many of them, are this many times sparser than
#: the field. At a straight edge they are twice as sparse.
_NEIGHBOURS, _THINNING = 20, 4.0


@dataclass(frozen=True, eq=False)
class Chart:
    """A list on a plane where great circles are straight, in triangles between field stars."""

    directions: Floats
    middle: Floats
    plane: Floats
    hull: ConvexHull
    field_stars: Integers

    @classmethod
    def of(cls, stars: Measurements, is_field: np.ndarray) -> Self | None:
        """None if the stars cover too much of the sky, are too few, or all lie in a row."""
        directions = unit_vectors(stars.ra, stars.dec)
        frame = tangent_frame(directions.mean(axis=0))
        local = directions @ frame.T
        if local[:, 2].min() < _WIDEST:
            return None
        plane = local[:, :2] / local[:, 2:]
        try:
            return cls(directions, frame[2], plane, ConvexHull(plane), np.flatnonzero(is_field))
        except QhullError:
            return None

    @property
    def has_field(self) -> bool:
        return len(self.field_stars) >= _FEWEST_TRACERS

    @property
    def areas(self) -> Floats:
        corners = self._mesh.points[self._mesh.simplices]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2

    @property
    def is_gap(self) -> np.ndarray:
        """For each triangle, whether it is empty."""
        tracers = self.plane[self._tracers]
        spacing = np.median(KDTree(tracers).query(tracers, [11])[0]) * np.sqrt(np.pi / 10)
        return KDTree(self.plane).query(self._centroids)[0] > _GAP * spacing

    @cached_property
    def is_thin(self) -> np.ndarray:
        """For each triangle. Members count too, since a cluster's core hides the field there."""
        reach = KDTree(self.directions).query(self._places, [_NEIGHBOURS])[0][:, 0]
        return reach > self._thin_reach

    @property
    def thin_share(self) -> float:
        return float(np.average(self.is_thin, weights=self.areas))

    @property
    def is_near_thin(self) -> np.ndarray:
        """Within the circles that were found thin, which reach out to a thin region's edge."""
        return KDTree(self._places[self.is_thin]).query(self._places)[0] < self._thin_reach

    def sides(self, is_kept: np.ndarray) -> Integers:
        """The pairs of stars that bound some of the triangles."""
        is_outside = ~np.append(is_kept, False)[self._mesh.neighbors]
        triangle, opposite = np.nonzero(is_kept[:, None] & is_outside)
        ends = self._mesh.simplices[triangle[:, None], (opposite[:, None] + [1, 2]) % 3]
        return self._vertices[ends]

    def stars_in(self, is_chosen: np.ndarray) -> Integers:
        return np.flatnonzero(np.append(is_chosen, False)[self._mesh.find_simplex(self.plane)])

    @cached_property
    def _tracers(self) -> Integers:
        order = np.random.default_rng(0).permutation(len(self.field_stars))
        return self.field_stars[order[:_MOST_TRACERS]]

    @cached_property
    def _vertices(self) -> Integers:
        return np.union1d(self._tracers, self.hull.vertices)

    @cached_property
    def _mesh(self) -> Delaunay:
        return Delaunay(self.plane[self._vertices])

    @cached_property
    def _centroids(self) -> Floats:
        return self._mesh.points[self._mesh.simplices].mean(axis=1)

    @cached_property
    def _places(self) -> Floats:
        """The triangles' middles on the sphere, as the plane stretches a wide list's outskirts."""
        sums = self.directions[self._vertices][self._mesh.simplices].sum(axis=1)
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)

    @cached_property
    def _thin_reach(self) -> float:
        reach = KDTree(self.directions[self.field_stars]).query(self._places, [_NEIGHBOURS])[0]
        # By area, since members with bad solutions make a dense false field in a globular's core.
        usual = np.quantile(reach[:, 0], 0.5, weights=self.areas, method="inverted_cdf")
        return float(usual * np.sqrt(_THINNING))
