"""How a group's stars were chosen: the chance that a member at some place and G is in the list.

It is a product. The footprint and the cuts in astrometry are known. Thin coverage, crowding and the
loss of faint stars have the forms given here, and the census infers their sizes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Floats
from ..gaia.corrections import share_above_ruwe
from ..gaia.sky import unit_vectors
from ..members.measurements import NOT_IN_SUBSAMPLE, Measurements
from .footprint import Footprint

#: The field's density is averaged over about this many stars.
_TRACERS = 100
#: The number of stars that are brighter than G grows by this much in the log for each mag.
_COUNT_SLOPE = 0.7
#: A listed star that seems less likely than this to have passed the cuts is a stray.
_LEAST_PASSING = 0.05


@dataclass(frozen=True, eq=False)
class Selection:
    footprint: Footprint
    #: By star, with directions of the shape (3, stars). G is zero in a list that has none.
    directions: Floats
    g_mag: Floats
    #: Which stars belong to no group. Their density shows how well the sky is covered.
    is_field: np.ndarray
    #: The chance that a member with this star's errors passes the cuts, and any subsampling.
    passing: Floats
    #: The G at which the list's query ended, if it had such a limit.
    faint_limit: float | None = None

    @classmethod
    def of(cls, stars: Measurements, is_field: np.ndarray, passing: Floats) -> Self:
        """`passing` is for the cuts and windows in parallax and proper motion."""
        kept = stars.n_stars / (stars.n_stars + stars.rejected_reasons.count(NOT_IN_SUBSAMPLE))
        g_mag = np.zeros(stars.n_stars)
        if stars.g_mag is not None and (known := np.isfinite(stars.g_mag)).any():
            # Stars without a G take those of others, which keeps the distribution.
            g_mag = np.where(known, stars.g_mag, np.resize(stars.g_mag[known], stars.n_stars))
        directions = unit_vectors(stars.ra, stars.dec).T
        passing = kept * np.maximum(np.nan_to_num(passing, nan=1.0), _LEAST_PASSING)
        if stars.ruwe is not None and (count := np.isfinite(stars.ruwe).sum()):
            # The largest RUWE is the cut. An uncut list lacks only about one star beyond it.
            beyond = share_above_ruwe(np.nanmax(stars.ruwe), g_mag, stars.parallax)
            passing = passing * np.minimum(1 - beyond + 1 / count, 1.0)
        footprint, limit = Footprint.of_list(stars, is_field), stars.provenance.get("faint_limit")
        return cls(footprint, directions, g_mag, is_field, passing, limit)


def coverage(places: Floats, areas: Floats, n_field: Floats) -> Floats:
    """The field's density in each cell over that of the well covered cells, and at most 1."""
    if n_field.sum() < _TRACERS:
        return np.ones(len(areas))
    width2 = _TRACERS * areas.sum() / n_field.sum() / (4 * np.pi)
    kernel = np.exp(-cdist(places.T, places.T, "sqeuclidean") / (2 * width2))
    density = (kernel @ n_field + 1) / (kernel @ areas)
    # The upper quartile by area, less its noise. A false field in a crowded core has little area.
    usual = np.quantile(density, 0.75, weights=areas, method="inverted_cdf")
    return np.minimum(density / usual * (1 + _TRACERS**-0.5), 1.0)


def rivals(below_limit: Floats) -> Floats:
    """The share of the stars that are brighter than some G, which is given less the limit."""
    return np.exp(_COUNT_SLOPE * below_limit)


def crowding(depth: Floats) -> Floats:
    """The share of the sky that is free, if brighter stars hide `depth` times its area."""
    return np.exp(-np.minimum(depth, 25))


def faint_end(below_limit: Floats, loss: Floats, width: Floats) -> Floats:
    """The share that is listed. It falls to exp(-loss) at the limit, over about `width` mag."""
    return np.exp(-np.minimum(loss * np.exp(np.minimum(below_limit / width, 25)), 25))
