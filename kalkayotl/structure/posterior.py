"""The posterior of a group's profile on the sky, given each star's probability of membership."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, stats

from .._particles import sample
from .._typing import Floats
from .ellipse import CROSS, LOG_RADIUS, PLUS, Ellipse, falloff
from .footprint import Footprint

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

    @property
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
