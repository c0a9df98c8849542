"""The posterior of a group's profile on the sky, given each star's probability of membership."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats

from .._typing import Floats
from .ellipse import CROSS, LOG_RADIUS, PLUS, Ellipse, falloff
from .footprint import Footprint

#: Fewer members have no profile to speak of; and with fewer than the second inside their own hull,
#: a list is taken not to have been cut.
_FEWEST, _FEWEST_INSIDE = 5, 12
_NEGLIGIBLE = 1e-3
_DEGREES, _ROUNDS = 7, 6
#: The proposals in a round, at most and at least; and between those, the budget of star-proposals.
_MOST_PROPOSALS, _FEWEST_PROPOSALS, _BUDGET = 1500, 300, 1e7
_BLOCK = 50_000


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
        draws, counts = _Sampler(ellipse, ellipse.plane(directions), weights).draw(size, rng)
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

    @property
    def share_outside(self) -> float:
        """Of the whole group, by the profile: the share that lies outside the footprint."""
        return 1 - float(np.median(self.ellipse.share_within_footprint(self.coefficients[:200])))

    @property
    def reaches_beyond_footprint(self) -> bool:
        """Whether the half-number radius does, in some direction."""
        return bool(np.median(self.radius) > self.ellipse.footprint.clearance(self.ellipse.center))


class _Sampler:
    """Adaptive importance sampling of the coefficients, and of ln of the number of members.

    The memberships are taken to be those that the peak's profile gives. Another profile changes
    each star's odds by the ratio of the two densities there, so doubtful stars count for less.
    """

    def __init__(self, ellipse: Ellipse, plane: Floats, membership: Floats) -> None:
        self._ellipse, self._plane, self._membership = ellipse, plane, membership
        self._at_peak = falloff(ellipse.coefficients, plane) - ellipse.log_mass(
            ellipse.coefficients
        )
        self._prior = ellipse.prior(plane, membership)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Coefficients, and the number of members that each set implies."""
        mean, shape = np.append(self._ellipse.coefficients, 0.0), np.zeros((7, 7))
        shape[:6, :6] = np.linalg.inv(self._ellipse.scoring(self._plane, self._membership)[1])
        shape[6, 6] = 1 / self._membership.sum()
        count = int(np.clip(_BUDGET / len(self._membership), _FEWEST_PROPOSALS, _MOST_PROPOSALS))
        rounds = []
        for _ in range(_ROUNDS):
            white = stats.multivariate_t(np.zeros(7), df=_DEGREES)
            steps, root = white.rvs(count, random_state=rng), np.linalg.cholesky(shape)
            points = mean + steps @ root.T
            blocks = np.array_split(
                points, min(count * len(self._membership) // _BLOCK + 25, count)
            )
            heights, counts = np.hstack([self._log_posterior(block) for block in blocks])
            weights = special.softmax(np.nan_to_num(heights, nan=-np.inf) - white.logpdf(steps))
            effective = 1 / np.sum(weights**2)
            rounds.append((points, counts, weights * effective))
            if sum(each[2].sum() for each in rounds) > count / 2:
                break
            # The earlier shape counts as some draws, in case a few carry the weights.
            scatter = np.cov(points.T, aweights=weights, ddof=0)
            mean, shape = weights @ points, (effective * scatter + 20 * shape) / (effective + 20)
        points, counts, weights = map(np.concatenate, zip(*rounds, strict=True))
        levels = (rng.permutation(size) + 0.5) / size * weights.sum()
        chosen = np.searchsorted(np.cumsum(weights), levels)
        return points[chosen, :6], counts[chosen]

    def _log_posterior(self, points: Floats) -> tuple[Floats, Floats]:
        coefficients, growth, (means, widths) = points[:, :6], points[:, 6], self._prior
        with np.errstate(all="ignore"):
            scale = growth - self._ellipse.log_mass(coefficients)
            change = falloff(coefficients, self._plane) + scale[:, None] - self._at_peak
            member = self._membership * np.exp(change)
            either = member + (1 - self._membership)
            likelihood = np.log(either).sum(axis=1) - self._membership.sum() * np.exp(growth)
            prior = -0.5 * np.sum(((coefficients - means) / widths) ** 2, axis=1)
            return likelihood + prior, np.sum(member / np.maximum(either, 1e-300), axis=1)
