"""One model on one list: its populations, and its values' places, hyper-priors and names.

Nothing changes it once it is posed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats, Integers
from ...diagram.fitting import DistanceTerm
from ...members.measurements import Measurements
from ...priors import GGD, Prior
from ..errors import CorrelatedErrors, Modes, SkyCovariance
from ..parts.first_look import FirstLook
from ..parts.part import (
    PER_COMPONENT,
    Declared,
    Entries,
    Entry,
    ObservedStars,
    Part,
    Reported,
    each_entry,
)
from ..parts.specification import Specification
from ..populations.base import ABUNDANCE, SHAPE, ClusterPopulation, Population
from ..populations.field import FieldPopulation
from ..terms.motion_estimate import MotionEstimate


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
            for part in filter(None, (group, field, *group.terms)):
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
        places = self.places[group]
        single = [places[d.name].ravel() for d in part.declared if d.shape != PER_COMPONENT]
        repeated = [places[d.name] for d in part.declared if d.shape == PER_COMPONENT]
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
        if group is None:
            return replace(self, field=None)
        groups = (
            replace(each, log_factor=np.full(self.n_stars, 0 if number == group else -np.inf))
            for number, each in enumerate(self.groups)
        )
        return replace(self, groups=tuple(groups), field=None)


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


#: A group's share of all the members.
GROUP_FRACTION = "group_fraction"


def group_label(name: str, group: int) -> str:
    """Where all the groups' parameters stand together, the first's have their plain names."""
    return f"group{group}_{name}" if group else name


def _with_entries(problem: Problem, group: int) -> Iterator[tuple[str, Declared, Integers, str]]:
    """The name, declaration, places and unit of each value that the model sets."""
    given = problem.groups[group].entries
    for name, declared in problem.layout.declared[group].items():
        places, unit = problem.layout.places[group][name], declared.unit
        if name not in given or (isinstance(problem.prior, GGD) and not declared.is_shared):
            continue
        if declared == SHAPE:
            shapes = zip(each_entry(given[name]), places, strict=False)
            yield from ((e.name, Declared(e.name), at, "") for e, at in shapes if e.name)
            continue
        if declared.shape == PER_COMPONENT:
            unit = "mas" if unit and problem.specification.in_parallax else unit
            places = places if isinstance(given[name], tuple) else places[0]
        yield name, declared, np.asarray(places), unit


def parameter_places(problem: Problem, group: int) -> dict[str, tuple[Integers, str]]:
    """Where each of a group's own parameters lies among the values, and its unit."""
    found = _with_entries(problem, group)
    return {name: (places, unit) for name, declared, places, unit in found if declared.is_reported}


def sort_components(problem: Problem, values: Floats) -> Floats:
    """Number each mixture's components from the nearest, in every draw."""
    ordered, sign = values.copy(), -1 if problem.specification.in_parallax else 1
    for group, places in zip(problem.groups, problem.layout.places, strict=True):
        if group.is_exchangeable:
            order = np.argsort(sign * values[..., places["location"]], axis=-1)
            for at in (places[name] for name in ("location", "scale", "weights")):
                ordered[..., at] = np.take_along_axis(values[..., at], order, axis=-1)
    return ordered


def name_values(problem: Problem, values: Floats, number: int) -> dict[str, Reported]:
    """One group's columns of the results, from draws (chain, draw, value)."""
    group, named = problem.groups[number], problem.layout.named(values, number)
    columns = {
        name: Reported(values[..., at], unit, any(problem.entries[n].is_free for n in at.flat))
        for name, (at, unit) in parameter_places(problem, number).items()
    }
    if isinstance(problem.prior, GGD):
        for name, value in problem.prior._fixed().items():
            columns[name] = Reported(np.full((1, 1), value), "pc" if name == "scale" else "", False)
    for part in (group.population, *group.population.terms):
        columns |= part.derived(named, group.is_free)
    if len(problem.groups) > 1:
        total = sum(values[..., at[ABUNDANCE.name]] for at in problem.layout.places)
        columns[GROUP_FRACTION] = Reported(named[ABUNDANCE.name] / total, "", True)
    return columns


def describe_hyperpriors(problem: Problem, number: int) -> dict[str, str]:
    """The hyper-prior of each inferred parameter, defaults included, as text."""
    group, described = problem.groups[number], {}
    for name, _, places, unit in _with_entries(problem, number):
        entries = [problem.entries[n] for n in np.ravel(places)]
        if any(entry.is_free for entry in entries):
            texts = [str(e) for e in entries if e.is_free or name != "gradient"]
            text = texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"
            described[name] = f"{text} in {unit}" if unit else text
            if name in group.at_fixed_distance:
                described[name] += f", were the cluster at {group.look.typical_distance:.0f} pc"
    return described
