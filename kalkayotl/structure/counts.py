"""A group's members, counted in cells of the sky and in bins of magnitude.

The cells are sectors of rings round the densest place, cut by the footprint. Whatever the number of
stars, the census then costs the same.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Floats, Integers
from ..gaia.sky import tangent_frame
from ..members.membership import likely_members
from .footprint import Footprint, equal_area, find_core
from .selection import Selection, coverage, rivals

#: Fewer members have no profile to speak of; and with fewer than the second inside their own hull,
#: a list is taken not to have been cut.
_FEWEST, _FEWEST_INSIDE = 5, 12
_SECTORS, _RAYS_PER_SECTOR, _MOST_RINGS = 12, 15, 24
#: The rings are evenly spaced in arcsinh(radius / core), with this core in median radii.
_CORE, _STEP = 0.4, 0.25
#: Each class of magnitude has its own profile, and some bins of the luminosity function.
_CLASSES, _BINS_PER_CLASS = 5, 3
#: The share of the members that are left out as strays beyond the faint limit.
_TOO_FAINT = 0.01
#: In mag. A query's limit is that of the members too, unless they end this far above it.
_REACHED = 1.0


@dataclass(frozen=True, eq=False)
class Counts:
    footprint: Footprint
    #: Rows: east, north and outward at the middle of the rings.
    frame: Floats
    #: In radians: the members' median radius. It is the unit of length on the equal-area plane.
    size: float
    #: By cell: its ring, its area, the field's coverage, and the means of x², y², xy, x, y and 1.
    ring: Integers
    area: Floats
    coverage: Floats
    moments: Floats
    #: The bins' edges in G. The first is at the brightest member, and the last is the limit.
    magnitudes: Floats
    #: By class and cell, and by bin: the sum of the memberships; and the share of its Poisson
    #: information that is left, given that doubtful members tell less than known ones.
    in_cell: Floats
    cell_weight: Floats
    in_bin: Floats
    bin_weight: Floats
    #: By bin: the share of the members that pass the cuts.
    passing: Floats
    #: Each star's cell, or the nearest one, and its class.
    cell_of: Integers
    class_of: Integers

    @classmethod
    def of(cls, selection: Selection, membership: Floats) -> Self | None:
        """None if the stars show no profile."""
        footprint, directions = selection.footprint, selection.directions
        # The stars that mark out a footprint are no fair sample of what lies within.
        weights = np.where(np.isin(range(len(membership)), footprint.corners), 0, membership)
        if len(footprint.corners) and weights.sum() < _FEWEST_INSIDE:
            footprint, weights = Footprint(), membership
        likely = likely_members(membership)
        members = directions[:, likely]
        if np.linalg.matrix_rank(members - members[:, :1], 1e-9) < 2:
            return None
        frame = tangent_frame(find_core(members.T).direction)
        plane = equal_area(frame, directions)
        # The mean gives a size to stars of which most share one position.
        angles = np.hypot(*plane[:, likely])
        size = float(max(np.median(angles), 0.01 * angles.mean()))
        plane /= size
        radius = np.hypot(*plane)
        # Without a footprint, the empty sky beyond the last star tells too.
        last = np.arcsinh((1.05 if footprint else 4) * radius.max() / _CORE)
        radii = _CORE * np.sinh(np.linspace(0, last, min(int(last / _STEP) + 2, _MOST_RINGS + 1)))
        is_open, area, moments = _cells(footprint, frame, size, radii)
        sector = np.arctan2(*plane[::-1]) % (2 * np.pi) // (2 * np.pi / _SECTORS) % _SECTORS
        place = np.digitize(radius, radii[1:-1]) * _SECTORS + sector.astype(int)
        weights = weights * is_open[place]
        if weights.sum() < _FEWEST:
            return None
        cell = np.maximum(np.cumsum(is_open) - 1, 0)[place]
        ring = np.flatnonzero(is_open) // _SECTORS
        n_field = np.bincount(cell, selection.is_field * is_open[place], len(area)).astype(float)

        edges = _magnitude_edges(selection, membership, likely)
        in_bin = np.digitize(selection.g_mag, edges[1:-1])
        in_class, n_classes = in_bin // _BINS_PER_CLASS, (len(edges) - 1) // _BINS_PER_CLASS
        is_binned = (selection.g_mag >= edges[0]) & (selection.g_mag <= edges[-1])
        binned = weights * is_binned

        def by_bin(values: Floats) -> Floats:
            return np.bincount(in_bin, values, len(edges) - 1).astype(float)

        def by_class(index: Integers, values: Floats) -> Floats:
            count = index.max(initial=0) + 1
            sums = np.bincount(in_class * count + index[cell], values, n_classes * count)
            return sums.reshape(n_classes, count)[:, index].astype(float)

        usual = weights @ weights / weights.sum()
        return cls(
            *(footprint, frame, size, ring, area),
            coverage=coverage(moments[3:5], area, n_field),
            moments=moments,
            magnitudes=edges,
            in_cell=by_class(np.arange(len(area)), weights),
            cell_weight=(by_class(ring, weights**2) + usual) / (by_class(ring, weights) + 1),
            in_bin=by_bin(binned),
            bin_weight=(by_bin(binned**2) + usual) / (by_bin(binned) + 1),
            passing=(by_bin(binned) + selection.passing.max())
            / (by_bin(binned / selection.passing) + 1),
            cell_of=cell,
            class_of=in_class,
        )

    @cached_property
    def weighted(self) -> Floats:
        return self.in_cell * self.cell_weight

    @cached_property
    def rivals(self) -> Floats:
        """By class."""
        return rivals(self.class_magnitudes - self.magnitudes[-1])

    @property
    def middles(self) -> Floats:
        """The G in the middle of each bin."""
        return (self.magnitudes[1:] + self.magnitudes[:-1]) / 2

    @property
    def class_magnitudes(self) -> Floats:
        return self.middles[_BINS_PER_CLASS // 2 :: _BINS_PER_CLASS]

    def of_classes(self, by_bin: Floats) -> Floats:
        """Sums over each class's bins, which lie along the last axis."""
        return by_bin.reshape(*by_bin.shape[:-1], -1, _BINS_PER_CLASS).sum(axis=-1)

    def of_bins(self, by_class: Floats) -> Floats:
        return np.repeat(by_class, _BINS_PER_CLASS, axis=-1)

    def directions(self, places: Floats) -> Floats:
        """Of places on the plane, whose coordinates lie along the last axis."""
        places = self.size * places
        square = np.minimum(np.sum(places**2, axis=-1, keepdims=True), 4.0)
        return np.concatenate([np.sqrt(1 - square / 4) * places, 1 - square / 2], -1) @ self.frame


