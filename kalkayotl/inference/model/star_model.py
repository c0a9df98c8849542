"""The stars, the populations that they may belong to, and where those find their values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats, Integers
from ..errors.covariance import CorrelatedErrors, Modes
from ..parts.observed import ObservedStars
from ..parts.part import PER_COMPONENT, Declared, Part
from ..populations.base import ClusterPopulation, Population
from ..populations.field import FieldPopulation


class ValueLayout:
    """Group after group; a shared value lies with the first."""

    def __init__(self, groups: Sequence[Population], field: Population | None) -> None:
        self.size = 0
        #: For each group, by name: the declaration, and the places in its shape.
        self.declared: list[dict[str, Declared]] = []
        self.places: list[dict[str, Integers]] = []
        shared: dict[str, Any] = {}
        for group in groups:
            declared: dict[str, Declared] = {}
            for part in (group, *[field] * (field is not None), *group.terms):
                assert part is not None
                declared |= {d.name: d for d in part.declared if d.name not in declared}
            places = {name: shared.get(name) for name in declared}
            for name, each in declared.items():
                if name not in shared:
                    shape = (group.n_components,) if each.shape == PER_COMPONENT else each.shape
                    places[name] = self.size + np.arange(math.prod(shape)).reshape(shape)
                    self.size += math.prod(shape)
            shared = {name: places[name] for name, each in declared.items() if each.is_shared}
            self.declared.append(declared)
            self.places.append({name: np.asarray(at) for name, at in places.items()})

    def named(self, values: Any, group: int = 0) -> dict[str, Any]:
        """One group's values and the shared ones, from the last axis of `values`."""
        return {name: values[..., at] for name, at in self.places[group].items()}

    def own(self, group: int) -> Iterator[tuple[Declared, Integers]]:
        """The values that lie with a group."""
        for name, declared in self.declared[group].items():
            if group == 0 or not declared.is_shared:
                yield declared, self.places[group][name]

    def block(self, part: Part, group: int) -> Integers:
        """The places of the numbers that a part's kernel reads, in its order."""
        single = [np.empty(0, np.int64)]
        repeated: list[np.ndarray] = []
        for each in part.declared:
            at = self.places[group][each.name].ravel()
            (repeated if each.shape == PER_COMPONENT else single).append(at)
        return np.concatenate([*single, np.array(repeated, np.int64).T.ravel()])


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
