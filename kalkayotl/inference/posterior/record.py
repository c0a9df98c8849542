"""What a sampler hands to the results."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats, Integers
from ...diagram.record import DiagramResult
from ...members.membership import likely_members
from ..populations.base import ClusterPopulation
from .diagnostics import Diagnostic
from .stars import AllStars, Outsiders, StarPosterior

#: A size is resolved if its 95% interval starts above this share of its median.
LEAST_RESOLVED = 0.4


def is_resolved(depth: Floats) -> bool:
    """Whether the draws put a depth clearly above zero: its square by about two sigma or more."""
    least, median = np.quantile(depth, [0.025, 0.5])
    return bool(least >= LEAST_RESOLVED * median)


@dataclass(frozen=True)
class Posterior:
    """Draws of one group of a fit. Arrays of draws have the shape (chain, draw, ...)."""

    #: The inferred parameters; empty when all are fixed.
    parameters: dict[str, Floats]
    #: The fixed parameters, without those two axes.
    fixed: dict[str, Floats]
    #: A unit's name, or "", for every name in ``parameters`` and ``fixed``.
    units: dict[str, str]
    #: The cluster's distance in pc; None for a Galactic prior.
    distance: Floats | None
    #: Half the range of distances, in pc, that holds the central 68% of the cluster's stars.
    depth: Floats | None
    #: The sampler's statistics under ArviZ's names; always has ``diverging``.
    sample_stats: dict[str, NDArray[Any]]
    #: By parameter, components as ``location[0]``; and ``error_field`` for all the modes.
    diagnostics: dict[str, Diagnostic]
    #: JSON values, described in ``docs/guide/results.rst``. Older saved fits lack some.
    settings: dict[str, Any]
    #: The stars that were fitted; and in a list that was searched, the others.
    stars: StarPosterior
    outsiders: Outsiders | None = None
    #: Its place among the groups of `stars`, which all the posteriors of one fit share.
    group: int = 0
    #: With isochrones, if the group has enough stars in its diagram.
    diagram: DiagramResult | None = None

    @property
    def population(self) -> ClusterPopulation:
        return self.stars.model.groups[self.group]

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Every declared value of the group, with the chains laid end to end."""
        return self.stars.model.layout.named(self.stars.values, self.group)

    @cached_property
    def all_stars(self) -> StarPosterior | AllStars:
        return self.stars if self.outsiders is None else AllStars(self.stars, self.outsiders)

    @property
    def fitted_index(self) -> Integers:
        """The positions of `stars` among all the stars."""
        everyone = self.all_stars
        return (
            everyone.fitted_index if isinstance(everyone, AllStars) else np.arange(everyone.n_stars)
        )

    def probable_members(self) -> Integers | None:
        """In a list that was searched, their positions among `stars`."""
        return None if self.outsiders is None else self.likely_members()

    def likely_members(self) -> Integers:
        """The places, among the fitted stars, of those more likely members than not."""
        return np.flatnonzero(likely_members(self.membership))

    @property
    def membership(self) -> Floats:
        """Each fitted star's probability of belonging to the group."""
        return self.stars.membership[:, self.group]

    @property
    def parallax_of_draws(self) -> tuple[float, float]:
        """The median of 1 / distance in mas, and its error."""
        assert self.distance is not None
        low, middle, high = np.quantile(1000 / self.distance, [0.1587, 0.5, 0.8413])
        return float(middle), float(high - low) / 2

    @property
    def parallax(self) -> tuple[float, float]:
        """The cluster's, and its error, in mas."""
        value, error = self.settings.get("parallax") or self.parallax_of_draws
        return value, error

    @property
    def distance_is_lower_limit(self) -> bool:
        return bool(self.settings.get("distance_is_lower_limit"))

    @property
    def distance_is_unmeasured(self) -> bool:
        """Whether the parallax is so clearly negative that it does not even give a limit."""
        return bool(self.settings.get("distance_is_unmeasured"))

    @property
    def is_unbounded(self) -> bool:
        """Whether the draws of the distance, and of all that grows with it, follow the prior."""
        return self.distance_is_lower_limit or self.distance_is_unmeasured

    @property
    def divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum())

    @property
    def converged(self) -> bool:
        return self.divergences == 0 and all(row.passes for row in self.diagnostics.values())
