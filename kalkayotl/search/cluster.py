"""A quick model of a cluster, fitted against a fixed background by expectation-maximisation.

The members share a space velocity, so their proper motions show perspective and scale with their
parallaxes. Their scatter is Gaussian, but for a share in which it is three times as wide.

On the sky the model gives the odds that a star is a member. Whatever thins the field at some place
(the edge of a query, a gap, dust or crowding) thins the members there too, and cancels in them.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._typing import Floats
from ..gaia.sky import tangent_frame
from .stars import (
    KM_S,
    UNKNOWN_MOTION_TERM,
    Stars,
    extent,
    invert,
    log_gaussian,
    squared_angles,
    truncation,
)

#: Gaia's systematic errors across a cluster, in mas and mas/yr.
_SYSTEMATICS = np.diag([0.008, 0.015, 0.015])[..., None] ** 2
_MOTION_AXES = np.diag([0.0, 1, 1])[..., None]
_TAIL_SCALE = 3.0
#: The tails' share: its prior, as a share and a number of imagined members, and its limit.
_TAIL_SHARE, _TAIL_PRIOR, _MOST_IN_TAILS = 0.05, 20.0, 0.25
#: In km/s: an open cluster's dispersion, and the spread of clusters' radial velocities.
USUAL_SPEED, _RADIAL_SPEED = 0.5, 40.0
#: The widths of log-normal priors on the squares of the error factor, depth and motion spread.
_PRIOR_WIDTHS = np.array([0.3, 1.5, 2.5])
#: The usual limits of the factor on the errors, and the greatest depth over the distance.
_LEAST_ERROR_FACTOR, MOST_ERROR_FACTOR, MOST_DEPTH = 0.7, 1.5, 0.15
#: A star moves apart from a cluster beyond this many standard deviations.
_APART = 5.0
#: Stars with a smaller membership are left out of the steps in parallax and motion.
_NEGLIGIBLE = 1e-4
#: Normal priors on the odds' coefficients, as means and widths. That on the core is round the
#: members' own radius, and the slope is 4 for a Plummer sphere.
_LEVEL, _LOG_CORE, _LOG_SLOPE, _TILT, _BEND, _PLUS, _CROSS = range(7)
_ODDS_MEANS = np.array([0.0, 0.0, np.log(3.0), 0.0, 0.0, 0.0, 0.0])
_ODDS_WIDTHS = np.array([5.0, 1.0, 0.4, 1.0, 0.5, 0.4, 0.4])


@dataclass(frozen=True)
class Odds:
    """The prior odds of a member against a field star, given its position and parallax error.

    They are an elliptical law of Elson, Fall and Freeman, times a smooth function of the error.
    """

    center: Floats
    coefficients: Floats
    #: The width of the centre's prior round the members' mean direction, in their radii.
    center_width: float = 1.0

    @classmethod
    def around(cls, stars: Stars, membership: Floats) -> "Odds":
        """A first guess from rough memberships."""
        center, radius = extent(stars.directions, membership)
        coefficients = _ODDS_MEANS.copy()
        coefficients[_LOG_CORE] = np.log(2 * radius)
        share = (membership.sum() + 0.5) / (len(stars) + 1)
        contrast = np.exp(cls(center, coefficients).log_odds(stars)).mean()
        coefficients[_LEVEL] = logit(share) - np.log(contrast)
        return cls(center, coefficients)

    def log_odds(self, stars: Stars) -> Floats:
        level, _, log_slope, tilt, bend = self.coefficients[:_PLUS]
        falloff = 0.5 * np.exp(log_slope) * np.log1p(self._squared_radii(stars)[0])
        return level - falloff + (tilt + bend * stars.faintness) * stars.faintness

    def improved(self, stars: Stars, membership: Floats, log_rivals: Floats) -> "Odds":
        """A step of logistic regression; `log_rivals` are the summed odds of all the others."""
        core, slope = np.exp(self.coefficients[[_LOG_CORE, _LOG_SLOPE]])
        across = tangent_frame(self.center)[:2]
        square, by_shape = self._squared_radii(stars)
        design = np.vstack(
            [
                np.ones(len(stars)),
                slope * square / (1 + square),
                -0.5 * slope * np.log1p(square),
                stars.faintness,
                stars.faintness**2,
                -0.5 * slope * by_shape / (1 + square),
            ]
        )
        middle, radius = extent(stars.directions, membership)
        means = _ODDS_MEANS + np.log(radius) * (np.arange(len(_ODDS_MEANS)) == _LOG_CORE)
        wanted = np.append(means - self.coefficients, across @ middle / core)
        precision = np.append(_ODDS_WIDTHS, [self.center_width * radius / core] * 2) ** -2
        expected = expit(self.log_odds(stars) - log_rivals)
        # Doubtful stars tell less than known ones would, which allows a longer step.
        weights = np.maximum(expected * (1 - expected), 0.5 * np.abs(membership - expected))
        doubt = np.clip(np.sum(membership * (1 - membership)) / (weights.sum() + 1e-9), 0, 0.6)
        curvature = (1 - doubt) * (design * weights) @ design.T + np.diag(precision)
        move = np.linalg.solve(curvature, design @ (membership - expected) + precision * wanted)
        move /= max(np.abs(move).max(), 1)
        # The members' share may peak at some brightness, but not rise towards both ends.
        move[_BEND] = min(move[_BEND], -self.coefficients[_BEND])
        center = self.center + core * move[-2:] @ across
        return Odds(
            center / np.linalg.norm(center), self.coefficients + move[:-2], self.center_width
        )

    def _squared_radii(self, stars: Stars) -> tuple[Floats, Floats]:
        """In units of the core; and their derivatives by the elongation and by the centre."""
        core, (plus, cross) = np.exp(self.coefficients[_LOG_CORE]), self.coefficients[_PLUS:]
        x, y = tangent_frame(self.center)[:2] @ stars.directions / core
        plain = squared_angles(stars.directions, self.center) / core**2
        mean = np.sqrt(1 + plus**2 + cross**2)
        derivatives = [
            plus / mean * plain - x * x + y * y,
            cross / mean * plain - 2 * x * y,
            2 * (cross * y - (mean - plus) * x),
            2 * (cross * x - (mean + plus) * y),
        ]
        return mean * plain - plus * (x * x - y * y) - 2 * cross * x * y, np.array(derivatives)


class Rivals(NamedTuple):
    """The field and the other clusters, at each star."""

    #: Their log density of parallax and proper motion.
    log_density: Floats
    #: Ln of the sum of their odds.
    log_odds: Floats


@dataclass(frozen=True)
class Cluster:
    odds: Odds
    parallax: float
    #: The ICRS velocity, as the proper motion in mas/yr that it makes at the cluster's distance.
    velocity: Floats
    #: The squares of the factor on the errors, of the core's depth over its distance, and of the
    #: spread of proper motions.
    variances: Floats
    most_error_factor: float
    tail_share: float = _TAIL_SHARE
    #: The log likelihood ratio by which it stands out from the field.
    evidence: float = 0.0
    _known: list[Any] = field(default_factory=list, init=False, repr=False, compare=False)

    @classmethod
    def around(
        cls, stars: Stars, chosen: np.ndarray, most_error_factor: float = MOST_ERROR_FACTOR
    ) -> "Cluster":
        """A first guess from stars of which most are members."""
        membership = np.zeros(len(stars))
        membership[chosen] = 1
        parallax, velocity, scatter = common_motion(stars[chosen])
        spread = np.clip(scatter / 2, _usual_spread(parallax), _widest_spread(parallax))
        depth = min(extent(stars.directions, membership)[1], MOST_DEPTH)
        variances = np.array([1.1, depth, spread]) ** 2
        return cls(Odds.around(stars, membership), parallax, velocity, variances, most_error_factor)

    @property
    def motion_spread(self) -> float:
        return float(np.sqrt(self.variances[2]))

    @property
    def is_cold(self) -> bool:
        """Whether its motions leave no room for a second group or a field among its members."""
        return self.motion_spread < _TAIL_SCALE * _usual_spread(self.parallax)

    def moves_apart(self, stars: Stars) -> np.ndarray:
        """Which stars move as no member with a sound astrometric solution could."""
        mean, (_, depth, _) = self._scatter(stars)
        spread = max(_widest_spread(self.parallax) / 2, self.motion_spread)
        variance = np.maximum(np.einsum("iin->in", stars.noise + depth)[1:], spread**2)
        return ((stars.values - mean)[1:] ** 2 / variance).sum(axis=0) > _APART**2

    def log_density(self, stars: Stars) -> Floats:
        """The members' log density of each star's parallax and proper motion."""
        (core, _), (tail, _) = self._core_and_tail(stars, *self._scatter(stars))
        return np.logaddexp(core, tail)

    def terms(self, stars: Stars) -> Floats:
        """The log density and the prior log odds; those of the last stars asked for are kept."""
        if not self._known or self._known[0] is not stars:
            self._known[:] = stars, np.array([self.log_density(stars), self.odds.log_odds(stars)])
        return self._known[1]

    def motion_log_density(self, stars: Stars) -> Floats:
        """The members' log density of each star's proper motion, given its parallax."""
        of_parallax = self.log_density(stars.without_motions())
        return self.log_density(stars) - of_parallax - UNKNOWN_MOTION_TERM * stars.has_motion

    def generous_log_density(self, stars: Stars) -> Floats:
        """Like `log_density`, with far wider tails in errors, depth and velocity, each apart."""
        mean, (_, depth, motion) = self._scatter(stars)
        motion = motion + _MOTION_AXES * _usual_spread(self.parallax) ** 2 / 4
        total = np.full(len(stars), -np.inf)
        for (a, share_a), (b, share_b), (c, share_c) in product(
            [(1.1, 0.9), (3.5, 0.1)], [(1.2, 0.97), (5.0, 0.03)], [(1.1, 0.9), (4.0, 0.1)]
        ):
            noise = stars.scaled_noise(a**2 * self.variances[0])
            covariance = noise + b**2 * depth + c**2 * motion + _SYSTEMATICS
            term = log_gaussian(stars, mean, covariance) + np.log(share_a * share_b * share_c)
            total = np.logaddexp(total, term)
        return total

    def membership(self, stars: Stars, background: Rivals) -> Floats:
        return expit(self.terms(stars).sum(axis=0) - sum(background))

    def fitted(self, stars: Stars, background: Rivals, steps: int) -> "Cluster":
        """The cluster after some steps, in which only the stars near it can be members."""
        near = np.flatnonzero(self.membership(stars, background) > _NEGLIGIBLE)
        cluster, candidates, rivals = self, stars[near], np.add(*background)[near]
        membership = np.zeros(len(stars))
        for _ in range(steps):
            cluster, membership[near] = cluster._step(candidates, rivals)
            odds = cluster.odds.improved(stars, membership, background.log_odds)
            cluster = replace(cluster, odds=odds)
        return cluster

    def _scatter(self, stars: Stars) -> tuple[Floats, list[Floats]]:
        """The mean, and the covariance about it from errors, depth and velocities."""
        mean = np.vstack([np.full(len(stars), self.parallax), self.velocity @ stars.axes])
        return mean, [
            stars.scaled_noise(self.variances[0]),
            (self.variances[1] + self._outer_depth(stars)) * mean * mean[:, None],
            self.variances[2] * _MOTION_AXES,
        ]

    def _outer_depth(self, stars: Stars) -> Floats:
        """As in a Plummer sphere, stars far from the centre on the sky span more depth."""
        return squared_angles(stars.directions, self.odds.center) / 4

    def _core_and_tail(
        self, stars: Stars, mean: Floats, parts: list[Floats]
    ) -> list[tuple[Floats, Floats]]:
        """The log density times the share, and the covariance, of each."""
        core = sum(parts) + _SYSTEMATICS
        tail = core * np.where(stars.has_motion, _TAIL_SCALE**2, 1)
        tail[0, 0] = core[0, 0] * _TAIL_SCALE**2
        return [
            (np.log(share) + log_gaussian(stars, mean, covariance), covariance)
            for share, covariance in ((1 - self.tail_share, core), (self.tail_share, tail))
        ]

    def _step(self, stars: Stars, rivals: Floats) -> tuple["Cluster", Floats]:
        """A step of Fisher scoring in the parallax, the velocity and the variances' logarithms."""
        mean, parts = self._scatter(stars)
        (core, covariance), (tail, wide) = self._core_and_tail(stars, mean, parts)
        member = expit(self.odds.log_odds(stars) + np.logaddexp(core, tail) - rivals)
        if member.sum() < 1:
            return self, member
        in_tail = member * expit(tail - core)
        weight = member - in_tail * (1 - _TAIL_SCALE**-2)
        precision = invert(covariance)[0]
        pull = np.einsum("ijn,jn->in", precision, stars.values - mean)
        cut_by_mean, cut_by_width = (
            (member - in_tail) * of_core + in_tail * of_tail
            for of_core, of_tail in zip(
                truncation(stars.limits, mean, covariance)[1:],
                truncation(stars.limits, mean, wide)[1:],
                strict=True,
            )
        )

        # The mean is linear in the parallax and the velocity.
        design = np.zeros((3, 4, len(stars)))
        design[0, 0], design[1:, 1:] = 1, stars.axes
        weighted = np.einsum("ijn,jkn->ikn", precision * weight, design)
        radial = np.append(0, self.odds.center) * KM_S / _RADIAL_SPEED / max(self.parallax, 0.05)
        curvature = (design @ weighted.mT).sum(axis=0) + np.outer(radial, radial) + 1e-6 * np.eye(4)
        slope = np.einsum("ikn,in->k", design, weight * pull - cut_by_mean)
        move = np.linalg.solve(curvature, slope - radial * (radial[1:] @ self.velocity))

        in_core = self.variances[1] / (self.variances[1] + self._outer_depth(stars))
        measured = np.array([np.ones(len(stars)), stars.has_motion, stars.has_motion])
        changes = np.array(np.broadcast_arrays(parts[0] * measured, parts[1] * in_core, parts[2]))
        relative = np.einsum("ijn,ajkn->aikn", precision, changes)
        slope = np.einsum("in,aijn,jn->a", pull * weight, changes, pull)
        slope -= np.einsum("aiin,n->a", relative, member)
        slope -= np.einsum("aiin,in->a", changes, cut_by_width / np.einsum("iin->in", covariance))
        curvature = np.einsum("aijn,bjin->ab", relative * member, relative)
        # Where parallaxes do not resolve the depth, the size on the sky gives it.
        radius = extent(stars.directions, member)[1]
        usual = np.array([1.1, radius / np.sqrt(2), _usual_spread(self.parallax)]) ** 2
        slope = slope / 2 - np.log(self.variances / usual) / _PRIOR_WIDTHS**2
        change = np.linalg.solve(curvature / 2 + np.diag(_PRIOR_WIDTHS**-2), slope)
        least = np.array([_LEAST_ERROR_FACTOR, 1e-6, 1e-3])
        most = [
            self.most_error_factor,
            np.hypot(MOST_DEPTH, radius / 2),
            _widest_spread(self.parallax),
        ]
        variances = self.variances * np.exp(np.clip(change, -1, 1))
        tail_share = (in_tail.sum() + _TAIL_SHARE * _TAIL_PRIOR) / (member.sum() + _TAIL_PRIOR)
        return replace(
            self,
            parallax=float(self.parallax + move[0]),
            velocity=self.velocity + move[1:],
            variances=np.clip(variances, least**2, np.square(most)),
            tail_share=min(tail_share, _MOST_IN_TAILS),
        ), member


