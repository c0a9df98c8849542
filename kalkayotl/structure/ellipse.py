"""A group's density on the sky: an ellipse with the profile of Elson, Fall and Freeman.

On an equal-area plane the density is (1 + q)^(-1 - ν/2), where q is the squared elliptical radius
in units of the core. With ν = 2 that is Plummer's law, and with a large ν a Gaussian. It is
normalised within the footprint, so stars that the list could not hold do not bias it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, stats

from .._particles import sample
from .._typing import Floats
from ..gaia.sky import tangent_frame
from .footprint import Footprint, equal_area

#: The coefficients: the centre, ln of the half-number radius, the two components of the
#: elongation, and ln(ν - 1). An elongation e makes the ratio of the axes √(1 + e²) - e.
EAST, NORTH, LOG_RADIUS, PLUS, CROSS, LOG_INDEX = range(6)
#: The widths of their normal priors. Those of the centre are in units of the members' median
#: angle from it, round whose logarithm the radius's lies.
_PRIOR_WIDTHS = np.array([2.0, 2.0, 0.8, 0.6, 0.6, 1.2])
#: In radians. It gives a size to stars that share one position.
_LEAST_RADIUS = 1e-6


def _form(coefficients: Floats, plane: Floats) -> tuple[Floats, ...]:
    """The offsets from the centre, q, the square of the core radius, and ν."""
    east, north, log_radius, plus, cross, log_index = np.moveaxis(coefficients, -1, 0)[..., None]
    x, y, index = plane[0] - east, plane[1] - north, 1 + np.exp(log_index)
    core2 = np.exp(2 * log_radius) / np.expm1(np.log(4) / index)
    mean = np.sqrt(1 + plus**2 + cross**2)
    square = ((mean - plus) / core2 * x - 2 * cross / core2 * y) * x + (mean + plus) / core2 * y * y
    return x, y, square, core2, index


def falloff(coefficients: Floats, plane: Floats) -> Floats:
    """The log density, less the peak's; any sets of coefficients lead the shape."""
    *_, square, _, index = _form(coefficients, plane)
    return -(1 + index / 2) * np.log1p(square)


def _falloff_gradient(coefficients: Floats, plane: Floats) -> Floats:
    x, y, square, core2, index = _form(coefficients, plane)
    plus, cross = coefficients[[PLUS, CROSS]]
    mean, by_square = np.sqrt(1 + plus**2 + cross**2), -(1 + index / 2) / (1 + square)
    rate = np.log(4) / index
    of_square = [
        2 * (cross * y - (mean - plus) * x) / core2,
        2 * (cross * x - (mean + plus) * y) / core2,
        -2 * square,
        (plus / mean * (x * x + y * y) - x * x + y * y) / core2,
        (cross / mean * (x * x + y * y) - 2 * x * y) / core2,
        (index - 1) * square * rate / index / np.expm1(-rate),
    ]
    gradient = by_square * np.array(of_square)
    gradient[LOG_INDEX] -= (index - 1) / 2 * np.log1p(square)
    return gradient


