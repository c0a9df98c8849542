"""The odds that a star is a member, before its parallax and motion are looked at.

Whatever thins the field at some place (the edge of a query, a gap, dust or crowding) thins the
members there too, and cancels in these odds. So the search needs no map of the list's footprint.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .._typing import Floats
from ..gaia.sky import tangent_frame
from .stars import Stars

#: Normal priors on the coefficients, as means and widths. That on the core is round the members'
#: own radius, and the slope is 4 for a Plummer sphere.
_LEVEL, _LOG_CORE, _LOG_SLOPE, _TILT, _BEND, _PLUS, _CROSS = range(7)
_PRIOR_MEANS = np.array([0.0, 0.0, np.log(3.0), 0.0, 0.0, 0.0, 0.0])
_PRIOR_WIDTHS = np.array([5.0, 1.0, 0.4, 1.0, 0.5, 0.4, 0.4])
#: In radians. It gives a size to stars that share one position.
_LEAST_RADIUS = 1e-6


@dataclass(frozen=True)
class Odds:
    """An elliptical law of Elson, Fall and Freeman, times a smooth function of the error."""

    center: Floats
    coefficients: Floats

    @classmethod
    def around(cls, stars: Stars, membership: Floats) -> "Odds":
        """A first guess from rough memberships."""
        center, radius = extent(stars.directions, membership)
        coefficients = _PRIOR_MEANS.copy()
        coefficients[_LOG_CORE] = np.log(2 * radius)
        share = (membership.sum() + 0.5) / (len(stars) + 1)
        contrast = np.exp(cls(center, coefficients).log_odds(stars)).mean()
        coefficients[_LEVEL] = logit(share) - np.log(contrast)
        return cls(center, coefficients)

    def log_odds(self, stars: Stars) -> Floats:
        """Of a member against a field star."""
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
        means = _PRIOR_MEANS + np.log(radius) * (np.arange(len(_PRIOR_MEANS)) == _LOG_CORE)
        wanted = np.append(means - self.coefficients, across @ middle / core)
        precision = np.append(_PRIOR_WIDTHS, [radius / core] * 2) ** -2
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
        return Odds(center / np.linalg.norm(center), self.coefficients + move[:-2])

    def _squared_radii(self, stars: Stars) -> tuple[Floats, Floats]:
        """In units of the core; and their derivatives by the elongation and by the centre."""
        core, (plus, cross) = np.exp(self.coefficients[_LOG_CORE]), self.coefficients[_PLUS:]
        x, y = tangent_frame(self.center)[:2] @ stars.directions / core
        plain, mean = (
            squared_angles(stars.directions, self.center) / core**2,
            np.sqrt(1 + plus**2 + cross**2),
        )
        derivatives = [
            plus / mean * plain - x * x + y * y,
            cross / mean * plain - 2 * x * y,
            2 * (cross * y - (mean - plus) * x),
            2 * (cross * x - (mean + plus) * y),
        ]
        return mean * plain - plus * (x * x - y * y) - 2 * cross * x * y, np.array(derivatives)


def squared_angles(directions: Floats, center: Floats) -> Floats:
    """The squares of the chords from a direction, which are nearly those of the angles."""
    return ((directions - center[:, None]) ** 2).sum(axis=0)


def extent(directions: Floats, weights: Floats) -> tuple[Floats, float]:
    """The stars' mean direction, and the geometric mean of their angles from it in radians."""
    weights = weights + 1e-12
    middle = directions @ weights
    middle /= np.linalg.norm(middle)
    square = squared_angles(directions, middle) + _LEAST_RADIUS**2
    return middle, float(np.exp(np.average(np.log(square), weights=weights) / 2))
