"""A model's values under the names, and in the axes, that users know."""

from collections.abc import Iterator

import numpy as np

from ..._typing import Floats, Integers
from ...priors import GGD
from ..parts.part import PER_COMPONENT, Declared, Reported, each_entry
from ..populations.base import ABUNDANCE, SHAPE
from .problem import Problem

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
