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

from .._typing import Floats, Integers
from ..gaia.sky import tangent_frame
from .gaussians import Gaussians
from .stars import (
    KM_S,
    UNKNOWN_MOTION_TERM,
    Stars,
    extent,
    invert,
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
#: Of more stars than this, a step takes a weighted sample: for the odds, and for the astrometry.
_MOST_FOR_ODDS, _MOST_FOR_STEP = 3000, 1000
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
        return self._log_odds(stars, self._on_plane(stars)[0])

    def _log_odds(self, stars: Stars, square: Floats) -> Floats:
        level, _, log_slope, tilt, bend = self.coefficients[:_PLUS]
        falloff = 0.5 * np.exp(log_slope) * np.log1p(square)
        return level - falloff + (tilt + bend * stars.faintness) * stars.faintness

    def improved(
        self, stars: Stars, counts: Floats, membership: Floats, log_rivals: Floats
    ) -> "Odds":
        """A step of logistic regression; `log_rivals` are the summed odds of all the others.

        Each star stands for its `counts` of stars.
        """
        core, slope = np.exp(self.coefficients[[_LOG_CORE, _LOG_SLOPE]])
        across, (plus, cross) = tangent_frame(self.center)[:2], self.coefficients[_PLUS:]
        (square, plain, x, y), mean = self._on_plane(stars), np.sqrt(1 + plus**2 + cross**2)
        # The square's derivatives by the elongation and by the centre.
        by_shape = [
            plus / mean * plain - x * x + y * y,
            cross / mean * plain - 2 * x * y,
            2 * (cross * y - (mean - plus) * x),
            2 * (cross * x - (mean + plus) * y),
        ]
        design = np.vstack(
            [
                np.ones(len(stars)),
                slope * square / (1 + square),
                -0.5 * slope * np.log1p(square),
                stars.faintness,
                stars.faintness**2,
                by_shape * (-0.5 * slope / (1 + square)),
            ]
        )
        middle, radius = extent(stars.directions, counts * membership)
        means = _ODDS_MEANS + np.log(radius) * (np.arange(len(_ODDS_MEANS)) == _LOG_CORE)
        wanted = np.append(means - self.coefficients, across @ middle / core)
        precision = np.append(_ODDS_WIDTHS, [self.center_width * radius / core] * 2) ** -2
        expected = expit(self._log_odds(stars, square) - log_rivals)
        # Doubtful stars tell less than known ones would, which allows a longer step.
        weights = counts * np.maximum(
            expected * (1 - expected), 0.5 * np.abs(membership - expected)
        )
        doubt = min(counts @ (membership * (1 - membership)) / (weights.sum() + 1e-9), 0.6)
        curvature = (1 - doubt) * (design * weights) @ design.T + np.diag(precision)
        score = design @ (counts * (membership - expected))
        move = np.linalg.solve(curvature, score + precision * wanted)
        move /= max(np.abs(move).max(), 1)
        # The members' share may peak at some brightness, but not rise towards both ends.
        move[_BEND] = min(move[_BEND], -self.coefficients[_BEND])
        center = self.center + core * move[-2:] @ across
        return Odds(
            center / np.linalg.norm(center), self.coefficients + move[:-2], self.center_width
        )

    def _on_plane(self, stars: Stars) -> tuple[Floats, Floats, Floats, Floats]:
        """In units of the core: the squared elliptical and plain radii, and east and north."""
        core, (plus, cross) = np.exp(self.coefficients[_LOG_CORE]), self.coefficients[_PLUS:]
        x, y = tangent_frame(self.center)[:2] / core @ stars.directions
        plain = squared_angles(stars.directions, self.center) / core**2
        mean = np.sqrt(1 + plus**2 + cross**2)
        return mean * plain - plus * (x * x - y * y) - 2 * cross * x * y, plain, x, y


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
        mean, depth2 = self._expected(stars)
        spread = max(_widest_spread(self.parallax) / 2, self.motion_spread)
        variance = np.maximum((np.einsum("iin->in", stars.noise) + depth2 * mean**2)[1:], spread**2)
        return ((stars.values - mean)[1:] ** 2 / variance).sum(axis=0) > _APART**2

    def log_density(self, stars: Stars) -> Floats:
        """The members' log density of each star's parallax and proper motion."""
        return self._core_and_tail(stars).log_density(stars, *self._expected(stars))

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
        errors, depths = [(1.1, 0.9), (3.5, 0.1)], [(1.2, 0.97), (5.0, 0.03)]
        scales, shares = np.array([*product(errors, depths, [(1.1, 0.9), (4.0, 0.1)])]).T
        noise, depth, motion = scales**2 * np.c_[[self.variances[0], 1, 1]]
        motion *= self.variances[2] + _usual_spread(self.parallax) ** 2 / 4
        shapes = (motion * _MOTION_AXES + _SYSTEMATICS).T
        gaussians = _centred(stars, shares.prod(axis=0), shapes, noise, depth)
        return gaussians.log_density(stars, *self._expected(stars))

    def membership(self, stars: Stars, background: Rivals) -> Floats:
        return expit(self.terms(stars).sum(axis=0) - sum(background))

    def fitted(self, stars: Stars, background: Rivals, steps: int) -> "Cluster":
        """The cluster after some steps, in which only the stars near it can be members."""
        membership, log_odds = self.membership(stars, background), self.terms(stars)[1]
        is_near = membership > _NEGLIGIBLE
        scores = membership + expit(log_odds - background.log_odds)
        rows, counts = _sample(np.arange(len(stars)), scores, _MOST_FOR_ODDS)
        sample, near = stars[rows], is_near[rows]
        nearby, total = sample[near], np.add(*background)
        few, weights = _sample(np.flatnonzero(is_near), membership[is_near], _MOST_FOR_STEP)
        cluster, candidates, membership = self, stars[few], np.zeros(len(rows))
        for _ in range(steps):
            stepped, member = cluster._step(candidates, weights, total[few])
            if len(few) < is_near.sum() or len(rows) < len(stars):
                member = expit(cluster.terms(nearby).sum(axis=0) - total[rows[near]])
            membership[near] = member
            odds = cluster.odds.improved(sample, counts, membership, background.log_odds[rows])
            cluster = replace(stepped, odds=odds)
        return cluster

    def _expected(self, stars: Stars) -> tuple[Floats, Floats]:
        """Each star's mean values as a member, and the relative variance that the depth gives them.

        As in a Plummer sphere, stars far from the centre on the sky span more depth.
        """
        mean = np.vstack([np.full(len(stars), self.parallax), self.velocity @ stars.axes])
        return mean, self.variances[1] + squared_angles(stars.directions, self.odds.center) / 4

    def _core_and_tail(self, stars: Stars) -> Gaussians:
        shares, factors = np.array([[1 - self.tail_share, self.tail_share], [1, _TAIL_SCALE**2]])
        shapes = (factors * (self.variances[2] * _MOTION_AXES + _SYSTEMATICS)).T
        return _centred(stars, shares, shapes, factors * self.variances[0], factors)

    def _step(self, stars: Stars, counts: Floats, rivals: Floats) -> tuple["Cluster", Floats]:
        """A step of Fisher scoring in the parallax, the velocity and the variances' logarithms.

        Each star stands for its `counts` of stars. Also returns their memberships before the step.
        """
        (mean, depth2), both = self._expected(stars), self._core_and_tail(stars)
        core, tail = (
            Gaussians(*(each[n : n + 1] for each in both)).log_density(stars, mean, depth2)
            for n in range(2)
        )
        membership = expit(self.odds.log_odds(stars) + np.logaddexp(core, tail) - rivals)
        if (member := counts * membership).sum() < 1:
            return self, membership
        # The covariance has a part from the errors, from the depth, and from the velocities.
        noise, stretch = stars.scaled_noise(self.variances[0]), mean * mean[:, None]
        motion = self.variances[2] * _MOTION_AXES
        covariance = noise + depth2 * stretch + motion + _SYSTEMATICS
        in_tail = member * expit(tail - core)
        weight = member - in_tail * (1 - _TAIL_SCALE**-2)
        precision = invert(covariance)[0]
        pull = np.einsum("ijn,jn->in", precision, stars.values - mean)
        cut_by_mean, cut_by_width = np.zeros((2, *mean.shape))
        for share, factor in zip((member - in_tail, in_tail), both.depth_factors, strict=True):
            if len(stars.cut_axes):
                _, by_mean, by_width = truncation(stars.limits, mean, factor * covariance)
                cut_by_mean += share * by_mean
                cut_by_width += share * by_width

        # The mean is linear in the parallax and the velocity.
        design = np.zeros((3, 4, len(stars)))
        design[0, 0], design[1:, 1:] = 1, stars.axes
        weighted = np.einsum("ijn,jkn->ikn", precision * weight, design)
        radial = np.append(0, self.odds.center) * KM_S / _RADIAL_SPEED / max(self.parallax, 0.05)
        curvature = (design @ weighted.mT).sum(axis=0) + np.outer(radial, radial) + 1e-6 * np.eye(4)
        slope = np.einsum("ikn,in->k", design, weight * pull - cut_by_mean)
        move = np.linalg.solve(curvature, slope - radial * (radial[1:] @ self.velocity))

        measured = np.array([np.ones(len(stars)), stars.has_motion, stars.has_motion])
        changes = np.array(
            np.broadcast_arrays(noise * measured, self.variances[1] * stretch, motion)
        )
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
        ), membership


def _centred(stars: Stars, shares: Floats, shapes: Floats, *factors: Floats) -> Gaussians:
    """Gaussians round the stars' expected values, with the same shares in every grade."""
    by_grade = np.outer(shares, np.ones(stars.grade.max(initial=0) + 1))
    return Gaussians(by_grade, np.zeros((len(shares), 3)), shapes, *factors)


def _sample(rows: Integers, scores: Floats, size: int) -> tuple[Integers, Floats]:
    """All of up to `size` rows; of more, at most twice that many, which favour the high scores.

    Also returns the number of rows that each stands for. No random numbers are used.
    """
    chance = np.minimum(size * np.maximum(scores / (scores.sum() + 1e-9), 1 / max(len(rows), 1)), 1)
    is_kept = np.diff(np.floor(0.5 + np.cumsum(chance)), prepend=0) > 0
    return rows[is_kept], 1 / chance[is_kept]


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