def _cells(
    footprint: Footprint, frame: Floats, size: float, radii: Floats
) -> tuple[np.ndarray, Floats, Floats]:
    """Which sectors of the rings reach into the footprint; and those cells' areas and moments."""
    n_rays = _SECTORS * _RAYS_PER_SECTOR
    ray, *ends = footprint.stretches(frame, n_rays)
    # Each stretch of a ray is cut into a piece for each ring, between these squared radii.
    low, high = (
        np.clip(2 * np.sin(np.array(ends)[..., None] / 2) / size, radii[:-1], radii[1:]) ** 2
    )
    place = np.arange(len(radii) - 1) * _SECTORS + ray[:, None] // _RAYS_PER_SECTOR
    # With weights that fall like a profile, its value at the mean radius is its mean value.
    weight = np.log((high + _CORE**2) / (low + _CORE**2))
    radius = np.sqrt(np.abs((high - low) / np.maximum(weight, 1e-300) - _CORE**2))
    turn = 2 * np.pi * (ray[:, None] + 0.5) / n_rays
    x, y = radius * np.cos(turn), radius * np.sin(turn)
    pieces = [np.pi * (high - low) / n_rays, *(weight * v for v in (x * x, y * y, x * y, x, y, 1))]
    count = (len(radii) - 1) * _SECTORS
    sums = np.array([np.bincount(place.ravel(), each.ravel(), count) for each in pieces])
    is_open = sums[-1] > 1e-9
    return is_open, sums[0, is_open], sums[1:, is_open] / sums[-1, is_open]


def _magnitude_edges(selection: Selection, membership: Floats, likely: np.ndarray) -> Floats:
    """Halfway between bins of one width and bins of one count, so that the brightest are few."""
    g_mag = selection.g_mag
    limit = np.quantile(g_mag, 1 - _TOO_FAINT, weights=membership, method="inverted_cdf")
    listed = np.minimum(g_mag[likely], limit)
    if selection.faint_limit and selection.faint_limit < limit + _REACHED:
        listed = np.append(g_mag[likely], selection.faint_limit)
    levels = np.linspace(0, 1, (_CLASSES if np.ptp(listed) else 1) * _BINS_PER_CLASS + 1)
    return (np.quantile(listed, levels) + listed.min() + levels * np.ptp(listed)) / 2
