"""Limits in parallax and proper motion that hold a cluster's members, and some field round them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..gaia.sky import tangent_frame, unit_vectors
from .download import TooManyRowsError
from .gaia import ANONYMOUS_ROWS, ConeQuery, Limits

#: A speed in km/s is this times a proper motion over a parallax.
_KM_S = (1 * u.au / u.yr).to_value(u.km / u.s)
#: Members lie this far from the centre, in pc, or as far as the cone's edge if that is more.
_LEAST_DEPTH = 15.0
#: The shares by which the cluster's distance and proper motion may be wrong.
_DISTANCE_DOUBT, _MOTION_DOUBT = 0.5, 0.2
#: For the errors of faint stars, in mas and mas/yr.
_PARALLAX_MARGIN, _MOTION_MARGIN = 0.5, 4.0
#: In mas. A lower limit leaves most of the field in, and only cuts faint members out.
_LEAST_USEFUL_PARALLAX = 0.5
#: In km/s: the members' speeds within the cluster, and the cluster's along the line of sight.
_INTERNAL_SPEED, _RADIAL_SPEED = 5.0, 60.0
#: In pc. The motions of a near cluster spread the most, so one of unknown distance is put here.
_ASSUMED_DISTANCE = 100.0
#: Factors on all the margins, widest first, that are tried when the cone cannot be taken whole.
_WIDER = (4.0, 2.0)
#: Wider limits may let in this many stars, or this many times as many as the narrowest.
_SMALL_DOWNLOAD, _GROWTH = 5000, 3
#: In mag: Gaia's own limit in G, the brightest that a download is given, and the step between.
_FAINTEST, _BRIGHTEST, _STEP = 20.75, 14.0, 0.25
#: The number of stars that are brighter than G grows by about this much in the log for each mag.
_COUNT_SLOPE = 0.7


@dataclass(frozen=True)
class Expectation:
    """What is known of a cluster beforehand, in pc and mas/yr; None where nothing is."""

    distance: float | None = None
    motion: tuple[float, float] | None = None

    def limits(self, cone: tuple[float, float, float], width: float = 1.0) -> Limits:
        """Limits for the members in a cone, with margins `width` times the narrowest."""
        distance = self.distance or _ASSUMED_DISTANCE
        depth = max(_LEAST_DEPTH, distance * math.sin(math.radians(min(cone[2], 90))))
        limits = {}
        if self.distance is not None:
            farthest = (1 + width * _DISTANCE_DOUBT) * distance + depth
            lowest = 1000 / farthest - width * _PARALLAX_MARGIN
            # Stars in front of a cluster are few, so there is no upper limit.
            if lowest >= _LEAST_USEFUL_PARALLAX:
                limits["parallax"] = _outwards(lowest, math.inf)
        # Members may lie at any distance, and move at any rate, if the Sun is all but among them.
        if self.motion is not None and depth < distance / 2:
            scales = distance / (distance + np.array([depth, -depth]))
            motions = _across(cone, self.motion, distance)[..., None] * scales
            internal = _INTERNAL_SPEED / _KM_S * 1000 / (distance - depth)
            margin = width * (_MOTION_MARGIN + _MOTION_DOUBT * math.hypot(*self.motion) + internal)
            for name, values in zip(("pmra", "pmdec"), motions, strict=True):
                limits[name] = _outwards(values.min() - margin, values.max() + margin)
        return limits


def _across(cone: tuple[float, float, float], motion: tuple[float, float], pc: float) -> Floats:
    """The proper motions, shape (2, n), that the centre's velocity has all over the cone."""
    ra, dec, radius = cone
    frame = tangent_frame(unit_vectors(ra, dec))
    angles, offsets = np.meshgrid(np.arange(0.0, 360, 5), np.linspace(0, radius, 9))
    places = unit_vectors(angles.ravel(), 90 - offsets.ravel()) @ frame
    radial = _RADIAL_SPEED / _KM_S * 1000 / pc
    velocities = np.array([[*motion, radial], [*motion, -radial]]) @ frame
    return (tangent_frame(places)[:2] @ velocities.T).reshape(2, -1)


def _outwards(low: float, high: float) -> tuple[float, float]:
    """Rounded, so that the limits which are printed are exactly those of the query."""
    return float(np.floor(10 * low)) / 10 + 0.0, float(np.ceil(10 * high)) / 10 + 0.0


def choose_limits(
    query: ConeQuery, limits_of: Callable[[float], Limits], given: Limits, most: int
) -> tuple[Limits, int]:
    """The widest limits that keep the download small, and the number of stars within them.

    A search for the cluster needs to see the field too, so a small cone is not cut at all.
    `limits_of` takes the width of the margins, and the `given` limits replace its own.
    `TooManyRowsError` is raised if even the narrowest hold more than `most` stars.
    """
    narrowest = {**limits_of(1.0), **given}
    n_stars = query.count(narrowest, most)
    allowed = min(max(_SMALL_DOWNLOAD, _GROWTH * n_stars), ANONYMOUS_ROWS, most)
    if n_stars <= allowed:
        for wider in (given, *({**limits_of(width), **given} for width in _WIDER)):
            if (found := query.count_in_one_job(wider)) is not None and found <= allowed:
                return wider, found
    return narrowest, n_stars


def without_faintest(
    query: ConeQuery, limits: Limits, most: int, refusal: TooManyRowsError
) -> tuple[ConeQuery, int]:
    """The query with a limit in G that leaves at most `most` stars, and their number.

    The `refusal` is that of the query as it is, and is raised again if no limit will do.
    """
    limit, n_stars = _FAINTEST, refusal.n_rows
    while True:
        limit -= _STEP * math.ceil(math.log(n_stars / most) / _COUNT_SLOPE / _STEP)
        if limit < _BRIGHTEST:
            raise refusal
        brighter = replace(query, faint_limit=limit)
        try:
            n_stars = brighter.count(limits, most)
        except TooManyRowsError as error:
            n_stars = error.n_rows
        if n_stars == 0:
            raise refusal
        if n_stars <= most:
            return brighter, n_stars
