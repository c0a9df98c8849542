"""The part of the sky that a list covers, and quadrature over it."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss

from .._typing import Floats, Integers
from ..gaia.sky import tangent_frame, unit_vectors
from ..members.measurements import Measurements
from .chart import Chart

_CONE_SIDES = 180
#: A smaller share of the area than this is no more than the corners and chance would give.
_LEAST_THIN_SHARE = 0.05
#: With a larger share of the members in the thin places, they are not thinned along with the field:
#: the cluster lies in front of a dark cloud.
_MOST_LEFT_OUT = 1 / 3

_legendre = cache(leggauss)


@dataclass(frozen=True, eq=False)
class Footprint:
    """Bounded by arcs of great circles. With none it is the whole sky."""

    #: The arcs' ends, shape (2, arcs, 3).
    arcs: Floats = field(default_factory=lambda: np.empty((2, 0, 3)))
    #: A direction within it, whose opposite is not.
    middle: Floats = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    #: The stars that mark it out. Given those, the others are a fair sample of what lies within.
    corners: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    #: The listed stars that lie outside it, in thinly covered places.
    left_out: Integers = field(default_factory=lambda: np.empty(0, np.int64))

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
        if (chart := Chart.of(stars, is_field)) is None:
            return cls()
        sides = chart.sides(~chart.is_gap) if chart.has_field else chart.hull.simplices
        return cls(chart.directions[sides.T], chart.middle, chart.hull.vertices)

    @classmethod
    def of_even_part(cls, stars: Measurements, is_field: np.ndarray) -> Self:
        """Like `of_list`, less the places that a truncated download or dust has thinned."""
        chart = Chart.of(stars, is_field)
        if not (chart and chart.has_field and chart.thin_share > _LEAST_THIN_SHARE):
            return cls.of_list(stars, is_field)
        is_lost = chart.is_gap | chart.is_near_thin
        left_out = chart.stars_in(is_lost)
        if np.sum(~is_field[left_out]) > _MOST_LEFT_OUT * np.sum(~is_field):
            return cls.of_list(stars, is_field)
        arcs = chart.directions[chart.sides(~is_lost).T]
        return cls(arcs, chart.middle, chart.hull.vertices, left_out)

    def __bool__(self) -> bool:
        """False for the whole sky."""
        return bool(self.arcs.size)

    @cached_property
    def area(self) -> float:
        """In steradians."""
        _, start, stop = self._stretches(tangent_frame(self.middle), 720)
        return float(np.sum(_cap(stop) - _cap(start)) / 720)

    def nodes(
        self, pole: Floats, size: float, n_rays: int, n_radii: int = 24
    ) -> tuple[Floats, Floats]:
        """Directions (3, nodes) and solid angles, densest within `size` radians of the pole."""
        frame, unit = tangent_frame(pole), 0.5 * size
        heading, start, stop = self._stretches(frame, n_rays)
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
        _, start, stop = self._stretches(tangent_frame(pole), 180)
        return float(stop[start == 0].min()) if (start == 0).any() else 0.0

    def _stretches(self, frame: Floats, n_rays: int) -> tuple[Floats, Floats, Floats]:
        """The headings of rays from a pole, and the angles at which they enter and leave."""
        turn = 2 * np.pi * (np.arange(n_rays) + 0.5) / n_rays
        heading, normal = (
            np.column_stack([np.cos(turn), np.sin(turn)]),
            np.column_stack([-np.sin(turn), np.cos(turn)]),
        )
        if not self:
            return heading @ frame[:2], np.zeros(n_rays), np.full(n_rays, np.pi)
        ends = self.arcs @ frame.T
        first, second = normal @ ends[..., :2].mT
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
        return heading[ray[order][::2][is_open]] @ frame[:2], start[is_open], stop[is_open]


def _cap(angle: Floats) -> Floats:
    return 4 * np.pi * np.sin(angle / 2) ** 2
