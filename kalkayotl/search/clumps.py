"""A quick look at whether a member list holds more than one group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._typing import Floats, Integers
from ..gaia.sky import sky_position, unit_vectors
from ..members.measurements import Measurements
from ..structure.sky_layout import find_surroundings
from .stars import has_useful_motions

#: A second group has at least this share of the stars, and this many.
_LEAST_SHARE, _FEWEST = 0.1, 5
#: Two groups have between them a valley that holds at most this share of the smaller one's stars,
#: and falls short of them by this many standard deviations.
_VALLEY, _SIGNIFICANCE = 0.5, 3.7
#: Or else they lie this many times the sum of their widths apart.
_GAP = 6.0
#: The widest window in ln(distance); field stars are spread too thinly to fill one.
_WIDEST = 0.16


class Clump(NamedTuple):
    stars: Integers
    ra: float
    dec: float
    distance: float
    #: In mas/yr; None if the list has none.
    motion: tuple[float, float] | None


def separate_clumps(stars: Measurements) -> list[Clump]:
    """Two parts clearly apart in position, distance or motion, the larger first; or none."""
    directions = unit_vectors(stars.ra, stars.dec)
    motions = None
    if stars.motions and has_useful_motions(stars):
        motions = np.column_stack([stars.motions.pmra, stars.motions.pmdec])

    def describe(part: Integers) -> Clump:
        ra, dec = sky_position(np.median(directions[part], axis=0))
        distance = 1000 / float(np.median(stars.corrected_parallax[part]))
        known = np.empty((0, 2)) if motions is None else motions[part][~np.isnan(motions[part, 0])]
        motion = tuple(np.median(known, axis=0).tolist()) if len(known) else None
        return Clump(part, float(ra), float(dec), distance, motion)

    for rows, coordinate, widest in _views(stars, directions, motions):
        cut = _valley(coordinate, widest)
        if (cut := _gap(coordinate, widest) if cut is None else cut) is not None:
            parts = sorted((rows[coordinate < cut], rows[coordinate >= cut]), key=len)
            return [describe(part) for part in parts[::-1]]
    return []


def _views(
    stars: Measurements, points: Floats, motions: Floats | None
) -> Iterator[tuple[Integers, Floats, float]]:
    """Some stars, a coordinate along which they might part, and the widest that a group may be."""
    rows, parallax = np.arange(stars.n_stars), stars.corrected_parallax
    if find_surroundings(stars):
        rows = rows[parallax > 5 * stars.parallax_error]
        yield from _along_axes(rows, points[rows] * 1000 / parallax[rows, None])
        return
    precise = rows[parallax > 10 * stars.parallax_error]
    if len(precise) >= max(2 * _FEWEST, 0.3 * len(rows)):
        yield precise, np.log(parallax[precise]), _WIDEST
    yield from _along_axes(rows, points)
    if motions is not None:
        rows = rows[~np.isnan(motions[:, 0])]
        yield from _along_axes(rows, motions[rows])


def _along_axes(rows: Integers, points: Floats) -> Iterator[tuple[Integers, Floats, float]]:
    """The two longest axes of some points, of which a few wild ones cannot turn them."""
    if len(rows) >= 2 * _FEWEST:
        offsets = np.clip(points, *np.quantile(points, [0.02, 0.98], axis=0))
        offsets -= offsets.mean(axis=0)
        for axis in np.linalg.eigh(offsets.T @ offsets)[1].T[-2:]:
            yield rows, points @ axis, np.inf


def _valley(coordinate: Floats, widest: float) -> float | None:
    ordered = np.sort(coordinate)
    low, high = np.quantile(ordered, [0.03, 0.97])
    for share in (0.25, 0.12):
        window = min(share * (high - low), widest)
        middles = np.linspace(low, high, 60)
        counts = np.searchsorted(ordered, middles + window / 2)
        counts -= np.searchsorted(ordered, middles - window / 2)
        lesser = np.minimum(
            np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
        )
        depth = (lesser - counts) / np.sqrt(lesser + counts + 1e-9)
        depth[(lesser < _LEAST_SHARE * len(ordered)) | (counts > _VALLEY * lesser)] = 0
        if depth.max() > _SIGNIFICANCE:
            return float(np.median(middles[depth == depth.max()]))
    return None


def _gap(coordinate: Floats, widest: float) -> float | None:
    """For groups too small for counts to show the valley."""
    ordered = np.sort(coordinate)
    fewest = max(_FEWEST, int(_LEAST_SHARE * len(ordered)))
    split = fewest + int(np.argmax(np.diff(ordered)[fewest - 1 : len(ordered) - fewest]))
    (a, first, b), (c, second, d) = (
        np.quantile(part, [0.16, 0.5, 0.84]) for part in np.split(ordered, [split])
    )
    if second - first > _GAP * (b - a + d - c) / 2 > 0 and max(b - a, d - c) < widest:
        return float(ordered[split - 1 : split + 1].mean())
    return None