@dataclass(frozen=True, eq=False)
class Ellipse:
    footprint: Footprint
    #: Rows: east, north and outward at the middle of the plane.
    frame: Floats
    coefficients: Floats
    #: A quadrature over the footprint: places on the plane, and solid angles.
    nodes: tuple[Floats, Floats]

    @classmethod
    def around(
        cls, footprint: Footprint, directions: Floats, weights: Floats, n_rays: int = 32
    ) -> Self:
        """A first guess from weighted directions, shape (3, stars)."""
        middle = directions @ weights
        for _ in range(3):
            chords = np.linalg.norm(directions.T - middle / np.linalg.norm(middle), axis=1)
            radius = _median(chords, weights) + _LEAST_RADIUS
            middle = directions @ (weights / (1 + (chords / radius) ** 2))
        frame = tangent_frame(middle)
        places, areas = footprint.nodes(frame[2], radius, n_rays, n_radii=n_rays // 4 + 8)
        coefficients = np.array([0, 0, np.log(radius), 0, 0, 0])
        return cls(footprint, frame, coefficients, (equal_area(frame, places), areas))

    def plane(self, directions: Floats) -> Floats:
        return equal_area(self.frame, directions)

    @cached_property
    def center(self) -> Floats:
        return self.directions(self.coefficients[[EAST, NORTH]])

    def directions(self, places: Floats) -> Floats:
        """The reverse of `plane`, with the coordinates along the last axis."""
        square = np.minimum(np.sum(places**2, axis=-1, keepdims=True), 4.0)
        return np.concatenate([np.sqrt(1 - square / 4) * places, 1 - square / 2], -1) @ self.frame

    @property
    def radius(self) -> float:
        """In radians; the ellipse of this mean radius holds half of the whole group."""
        return float(np.exp(self.coefficients[LOG_RADIUS]))

    def log_mass(self, coefficients: Floats) -> Floats:
        """Ln of the integral of exp(`falloff`) over the footprint."""
        return np.log(np.exp(falloff(coefficients, self.nodes[0])) @ self.nodes[1] + 1e-300)

    def share_within_footprint(self, coefficients: Floats) -> Floats:
        *_, core2, index = _form(coefficients, np.zeros((2, 1)))
        return np.minimum(
            np.exp(self.log_mass(coefficients)) / (2 * np.pi * core2 / index)[..., 0], 1
        )

    def log_density(self, directions: Floats) -> Floats:
        """Per steradian."""
        return falloff(self.coefficients, self.plane(directions)) - self._log_mass

    def radii(self, directions: Floats) -> Floats:
        """In radians: the geometric mean of the axes of the ellipse through each direction."""
        _, _, square, core2, _ = _form(self.coefficients, self.plane(directions))
        return np.sqrt(square * core2)

    def density_at(self, coefficients: Floats, radii: Floats) -> Floats:
        """Per steradian at such radii, with a row for each set of coefficients."""
        *_, core2, index = _form(coefficients, np.zeros((2, 1)))
        mass = np.exp(self.log_mass(coefficients))
        return (1 + radii**2 / core2) ** -(1 + index / 2) / mass[:, None]

    def prior(self, plane: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The means and the widths of the coefficients."""
        angles = np.hypot(*(plane - self.coefficients[:2, None]))
        radius = _median(angles, weights) + _LEAST_RADIUS
        middle = np.average(plane, axis=1, weights=weights / (1 + (angles / radius) ** 2))
        widths = _PRIOR_WIDTHS * [radius, radius, 1, 1, 1, 1]
        return np.array([*middle, np.log(radius), 0, 0, 0]), widths

    def scoring(self, plane: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The gradient of the log posterior, and its expected curvature."""
        places, areas = self.nodes
        mass = areas * np.exp(falloff(self.coefficients, places) - self._log_mass)
        gradient = _falloff_gradient(self.coefficients, np.hstack([places, plane]))
        gradient -= (gradient[:, : len(mass)] @ mass)[:, None]
        at_nodes, (means, widths) = gradient[:, : len(mass)], self.prior(plane, weights)
        slope = gradient[:, len(mass) :] @ weights + (means - self.coefficients) / widths**2
        return slope, weights.sum() * (at_nodes * mass) @ at_nodes.T + np.diag(widths**-2)

    def improved(self, directions: Floats, weights: Floats) -> Self:
        """After a step of Fisher scoring."""
        slope, curvature = self.scoring(self.plane(directions), weights)
        move = np.linalg.solve(curvature, slope)
        move /= max(np.abs(move / [self.radius, self.radius, 1, 1, 1, 2]).max() / 0.4, 1)
        moved = replace(self, coefficients=self.coefficients + move)
        if np.hypot(*moved.coefficients[:2]) < moved.radius:
            return moved
        # The nodes follow the centre.
        frame, coefficients = tangent_frame(moved.center), moved.coefficients * [0, 0, 1, 1, 1, 1]
        places, areas = self.footprint.nodes(frame[2], moved.radius, 64)
        return type(self)(self.footprint, frame, coefficients, (equal_area(frame, places), areas))

    @cached_property
    def _log_mass(self) -> Floats:
        return self.log_mass(self.coefficients)


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    counted = np.cumsum(weights[order])
    return float(np.interp(counted[-1] / 2, counted - weights[order] / 2, values[order]))


#: Fewer members have no profile to speak of; and with fewer than the second inside their own hull,
#: a list is taken not to have been cut.
_FEWEST, _FEWEST_INSIDE = 5, 12
_NEGLIGIBLE = 1e-3
#: The effective draws that are wanted, at most and at least; between those, that number times the
#: number of stars.
_MOST_DRAWS, _FEWEST_DRAWS, _BUDGET = 750, 150, 5e6
#: The most densities that are computed at once, which keeps the arrays in the processor's cache.
_BLOCK = 30_000


@dataclass(frozen=True, eq=False)
class SkyPosterior:
    #: At the peak.
    ellipse: Ellipse
    #: Draws of the ellipse's coefficients, and of the number of members in the list.
    coefficients: Floats
    n_members: Floats

    @classmethod
    def of(
        cls, footprint: Footprint, directions: Floats, membership: Floats, size: int, seed: int
    ) -> Self | None:
        """`size` draws, for directions of shape (3, stars); None if the stars show no profile."""
        weights = membership * (membership > _NEGLIGIBLE)
        inside = weights.copy()
        inside[footprint.corners] = inside[footprint.left_out] = 0
        if len(footprint.corners) and inside.sum() < _FEWEST_INSIDE:
            footprint, inside = Footprint(), weights
        directions, weights = directions[:, inside > 0], inside[inside > 0]
        if (
            weights.sum() < _FEWEST
            or np.linalg.matrix_rank(directions - directions[:, :1], 1e-9) < 2
        ):
            return None
        ellipse = Ellipse.around(footprint, directions, weights, n_rays=48)
        for _ in range(60):
            before, ellipse = ellipse.coefficients, ellipse.improved(directions, weights)
            if np.abs(ellipse.coefficients - before)[LOG_RADIUS:].max() < 1e-3:
                break
        rng = np.random.default_rng([seed, 3])
        draws, counts = _draw(ellipse, ellipse.plane(directions), weights, size, rng)
        noise = np.sqrt(membership @ (1 - membership)) * rng.standard_normal(size)
        return cls(ellipse, draws, membership.sum() + counts - counts.mean() + noise)

    @property
    def centers(self) -> Floats:
        return self.ellipse.directions(self.coefficients[:, :2])

    @property
    def radius(self) -> Floats:
        """In radians; the geometric mean of the axes of the ellipse that holds half the group."""
        return np.exp(self.coefficients[:, LOG_RADIUS])

    @property
    def ellipticity(self) -> Floats:
        elongation = np.hypot(*self.coefficients[:, [PLUS, CROSS]].T)
        return 1 - np.hypot(1, elongation) + elongation

    @property
    def position_angle(self) -> Floats:
        """Of the major axis, in degrees east of north, unwrapped round its mean in [0, 180)."""
        doubled = -self.coefficients[:, PLUS] + 1j * self.coefficients[:, CROSS]
        mean = np.mean(doubled / np.abs(doubled))
        return np.degrees(np.angle(mean) % (2 * np.pi) + np.angle(doubled / mean)) / 2

    @property
    def is_elongated(self) -> bool:
        """Whether a round group lies outside the 99% region of the elongation."""
        draws = self.coefficients[:, [PLUS, CROSS]]
        mean = draws.mean(axis=0)
        return bool(mean @ np.linalg.solve(np.cov(draws.T), mean) > stats.chi2.ppf(0.99, 2))

    @cached_property
    def share_outside(self) -> float:
        """Of the whole group, by the profile: the share that lies outside the footprint."""
        return 1 - float(np.median(self.ellipse.share_within_footprint(self.coefficients[:200])))

    @property
    def reaches_beyond_footprint(self) -> bool:
        """Whether the half-number radius does, in some direction."""
        return bool(np.median(self.radius) > self.ellipse.footprint.clearance(self.ellipse.center))


def _draw(
    ellipse: Ellipse, plane: Floats, membership: Floats, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws of the coefficients, and the number of members that each set implies.

    The memberships are taken to be those that the peak's profile gives. Another profile changes
    each star's odds by the ratio of the two densities there, so doubtful stars count for less. A
    point holds the coefficients, and then ln of the number of members over that at the peak.
    """
    at_peak = falloff(ellipse.coefficients, plane) - ellipse.log_mass(ellipse.coefficients)
    means, widths = ellipse.prior(plane, membership)
    count_at: dict[float, float] = {}

    @np.errstate(all="ignore")
    def log_posterior(points: Floats) -> Floats:
        coefficients, growth = points[:, :-1], points[:, -1]
        scale = growth - ellipse.log_mass(coefficients)
        member = membership * np.exp(falloff(coefficients, plane) + scale[:, None] - at_peak)
        either = member + (1 - membership)
        count_at.update(zip(growth, np.sum(member / np.maximum(either, 1e-300), 1), strict=True))
        likelihood = np.log(either).sum(axis=1) - membership.sum() * np.exp(growth)
        prior = -0.5 * np.sum(((coefficients - means) / widths) ** 2, axis=1)
        return np.nan_to_num(likelihood + prior, nan=-1e30, neginf=-1e30)

    def in_blocks(points: Floats) -> Floats:
        n_blocks = len(points) * max(len(membership), len(ellipse.nodes[1])) // _BLOCK
        blocks = np.array_split(points, np.clip(n_blocks, 1, len(points)))
        return np.concatenate([*map(log_posterior, blocks)])

    precision = linalg.block_diag(ellipse.scoring(plane, membership)[1], membership.sum())
    wanted = int(np.clip(_BUDGET / len(membership), _FEWEST_DRAWS, _MOST_DRAWS))
    peak = np.append(ellipse.coefficients, 0.0)
    points = sample(in_blocks, peak, np.linalg.inv(precision), wanted, rng)
    points = np.resize(points, (size, len(peak)))
    return points[:, :-1], np.array([count_at[growth] for growth in points[:, -1]])
