"""One model on one list: its populations, and every value's hyper-prior. Nothing changes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._typing import Floats, Integers
from ...diagram.fitting import DistanceTerm
from ...members.measurements import Measurements
from ...priors import Prior
from ..errors.covariance import CorrelatedErrors, SkyCovariance
from ..parts.first_look import FirstLook
from ..parts.observed import ObservedStars
from ..parts.part import Entries, Entry, each_entry
from ..parts.specification import Specification
from ..populations.base import ClusterPopulation
from ..populations.field import FieldPopulation
from ..terms.motion_estimate import MotionEstimate
from .star_model import StarModel, ValueLayout


@dataclass(frozen=True, eq=False)
class Growing:
    """A number, or a velocity, that is given at a fixed distance in pc and grows with the group's.

    The sky fixes a group's angular size and its proper motions. A hyper-prior on them in pc or km/s
    is therefore one on the distance too, and would outweigh a weak parallax. So the default ones
    describe the values that the group would have at a fixed distance.
    """

    places: Integers
    #: The place of its group's distance.
    location: int
    distance: float
    #: The line of sight, along which a velocity does not grow; zero for a number.
    outward: Floats

    def record(self) -> dict[str, Any]:
        own = {"location": self.location, "distance": self.distance, "outward": self.outward}
        return own | {"start": self.places[0], "size": len(self.places)}


def at_own_distance(values: Any, growing: Sequence[Growing], size: int, power: int = 1) -> Any:
    """For NumPy or PyTensor values, of which there are `size` along the last axis."""
    for each in growing:
        outward = each.outward[: len(each.places)]
        across = (np.eye(len(outward)) - np.outer(outward, outward)) @ np.eye(size)[each.places]
        part = sum(
            values[..., int(n), None] * row for n, row in zip(each.places, across, strict=True)
        )
        values = values + ((values[..., each.location, None] / each.distance) ** power - 1) * part
    return values


@dataclass(frozen=True, eq=False)
class Group:
    look: FirstLook
    population: ClusterPopulation
    #: Of its population, its terms and the field. A value without one is neutral.
    entries: Entries
    #: The names of the values whose hyper-priors hold at `look.typical_distance`.
    at_fixed_distance: frozenset[str] = frozenset()
    motion: MotionEstimate | None = None
    #: What its colour–magnitude diagram says of its distance.
    photometric: DistanceTerm | None = None

    def entries_of(self, name: str) -> tuple[Entry, ...]:
        return each_entry(self.entries.get(name, ()))

    def is_free(self, name: str) -> bool:
        return any(entry.is_free for entry in self.entries_of(name))

    @cached_property
    def is_exchangeable(self) -> bool:
        """Whether components have one hyper-prior, so that they may swap and be sorted later."""
        alike = all(len(set(self.entries_of(n))) == 1 for n in ("location", "scale", "weights"))
        return len(self.entries_of("location")) > 1 and alike and self.is_free("location")


@dataclass(frozen=True, eq=False)
class Problem:
    """`posing` makes these."""

    measurements: Measurements
    stars: ObservedStars
    sky: SkyCovariance
    specification: Specification
    groups: tuple[Group, ...]
    field: FieldPopulation | None
    #: Of the proper motions, once the groups have their motions.
    motion_sky: SkyCovariance | None = None
    #: Every star of a list that was searched; `measurements` has only the possible members.
    whole_list: Measurements | None = None

    @property
    def prior(self) -> Prior:
        return self.specification.prior

    @property
    def is_searched(self) -> bool:
        return self.groups[0].look.membership is not None

    @cached_property
    def layout(self) -> ValueLayout:
        return ValueLayout([group.population for group in self.groups], self.field)

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        """One for each of the values."""
        found = []
        for number, group in enumerate(self.groups):
            for declared, places in self.layout.own(number):
                given = group.entries_of(declared.name)
                found += [*given, *[Entry(declared.neutral)] * (places.size - len(given))]
        return tuple(found)

    @cached_property
    def coordinate_places(self) -> list[int]:
        """The values that have a coordinate; a mixture's last weight follows from the others."""
        last = {int(at["weights"][-1]) for at in self.layout.places if "weights" in at}
        return [n for n, entry in enumerate(self.entries) if entry.is_free and n not in last]

    @cached_property
    def growing(self) -> tuple[Growing, ...]:
        return tuple(
            Growing(
                at[name].ravel(),
                int(at["location"]),
                group.look.typical_distance,
                group.look.sky_frame[2] * (at[name].size > 1),
            )
            for group, at in zip(self.groups, self.layout.places, strict=True)
            for name in sorted(group.at_fixed_distance)
        )

    def to_own_distance(self, values: Floats) -> Floats:
        return np.asarray(at_own_distance(values, self.growing, self.layout.size))

    def to_fixed_distance(self, values: Floats) -> Floats:
        return np.asarray(at_own_distance(values, self.growing, self.layout.size, -1))

    def star_model(self, errors: tuple[CorrelatedErrors, ...]) -> StarModel:
        populations = tuple(group.population for group in self.groups)
        return StarModel.of(self.stars, populations, self.field, errors)
