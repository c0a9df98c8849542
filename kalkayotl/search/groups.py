"""How many groups some stars form: as many as their density has distinct peaks.

The density, in position, parallax and proper motion, is a mixture of Student's distributions. It
gains components by splitting them while that fits better. Components with no deep valley between
them are one group, so a halo or a tail makes no second one.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import entr, softmax

from .._typing import Floats, Integers
from ..gaia.sky import sky_position, tangent_frame
from ..members import Measurements
from ..structure.footprint import Footprint, equal_area, find_surroundings
from .cluster import MOST_DEPTH, USUAL_SPEED, common_motion, could_be_cluster
from .stars import KM_S, Stars, extent, gather

#: The factor by which the density falls between two groups. A list that was given as one cluster
#: is doubted only from the second; or from the third round the Sun, where the sky magnifies clumps.
_VALLEY, _PLAIN_VALLEY, _NEARBY_VALLEY = 10.0, 25.0, 1e4
#: A second group is worth a warning from this share of the first one's stars.
NOTABLE_SHARE = 0.1
_FEWEST_MEMBERS, _MOST_COMPONENTS = 5, 40
#: A split is fitted to at most this many stars, in this many steps.
_MOST_FITTED, _STEPS = 300, 10
#: The coordinates are two on the sky, the parallax and two motions. This sums over each kind.
_KINDS = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 1]])
_DEGREES_OF_FREEDOM = 4.0
#: A component's least spread along each coordinate, from systematic errors.
_LEAST_SPREADS = np.c_[[1e-6, 1e-6, 0.01, 0.04, 0.04]]
#: The number of imagined stars that keep a component round.
_SHAPE_PRIOR = 10.0
#: A valley must be deep enough by this many of its own standard errors.
_STANDARD_ERRORS = 2.5


class PhasePoints(NamedTuple):
    """Stars in the mixture's coordinates (radians, mas and mas/yr), along the last axis."""

    values: Floats
    #: The variances of their errors.
    noise: Floats
    #: How many coordinates of each kind a star has.
    dimensions: Floats

    @classmethod
    def of(cls, stars: Stars) -> "PhasePoints":
        """Places along the stars' own axes on the sky, and motions less their common velocity's."""
        middle, radius = extent(stars.directions, np.ones(len(stars)))
        plane = equal_area(tangent_frame(middle), stars.directions)
        plane = np.linalg.eigh(plane @ plane.T)[1].T @ plane
        parallax, velocity, _ = common_motion(stars)
        motion, noise = velocity @ stars.axes, np.einsum("iin->in", stars.noise)
        # A nearer member moves faster, as far as its parallax can show that it is nearer.
        gain = radius**2 * parallax / ((radius * parallax) ** 2 + noise[0])
        offsets = stars.values[1:] - motion * (1 + gain * (stars.values[0] - parallax))
        unresolved = (1 - gain * parallax) * (radius * motion) ** 2
        return cls(
            np.vstack([plane, stars.values[0], offsets * stars.has_motion]),
            np.vstack([np.zeros_like(plane), noise[0], noise[1:] + unresolved]),
            np.array(np.broadcast_arrays(2, 1, 2 * stars.has_motion)),
        )


