"""The stars and the populations that they may belong to: all that their likelihood needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats
from ..errors.covariance import CorrelatedErrors, Modes
from ..parts.observed import ObservedStars
from ..populations.base import ClusterPopulation, Population
from ..populations.field import FieldPopulation
from .layout import ValueLayout


@dataclass(frozen=True, eq=False)
class StarModel:
    """The stars are independent once the correlated errors are given."""

    stars: ObservedStars
    groups: tuple[ClusterPopulation, ...]
    field: FieldPopulation | None
    #: Of the parallax's correlated error; then of those of the proper motions, which share them.
    modes: tuple[Modes, ...]
    #: Its parts find their values here. It is kept when some of them are left out.
    layout: ValueLayout

    @classmethod
    def of(
        cls,
        stars: ObservedStars,
        groups: tuple[ClusterPopulation, ...],
        field: FieldPopulation | None,
        errors: tuple[CorrelatedErrors, ...],
    ) -> Self:
        motions = None
        if stars.motions and len(errors) > 1:
            motions = replace(stars.motions, residual_variance=errors[1].residual_variance)
        stars = replace(stars, residual_variance=errors[0].residual_variance, motions=motions)
        return cls(stars, groups, field, tuple(e.modes for e in errors), ValueLayout(groups, field))

    @property
    def n_stars(self) -> int:
        return len(self.stars)

    @property
    def populations(self) -> tuple[Population, ...]:
        """The groups, and then any field."""
        return self.groups if self.field is None else (*self.groups, self.field)

    @cached_property
    def uses_fraction(self) -> np.ndarray:
        """Which stars have no prior probability of membership of their own."""
        if self.field is None or self.field.prior_membership is None:
            return np.ones(self.n_stars, bool)
        return np.isnan(self.field.prior_membership)

    @cached_property
    def fixed_log_density(self) -> Floats:
        """Shape (populations, stars); minus infinity where a star cannot belong."""
        found = np.array([each.fixed_log_density() for each in self.populations])
        if self.field is not None and self.field.prior_membership is not None:
            own = ~self.uses_fraction
            with np.errstate(divide="ignore"):
                found[:-1, own] += np.log(self.field.prior_membership[own])
                found[-1, own] += np.log1p(-self.field.prior_membership[own])
        return found

    @property
    def channels(self) -> list[tuple[Modes, slice]]:
        """The modes of each observable, and where their amplitudes lie among all."""
        channels, start = [], 0
        for modes in (*self.modes, *self.modes[1:]):
            channels.append((modes, slice(start, start + modes.rank)))
            start += modes.rank
        return channels

    @property
    def rank(self) -> int:
        return self.channels[-1][1].stop

    def shifts(self, amplitudes: NDArray[Any]) -> Floats:
        """The correlated errors, shape (..., channels, stars)."""
        return np.stack([modes.at_stars(amplitudes[..., at]) for modes, at in self.channels], -2)

    def select(self, index: slice | NDArray[Any]) -> Self:
        """The same model for some of the stars."""
        return replace(
            self,
            stars=self.stars.select(index),
            groups=tuple(group.select(index) for group in self.groups),
            field=self.field and self.field.select(index),
            modes=tuple(modes._replace(cell=modes.cell[index]) for modes in self.modes),
        )

    def as_members(self, group: int | None = None) -> Self:
        """Without the field: every star is a member of this group, or else of any."""
        groups = []
        for number, each in enumerate(self.groups):
            if group is not None:
                each = replace(
                    each, log_factor=np.full(self.n_stars, 0 if number == group else -np.inf)
                )
            groups.append(each)
        return replace(self, groups=tuple(groups), field=None)
