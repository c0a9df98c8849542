"""A group's stars per steradian, for lists that have too little field to compare it with."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Floats
from ..structure.ellipse import Ellipse
from ..structure.footprint import Footprint
from .stars import Stars

#: The number of imagined stars that hold a population's errors to those of the list.
_GRADE_PRIOR = 30.0
_NEGLIGIBLE = 1e-4


def grade_counts(stars: Stars, weights: Floats, n_grades: int) -> Floats:
    """How many of a population's stars have each grade of error."""
    usual = np.bincount(stars.grade, minlength=n_grades) + 0.5
    counts = np.bincount(stars.grade, weights, n_grades) + _GRADE_PRIOR * usual / usual.sum()
    return counts * (weights.sum() + 1e-6) / counts.sum()


@dataclass(frozen=True, eq=False)
class Patch:
    """It serves a `Cluster` in place of its `Odds`."""

    ellipse: Ellipse
    counts: Floats

    @classmethod
    def around(cls, footprint: Footprint, stars: Stars, membership: Floats, n_grades: int) -> Self:
        """A first guess from rough memberships."""
        ellipse = Ellipse.around(footprint, stars.directions, membership + 1e-12)
        return cls(ellipse, grade_counts(stars, membership, n_grades))

    @property
    def center(self) -> Floats:
        return self.ellipse.center

    def log_odds(self, stars: Stars) -> Floats:
        """Ln of the members per steradian that have each star's grade."""
        return self.ellipse.log_density(stars.directions) + np.log(self.counts)[stars.grade]

    def improved(self, stars: Stars, membership: Floats, log_rivals: Floats) -> Self:
        near, ellipse = membership > _NEGLIGIBLE, self.ellipse
        if near.any():
            ellipse = ellipse.improved(stars.directions[:, near], membership[near])
        return type(self)(ellipse, grade_counts(stars, membership, len(self.counts)))