class Components(NamedTuple):
    """Some mixtures. The axes are the mixture, its component, the coordinate and the star."""

    log_share: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def fitted(cls, points: PhasePoints, memberships: np.ndarray) -> "Components":
        """By expectation-maximisation, from first memberships (mixtures, components, stars)."""
        values, noise, dimensions = points
        variance, damping = values.var(axis=1, keepdims=True) + _LEAST_SPREADS**2, np.ones(1)
        for _ in range(_STEPS):
            weights = memberships[:, :, None] + 1e-9
            count, precision = weights.sum(axis=-1, keepdims=True), 1 / (variance + noise)
            mean = _average(values, weights * precision * damping)
            variance = _average(damping * (values - mean) ** 2 - noise, weights * precision**2)
            variance = _like_a_cluster(np.maximum(variance, 0), mean[:, :, 2:3], count)
            fit = cls(np.log(count[:, :, 0] / values.shape[1]), mean, variance)
            terms, stretch = fit.terms(points)
            # Student's tails give a far star less weight.
            damping = _KINDS.T @ ((1 + dimensions / _DEGREES_OF_FREEDOM) / stretch)
            memberships = softmax(terms, axis=1)
        return fit

    def terms(self, points: PhasePoints) -> tuple[Floats, Floats]:
        """Ln of each component's share times its density, less a constant; and 1 + χ²/ν by kind."""
        variance = self.variance + points.noise
        stretch = 1 + _KINDS @ ((points.values - self.mean) ** 2 / variance) / _DEGREES_OF_FREEDOM
        falloff = (_DEGREES_OF_FREEDOM + points.dimensions) / 2 * np.log(stretch)
        return self.log_share - falloff.sum(axis=2) - np.log(variance.prod(axis=2)) / 2, stretch