def common_motion(stars: Stars) -> tuple[float, Floats, float]:
    """The median parallax, the velocity of least absolute deviations, and the median deviation."""
    seeds = stars[stars.has_motion == stars.has_motion.any()]
    parallax = float(np.median(seeds.values[0]))
    velocity, weights = np.zeros(3), np.ones(len(seeds))
    for _ in range(5):
        curvature = np.einsum("ijn,ikn->jk", seeds.axes * weights, seeds.axes)
        slope = np.einsum("ijn,in->j", seeds.axes * weights, seeds.values[1:])
        velocity = np.linalg.solve(curvature + 1e-4 * weights.sum() * np.eye(3), slope)
        offsets = np.hypot(*(seeds.values[1:] - velocity @ seeds.axes))
        weights = 1 / (offsets + _usual_spread(parallax))
    return parallax, velocity, float(np.median(offsets))


def could_be_cluster(stars: Stars) -> bool:
    """Whether some stars are as thin in parallax, and as cold in motion, as a `Cluster` may be."""
    parallax, _, scatter = common_motion(stars)
    errors = MOST_ERROR_FACTOR * np.sqrt(np.median(np.einsum("iin->in", stars.noise), axis=1))
    radius = extent(stars.directions, np.ones(len(stars)))[1]
    depth = np.hypot(MOST_DEPTH, radius / 2) * parallax
    is_thin = 1.48 * np.median(np.abs(stars.values[0] - parallax)) < np.hypot(depth, errors[0])
    return bool(is_thin and scatter < np.hypot(_widest_spread(parallax), errors[1]))


def _widest_spread(parallax: float) -> float:
    """In mas/yr: that of the great globular clusters, or of a near association."""
    return float(np.hypot(0.7, 3.0 * max(parallax, 0) / KM_S))


def _usual_spread(parallax: float) -> float:
    return float(np.hypot(0.02, USUAL_SPEED * max(parallax, 0) / KM_S))
