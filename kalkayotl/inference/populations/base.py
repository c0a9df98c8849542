"""What every population has, and what a cluster has besides."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ..._typing import Floats
from ...priors.base import CAREFUL, MAX_SHAPES, Profile
from ...structure.footprint import Footprint
from ..integral.integrator import SHORTCUTS, address_of, integrator
from ..parts.first_look import FirstLook
from ..parts.part import Declared, Named, ObservedStars, Part, Term, per_star

#: The shape parameters of the family's profile, whose entries have their names.
SHAPE = Declared("shape", shape=(MAX_SHAPES,), neutral=1.0, is_reported=False)
#: A group's share of all the members is its abundance over their sum.
ABUNDANCE = Declared("abundance", neutral=1.0, is_reported=False)
ONE_SIGMA = special.ndtr(np.array([-1.0, 1.0]))
#: Far beyond these the arithmetic breaks down into false peaks, which a chain's first steps can
#: reach.
LEAST_SCALE, FARTHEST = 1e-20, 1e8


@dataclass(frozen=True, kw_only=True, eq=False)
class Population(Part, ABC):
    """Its kernel places each component on the stars' lines of sight, and the terms do the rest."""

    is_field: ClassVar[bool] = False
    #: If not, `log_factor` is its whole density, and the profile only gives its stars' distances.
    is_integrated: ClassVar[bool] = True

    #: The fixed part of each star's log density; minus infinity if the star cannot belong.
    log_factor: Floats = per_star()
    terms: tuple[Term, ...] = ()
    profile: Profile

    @property
    @abstractmethod
    def geometry(self) -> int:
        """What the profile's variable stands for: one of those in `integral.records`."""

    @property
    def n_components(self) -> int:
        return 1

    @property
    def whole_power(self) -> int:
        """The power of the integral of the profile alone that multiplies a star's likelihood."""
        return 0

    def residual_variance(self, stars: ObservedStars) -> Floats:
        return stars.residual_variance

    def fixed_log_density(self) -> Floats:
        return self.log_factor

    def term(self, kind: type[Term]) -> Any:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def for_simulation(self) -> Self:
        """Without the terms that condition on the data."""
        terms = (term.for_simulation() for term in self.terms if not term.needs_data)
        return replace(self, terms=tuple(terms))

    def select(self, index: Any) -> Self:
        return replace(super().select(index), terms=tuple(t.select(index) for t in self.terms))

    def compile(self) -> None:
        """All that is its own, ahead of use."""
        self.profile.compiled()
        self._shortcut_address()
        for part in (self, *self.terms):
            part.kernel_address()

    def _shortcut_address(self) -> int:
        shortcut = SHORTCUTS.get((self.profile.shortcut, self.geometry))
        return address_of(shortcut) if shortcut and self.is_integrated else 0

    def profile_record(self) -> dict[str, int]:
        """The fields of a PROFILE, whose addresses hold for this process only."""
        log_density, extent = self.profile.compiled()
        return {
            "log_density": log_density.address,
            "extent": extent.address,
            "integrator": address_of(integrator),
            "quick": self._shortcut_address(),
            "geometry": self.geometry,
            "shortcut": self.profile.shortcut,
            "n_shapes": self.profile.n_shapes,
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusterPopulation(Population):
    """A group of stars that follow a family. Its methods take draws, or one set of values."""

    @classmethod
    @abstractmethod
    def pose(
        cls, look: FirstLook, footprint: Footprint | None, **common: Any
    ) -> tuple[Self, dict[str, Any]] | None:
        """The population and the entries of its values, or None if the family needs another."""

    @abstractmethod
    def first_guess(self, look: FirstLook, parallaxes: Floats, depths: Floats) -> dict[str, Any]:
        """Values for components at these parallaxes, which are this deep in parallax."""

    @abstractmethod
    def distance(self, values: Named) -> Floats | None:
        """In pc; None for a law of the Galaxy."""

    @abstractmethod
    def depth(self, values: Named) -> Floats | None:
        """Half the range that holds the central 68% of the stars, in pc."""

    @abstractmethod
    def density(self, distance: Floats, values: Named) -> Floats:
        """Of the stars' distances, per pc, for one set of values."""

    @abstractmethod
    def in_parallax(self, values: Named, stars: ObservedStars) -> tuple[Floats, Floats, Floats]:
        """Roughly each component's parallax, width and weight, shape (components, 1 or stars)."""

    def shape_parameters(self, values: Named) -> Floats:
        return np.asarray(values[SHAPE.name][..., : self.profile.n_shapes])

    @abstractmethod
    def _half_range(self, shape: tuple[float, ...], cells: int = 1024) -> float:
        """The `depth` for one shape, in units of the scale."""

    def _half_ranges(self, values: Named) -> Floats:
        """In units of the scale; for one shape parameter, interpolated between a few values."""
        shapes = self.shape_parameters(values)
        rows = shapes.reshape(math.prod(shapes.shape[:-1]), shapes.shape[-1])
        if not np.ptp(rows, axis=0).any():
            return np.full(shapes.shape[:-1], self._half_range(tuple(rows[0])))
        if self.profile.shortcut == CAREFUL:
            halves = [self._half_range(tuple(row), 256) for row in rows]
            return np.reshape(halves, shapes.shape[:-1])
        grid = np.geomspace(rows.min(), rows.max(), 24)
        halves = [self._half_range((value,)) for value in grid]
        return np.exp(np.interp(np.log(shapes[..., 0]), np.log(grid), np.log(halves)))


def normal_mixture_range(location: Floats, scale: Floats, weights: Floats) -> list[Floats]:
    """The ends of the central 68%; the components lie along the last axis."""
    ends = []
    for probability in ONE_SIGMA:
        low, high = (location - 2 * scale).min(axis=-1), (location + 2 * scale).max(axis=-1)
        for _ in range(24):
            middle = (low + high) / 2
            mass = np.sum(weights * special.ndtr((middle[..., None] - location) / scale), -1)
            low, high = np.where(mass < probability, [middle, high], [low, middle])
        ends.append((low + high) / 2)
    return ends