class Split(NamedTuple):
    """The best way to part some stars in two, and its gain in integrated completed likelihood.

    That is the Bayesian information criterion less the entropy of the memberships (Biernacki,
    Celeux & Govaert 2000), so halves that overlap much gain nothing.
    """

    gain: float
    halves: tuple[Integers, ...]

    @classmethod
    def of(cls, stars: Stars, rows: Integers, is_asked: bool) -> "Split":
        if len(rows) < 2 * _FEWEST_MEMBERS:
            return cls(-np.inf, ())
        points = PhasePoints.of(stars[rows])
        sample = PhasePoints(*(each[:, :: -(-len(rows) // _MOST_FITTED)] for each in points))
        whole = Components.fitted(sample, np.ones((1, 1, sample.values.shape[1])))
        sides = _first_sides(
            ((sample.values - whole.mean) / np.sqrt(whole.variance + sample.noise))[0, 0]
        )
        terms = Components.fitted(sample, np.stack([sides, ~sides], axis=1)).terms(points)[0]
        sides = terms[:, 0] > terms[:, 1]
        entropy = entr(softmax(terms, axis=1)).sum(axis=1)
        if is_asked:
            # A star that is in doubt for its poor parallax is no sign that the halves overlap.
            scatter = whole.variance[0, 0, 2] + points.noise[2]
            entropy *= scatter.min() / scatter
        heights = np.sum(np.logaddexp(terms[:, 0], terms[:, 1]) - entropy, axis=1)
        heights[np.minimum(sides.sum(axis=1), (~sides).sum(axis=1)) < _FEWEST_MEMBERS] = -np.inf
        penalty = (0.5 + points.dimensions.sum(axis=0).max()) * np.log(len(rows))
        gain, side = heights.max() - whole.terms(points)[0].sum() - penalty, sides[heights.argmax()]
        return cls(float(gain), (rows[side], rows[~side]))


class Clump(NamedTuple):
    """One group of a list that was not searched, as its warning describes it."""

    stars: Integers
    ra: float
    dec: float
    distance: float
    #: In mas/yr; None if the list has none.
    motion: tuple[float, ...] | None

    @classmethod
    def of(cls, stars: Stars, rows: Integers) -> "Clump":
        parallax, velocity, _ = common_motion(stars[rows])
        middle = np.median(stars.directions[:, rows], axis=1)
        ra, dec = map(float, sky_position(middle))
        motion = tuple(tangent_frame(middle)[:2] @ velocity) if velocity.any() else None
        return cls(rows, ra, dec, 1000 / parallax if parallax else np.inf, motion)


def split(
    stars: Stars, parts: list[Integers], count: int, least_gain: float, is_asked: bool = False
) -> list[Integers]:
    """Sets of rows, split best first until there are `count` or no split gains enough."""
    parts, splits = list(parts), [Split.of(stars, rows, is_asked) for rows in parts]
    while len(parts) < count:
        place = int(np.argmax([each.gain for each in splits]))
        gain, halves = splits[place]
        if gain <= least_gain:
            break
        parts[place : place + 1] = halves
        splits[place : place + 1] = [Split.of(stars, rows, is_asked) for rows in halves]
    return parts


def find_groups(
    stars: Stars, is_asked: bool, is_nearby: bool, field: Footprint | None = None
) -> list[Integers]:
    """The rows of each group, largest first. Unless asked for, groups must be plainly several.

    `is_nearby` says that the stars surround the Sun, and `field` is that of a raw field's stars.
    """
    whole = [np.arange(len(stars))]
    parts = split(stars, whole, _MOST_COMPONENTS, least_gain=0, is_asked=is_asked)
    # A member list's authors chose to keep together the stars that move a little apart.
    levels = list(_joinings(stars, parts, by_motion=is_asked or field is not None, field=field))
    is_plain = any(
        valley > (_NEARBY_VALLEY if is_nearby else _PLAIN_VALLEY)
        and len(groups[1]) > NOTABLE_SHARE * len(groups[0])
        for valley, groups in levels
    )
    distinct = (groups for valley, groups in levels if valley > _VALLEY)
    return next(distinct, whole) if is_asked or is_plain else whole


def are_apart(stars: Stars, first: Integers, second: Integers) -> bool:
    """Whether two sets of rows are two groups, and not one with its halo or a clump in it."""
    parts = np.split(np.arange(len(first) + len(second)), [len(first)])
    levels = _joinings(stars[np.append(first, second)], parts, by_motion=True)
    return min(map(len, parts)) > 0 and any(valley > _VALLEY for valley, _ in levels)


def separate_clumps(measurements: Measurements) -> list[Clump]:
    """The two largest groups of a list that plainly holds several; or none."""
    stars = gather(measurements)
    groups = find_groups(stars, is_asked=False, is_nearby=bool(find_surroundings(measurements)))
    # A list's field stars may stand apart from its cluster too.
    clusters = [rows for rows in groups if len(groups) > 1 and not _may_be_field(stars, rows)]
    return [Clump.of(stars, rows) for rows in clusters[:2] if len(clusters) > 1]


def _may_be_field(stars: Stars, rows: Integers) -> bool:
    """Whether some stars cannot be a cluster, or show no sign of being one.

    Large errors hide a field's depth. Without motions, a cluster must then be tighter on the sky
    than the list, as the field that fills the list's area is not.
    """
    own = stars[rows]
    parallax = np.median(own.values[0])
    is_thin = 1.48 * np.median(np.abs(own.values[0] - parallax)) < MOST_DEPTH * parallax
    radius, whole = (extent(each.directions, np.ones(len(each)))[1] for each in (own, stars))
    return not (could_be_cluster(own) and (own.has_motion.any() or is_thin or radius < whole))


def _joinings(
    stars: Stars, parts: list[Integers], by_motion: bool, field: Footprint | None = None
) -> Iterator[tuple[float, list[Integers]]]:
    """Ever fewer groups, each time with the shallowest valley, across which two are then joined."""
    if len(parts) == 1:
        return
    points, rows = PhasePoints.of(stars), np.arange(len(stars))
    fit = Components.fitted(points, np.array([[np.isin(rows, part) for part in parts]]))
    kept, labels, counts = np.unique(
        fit.terms(points)[0][0].argmax(axis=0), return_inverse=True, return_counts=True
    )
    centers = (stars.directions[:, part].mean(axis=1) for part in parts)
    if field and not all(field.clearance(a + b) for a, b in combinations(centers, 2)):
        # A gap in the list's coverage is no valley, so only parallax and motion can show one.
        fit.variance[:, :, :2] = 1.0
    saddles, group = _saddles(fit, points, by_motion)[np.ix_(kept, kept)], np.arange(len(kept))
    for _ in kept[1:]:
        is_same = group == group[:, None]
        peaks = np.where(is_same, saddles.diagonal(), -np.inf).max(axis=1)
        sizes = np.minimum.outer(is_same @ counts, is_same @ counts)
        # A depth rests on the smaller group's spreads, whose relative error is about 1 / √n.
        depths = (np.minimum.outer(peaks, peaks) - saddles) / (1 + _STANDARD_ERRORS / sizes**0.5)
        depths = np.where(is_same, np.inf, depths * (sizes >= _FEWEST_MEMBERS))
        groups = [rows[group[labels] == each] for each in np.unique(group)]
        yield np.exp(depths.min()), sorted(groups, key=len, reverse=True)
        first, second = np.unravel_index(depths.argmin(), depths.shape)
        group[is_same[first]] = group[second]


def _saddles(fit: Components, points: PhasePoints, by_motion: bool) -> Floats:
    """The least log density between each two components' centres; on the diagonal, their peaks.

    With `by_motion`, a valley is also at least as deep as the fall of either component's density
    at the other's motion, which parts a cold group from a hot one that overlaps it.
    """
    means, shares = fit.mean[0, :, :, 0].T, np.linspace(0, 1, 21)
    lines = means[:, :, None, None] * (1 - shares) + means[:, None, :, None] * shares
    # Parallaxes that scatter beyond any group's depth are bad solutions, whose motions do so too.
    excess = np.maximum(fit.variance[0, :, 2, 0] - (MOST_DEPTH * means[2]) ** 2, 0)
    noise = np.outer([0, 0, 1, 1, 1], np.maximum.outer(excess, excess).repeat(len(shares)))
    noise += np.quantile(points.noise, 0.1, axis=1, keepdims=True)
    along = PhasePoints(lines.reshape(5, -1), noise, points.dimensions.max(axis=1, keepdims=True))
    terms, stretch = fit.terms(along)
    density = np.logaddexp.reduce(terms[0]).reshape(lines.shape[1:])
    valleys = density[..., [0, -1]].min(axis=-1) - density.min(axis=-1)
    if by_motion:
        at_ends = np.einsum("iij->ij", stretch[0, :, 2].reshape(-1, *density.shape)[..., -1])
        apart = (1 + _DEGREES_OF_FREEDOM / 2) * np.log(at_ends)
        valleys = np.max([valleys, apart, apart.T], axis=0)
    peaks = density[..., 0].diagonal()
    return np.minimum.outer(peaks, peaks) - valleys


def _average(values: Floats, weights: Floats) -> Floats:
    return (np.vecdot(values, weights) / weights.sum(axis=-1))[..., None]


def _like_a_cluster(variance: Floats, parallax: Floats, count: Floats) -> Floats:
    """Variances that are roundish on the sky, as deep as they are wide, and isotropic in motion."""
    width, depth, motion = np.split(_KINDS @ variance / _KINDS.sum(axis=1, keepdims=True), 3, 2)
    sky = (count * variance[:, :, :2] + _SHAPE_PRIOR * width) / (count + _SHAPE_PRIOR)
    depth = np.maximum(depth, width * parallax**2)
    motion = np.maximum(motion, (USUAL_SPEED * parallax / KM_S) ** 2)
    return np.maximum(np.concatenate([sky, depth, motion, motion], axis=2), _LEAST_SPREADS**2)


def _first_sides(offsets: Floats) -> np.ndarray:
    """Ways to split: across each coordinate and the longest axis, and round the densest place."""
    offsets = np.clip(offsets, -8, 8)
    along = np.vstack(
        [offsets[offsets.any(axis=1)], np.linalg.eigh(offsets @ offsets.T)[1][:, -1] @ offsets]
    )
    along -= along.mean(axis=1, keepdims=True)
    # Otsu's rule: the cut that leaves the largest variance between the two sides.
    ordered, below = np.sort(along), np.arange(1, along.shape[1])
    between = np.cumsum(ordered, axis=1)[:, :-1] ** 2 / (below * below[::-1])
    cuts = np.take_along_axis(ordered, between.argmax(axis=1, keepdims=True), axis=1)
    reach = KDTree(offsets.T).query(offsets.T, [max(_FEWEST_MEMBERS + 1, len(below) // 8)])[0]
    apart = np.linalg.norm(offsets.T - offsets.T[reach.argmin()], axis=1)
    return np.vstack([along <= cuts, apart <= 1.3 * reach.min()])
